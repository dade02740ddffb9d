"""The usual methods, with which a posterior is compared.

Each takes the same cutouts as the posterior. `fit` measures one star: in an aperture, with a
Moffat profile, or with a given PSF. That is a template, or the model that `psfex` builds from a
frame's stars.
"""
