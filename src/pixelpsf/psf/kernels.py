"""Convolution kernels for other tools, on the image's pixels or on a finer grid."""

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from pixelpsf.psf.grid import Array

# Tikhonov damping of the pixel's inverse, since its response is zero at 1 cycle per pixel.
_DAMPING = 1e-4
# Cycles per pixel. Beyond, there is nothing but the ripple of interpolation.
_MAX_FREQUENCY = 2


def pixel_kernels(epsfs: Array, oversampling: int) -> Array:
    """Take the pixels of a star that is at the centre of one.

    Parameters
    ----------
    epsfs : ndarray
        (..., n, n) with an odd n, centred on the middle sample.
    oversampling : int
        Their samples per pixel.

    Returns
    -------
    ndarray
        Odd kernels with one sample per pixel, in double precision.
    """
    first = epsfs.shape[-1] // 2 % oversampling
    return epsfs[..., first::oversampling, first::oversampling].astype(float)


def subpixel_kernels(epsfs: Array, oversampling: int, factor: int, linear: bool = False) -> Array:
    """Deconvolve the pixel from ePSFs, for a tool that draws on a finer grid and then bins it.

    Parameters
    ----------
    epsfs : ndarray
        (..., n, n) with an odd n, centred on the middle sample.
    oversampling : int
        Their samples per pixel.
    factor : int
        The tool's cells per pixel.
    linear : bool
        Whether the tool shifts kernels by linear interpolation, whose mean blur is then taken out.

    Returns
    -------
    ndarray
        Odd kernels, in which any square of `factor` by `factor` cells sums to the ePSF there.
    """
    reach = epsfs.shape[-1] // 2
    half = reach // oversampling * factor + factor // 2
    samples = reach + np.arange(-half, half + 1) / factor * oversampling
    rows = CubicSpline(np.arange(2 * reach + 1), np.eye(2 * reach + 1))(samples.clip(0, 2 * reach))
    # Cosine terms, so that the edges do not wrap around.
    frequency = np.arange(len(rows))[:, None] / (2 * len(rows))
    blur = np.sinc(frequency * factor) * np.sinc(frequency) ** (1 if linear else -1)
    inverse = blur * (1 + _DAMPING) / (blur**2 + _DAMPING) * (frequency * factor < _MAX_FREQUENCY)
    rows = fft.idct(fft.dct(rows, axis=0) * inverse, axis=0) / factor
    return rows @ epsfs @ rows.T
