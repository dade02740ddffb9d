"""Simulated data with a known truth, for validation, the demo, tests and benchmarks.

A true PSF is rendered and given Poisson and read noise like ACS/WFC's. `stars` does that for one
cutout, and `frames` for a whole flt file with galaxies, close pairs and cosmic rays.
"""
