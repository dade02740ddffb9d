defaults:
  - _self_
  - model: unet
  - source: files
  - optimizer: adamw
  - lr_scheduler: cosine
  - experiment: null
  - sweep: null
  - override hydra/job_logging: disabled

# Training data: a PSF template file, folder, glob or [list]; for source=stars, results folders.
input: null
# Folder for the prior, checkpoints and logs. Rerunning with the same folder resumes training.
output: outputs/prior-${now:%Y%m%d-%H%M%S}
# Checkpoint to resume from; by default the latest one in `output`.
resume: null
seed: 0

# The detector and filter that the prior describes. Using the prior on other frames gives a warning.
# Template files do not record their filter.
detector: null
filter: null
# PSFs are normalised to unit flux within this radius, in pixels.
norm_radius: 10.0

# Random changes applied to the training templates. Each size is the maximum of that change.
augment:
  _target_: pixelpsf.prior.options.Augmentation
  probability: 0.5  # probability of applying each of shift, flip, scale, rotation, skew and blur
  shift: 0.1  # pixels; the shift is removed again if `recentre` is true
  flip: true
  scale: 0.05  # fractional change of size
  rotation: 5.0  # degrees
  skew: 2.0  # degrees
  blur: 0.3  # Gaussian sigma, pixels
  ripple: 0.04  # RMS of a smooth random field that multiplies the PSF
  speckle: 0.0  # increase in the RMS of the `ripple` field from the PSF's peak to its wings
  grain: 1.0  # approximate size of the finest detail in the `ripple` field, in pixels
  floor: 5.0e-5  # minimum PSF value, as a fraction of the peak
  recentre: true  # centre each PSF; otherwise the random shifts would inflate x_err and y_err

schedule:
  _target_: pixelpsf.prior.options.Schedule
  epochs: 16  # each epoch ends with validation and a checkpoint
  steps_per_epoch: 250
  batch_size: 32  # per device
  learning_rate: 2.0e-3
  ema_decay: 0.995
  patience: 6  # stop after this many epochs without a better validation score
  validation_templates: 256
  validation_stars: 6
  workers: 0  # number of worker processes for augmentation

# Arguments of Lightning's Trainer. Add others with +trainer.NAME=VALUE.
trainer:
  accelerator: auto
  devices: 1
  strategy: auto

wandb:
  mode: offline  # offline, online (after `wandb login`) or disabled
  project: pixelpsf
  entity: null

# All results are written to `output`. Hydra itself writes only the logs of a multirun.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: multirun/${now:%Y%m%d-%H%M%S}
    subdir: ""
  job:
    chdir: false
