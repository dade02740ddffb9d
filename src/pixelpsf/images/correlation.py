"""Covariance and whitening of noise that resampling has correlated between nearby pixels.

A `correlation` is a square array of odd size that holds the correlation coefficient at each lag
[dy, dx], with zero lag at the centre.
"""

import numpy as np
from scipy import fft, ndimage, sparse

from pixelpsf.psf.grid import Array

INDEPENDENT = np.ones((1, 1))
# Lower limit on the noise power spectrum, whose mean is 1. Resampling removes almost all noise at
# the finest scales, but no PSF model is accurate enough to be weighted accordingly.
MIN_POWER = 0.03
# Whitening conditions each pixel on the 24 preceding pixels within this many rows and columns.
_RADIUS = 3
# The square root of the correlated fraction of each pixel's variance is rounded to this many
# levels, so that pixels can share the solution for their whitening weights.
_FRACTION_STEPS = 100


def _covariance(first: Array, second: Array, correlation: Array, exponent: float = 1) -> Array:
    """Return the (n, m) block of (correlation matrix)**exponent for pixels (2, n) and (2, m)."""
    lags = first[:, :, None] - second[:, None]
    table = np.pad(correlation, max(8, np.abs(lags).max()))
    power = np.maximum(fft.fft2(fft.ifftshift(table)).real, MIN_POWER)
    return fft.ifft2(power**exponent).real[tuple(lags)]


def resampled_covariance(good: Array, variance: Array, correlation: Array) -> Array:
    """Return the (n, n) noise covariance of a resampled image's n good pixels, in row-major order.

    The covariance is `K diag(variance) Kᵀ`, where `K` is the square root of the correlation matrix
    and `variance` is the 2-D variance of the independent noise before resampling.
    """
    sources = ndimage.maximum_filter(good, len(correlation))
    kernel = _covariance(
        np.array(np.nonzero(good)), np.array(np.nonzero(sources)), correlation, 0.5
    )
    return kernel * variance[sources] @ kernel.T


def decorrelator(good: Array, correlation: Array, fractions: Array) -> sparse.csr_array:
    """Build the sparse whitening matrix `W`, with `W R Wᵀ ≈ 1` for the correlation matrix `R`.

    Row i subtracts from pixel i its prediction from the preceding good neighbours (Vecchia 1988),
    which handles masks at a cost linear in the pixel count. `W` is lower triangular over the n good
    pixels, in row-major order. `fractions` (n,) is the correlated fraction of their variance.
    """
    lags = np.mgrid[-_RADIUS:1, -_RADIUS : _RADIUS + 1].reshape(2, -1)[:, :-_RADIUS]
    n, identity = len(fractions), np.eye(lags.shape[1])
    numbers = np.full(good.shape, -1)
    numbers[good] = np.arange(n)
    positions = np.array(np.nonzero(good))[:, :, None] + lags[:, None] + _RADIUS
    neighbours = np.pad(numbers, _RADIUS, constant_values=-1)[tuple(positions)]
    present = neighbours >= 0
    # Most pixels have identical neighbourhoods, so solve each distinct neighbourhood only once.
    roots = np.rint(_FRACTION_STEPS * np.sqrt(fractions)).astype(np.uint8)[neighbours] * present
    kinds, kind = np.unique(roots.view(f"V{len(identity)}"), return_inverse=True)
    scales = kinds.view(np.uint8).reshape(-1, len(identity)) / _FRACTION_STEPS
    off_diagonal = _covariance(lags, lags, correlation) - identity
    local = identity + scales[..., None] * scales[:, None] * off_diagonal
    last = np.linalg.solve(local, identity[-1])
    rows = (last / np.sqrt(last[:, -1:]))[kind.ravel()]
    return sparse.csr_array((rows[present], (np.nonzero(present)[0], neighbours[present])), (n, n))


def variance_of_sum(errors: Array, correlation: Array) -> Array:
    """Compute the variance of a weighted sum of correlated pixels, `Σᵢⱼ eᵢ eⱼ correlation(i - j)`.

    `errors` (..., rows, columns) is each pixel's standard deviation times its weight.
    """
    kernel = correlation.reshape((1,) * (errors.ndim - 2) + correlation.shape)
    return (errors * ndimage.correlate(errors, kernel, mode="constant")).sum((-2, -1))
