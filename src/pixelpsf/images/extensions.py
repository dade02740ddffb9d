"""Identifying the science, error, weight and mask extensions of a FITS file."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from os import PathLike
from pathlib import Path

import numpy as np
from astropy import units
from astropy.io import fits

from pixelpsf.errors import InputError
from pixelpsf.images.header import Cards
from pixelpsf.images.image_file import ImageFile, Plane, array_plane, open_image
from pixelpsf.images.instruments import instrument_of
from pixelpsf.images.options import EXTENSION_PATTERN, Map, split_extension

# Maximum pixels in one chip (2 GB as float32), and maximum frame size in chips of that size.
MAX_PIXELS, _MAX_FULL_CHIPS = 2**29, 4
# An array with at most this fraction of the largest array's pixels is a thumbnail, not a chip.
_THUMBNAIL_FRACTION = 1 / 8

# The words in an extension's name that identify its contents. The first matching role is used.
_ROLES = {
    "other": "SAMP TIME CTX CON AREA POISSON RNOISE FLAT D2IMARR WCSDVARR BKG BACKGROUND SKY PSF "
    "EXP EXPMAP COVERAGE SEG SEGMAP MODEL THUMB THUMBNAIL PREVIEW",
    "error": "ERR ERROR ERRORS RMS SIGMA STDDEV NOISE UNC UNCERT UNCERTAINTY",
    "variance": "VAR VARIANCE STAT",
    "inverse_variance": "IVAR INVVAR IVM",
    "weight": "WHT WGT WEIGHT WEIGHTS",
    "mask": "DQ MASK MSK BPM FLG FLAG FLAGS QUALITY",
    "science": "SCI SCIENCE",
}
_WORD = re.compile(r"D2IMARR|[A-Z]+")
_CHIP_CARDS = ("CCDCHIP", "CCDNUM", "DETECTOR")


def role(plane: Plane) -> str | None:
    """Infer an extension's contents, such as "error", from its name; None if unknown."""
    return _role_of_name(plane.name)


@lru_cache(maxsize=4096)
def _role_of_name(name: str) -> str | None:
    words = set(_WORD.findall(name))
    return next((kind for kind, known in _ROLES.items() if words & set(known.split())), None)


def _chip_key(plane: Plane) -> tuple[str, int]:
    """Return a key shared by the planes of one chip, such as "CCD1.SCI" and "CCD1.ERR"."""
    role_words = _ROLES.get(role(plane) or "", "DATA IMAGE IMG").split()
    rest = _WORD.sub(lambda word: "" if word[0] in role_words else word[0], plane.name)
    return re.sub(r"[\W_]", "", rest), plane.version


def science_planes(image: ImageFile) -> list[Plane]:
    """Return the planes named SCI, or else the large planes that are not noise maps or masks.

    The planes are in file order. They may be empty, or not 2-D.
    """
    if named := [plane for plane in image.planes if role(plane) == "science"]:
        return named
    filled = [plane for plane in image.planes if plane.size]
    unnamed = [plane for plane in filled if role(plane) is None]
    planes = unnamed or [plane for plane in filled if role(plane) == "other"]
    largest = max((plane.size for plane in planes), default=0)
    large = [plane for plane in planes if plane.size > _THUMBNAIL_FRACTION * largest]
    return [plane for plane in large if len(plane.shape) == 2] or large


def refuse_too_large(planes: Sequence[Plane]) -> None:
    """Raise InputError if any one chip, or the whole frame, exceeds the limit on pixels."""
    sizes = [plane.size for plane in planes]
    if (largest := max(sizes, default=0)) > MAX_PIXELS:
        raise InputError(f"{largest:,} pixels is over the limit of {MAX_PIXELS:,} per chip")
    if sum(sizes) > (limit := _MAX_FULL_CHIPS * MAX_PIXELS):
        raise InputError(f"{sum(sizes):,} pixels is over the limit of {limit:,} per frame")


class PixelLimit:
    """A header check for `open_image` that rejects an oversized file before it is decompressed.

    It is called with each header in turn, and raises InputError once the pixel limit is exceeded.
    """

    def __init__(self) -> None:
        self.planes: list[Plane] = []
        self.pixels = 0

    def __call__(self, header: fits.Header) -> None:
        tiled = header.get("ZIMAGE") is True
        if header.get("XTENSION") in ("TABLE", "BINTABLE") and not tiled:
            return
        axes = "ZNAXIS" if tiled else "NAXIS"
        shape = tuple(header[f"{axes}{axis}"] for axis in range(header[axes], 0, -1))
        name = Cards.from_header(header["EXT*"]).text("EXTNAME", "EXTTYPE")
        plane = Plane(name, shape, lambda: None)
        self.planes.append(plane)
        self.pixels += plane.size
        if self.pixels > MAX_PIXELS:
            refuse_too_large(science_planes(ImageFile(self.planes)))
            if len(plane.shape) == 2:  # Exempt cubes: a mosaic's context cube is never read.
                refuse_too_large([plane])


