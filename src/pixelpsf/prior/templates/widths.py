"""The oversampling and the centring window that are appropriate for a PSF's FWHM."""

from pixelpsf.psf.grid import CENTRING_WINDOW, OVERSAMPLINGS, PSFGrid

# The supported FWHMs in pixels: from one pixel to the widest PSF that fits without oversampling.
FWHM_RANGE = (1.0, 26.0)
# The maximum samples per FWHM at each oversampling. With more, the cutout would truncate the wings.
_MAX_SAMPLES_PER_FWHM = {4: 20, 2: 26}


def psf_grid_for(fwhm: float) -> PSFGrid:
    """Return a grid of 4 samples per pixel up to a FWHM of 5 pixels, 2 up to 13, and 1 beyond."""
    return PSFGrid(next(n for n in OVERSAMPLINGS if n == 1 or n * fwhm <= _MAX_SAMPLES_PER_FWHM[n]))


def centring_window_for(fwhm: float) -> float:
    """Return the sigma, in pixels, of the Gaussian window whose centroid defines a PSF's centre.

    Sharp PSFs use the template libraries' window, and wide PSFs use about the sigma of their core.
    """
    return max(CENTRING_WINDOW, round((fwhm - 1.5) / 2, 2))
