"""One target's measurement on its cutout."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.images.cutout import SATURATED, STRAY_LIGHT, Cutout
from pixelpsf.images.status import Status
from pixelpsf.inference.goodness import goodness
from pixelpsf.photometry.blend import DETECTED, Blend
from pixelpsf.photometry.sources import Sources, UncertainPSF
from pixelpsf.photometry.surroundings import (
    cores,
    with_background,
    with_misfit,
    with_neighbours,
    without_cosmic_rays,
    without_outliers,
)
from pixelpsf.psf.raster import Array

_MOST_ROUNDS = 8
# A target is masked unless this fraction of its squared light is on usable pixels.
_LEAST_SEEN = 0.15
# It is saturated if a pixel this many FWHM from it is.
_PEAK = 1.0
# Rows that are within this many pixels are one source.
SAME_SOURCE = 0.1
# Of a `fit`: the flux near the target, which a PSF's uncertain wings do not change, and its noise.
CORE, CORE_NOISE = "core", "core_noise"


@dataclass(frozen=True, eq=False)
class Measurement:
    """Only one whose `status` is "ok" has a fit.

    Attributes
    ----------
    place, covariance
        Its (x, y) in the chip's array; a forced position has no covariance.
    fit : dict[str, float]
        Its other columns of the table.
    """

    status: str
    place: Array
    covariance: Array | None = None
    flux: float = np.nan
    flux_err: float = np.nan
    blend: Blend | None = None
    fit: dict[str, float] = field(default_factory=dict)


def measure_target(cutout: Cutout, places: Array, psfs: Sequence[UncertainPSF]) -> Measurement:
    """Measure the first of some listed `places` (n, 2), which the cutout is centred on.

    The others are fitted with it. Each has its own mean PSF, and all have the first one's modes.
    """
    no_background = np.zeros((0, *cutout.data.shape))
    blend = Blend(cutout, Sources.on(cutout, places, psfs), psfs[0], no_background)
    try:
        if (status := _status(blend)) == Status.OK:
            status = _status(blend := _with_surroundings(blend))
    except InputError:  # Too few pixels are left.
        status = Status.MASKED
    return _summary(blend) if status == Status.OK else Measurement(status, places[0])


def status_of(mask: Array, star: Array, distances: Array) -> str:
    """Whether a target can be measured, by its pixels' bits, light and distances in FWHM."""
    if (mask[distances < _PEAK] & SATURATED).any():
        return Status.SATURATED
    seen = np.square(star[mask == 0]).sum() > _LEAST_SEEN * np.square(star).sum()
    return Status.OK if seen else Status.MASKED


def _status(blend: Blend) -> str:
    return status_of(blend.cutout.mask, blend.sources.shapes[0], blend.sources.distances()[0])


def _with_surroundings(blend: Blend) -> Blend:
    """Each round fits what the last one found, and looks again at what is left."""
    cutout, blend = blend.cutout, without_cosmic_rays(blend).located()
    if blend.cutout is not cutout:
        # Before the fit, the knots in a bright source's rings looked like cosmic rays too.
        hit = cutout.masking(~blend.cutout.good & cores(blend.sources), STRAY_LIGHT)
        blend = without_cosmic_rays(replace(blend, cutout=hit)).fitted()
    for _ in range(_MOST_ROUNDS):
        uneven = with_background(blend)
        blend = blend if uneven is blend else uneven.located()
        cleaner = with_neighbours(without_cosmic_rays(blend))
        cleaner = without_outliers(blend) if cleaner is blend else cleaner
        cleaner = with_misfit(blend) if cleaner is blend else cleaner
        if cleaner is blend:
            break
        blend = cleaner.located()
    return blend


def _summary(blend: Blend) -> Measurement:
    (errors, covariances), sources = blend.errors(), blend.sources
    flux, error, place = sources.flux[0], errors[0], sources.places[0] + blend.cutout.corner
    (light, sky), middle = blend.parts(), blend.cutout.raster.cutout_centre
    fit = goodness(blend.likelihood.cutout, light + sky)
    fit |= {"sky": sky[middle, middle], "enclosed": blend.psf.enclosed}
    if not sources.free[0]:
        return Measurement(Status.OK, place, None, flux, error, blend, fit)
    # A free position goes where the noise adds light. That is the variance over the flux.
    flux -= error**2 / max(flux, DETECTED * error)
    return Measurement(Status.OK, place, covariances[0], flux, error, blend, fit)
