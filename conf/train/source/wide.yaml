# @package _global_
# Seeing, trails, guiding jumps, defocus and diffraction, in units of each PSF's own size.
source:
  _target_: pixelpsf.prior.templates.options.Wide
  draws: 6000  # new PSFs in each epoch, each of which is also flipped and turned
  size: 1.5  # pixels; of the prior that is validated and written beside the family

model:
  n_templates: 5120
  rank: 320
  n_frequencies: 96
  scale_power: 0.3
# Of these only the texture is used. Its grain is on the scale-free grid.
augment:
  ripple: 0.035
  speckle: 0.15
  grain: 2.5
