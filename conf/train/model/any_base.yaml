# A network that works with the Gaussian component ("base") of any prior, because its inputs are
# images rather than the coefficients of one particular base.
defaults:
  - unet
  - _self_

network:
  any_base: true
