"""The posterior of one star's PSF, from its cutout and a prior. No I/O happens here.

`likelihood` models the cutout's pixels and fits the star's position, flux and sky. `linearisation`
finds a PSF and parameters to expand that model about, with any extra light that `background`
detects. The result is a linear-Gaussian problem in the prior's coefficients (`linear`). One of the
`samplers` draws PSFs from it: in closed form, by `moment`, or as in the `paper`. `posterior` runs
these steps, and `goodness` scores the fit.
"""
