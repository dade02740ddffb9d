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
from pixelpsf.psf.raster import PSF_SIZE, Array
from pixelpsf.templates.layout import stacked_position

# The sigma of the paper's Gaussian.
KERNEL_PIXELS = 1024.0
PLANE_STARS = 3


def weighted_mean_weights(offsets: Array, variances: Array) -> Array:
    """Inverse variance times a Gaussian of the stars' `offsets` (n, 2) from the position."""
    if not len(offsets):
        raise InputError("too few stars: the weighted mean needs at least 1")
    log_weights = -0.5 * np.square(offsets / KERNEL_PIXELS).sum(1) - np.log(variances)
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def plane_weights(offsets: Array, variances: Array) -> Array:
    """What each star contributes to an inverse-variance plane, evaluated at zero offset."""
    if len(offsets) < PLANE_STARS:
        raise InputError(
            f"too few stars: a plane needs at least {PLANE_STARS}, and there are {len(offsets)}"
        )
    if np.linalg.svd(offsets - offsets.mean(0), compute_uv=False).min() < 1:
        raise InputError("too few stars: a plane needs 3 that do not lie on one line")
    roots = np.sqrt(variances.min() / variances)
    design = np.column_stack([np.ones(len(offsets)), offsets / KERNEL_PIXELS])
    return np.linalg.pinv(design * roots[:, None])[0] * roots


_WEIGHTS = {"weighted_mean": weighted_mean_weights, "linear": plane_weights}


@dataclass(eq=False, kw_only=True, repr=False)
class InterpolatedField(Field):
    """A pseudo-posterior: each draw combines one random draw of every star."""

    method: str
    positions: Array
    variances: Array
    star_means: Array
    picks: Array

    def __post_init__(self) -> None:
        """Refuse too few stars now, rather than at the first position."""
        _WEIGHTS[self.method](self.positions, self.variances)

    def on_detector(self, chip: int, x: float, y: float) -> Array:
        weights = _WEIGHTS[self.method](
            self.positions - stacked_position(chip, x, y), self.variances
        )
        return np.tensordot(weights.astype(np.float32), self.picks, 1)

    def without(self, star: int) -> Array:
        others = np.arange(self.n_stars) != star
        offsets = self.positions[others] - self.positions[star]
        weights = _WEIGHTS[self.method](offsets, self.variances[others])
        psf = np.tensordot(np.insert(weights, star, 0).astype(np.float32), self.star_means, 1)
        return self.raster.normalise(psf.astype(float), self.norm_radius)


def interpolate(
    method: str,
    posteriors: Sequence[Posterior],
    prior: Prior,
    n_samples: int = 32,
    seed: int = 0,
    chips: dict[int, Geometry] | None = None,
) -> InterpolatedField:
    """Each star's weight uses one variance: that of its draws, averaged over the PSF."""
    positions, variances, means = [], [], []
    picks = np.empty((len(posteriors), n_samples, PSF_SIZE, PSF_SIZE), np.float32)
    for star, posterior in enumerate(posteriors):
        if len(posterior.psf) < 2:
            raise InputError(
                f"field={method} weights stars by their variance; it needs n_samples > 1"
            )
        place = posterior.cutout.detector_position
        positions.append(stacked_position(*place))
        variances.append(float(posterior.psf.var(0).mean()))
        means.append(posterior.psf.mean(0))
        picks[star] = RandomGenerator(seed, "picks", *place).rng.choice(posterior.psf, n_samples)
    return InterpolatedField(
        norm_radius=prior.norm_radius,
        oversampling=prior.oversampling,
        n_stars=len(posteriors),
        chips=chips or {},
        method=method,
        positions=np.reshape(positions, (-1, 2)),
        variances=np.array(variances),
        star_means=np.array(means),
        picks=picks,
    )
