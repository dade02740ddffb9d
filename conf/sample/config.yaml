defaults:
  - _self_
  - sampler: moment
  - experiment: null
  - override hydra/job_logging: disabled

# The images to analyse: a FITS file, cutout dataset, results folder, folder, glob or [list]. File
# names may also be given without `input=`. With no input, a demo runs on a simulated frame.
input: null
# Results folder; by default outputs/results. Rerunning with the same folder resumes the run.
output: null

prior: auto  # auto (best available for each frame), generic, a shipped prior's name, or a path
trust_code: false  # true: allow a prior file to import and run third-party network code
n_samples: 32  # number of posterior draws of each PSF
seed: 0
device: auto  # auto (a CUDA GPU if available), cpu, cuda:1, ...

# Table of PSF stars to use instead of detecting them: x, y (or ra, dec); optionally chip, frame.
stars: null
chip: null  # the CCDCHIP that x and y refer to, for tables that have no chip column
max_stars: auto  # stars per frame; auto: the best 80 detected, or all in `stars`; null: no limit
neighbours: fit  # fit: subtract neighbours, masking pixels left too uncertain; mask: only mask them
detection:
  threshold: 8.0  # minimum peak height, in standard deviations of the sky
  min_snr: 20.0  # minimum signal-to-noise ratio of a star
  finder: matched  # matched: a filter matched to the PSF; iraf: IRAFStarFinder, as in the paper

# Noise maps and masks, as file.fits or file.fits[EXT]. A noise map replaces the image's error map.
error: null
variance: null
weight: null  # a map proportional to the inverse variance
mask: null  # non-zero at bad pixels; combined with the image's data-quality flags
usable_dq: null  # data-quality bits to treat as good, in addition to the camera's defaults
calibrate_noise: true  # false: use the error map unchanged, instead of fitting a noise model

# Optional camera properties, for images whose headers lack them.
camera: null  # such as wfc3_ir; docs/cameras.md lists them
filter: null
exposure_time: null  # seconds
read_noise: null  # electrons; used where there is no error map
gain: null  # electrons per count
saturation: null  # pixels above this are masked; in electrons if gain is known, else image units

# The channel of a raw Bayer frame or RGB cube (green, red or blue), or a cube's 0-based plane.
channel: green
bayer: null  # overrides the detected Bayer pattern: RGGB or similar, or false for none

baselines: [moffat, template, psfex, aperture]  # other methods to run for comparison
library: null  # reference PSFs: an STDPSF grid file, or a folder with one grid per frame
leave_one_out: true  # predict each star from the others, with every method of `field` below
report: true
diagnostics: true  # false: skip single-star draws, comparisons and the report; keep all the rest

# One position at which to compute the PSF: x and y in 0-based pixels, or ra and dec in degrees or
# sexagesimal (ra=05:32:00 dec=-31:00:00).
x: null
y: null
ra: null
dec: null
psf_at: null  # table (same format as `stars`) of positions at which to compute the PSF
psf_size: null  # output PSF width in pixels, up to 256; by default the cutout size (32 for HST)
measure: null  # table (same format as `stars`) of point sources to measure, or all to detect them
forced: false  # true: hold the positions in `measure` where they are listed
artificial_stars: 0  # stars to add to each image and recover, to measure completeness and bias
match_to: null  # a frame's name, or a Gaussian's FWHM in pixels: convolve the others to that PSF
reference: null  # the frame that the tables' x and y refer to; other frames are registered to it
together: true  # fit all exposures that share a camera and a filter jointly
field: joint  # how the PSF is modelled across the frame: joint, weighted_mean or linear
exports: []  # additional PSF file formats to write: stdpsf, psfex, galfit, imfit or kernel

# A mosaic drizzled from the exposures in `input`. Positions and PSFs then refer to the mosaic.
mosaic: null
drizzle:  # drizzle parameters, for a mosaic whose header lacks them
  kernel: null  # square, turbo, point, gaussian, lanczos2 or lanczos3
  pixfrac: null
  weights: null  # exptime, ivm or read_noise

# To split the frames among jobs: this job processes every n_shards-th frame, starting at `shard`.
shard: 0
n_shards: 1

wandb:
  mode: disabled  # set offline, or online (after `wandb login`), to log the tables and figures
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
