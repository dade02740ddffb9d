"""What else a target's cutout holds: a background, cosmic rays, and stars that were not listed.

Smooth light is never masked, since a supernova or a quasar sits on its galaxy.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage

from pixelpsf.images.cutout import OUTLIER, STRAY_LIGHT, Cutout
from pixelpsf.inference.background import backgrounds, smooth_fields
from pixelpsf.inference.linear import likeliest_variance
from pixelpsf.photometry.blend import Blend
from pixelpsf.photometry.sources import Sources, UncertainPSF
from pixelpsf.psf.raster import FWHM_PER_SIGMA, Array
from pixelpsf.scene.peaks import (
    SHARPER,
    SIGNIFICANT,
    highest_peaks,
    least_flanks,
    too_sharp,
    values_at,
)

# The log evidence that a background must gain. One that is not there costs a little precision, and
# one that is missed biases the flux. From this signal to noise, wrong wings can earn several units.
_LOG_ODDS, _BRIGHT, _BRIGHT_LOG_ODDS = 3.0, 100.0, 8.0
# Light is foreign only well beyond this fraction of the sources' own, so rings and spikes stay.
_PSF_TOLERANCE = 0.3
# In FWHM: a source's core, and the least distance from it of a new one.
_CORE, _APART = 1.5, 1.2
# Peaks below this fraction of the highest wait until that has been fitted.
_COMPARABLE = 0.2
_MOST_NEIGHBOURS, _MOST_OUTLIERS = 20, 6
# Fractions of a cutout's side: the finest structure of a nucleus, and how far out it reaches.
_NUCLEUS_LENGTH, _NUCLEUS_REACH = 0.075, 0.2
# The core fits badly if its chi-square is this many standard deviations too high.
_MISFIT_SIGMA = 4.0
# The PSF's modes then grow by these factors until one is enough, and each pixel of it is uncertain
# by as many times this fraction of its light.
_WIDENINGS, _PIXEL_UNCERTAINTY = (2, 4, 8, 16), 0.01


@cache
def _nucleus(size: int) -> Array:
    """A galaxy whose heart is within a few pixels of the target."""
    near = np.exp(-np.hypot(*np.indices((size, size)) - size // 2) / (_NUCLEUS_REACH * size))
    fine = smooth_fields(size, _NUCLEUS_LENGTH * size)
    return np.concatenate([backgrounds(size)[-1], near * fine])


def _likeliest(flat: Blend, images: Array, is_galaxy: bool) -> tuple[float, Array]:
    """The most log evidence that a kind of background can add, and its images at that size."""
    vectors, data = flat.unexplained(images)
    variance, gain, weights = likeliest_variance(vectors @ vectors.T, vectors @ data)
    light, middle = np.tensordot(weights, images, 1), images.shape[-1] // 2
    # A hollow around a bright source is no galaxy, but a PSF whose wings are too strong.
    hollow = is_galaxy and light[middle, middle] < np.median(light)
    return 0.0 if hollow else gain, np.sqrt(variance) * images


def with_background(blend: Blend) -> Blend:
    """With the kind and size of background that have the most evidence, which may be none."""
    flat = replace(blend, background=blend.background[:0]) if len(blend.background) else blend
    size = len(blend.cutout.data)
    *nebulae, galaxy = backgrounds(size)
    kinds = [_likeliest(flat, images, images is galaxy) for images in (*nebulae, galaxy)]
    bright = flat.sources.flux[0] > _BRIGHT * flat.errors()[0][0]
    if max(gain for gain, _ in kinds) < (_BRIGHT_LOG_ODDS if bright else _LOG_ODDS):
        return flat
    kinds.append(_likeliest(flat, _nucleus(size), True))
    return replace(blend, background=max(kinds, key=lambda kind: kind[0])[1])


def _leftover(cutout: Cutout, light: Array, sky: Array | float = 0) -> tuple[Array, Array]:
    """What a model leaves, and its error. Masked pixels are too uncertain to look sharp."""
    left = cutout.light - light - sky
    left = np.where(cutout.good, left - np.median(left[cutout.good]), 0)
    error = np.sqrt(np.where(cutout.good, cutout.variance, 0) + (_PSF_TOLERANCE * light) ** 2)
    return left, np.where(cutout.good, error, 1e3 * (error.max() + left.max()))


def cores(sources: Sources) -> Array:
    """The pixels at the hearts of the listed sources."""
    return np.min(sources.distances()[sources.listed], axis=0) < _CORE


def without_cosmic_rays(blend: Blend) -> Blend:
    """With what is too sharp for any source masked. It needs no fit to have been made."""
    # The background stays in. It takes up a star's wings, and what it left would look sharp.
    (left, error), sources = _leftover(blend.cutout, blend.sources.light), blend.sources
    # Once the target is subtracted, its core cannot pass for a ray, and less leeway is needed.
    flanks = least_flanks(sources.means[0], sources.raster, 1 if sources.flux.any() else SHARPER)
    rays = too_sharp(left, error, blend.cutout.good, flanks)
    rays |= ndimage.maximum_filter(rays, 3) & ~cores(sources) & blend.cutout.good
    return replace(blend, cutout=blend.cutout.masking(rays, STRAY_LIGHT)) if rays.any() else blend


def with_neighbours(blend: Blend) -> Blend:
    """With a source at each peak that the model leaves, away from those that it has."""
    sources, cutout = blend.sources, blend.cutout
    left, error = _leftover(cutout, *blend.parts())
    width, weights = sources.fwhm / FWHM_PER_SIGMA, error**-2.0
    smoothed, weight = (
        ndimage.gaussian_filter(image, sigma, mode="constant")
        for image, sigma in ((left * weights, width), (weights, width / 2**0.5))
    )
    level = smoothed / np.sqrt(cutout.correlation.sum() * weight / (4 * np.pi * width**2))
    allowed = cutout.good & (sources.distances().min(0) > _APART)
    peaks = highest_peaks(level, SIGNIFICANT, round(sources.fwhm))
    peaks = peaks[values_at(allowed, peaks)][: _MOST_NEIGHBOURS - np.count_nonzero(~sources.listed)]
    if not len(peaks):
        return blend
    new = peaks[values_at(level, peaks) > _COMPARABLE * values_at(level, peaks[:1])]
    places, psf = new + cutout.corner, blend.psf
    psfs = [UncertainPSF(psf.mean, psf.modes, psf.detail)] * len(new)
    found = Sources.on(cutout, places.astype(float), psfs, listed=False)
    return replace(blend, sources=sources + found)


def without_outliers(blend: Blend) -> Blend:
    """Without the pixels of the target's core that its others cannot account for."""
    for _ in range(_MOST_OUTLIERS):
        core = np.flatnonzero(blend.cutout.good & (blend.sources.distances()[0] < _CORE))
        pixels = np.equal.outer(core, np.arange(blend.cutout.data.size))
        pixels = pixels.reshape(-1, *blend.cutout.data.shape)
        misses = np.abs(blend.significance(pixels)[0])
        # Where the whole core fits badly, no one pixel is to blame.
        if not len(core) or misses.max() < SIGNIFICANT * max(1, np.median(misses)):
            break
        cutout = blend.cutout.masking(pixels[misses.argmax()], OUTLIER)
        blend = replace(blend, cutout=cutout).fitted()
    return blend


def _core_fits(blend: Blend) -> bool:
    cutout, (light, sky) = blend.likelihood.cutout, blend.parts()
    core = cutout.good & (blend.sources.distances()[0] < _CORE)
    chi2 = np.square((cutout.light - light - sky) * cutout.inverse_error)[core].sum()
    return bool(chi2 <= core.sum() + _MISFIT_SIGMA * np.sqrt(2 * core.sum()))


def with_misfit(blend: Blend) -> Blend:
    """With a more uncertain PSF, if the target's core fits badly."""
    psf, widened = blend.psf, blend
    for factor in _WIDENINGS if blend.sources.free[0] else ():
        if _core_fits(widened):
            break
        detail = psf.detail + (factor * _PIXEL_UNCERTAINTY * psf.mean) ** 2
        wider = replace(psf, modes=factor * psf.modes, detail=detail)
        widened = replace(widened, psf=wider).fitted()
    return widened
