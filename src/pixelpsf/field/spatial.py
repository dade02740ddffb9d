"""The basis functions by which the features' weights vary with position, exposure and colour."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import eval_legendre
from torch import Tensor

from pixelpsf.images.geometry import Geometry
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array


class Effect(IntEnum):
    """The ways in which a feature's weight varies.

    SHARED is constant. PATTERN follows the templates over the detector. LARGE_SCALE is a quadratic
    over each chip, and MEDIUM_SCALE and SMALL_SCALE are finer cosines. PER_STAR differs from star
    to star. EXPOSURE differs between exposures, and DRIFT is each exposure's own quadratic. COLOUR
    is linear in the source's colour.
    """

    SHARED = 0
    PATTERN = 1
    LARGE_SCALE = 2
    MEDIUM_SCALE = 3
    SMALL_SCALE = 4
    PER_STAR = 5
    EXPOSURE = 6
    DRIFT = 7
    COLOUR = 8


class Site(NamedTuple):
    """All that the PSF depends on.

    Attributes
    ----------
    chip, x, y : int, float and float
        The CCDCHIP, and the 0-based position in pixels on the whole detector.
    exposure : int or str
        Its index among those that are fitted together, or the name of one that was not fitted.
    colour : float or None
        The source's, if it is known.
    """

    chip: int
    x: float
    y: float
    exposure: int | str = 0
    colour: float | None = None


# The broad effect is a polynomial, as the aberrations of optics are, and so carries on into corners
# that have no star. Each term counts this much less than those of the degree before.
_DEGREE, _DEGREE_DECAY = 2, 0.7
# The other effects are cosines, with this range of half-waves across their box.
_HALF_WAVES = {Effect.MEDIUM_SCALE: (1.5, 3.2), Effect.SMALL_SCALE: (3.2, 6.4)}
# That box's width over the chip's. It is wider, so that a PSF may still be changing at the edge.
_BOX_WIDTH = 1.24
# The orders along one axis, from the constant to the finest cosine.
_N_ORDERS = 1 + int(_HALF_WAVES[Effect.SMALL_SCALE][1])
# More patterns would follow the templates more closely, but each adds weights to be fitted.
_N_PATTERNS = 10
# In pixels. Close sources have like departures of their own; two cells apart, they are independent.
_NOISE_CELL = 128.0
# In magnitudes, if colours are: a floor on the stars' spread of colour, by which it is scaled.
_MIN_COLOUR_SPREAD = 0.3


def _template_patterns(prior: Prior) -> Array | None:
    """Find the principal components (nodes, k) of the templates' change over their grid, if any."""
    grid = prior.field_coefficients
    if grid is None or len(grid) <= 2 * _N_PATTERNS or (grid == grid[0]).all():
        return None
    changes = (grid - grid.mean(0)).double().numpy()
    variances, vectors = np.linalg.eigh(changes @ changes.T)
    # Flatter than the grid's own spectrum, as its minor patterns may grow in another exposure.
    patterns = (vectors * np.sign(vectors[0]) * np.cbrt(np.abs(variances)))[:, -_N_PATTERNS:]
    return patterns / np.sqrt(np.square(patterns).sum(1).mean())


class _ChipBasis:
    """One chip's Legendre polynomials and cosines. An effect's `orders` are (k, 2), in x and y."""

    def __init__(self, prior: Prior, geometry: Geometry, alone: bool) -> None:
        low = np.array(geometry.origin, float)
        high = low + geometry.shape[::-1]
        if prior.layout is not None:  # A subarray is a small part of a known detector.
            nodes = np.array(prior.layout.nodes())[:, 1:]
            low, high = np.minimum(nodes.min(0), low), np.maximum(nodes.max(0), high)
        self.centre = (low + high) / 2
        self.size = np.maximum(high - low, (high - low).max() / _N_ORDERS)
        # A chip that is alone needs no constant of its own.
        orders = np.indices((_N_ORDERS, _N_ORDERS)).reshape(2, -1).T[int(alone) :]
        half_waves = np.hypot(*(orders * self.size.max() / self.size).T)
        self.orders = {Effect.LARGE_SCALE: orders[orders.sum(1) <= _DEGREE]}
        for effect, (least, most) in _HALF_WAVES.items():
            self.orders[effect] = orders[(half_waves > least) & (half_waves <= most)]

    def values(self, effect: Effect, x: float, y: float) -> Array:
        """Evaluate one effect's functions (k,) at a position on the detector."""
        orders, place = self.orders[effect], (np.array([x, y]) - self.centre) / self.size
        # Where the frame's size is not known, a position may lie far beyond its stars.
        place = place.clip(-_BOX_WIDTH / 2, _BOX_WIDTH / 2)
        if effect is Effect.LARGE_SCALE:
            factors = np.sqrt(2 * orders + 1) * eval_legendre(orders, 2 * place)
            weights = _DEGREE_DECAY ** orders.sum(1).clip(1)
        else:
            phases = np.pi * orders * (place / _BOX_WIDTH + 0.5)
            factors = np.where(orders, np.sqrt(2) * np.cos(phases), 1)
            weights = 1 / (1 + np.square(orders * self.size.max() / self.size).sum(1))
        return factors.prod(1) * weights / np.linalg.norm(weights)


