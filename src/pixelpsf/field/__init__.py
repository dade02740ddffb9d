"""The PSF anywhere on a frame, from all of its stars.

`base.Field` is the interface, and `wings` continues its PSFs beyond their 128 samples. The paper's
fields interpolate the stars' own posteriors (`interpolation`). The default (`joint`) is a view of
one Gaussian process over all stars' pixels, which `posterior.fit_posterior` fits:

    PSF(site) = mean(site) + features @ (shared + varying(site) + own)

`features` builds the images in which a PSF may depart from the mean, and `spatial` the functions
by which their weights vary. `stars` turns each cutout into a small linear problem in the weights.
`hierarchy` solves all of those together, for prior variances that `hyperparameters` fits. Lastly,
if the prior has a network, `diffusion` draws the shared weights again under that.
"""
