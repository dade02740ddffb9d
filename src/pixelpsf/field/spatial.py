"""Functions of the place and the exposure, in effects from the constant to the finest."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import eval_legendre
from torch import Tensor

from pixelpsf.images.geometry import Geometry
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.raster import Array


class Effect(IntEnum):
    """How a departure varies: not at all, as the templates do, smoothly, or from star to star; and
    from one exposure to the next, as a whole or broadly over it; and with colour."""

    SHARED = 0
    PATTERN = 1
    BROAD = 2
    MIDDLING = 3
    NARROW = 4
    OWN = 5
    EXPOSURE = 6
    DRIFT = 7
    COLOUR = 8


class Site(NamedTuple):
    """A position on the full detector, in one of the exposures that are fitted together.

    `exposure` is its index among them, or the name of one whose stars were not seen.
    `colour` is the source's.
    """

    chip: int
    x: float
    y: float
    exposure: int | str = 0
    colour: float | None = None


# The broad effect is a polynomial, as the aberrations of optics are, and so carries on into corners
# that have no star. Each term counts this much less than those of the degree before.
_DEGREE, _DECLINE = 2, 0.7
# The other effects are cosines, with this range of half-waves across their box.
_HALF_WAVES = {Effect.MIDDLING: (1.5, 3.2), Effect.NARROW: (3.2, 6.4)}
# That box is this much wider than the chip, so that a PSF may still be changing at the chip's edge.
_WIDENING = 1.24
# Along one axis, from the constant to the finest cosine.
_N_ORDERS = 1 + int(_HALF_WAVES[Effect.NARROW][1])
# More patterns would follow the templates more closely, but each adds weights to be fitted.
_N_PATTERNS = 10
# In pixels. Close sources share their own departures, while those two cells apart share nothing.
_ROUGH_CELL = 128.0
# Stars whose colours spread by less than this, if they are magnitudes, are taken to be alike.
_LEAST_COLOUR_SPREAD = 0.3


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
    """One chip's functions. `orders` (k, 2) are each effect's along x and y."""

    centre: Array
    size: Array
    orders: dict[Effect, Array]

    @classmethod
    def around(cls, prior: Prior, geometry: Geometry, alone: bool) -> "_Box":
        """A chip that is `alone` needs no constant of its own."""
        low = np.array(geometry.origin, float)
        high = low + geometry.shape[::-1]
        if prior.layout is not None:  # A subarray is a small part of a known detector.
            nodes = np.array(prior.layout.nodes())[:, 1:]
            low, high = np.minimum(nodes.min(0), low), np.maximum(nodes.max(0), high)
        size = np.maximum(high - low, (high - low).max() / _N_ORDERS)
        pairs = np.indices((_N_ORDERS, _N_ORDERS)).reshape(2, -1).T[int(alone) :]
        fineness = np.hypot(*(pairs * size.max() / size).T)
        orders = {Effect.BROAD: pairs[pairs.sum(1) <= _DEGREE]}
        for effect, (least, most) in _HALF_WAVES.items():
            orders[effect] = pairs[(fineness > least) & (fineness <= most)]
        return cls((low + high) / 2, size, orders)

    def values(self, effect: Effect, x: float, y: float) -> Array:
        orders, place = self.orders[effect], (np.array([x, y]) - self.centre) / self.size
        # Where the frame's size is not known, a position may lie far beyond its stars.
        place = place.clip(-_WIDENING / 2, _WIDENING / 2)
        if effect is Effect.BROAD:
            factors = np.sqrt(2 * orders + 1) * eval_legendre(orders, 2 * place)
            weights = _DECLINE ** orders.sum(1).clip(1)
        else:
            phases = np.pi * orders * (place / _WIDENING + 0.5)
            factors = np.where(orders, np.sqrt(2) * np.cos(phases), 1)
            weights = 1 / (1 + np.square(orders * self.size.max() / self.size).sum(1))
        return factors.prod(1) * weights / np.linalg.norm(weights)


class Functions:
    """At any position, each effect's functions have a sum of squares of about one.

    Each chip has functions of its own, so nothing is interpolated across a gap. The templates'
    patterns follow the chips' thickness and the optics, which are the same at every focus.
    """

    def __init__(
        self, prior: Prior, chips: dict[int, Geometry], n_exposures: int, colours: Sequence[float]
    ) -> None:
        """`colours` are those of the stars that have one."""
        self.colours = (
            (np.mean(colours), max(np.std(colours), _LEAST_COLOUR_SPREAD)) if colours else None
        )
        self.layout, self.patterns, self.n_exposures = prior.layout, _patterns(prior), n_exposures
        self.boxes = {n: _Box.around(prior, chip, len(chips) == 1) for n, chip in chips.items()}

    def __call__(self, site: Site) -> dict[Effect, Tensor]:
        chip, x, y, exposure, colour = site
        values: dict[Effect, Array] = {Effect.SHARED: np.ones(1)}
        if self.layout is not None and self.patterns is not None:
            values[Effect.PATTERN] = self.layout.weights(chip, x, y) @ self.patterns
        for effect in (Effect.BROAD, *_HALF_WAVES):
            parts = [(n == chip) * box.values(effect, x, y) for n, box in self.boxes.items()]
            values[effect] = np.concatenate(parts)
        if self.n_exposures > 1:
            which = np.eye(self.n_exposures)
            unseen = isinstance(exposure, str)
            values[Effect.EXPOSURE] = which.mean(0) if unseen else which[int(exposure)]
            values[Effect.DRIFT] = np.kron(values[Effect.EXPOSURE], values[Effect.BROAD])
        if self.colours is not None:
            usual, spread = self.colours
            values[Effect.COLOUR] = np.array([0 if colour is None else (colour - usual) / spread])
        return {effect: torch.from_numpy(row).float() for effect, row in values.items()}


def rough_noise(key: str, chip: int, x: float, y: float, shape: tuple[int, int]) -> Tensor:
    """Unit normals that vary continuously with position and decorrelate within 256 pixels."""
    (column, dx), (row, dy) = divmod(x / _ROUGH_CELL, 1), divmod(y / _ROUGH_CELL, 1)
    weights = np.outer([1 - dy, dy], [1 - dx, dx])
    weights /= np.linalg.norm(weights)
    corners = [
        float(weight) * RandomGenerator(key, "rough", chip, int(column) + i, int(row) + j)(*shape)
        for (j, i), weight in np.ndenumerate(weights)
    ]
    return torch.stack(corners).sum(0)
