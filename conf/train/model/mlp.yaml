# A residual MLP on the base's coefficients. A step costs far less than a U-Net's.
defaults:
  - unet
  - _self_

backbone:
  _target_: pixelpsf.prior.mlp.MLP

network:
  images: false
  width: 384
  blocks: 5
