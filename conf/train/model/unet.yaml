defaults:
  - gaussian
  - _self_

# The network class: any torch.nn.Module with the signature given in docs/training.md. Pass it extra
# arguments with +model.backbone.NAME=VALUE.
backbone:
  _target_: pixelpsf.prior.unet.UNet

network:
  _target_: pixelpsf.prior.options.Architecture
  width: 32  # channels at the finest level; each coarser level adds half this number
  depth: 3  # number of resolution levels
  blocks: 1  # residual blocks per level
  unshuffle: 4  # pixel-unshuffle factor; the finest level is 128 / unshuffle samples wide
  gaussian_base: true  # true: the network corrects a Gaussian prior; false: a plain score model
  any_base: false  # true: the network works with any Gaussian prior; see any_base.yaml
  dense_modes: 128  # number of leading eigenvector coefficients passed to the fully connected path
  images: true  # false: the network's input is only the eigenvector coefficients; see mlp.yaml
