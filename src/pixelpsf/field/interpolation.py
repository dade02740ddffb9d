"""The two methods of Stone et al. for interpolating stars' PSF posteriors to another position."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from pixelpsf.errors import InputError, warn
from pixelpsf.field.base import Field
from pixelpsf.images.geometry import Geometry
from pixelpsf.inference.posterior import Posterior
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array
from pixelpsf.psf.layout import Position, stacked_position

# The standard deviation, in pixels, of the Gaussian distance weighting of Stone et al.
_KERNEL_SIGMA = 1024.0
# The minimum number of stars that determines a plane.
MIN_PLANE_STARS = 3


def weighted_mean_weights(offsets: Array, variances: Array) -> Array:
    """Weight stars by `exp(-|offset|² / (2 sigma²)) / variance`, for `offsets` (n, 2) in pixels."""
    if not len(offsets):
        raise InputError("too few stars: the weighted mean needs at least 1")
    log_weights = -0.5 * np.square(offsets / _KERNEL_SIGMA).sum(1) - np.log(variances)
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def plane_weights(offsets: Array, variances: Array) -> Array:
    """Return the weights that evaluate an inverse-variance plane fit at zero offset."""
    if len(offsets) < MIN_PLANE_STARS:
        raise InputError(
            f"too few stars: a plane needs at least {MIN_PLANE_STARS}, and there are {len(offsets)}"
        )
    if np.linalg.svd(offsets - offsets.mean(0), compute_uv=False).min() < 1:
        raise InputError("too few stars: a plane needs 3 that do not lie on one line")
    roots = np.sqrt(variances.min() / variances)
    design = np.column_stack([np.ones(len(offsets)), offsets / _KERNEL_SIGMA])
    return np.linalg.pinv(design * roots[:, None])[0] * roots


_WEIGHTS = {"weighted_mean": weighted_mean_weights, "linear": plane_weights}


@dataclass(eq=False, kw_only=True, repr=False)
class InterpolatedField(Field):
    """The pseudo-posterior of Stone et al.: each draw is a weighted sum of one PSF draw per star.

    `positions` (stars, 2) are in pixels, with the chips stacked in one plane. The other arrays hold
    the attributes of each `StarPSF`.
    """

    method: str
    positions: Array
    variances: Array
    star_means: Array
    star_draws: list[Array]

    def __post_init__(self) -> None:
        """Raise InputError now if there are too few stars, and not when a PSF is first drawn."""
        _WEIGHTS[self.method](self.positions, self.variances)

    def on_detector(self, chip: int, x: float, y: float) -> Array:
        offsets = self.positions - stacked_position(chip, x, y)
        weights = _WEIGHTS[self.method](offsets, self.variances)
        return np.tensordot(weights.astype(np.float32), self.star_draws, 1)

    def _without_stars_near(self, position: Position, radius: float) -> Field:
        kept = np.hypot(*(self.positions - stacked_position(*position)).T) >= radius
        with suppress(InputError):  # Too few stars would be left.
            arrays = {
                name: getattr(self, name)[kept] for name in ("positions", "variances", "star_means")
            }
            draws = list(compress(self.star_draws, kept))
            return (
                self
                if kept.all()
                else replace(self, n_stars=len(draws), star_draws=draws, **arrays)
            )
        warn(f"field={self.method} has too few stars to leave a target out of its own PSF")
        return self

    def without(self, star: int) -> Array:
        others = np.arange(self.n_stars) != star
        offsets = self.positions[others] - self.positions[star]
        weights = _WEIGHTS[self.method](offsets, self.variances[others])
        psf = np.tensordot(np.insert(weights, star, 0).astype(np.float32), self.star_means, 1)
        return self.psf_grid.normalise(psf.astype(float), self.norm_radius)


@dataclass(frozen=True, eq=False)
class StarPSF:
    """The part of one star's posterior that an interpolated field needs.

    `variance` is that of the draws, averaged over the PSF, or NaN if there was only one draw.
    """

    position: Position
    mean: Array
    variance: float
    draws: Array

    @classmethod
    def from_posterior(cls, posterior: Posterior, n_samples: int, seed: int) -> "StarPSF":
        """Summarise a posterior, and pick `n_samples` of its draws at random."""
        position, psfs = posterior.cutout.detector_position, posterior.psf
        picks = RandomGenerator(seed, "picks", *position).rng.choice(psfs, n_samples)
        variance = psfs.var(0).mean() if len(psfs) > 1 else np.nan
        return cls(position, psfs.mean(0), float(variance), picks.astype(np.float32))


def interpolate(
    method: str, stars: Sequence[StarPSF], prior: Prior, chips: dict[int, Geometry] | None = None
) -> InterpolatedField:
    """Build a "weighted_mean" or "linear" field from the stars' posteriors (Stone et al.).

    If `chips` is not given, positions are not checked against the image's size.
    """
    variances = np.array([star.variance for star in stars])
    if np.isnan(variances).any():
        raise InputError(f"field={method} weights stars by their variance; it needs n_samples > 1")
    return InterpolatedField(
        norm_radius=prior.norm_radius,
        oversampling=prior.oversampling,
        n_stars=len(stars),
        chips=chips or {},
        method=method,
        positions=np.reshape([stacked_position(*star.position) for star in stars], (-1, 2)),
        variances=variances,
        star_means=np.array([star.mean for star in stars]),
        star_draws=[star.draws for star in stars],
    )
