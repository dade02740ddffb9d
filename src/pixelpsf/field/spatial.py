"""Basis functions for the dependence of the PSF on position, exposure and source colour."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.special import eval_legendre
from torch import Tensor

from pixelpsf.images.geometry import Geometry
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array
from pixelpsf.psf.layout import Position


class Effect(IntEnum):
    """The additive terms (effects) in the weight of a PSF basis image (feature).

    SHARED is constant. PATTERN follows the variation of the template ePSFs over the detector.
    CHIP is a constant, and LARGE_SCALE a quadratic, for each chip. The next four are cosine series,
    each an octave finer than the last. PER_STAR is independent between stars. EXPOSURE is a
    constant, and DRIFT a quadratic, for each exposure. COLOUR is linear in the source's colour.

    FAINTNESS grows from zero for the brightest stars. Fainter stars can differ from those, through
    charge transfer, nonlinearity or unnoticed galaxies. With this term they show how the PSF varies
    over the frame without biasing its mean. It is zero for every PSF that is drawn.
    """

    SHARED = 0
    PATTERN = 1
    CHIP = 2
    LARGE_SCALE = 3
    MEDIUM_SCALE = 4
    SMALL_SCALE = 5
    FINE_SCALE = 6
    FINEST_SCALE = 7
    PER_STAR = 8
    EXPOSURE = 9
    DRIFT = 10
    FAINTNESS = 11
    COLOUR = 12


class Observation(NamedTuple):
    """One source as seen in one exposure. These are all the variables that the PSF depends on."""

    position: Position  # On the whole detector, not in a subarray.
    exposure: int | str = 0  # Index of a fitted exposure, or the name of an unfitted exposure.
    colour: float | None = None


# Degree of the large-scale polynomial, and the ratio of the prior amplitudes of successive degrees.
# Optical aberrations are polynomial, so a polynomial extrapolates into corners without stars.
_DEGREE, _DEGREE_DECAY = 2, 0.7
# Range of spatial frequencies of each cosine series, in half-waves across `_BOX_WIDTH`.
_HALF_WAVES = {
    Effect.MEDIUM_SCALE: (1.5, 3.2),
    Effect.SMALL_SCALE: (3.2, 6.4),
    Effect.FINE_SCALE: (6.4, 12.8),
    Effect.FINEST_SCALE: (12.8, 25.6),
}
# A cosine series is used if it has no more functions than there are stars, or than this number.
_MIN_FUNCTIONS = 60
# Width of the cosines' domain in chip widths. Above 1, the PSF can have a gradient at a chip edge.
_BOX_WIDTH = 1.24
# Number of cosine orders along one axis, including the constant.
_N_ORDERS = 1 + int(_HALF_WAVES[Effect.FINEST_SCALE][1])
# A chip that is narrower than this fraction of its length is treated as having that width.
_MIN_ASPECT = 1 / 7
# Number of principal components of the template PSFs' spatial variation. Each adds unknowns.
_N_PATTERNS = 10
# Cell size in pixels of the grid in `correlated_noise`. Sources two cells apart are independent.
_NOISE_CELL = 128.0
# The stars' local scatter is a Gaussian-weighted mean, whose sigma is this fraction of the stars'
# spacing. It is shrunk towards the frame's mean, which counts as this many stars.
_SCATTER_LENGTH, _SCATTER_PRIOR_STARS = 0.7, 1.0
# Lower limit, usually in magnitudes, on the standard deviation that normalises the stars' colours.
_MIN_COLOUR_SPREAD = 0.3


def _template_patterns(prior: Prior) -> Array | None:
    """Return k principal components (templates, k) of the template PSFs' variation, or None."""
    grid = prior.field_coefficients
    if grid is None or len(grid) <= 2 * _N_PATTERNS or (grid == grid[0]).all():
        return None
    changes = (grid - grid.mean(0)).double().numpy()
    variances, vectors = np.linalg.eigh(changes @ changes.T)
    # The cube root flattens the spectrum, since minor components may be larger in other exposures.
    patterns = (vectors * np.sign(vectors[0]) * np.cbrt(np.abs(variances)))[:, -_N_PATTERNS:]
    return patterns / np.sqrt(np.square(patterns).sum(1).mean())


