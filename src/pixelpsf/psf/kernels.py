"""Convert ePSFs to convolution kernels for other tools, on the image's pixels or a finer grid."""

import numpy as np
import scipy
from scipy import fft

from pixelpsf.psf.grid import Array

# Tikhonov damping for deconvolving the pixel response, which is zero at 1 cycle per pixel.
_DAMPING = 1e-4
# The cutoff in cycles per pixel. Higher frequencies contain only interpolation artefacts.
_MAX_FREQUENCY = 2


def pixel_kernels(epsfs: Array, oversampling: int) -> Array:
    """Sample odd-sized, centred ePSFs (..., n, n) once per pixel, as odd-sized float64 kernels."""
    first = epsfs.shape[-1] // 2 % oversampling
    return epsfs[..., first::oversampling, first::oversampling].astype(float)


def subpixel_kernels(epsfs: Array, oversampling: int, factor: int, linear: bool = False) -> Array:
    """Deconvolve the pixel response from ePSFs, for tools that render subpixels and bin them.

    `epsfs` (..., n, n) are odd-sized and centred. The kernels are odd-sized with `factor` cells per
    pixel, and any `factor` x `factor` block sums to the ePSF at that offset. If `linear`, the mean
    blur of shifting a kernel by linear interpolation is also removed.
    """
    reach = epsfs.shape[-1] // 2
    half = reach // oversampling * factor + factor // 2
    samples = reach + np.arange(-half, half + 1) / factor * oversampling
    spline = scipy.interpolate.CubicSpline(np.arange(2 * reach + 1), np.eye(2 * reach + 1))
    rows = spline(samples.clip(0, 2 * reach))
    # Filter with a discrete cosine transform, so that the edges do not wrap around.
    frequency = np.arange(len(rows))[:, None] / (2 * len(rows))
    blur = np.sinc(frequency * factor) * np.sinc(frequency) ** (1 if linear else -1)
    inverse = blur * (1 + _DAMPING) / (blur**2 + _DAMPING) * (frequency * factor < _MAX_FREQUENCY)
    rows = fft.idct(fft.dct(rows, axis=0) * inverse, axis=0) / factor
    return rows @ epsfs @ rows.T
