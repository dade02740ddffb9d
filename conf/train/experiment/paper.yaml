# @package _global_
# All the training settings that are stated in the paper (Stone et al.): a plain score model of the
# deviations from the mean template. The paper does not give the network size or the training
# length; the values chosen here need a GPU.
defaults:
  - override /model: unet

model:
  scale_power: 0.0
  network:
    gaussian_base: false
    unshuffle: 1
    width: 64
    depth: 4
    blocks: 2
augment:
  probability: 0.5
  floor: 5.0e-5
  ripple: 0.0
  recentre: false
schedule:
  epochs: 100
  steps_per_epoch: 1000
  learning_rate: 2.0e-4
  ema_decay: 0.999
