"""Noise that resampling has spread over adjacent pixels.

A correlation is an odd square array: the coefficient at each lag [dy, dx], 1 in the middle.
"""

import numpy as np
from scipy import fft, ndimage, sparse

from pixelpsf.psf.grid import Array

INDEPENDENT = np.ones((1, 1))
# A floor on the noise's power spectrum, whose mean is 1. Resampling leaves next to no noise at the
# finest scales, but no model is right to that level.
_MIN_POWER = 0.03
# Each pixel is predicted from the earlier ones within this many pixels, which are 24.
_RADIUS = 3
# Fractions are rounded to this many steps, so that most pixels have like surroundings.
_FRACTION_STEPS = 100


def _covariance(one: Array, other: Array, correlation: Array, exponent: float = 1) -> Array:
    """A matrix power (n, m) of the stationary covariance, between pixels (2, n) and (2, m)."""
    lags = one[:, :, None] - other[:, None]
    table = np.pad(correlation, max(8, np.abs(lags).max()))
    power = np.maximum(fft.fft2(fft.ifftshift(table)).real, _MIN_POWER)
    return fft.ifft2(power**exponent).real[tuple(lags)]


def resampled_covariance(good: Array, variance: Array, correlation: Array) -> Array:
    """Compute the covariance of noise that was independent before resampling spread it.

    It is `K diag(variance) Kᵀ`, where `K` is the square root of the correlation matrix.

    Parameters
    ----------
    good : ndarray
        2-D, True at the n pixels that are wanted.
    variance : ndarray
        Of the same shape, before resampling.
    correlation : ndarray
        An odd square.

    Returns
    -------
    ndarray
        (n, n), with the pixels in row-major order.
    """
    sources = ndimage.maximum_filter(good, len(correlation))
    kernel = _covariance(
        np.array(np.nonzero(good)), np.array(np.nonzero(sources)), correlation, 0.5
    )
    return kernel * variance[sources] @ kernel.T


def decorrelator(good: Array, correlation: Array, fractions: Array) -> sparse.csr_array:
    """Build the sparse whitening matrix `W`, with `W R Wᵀ ≈ 1` for the correlation matrix `R`.

    Row i takes from pixel i what its earlier good neighbours predict of it (Vecchia 1988), so masks
    are honoured and the cost is linear in pixels.

    Parameters
    ----------
    good : ndarray
        2-D, True at the n pixels that are used.
    correlation : ndarray
        An odd square.
    fractions : ndarray
        (n,): the part of each good pixel's variance that is correlated. The rest is independent.

    Returns
    -------
    scipy.sparse.csr_array
        (n, n), lower triangular, with the pixels in row-major order.
    """
    lags = np.mgrid[-_RADIUS:1, -_RADIUS : _RADIUS + 1].reshape(2, -1)[:, :-_RADIUS]
    n, identity = len(fractions), np.eye(lags.shape[1])
    numbers = np.full(good.shape, -1)
    numbers[good] = np.arange(n)
    places = np.array(np.nonzero(good))[:, :, None] + lags[:, None] + _RADIUS
    neighbours = np.pad(numbers, _RADIUS, constant_values=-1)[tuple(places)]
    present = neighbours >= 0
    # Most pixels have like surroundings, which need solving only once.
    roots = np.rint(_FRACTION_STEPS * np.sqrt(fractions)).astype(np.uint8)[neighbours] * present
    kinds, kind = np.unique(roots.view(f"V{len(identity)}"), return_inverse=True)
    scales = kinds.view(np.uint8).reshape(-1, len(identity)) / _FRACTION_STEPS
    beyond = _covariance(lags, lags, correlation) - identity
    local = identity + scales[..., None] * scales[:, None] * beyond
    last = np.linalg.solve(local, identity[-1])
    rows = (last / np.sqrt(last[:, -1:]))[kind.ravel()]
    return sparse.csr_array((rows[present], (np.nonzero(present)[0], neighbours[present])), (n, n))


def variance_of_sum(errors: Array, correlation: Array) -> Array:
    """Compute the variance of a weighted sum of correlated pixels, `Σᵢⱼ eᵢ eⱼ correlation(i - j)`.

    Parameters
    ----------
    errors : ndarray
        (..., rows, columns): each pixel's standard deviation times its weight.
    correlation : ndarray
        An odd square.

    Returns
    -------
    ndarray
        (...), in the square of the errors' unit.
    """
    kernel = correlation.reshape((1,) * (errors.ndim - 2) + correlation.shape)
    return (errors * ndimage.correlate(errors, kernel, mode="constant")).sum((-2, -1))
