defaults:
  - _self_
  - sampler: moment
  - experiment: null
  - override hydra/job_logging: disabled

# Frame, cutout dataset, results folder, folder, glob or [list]; `input=` may be left out before
# file names. With none, the demo runs.
input: null
# Results folder; by default outputs/results. Running again with the same one resumes.
output: null

prior: auto  # for each frame, the best to be had; or generic, a shipped name, or a path
trust_code: false  # true: import and run a prior's backbone that is not pixelpsf's own
n_samples: 32
seed: 0
device: auto  # a CUDA GPU if there is one; or cpu, cuda:1, ...

# Table with x, y (or ra, dec), and optionally chip and frame. It replaces detection.
stars: null
chip: null  # the CCDCHIP of tables that have no chip column
max_stars: auto  # the best this many of each frame; auto: 80 detected, or all listed; null: all
neighbours: fit  # fit: subtract them, and mask where that is too uncertain; mask: only mask
detection:
  threshold: 8.0  # peak height, in standard deviations of the sky
  min_snr: 20.0
  finder: matched  # a filter matched to the image's PSF; or iraf, the paper's IRAFStarFinder

# Separate files, optionally as file.fits[EXT]. They replace the image's own error map.
error: null
variance: null
weight: null  # an inverse variance up to a factor
mask: null  # non-zero where a pixel is bad; it adds to the image's own flags
usable_dq: null  # DQ bits to ignore, beside the instrument's
calibrate_noise: true  # false: take the error map as it is

# What a header may lack. None is needed.
camera: null  # such as wfc3_ir; docs/cameras.md lists them
filter: null
exposure_time: null  # seconds
read_noise: null  # electrons; used where there is no error map
gain: null  # electrons per count
saturation: null  # pixels above it are masked; in electrons if known, else in the image's unit

# Of a colour sensor's raw frame, or of an RGB cube: green, red or blue. Of any cube: a 0-based plane.
channel: green
bayer: null  # a pattern such as RGGB, or false, where the header and the pixels mislead

baselines: [moffat, template, psfex, aperture]
library: null  # STDPSF grid, or a folder of per-frame ones
leave_one_out: true  # predict each star from the others, with every kind of field
report: true
diagnostics: true  # false: no star's own draws, no tables and no report; only the verdict and PSFs

# One target whose PSF is wanted: in 0-based pixels; or in degrees, or as ra=05:32:00 dec=-31:00:00.
x: null
y: null
ra: null
dec: null
psf_at: null  # table like `stars`: where PSFs are wanted
psf_size: null  # their side in pixels, up to 256; by default a cutout's, which is 32 for HST
measure: null  # table like `stars`: point sources whose flux and position are wanted
reference: null  # the frame that those tables' pixels belong to; the others are registered to it
together: true  # fit the exposures of one camera and filter jointly
field: joint  # joint, weighted_mean or linear
exports: []  # any of stdpsf, psfex, galfit and imfit

# An image drizzled from the exposures in `input`. Positions and PSFs are then its own.
mosaic: null
drizzle:  # what its header may lack
  kernel: null  # square, turbo, point, gaussian, lanczos2 or lanczos3
  pixfrac: null
  weights: null  # exptime, ivm or read_noise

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
