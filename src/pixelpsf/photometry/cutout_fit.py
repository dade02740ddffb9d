"""Photometry of one target on its own cutout, with whatever else that holds.

Rounds of cleaning follow the first fit. They add a background and stars that were not listed, mask
cosmic rays and outliers, and widen the PSF's uncertainty if the core still fits badly. Each such
step returns the very `Blend` that it was given if it finds nothing to change. Smooth light is never
masked, since a supernova or a quasar sits on its galaxy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from scipy import ndimage

from pixelpsf.errors import InputError
from pixelpsf.images.cutout import OUTLIER, SATURATED, STRAY_LIGHT, Cutout
from pixelpsf.images.status import Status
from pixelpsf.inference.background import background_bases, smooth_field_basis
from pixelpsf.inference.goodness import goodness
from pixelpsf.inference.linear import max_evidence_variance
from pixelpsf.photometry.blend import DETECTION_SNR, Blend
from pixelpsf.photometry.sources import PointSources, UncertainPSF
from pixelpsf.psf.grid import FWHM_PER_SIGMA, Array
from pixelpsf.scene.peaks import (
    DETECTION_SIGMA,
    SHARPNESS_MARGIN,
    find_cosmic_rays,
    local_maxima,
    sharpness_limits,
    values_at,
)

# Bounds on cost: rounds of cleaning, unlisted stars, and outliers that are masked in a round.
_MAX_ROUNDS, _MAX_NEIGHBOURS, _MAX_OUTLIERS = 8, 20, 6
# A target is masked unless this fraction of its squared light is on usable pixels.
_MIN_UNMASKED_FRACTION = 0.15
# Listed positions that are within this many pixels are one source.
SAME_SOURCE = 0.1
# The log evidence that a background must gain. One that is not there costs a little precision, and
# one that is missed biases the flux. From `_BRIGHT_SNR`, wrong wings can earn several units.
_LOG_ODDS, _BRIGHT_SNR, _BRIGHT_LOG_ODDS = 3.0, 100.0, 8.0
# Light is foreign only well beyond this fraction of the sources' own, so rings and spikes stay.
_PSF_TOLERANCE = 0.3
# In FWHM: the radius of a source's core, and the least distance from it of a new source.
_CORE_RADIUS, _MIN_SEPARATION = 1.5, 1.2
# Peaks below this fraction of the highest wait until that has been fitted.
_MIN_PEAK_RATIO = 0.2
# Fractions of a cutout's side: the finest structure of a nucleus, and how far out it reaches.
_NUCLEUS_LENGTH, _NUCLEUS_REACH = 0.075, 0.2
# The core fits badly if its chi-square is this many standard deviations too high.
_MISFIT_SIGMA = 4.0
# The PSF's modes then grow by these factors until one is enough, and each pixel of it is uncertain
# by as many times this fraction of its light.
_INFLATION_FACTORS, _PIXEL_UNCERTAINTY = (2, 4, 8, 16), 0.01


@dataclass(frozen=True, eq=False)
class Measurement:
    """One target's photometry, on a cutout or on the scene. Only an "ok" one has a flux."""

    status: str
    place: Array
    covariance: Array | None = None
    flux: float = np.nan
    flux_err: float = np.nan
    blend: Blend | None = None
    columns: dict[str, float] = field(default_factory=dict)


def target_status(mask: Array, star: Array, distances: Array) -> str:
    """Say whether a target is ok, saturated within one FWHM, or too much masked to be measured.

    The three images of its pixels hold their mask bits, the PSF, and their distances in FWHM.
    """
    if (mask[distances < 1] & SATURATED).any():
        return Status.SATURATED
    seen = np.square(star[mask == 0]).sum() > _MIN_UNMASKED_FRACTION * np.square(star).sum()
    return Status.OK if seen else Status.MASKED


