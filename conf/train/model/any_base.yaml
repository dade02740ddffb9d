# A network that sees a base only as images, and so can serve any.
defaults:
  - unet
  - _self_

network:
  any_base: true
