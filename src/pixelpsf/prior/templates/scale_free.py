"""PSFs in units of their own size, so that one prior serves every sampling.

A PSF's *size* is its `rms_radius`. A scale-free PSF has no pixel applied, and its 128 samples along
an axis lie closely in the core and ever further apart in the wings. Scaling it and integrating it
over pixels is one matrix on each side.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from pixelpsf.psf.grid import PSF_CENTRE, PSF_SIZE, Array, PSFGrid

# The samples' coordinates, in units of the size: 0.09 apart in the middle, and out to 34.
AXIS = 1.5 * np.sinh((np.arange(PSF_SIZE) - PSF_CENTRE) / 16.7)
# The centring window's sigma, in sizes. In a narrower one, a double image would have two centres.
CENTRING_WINDOW = 1.3
# In pixels: smaller PSFs all look alike once they are integrated over a pixel.
_SMALLEST_SIZE = 0.3


def normalise(psfs: Array) -> Array:
    """Scale PSFs (..., 128, 128) to unit flux under the centring window.

    Even a faint star measures that flux well, and a star's flux is marginalised only to first
    order. With unit total flux, a halo that no pixel shows would leave a PSF's height free, and the
    likelihood would favour low PSFs, whose shapes it constrains less.
    """
    weights = (np.gradient(AXIS) * np.exp(-0.5 * (AXIS / CENTRING_WINDOW) ** 2)).astype(psfs.dtype)
    return psfs / (psfs @ weights @ weights)[..., None, None]


def rms_radius(psf: Array, psf_grid: PSFGrid) -> float:
    """Measure the size in pixels of a PSF (128, 128): its RMS radius, weighted by its square.

    For a Gaussian this is sigma. Unlike a FWHM it suits trails, rings and double images, and faint
    wings hardly change it.
    """
    squares, axis = np.square(psf) / np.square(psf).sum(), psf_grid.offsets
    variances = (p @ axis**2 - (p @ axis) ** 2 for p in (squares.sum(0), squares.sum(1)))
    return float(np.sqrt(sum(variances)))


def intrinsic_size(epsf: Array, psf_grid: PSFGrid) -> float:
    """Estimate the size that an ePSF had before the pixel added its variance of 1/12.

    Parameters
    ----------
    epsf : ndarray
        (128, 128).
    psf_grid : PSFGrid
        Its sampling.

    Returns
    -------
    float
        The `rms_radius` in pixels.
    """
    return float(np.sqrt(max(rms_radius(epsf, psf_grid) ** 2 - 1 / 12, _SMALLEST_SIZE**2)))


def pixel_matrix(size: float, psf_grid: PSFGrid) -> Array:
    """Make the matrix that scales a scale-free PSF and integrates it over pixels.

    Each row integrates a cubic spline over one pixel. Beyond the last sample there is no light.

    Parameters
    ----------
    size : float
        The `rms_radius` to scale to, in pixels.
    psf_grid : PSFGrid
        The sampling of the result.

    Returns
    -------
    ndarray
        `R` (128, 128), such that the ePSF is `R @ psf @ R.T`.
    """
    integral = CubicSpline(AXIS, np.eye(PSF_SIZE)).antiderivative()
    low, high = (((psf_grid.offsets + edge) / size).clip(*AXIS[[0, -1]]) for edge in (-0.5, 0.5))
    return integral(high) - integral(low)