def measure_on_cutout(cutout: Cutout, places: Array, psfs: Sequence[UncertainPSF]) -> Measurement:
    """Measure the target that a cutout is centred on, together with its listed neighbours."""
    no_background = np.zeros((0, *cutout.data.shape))
    blend = Blend(cutout, PointSources.on(cutout, places, psfs), psfs[0], no_background)
    try:
        if (status := _status(blend)) == Status.OK:
            blend = _clean_and_fit(blend)
            status = _status(blend)
    except InputError:  # Too few pixels are left.
        status = Status.MASKED
    if status != Status.OK:
        return Measurement(status, places[0])

    (errors, covariances), sources = blend.errors(), blend.sources
    flux, error, place = sources.flux[0], errors[0], sources.places[0] + cutout.corner
    (light, sky), middle = blend.components(), cutout.psf_grid.cutout_centre
    columns = goodness(blend.likelihood.cutout, light + sky)
    columns |= {"sky": sky[middle, middle], "enclosed": blend.psf.enclosed}
    if not sources.free[0]:
        return Measurement(status, place, None, flux, error, blend, columns)
    # A free position goes where the noise adds light. That bias is the variance over the flux.
    flux -= error**2 / max(flux, DETECTION_SNR * error)
    return Measurement(status, place, covariances[0], flux, error, blend, columns)


def _status(blend: Blend) -> str:
    return target_status(blend.cutout.mask, blend.sources.shapes[0], blend.sources.distances()[0])


def _clean_and_fit(blend: Blend) -> Blend:
    """Fit the cutout, then clean it and fit again until nothing more is found."""
    cutout, blend = blend.cutout, _mask_cosmic_rays(blend).detect_and_fit()
    if blend.cutout is not cutout:
        # Before the fit, the knots in a bright source's rings looked like cosmic rays too.
        hit = cutout.masking(~blend.cutout.good & _cores(blend.sources), STRAY_LIGHT)
        blend = _mask_cosmic_rays(replace(blend, cutout=hit)).fit()
    for _ in range(_MAX_ROUNDS):
        if (uneven := _choose_background(blend)) is not blend:
            blend = uneven.detect_and_fit()
        cleaner = _add_neighbours(_mask_cosmic_rays(blend))
        if cleaner is blend:
            cleaner = _mask_outliers(blend)
        if cleaner is blend:
            cleaner = _inflate_psf_errors(blend)
        if cleaner is blend:
            break
        blend = cleaner.detect_and_fit()
    return blend


