"""Kernels for tools that draw on a grid finer than the pixels, and then add up each pixel."""

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from pixelpsf.psf.raster import Array

# The pixel erases 1 cycle per pixel, so its inverse is damped there.
_DAMPING = 1e-4
# Cycles per pixel. Beyond, there is nothing but the ripple of interpolation.
_FINEST = 2


def pixel_kernels(epsfs: Array, oversampling: int) -> Array:
    """The pixels of a star at the centre of one, from odd ePSFs (..., n, n)."""
    first = epsfs.shape[-1] // 2 % oversampling
    return epsfs[..., first::oversampling, first::oversampling].astype(float)


def subpixel_kernels(epsfs: Array, oversampling: int, factor: int, linear: bool = False) -> Array:
    """Odd kernels of `factor` cells per pixel. Any square of `factor` cells sums to the ePSF there.

    For a tool that shifts kernels by `linear` interpolation, its mean blur is taken out too.
    """
    reach = epsfs.shape[-1] // 2
    half = reach // oversampling * factor + factor // 2
    samples = reach + np.arange(-half, half + 1) / factor * oversampling
    rows = CubicSpline(np.arange(2 * reach + 1), np.eye(2 * reach + 1))(samples.clip(0, 2 * reach))
    # Cosine terms, so that the edges do not wrap around.
    frequency = np.arange(len(rows))[:, None] / (2 * len(rows))
    blur = np.sinc(frequency * factor) * np.sinc(frequency) ** (1 if linear else -1)
    inverse = blur * (1 + _DAMPING) / (blur**2 + _DAMPING) * (frequency * factor < _FINEST)
    rows = fft.idct(fft.dct(rows, axis=0) * inverse, axis=0) / factor
    return rows @ epsfs @ rows.T
