# Train one network on many of the Gaussian priors ("bases") that prior=auto builds. This requires
# model=any_base. Each base is written as "generic FWHM" or "CAMERA FILTER"; for a mosaic, append
# its pixel scale and rotation angle.
_target_: pixelpsf.prior.templates.options.Cameras
bases: [
  acs_wfc F606W, acs_wfc F435W, acs_wfc F814W, acs_wfc F555W, acs_wfc F775W, acs_wfc F850LP,
  wfc3_uvis F275W, wfc3_uvis F336W, wfc3_uvis F390W, wfc3_uvis F438W, wfc3_uvis F606W,
  wfc3_uvis F775W, wfc3_uvis F814W,
  wfc3_ir F098M, wfc3_ir F105W, wfc3_ir F110W, wfc3_ir F140W, wfc3_ir F153M, wfc3_ir F160W,
  acs_hrc F606W, wfpc2 F814W, nicmos_2 F160W,
  nircam_short F115W, nircam_short F200W, nircam_long F277W, nircam_long F444W, miri F770W,
  acs_wfc F814W 0.03 24, acs_wfc F606W 0.05 200, wfc3_uvis F606W 0.04 110,
  wfc3_ir F160W 0.06 310, wfc3_ir F105W 0.128 68, nircam_short F150W 0.03 142,
  nircam_long F444W 0.04 256,
  generic 1.2, generic 1.7, generic 2.3, generic 3.2, generic 4.5, generic 6.5, generic 11,
]
# Validation priors, which are excluded from training and used to select the best checkpoint.
held_out: [acs_wfc F625W, wfc3_uvis F625W, wfc3_ir F140W 0.08 30, generic 2.7]
# The templates of these filters are excluded from every base, so that they can test the network.
left_out: [acs_wfc F475W, wfc3_uvis F555W, wfc3_ir F125W]
draws: 1536  # number of training PSFs for each base
