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

from pixelpsf.errors import InputError, first_few
from pixelpsf.images.conventions import names_for
from pixelpsf.images.exposure import read_band
from pixelpsf.images.header import Cards
from pixelpsf.images.image_file import ImageFile, Plane, array_plane, open_image
from pixelpsf.images.options import Map

# Maximum pixels in one chip (2 GB as float32), and maximum frame size in chips of that size.
MAX_PIXELS, _MAX_FULL_CHIPS = 2**29, 4
# An array with at most this fraction of the largest array's pixels is a thumbnail, not a chip.
_THUMBNAIL_FRACTION = 1 / 8

# What an extension may hold, as fields of `Convention`. The first that matches its name is used.
_ROLES = ("other", "psf", "error", "variance", "inverse_variance", "weight", "mask", "science")
_WORD = re.compile(r"D2IMARR|[A-Z]+")
# Words that only say that an extension holds pixels.
_PLAIN_WORDS = ("DATA", "IMAGE", "IMG", "FLUX")


def role(plane: Plane) -> str | None:
    """Infer an extension's contents, such as "error", from its name or cards; None if unknown."""
    # A primary image's IMAGETYP is the kind of exposure, such as a sky flat.
    stated = plane.cards.text(*names_for("role_cards")) if plane.index else ""
    if plane.name == "IMAGE" and plane.size:
        return "science"
    return _role_of_name(plane.name) or _role_of_name(stated)


@lru_cache(maxsize=4096)
def _role_of_name(name: str) -> str | None:
    words = set(_WORD.findall(name))
    return next((kind for kind in _ROLES if words.intersection(names_for(kind))), None)


def has_camera_bits(plane: Plane) -> bool:
    """Return whether a mask's name says that its bits are those of the camera's pipeline."""
    return plane.name.endswith(("DQ", "FLG"))


def _chip_key(plane: Plane) -> tuple[str, int, str]:
    """Return a key shared by the planes of one chip, such as "CCD1.SCI" and "CCD1.ERR"."""
    role_words = (*names_for(role(plane) or "science"), *_PLAIN_WORDS)
    rest = _WORD.sub(lambda word: "" if word[0] in role_words else word[0], plane.name)
    rest = re.sub(r"[\W_]", "", rest)
    # Extensions that have no name of their own are told apart by their band.
    return rest, plane.version, "" if plane.name else read_band(plane.cards)


def science_planes(image: ImageFile) -> list[Plane]:
    """Return the planes named SCI, or else the large planes that are not noise maps or masks.

    The planes are in file order. They may be empty, or not 2-D.
    """
    if named := [plane for plane in image.planes if role(plane) == "science"]:
        return named
    filled = [plane for plane in image.planes if plane.size]
    unnamed = [plane for plane in filled if role(plane) is None]
    planes = unnamed or [plane for plane in filled if role(plane) in ("other", "psf")]
    largest = max((plane.size for plane in planes), default=0)
    large = [plane for plane in planes if plane.size > _THUMBNAIL_FRACTION * largest]
    return [plane for plane in large if len(plane.shape) == 2] or large


def select_planes(image: ImageFile, selector: str) -> list[Plane]:
    """Find the planes that `file.fits[selector]` means.

    The selector is an extension's number or name, perhaps with its version as in "SCI,2"; or
    several numbers, as in "1+4"; or the band of some science planes.
    """
    name, _, version = (part.strip() for part in selector.partition(","))
    planes = [
        plane
        for plane in image.planes
        if (name.upper() == plane.cards.text("EXTNAME") or str(plane.index) in name.split("+"))
        and version in ("", str(plane.version))
    ]
    bands = {plane: read_band(image.cards(plane)) for plane in science_planes(image) if not version}
    planes = planes or [plane for plane, band in bands.items() if band == name]
    planes = planes or [plane for plane, band in bands.items() if band.upper() == name.upper()]
    if not planes:
        names = dict.fromkeys(
            p.cards.text("EXTNAME") or str(p.index) for p in image.planes if p.size
        )
        raise InputError(f"there is no image extension {selector}, only {first_few(names, 8)}")
    return planes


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
    for key in () if resampled else names_for("chip_cards"):
        numbers = [image.cards(plane).text(key) for plane in science]
        if all(map(str.isdecimal, numbers)) and len(set(map(int, numbers))) == len(science):
            return dict(zip(map(int, numbers), science, strict=True))
    return dict(enumerate(science, 1))


def ancillary_planes(image: ImageFile, chip: Plane, wanted: str) -> list[Plane]:
    """Return the planes of the file that belong to `chip` and have the `wanted` role, e.g. "error".

    Those of another shape than the chip's are left out.
    """
    found = (_expanded(plane, chip) for plane in companions(image, chip, wanted))
    return [plane for plane in found if plane.shape == chip.shape]


def companions(image: ImageFile, chip: Plane, wanted: str) -> list[Plane]:
    """Match planes of any shape to a chip: by EXTVER and name, or else by their order."""
    science = science_planes(image)
    planes = [plane for plane in image.planes if role(plane) == wanted]
    if chip not in science:
        return []
    if len(science) == 1:
        found = [plane for plane in planes if plane.version == chip.version] or planes[:1]
    else:
        distinct = len(set(map(_chip_key, science))) == len(science)
        found = [plane for plane in planes if distinct and _chip_key(plane) == _chip_key(chip)]
        if not found and len(planes) == len(science):
            found = [planes[science.index(chip)]]
    return [plane for plane in found if plane.size or plane.cards.get("PIXVALUE")]


def misshapen_maps(image: ImageFile, chip: Plane) -> list[str]:
    """Word a warning for each of a chip's noise maps and masks that has another shape."""
    kinds = (kind for kind in _ROLES if kind not in ("other", "psf", "science"))
    return [
        f"the map {plane.source} has shape {plane.shape}, but the image has "
        f"{chip.shape}, so it is not used"
        for kind in kinds
        for plane in companions(image, chip, kind)
        if plane.size and plane.shape != chip.shape
    ]


def _expanded(plane: Plane, chip: Plane) -> Plane:
    """Expand one of HST's constant arrays, which have only a PIXVALUE, to the chip's shape."""
    if plane.size or "PIXVALUE" not in plane.cards:
        return plane
    constant = np.broadcast_to(plane.cards["PIXVALUE"], chip.shape)
    return replace(plane, stored_shape=chip.shape, pixels=lambda: constant)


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
    with open_image(given, PixelLimit()) as image:
        planes = select_planes(image, image.selector) if image.selector else _guess(image, option)
        planes = [plane.of_channel(channel) for plane in planes]
        yield _match_to_chips(planes, chips, option, Path(given).name)


def _unit_of_map(option: str, chip: Plane) -> units.UnitBase | None:
    """Return the unit that an error or variance Quantity is converted to, or None if unknown."""
    unit = units.Unit(str(chip.cards.get("BUNIT", "")), parse_strict="silent")
    power = {"error": 1, "variance": 2}.get(option)
    return None if power is None or isinstance(unit, units.UnrecognizedUnit) else unit**power


def _guess(image: ImageFile, option: str) -> list[Plane]:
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
        name = "DQ" if option == "mask" and has_camera_bits(plane) else option.upper()
        if (plane := _expanded(plane, chip)).shape != chip.shape:
            raise InputError(
                f"the {option} map has shape {plane.shape}, but the image has {chip.shape}"
            )
        matched[number] = replace(plane, name=name, label=f"{option}={origin}")
    return matched
