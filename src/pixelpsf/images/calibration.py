"""Measuring each chip's sky level, sky noise, gain and saturation level from its pixels."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy
from scipy import ndimage

from pixelpsf.errors import InputError
from pixelpsf.images.background import Mesh, Window, estimate_background, sampling_step
from pixelpsf.images.correlation import INDEPENDENT
from pixelpsf.images.cutout import INVALID, SATURATED
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.frame import Frame, Image
from pixelpsf.images.image_file import Source, row_blocks
from pixelpsf.images.instruments import instrument_named
from pixelpsf.images.noise import GainSource, NoiseModel
from pixelpsf.images.options import Calibration
from pixelpsf.images.reading import read_image
from pixelpsf.images.sky_noise import measure_sky_noise
from pixelpsf.psf.grid import Array

# For speed, the sky noise is measured on at most 4x4 tiles of 256x256 pixels.
_TILE_SIZE, _TILES_PER_SIDE = 256, 4
# If the measured and stated sky variances agree within the first factor, the error map is left
# unchanged. If they differ by more than the second factor, the user is warned.
_ACCEPTED_RATIO, _REPORTED_RATIO = 1.08, 1.4
# Below this ratio of measured to stated variance, an image is noiseless and its errors are kept.
_NOISELESS_RATIO = 1e-3
# Separation of the pixels whose differences measure the noise; resampling barely correlates them.
_DIFFERENCE_LAG = 3
# Minimum sky RMS in a background box, over the boxes' median. It caps constant areas' weight.
_MIN_BOX_RMS = 0.05
# Measured and stated gains that differ by this factor imply a wrong BUNIT, not a poor calibration.
_WRONG_UNIT_RATIO = 5

# Sky RMS, in electrons, that is assumed in order to guess the gain when nothing constrains it.
_GUESSED_SKY_RMS = 30.0
# Range of plausible sky RMS in electrons. A header gain that implies another RMS is ignored.
_POSSIBLE_SKY_RMS = (1, 1000)
# Maximum read noise of a known camera in electrons, including the noise of a subtracted sky.
_MAX_READ_NOISE = 150.0
# Maximum ratio of a known camera's sky variance, less read noise, to its sky level in electrons.
_MAX_SKY_VARIANCE_RATIO = 4
# A ratio of measured to stated sky variance in this range is attributed to a wrong read noise, so
# the error map's photon term is kept. Outside the range, the whole map is rescaled.
_READ_NOISE_FACTORS = (0.7, 2.5)
# A sky level above this many times the sky RMS was not subtracted, so it constrains the gain.
_UNSUBTRACTED_SIGMA = 3
# Threshold in sigma above the sky, and minimum count, of the pixels used to fit variance to signal.
_BRIGHT_SIGMA, _MIN_BRIGHT_PIXELS = 10, 5
# An error map includes photon noise if its Spearman correlation with the signal exceeds this.
_MIN_RANK_CORRELATION = 0.6

# Pixels above this fraction of the saturation plateau are masked, as detectors turn nonlinear.
_LINEAR_FRACTION = 0.8
# Minimum plausible height of the saturation level above the sky, in units of the sky RMS.
_MIN_SATURATION_SIGMA = 30
# The histogram that tests for saturation: bin width as a fraction of the peak level, and the number
# of bins below the top bin that serve as the reference.
_BIN_WIDTH, _BINS_BELOW = 0.1, 2.5
# Saturation requires the top bin's count to exceed `ratio * mean count of lower bins + margin`.
_PILE_UP_RATIO, _PILE_UP_MARGIN = 2, 3
# Maximum number of pixels well above a saturation plateau, relative to the number on the plateau.
_MAX_FRACTION_ABOVE = 0.25
# The largest area of the dip in a saturated core, as a fraction of the plateau around it.
_MAX_CRATER = 0.2
# This many bright stars of similar area indicate a synthetic grid of stars, not saturation.
_MIN_COPIES = 9
# Minimum fraction of clipped sky pixels to report. Fewer bias the sky by under 0.01 sigma.
_MIN_CLIPPED_FRACTION = 0.02


def read_frame(source: Source, options: Calibration | None = None) -> Frame:
    """Read a FITS file or an in-memory image, and measure its sky and noise.

    The data are converted to electrons per second if possible, and otherwise keep their own unit.
    """
    options = options or Calibration()
    frame = read_image(source, options)
    exposure, notes = frame.exposure, list(frame.notes)
    try:
        chips = {n: _calibrate(chip, exposure, options, notes) for n, chip in frame.chips.items()}
    except InputError as error:
        name = f"{source}: " if isinstance(source, str | Path) else ""
        raise InputError(f"{name}{error}") from None
    if not exposure.resampled and all(chip.noise.correlation.size > 1 for chip in chips.values()):
        exposure = replace(exposure, resampled=True, detector_angle=None)
    return replace(frame, exposure=exposure, chips=chips, notes=tuple(dict.fromkeys(notes)))


def _calibrate(chip: Image, exposure: Exposure, options: Calibration, notes: list[str]) -> Image:
    """Load and calibrate one chip, appending any warnings to `notes`. A blank chip is masked."""
    step, y, x = 1, 0, 0
    if chip.cell is not None:  # For a colour sensor, calibrate on one pixel of each 2x2 cell.
        step, (y, x) = 2, np.argwhere(chip.cell)[0]
    loaded = chip.map_pixels(lambda pixels: pixels[y::step, x::step])
    if (measured := _measure(loaded, exposure, options, notes)) is None:
        mask, noise = np.broadcast_to(np.uint8(INVALID), chip.mask.shape), NoiseModel(slope=1.0)
        return replace(chip, mask=mask, noise=noise, saturation=None, flagged=(), cell=None)
    sky, level = measured.sky.enlarged(step), measured.noise.level.enlarged(step)
    noise = replace(measured.noise, level=level, stated=chip.noise.stated)
    return replace(measured, data=chip.data, mask=chip.mask, sky=sky, noise=noise)


def _measure(
    chip: Image, exposure: Exposure, options: Calibration, notes: list[str]
) -> Image | None:
    """Measure a chip's sky, noise, gain and saturation level. Return None if the chip is blank."""
    step = sampling_step(chip.data.shape)
    samples, good = chip.data[::step, ::step], chip.mask[::step, ::step] == 0
    if np.count_nonzero(good) < 4 or np.ptp(samples[good]) == 0:
        return None
    if fraction := _clipped_fraction(samples[good]):
        notes.append(
            f"the sky is clipped: {fraction:.0%} of the pixels have the lowest value, which biases "
            "the sky and the fluxes; recalibrate the frame as floating point, or add a pedestal"
        )
    sky, rms = estimate_background(samples, good, step)
    noise = replace(chip.noise, level=_map_sky_variance(chip, step))
    chip = replace(chip, sky=sky, noise=noise, confusion=float(np.median(rms.values)))

    camera = instrument_named(exposure.detector)
    scale = chip.geometry.pixel_scale
    # A mosaic's header may not record the resampling. None lets the noise correlation decide.
    native = camera is not None and (scale is None or camera.matches_pixel_scale(scale))
    resampled = exposure.resampled or (False if native or chip.cell is not None else None)
    chip = replace(chip, noise=_scale_sky_variance(chip, resampled, options, notes))
    chip = replace(chip, noise=_estimate_gain(chip, native and not resampled, options))
    if options.saturation is not None:
        return chip
    return replace(chip, saturation=_check_saturation(chip, camera is not None, notes))


