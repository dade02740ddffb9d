"""Scale-free PSFs, with coordinates in units of the PSF's size, so one prior fits any sampling.

A PSF's *size* is its `rms_radius`. A scale-free PSF is not integrated over pixels, and its 128
samples per axis are dense in the core and increasingly sparse in the wings. One matrix, applied
along each axis, scales it and integrates it over pixels.
"""

import numpy as np
import scipy

from pixelpsf.psf.grid import PSF_CENTRE, PSF_SIZE, Array, PSFGrid

# The sample coordinates in units of the PSF's RMS radius: 0.09 apart at the centre, and out to 34.
AXIS = 1.5 * np.sinh((np.arange(PSF_SIZE) - PSF_CENTRE) / 16.7)
# The centroid window's sigma in RMS radii. A narrower window gives a double image two centroids.
CENTRING_WINDOW = 1.3
# The minimum RMS radius in pixels. Smaller PSFs are indistinguishable after pixel integration.
_MIN_SIZE = 0.3


def normalise(psfs: Array) -> Array:
    """Scale scale-free PSFs (..., 128, 128) to unit flux under the Gaussian centring window.

    The windowed flux is well measured even for a faint star, which matters because a star's flux is
    marginalised only to first order. With unit total flux, an undetectable halo would leave the
    peak height free, and the likelihood would favour low peaks, whose shapes it constrains less.
    """
    weights = (np.gradient(AXIS) * np.exp(-0.5 * (AXIS / CENTRING_WINDOW) ** 2)).astype(psfs.dtype)
    return psfs / (psfs @ weights @ weights)[..., None, None]


def rms_radius(psf: Array, psf_grid: PSFGrid) -> float:
    """Return the RMS radius, in pixels, of a PSF (128, 128), weighted by the squared PSF.

    For a Gaussian this equals sigma. Unlike the FWHM, it is well defined for trails, rings and
    double images, and it is insensitive to faint wings.
    """
    squares, axis = np.square(psf) / np.square(psf).sum(), psf_grid.offsets
    variances = (p @ axis**2 - (p @ axis) ** 2 for p in (squares.sum(0), squares.sum(1)))
    return float(np.sqrt(sum(variances)))


def intrinsic_size(epsf: Array, psf_grid: PSFGrid) -> float:
    """Estimate an ePSF's `rms_radius` in pixels, after subtracting the pixel's variance of 1/12."""
    return float(np.sqrt(max(rms_radius(epsf, psf_grid) ** 2 - 1 / 12, _MIN_SIZE**2)))


def pixel_matrix(size: float, psf_grid: PSFGrid) -> Array:
    """Return `R` (128, 128) such that `R @ psf @ R.T` is a scale-free PSF's ePSF on `psf_grid`.

    `size` is the `rms_radius` to scale to, in pixels. Each row integrates a cubic spline over one
    pixel, and the PSF is taken to be zero beyond its last sample.
    """
    integral = scipy.interpolate.CubicSpline(AXIS, np.eye(PSF_SIZE)).antiderivative()
    low, high = (((psf_grid.offsets + edge) / size).clip(*AXIS[[0, -1]]) for edge in (-0.5, 0.5))
    return integral(high) - integral(low)
