"""The width of an image's stars, found before anything is known of its PSF.

Stars all have one shape. Galaxies are larger and cosmic rays sharper, and neither come in one.
"""

import numpy as np
from astropy.table import Table

from pixelpsf.baselines.moffat import fit_moffat, pixel_integrals
from pixelpsf.conventions import FWHM_A_SIGMA, Array, Raster
from pixelpsf.frames.cutout import Cutout
from pixelpsf.frames.frame import Frame
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.options.training import NORM_RADIUS
from pixelpsf.stars.peaks import BLUR, LEAST_SNR, Peaks, measured_peaks

# Of the shapes (log size, plus, cross): how alike stars may be, and how unlike other sources are.
_STAR_SCATTERS = (0.007, 0.015, 0.03, 0.05)
_OTHER_SCATTER = np.array([0.15, 0.04, 0.04])
_STAR_SHARES = np.array([0.03, 0.1, 0.3, 0.6, 0.9])
# Only so many of the best measured are tried as a group's centre, which bounds the time. Members
# lie within this chi-square of it, as nine stars in ten do.
_MOST_CENTRES, _MEMBER_CHI2 = 300, 6
# Log odds, beyond one for each source tried, that make a group of like shapes no accident.
_CONVINCING = 1.5
# Short of these odds a group must also outnumber the sources just larger, as the smallest of many
# galaxies are alike too.
_BEYOND_DOUBT = 15.0
# In log size: how much larger those sources are at most, and how much smaller another kind is.
_JUST_LARGER, _CLEARLY_SMALLER = 0.15, 0.12
# Beside stars, this many clearly smaller sources may be flukes; or this share of the stars' number.
_FLUKES, _FLUKE_SHARE = 2, 0.3
# A hot pixel's variance exceeds the blur's by less than this.
_HOT_PIXEL_VARIANCE = 0.08
# Very sharp stars have no wings, but unlike cosmic rays nearly all have one shape: at least this
# many, and this share of the wingless sources as bright.
_FEWEST_WINGLESS, _WINGLESS_SHARE = 5, 0.75

# With no group to vouch for it, a lone star must be this round and this bright. Only sources that
# are nearly as round count against it.
_ROUND, _NEARLY_ROUND, _LONE_SNR = 0.08, 0.12, 3 * LEAST_SNR
# In log size, others may be within the first of it, but none smaller by the second. The rest are
# larger by the third, or fainter by this factor.
_LIKE_SIZE, _SMALLER_SIZE, _GAP, _FAR_FAINTER = 0.04, 0.05, 0.25, 5

# Enough for a median that a few blends do not move.
_MEASURED_STARS = 7
# By its moments, a typical Moffat is this much wider than its FWHM. They may widen a fitted core by
# at most this factor.
_MOMENTS_OVER_FWHM, _MOST_SHOULDER = 1.2, 1.5
# Of a star without the blur, which noise could otherwise take to zero.
_LEAST_VARIANCE = 0.2
# From these FWHM by moments, a star is fitted in the larger cutouts of 2x and of 1x.
_WIDE, _VERY_WIDE = 7, 14
# The core is fitted out to this many FWHM and this many pixels more. Its pixels all have the sky's
# noise and this share of the peak, so that it decides and the wings do not.
_CORE_FWHMS, _CORE_MARGIN, _CORE_ERROR = 1.5, 2, 0.02


def _tightest_group(sources: Peaks) -> tuple[Array, float]:
    """The sources that share one shape, and the log odds against that being chance."""
    shapes, errors = sources.shapes, sources.errors[:, None]
    gaps = shapes[:, None] - shapes
    broad = np.hypot(_OTHER_SCATTER, errors)
    likeness = np.exp(-0.5 * np.square(gaps / broad[:, None]).sum(2))
    chance = (likeness / broad.prod(1)[:, None]).mean(1)
    centres = np.argsort(errors[:, 0])[:_MOST_CENTRES]
    distances = np.square(gaps[:, centres]).sum(2)
    best = (-np.inf, np.zeros(len(sources), bool))
    for scatter in _STAR_SCATTERS:
        variances = scatter**2 + errors**2 + errors[centres, 0] ** 2
        ratios = np.exp(-0.5 * distances / variances) / variances**1.5 / chance[:, None]
        ratios[centres, np.arange(len(centres))] = 1
        odds = np.array([np.log1p(share * (ratios - 1)).sum(0) for share in _STAR_SHARES]).max(0)
        if odds.max() > best[0]:
            best = (odds.max(), (distances < _MEMBER_CHI2 * variances)[:, odds.argmax()])
    return best[1], best[0] - np.log(len(sources))


