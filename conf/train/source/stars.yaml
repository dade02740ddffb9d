# @package _global_
# Train on the real stars in the results folders that are given as `input`.
source:
  _target_: pixelpsf.prior.templates.options.Stars
  input: ${input}
  held_out: 0.15  # fraction of the stars reserved for validation and early stopping
  max_stars: 40  # use at most this many of the brightest stars in each frame
  trust_code: false  # true: allow those folders' priors to import and run third-party network code

model:
  n_templates: 2048
  rank: 400
# Flips are off so that the camera's asymmetry is learned. The random field (`ripple`) is weak
# because the posterior PSF draws already contain fine structure.
augment:
  shift: 0.0
  flip: false
  scale: 0.03
  rotation: 2.0
  skew: 1.0
  blur: 0.15
  ripple: 0.01
  floor: 1.0e-7
schedule:
  epochs: 4  # each epoch draws new posterior PSFs for every frame
  steps_per_epoch: 100
  learning_rate: 2.0e-4
  patience: 1
  validation_templates: 64
  validation_stars: 24
