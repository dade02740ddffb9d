"""The `Field` of one exposure, backed by a posterior that other exposures may share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.field.base import Field
from pixelpsf.field.fitting import ExposureStars, fit_posterior
from pixelpsf.field.posterior import FieldPosterior, FieldStar
from pixelpsf.field.spatial import Observation
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.geometry import Geometry
from pixelpsf.inference.samplers import Sampler
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array
from pixelpsf.psf.layout import Position


@dataclass(eq=False, kw_only=True, repr=False)
class JointField(Field):
    """The PSF over one exposure, whose index in the joint `posterior` is `exposure`."""

    posterior: FieldPosterior
    exposure: int

    @cached_property
    def stars(self) -> list[FieldStar]:
        """This exposure's stars, outliers included, in the order of its cutouts."""
        return [star for star in self.posterior.stars if star.observation.exposure == self.exposure]

    @property
    def outliers(self) -> list[int]:
        """Indices of the cutouts that were rejected from the fit as outliers."""
        return [index for index, star in enumerate(self.stars) if star.data is None]

    def on_detector(self, chip: int, x: float, y: float) -> Array:
        return self._sample(Observation(Position(chip, x, y), self.exposure), None)[0]

    def with_modes(self, place: Position, colour: float | None) -> tuple[Array, Array]:
        return self._sample(Observation(Position(*place), self.exposure, colour), np.ones(1))

    def means(self, places: Sequence[Position], colour: float | None = None) -> Array:
        observations = [Observation(Position(*p), self.exposure, colour) for p in places]
        psfs = self.posterior.expected(observations)
        return self.psf_grid.normalise(psfs.clip(min=self.posterior.floor), self.norm_radius)

    def _without_stars_near(self, position: Position, radius: float) -> Field:
        sources = self.posterior.sources_near([Observation(position, self.exposure)], radius)
        if not sources:
            return self
        posterior = self.posterior.without(sources)
        return replace(self, posterior=posterior, n_stars=posterior.n_stars)

    def without(self, star: int) -> Array:
        left_out = self.stars[star]
        (psf,) = self.posterior.expected([left_out.observation], left_out.source)
        return self.psf_grid.normalise(psf, self.norm_radius)

    def _sample(self, observation: Observation, fractions: Array | None) -> tuple[Array, Array]:
        anchor = self.posterior.key, *observation.position
        return next(self.posterior.sample([observation], anchor, fractions))


def infer_field(
    cutouts: Sequence[Cutout],
    prior: Prior,
    *,
    shape: tuple[int, int] | None = None,
    n_samples: int = 32,
    seed: int = 0,
) -> JointField:
    """Infer the PSF over one frame from the cutouts of its stars.

    Parameters
    ----------
    cutouts : list of Cutout
        The stars. The `corner` and `chip` of each cutout locate the star on the frame.
    prior : Prior
        The prior distribution of the camera's PSF.
    shape : tuple, optional
        The (rows, columns) of a chip's array. By default, requested positions are not checked,
        and the frame is assumed to end just beyond the outermost stars.
    n_samples : int
        The number of posterior draws.
    seed : int
        The seed of the random draws.

    Returns
    -------
    Field
        The posterior of the PSF over the frame. It is not validated, so its `verdict` is None.

    Examples
    --------
    >>> cutouts = [pixelpsf.Cutout.from_image(data, variance, x, y) for x, y in stars]
    >>> pixelpsf.infer_field(cutouts, pixelpsf.load_prior(), shape=data.shape).n_stars
    4
    """
    origins = {cutout.chip: cutout.origin for cutout in cutouts} or {1: (0.0, 0.0)}
    if prior.layout is not None and prior.layout.two_chips and shape is None:
        origins = {1: (0.0, 0.0), 2: (0.0, 0.0)} | origins
    farthest = np.max([cutout.centre for cutout in cutouts] or [(0, 0)], axis=0)
    columns, rows = farthest + prior.cutout_size // 2 + 1
    chips = {
        chip: Geometry(shape or (rows, columns), origin) for chip, origin in sorted(origins.items())
    }
    field = joint_field(cutouts, prior, chips, n_samples, seed)
    if shape is None and not any(map(any, origins.values())):
        used = {cutout.chip for cutout in cutouts} or {1}
        return replace(field, chips={}, default_chip=used.pop() if len(used) == 1 else None)
    return field


def joint_field(
    cutouts: Sequence[Cutout],
    prior: Prior,
    chips: dict[int, Geometry],
    n_samples: int = 32,
    seed: int = 0,
    sampler: Sampler | None = None,
) -> JointField:
    """Infer the PSF over one exposure, given the geometry of each chip by chip number."""
    if len({cutout.exposure for cutout in cutouts}) > 1:
        raise InputError("the cutouts come from several exposures; infer one field per exposure")
    return joint_fields([ExposureStars(cutouts, chips)], prior, n_samples, seed, sampler)[0]


def joint_fields(
    members: Sequence[ExposureStars],
    prior: Prior,
    n_samples: int = 32,
    seed: int = 0,
    sampler: Sampler | None = None,
) -> list[JointField]:
    """Fit one posterior to exposures of one camera and filter, and return a field for each."""
    posterior = fit_posterior(members, prior, n_samples, seed, sampler)
    return [
        JointField(
            norm_radius=prior.norm_radius,
            oversampling=prior.oversampling,
            n_stars=posterior.n_stars,
            chips=member.chips,
            posterior=posterior,
            exposure=index,
        )
        for index, member in enumerate(members)
    ]
