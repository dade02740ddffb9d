defaults:
  - gaussian
  - _self_

name: moment
levels: 16  # noise levels, each one network call a draw