def _map_sky_variance(chip: Image, step: int) -> Mesh:
    """Map the sky variance from the error map if there is one, or else from pixel differences."""
    good = chip.mask[::step, :] == 0
    if chip.noise.stated is not None:
        return estimate_background(chip.noise.stated[::step, ::step], good[:, ::step], step)[0]
    lag = min(_DIFFERENCE_LAG, chip.data.shape[1] - 1)
    data, left, right = chip.data[::step, :], np.s_[:, :-lag:step], np.s_[:, lag::step]
    with np.errstate(invalid="ignore"):
        differences = data[right] - data[left]
    pairs = good[left] & good[right]
    rms = estimate_background(differences, pairs, step)[1] if pairs.any() else None
    if rms is None or not np.median(rms.values) > 0:
        raise InputError("the sky has no noise to measure; give error=, or read_noise=")
    lower_limit = _MIN_BOX_RMS * np.median(rms.values)
    return replace(rms, values=np.maximum(rms.values, lower_limit) ** 2 / 2)


def _tiles(shape: tuple[int, ...]) -> list[Window]:
    """Return windows that cover a small chip completely, or sample a large chip evenly."""
    spans = []
    for side in shape:
        count = min(_TILES_PER_SIDE, -(-side // _TILE_SIZE))
        edges = np.linspace(0, side, count + 1).astype(int)
        middles, halves = (edges[1:] + edges[:-1]) // 2, np.minimum(np.diff(edges), _TILE_SIZE) // 2
        spans.append([slice(m - h, m + h) for m, h in zip(middles, halves, strict=True)])
    return [(rows, columns) for rows in spans[0] for columns in spans[1]]


def _scale_sky_variance(
    chip: Image, resampled: bool | None, options: Calibration, notes: list[str]
) -> NoiseModel:
    """Return the noise model with its variance factor and correlation measured on blank sky."""
    noise, tiles = chip.noise, []
    for window in _tiles(chip.data.shape):
        good, variance = chip.mask[window] == 0, noise.level.over(window)
        if noise.stated is not None:  # Smooth the error map: it correlates with the data's noise.
            variance = ndimage.median_filter(np.where(good, noise.stated[window], variance), 5)
        with np.errstate(invalid="ignore", divide="ignore"):
            scaled = (chip.data[window] - chip.sky.over(window)) / np.sqrt(variance)
        tiles.append(np.where(good, scaled, np.nan))
    ratio, correlation = measure_sky_noise(tiles, resampled) or (None, INDEPENDENT)
    noise = replace(noise, correlation=correlation)
    if noise.relative and not ratio:
        raise InputError("there is too little blank sky to calibrate the weight map; give error=")
    if noise.stated is None or noise.relative:
        return replace(noise, sky_factor=ratio or 1.0)
    if ratio is None or 1 / _ACCEPTED_RATIO < ratio < _ACCEPTED_RATIO:
        return noise
    # Excess noise may come from a subtracted sky, so errors from read_noise= are only scaled up.
    too_quiet = ratio < (1 if options.read_noise is not None else _NOISELESS_RATIO)
    kept = options.states_errors or too_quiet or not options.calibrate_noise
    # Pipeline error maps often omit some read noise, so a modest excess gets no warning.
    ordinary = noise.source and not kept and ratio < _READ_NOISE_FACTORS[1]
    if not ordinary and not 1 / _REPORTED_RATIO < ratio < _REPORTED_RATIO:
        notes.append(
            f"the sky is {np.sqrt(ratio):.2g} times as noisy as "
            f"{noise.source or 'read_noise= with the sky level'} predicts; "
            + ("the errors were kept, and may be wrong" if kept else "the errors were rescaled")
        )
    return noise if kept else replace(noise, sky_factor=ratio)


def _estimate_gain(chip: Image, native: bool, options: Calibration) -> NoiseModel:
    """Return the chip's noise model with its photon term, `variance = signal / gain`.

    The sky and its noise must already be measured. The gain comes from the first available of: the
    slope of the error map against the signal, `gain=`, a plausible header value, the sky level
    divided by its variance, and a guess. Fits to stars refine it later. `native` is True for a
    known camera's exposure that was not resampled.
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
        low, high = _READ_NOISE_FACTORS
        if noise.relative or spread > 1 or not low < noise.sky_factor < high:
            noise = replace(noise, photon_factor=noise.sky_factor)
        if options.states_errors:
            noise = replace(noise, gain_source=GainSource.GIVEN_MAP)
        elif slope:
            noise = replace(noise, gain_source=GainSource.MAP)
    return noise


def _is_plausible(sky_electrons: float, rms_electrons: float, native: bool) -> bool:
    """Return whether a sky RMS in electrons is physically plausible for this sky level."""
    low, high = _POSSIBLE_SKY_RMS
    if native:
        high = np.sqrt(_MAX_SKY_VARIANCE_RATIO * max(sky_electrons, 0) + _MAX_READ_NOISE**2)
    return low < rms_electrons < high


def _slope_of_map(chip: Image) -> float | None:
    """Return the error map's variance per unit signal: 0 if flat, None if few pixels are bright."""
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
    if rises_with_light and scipy.stats.spearmanr(light, rise).statistic > _MIN_RANK_CORRELATION:
        return slope
    return 0.0


def _check_saturation(chip: Image, known_camera: bool, notes: list[str]) -> float | None:
    """Return the saturation level: the stated one, unless the pixels show it wrong or missing."""
    level, noise, sky = chip.saturation, chip.noise, float(np.median(chip.sky.values))
    if known_camera and noise.stated_gain:
        mismatch = not 1 / _WRONG_UNIT_RATIO < noise.gain / noise.stated_gain < _WRONG_UNIT_RATIO
        source = noise.gain_source
        if source is GainSource.GUESS or (source is GainSource.MAP and mismatch):
            notes.append("the noise is inconsistent with BUNIT; the unit may be wrong")
            level = level * noise.stated_gain / noise.gain if level and noise.has_photons else None
    if level is not None and level < sky + _MIN_SATURATION_SIGMA * noise.sky_rms:
        level = None
    if known_camera and (level is not None or (chip.mask[:] & SATURATED).any()):
        return level
    found = _find_saturation(chip.data[:], chip.mask[:] == 0, sky, noise.sky_rms)
    return min(filter(None, (level, found)), default=None)


def _find_saturation(data: Array, good: Array, sky: float, noise: float) -> float | None:
    """Detect saturation as an excess of pixels near the image's maximum value, or return None.

    An unsaturated star has about as many pixels in the top tenth of its height as in the next
    tenth. The returned level is somewhat below the plateau. `noise` is the sky RMS.
    """
    ceiling = -np.inf
    for block in row_blocks((len(data) - 1, data.shape[1])):
        # Take the minimum of adjacent rows, so that a hot pixel cannot set the maximum.
        rows = slice(block.start, block.stop + 1)
        strip = np.where(good[rows], data[rows], -np.inf)
        ceiling = max(ceiling, np.minimum(strip[1:], strip[:-1]).max())
    height = float(ceiling) - sky
    if not height > _MIN_SATURATION_SIGMA * noise:
        return None
    lowest = sky + (1 - (_BINS_BELOW + 0.5) * _BIN_WIDTH) * height
    bright = good & (data > lowest)
    fractions = (data[bright] - sky) / height
    top = np.count_nonzero(np.abs(fractions - 1) < _BIN_WIDTH / 2)
    expected = np.count_nonzero(fractions < 1 - _BIN_WIDTH / 2) / _BINS_BELOW
    # A sharp, unsaturated star has a central pixel far above its neighbours.
    flat = np.count_nonzero(fractions > 1 + 2 * _BIN_WIDTH) < _MAX_FRACTION_ABOVE * top
    piled_up = top > _PILE_UP_RATIO * expected + _PILE_UP_MARGIN
    if not (flat and (piled_up or _has_crater(data, good, sky, height))):
        return None
    # Identical stars, as on a test grid, also share a peak value, but saturated stars vary in area.
    areas = np.bincount(ndimage.label(bright)[0][bright])[1:]
    copies = len(areas) >= _MIN_COPIES and areas.max() <= 1.5 * np.median(areas)
    return None if copies else sky + _LINEAR_FRACTION * height


def _has_crater(data: Array, good: Array, sky: float, height: float) -> bool:
    """Return whether the brightest source is a steep plateau with a small dip in its middle.

    Infrared arrays saturate like this, since the core is partly full before their first read.
    The plateau is too uneven for a pile-up at one value. A defocused ring has a wider hole.
    """
    top = good & (data > sky + _LINEAR_FRACTION * height)
    labels, _ = ndimage.label(top, np.ones((3, 3)))
    largest = np.bincount(labels[top]).argmax()
    spans = ndimage.find_objects(labels, largest)[-1]
    window = tuple(slice(max(span.start - 2, 0), span.stop + 2) for span in spans)
    plateau, fractions = labels[window] == largest, (data[window] - sky) / height
    filled = ndimage.binary_fill_holes(plateau)
    dip = filled & good[window] & (fractions < _LINEAR_FRACTION - _BIN_WIDTH)
    slope = ~filled & (fractions > 2 * _LINEAR_FRACTION - 1)
    steep = plateau.sum() > _PILE_UP_RATIO * slope.sum() + _PILE_UP_MARGIN
    return bool(steep and dip.any() and (filled & ~plateau).sum() < _MAX_CRATER * plateau.sum())


def _clipped_fraction(values: Array) -> float:
    """Return the fraction of pixels at the minimum value if the sky noise was clipped, else 0.

    Two other causes of a repeated minimum are excluded: sparse photon counts, where most non-zero
    pixels equal one, and dead pixels, which are separated from the sky by a gap.
    """
    above = values[values > values.min()].astype(float) - values.min()
    pile, (first, middle) = len(values) - len(above), np.quantile(above, (0.02, 0.5))
    cut_off = pile > _PILE_UP_RATIO * np.count_nonzero(above <= first) and first < 0.6 * middle
    fraction = pile / len(values)
    return fraction if cut_off and fraction > _MIN_CLIPPED_FRACTION else 0.0