def number_chips(image: ImageFile, science: list[Plane], resampled: bool) -> dict[int, Plane]:
    """Key the science planes by CCDCHIP, CCDNUM or DETECTOR, or else from 1 in file order."""
    camera = instrument_of(image.cards(science[0]))
    if "SAMPNUM" in science[0].cards or (camera and camera.chips == 1 and not resampled):
        # Keep one plane. The others are earlier reads of a ramp, or repeated exposures.
        science = [min(science, key=lambda p: (-(p.cards.number("SAMPNUM") or 0), p.version))]
    for key in () if resampled else _CHIP_CARDS:
        numbers = [image.cards(plane).text(key) for plane in science]
        if all(map(str.isdecimal, numbers)) and len(set(map(int, numbers))) == len(science):
            return dict(zip(map(int, numbers), science, strict=True))
    return dict(enumerate(science, 1))


def ancillary_planes(image: ImageFile, chip: Plane, wanted: str) -> list[Plane]:
    """Return the planes of the file that belong to `chip` and have the `wanted` role, e.g. "error".

    Planes are matched to the chip by EXTVER and name, or else by their order in the file.
    """
    science = science_planes(image)
    planes = [plane for plane in image.planes if role(plane) == wanted]
    if len(science) == 1:
        found = [plane for plane in planes if plane.version == chip.version] or planes[:1]
    else:
        distinct = len(set(map(_chip_key, science))) == len(science)
        found = [plane for plane in planes if distinct and _chip_key(plane) == _chip_key(chip)]
        if not found and len(planes) == len(science):
            found = [planes[science.index(chip)]]
    return [_require_shape(p, chip, p.name) for p in found if p.size or p.cards.get("PIXVALUE")]


def _require_shape(plane: Plane, chip: Plane, label: str) -> Plane:
    """Check that a plane has the chip's shape, first expanding HST's constant PIXVALUE arrays."""
    if not plane.size and "PIXVALUE" in plane.cards:
        constant = np.broadcast_to(plane.cards["PIXVALUE"], chip.shape)
        return replace(plane, stored_shape=chip.shape, pixels=lambda: constant)
    if plane.shape != chip.shape:
        raise InputError(f"{label} has shape {plane.shape}, but the image has {chip.shape}")
    return plane


@contextmanager
def open_map(
    option: str, given: Map, chips: dict[int, Plane], channel: str | int
) -> Iterator[dict[int, Plane]]:
    """Open a user's error, variance, weight or mask map, and yield its planes by chip number.

    `option` names the kind of map. `given` is a file, `file.fits[EXT]`, an array or a scalar.
    `channel` selects the plane of a cube. Planes are matched to `chips` in order.
    """
    if not isinstance(given, str | PathLike):
        first = next(iter(chips.values()))
        plane = array_plane("", given, first.shape, _unit_of_map(option, first))
        yield _match_to_chips([plane.of_channel(channel)], chips, option, "array")
        return
    file, extension = split_extension(given)
    selector = EXTENSION_PATTERN.fullmatch(str(given)) if extension else None
    with open_image(file, PixelLimit()) as image:
        planes = _select_extension(image, selector) if selector else _guess_extension(image, option)
        planes = [plane.of_channel(channel) for plane in planes]
        yield _match_to_chips(planes, chips, option, Path(given).name)


def _unit_of_map(option: str, chip: Plane) -> units.UnitBase | None:
    """Return the unit that an error or variance Quantity is converted to, or None if unknown."""
    unit = units.Unit(str(chip.cards.get("BUNIT", "")), parse_strict="silent")
    power = {"error": 1, "variance": 2}.get(option)
    return None if power is None or isinstance(unit, units.UnrecognizedUnit) else unit**power


def _select_extension(image: ImageFile, selector: re.Match[str]) -> list[Plane]:
    name, version = selector["name"].upper(), selector["version"]
    planes = [
        plane
        for plane in image.planes
        if name in (plane.cards.text("EXTNAME"), str(plane.index))
        and version in (None, str(plane.version))
    ]
    if not planes:
        raise InputError(f"there is no image extension {name}{f',{version}' if version else ''}")
    return planes


def _guess_extension(image: ImageFile, option: str) -> list[Plane]:
    """Return the planes of a file that most likely hold the kind of map named by `option`."""
    roles = (option, "inverse_variance") if option == "weight" else (option,)
    filled = [plane for plane in image.planes if plane.size]
    named = [plane for plane in filled if role(plane) in roles]
    return named or science_planes(image) or filled


def _match_to_chips(
    planes: list[Plane], chips: dict[int, Plane], option: str, origin: str
) -> dict[int, Plane]:
    """Pair a user's map planes with the chips in order, and label them as in "weight=w.fits"."""
    if len(planes) != len(chips):
        found = f"the {option} map has {len(planes)} images for {len(chips)} chips"
        raise InputError(f"{found}; give one image per chip, or select one with file.fits[EXT]")
    matched = {}
    for plane, (number, chip) in zip(planes, chips.items(), strict=True):
        # Keep the name DQ, because only a DQ extension is read with the camera's bit definitions.
        name = "DQ" if (option, plane.name) == ("mask", "DQ") else option.upper()
        plane = _require_shape(plane, chip, f"the {option} map")
        matched[number] = replace(plane, name=name, label=f"{option}={origin}")
    return matched
