defaults:
  - gaussian
  - _self_

# Any torch.nn.Module with the signature in docs/training.md. Add its own options with
# +model.backbone.NAME=VALUE.
backbone:
  _target_: pixelpsf.prior.unet.UNet

network:
  _target_: pixelpsf.prior.options.Architecture
  width: 32  # channels at the finest level; each level adds half as many again
  depth: 3  # levels
  blocks: 1  # residual blocks per level
  unshuffle: 4  # the finest level is 128 / this across
  gaussian_base: true  # false: a plain score model
  any_base: false  # true: see any_base.yaml
  dense_modes: 128  # leading coefficients of the base that the dense path sees
  images: true  # false: the backbone sees only the base's coefficients; see mlp.yaml
