_target_: pixelpsf.inference.options.SamplerSettings
name: gaussian
operator: cubic  # one sample per pixel; bilinear16 is the paper's 16x16 mean
cycles: 2  # rounds of fitting (x, y, flux, sky) and updating the PSF
debias_sky: true  # undo the sky's bias from an ERR computed from the observed counts
