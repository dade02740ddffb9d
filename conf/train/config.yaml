defaults:
  - _self_
  - model: unet
  - source: files
  - optimizer: adamw
  - lr_scheduler: cosine
  - experiment: null
  - sweep: null
  - override hydra/job_logging: disabled

# Template file, folder, glob or [list]; for source=stars, results folders.
input: null
# Folder for the prior, checkpoints and logs. Running again with the same one resumes.
output: outputs/prior-${now:%Y%m%d-%H%M%S}
# A checkpoint to go on from, if not the last one in `output`.
resume: null
seed: 0

# What the prior is for; frames from anything else get a warning. Template files name no filter.
detector: null
filter: null
# PSFs have unit flux within this many pixels.
norm_radius: 10.0

augment:
  _target_: pixelpsf.prior.options.Augmentation
  probability: 0.5  # of each of the next six
  shift: 0.1  # pixels; `recentre` takes it out again
  flip: true
  scale: 0.05  # fractional
  rotation: 5.0  # degrees
  skew: 2.0  # degrees
  blur: 0.3  # Gaussian sigma, pixels
  ripple: 0.04  # largest RMS of a smooth multiplicative random field
  speckle: 0.0  # RMS that this field gains from the peak to the wings
  grain: 1.0  # pixels; about the size of its finest detail
  floor: 5.0e-5  # of the peak
  recentre: true  # without it, x_err and y_err measure the augmentation

schedule:
  _target_: pixelpsf.prior.options.Schedule
  epochs: 16  # each ends in a scored checkpoint
  steps_per_epoch: 250
  batch_size: 32  # on each device
  learning_rate: 2.0e-3
  ema_decay: 0.995
  patience: 6  # epochs without a better score before training stops
  validation_templates: 256
  validation_stars: 6
  workers: 0  # processes that augment

# Passed to Lightning's Trainer; add others with +trainer.NAME=VALUE.
trainer:
  accelerator: auto
  devices: 1
  strategy: auto

wandb:
  mode: offline  # offline, online (after `wandb login`) or disabled
  project: pixelpsf
  entity: null

# Everything goes to `output`; Hydra itself writes only a multirun's logs.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: multirun/${now:%Y%m%d-%H%M%S}
    subdir: ""
  job:
    chdir: false
