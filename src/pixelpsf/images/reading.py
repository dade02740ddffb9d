"""Reading any image, with its errors, weights and masks."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.images import cutout as bits
from pixelpsf.images import masks, spilling, units
from pixelpsf.images.bayer import colour_pixels
from pixelpsf.images.cards import Cards
from pixelpsf.images.exposure import Exposure, Setup, read_exposure, read_setup
from pixelpsf.images.flags import MOST_PIXELS, UNUSABLE, FlagRuns
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.layout import (
    PixelLimit,
    companions,
    describe_map,
    number_chips,
    open_map,
    science_planes,
)
from pixelpsf.images.planes import ImageFile, Plane, Source, open_image, row_blocks
from pixelpsf.images.refusals import refuse_other_products, refuse_unusable
from pixelpsf.images.remarks import header_notes
from pixelpsf.images.variances import Variance, own_variance, read_noise, read_variance
from pixelpsf.io.files import PathLike, sibling
from pixelpsf.options.calibration import Calibration, Map
from pixelpsf.psf.raster import Array

# SExtractor and others write this for a missing pixel, and sums of such values would overflow.
_BLANK_FROM = np.float32(1e30)


@dataclass(frozen=True, eq=False)
class RawChip:
    """One chip as its file and the options describe it, before anything is measured on it.

    Its pixels are arrays, or in a large frame `Spilled`.

    Attributes
    ----------
    data : Any
        float32, in the exposure's `unit`.
    variance : Any
        In that unit squared, NaN where it is not valid; None if the image brings none.
    relative : bool
        Whether `variance` is right only up to a factor.
    mask : Any
        The bits of `images.cutout`, but for saturation by level.
    gain : float or None
        Electrons for one unit of `data`, as the header or the options claim.
    saturation : float or None
        In the unit of `data`.
    noise_source, mask_source : str
        Where `variance` and `mask` came from; "" for nowhere.
    flagged : tuple[masks.Flagged, ...]
        What each plane of flags took, if anything.
    cell : ndarray or None
        Of a colour sensor, which of each 2x2 pixels are to be used.
    """

    number: int
    data: Any
    variance: Any
    relative: bool
    mask: Any
    geometry: Geometry
    gain: float | None
    saturation: float | None
    noise_source: str
    mask_source: str
    flagged: tuple[masks.Flagged, ...]
    cell: Array | None = None

    def with_pixels(self, change: Callable[[Any], Any]) -> "RawChip":
        """With a `change` made to its data, its variance and its mask."""
        variance = None if self.variance is None else change(self.variance)
        return replace(self, data=change(self.data), variance=variance, mask=change(self.mask))


@dataclass(frozen=True, eq=False)
class RawFrame:
    """`notes` are what the user should know about how it was read. Only an exposure has `flags`."""

    exposure: Exposure
    chips: dict[int, RawChip]
    notes: list[str]
    flags: dict[int, FlagRuns]


class Described(NamedTuple):
    """A frame as its headers describe it, and the noise of its sky once that is measured."""

    exposure: Exposure
    chips: dict[int, Geometry]
    sky_rms: float | None = None


class _Map(NamedTuple):
    """A chip's plane of a `kind` such as "weight". Flags may have the bits of the camera's own."""

    plane: Plane
    kind: str
    source: str
    from_camera: bool


def read_image(source: Source, calibration: Calibration | None = None) -> RawFrame:
    """Read every chip of a file, an array, a CCDData or NDData, an HDU or an HDUList."""
    calibration = calibration or Calibration()
    with open_image(source, PixelLimit()) as image:
        reader = Reader(image, calibration)
        reader.check()
        return reader.frame()


def check_image(path: PathLike) -> None:
    """Refuse what `read_image` would, as far as the headers can tell."""
    with open_image(path, PixelLimit()) as image:
        Reader(image, Calibration()).check()


def describe_image(source: Source, calibration: Calibration | None = None) -> Described:
    """The exposure and its chips' geometry, in the file's order, from the headers alone."""
    with open_image(source, PixelLimit()) as image:
        reader = Reader(image, calibration or Calibration())
        chips = {number: reader.geometry(plane) for number, plane in reader.planes.items()}
        return Described(reader.exposure(next(iter(chips.values()))), chips)


class Reader:
    """Reads one open image. Making it reads only headers."""

    def __init__(self, image: ImageFile, calibration: Calibration) -> None:
        refuse_other_products(image)
        planes = [plane.of_channel(calibration.channel) for plane in image.planes]
        self.image = image = replace(image, planes=planes)
        self.calibration = calibration
        science = science_planes(image) or [Plane("", (), lambda: None)]
        self.setup: Setup = read_setup(image, image.cards(science[0]), calibration)
        self.planes = number_chips(image, science, self.setup.resampled)
        self.first = next(iter(self.planes.values()))
        self.channel: str | None = None
        if self.first.layer is not None:
            self.channel = f"Only plane {self.first.layer[1]} of the cube is used."
        self.notes = header_notes(image, image.cards(self.first), self.setup, calibration)
        if len(science) > len(self.planes) and "SAMPNUM" not in self.first.cards:
            self.notes.append(f"the file has {len(science)} exposures; only the first is read")

    def check(self) -> None:
        refuse_unusable(self.image, list(self.planes.values()), self.setup, self.calibration)

    def exposure(self, geometry: Geometry) -> Exposure:
        cards, unit = self.image.cards(self.first), self.units(self.first).name
        exposure = read_exposure(self.image, cards, self.setup, geometry, unit)
        return replace(exposure, channel=self.channel)

    def units(self, plane: Plane) -> units.Units:
        has_errors = any(other.cards.text("EXTNAME") == "ERR" for other in self.image.planes)
        return units.read_units(self.image.cards(plane), self.setup, self.calibration, has_errors)

    def geometry(self, plane: Plane) -> Geometry:
        cards = self.image.cards(plane)
        rows, columns = (0, 0, *plane.shape)[-2:]
        wcs = plane.wcs()
        if wcs and self.setup.resampled and not wcs.wcs.ctype[0].endswith("SIP"):
            wcs.sip = None  # The distortion of an exposure, left in the header.
        if self.setup.resampled or self.setup.binned:
            return Geometry((rows, columns), wcs=wcs)
        x, y = (
            (cards.number(f"SUBSTRT{axis}") or 1.0) - 1 - (cards.number(f"LTV{axis}") or 0)
            for axis in (1, 2)
        )
        geometry = Geometry((rows, columns), (x, y), wcs)
        return replace(geometry, nominal_scale=self._nominal_scale(plane, geometry))

    def _nominal_scale(self, chip: Plane, geometry: Geometry) -> float | None:
        """HST's IDCSCALE, or the side of a pixel at which JWST's AREA map would be one."""
        maps = [p for p in self.image.planes if p.name == "AREA" and p.shape == chip.shape]
        if maps and chip.size and len(chip.shape) == 2 and (scale := geometry.pixel_scale):
            rows, columns = (slice(side // 2, side // 2 + 1) for side in chip.shape)
            if 0 < (area := maps[0].cropped(rows, columns).pixels().item()) < np.inf:
                return float(scale / np.sqrt(area))
        return self.image.cards(chip).positive("IDCSCALE")

    def frame(self) -> RawFrame:
        """Chips are read one at a time, and those of a large frame do not stay in memory."""
        chips, flags, blank = {}, {}, dict[int, str]()
        pixels = sum(plane.size for plane in self.planes.values())
        large = len(self.planes) > 1 and pixels > spilling.MOST_IN_MEMORY
        with ExitStack() as files:
            noise_maps, flag_maps = self._open_maps(files)
            for index, (number, plane) in enumerate(self.planes.items()):
                # Only an exposure's flags are kept, for the mosaic that it may be drizzled into.
                drizzlable = not (large or self.setup.resampled) and "CTYPE1" in plane.cards
                kept = drizzlable and plane.size <= MOST_PIXELS
                raw = np.zeros(plane.shape, np.uint32) if kept else None
                noise_map, flag_map = ([m[index] for m in kind] for kind in (noise_maps, flag_maps))
                chip, cause = self._chip(number, noise_map, flag_map, raw)
                chips[number] = chip.with_pixels(spilling.Spilled) if large else chip
                if cause:
                    blank[number] = cause
                if raw is not None:
                    flags[number] = FlagRuns.of(raw)
            if len(blank) == len(chips):
                raise InputError(blank[number])
        self.notes += [f"chip {number} is blank" for number in blank]
        exposure = self.exposure(chips[next(iter(self.planes))].geometry)
        noise = read_noise(self.image, self.first, self.units(self.first).factor)
        exposure = replace(exposure, read_noise=noise)
        if self.channel is None and self.calibration.channel in ("red", "blue"):
            self.notes.append("channel= is not used: this is no colour sensor's frame, and no cube")
        notes = list(dict.fromkeys(self.notes))
        return RawFrame(exposure, dict(sorted(chips.items())), notes, flags)

    def _open_maps(self, files: ExitStack) -> tuple[list[list[_Map]], list[list[_Map]]]:
        """For each map of noise, and of flags, that lies outside the file: each chip's."""
        chips, options = list(self.planes.values()), self.calibration

        def opened(option: str, given: Map, source: str = "") -> list[_Map]:
            planes = files.enter_context(open_map(option, given, chips, options.channel))
            name = source or describe_map(option, given)
            return [_Map(plane, option, name, bool(source)) for plane in planes]

        flags = []
        has_flags = any(companions(self.image, chip, "mask") for chip in chips)
        if not has_flags and (flag_file := self._flag_file()):
            flags.append(opened("mask", flag_file, flag_file.name))
        if options.mask is not None:
            flags.append(opened("mask", options.mask))
        return [opened(*pair) for pair in options.noise_maps.items()], flags

    def _chip(
        self, number: int, noise_maps: list[_Map], flag_maps: list[_Map], raw: Array | None
    ) -> tuple[RawChip, str]:
        """A chip, and why it is blank if it is. Its flags are copied to `raw`."""
        plane, camera, blank = self.planes[number], self.setup.camera, ""
        unit, cards = self.units(plane), self.image.cards(plane)
        data = _read_data(plane, unit.factor)
        if noise_maps:
            ((given, option, source, _),) = noise_maps
            variance = read_variance(given, option, unit.factor, source)
            blank = "" if variance else f"the {option} map has no positive value"
        else:
            variance = own_variance(self.image, plane, unit.factor, not camera or camera.has_errors)
        if _is_constant(data):
            blank = "the image is constant: no two pixels have different finite values"
        mask = _invalid_pixels(data, variance, bool(blank))
        if raw is not None:
            raw[mask > 0] = UNUSABLE
        own = [_Map(p, "mask", p.name, False) for p in companions(self.image, plane, "mask")]
        flagged = [self._add_flags(number, mask, data, raw, each) for each in own + flag_maps]
        if flagged:
            masks.widen_tracks(mask)
        cell = None
        may_be_raw = not (camera or self.setup.resampled or plane.layer or blank)
        if may_be_raw and (colour := colour_pixels(data, mask, cards, self.calibration)):
            cell, self.channel = colour
        chip = RawChip(
            number,
            data,
            variance.values if variance else None,
            variance.relative if variance else False,
            mask,
            self.geometry(plane),
            unit.gain,
            units.saturation(cards, self.setup, self.calibration, unit),
            variance.source if variance else "",
            " + ".join(dict.fromkeys(each.source for each in flagged)),
            tuple(each for each in flagged if len(each.x)),
            cell,
        )
        return chip, blank

    def _add_flags(
        self, number: int, mask: Array, data: Array, raw: Array | None, flags: _Map
    ) -> masks.Flagged:
        """Add a plane of flags to a chip's mask. Returns what it took."""
        plane = flags.plane
        camera = self.setup.camera if flags.from_camera or plane.name == "DQ" else None
        meanings = masks.meanings(Cards(self.image.cards(self.first) | plane.cards), camera)
        pixels, warning = masks.add_flags(mask, data, plane, meanings, self.calibration.usable_bits)
        if raw is not None:
            masks.copy_flags(raw, plane, camera is not None)
        if warning:
            self.notes.append(f"{flags.source} of chip {number} {warning}")
        return masks.Flagged(flags.source, *pixels)

    def _flag_file(self) -> Path | None:
        camera, path = self.setup.camera, self.image.path
        if camera is None or camera.flag_file is None or self.setup.resampled:
            return None
        found = sibling(path, *camera.flag_file) if path else None
        if found is None and self.calibration.mask is None:
            self.notes.append(
                f"there is no {camera.flag_file[1]} file beside it, so bad pixels are not flagged"
            )
        return found


def _read_data(plane: Plane, factor: float) -> Array:
    data = np.empty(plane.shape, np.float32)
    for rows, block in plane.blocks():
        with np.errstate(over="ignore", invalid="ignore"):
            data[rows] = block
            data[rows] *= np.float32(factor)
        data[rows][np.abs(data[rows]) >= _BLANK_FROM] = np.nan
    return data


def _is_constant(data: Array) -> bool:
    return not np.fmin.reduce(data, None) < np.fmax.reduce(data, None)


def _invalid_pixels(data: Array, variance: Variance | None, blank: bool) -> Array:
    if blank:
        return np.full(data.shape, bits.INVALID, np.uint8)
    mask = np.zeros(data.shape, np.uint8)
    for rows in row_blocks(data.shape):
        for values in (data, variance.values) if variance else (data,):
            mask[rows][np.isnan(values[rows])] = bits.INVALID
    masks.add_blanks(mask, data)
    return mask
