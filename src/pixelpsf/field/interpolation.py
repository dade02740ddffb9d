"""The paper's two ways to carry the stars' posteriors to another position."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.field.base import Field
from pixelpsf.images.geometry import Geometry
from pixelpsf.inference.posterior import Posterior
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import PSF_SIZE, Array
from pixelpsf.psf.layout import stacked_position

# In pixels: the sigma of the paper's Gaussian kernel.
_KERNEL_SIGMA = 1024.0
# The fewest stars that fix a plane.
MIN_PLANE_STARS = 3


def weighted_mean_weights(offsets: Array, variances: Array) -> Array:
    """Weigh stars by `exp(-|offset|² / (2 sigma²)) / variance`, for `offsets` (n, 2) in pixels."""
    if not len(offsets):
        raise InputError("too few stars: the weighted mean needs at least 1")
    log_weights = -0.5 * np.square(offsets / _KERNEL_SIGMA).sum(1) - np.log(variances)
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def plane_weights(offsets: Array, variances: Array) -> Array:
    """Weigh stars so that their sum is an inverse-variance plane fit, taken at zero offset."""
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
    """The paper's pseudo-posterior: each draw is a weighted sum of one random draw of every star.

    Attributes
    ----------
    method : str
        "weighted_mean" or "linear".
    positions : ndarray
        (stars, 2) of (x, y) in pixels, with the chips stacked in one plane.
    variances : ndarray
        (stars,), that of each star's draws, averaged over the PSF.
    star_means, star_draws : ndarray
        (stars, 128, 128) and (stars, n, 128, 128).
    """

    method: str
    positions: Array
    variances: Array
    star_means: Array
    star_draws: Array

    def __post_init__(self) -> None:
        """Refuse too few stars now, rather than at the first position."""
        _WEIGHTS[self.method](self.positions, self.variances)

    def on_detector(self, chip: int, x: float, y: float) -> Array:
        offsets = self.positions - stacked_position(chip, x, y)
        weights = _WEIGHTS[self.method](offsets, self.variances)
        return np.tensordot(weights.astype(np.float32), self.star_draws, 1)

    def without(self, star: int) -> Array:
        others = np.arange(self.n_stars) != star
        offsets = self.positions[others] - self.positions[star]
        weights = _WEIGHTS[self.method](offsets, self.variances[others])
        psf = np.tensordot(np.insert(weights, star, 0).astype(np.float32), self.star_means, 1)
        return self.psf_grid.normalise(psf.astype(float), self.norm_radius)


def interpolate(
    method: str,
    posteriors: Sequence[Posterior],
    prior: Prior,
    n_samples: int = 32,
    seed: int = 0,
    chips: dict[int, Geometry] | None = None,
) -> InterpolatedField:
    """Build a field from the stars' separate posteriors, as the paper does (Stone et al.).

    Parameters
    ----------
    method : str
        "weighted_mean", or "linear" for a plane through each sample of the PSF.
    posteriors : list of Posterior
        One for each star, with at least two draws.
    prior : Prior
        Gives the PSFs' sampling and normalisation.
    n_samples : int
        How many draws the field has.
    seed : int
        Fixes which draws of the stars they take.
    chips : dict, optional
        Each chip's geometry, by its number. Without it, positions are not checked.

    Returns
    -------
    InterpolatedField
        The field.
    """
    if any(len(posterior.psf) < 2 for posterior in posteriors):
        raise InputError(f"field={method} weights stars by their variance; it needs n_samples > 1")
    places = [posterior.cutout.detector_position for posterior in posteriors]
    draws = np.empty((len(posteriors), n_samples, PSF_SIZE, PSF_SIZE), np.float32)
    for star, (posterior, place) in enumerate(zip(posteriors, places, strict=True)):
        draws[star] = RandomGenerator(seed, "picks", *place).rng.choice(posterior.psf, n_samples)
    return InterpolatedField(
        norm_radius=prior.norm_radius,
        oversampling=prior.oversampling,
        n_stars=len(posteriors),
        chips=chips or {},
        method=method,
        positions=np.reshape([stacked_position(*place) for place in places], (-1, 2)),
        variances=np.array([posterior.psf.var(0).mean() for posterior in posteriors], float),
        star_means=np.array([posterior.psf.mean(0) for posterior in posteriors]),
        star_draws=draws,
    )
