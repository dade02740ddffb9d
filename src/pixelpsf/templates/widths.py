"""What follows from a PSF's FWHM, in pixels."""

from pixelpsf.psf.raster import CENTRING_WINDOW, OVERSAMPLINGS, Raster

# From a bare pixel to the widest PSF that the coarsest raster holds.
FWHM_RANGE = (1.0, 26.0)
# With more samples than this across the core, the cutout would end before the wings do.
_MOST_SAMPLES_PER_FWHM = {4: 20, 2: 26}


def raster_for(fwhm: float) -> Raster:
    """4x up to 5 pixels, 2x up to 13, and then 1x."""
    return Raster(next(n for n in OVERSAMPLINGS if n == 1 or n * fwhm <= _MOST_SAMPLES_PER_FWHM[n]))


def centring_window_for(fwhm: float) -> float:
    """The libraries' window for sharp PSFs, and for wide ones about the core's own sigma."""
    return max(CENTRING_WINDOW, round((fwhm - 1.5) / 2, 2))


def grain_for(fwhm: float) -> float:
    """The finest detail, in pixels, that such a PSF may have."""
    return max(1.0, fwhm / 2)
