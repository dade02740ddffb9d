"""Noise that resampling has spread over adjacent pixels.

A correlation is an odd square array: the coefficient at each lag [dy, dx], 1 in the middle.
"""

import numpy as np
from scipy import fft, ndimage, sparse

from pixelpsf.psf.raster import Array

INDEPENDENT = np.ones((1, 1))
# Resampling leaves next to no noise at the finest scales, but no model is right to that level.
_LEAST_POWER = 0.03
# Each pixel is predicted from the earlier ones this near to it.
_REACH = 3
# Fractions are rounded to this many steps, so that most pixels have like surroundings.
_LEVELS = 100


def _between(one: Array, other: Array, correlation: Array, exponent: float = 1) -> Array:
    """A power of the stationary covariance, between pixels (2, n) and (2, m)."""
    lags = one[:, :, None] - other[:, None]
    table = np.pad(correlation, max(8, np.abs(lags).max()))
    power = np.maximum(fft.fft2(fft.ifftshift(table)).real, _LEAST_POWER)
    return fft.ifft2(power**exponent).real[tuple(lags)]


def resampled_covariance(good: Array, variance: Array, correlation: Array) -> Array:
    """(n, n) of the `good` pixels, for noise that had this `variance` before it was spread."""
    sources = ndimage.maximum_filter(good, len(correlation))
    kernel = _between(np.array(np.nonzero(good)), np.array(np.nonzero(sources)), correlation, 0.5)
    return kernel * variance[sources] @ kernel.T


def decorrelator(good: Array, correlation: Array, fractions: Array) -> sparse.csr_array:
    """`W` with `W R Wᵀ = 1`, for the correlation matrix `R` of the `good` pixels in raster order.

    `fractions` of their variances are correlated, and the rest is independent. Row i takes from
    pixel i what its earlier good neighbours predict of it (Vecchia's approximation), so masks are
    honoured and the cost is linear in pixels.
    """
    lags = np.mgrid[-_REACH:1, -_REACH : _REACH + 1].reshape(2, -1)[:, :-_REACH]
    n, identity = len(fractions), np.eye(lags.shape[1])
    numbers = np.full(good.shape, -1)
    numbers[good] = np.arange(n)
    places = np.array(np.nonzero(good))[:, :, None] + lags[:, None] + _REACH
    neighbours = np.pad(numbers, _REACH, constant_values=-1)[tuple(places)]
    present = neighbours >= 0
    # Most pixels have like surroundings, which need solving only once.
    roots = np.rint(_LEVELS * np.sqrt(fractions)).astype(np.uint8)[neighbours] * present
    kinds, kind = np.unique(roots.view(f"V{len(identity)}"), return_inverse=True)
    scales = kinds.view(np.uint8).reshape(-1, len(identity)) / _LEVELS
    beyond = _between(lags, lags, correlation) - identity
    local = identity + scales[..., None] * scales[:, None] * beyond
    last = np.linalg.solve(local, identity[-1])
    rows = (last / np.sqrt(last[:, -1:]))[kind.ravel()]
    return sparse.csr_array((rows[present], (np.nonzero(present)[0], neighbours[present])), (n, n))


def variance_of_sum(errors: Array, correlation: Array) -> Array:
    """Of the sum of pixels whose standard deviations, each times its weight, are (..., n, n)."""
    kernel = correlation.reshape((1,) * (errors.ndim - 2) + correlation.shape)
    return (errors * ndimage.correlate(errors, kernel, mode="constant")).sum((-2, -1))
