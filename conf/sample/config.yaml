defaults:
  - _self_
  - sampler: moment
  - experiment: null
  - override hydra/job_logging: disabled

# Frame, cutout dataset, results folder, folder, glob or [list]. With none, the demo runs.
input: null
# Results folder; by default outputs/results. Running again with the same one resumes.
output: null

prior: acs_wfc_f814w  # the name of a shipped prior, or a path
n_samples: 32
seed: 0
device: auto  # a CUDA GPU if there is one; or cpu, cuda:1, ...

# Table with x, y (or ra, dec), and optionally chip and frame. It replaces detection.
stars: null
chip: null  # the CCDCHIP of tables that have no chip column
max_stars: null  # keep only the best this many of each frame
neighbours: fit  # fit: subtract their wings and mask their cores; mask: only mask
detection:
  threshold: 8.0  # peak height, in standard deviations of the sky
  min_snr: 20.0

# For images whose headers lack them.
exposure_time: null  # seconds
read_noise: null  # electrons; used where there is no ERR extension
gain: null  # electrons a count
saturation: null  # electrons above which a pixel is masked; by default the instrument's

baselines: [moffat, template, psfex, aperture]
library: null  # STDPSF grid, or a folder of per-frame ones
leave_one_out: true  # predict each star from the others, with every kind of field
report: true

psf_at: null  # table like `stars`: where PSFs are wanted
field: joint  # joint, weighted_mean or linear
exports: []  # any of stdpsf and psfex

# This job takes every n_shards-th frame.
shard: 0
n_shards: 1

wandb:
  mode: disabled  # offline, or online (after `wandb login`), logs the tables and figures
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
