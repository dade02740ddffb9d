"""The joint field: one exposure's `Field`, from a posterior that it may share with others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.field.base import Field
from pixelpsf.field.posterior import ExposureStars, FieldPosterior, FieldStar, fit_posterior
from pixelpsf.field.spatial import Site
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.geometry import Geometry
from pixelpsf.inference.samplers import Sampler
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array
from pixelpsf.psf.layout import Position


@dataclass(eq=False, kw_only=True, repr=False)
class JointField(Field):
    """The PSF over the exposure that has the index `exposure` in a joint `posterior`."""

    posterior: FieldPosterior
    exposure: int

    @property
    def stars(self) -> list[FieldStar]:
        """This exposure's stars, outliers included, in the order of its cutouts."""
        return [star for star in self.posterior.stars if star.site.exposure == self.exposure]

    @property
    def outliers(self) -> list[int]:
        """Indices of the cutouts that were left out as unlike the others."""
        return [index for index, star in enumerate(self.stars) if star.data is None]

    def on_detector(self, chip: int, x: float, y: float) -> Array:
        return self._sample(Site(chip, x, y, self.exposure), None)[0]

    def with_modes(self, place: Position, colour: float | None) -> tuple[Array, Array]:
        return self._sample(Site(*place, self.exposure, colour), np.ones(1))

    def means(self, places: Sequence[Position]) -> Array:
        psfs = self.posterior.expected([Site(*place, self.exposure) for place in places])
        return self.psf_grid.normalise(psfs.clip(min=self.posterior.floor), self.norm_radius)

    def without(self, star: int) -> Array:
        left_out = self.stars[star]
        (psf,) = self.posterior.expected([left_out.site], left_out.source)
        return self.psf_grid.normalise(psf, self.norm_radius)

    def _sample(self, site: Site, fractions: Array | None) -> tuple[Array, Array]:
        anchor = self.posterior.key, site.chip, site.x, site.y
        return next(self.posterior.sample([site], anchor, fractions))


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
        The stars, each with its `corner` and `chip`.
    prior : Prior
        What PSFs the camera can have.
    shape : tuple, optional
        The (rows, columns) of a chip's array. Without it, positions are not checked, and the frame
        is taken to reach as far as its stars.
    n_samples : int
        How many PSFs to draw.
    seed : int
        Fixes the draws.

    Returns
    -------
    Field
        The joint posterior, which has no verdict.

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
    """Infer the PSF over one frame whose chips are known.

    Parameters
    ----------
    cutouts : list of Cutout
        The stars, all of one exposure.
    prior : Prior
        What PSFs the camera can have.
    chips : dict
        Each chip's geometry, by its number.
    n_samples : int
        How many PSFs to draw.
    seed : int
        Fixes the draws.
    sampler : Sampler, optional
        With "gaussian", the network is not used.

    Returns
    -------
    JointField
        The posterior over the frame.
    """
    if len({cutout.exposure for cutout in cutouts}) > 1:
        raise InputError("a field is one exposure's, but these cutouts come from several")
    return joint_fields([ExposureStars(cutouts, chips)], prior, n_samples, seed, sampler)[0]


def joint_fields(
    members: Sequence[ExposureStars],
    prior: Prior,
    n_samples: int = 32,
    seed: int = 0,
    sampler: Sampler | None = None,
) -> list[JointField]:
    """Infer the PSF over several exposures of one camera and filter, from all of their stars.

    Parameters
    ----------
    members : list of ExposureStars
        The exposures, each with its stars.
    prior : Prior
        What PSFs the camera can have.
    n_samples : int
        How many PSFs to draw.
    seed : int
        Fixes the draws.
    sampler : Sampler, optional
        With "gaussian", the network is not used.

    Returns
    -------
    list of JointField
        One for each exposure. They share one posterior.
    """
    posterior = fit_posterior(members, prior, n_samples, seed, sampler)
    return [
        JointField(
            norm_radius=prior.norm_radius,
            oversampling=prior.oversampling,
            n_stars=len(posterior.gaussian.stars),
            chips=member.chips,
            posterior=posterior,
            exposure=index,
        )
        for index, member in enumerate(members)
    ]
