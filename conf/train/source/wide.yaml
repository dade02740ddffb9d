# @package _global_
# Train on simulated PSFs with seeing, trails, guiding jumps, defocus and diffraction. Each PSF is
# scaled to unit size, so the resulting prior can be rescaled to any PSF width.
source:
  _target_: pixelpsf.prior.templates.options.Wide
  draws: 8000  # number of new PSFs per epoch; each is also flipped and rotated
  size: 1.5  # PSF size, in pixels, of the rescaled copy of the prior that is validated and saved

model:
  n_templates: 5120
  rank: 320
  n_frequencies: 96
  scale_power: 0.3
# Only these three augmentation options apply. `grain` is measured on the grid of the unit-size PSF.
augment:
  ripple: 0.035
  speckle: 0.15
  grain: 2.5
