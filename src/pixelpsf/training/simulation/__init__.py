"""Simulated data with a known PSF, for validation, the demo, tests and benchmarks.

Sources are rendered from the true PSF, with Poisson and read noise typical of ACS/WFC. `stars`
simulates one cutout, and `frames` a whole flt file with galaxies, close pairs and cosmic rays.
`wide_family` draws the PSFs on which the prior for few and faint stars is trained.
"""
