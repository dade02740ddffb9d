defaults:
  - gaussian
  - _self_

name: moment
levels: 8  # number of diffusion noise levels; each costs one network call per draw
