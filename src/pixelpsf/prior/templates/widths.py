"""What follows from a PSF's FWHM, in pixels."""

from pixelpsf.psf.grid import CENTRING_WINDOW, OVERSAMPLINGS, PSFGrid

# In pixels: from a bare pixel to the widest PSF that the coarsest psf_grid holds.
FWHM_RANGE = (1.0, 26.0)
# For each oversampling. With more samples across the core, the cutout would end before the wings.
_MOST_SAMPLES_PER_FWHM = {4: 20, 2: 26}


def psf_grid_for(fwhm: float) -> PSFGrid:
    """Choose how finely to sample a PSF.

    Parameters
    ----------
    fwhm : float
        Its width in pixels.

    Returns
    -------
    PSFGrid
        With 4 samples per pixel up to a FWHM of 5, with 2 up to 13, and with 1 beyond.
    """
    return PSFGrid(
        next(n for n in OVERSAMPLINGS if n == 1 or n * fwhm <= _MOST_SAMPLES_PER_FWHM[n])
    )


def centring_window_for(fwhm: float) -> float:
    """Choose the Gaussian window whose centroid defines a PSF's centre.

    Parameters
    ----------
    fwhm : float
        The PSF's width in pixels.

    Returns
    -------
    float
        The window's sigma in pixels: that of the template libraries for a sharp PSF, and about the
        core's own for a wide one.
    """
    return max(CENTRING_WINDOW, round((fwhm - 1.5) / 2, 2))
