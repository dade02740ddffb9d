"""A PSF's covariance as a few dozen modes: `PSF = mean + sum(z[k] * modes[k])`, `z ~ N(0, I)`."""

import numpy as np
import torch
from torch import Tensor

from pixelpsf.numerics.algebra import product
from pixelpsf.psf.grid import Array

# A bound on the size of files, and on the cost of a fit with free modes.
_N_MODES = 60
# Subspace iteration: the spare directions that it carries, and its rounds.
_N_SPARE, _N_ROUNDS = 16, 2
# Single precision resolves no variance below this fraction of the largest.
_MIN_VARIANCE_RATIO = 1e-6


def leading_combinations(covariance: Tensor, inner_products: Tensor) -> Tensor:
    """Find the combinations of some images' random weights that explain most of the images' sum.

    This is a principal component analysis, by subspace iteration on `covariance @ inner_products`.

    Parameters
    ----------
    covariance : Tensor
        (k, k), of the weights.
    inner_products : Tensor
        (k, k), of the images.

    Returns
    -------
    Tensor
        At most 60 rows (modes, k), which turn the weights into independent unit normals.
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
    """Find the principal modes (k, n, n) of the sample covariance of draws (draws, n, n)."""
    return principal_modes((draws - draws.mean(0)) / max(len(draws) - 1, 1) ** 0.5)


def residual_modes(draws: Array, mean: Array, modes: Array) -> Array:
    """Find the part of the draws' scatter that lies outside the span of the modes.

    Parameters
    ----------
    draws, mean, modes : ndarray
        (draws, n, n), (n, n) and (k, n, n).

    Returns
    -------
    ndarray
        (draws, n, n), to be used as further modes.
    """
    flat = modes.reshape(len(modes), mean.size)
    rest = (draws - mean).reshape(len(draws), -1).astype(flat.dtype)
    inverse = np.linalg.pinv(flat @ flat.T, _MIN_VARIANCE_RATIO, hermitian=True)
    rest -= rest @ flat.T @ inverse @ flat
    return rest.reshape(draws.shape) / max(len(rest) - 1, 1) ** 0.5


def sketch_modes(modes: Array, count: int) -> Array:
    """Reduce modes to at most `count` images that have their covariance, on average.

    The leading third stay as they are. The others are dealt in turn to the remaining images, with
    random signs, so that their cross terms cancel (a count sketch; Charikar et al. 2002).
    """
    if len(modes) <= count:
        return modes
    kept = count // 3
    rest = modes[kept:] * np.random.default_rng(0).choice([-1, 1], (len(modes) - kept, 1, 1))
    return np.array([*modes[:kept], *(rest[i :: count - kept].sum(0) for i in range(count - kept))])
