_target_: pixelpsf.inference.options.SamplerSettings
name: gaussian
# PSF rendering; cubic: one spline sample per pixel; bilinear16: the paper's 16x16 mean.
operator: cubic
cycles: 2  # number of rounds that fit (x, y, flux, sky) and then update the PSF
debias_sky: true  # correct the sky bias caused by an error map computed from the observed counts
