"""The error that an unresolved companion adds to a flux.

A source of flux F that is really a pair, with a fraction q of its light at the offset d, differs
from one star by `F q (1 - q) (d·∇)² PSF / 2`, to second order. The fit gives the likelihood of that
elongation, and the counts of the sources around it give the prior of (q, d). The variance that is
added to the flux is the posterior mean of `(q F)²`. So a round, bright star in a sparse field gains
nothing, and an elongated star in a crowd gains much.
"""

import numpy as np
from scipy import ndimage
from scipy.special import logsumexp

from pixelpsf.psf.grid import Array

# The edges of the bins in q.
_FRACTIONS = np.geomspace(1 / 512, 1 / 2, 9)
# Trial offsets as x + iy in PSF widths, which have equal shares of the disc that is not resolved.
_REACH = 0.5
_OFFSETS = _REACH * np.outer(np.sqrt(np.arange(0.5, 8) / 8), 1j ** (np.arange(8) / 4)).ravel()
# Finite differences of fourth order, for the first and the second derivative.
_FIRST, _SECOND = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12


def elongations(stars: Array) -> Array:
    """Return half the derivatives of stars (n, size, size) by x², xy and y², as (n, 3, pixels)."""
    pairs = (_SECOND, [1]), (_FIRST, _FIRST), ([1], _SECOND)
    images = [ndimage.correlate1d(ndimage.correlate1d(stars, x, 2), y, 1) for x, y in pairs]
    return np.stack(images, 1).reshape(len(stars), 3, -1) / 2


def companion_variance(
    flux: Array, scores: Array, information: Array, others: Array, area: float, width: float
) -> Array:
    """Return the variance (n,) that unresolved companions add to some fluxes.

    `scores` (n, 3) and `information` (n, 3, 3) are the gradient and the curvature of the log
    likelihood in the amplitudes of the `elongations`. `others` holds the fluxes of all sources on
    `area` pixels, and `width` is the PSF's, in pixels.
    """
    fractions = np.sqrt(_FRACTIONS[1:] * _FRACTIONS[:-1])
    x, y = width * _OFFSETS.real, width * _OFFSETS.imag
    moments = np.column_stack([x * x, 2 * x * y, y * y])
    amplitudes = np.outer(flux, fractions * (1 - fractions))[..., None]
    curvatures = np.einsum("ki,nij,kj->nk", moments, information, moments).clip(0)[:, None]
    log_ratios = amplitudes * (scores @ moments.T)[:, None] - amplitudes**2 * curvatures / 2
    counts = np.diff(np.searchsorted(np.sort(others), np.outer(np.abs(flux), _FRACTIONS)))
    expected = counts * np.pi * (_REACH * width) ** 2 / area / len(_OFFSETS)
    log_odds = logsumexp(log_ratios, 2) + np.log(expected.clip(1e-300))
    log_odds[counts == 0] = -np.inf
    total = logsumexp(np.pad(log_odds, [(0, 0), (1, 0)]), 1, keepdims=True)
    return flux**2 * (np.exp(log_odds - total) @ fractions**2)
