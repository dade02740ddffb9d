"""Posterior inference of one star's PSF from its cutout and a prior, and the baseline methods.

`likelihood` models the cutout's pixels and fits the star's position, flux and sky. `linearisation`
expands that model about the best fit, and marginalises any extra light that `background` detects.
The result (`linear`) is a linear-Gaussian problem in the coefficients of the prior's PSF modes.
`samplers` draws PSFs from it in closed form, by conditioned diffusion (`moment`), or by the method
of Stone et al. (`paper`). `posterior` runs these steps, `options` holds their settings, and
`goodness` computes fit statistics. `baselines` and `psfex` are for comparison.
"""
