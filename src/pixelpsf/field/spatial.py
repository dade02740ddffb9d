"""How a frame's PSF may depart from the templates' field, from place to place."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pixelpsf.conventions import Array
from pixelpsf.frames.geometry import Geometry
from pixelpsf.inference.noise import Noise
from pixelpsf.prior.prior import Prior

N_MODES = 32
_N_FUNCTIONS = 10
_N_PATTERNS = 4
# The smooth part's correlation length, as a share of a chip's longer side.
_LENGTH_SHARE = 0.35
_ROUGH_CELL = 128.0


def _kernel(one: Array, other: Array, length: float) -> Array:
    return np.exp(-0.5 * np.square((one[:, None] - other) / length).sum(-1))


@dataclass(frozen=True, eq=False)
class SmoothBasis:
    """A low-rank Gaussian process: `deviation(p) = sum_j f_j(p) * modes @ w_j`, `w ~ N(0, 1)`.

    Each chip has functions of its own, so nothing is interpolated across the gap. The templates'
    leading spatial patterns are functions too: they follow the chips' thickness and the optics,
    which are the same in every filter and at every focus.

    Attributes:
        modes: (rank, N_MODES), in units of the base's standard deviations.
    """

    prior: Prior
    anchors: dict[int, tuple[Array, Array, float]]
    patterns: Array | None
    modes: Tensor

    @classmethod
    def over(cls, prior: Prior, chips: dict[int, Geometry]) -> "SmoothBasis":
        anchors = {}
        for chip, geometry in chips.items():
            low, size = np.array(geometry.origin), np.array(geometry.shape[::-1], float)
            if prior.layout is not None:  # A subarray is a small part of a known detector.
                nodes = np.array(prior.layout.nodes())[:, 1:]
                high = np.maximum(nodes.max(0), low + size)
                low = np.minimum(nodes.min(0), low)
                size = high - low
            length = _LENGTH_SHARE * max(size.max(), 1000)
            points = low + size * np.mgrid[0:1:9j, 0:1:9j].reshape(2, -1).T
            # Unequal weights split the pairs of equal eigenvalues that a square chip would have.
            points += np.arange(len(points))[:, None] * (0.01, 0)
            values, vectors = np.linalg.eigh(_kernel(points, points, length))
            vectors = vectors * np.sign(vectors[0])
            anchors[chip] = (points, (vectors / np.sqrt(abs(values)))[:, -_N_FUNCTIONS:], length)

        # Modes that matter most to the image: the base's own, and those seen across the grid.
        variances = prior.base.variances.cpu().double()
        covariance, patterns = torch.diag(variances) / variances.sum(), None
        if prior.field_coefficients is not None and len(prior.field_coefficients) > _N_PATTERNS:
            seen = (prior.field_coefficients - prior.field_coefficients.mean(0)).double()
            if seen.any():
                covariance = 0.5 * covariance + 0.5 * seen.T @ seen / seen.square().sum()
                left, sizes, _ = np.linalg.svd(seen.numpy(), full_matrices=False)
                patterns = (left * np.sign(left[0]) * sizes)[:, :_N_PATTERNS]
                patterns /= np.sqrt(np.square(patterns).sum(1).mean())
        values, vectors = (part[..., -N_MODES:] for part in torch.linalg.eigh(covariance))
        vectors = vectors * vectors.sum(0).sign()
        modes = vectors * (values * variances.sum()).sqrt() / variances.sqrt()[:, None]
        return cls(prior, anchors, patterns, modes)

    def __len__(self) -> int:
        return len(self.anchors) * _N_FUNCTIONS + (0 if self.patterns is None else _N_PATTERNS)

    def functions(self, chip: int, x: float, y: float) -> Tensor:
        """The values `f_j` at a detector position."""
        parts = [
            (number == chip) * _kernel(np.array([[x, y]]), points, length)[0] @ weights
            for number, (points, weights, length) in self.anchors.items()
        ]
        if self.patterns is not None and self.prior.layout is not None:
            parts.append(self.prior.layout.weights(chip, x, y) @ self.patterns)
        return torch.from_numpy(np.concatenate(parts))


def rough_noise(key: str, chip: int, x: float, y: float, shape: tuple[int, int]) -> Tensor:
    """Unit normals that vary continuously with position and decorrelate within 256 pixels."""
    (column, dx), (row, dy) = divmod(x / _ROUGH_CELL, 1), divmod(y / _ROUGH_CELL, 1)
    weights = np.outer([1 - dy, dy], [1 - dx, dx])
    weights /= np.linalg.norm(weights)
    corners = [
        float(weight) * Noise(key, "rough", chip, int(column) + i, int(row) + j)(*shape)
        for (j, i), weight in np.ndenumerate(weights)
    ]
    return torch.stack(corners).sum(0).double()
