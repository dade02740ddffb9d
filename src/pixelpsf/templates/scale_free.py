"""PSFs in units of their own size, so that one prior serves every sampling.

Such a PSF has no pixel applied. Its 128 samples along an axis lie closely in the core and ever
further apart in the wings. Scaling it and integrating it over pixels is one matrix on each side.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from pixelpsf.psf.raster import PSF_CENTRE, PSF_SIZE, Array, Raster

# The samples' places, in sizes: 0.09 apart in the middle, and out to 34.
AXIS = 1.5 * np.sinh((np.arange(PSF_SIZE) - PSF_CENTRE) / 16.7)
# In sizes. In a narrower window, a double image would have two centres.
CENTRING_WINDOW = 1.3
# In pixels. No pixel could tell a smaller PSF from it.
SMALLEST = 0.3


def normalised(psfs: Array) -> Array:
    """With unit flux under the centring window, which even a faint star measures well.

    A star's flux is marginalised to first order. Were a PSF's height free, by way of a halo that no
    pixel shows, that would favour low ones, whose shapes it holds less tightly.
    """
    weights = (np.gradient(AXIS) * np.exp(-0.5 * (AXIS / CENTRING_WINDOW) ** 2)).astype(psfs.dtype)
    return psfs / (psfs @ weights @ weights)[..., None, None]


def rms_radius(psf: Array, raster: Raster) -> float:
    """A PSF's *size*, in pixels: the RMS radius under its square, which is a Gaussian's sigma.

    Unlike a FWHM it suits trails, rings and double images, and faint wings hardly change it.
    """
    squares, axis = np.square(psf) / np.square(psf).sum(), raster.offsets
    return float(
        np.sqrt(sum(p @ axis**2 - (p @ axis) ** 2 for p in (squares.sum(0), squares.sum(1))))
    )


def size_before_the_pixel(epsf: Array, raster: Raster) -> float:
    """The `rms_radius` that an ePSF had before the pixel added its variance of 1/12."""
    return float(np.sqrt(max(rms_radius(epsf, raster) ** 2 - 1 / 12, SMALLEST**2)))


def pixel_matrix(size: float, raster: Raster) -> Array:
    """`R` (128, 128), such that `R @ psf @ R.T` is the ePSF at this size in pixels.

    Each row integrates a cubic spline over one pixel. Beyond the last sample there is no light.
    """
    integral = CubicSpline(AXIS, np.eye(PSF_SIZE)).antiderivative()
    low, high = (((raster.offsets + edge) / size).clip(*AXIS[[0, -1]]) for edge in (-0.5, 0.5))
    return integral(high) - integral(low)
