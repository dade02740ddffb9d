"""Calibrating a frame on its own pixels: each chip's sky, sky noise, gain and saturation level."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from pixelpsf.errors import InputError
from pixelpsf.images.background import Mesh, Window, estimate_background, sampling_step
from pixelpsf.images.correlation import INDEPENDENT
from pixelpsf.images.cutout import INVALID, SATURATED
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.frame import Frame, Image
from pixelpsf.images.gain import READ_NOISE_FACTORS, estimate_gain
from pixelpsf.images.image_file import Source
from pixelpsf.images.instruments import instrument_named
from pixelpsf.images.noise import GainSource, NoiseModel
from pixelpsf.images.options import Calibration
from pixelpsf.images.reading import read_image
from pixelpsf.images.saturation import MIN_SATURATION_SIGMA, clipped_fraction, find_saturation
from pixelpsf.images.sky_noise import measure_sky_noise

# The sky's noise is measured on a few tiles of this many pixels a side, which bounds its cost.
_TILE_SIZE, _TILES_PER_SIDE = 256, 4
# Ratios of measured to stated sky variance: within one a map is kept, beyond the other reported.
_ACCEPTED_RATIO, _REPORTED_RATIO = 1.08, 1.4
# Under this ratio the image has no noise to scale its error map by.
_NOISELESS_RATIO = 1e-3
# Pixels this far apart share little of a resampled image's noise.
_DIFFERENCE_LAG = 3
# The least RMS of a box over the median's, so that constant pixels do not get all the weight.
_MIN_BOX_RMS = 0.05
# A gain that is off by this factor shows a wrong unit, and not an error of calibration.
_WRONG_UNIT_RATIO = 5


def read_frame(source: Source, options: Calibration | None = None) -> Frame:
    """Read any image, and measure its sky and its noise.

    Parameters
    ----------
    source : str, Path, ndarray, NDData, HDU or HDUList
        A FITS file, or pixels indexed [y, x].
    options : Calibration, optional
        What the user knows better than the header.

    Returns
    -------
    Frame
        In electrons per second if those are known, and else in the image's own unit.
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
    """Calibrate a chip that may be on disk, blank, or a colour sensor's. Adds to `notes`."""
    step, y, x = 1, 0, 0
    if chip.cell is not None:  # One pixel of each cell makes an ordinary image.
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
    """Measure a chip's sky, noise, gain and saturation in turn. Returns None if it is blank."""
    step = sampling_step(chip.data.shape)
    samples, good = chip.data[::step, ::step], chip.mask[::step, ::step] == 0
    if np.count_nonzero(good) < 4 or np.ptp(samples[good]) == 0:
        return None
    if fraction := clipped_fraction(samples[good]):
        notes.append(
            f"the sky is clipped: {fraction:.0%} of the pixels have the lowest value, which biases "
            "the sky and the fluxes; calibrate the frame again into floats, or with a pedestal"
        )
    sky, rms = estimate_background(samples, good, step)
    noise = replace(chip.noise, level=_map_sky_variance(chip, step))
    chip = replace(chip, sky=sky, noise=noise, confusion=float(np.median(rms.values)))

    camera = instrument_named(exposure.detector)
    scale = chip.geometry.pixel_scale
    # A mosaic may have lost its history. Where that is possible, the noise will tell.
    native = camera is not None and (scale is None or camera.has_pixels_of(scale))
    resampled = exposure.resampled or (False if native or chip.cell is not None else None)
    chip = replace(chip, noise=_scale_sky_variance(chip, resampled, options, notes))
    chip = replace(chip, noise=estimate_gain(chip, native and not resampled, options))
    if options.saturation is not None:
        return chip
    return replace(chip, saturation=_check_saturation(chip, camera is not None, notes))


def _map_sky_variance(chip: Image, step: int) -> Mesh:
    """Map the sky's variance from the error map, or else from differences between pixels."""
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
    return replace(
        rms, values=np.maximum(rms.values, _MIN_BOX_RMS * np.median(rms.values)) ** 2 / 2
    )


def _tiles(shape: tuple[int, ...]) -> list[Window]:
    """Choose windows that cover a small chip, and sample a large one evenly."""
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
    """Set the noise model's `sky_factor` and `correlation` from the scatter of the blank sky."""
    noise, tiles = chip.noise, []
    for window in _tiles(chip.data.shape):
        good, variance = chip.mask[window] == 0, noise.level.over(window)
        if noise.stated is not None:  # Smoothed, as a map made from the noisy counts follows them.
            variance = ndimage.median_filter(np.where(good, noise.stated[window], variance), 5)
        with np.errstate(invalid="ignore", divide="ignore"):
            scaled = (chip.data[window] - chip.sky.over(window)) / np.sqrt(variance)
        tiles.append(np.where(good, scaled, np.nan))
    ratio, correlation = measure_sky_noise(tiles, resampled) or (None, INDEPENDENT)
    noise = replace(noise, correlation=correlation)
    if noise.relative and not ratio:
        raise InputError("there is too little noisy sky to scale its weights by; give error=")
    if noise.stated is None or noise.relative:
        return replace(noise, sky_factor=ratio or 1.0)
    if ratio is None or 1 / _ACCEPTED_RATIO < ratio < _ACCEPTED_RATIO:
        return noise
    # A sky that was subtracted has left its noise behind, which no read noise accounts for.
    too_quiet = ratio < (1 if options.read_noise is not None else _NOISELESS_RATIO)
    kept = options.states_errors or too_quiet or not options.calibrate_noise
    # That a pipeline's map misses some read noise is too common to report.
    ordinary = noise.source and not kept and ratio < READ_NOISE_FACTORS[1]
    if not ordinary and not 1 / _REPORTED_RATIO < ratio < _REPORTED_RATIO:
        notes.append(
            f"the sky is {np.sqrt(ratio):.2g} times as noisy as "
            f"{noise.source or 'read_noise= and its level'} would have it; "
            + ("the errors were kept, and may be wrong" if kept else "the errors were scaled")
        )
    return noise if kept else replace(noise, sky_factor=ratio)


def _check_saturation(chip: Image, known_camera: bool, notes: list[str]) -> float | None:
    """Return the header's saturation level, unless the pixels show that it is wrong or missing."""
    level, noise, sky = chip.saturation, chip.noise, float(np.median(chip.sky.values))
    if known_camera and noise.stated_gain:
        misnamed = not 1 / _WRONG_UNIT_RATIO < noise.gain / noise.stated_gain < _WRONG_UNIT_RATIO
        if noise.gain_source is GainSource.GUESS or (
            noise.gain_source is GainSource.MAP and misnamed
        ):
            notes.append("the noise does not fit the unit that BUNIT names; the unit may be wrong")
            level = level * noise.stated_gain / noise.gain if level and noise.has_photons else None
    if level is not None and level < sky + MIN_SATURATION_SIGMA * noise.sky_rms:
        level = None
    if known_camera and (level is not None or (chip.mask[:] & SATURATED).any()):
        return level
    found = find_saturation(chip.data[:], chip.mask[:] == 0, sky, noise.sky_rms)
    return min(filter(None, (level, found)), default=None)