class _ChipBasis:
    """Legendre polynomials and cosines over one chip. `orders[effect]` lists (x, y) orders."""

    def __init__(self, prior: Prior, geometry: Geometry) -> None:
        low = np.array(geometry.origin, float)
        high = low + geometry.shape[::-1]
        if prior.layout is not None:  # Span the whole detector, even if the frame is a subarray.
            nodes = np.array(prior.layout.nodes())[:, 1:]
            low, high = np.minimum(nodes.min(0), low), np.maximum(nodes.max(0), high)
        self.centre = (low + high) / 2
        self.size = np.maximum(high - low, (high - low).max() * _MIN_ASPECT)
        orders = np.indices((_N_ORDERS, _N_ORDERS)).reshape(2, -1).T[1:]
        half_waves = np.hypot(*(orders * self.size.max() / self.size).T)
        self.orders = {Effect.LARGE_SCALE: orders[orders.sum(1) <= _DEGREE]}
        for effect, (lowest, highest) in _HALF_WAVES.items():
            self.orders[effect] = orders[(half_waves > lowest) & (half_waves <= highest)]

    def values(self, effect: Effect, xy: Array) -> Array:
        """Evaluate the basis functions (n, k) of one effect at positions (n, 2) on the detector."""
        orders, scaled = self.orders[effect], (xy[:, None] - self.centre) / self.size
        # Limit extrapolation: if the frame size is unknown, (x, y) may be far outside the domain.
        scaled = scaled.clip(-_BOX_WIDTH / 2, _BOX_WIDTH / 2)
        if effect is Effect.LARGE_SCALE:
            factors = np.sqrt(2 * orders + 1) * eval_legendre(orders, 2 * scaled)
            weights = _DEGREE_DECAY ** orders.sum(1)
        else:
            phases = np.pi * orders * (scaled / _BOX_WIDTH + 0.5)
            factors = np.where(orders, np.sqrt(2) * np.cos(phases), 1)
            weights = 1 / (1 + np.square(orders * self.size.max() / self.size).sum(1))
        return factors.prod(2) * weights / np.linalg.norm(weights)


