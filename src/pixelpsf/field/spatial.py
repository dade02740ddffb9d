"""Functions of the position on the detector, in levels from the constant to the finest."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from pixelpsf.conventions import Array
from pixelpsf.frames.geometry import Geometry
from pixelpsf.inference.noise import Noise
from pixelpsf.prior.prior import Prior


class Level(IntEnum):
    """How a departure varies: not at all, as the templates do, smoothly, or from star to star."""

    SHARED = 0
    PATTERN = 1
    BROAD = 2
    MIDDLING = 3
    NARROW = 4
    OWN = 5


# The most half-waves that each level has across its box.
_HALF_WAVES = {Level.BROAD: 1.5, Level.MIDDLING: 3.2, Level.NARROW: 6.4}
# The box is wider than the chip, so that a PSF may still be changing at the chip's edge.
_MARGIN = 0.12
# A smaller image is taken to be part of a detector of this side.
_LEAST_SIDE = 1000
_N_PATTERNS = 10
_ROUGH_CELL = 128.0


def _patterns(prior: Prior) -> Array | None:
    """The leading ways (nodes, k) in which the templates change over their grid."""
    grid = prior.field_coefficients
    if grid is None or len(grid) <= 2 * _N_PATTERNS or (grid == grid[0]).all():
        return None
    seen = (grid - grid.mean(0)).double().numpy()
    sizes, vectors = np.linalg.eigh(seen @ seen.T)
    # Flatter than the grid's own spectrum, as its minor patterns may grow in another exposure.
    patterns = (vectors * np.sign(vectors[0]) * np.cbrt(np.abs(sizes)))[:, -_N_PATTERNS:]
    return patterns / np.sqrt(np.square(patterns).sum(1).mean())


@dataclass(frozen=True, eq=False)
class _Box:
    """Cosine waves over one chip. `waves` are each level's half-waves (k, 2) along x and y."""

    corner: Array
    size: Array
    waves: dict[Level, Array]

    @classmethod
    def around(cls, prior: Prior, geometry: Geometry, levelled: bool) -> "_Box":
        """A chip that is `levelled` with the others has no constant of its own."""
        low = np.array(geometry.origin, float)
        high = low + geometry.shape[::-1]
        if prior.layout is not None:  # A subarray is a small part of a known detector.
            nodes = np.array(prior.layout.nodes())[:, 1:]
            low, high = np.minimum(nodes.min(0), low), np.maximum(nodes.max(0), high)
        size = np.maximum(high - low, _LEAST_SIDE) * (1 + 2 * _MARGIN)
        waves = np.indices((7, 7)).reshape(2, -1).T[int(levelled) :]
        fineness = np.hypot(*(waves * size.max() / size).T)
        index = np.searchsorted(list(_HALF_WAVES.values()), fineness)
        by_level = {level: waves[index == n] for n, level in enumerate(_HALF_WAVES)}
        return cls((low + high - size) / 2, size, by_level)

    def values(self, level: Level, x: float, y: float) -> Array:
        waves, place = self.waves[level], (np.array([x, y]) - self.corner) / self.size
        factors = np.where(waves, np.sqrt(2) * np.cos(np.pi * waves * place), 1)
        weights = 1 / (1 + np.square(waves * self.size.max() / self.size).sum(1))
        return factors.prod(1) * weights / np.linalg.norm(weights)


class Functions:
    """At any position, each level's functions have a sum of squares of about one.

    Each chip has waves of its own, so nothing is interpolated across a gap. The templates'
    patterns follow the chips' thickness and the optics, which are the same at every focus.
    """

    def __init__(self, prior: Prior, chips: dict[int, Geometry]) -> None:
        self.layout, self.patterns = prior.layout, _patterns(prior)
        self.boxes = {n: _Box.around(prior, chip, len(chips) == 1) for n, chip in chips.items()}

    def __call__(self, chip: int, x: float, y: float) -> dict[Level, Tensor]:
        values = {Level.SHARED: np.ones(1)}
        if self.layout is not None and self.patterns is not None:
            values[Level.PATTERN] = self.layout.weights(chip, x, y) @ self.patterns
        for level in _HALF_WAVES:
            parts = [(n == chip) * box.values(level, x, y) for n, box in self.boxes.items()]
            values[level] = np.concatenate(parts)
        return {level: torch.from_numpy(row).float() for level, row in values.items()}


def rough_noise(key: str, chip: int, x: float, y: float, shape: tuple[int, int]) -> Tensor:
    """Unit normals that vary continuously with position and decorrelate within 256 pixels."""
    (column, dx), (row, dy) = divmod(x / _ROUGH_CELL, 1), divmod(y / _ROUGH_CELL, 1)
    weights = np.outer([1 - dy, dy], [1 - dx, dx])
    weights /= np.linalg.norm(weights)
    corners = [
        float(weight) * Noise(key, "rough", chip, int(column) + i, int(row) + j)(*shape)
        for (j, i), weight in np.ndenumerate(weights)
    ]
    return torch.stack(corners).sum(0)
