"""Which planes of a file are chips, and which are their errors, weights and masks."""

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
from pixelpsf.images.cards import Cards
from pixelpsf.images.planes import ImageFile, Plane, array_plane, open_image
from pixelpsf.instruments import instrument_of
from pixelpsf.options.calibration import EXTENSION, Map, split_extension

# Of a chip: 2 GB in single precision. A frame may have this many times as many.
MAX_PIXELS, _FULL_CHIPS = 2**29, 4
# A plane with at most this fraction of the largest one's pixels is no chip.
_THUMBNAIL = 1 / 8

# The words of an extension's name that give its role. The first role that matches counts.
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
    return _role_of_name(plane.name)


@lru_cache(maxsize=4096)
def _role_of_name(name: str) -> str | None:
    words = set(_WORD.findall(name))
    return next((kind for kind, known in _ROLES.items() if words & set(known.split())), None)


def _identity(plane: Plane) -> tuple[str, int]:
    """What the planes of one chip share: "CCD1.SCI" and "CCD1.ERR" have the same."""
    telling = _ROLES.get(role(plane) or "", "DATA IMAGE IMG").split()
    rest = _WORD.sub(lambda word: "" if word[0] in telling else word[0], plane.name)
    return re.sub(r"[\W_]", "", rest), plane.version


def science_planes(image: ImageFile) -> list[Plane]:
    """The planes that hold the sky, in the file's order; they may be empty, or not 2-D."""
    if named := [plane for plane in image.planes if role(plane) == "science"]:
        return named
    filled = [plane for plane in image.planes if plane.size]
    unnamed = [plane for plane in filled if role(plane) is None]
    return _without_thumbnails(unnamed or [plane for plane in filled if role(plane) == "other"])


def _without_thumbnails(planes: list[Plane]) -> list[Plane]:
    largest = max((plane.size for plane in planes), default=0)
    large = [plane for plane in planes if plane.size > _THUMBNAIL * largest]
    return [plane for plane in large if len(plane.shape) == 2] or large


def refuse_too_large(planes: Sequence[Plane]) -> None:
    sizes = [plane.size for plane in planes] or [0]
    for pixels, limit, part in (
        (max(sizes), MAX_PIXELS, "chip"),
        (sum(sizes), _FULL_CHIPS * MAX_PIXELS, "frame"),
    ):
        if pixels > limit:
            raise InputError(f"{pixels:,} pixels is over the limit of {limit:,} a {part}")


class PixelLimit:
    """Given a file's headers in turn, refuses the first that takes it past the limit."""

    def __init__(self) -> None:
        self.planes: list[Plane] = []
        self.pixels = 0

    def __call__(self, header: fits.Header) -> None:
        tiled = header.get("ZIMAGE") is True
        if header.get("XTENSION") in ("TABLE", "BINTABLE") and not tiled:
            return
        axes = "ZNAXIS" if tiled else "NAXIS"
        shape = tuple(header[f"{axes}{axis}"] for axis in range(header[axes], 0, -1))
        plane = Plane(Cards.of(header["EXT*"]).text("EXTNAME", "EXTTYPE"), shape, lambda: None)
        self.planes.append(plane)
        self.pixels += plane.size
        if self.pixels > MAX_PIXELS:
            refuse_too_large(science_planes(ImageFile(self.planes)))
            if len(plane.shape) == 2:  # A mosaic's context cube may be larger, and is never read.
                refuse_too_large([plane])


def number_chips(image: ImageFile, science: list[Plane], resampled: bool) -> dict[int, Plane]:
    """The plane of each chip, in the file's order."""
    camera = instrument_of(image.cards(science[0]))
    if "SAMPNUM" in science[0].cards or (camera and camera.chips == 1 and not resampled):
        # The others are earlier reads of a ramp, or repeated exposures.
        science = [min(science, key=lambda p: (-(p.cards.number("SAMPNUM") or 0), p.version))]
    for key in () if resampled else _CHIP_CARDS:
        numbers = [image.cards(plane).text(key) for plane in science]
        if all(map(str.isdecimal, numbers)) and len(set(map(int, numbers))) == len(science):
            return dict(zip(map(int, numbers), science, strict=True))
    return dict(enumerate(science, 1))