class SpatialBasis:
    """The basis functions of every `Effect`, scaled so that each one's sum of squares is near 1.

    Each chip has separate functions, so nothing is interpolated across a gap. The PATTERN functions
    follow the chip thickness and the optics, which do not depend on focus. EXPOSURE and DRIFT need
    several exposures, COLOUR needs `stars` of known colour, and the fine scales need many stars.
    """

    def __init__(
        self,
        prior: Prior,
        chips: dict[int, Geometry],
        n_exposures: int,
        stars: Sequence[Observation],
    ) -> None:
        self.colours = None
        if colours := [star.colour for star in stars if star.colour is not None]:
            self.colours = np.mean(colours), max(np.std(colours), _MIN_COLOUR_SPREAD)
        self.layout, self.n_exposures = prior.layout, n_exposures
        self.patterns = _template_patterns(prior)
        self.chips = {n: _ChipBasis(prior, chip) for n, chip in chips.items()}
        # Each chip's first column, and then the total, for the effects that vary over a chip.
        self._columns = {}
        for effect in (Effect.LARGE_SCALE, *_HALF_WAVES):
            ends = np.cumsum([0, *(len(chip.orders[effect]) for chip in self.chips.values())])
            if effect is Effect.LARGE_SCALE or 0 < ends[-1] <= max(len(stars), _MIN_FUNCTIONS):
                self._columns[effect] = ends

    def __call__(
        self, observations: Sequence[Observation], faintness: ArrayLike = 0
    ) -> list[Tensor]:
        """Evaluate the basis functions (n, k) of each effect in use, in the order of `Effect`."""
        return list(self.by_effect(observations, faintness).values())

    def by_effect(
        self, observations: Sequence[Observation], faintness: ArrayLike = 0
    ) -> dict[Effect, Tensor]:
        """Evaluate the basis functions (n, k) for n observations, keyed by the effects in use."""
        positions, exposures, colours = zip(*observations, strict=True)
        n, chips, xy = len(positions), np.array(positions)[:, 0], np.array(positions, float)[:, 1:]
        values: dict[Effect, Array] = {Effect.SHARED: np.ones((n, 1))}
        if self.layout is not None and self.patterns is not None:
            weights = np.array([self.layout.weights(*position) for position in positions])
            values[Effect.PATTERN] = weights @ self.patterns
        on_chip = chips[:, None] == list(self.chips)
        if len(self.chips) > 1:
            values[Effect.CHIP] = on_chip
        bases = list(self.chips.values())
        for effect, ends in self._columns.items():
            values[effect] = np.zeros((n, ends[-1]))
            for i in np.flatnonzero(on_chip.any(0)):
                here = on_chip[:, i]
                values[effect][here, ends[i] : ends[i + 1]] = bases[i].values(effect, xy[here])
        if self.n_exposures > 1:
            one_hot = np.eye(self.n_exposures)
            rows = [one_hot.mean(0) if isinstance(e, str) else one_hot[e] for e in exposures]
            smooth = np.hstack(
                [values[e] for e in (Effect.CHIP, Effect.LARGE_SCALE) if e in values]
            )
            values[Effect.EXPOSURE] = np.array(rows)
            values[Effect.DRIFT] = np.einsum("ne,nk->nek", rows, smooth).reshape(n, -1)
        values[Effect.FAINTNESS] = np.broadcast_to(faintness, n)[:, None].copy()
        if self.colours is not None:
            mean, spread = self.colours
            scores = [0 if colour is None else (colour - mean) / spread for colour in colours]
            values[Effect.COLOUR] = np.array(scores)[:, None]
        return {effect: torch.from_numpy(rows).float() for effect, rows in values.items()}


class StarScatter:
    """The factor on the variance of a source's own PSF deviation, in each of `n` draws.

    The draws take evenly spaced quantiles of the stars' fitted `factors`. These are scaled by the
    local mean of the factors, so that the draws are wider where the field fits the stars less well,
    as beside a coadd's seam.
    """

    def __init__(
        self,
        stars: Sequence[Observation],
        factors: Tensor,
        chips: dict[int, Geometry],
        n: int,
        rng: np.random.Generator,
    ) -> None:
        self._positions = np.array([star.position for star in stars], float).reshape(-1, 3)
        self._factors = factors.numpy()
        ordered = np.sort(self._factors) if stars else np.ones(1)
        self._quantiles = rng.permutation(np.repeat(ordered, n).reshape(n, -1).mean(1))
        area = sum(np.prod(chip.shape) for chip in chips.values())
        self._length = _SCATTER_LENGTH * np.sqrt(area / len(ordered))

    def __call__(self, observation: Observation) -> Tensor:
        chip, x, y = (self._positions - observation.position).T
        weights = (chip == 0) * np.exp(-0.5 * (x**2 + y**2) / self._length**2)
        total = weights @ self._factors / self._quantiles.mean() + _SCATTER_PRIOR_STARS
        return torch.tensor(
            self._quantiles * total / (weights.sum() + _SCATTER_PRIOR_STARS)
        ).float()


def correlated_noise(key: str, chip: int, x: float, y: float, shape: tuple[int, int]) -> Tensor:
    """Draw standard normal values that vary continuously with the position (x, y) on a chip."""
    # Interpolate independent normals, seeded by `key` and `chip`, at the corners of a grid cell.
    (column, dx), (row, dy) = divmod(x / _NOISE_CELL, 1), divmod(y / _NOISE_CELL, 1)
    weights = np.outer([1 - dy, dy], [1 - dx, dx])
    weights /= np.linalg.norm(weights)
    corners = [
        float(weight) * RandomGenerator(key, "rough", chip, int(column) + i, int(row) + j)(*shape)
        for (j, i), weight in np.ndenumerate(weights)
    ]
    return torch.stack(corners).sum(0)
