"""From an image as it was read to a frame whose sky and noise are those of its pixels."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from pixelpsf.errors import InputError
from pixelpsf.images.correlation import INDEPENDENT
from pixelpsf.images.cutout import INVALID, SATURATED
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.frame import Frame, Image
from pixelpsf.images.mesh import Mesh, Window, level_and_scatter, sampling_step
from pixelpsf.images.noise import Gain, NoiseModel
from pixelpsf.images.photons import READ_NOISE_FACTORS, with_photons
from pixelpsf.images.planes import Source
from pixelpsf.images.reading import RawChip, RawFrame, read_image
from pixelpsf.images.saturation import LOWEST_CEILING, clipped_fraction, saturation_level
from pixelpsf.images.scatter import sky_scatter
from pixelpsf.images.spilling import Spilled
from pixelpsf.instruments import instrument_named
from pixelpsf.options.calibration import Calibration
from pixelpsf.psf.raster import Array

# The sky's scatter is measured on tiles, so that its cost does not grow with the chip.
_TILE, _TILES_PER_SIDE = 256, 4
# An error map whose sky variance is right to this is left alone, and beyond this it is remarked on.
_CLOSE, _FAR = 1.08, 1.4
# Under this fraction of the map's variance, the image has no noise to scale the map by.
_NOISELESS = 1e-3
# In electrons: what rounding alone adds. It keeps the variance of an empty pixel above zero.
_LEAST_READ_NOISE = 0.3
# Pixels this far apart share little of a resampled image's noise.
_LAG = 3
# Of the usual scatter, so that a box of constant pixels does not get all the weight.
_QUIETEST_BOX = 0.05
# A gain that is off by this factor is no error of calibration.
_WRONG_UNIT = 5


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
    raw = read_image(source, options)
    try:
        return _calibrate(raw, options)
    except InputError as error:
        name = f"{source}: " if isinstance(source, str | Path) else ""
        raise InputError(f"{name}{error}") from None


def _calibrate(raw: RawFrame, options: Calibration) -> Frame:
    chips, notes = {}, list(raw.notes)
    for number, chip in raw.chips.items():
        chips[number] = _chip(chip, raw.exposure, options, notes)
    first = next(iter(raw.chips.values()))
    exposure = raw.exposure
    if not exposure.resampled and all(chip.noise.correlation.size > 1 for chip in chips.values()):
        exposure = replace(exposure, resampled=True, detector_angle=None)
    return Frame(
        exposure=exposure,
        chips=chips,
        noise_source=first.noise_source,
        mask_source=first.mask_source,
        calibrates_noise=options.calibrate_noise,
        notes=tuple(dict.fromkeys(notes)),
        usable_bits=options.usable_bits,
        flags=raw.flags,
    )


def _chip(raw: RawChip, exposure: Exposure, options: Calibration, notes: list[str]) -> Image:
    loaded = raw.with_pixels(lambda pixels: pixels[:])
    if raw.variance is None and options.read_noise is not None and raw.gain:
        electrons = np.maximum(loaded.data * np.float32(raw.gain), 0)
        electrons += max(options.read_noise, _LEAST_READ_NOISE) ** 2
        loaded = replace(loaded, variance=electrons / np.float32(raw.gain) ** 2)
        kept = Spilled(loaded.variance) if isinstance(raw.data, Spilled) else loaded.variance
        raw = replace(raw, variance=kept)
    if raw.cell is not None:  # One pixel of each cell makes an ordinary image.
        y, x = np.argwhere(raw.cell)[0]
        loaded = loaded.with_pixels(lambda pixels: pixels[y::2, x::2])
    if (chip := _calibrated(loaded, exposure, options, notes)) is None:
        nothing, blank = Mesh(np.zeros((1, 1))), np.broadcast_to(np.uint8(INVALID), raw.mask.shape)
        noise = NoiseModel(nothing, slope=1.0)
        return Image(raw.number, raw.data, blank, nothing, noise, None, raw.geometry, exposure)
    step = 1 if raw.cell is None else 2
    noise = replace(chip.noise, level=chip.noise.level.enlarged(step), stated=raw.variance)
    sky = chip.sky.enlarged(step)
    return replace(chip, data=raw.data, mask=raw.mask, sky=sky, noise=noise, cell=raw.cell)


def _calibrated(
    raw: RawChip, exposure: Exposure, options: Calibration, notes: list[str]
) -> Image | None:
    """None if it is blank."""
    good, step = raw.mask == 0, sampling_step(raw.data.shape)
    sparse = np.s_[::step, ::step]
    if np.count_nonzero(good[sparse]) < 4 or np.ptp(raw.data[sparse][good[sparse]]) == 0:
        return None
    if fraction := clipped_fraction(raw.data[sparse][good[sparse]]):
        notes.append(
            f"the sky is clipped: {fraction:.0%} of the pixels have the lowest value, which biases "
            "the sky and the fluxes; calibrate the frame again into floats, or with a pedestal"
        )
    sky, scatter = level_and_scatter(raw.data[sparse], good[sparse], step)
    noise = NoiseModel(_sky_variance(raw, good, step), raw.variance, raw.relative)

    camera = instrument_named(exposure.detector)
    scale = raw.geometry.pixel_scale
    # A mosaic may have lost its history. Where that is possible, the noise will tell.
    native = camera is not None and (scale is None or camera.has_pixels_of(scale))
    resampled = exposure.resampled or (False if native or raw.cell is not None else None)
    noise = _with_sky_scatter(noise, raw, sky, resampled, options, notes)
    noise = with_photons(noise, raw, sky, native and not resampled, options)
    level = raw.saturation
    if options.saturation is None:
        level = _saturation(raw, sky, noise, camera is not None, notes)
    return Image(
        number=raw.number,
        data=raw.data,
        mask=raw.mask,
        sky=sky,
        noise=noise,
        saturation=level,
        geometry=raw.geometry,
        exposure=exposure,
        flagged=raw.flagged,
        confusion=float(np.median(scatter.values)),
    )


def _sky_variance(raw: RawChip, good: Array, step: int) -> Mesh:
    """How the sky's variance changes over the chip, by the error map or else by the pixels."""
    if raw.variance is not None:
        return level_and_scatter(raw.variance[::step, ::step], good[::step, ::step], step)[0]
    lag = min(_LAG, raw.data.shape[1] - 1)
    left, right = np.s_[::step, :-lag:step], np.s_[::step, lag::step]
    with np.errstate(invalid="ignore"):
        differences = raw.data[right] - raw.data[left]
    pairs = good[left] & good[right]
    scatter = level_and_scatter(differences, pairs, step)[1] if pairs.any() else None
    if scatter is None or not np.median(scatter.values) > 0:
        raise InputError("the sky has no noise to measure; give error=, or read_noise=")
    variance = np.maximum(scatter.values, _QUIETEST_BOX * np.median(scatter.values)) ** 2 / 2
    return replace(scatter, values=variance)


