defaults:
  - gaussian
  - _self_

name: moment
levels: 8  # noise levels, each one network call per draw
