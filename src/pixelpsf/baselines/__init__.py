"""The usual methods, with which a posterior is compared.

Each takes the same cutouts as the posterior. `aperture` sums a star's flux, `moffat` fits a profile
to it, and `fit.fit_fixed_psf` fits a given PSF: a template, or the model that `psfex` builds from a
frame's stars. Each returns a `fit.Fit`.
"""
