"""A PSF's uncertainty as a few dozen images with unit normal weights."""

import numpy as np
import torch
from torch import Tensor

from pixelpsf.numerics.algebra import product
from pixelpsf.psf.raster import Array

N_MODES = 60
# Subspace iteration: the spare directions that it carries, and its rounds.
_SPARE, _ROUNDS = 16, 2
# Of the largest variance. Single precision resolves nothing below.
_NEGLIGIBLE = 1e-6


def leading_combinations(covariance: Tensor, overlaps: Tensor) -> Tensor:
    """Rows (modes, k) that make independent unit normals of weights with this `covariance`.

    They are the ones that explain most of the weights' images, whose inner products are `overlaps`.
    """
    count = min(N_MODES + _SPARE, len(covariance))
    moved = covariance[(covariance.diagonal() * overlaps.diagonal()).topk(count).indices]
    for _ in range(_ROUNDS):
        rows = torch.linalg.qr(product(moved, overlaps).T).Q.T
        moved = product(rows, covariance)
    variances, axes = torch.linalg.eigh(moved.double() @ rows.T.double())
    real = variances > _NEGLIGIBLE * variances[-1]
    unit = (axes[:, real] / variances[real].sqrt()).T.float()
    rows, moved = unit @ rows, unit @ moved
    return (
        torch.linalg.eigh(product(moved, overlaps) @ moved.T).eigenvectors.T.flip(0)[:N_MODES]
        @ rows
    )


def principal(modes: Array) -> Array:
    """Orthogonal modes with the covariance of these, largest first, and at most `N_MODES`."""
    flat = modes.reshape(len(modes), -1)
    axes = np.linalg.eigh((flat @ flat.T).astype(float)).eigenvectors.T[::-1][:N_MODES]
    axes = axes * np.where(axes.sum(1, keepdims=True) < 0, -1, 1)
    return np.tensordot(axes.astype(modes.dtype), modes, 1)


def modes_of_draws(draws: Array) -> Array:
    """For a PSF of which nothing is known but its draws."""
    return principal((draws - draws.mean(0)) / max(len(draws) - 1, 1) ** 0.5)


def beyond_modes(draws: Array, mean: Array, modes: Array) -> Array:
    """What modes (k, n, n) leave of draws' scatter, as further images with unit normal weights."""
    flat = modes.reshape(len(modes), mean.size)
    rest = (draws - mean).reshape(len(draws), -1).astype(flat.dtype)
    rest -= rest @ flat.T @ np.linalg.pinv(flat @ flat.T, 1e-6, hermitian=True) @ flat
    return rest.reshape(draws.shape) / max(len(rest) - 1, 1) ** 0.5


def condensed(modes: Array, count: int) -> Array:
    """At most `count` images whose covariance is that of the `modes`, on average.

    The leading third stay as they are. The others are dealt in turn to the remaining images, with
    random signs, so that their cross terms cancel (a count sketch; Charikar et al. 2002).
    """
    if len(modes) <= count:
        return modes
    kept = count // 3
    rest = modes[kept:] * np.random.default_rng(0).choice([-1, 1], (len(modes) - kept, 1, 1))
    return np.array([*modes[:kept], *(rest[i :: count - kept].sum(0) for i in range(count - kept))])
