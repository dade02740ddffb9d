"""The first estimate of a chip's gain, which sets its photon noise. The stars later refine it."""

from dataclasses import replace

import numpy as np
from scipy import stats

from pixelpsf.images.frame import Image
from pixelpsf.images.image_file import row_blocks
from pixelpsf.images.noise import GainSource, NoiseModel
from pixelpsf.images.options import Calibration

# Electrons. Where nothing hints at the gain, we start from a sky of this RMS.
_GUESSED_SKY_RMS = 30.0
# Electrons. No sky is quieter or noisier; a header that says so has the wrong unit.
_POSSIBLE_SKY_RMS = (1, 1000)
# Electrons. No known camera's read noise is higher, even with what a subtracted sky has left.
_MAX_READ_NOISE = 150.0
# Nor is the rest of its sky's variance over this many times the sky's electrons.
_MAX_SKY_VARIANCE_RATIO = 4
# A map whose sky variance is off by a factor in this range has the photons right, and the read
# noise wrong. Beyond it, the whole map is in another unit.
READ_NOISE_FACTORS = (0.7, 2.5)
# A sky level of this many times its noise has not been subtracted, so it tells the gain.
_UNSUBTRACTED_SIGMA = 3
# A map's slope is measured on pixels this many sigma above the sky, if there are this many.
_BRIGHT_SIGMA, _MIN_BRIGHT_PIXELS = 10, 5
# The map includes photon noise if its Spearman correlation with the light is over this.
_MIN_RANK_CORRELATION = 0.6


def estimate_gain(chip: Image, native: bool, options: Calibration) -> NoiseModel:
    """Add the photon term to a chip's noise model.

    Photon noise has `variance = light / gain`. The gain comes from the first of these that there
    is: the error map's rise with the light, `gain=`, a plausible header, the sky's level over its
    variance, and a guess.

    Parameters
    ----------
    chip : Image
        With its sky and the sky's noise measured.
    native : bool
        Whether its pixels are those of a known camera's exposure.
    options : Calibration
        What the user stated.

    Returns
    -------
    NoiseModel
        With its `slope`, `photon_factor`, `has_photons`, `sky_gain` and `gain_source`.
    """
    noise, stated = chip.noise, chip.noise.stated_gain
    spread, sky = float(noise.correlation.sum()), float(np.median(chip.sky.values))
    rms = noise.sky_rms * spread**0.5
    sky_gain = sky / rms**2 if sky > _UNSUBTRACTED_SIGMA * rms else None
    gain, source = sky_gain or _GUESSED_SKY_RMS / rms, GainSource.GUESS
    if stated and options.gain is not None:
        gain, source = stated, GainSource.OPTION
    elif stated and _is_plausible(stated * sky, stated * rms, native):
        gain, source = stated, GainSource.HEADER
    noise = replace(noise, slope=1 / (gain * spread), sky_gain=sky_gain, gain_source=source)

    slope = _slope_of_map(chip)
    if slope or (slope is None and not noise.relative):
        noise = replace(noise, has_photons=True, slope=slope or noise.slope)
    if noise.has_photons and noise.source:
        low, high = READ_NOISE_FACTORS
        if noise.relative or spread > 1 or not low < noise.sky_factor < high:
            noise = replace(noise, photon_factor=noise.sky_factor)
        if options.states_errors:
            noise = replace(noise, gain_source=GainSource.GIVEN_MAP)
        elif slope:
            noise = replace(noise, gain_source=GainSource.MAP)
    return noise


def _is_plausible(sky_electrons: float, rms_electrons: float, native: bool) -> bool:
    """Whether a real sky of this level could have this noise."""
    low, high = _POSSIBLE_SKY_RMS
    if native:
        high = np.sqrt(_MAX_SKY_VARIANCE_RATIO * max(sky_electrons, 0) + _MAX_READ_NOISE**2)
    return low < rms_electrons < high


def _slope_of_map(chip: Image) -> float | None:
    """The stated variance's rise per unit of light: 0 if none, None if too little is bright."""
    noise, lights, rises = chip.noise, [], []
    if noise.stated is None:
        return 0.0
    for rows in row_blocks(chip.data.shape):
        window = rows, slice(0, chip.data.shape[1])
        light = chip.data[window] - chip.sky.over(window)
        bright = (light > _BRIGHT_SIGMA * noise.sky_rms) & (chip.mask[window] == 0)
        lights.append(light[bright])
        rises.append(noise.stated[window][bright] - noise.level.over(window)[bright])
    light, rise = np.concatenate(lights), np.concatenate(rises)
    if len(light) < _MIN_BRIGHT_PIXELS:
        return None
    slope = float(np.median(rise / light))
    rises_with_light = slope > 0 and np.ptp(rise) > 0
    if rises_with_light and stats.spearmanr(light, rise).statistic > _MIN_RANK_CORRELATION:
        return slope
    return 0.0