def _lone_star(sources: Peaks) -> Array:
    """The source with the highest peak, if it is round, and far smaller than any as bright."""
    snr, sizes, errors = sources.table["snr"].value, sources.shapes[:, 0], sources.errors
    star = np.argmax(snr / np.exp(sizes))
    gaps = sizes - sizes[star]
    alike = np.abs(gaps) < _LIKE_SIZE + 2 * errors
    between = ~alike & (gaps < _GAP) & (snr > snr[star] / _FAR_FAINTER)
    smaller = gaps + 3 * errors < -_SMALLER_SIZE
    apart = sources.elongations[star] < _ROUND and not (between | smaller).any()
    return (np.arange(len(sources)) == star) & apart & (snr > _LONE_SNR)


def _convincing_group(sources: Peaks) -> Peaks:
    """The smallest sources that share one shape; perhaps none."""
    while len(sources) > 1:
        group, odds = _tightest_group(sources)
        above = sources.shapes[:, 0] - np.median(sources.shapes[group, 0])
        bright = sources.errors <= np.median(sources.errors[group])
        just_larger = ~group & (above > 0) & (above < _JUST_LARGER)
        crowded = np.sum(bright & just_larger) > np.sum(bright & group)
        if odds < (_BEYOND_DOUBT if crowded else _CONVINCING * (1 - group.mean())):
            break
        width = np.median(sources.widths[group])
        smaller = sources.shapes[:, 0] + 3 * sources.errors < width - _CLEARLY_SMALLER
        if smaller.sum() <= max(_FLUKES, _FLUKE_SHARE * group.sum()):
            return sources[group]
        sources = sources[smaller]  # The group were galaxies, or stars near saturation.
    return sources[np.zeros(0, int)]


def _stars(sources: Peaks) -> Peaks:
    """Those of the sources that are stars; perhaps none."""
    sources = sources[np.exp(2 * sources.widths) > BLUR**2 + _HOT_PIXEL_VARIANCE]
    sharp, winged = sources[sources.wingless], sources[~sources.wingless]
    if len(stars := _convincing_group(winged)):
        return stars
    if len(stars := _convincing_group(sharp)) >= _FEWEST_WINGLESS:
        least = np.median(stars.table["snr"])
        as_bright = np.sum(sharp.table["snr"] >= least)
        if np.sum(stars.table["snr"] >= least) > _WINGLESS_SHARE * as_bright:
            return stars
    compact = winged[winged.elongations < _NEARLY_ROUND]
    return compact[_lone_star(compact)] if len(compact) else compact


def _fwhm(frame: Frame, star: Table.Row) -> float:
    guess = FWHM_A_SIGMA * np.sqrt(max(np.exp(2 * star["shape"][0]) - BLUR**2, _LEAST_VARIANCE))
    raster = Raster(4 if guess < _WIDE else 2 if guess < _VERY_WIDE else 1)
    corner = (round(star["x"]) - raster.cutout_centre, round(star["y"]) - raster.cutout_centre)
    patch = frame.chips[star["chip"]].stamp(corner, raster.cutout_size)
    peak = np.max((patch.data - patch.sky)[patch.mask == 0])
    noise = np.median(patch.variance) + (_CORE_ERROR * peak) ** 2
    cutout = Cutout(patch.data, np.full_like(patch.data, noise), patch.mask)
    near = cutout.masking(raster.pixel_radii > _CORE_MARGIN + _CORE_FWHMS * guess)
    try:
        fit = fit_moffat(Likelihood(near), NORM_RADIUS, guess).values
    except ValueError:
        return guess
    offsets = np.linspace(0, 2 * guess, 80)
    profile = pixel_integrals(offsets, np.zeros(1), fit["alpha"], fit["beta"], NORM_RADIUS)[0]
    core = 2 * np.interp(-profile[0] / 2, -profile, offsets)
    # A sharp core on a broad shoulder, as a space telescope's, is best met half way.
    return float(np.sqrt(core * np.clip(guess / _MOMENTS_OVER_FWHM, core, _MOST_SHOULDER * core)))


def stars_by_shape(frame: Frame, listed: Table | None) -> Table:
    """The sources, `listed` or found, whose shapes show them to be stars; brightest first."""
    if (sources := measured_peaks(frame, listed)) is None:
        return Table()
    stars = _stars(sources).table
    return stars[np.argsort(-stars["snr"])]


def stellar_fwhm(frame: Frame, listed: Table | None = None, fewest: int = 1) -> float | None:
    """In pixels, of the `listed` stars or else of those found. None without `fewest` stars."""
    sources = measured_peaks(frame, listed)
    if sources is None:
        return None
    stars = (_stars(sources) if listed is None else sources).table
    if len(stars) < fewest:
        return None
    # The very brightest may be near saturation.
    brightest = stars[np.argsort(-stars["snr"])[: 2 * _MEASURED_STARS]]
    widths = [_fwhm(frame, star) for star in brightest[-_MEASURED_STARS:]]
    return float(np.median(widths))
