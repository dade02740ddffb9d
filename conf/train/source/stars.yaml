# @package _global_
# Learn from the stars of results folders, which `input` names.
source:
  _target_: pixelpsf.prior.templates.options.Stars
  input: ${input}
  held_out: 0.15  # fraction of the stars that only decide when to stop
  max_stars: 40  # the brightest of each frame
  trust_code: false  # true: import and run a backbone of their priors that is not pixelpsf's own

model:
  n_templates: 2048
  rank: 400
# A camera's asymmetry is to be learned, so nothing is flipped; and the draws have their own texture.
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
  epochs: 4  # each draws all the fields again
  steps_per_epoch: 100
  learning_rate: 2.0e-4
  patience: 1
  validation_templates: 64
  validation_stars: 24