@cache
def _nucleus(size: int) -> Array:
    """The basis (k, size, size) of a galaxy whose nucleus is within a few pixels of the target."""
    near = np.exp(-np.hypot(*np.indices((size, size)) - size // 2) / (_NUCLEUS_REACH * size))
    fine = smooth_field_basis(size, _NUCLEUS_LENGTH * size)
    return np.concatenate([background_bases(size)[-1], near * fine])


def _background_evidence(flat: Blend, basis: Array, is_galaxy: bool) -> tuple[float, Array]:
    """Return the most log evidence that a background can add, and its basis at that amplitude."""
    vectors, data = flat.project_out(basis)
    variance, gain, weights = max_evidence_variance(vectors @ vectors.T, vectors @ data)
    light, middle = np.tensordot(weights, basis, 1), basis.shape[-1] // 2
    # A hollow around a bright source is no galaxy, but a PSF whose wings are too strong.
    hollow = is_galaxy and light[middle, middle] < np.median(light)
    return 0.0 if hollow else gain, np.sqrt(variance) * basis


def _choose_background(blend: Blend) -> Blend:
    """Take the kind and amplitude of background that have the most evidence, which may be none."""
    flat = replace(blend, background=blend.background[:0]) if len(blend.background) else blend
    size = len(blend.cutout.data)
    *nebulae, galaxy = background_bases(size)
    kinds = [_background_evidence(flat, basis, basis is galaxy) for basis in (*nebulae, galaxy)]
    bright = flat.sources.flux[0] > _BRIGHT_SNR * flat.errors()[0][0]
    if max(gain for gain, _ in kinds) < (_BRIGHT_LOG_ODDS if bright else _LOG_ODDS):
        return flat
    kinds.append(_background_evidence(flat, _nucleus(size), True))
    return replace(blend, background=max(kinds, key=lambda kind: kind[0])[1])


def _residual(cutout: Cutout, light: Array, sky: Array | float = 0) -> tuple[Array, Array]:
    """Return a model's residual and its error, which is huge where pixels are masked."""
    left = cutout.light - light - sky
    left = np.where(cutout.good, left - np.median(left[cutout.good]), 0)
    error = np.sqrt(np.where(cutout.good, cutout.variance, 0) + (_PSF_TOLERANCE * light) ** 2)
    return left, np.where(cutout.good, error, 1e3 * (error.max() + left.max()))


def _cores(sources: PointSources) -> Array:
    """Mark the pixels in the core of any listed source."""
    return np.min(sources.distances()[sources.listed], axis=0) < _CORE_RADIUS


def _mask_cosmic_rays(blend: Blend) -> Blend:
    """Mask the pixels that are too sharp for any star. This works before the first fit too."""
    # The background stays in. It takes up a star's wings, and what it left would look sharp.
    (left, error), sources = _residual(blend.cutout, blend.sources.light), blend.sources
    # Once the target is subtracted, its core cannot pass for a ray, and less leeway is needed.
    limits = sharpness_limits(
        sources.means[0], sources.psf_grid, 1 if sources.flux.any() else SHARPNESS_MARGIN
    )
    rays = find_cosmic_rays(left, error, blend.cutout.good, limits)
    rays |= ndimage.maximum_filter(rays, 3) & ~_cores(sources) & blend.cutout.good
    return replace(blend, cutout=blend.cutout.masking(rays, STRAY_LIGHT)) if rays.any() else blend


def _add_neighbours(blend: Blend) -> Blend:
    """Add a source at each peak of the matched-filtered residual that is far from the others."""
    sources, cutout, psf = blend.sources, blend.cutout, blend.psf
    left, error = _residual(cutout, *blend.components())
    width, weights = sources.fwhm / FWHM_PER_SIGMA, error**-2.0
    smoothed = ndimage.gaussian_filter(left * weights, width, mode="constant")
    weight = ndimage.gaussian_filter(weights, width / 2**0.5, mode="constant")
    snr = smoothed / np.sqrt(cutout.correlation.sum() * weight / (4 * np.pi * width**2))
    allowed = cutout.good & (sources.distances().min(0) > _MIN_SEPARATION)
    peaks = local_maxima(snr, DETECTION_SIGMA, round(sources.fwhm))
    peaks = peaks[values_at(allowed, peaks)][: _MAX_NEIGHBOURS - np.count_nonzero(~sources.listed)]
    if not len(peaks):
        return blend
    new = peaks[values_at(snr, peaks) > _MIN_PEAK_RATIO * values_at(snr, peaks[:1])]
    psfs = [UncertainPSF(psf.mean, psf.modes, psf.detail)] * len(new)
    found = PointSources.on(cutout, new.astype(float) + cutout.corner, psfs, listed=False)
    return replace(blend, sources=sources + found)


def _mask_outliers(blend: Blend) -> Blend:
    """Mask, one at a time, the pixels of the target's core that disagree with the others."""
    for _ in range(_MAX_OUTLIERS):
        core = np.flatnonzero(blend.cutout.good & (blend.sources.distances()[0] < _CORE_RADIUS))
        pixels = np.equal.outer(core, np.arange(blend.cutout.data.size))
        pixels = pixels.reshape(-1, *blend.cutout.data.shape)
        sigmas = np.abs(blend.significance(pixels)[0])
        # Where the whole core fits badly, no one pixel is to blame.
        if not len(core) or sigmas.max() < DETECTION_SIGMA * max(1, np.median(sigmas)):
            break
        blend = replace(blend, cutout=blend.cutout.masking(pixels[sigmas.argmax()], OUTLIER)).fit()
    return blend


def _inflate_psf_errors(blend: Blend) -> Blend:
    """Make the PSF more uncertain, until a detected target's core has an acceptable chi2."""
    psf = blend.psf
    for factor in _INFLATION_FACTORS if blend.sources.free[0] else ():
        cutout, (light, sky) = blend.likelihood.cutout, blend.components()
        core = cutout.good & (blend.sources.distances()[0] < _CORE_RADIUS)
        chi2 = np.square((cutout.light - light - sky) * cutout.inverse_error)[core].sum()
        if chi2 <= core.sum() + _MISFIT_SIGMA * np.sqrt(2 * core.sum()):
            break
        detail = psf.detail + (factor * _PIXEL_UNCERTAINTY * psf.mean) ** 2
        blend = replace(blend, psf=replace(psf, modes=factor * psf.modes, detail=detail)).fit()
    return blend