def companions(image: ImageFile, chip: Plane, wanted: str) -> list[Plane]:
    """The file's own planes in a role that belong to a chip."""
    science = science_planes(image)
    planes = [plane for plane in image.planes if role(plane) == wanted]
    if len(science) == 1:
        found = [plane for plane in planes if plane.version == chip.version] or planes[:1]
    else:
        found = _same_identity(planes, chip, science)
        if not found and len(planes) == len(science):
            found = [planes[science.index(chip)]]
    return [_fitted(plane, chip) for plane in found if plane.size or plane.cards.get("PIXVALUE")]


def _same_identity(planes: list[Plane], chip: Plane, science: list[Plane]) -> list[Plane]:
    distinct = len(set(map(_identity, science))) == len(science)
    return [plane for plane in planes if distinct and _identity(plane) == _identity(chip)]


def _fitted(plane: Plane, chip: Plane, label: str | None = None) -> Plane:
    """The plane, if it has the chip's shape. HST writes a constant one as PIXVALUE alone."""
    if not plane.size and "PIXVALUE" in plane.cards:
        constant = np.broadcast_to(plane.cards["PIXVALUE"], chip.shape)
        return replace(plane, stored_shape=chip.shape, pixels=lambda: constant)
    if plane.shape != chip.shape:
        label = label or plane.name
        raise InputError(f"{label} has shape {plane.shape}, but the image has {chip.shape}")
    return plane


def describe_map(option: str, given: Map) -> str:
    """Such as "weight=w.fits"."""
    return f"{option}={Path(given).name if isinstance(given, str | PathLike) else 'array'}"


@contextmanager
def open_map(
    option: str, given: Map, chips: Sequence[Plane], channel: str | int
) -> Iterator[list[Plane]]:
    """A plane for each chip, from the value of `error=`, `variance=`, `weight=` or `mask=`."""
    if not isinstance(given, str | PathLike):
        plane = array_plane("", given, chips[0].shape, _unit_of_map(option, chips[0]))
        yield _matched([plane.of_channel(channel)], chips, option)
        return
    file, extension = split_extension(given)
    selector = EXTENSION.fullmatch(str(given)) if extension else None
    with open_image(file, PixelLimit()) as image:
        planes = _selected(image, selector) if selector else _likeliest(image, option)
        yield _matched([plane.of_channel(channel) for plane in planes], chips, option)


def _unit_of_map(option: str, chip: Plane) -> units.UnitBase | None:
    unit = units.Unit(str(chip.cards.get("BUNIT", "")), parse_strict="silent")
    power = {"error": 1, "variance": 2}.get(option)
    return None if power is None or isinstance(unit, units.UnrecognizedUnit) else unit**power


def _selected(image: ImageFile, selector: re.Match[str]) -> list[Plane]:
    name, version = selector["name"].upper(), selector["version"]
    planes = [
        plane
        for plane in image.planes
        if name in (plane.cards.text("EXTNAME"), str(plane.index))
        and version in (None, str(plane.version))
    ]
    if not planes:
        raise InputError(f"it has no image extension {name}{f',{version}' if version else ''}")
    return planes


def _likeliest(image: ImageFile, option: str) -> list[Plane]:
    roles = (option, "inverse_variance") if option == "weight" else (option,)
    filled = [plane for plane in image.planes if plane.size]
    named = [plane for plane in filled if role(plane) in roles]
    return named or science_planes(image) or filled


def _matched(planes: list[Plane], chips: Sequence[Plane], option: str) -> list[Plane]:
    if len(planes) != len(chips):
        found = f"the {option} map has {len(planes)} images for {len(chips)} chips"
        raise InputError(f"{found}; give one a chip, or choose as in file.fits[EXT]")
    return [_fitted(*pair, f"the {option} map") for pair in zip(planes, chips, strict=True)]
