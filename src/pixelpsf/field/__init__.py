"""The PSF at any position on a frame, inferred from all stars of the frame.

`base.Field` is the interface, `options` holds its settings. `wings` extends a PSF beyond its 128
samples, with a `correction` that is fitted to bright stars.

`interpolation` implements the fields of Stone et al., which interpolate single-star
posteriors. The default field (`joint`) is a Gaussian process over the pixels of all stars.
`fitting` fits it, and `posterior` draws PSFs from it. `features` builds its basis images, and
`spatial` the functions that describe how the weights of those images vary. `compression` reduces
each star's pixels to a few numbers, `hierarchy` solves for the weights, and `hyperparameters` fits
their prior variances. `mosaic` computes the PSF of a drizzled image, and `validation` tests a field
on held-out stars.
"""
