"""Reading any image, with its errors, weights and masks."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pixelpsf.conventions import Array
from pixelpsf.errors import InputError
from pixelpsf.files import PathLike, sibling
from pixelpsf.frames import cutout as bits
from pixelpsf.frames import masks, units
from pixelpsf.frames.exposure import Exposure, Setup, read_exposure, read_setup
from pixelpsf.frames.flags import MOST_PIXELS, UNUSABLE, FlagRuns
from pixelpsf.frames.geometry import Geometry
from pixelpsf.frames.layout import (
    PixelLimit,
    companions,
    describe_map,
    number_chips,
    open_map,
    science_planes,
)
from pixelpsf.frames.planes import Image, Plane, Source, open_image, row_blocks
from pixelpsf.frames.refusals import refuse_other_products, refuse_unusable
from pixelpsf.frames.remarks import header_notes
from pixelpsf.frames.variances import Variance, own_variance, read_variance
from pixelpsf.options.calibration import Calibration


@dataclass(frozen=True, eq=False)
class RawChip:
    """One chip as its file and the options describe it, before anything is measured on it.

    Attributes:
        data: float32, in the exposure's `unit`.
        variance: in that unit squared, NaN where it is not valid; None if the image brings none.
        relative: whether `variance` is right only up to a factor.
        mask: the bits of `frames.cutout`, but for saturation by level.
        gain: electrons for one unit of `data`, as the header or the options claim.
        saturation: in the unit of `data`.
        noise_source, mask_source: where `variance` and `mask` came from; "" for nowhere.
        flagged: what each plane of flags took, if anything.
    """

    number: int
    data: Array
    variance: Array | None
    relative: bool
    mask: Array
    geometry: Geometry
    gain: float | None
    saturation: float | None
    noise_source: str
    mask_source: str
    flagged: tuple[masks.Flagged, ...]


@dataclass(frozen=True, eq=False)
class RawFrame:
    """`notes` are what the user should know about how it was read. Only an exposure has `flags`."""

    exposure: Exposure
    chips: dict[int, RawChip]
    notes: list[str]
    flags: dict[int, FlagRuns]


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


def describe_image(
    source: Source, calibration: Calibration | None = None
) -> tuple[Exposure, dict[int, Geometry]]:
    """The exposure and its chips' geometry, in the file's order, from the headers alone."""
    with open_image(source, PixelLimit()) as image:
        reader = Reader(image, calibration or Calibration())
        chips = {number: reader.geometry(plane) for number, plane in reader.planes.items()}
        return reader.exposure(next(iter(chips.values()))), chips


class Reader:
    """Reads one open image. Making it reads only headers."""

    def __init__(self, image: Image, calibration: Calibration) -> None:
        refuse_other_products(image)
        self.image, self.calibration = image, calibration
        science = science_planes(image) or [Plane("", (), lambda: None)]
        self.setup: Setup = read_setup(image, image.cards(science[0]), calibration)
        self.planes = number_chips(image, science, self.setup.resampled)
        self.first = next(iter(self.planes.values()))
        self.notes = header_notes(image, image.cards(self.first), self.setup, calibration)
        if len(science) > len(self.planes) and "SAMPNUM" not in self.first.cards:
            self.notes.append(f"the file has {len(science)} exposures; only the first is read")

    def check(self) -> None:
        refuse_unusable(self.image, list(self.planes.values()), self.setup, self.calibration)

    def exposure(self, geometry: Geometry) -> Exposure:
        cards, unit = self.image.cards(self.first), self.units(self.first).name
        return read_exposure(self.image, cards, self.setup, geometry, unit)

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
        return Geometry((rows, columns), (x, y), wcs, cards.positive("IDCSCALE"))

    def frame(self) -> RawFrame:
        data = {n: _read_data(plane, self.units(plane).factor) for n, plane in self.planes.items()}
        blank = [number for number, values in data.items() if _is_constant(values)]
        if len(blank) == len(data):
            raise InputError("the image is constant: no two pixels have different finite values")
        variances = self._variances()
        if self.calibration.noise_maps:
            blank += [number for number, variance in variances.items() if variance is None]
        self.notes += [f"chip {number} is blank" for number in blank]
        mask = {n: _invalid_pixels(data[n], variances[n], n in blank) for n in data}
        raw = {
            number: (invalid > 0) * np.uint32(UNUSABLE)
            for number, invalid in mask.items()
            if self._may_be_drizzled(self.planes[number])
        }
        flagged = self._add_flags(mask, data, raw)
        chips = {n: self._chip(n, data[n], variances[n], mask[n], flagged[n]) for n in sorted(data)}
        exposure = self.exposure(chips[next(iter(self.planes))].geometry)
        flags = {number: FlagRuns.of(plane) for number, plane in raw.items()}
        return RawFrame(exposure, chips, list(dict.fromkeys(self.notes)), flags)

    def _may_be_drizzled(self, plane: Plane) -> bool:
        return not self.setup.resampled and plane.size <= MOST_PIXELS and "CTYPE1" in plane.cards

    def _chip(
        self,
        number: int,
        data: Array,
        variance: Variance | None,
        mask: Array,
        flagged: list[masks.Flagged],
    ) -> RawChip:
        plane = self.planes[number]
        unit = self.units(plane)
        return RawChip(
            number,
            data,
            variance.values if variance else None,
            variance.relative if variance else False,
            mask,
            self.geometry(plane),
            unit.gain,
            units.saturation(self.image.cards(plane), self.setup, self.calibration, unit),
            variance.source if variance else "",
            " + ".join(dict.fromkeys(each.source for each in flagged)),
            tuple(each for each in flagged if len(each.x)),
        )

    def _variances(self) -> dict[int, Variance | None]:
        factors = {number: self.units(plane).factor for number, plane in self.planes.items()}
        if not self.calibration.noise_maps:
            return {n: own_variance(self.image, p, factors[n]) for n, p in self.planes.items()}
        ((option, given),) = self.calibration.noise_maps.items()
        with open_map(option, given, list(self.planes.values())) as maps:
            variances = {
                number: read_variance(plane, option, factors[number], describe_map(option, given))
                for number, plane in zip(self.planes, maps, strict=True)
            }
            if not any(variances.values()):
                raise InputError(f"the {option} map has no positive value")
        return variances

    def _add_flags(
        self, mask: dict[int, Array], data: dict[int, Array], raw: dict[int, Array]
    ) -> dict[int, list[masks.Flagged]]:
        """Add the file's flags, its flag file's and the user's. Returns what each one took."""
        camera, chips = self.setup.camera, list(self.planes.values())
        sources: dict[int, list[masks.Flagged]] = {number: [] for number in mask}

        def add(number: int, plane: Plane, source: str, from_camera: bool = False) -> None:
            own_bits = camera is not None and (from_camera or plane.name == "DQ")
            flags = camera.flags if camera and own_bits else masks.declared_flags(plane.cards)
            usable = self.calibration.usable_bits
            pixels, doubt = masks.add_flags(mask[number], data[number], plane, flags, usable)
            if number in raw:
                masks.copy_flags(raw[number], plane, own_bits)
            if doubt:
                self.notes.append(f"{source} of chip {number} {doubt}")
            sources[number].append(masks.Flagged(source, *pixels))

        for number, chip in self.planes.items():
            for plane in companions(self.image, chip, "mask"):
                add(number, plane, plane.name)
        if not any(sources.values()) and (flag_file := self._flag_file()):
            with open_map("mask", flag_file, chips) as maps:
                for number, plane in zip(self.planes, maps, strict=True):
                    add(number, plane, flag_file.name, from_camera=True)
        if (given := self.calibration.mask) is not None:
            with open_map("mask", given, chips) as maps:
                for number, plane in zip(self.planes, maps, strict=True):
                    add(number, plane, describe_map("mask", given))
        for number in filter(sources.get, mask):
            masks.widen_tracks(mask[number])
        return sources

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
        data[rows][np.isinf(data[rows])] = np.nan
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