def _tiles(shape: tuple[int, ...]) -> list[Window]:
    """Windows that cover a small chip, and sample a large one."""
    spans = []
    for side in shape:
        count = min(_TILES_PER_SIDE, -(-side // _TILE))
        edges = np.linspace(0, side, count + 1).astype(int)
        middles, halves = (edges[1:] + edges[:-1]) // 2, np.minimum(np.diff(edges), _TILE) // 2
        spans.append([slice(m - h, m + h) for m, h in zip(middles, halves, strict=True)])
    return [(rows, columns) for rows in spans[0] for columns in spans[1]]


def _with_sky_scatter(
    noise: NoiseModel,
    raw: RawChip,
    sky: Mesh,
    resampled: bool | None,
    options: Calibration,
    notes: list[str],
) -> NoiseModel:
    tiles = []
    for window in _tiles(raw.data.shape):
        variance = noise.level.over(window)
        if raw.variance is not None:  # Smoothed, as a map made from the noisy counts follows them.
            stated = np.where(raw.mask[window] == 0, raw.variance[window], variance)
            variance = ndimage.median_filter(stated, 5)
        with np.errstate(invalid="ignore", divide="ignore"):
            scaled = (raw.data[window] - sky.over(window)) / np.sqrt(variance)
        tiles.append(np.where(raw.mask[window] == 0, scaled, np.nan))
    measured, correlation = sky_scatter(tiles, resampled) or (None, INDEPENDENT)
    if raw.variance is None or raw.relative:
        if not measured and raw.relative:
            raise InputError("there is too little noisy sky to scale its weights by; give error=")
        return replace(noise, sky_factor=measured or 1.0, correlation=correlation)
    if measured is None or 1 / _CLOSE < measured < _CLOSE:
        return replace(noise, correlation=correlation)
    # A sky that was subtracted has left its noise behind, which no read noise accounts for.
    too_quiet = measured < (1 if options.read_noise is not None else _NOISELESS)
    kept = options.states_errors or too_quiet or not options.calibrate_noise
    # That a pipeline's map misses some read noise is too common to remark on.
    ordinary = raw.noise_source and not kept and measured < READ_NOISE_FACTORS[1]
    if not ordinary and not 1 / _FAR < measured < _FAR:
        notes.append(
            f"the sky is {np.sqrt(measured):.2g} times as noisy as "
            f"{raw.noise_source or 'read_noise= and its level'} would have it; "
            + ("the errors were kept, and may be wrong" if kept else "the errors were scaled")
        )
    return replace(noise, sky_factor=1.0 if kept else measured, correlation=correlation)


def _saturation(
    raw: RawChip, sky: Mesh, noise: NoiseModel, known_camera: bool, notes: list[str]
) -> float | None:
    """The header's level, unless the pixels show that it is wrong."""
    typical = float(np.median(sky.values))
    level, rms = raw.saturation, noise.sky_rms
    if known_camera and raw.gain:
        misnamed = not 1 / _WRONG_UNIT < noise.gain / raw.gain < _WRONG_UNIT
        if noise.gain_source is Gain.GUESS or (noise.gain_source is Gain.MAP and misnamed):
            notes.append("the noise does not fit the unit that BUNIT names; the unit may be wrong")
            level = level * raw.gain / noise.gain if level and noise.has_photons else None
    if level is not None and level < typical + LOWEST_CEILING * rms:
        level = None
    if known_camera and (level is not None or (raw.mask & SATURATED).any()):
        return level
    found = saturation_level(raw.data, raw.mask == 0, typical, rms)
    return min(filter(None, (level, found)), default=None)
