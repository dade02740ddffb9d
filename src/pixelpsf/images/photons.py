"""The first estimate of what light adds to a chip's variance. Its stars will refine it."""

from dataclasses import replace

import numpy as np
from scipy import stats

from pixelpsf.images.mesh import Mesh
from pixelpsf.images.noise import Gain, NoiseModel
from pixelpsf.images.planes import row_blocks
from pixelpsf.images.reading import RawChip
from pixelpsf.options.calibration import Calibration

# Where nothing hints at the gain, we start from a sky of this many electrons RMS.
_GUESSED_SKY_RMS = 30.0
# No sky is quieter or noisier than this in electrons. A header that says so has the wrong unit.
_POSSIBLE_SKY_RMS = (1, 1000)
# Nor is an exposure's read noise above this, with what a subtracted sky has left.
_MOST_READ_NOISE = 150.0
# Nor is the rest of its variance over this many times the sky's electrons.
_MOST_SKY_EXCESS = 4
# A map whose sky variance is off by a factor in this range has the photons right, and the read
# noise wrong. Beyond it, the whole map is in another unit.
READ_NOISE_FACTORS = (0.7, 2.5)
# A sky that is this many times its noise has not been subtracted, so it tells the gain.
_UNSUBTRACTED = 3
# A map's slope is measured on pixels this many times the sky's noise, if there are this many. The
# map follows the light if their ranks have this correlation.
_BRIGHT, _FEWEST_BRIGHT, _FOLLOWING = 10, 5, 0.6


def with_photons(
    noise: NoiseModel, raw: RawChip, sky: Mesh, native: bool, options: Calibration
) -> NoiseModel:
    """`noise` with its photon term. `native` pixels are those of a known camera's exposure."""
    spread, level = float(noise.correlation.sum()), float(np.median(sky.values))
    rms = noise.sky_rms * spread**0.5
    sky_gain = level / rms**2 if level > _UNSUBTRACTED * rms else None
    gain, source = sky_gain or _GUESSED_SKY_RMS / rms, Gain.GUESS
    if raw.gain and options.gain is not None:
        gain, source = raw.gain, Gain.OPTION
    elif raw.gain and _is_possible(raw.gain * level, raw.gain * rms, native):
        gain, source = raw.gain, Gain.HEADER
    noise = replace(noise, slope=1 / (gain * spread), sky_gain=sky_gain, gain_source=source)

    slope = 0.0 if raw.variance is None else _slope_of_map(noise, raw, sky)
    if slope or (slope is None and not raw.relative):
        noise = replace(noise, has_photons=True, slope=slope or noise.slope)
    if noise.has_photons and raw.noise_source:
        low, high = READ_NOISE_FACTORS
        if raw.relative or spread > 1 or not low < noise.sky_factor < high:
            noise = replace(noise, photon_factor=noise.sky_factor)
        if options.states_errors:
            noise = replace(noise, gain_source=Gain.GIVEN_MAP)
        elif slope:
            noise = replace(noise, gain_source=Gain.MAP)
    return noise


def _is_possible(sky_electrons: float, rms_electrons: float, native: bool) -> bool:
    most = _POSSIBLE_SKY_RMS[1]
    if native:
        most = np.sqrt(_MOST_SKY_EXCESS * max(sky_electrons, 0) + _MOST_READ_NOISE**2)
    return _POSSIBLE_SKY_RMS[0] < rms_electrons < most


def _slope_of_map(noise: NoiseModel, raw: RawChip, sky: Mesh) -> float | None:
    """How fast the error map rises with the light: 0 if it does not, None if nothing shows."""
    assert raw.variance is not None
    lights, rises = [], []
    for rows in row_blocks(raw.data.shape):
        window = slice(*rows.indices(len(raw.data))), slice(0, raw.data.shape[1])
        light = raw.data[window] - sky.over(window)
        bright = (light > _BRIGHT * noise.sky_rms) & (raw.mask[window] == 0)
        lights.append(light[bright])
        rises.append(raw.variance[window][bright] - noise.level.over(window)[bright])
    light, rise = np.concatenate(lights), np.concatenate(rises)
    if len(light) < _FEWEST_BRIGHT:
        return None
    slope = float(np.median(rise / light))
    follows = slope > 0 and np.ptp(rise) > 0 and stats.spearmanr(light, rise).statistic > _FOLLOWING
    return slope if follows else 0.0