class SpatialBasis:
    """The functions of every effect. At any site, each effect's have a sum of squares of about 1.

    Each chip has functions of its own, so nothing is interpolated across a gap. The templates'
    patterns follow the chips' thickness and the optics, which are the same at every focus.

    Parameters
    ----------
    prior : Prior
        Gives the templates' grid, if it has one.
    chips : dict
        Each chip's geometry, by its number.
    n_exposures : int
        How many are fitted together. With one, there is no EXPOSURE or DRIFT.
    colours : list of float
        Those of the stars that have one. With none, there is no COLOUR; otherwise the attribute
        `colours` holds their mean and spread.
    """

    def __init__(
        self, prior: Prior, chips: dict[int, Geometry], n_exposures: int, colours: Sequence[float]
    ) -> None:
        self.colours = None
        if colours:
            self.colours = np.mean(colours), max(np.std(colours), _MIN_COLOUR_SPREAD)
        self.layout, self.patterns, self.n_exposures = (
            prior.layout,
            _template_patterns(prior),
            n_exposures,
        )
        self.chips = {n: _ChipBasis(prior, chip, len(chips) == 1) for n, chip in chips.items()}

    def __call__(self, site: Site) -> list[Tensor]:
        """Evaluate each effect's functions at a site, in the order of `Effect`."""
        return list(self.by_effect(site).values())

    def by_effect(self, site: Site) -> dict[Effect, Tensor]:
        """Evaluate the functions at a site, for each effect that this field has."""
        chip, x, y, exposure, colour = site
        values: dict[Effect, Array] = {Effect.SHARED: np.ones(1)}
        if self.layout is not None and self.patterns is not None:
            values[Effect.PATTERN] = self.layout.weights(chip, x, y) @ self.patterns
        for effect in (Effect.LARGE_SCALE, *_HALF_WAVES):
            parts = [(n == chip) * each.values(effect, x, y) for n, each in self.chips.items()]
            values[effect] = np.concatenate(parts)
        if self.n_exposures > 1:
            one_hot = np.eye(self.n_exposures)
            unseen = isinstance(exposure, str)
            values[Effect.EXPOSURE] = one_hot.mean(0) if unseen else one_hot[int(exposure)]
            values[Effect.DRIFT] = np.kron(values[Effect.EXPOSURE], values[Effect.LARGE_SCALE])
        if self.colours is not None:
            mean, spread = self.colours
            values[Effect.COLOUR] = np.array([0 if colour is None else (colour - mean) / spread])
        return {effect: torch.from_numpy(row).float() for effect, row in values.items()}


def correlated_noise(key: str, chip: int, x: float, y: float, shape: tuple[int, int]) -> Tensor:
    """Draw unit normals that vary continuously with the position (x, y) on a chip.

    They interpolate independent normals at the corners of a cell, which `key` and `chip` fix.
    """
    (column, dx), (row, dy) = divmod(x / _NOISE_CELL, 1), divmod(y / _NOISE_CELL, 1)
    weights = np.outer([1 - dy, dy], [1 - dx, dx])
    weights /= np.linalg.norm(weights)
    corners = [
        float(weight) * RandomGenerator(key, "rough", chip, int(column) + i, int(row) + j)(*shape)
        for (j, i), weight in np.ndenumerate(weights)
    ]
    return torch.stack(corners).sum(0)
