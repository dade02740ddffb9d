"""Fluxes and positions of point sources, with the PSF marginalised."""
