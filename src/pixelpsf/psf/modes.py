"""A PSF's covariance as a few dozen modes: `PSF = mean + sum(z[k] * modes[k])`, `z ~ N(0, I)`."""

import numpy as np
import torch
from torch import Tensor

from pixelpsf.numerics.algebra import product
from pixelpsf.psf.grid import Array

# The maximum number of modes, which limits file sizes and the cost of fitting the modes' weights.
_N_MODES = 60
# The numbers of extra basis vectors and of iterations used in subspace iteration.
_N_SPARE, _N_ROUNDS = 16, 2
# Variances below this fraction of the largest variance are rounding error in single precision.
_MIN_VARIANCE_RATIO = 1e-6


def leading_combinations(covariance: Tensor, inner_products: Tensor) -> Tensor:
    """Return the leading principal components of a sum of k images with Gaussian random weights.

    `covariance` (k, k) is that of the weights, and `inner_products` (k, k) is the images' Gram
    matrix. The result has at most 60 rows of length k, which map the weights to independent unit
    normals. The method is subspace iteration on `covariance @ inner_products`.
    """
    count = min(_N_MODES + _N_SPARE, len(covariance))
    responses = covariance[(covariance.diagonal() * inner_products.diagonal()).topk(count).indices]
    for _ in range(_N_ROUNDS):
        rows = torch.linalg.qr(product(responses, inner_products).T).Q.T
        responses = product(rows, covariance)
    variances, axes = torch.linalg.eigh(responses.double() @ rows.T.double())
    resolved = variances > _MIN_VARIANCE_RATIO * variances[-1]
    whitening = (axes[:, resolved] / variances[resolved].sqrt()).T.float()
    rows, responses = whitening @ rows, whitening @ responses
    rotation = torch.linalg.eigh(product(responses, inner_products) @ responses.T).eigenvectors
    return rotation.T.flip(0)[:_N_MODES] @ rows


def principal_modes(modes: Array) -> Array:
    """Rotate modes (k, n, n) into orthogonal ones, largest first, and keep at most 60."""
    flat = modes.reshape(len(modes), -1)
    axes = np.linalg.eigh((flat @ flat.T).astype(float)).eigenvectors.T[::-1][:_N_MODES]
    axes = axes * np.where(axes.sum(1, keepdims=True) < 0, -1, 1)
    return np.tensordot(axes.astype(modes.dtype), modes, 1)


def modes_of_draws(draws: Array) -> Array:
    """Return the principal modes (k, n, n) of the sample covariance of PSF draws (draws, n, n)."""
    return principal_modes((draws - draws.mean(0)) / max(len(draws) - 1, 1) ** 0.5)


def residual_modes(draws: Array, mean: Array, modes: Array) -> Array:
    """Return extra modes (draws, n, n) for the scatter of PSF draws outside the span of `modes`."""
    flat = modes.reshape(len(modes), mean.size)
    rest = (draws - mean).reshape(len(draws), -1).astype(flat.dtype)
    inverse = np.linalg.pinv(flat @ flat.T, _MIN_VARIANCE_RATIO, hermitian=True)
    rest -= rest @ flat.T @ inverse @ flat
    return rest.reshape(draws.shape) / max(len(rest) - 1, 1) ** 0.5


def sketch_modes(modes: Array, count: int) -> Array:
    """Reduce modes to at most `count` images that have the same covariance in expectation.

    The first `count // 3` modes are kept. The rest are summed cyclically into the remaining images
    with random signs, so that cross terms average to zero (a count sketch; Charikar et al. 2002).
    """
    if len(modes) <= count:
        return modes
    kept = count // 3
    rest = modes[kept:] * np.random.default_rng(0).choice([-1, 1], (len(modes) - kept, 1, 1))
    return np.array([*modes[:kept], *(rest[i :: count - kept].sum(0) for i in range(count - kept))])
