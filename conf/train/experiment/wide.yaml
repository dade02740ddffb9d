# @package _global_
# The settings used to train the shipped prior for frames with only a few faint stars.
defaults:
  - override /model: mlp
  - override /source: wide

schedule:
  epochs: 8
  steps_per_epoch: 2000
  batch_size: 256
  learning_rate: 2.5e-3
  ema_decay: 0.998
  validation_templates: 1024
  validation_stars: 12
