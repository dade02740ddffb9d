# @package _global_
# All the inference settings that are stated in the paper (Stone et al.).
defaults:
  - override /sampler: paper

sampler:
  operator: bilinear16
  debias_sky: false
  cycles: 2
  steps: 4096
  correctors: 2
  cycle_steps: 2048
n_samples: 32
saturation: 30000
calibrate_noise: false
max_stars: null
neighbours: mask
detection:
  finder: iraf
together: false
field: weighted_mean
