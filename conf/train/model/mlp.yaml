# A residual MLP that acts on the eigenvector coefficients of the prior's Gaussian component. A
# training step is much cheaper than with a U-Net.
defaults:
  - unet
  - _self_

backbone:
  _target_: pixelpsf.prior.mlp.MLP

network:
  images: false
  width: 384
  blocks: 5
