"""FITS extensions: which planes of a file are chips, and which their errors, weights and masks."""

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

# The most pixels of a chip, which take 2 GB as float32; and how many such chips a frame may have.
MAX_PIXELS, _MAX_FULL_CHIPS = 2**29, 4
# A plane with at most this fraction of the largest one's pixels is no chip.
_THUMBNAIL_FRACTION = 1 / 8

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
    """Tell what a plane holds from the words of its name.

    Parameters
    ----------
    plane : Plane
        Any of a file's.

    Returns
    -------
    str or None
        "science", "error", "variance", "inverse_variance", "weight", "mask" or "other"; None if
        its name does not say.
    """
    return _role_of_name(plane.name)


@lru_cache(maxsize=4096)
def _role_of_name(name: str) -> str | None:
    words = set(_WORD.findall(name))
    return next((kind for kind, known in _ROLES.items() if words & set(known.split())), None)


def _chip_key(plane: Plane) -> tuple[str, int]:
    """A key that the planes of one chip share: "CCD1.SCI" and "CCD1.ERR" have the same."""
    role_words = _ROLES.get(role(plane) or "", "DATA IMAGE IMG").split()
    rest = _WORD.sub(lambda word: "" if word[0] in role_words else word[0], plane.name)
    return re.sub(r"[\W_]", "", rest), plane.version


def science_planes(image: ImageFile) -> list[Plane]:
    """Find the planes that hold the sky: those named SCI, or else the large ones of no other role.

    Parameters
    ----------
    image : ImageFile
        The open file.

    Returns
    -------
    list[Plane]
        In the file's order. They may be empty, or not 2-D.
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
    """Raise InputError if one of a frame's chips, or all together, have too many pixels."""
    sizes = [plane.size for plane in planes]
    if (largest := max(sizes, default=0)) > MAX_PIXELS:
        raise InputError(f"{largest:,} pixels is over the limit of {MAX_PIXELS:,} a chip")
    if sum(sizes) > (limit := _MAX_FULL_CHIPS * MAX_PIXELS):
        raise InputError(f"{sum(sizes):,} pixels is over the limit of {limit:,} a frame")


class PixelLimit:
    """The header check of `open_image`, which stops a file before too many pixels are unpacked.

    It is given the file's headers in turn, and raises InputError at the first past the limit.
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
        plane = Plane(
            Cards.from_header(header["EXT*"]).text("EXTNAME", "EXTTYPE"), shape, lambda: None
        )
        self.planes.append(plane)
        self.pixels += plane.size
        if self.pixels > MAX_PIXELS:
            refuse_too_large(science_planes(ImageFile(self.planes)))
            if len(plane.shape) == 2:  # A mosaic's context cube may be larger, and is never read.
                refuse_too_large([plane])


def number_chips(image: ImageFile, science: list[Plane], resampled: bool) -> dict[int, Plane]:
    """Number the science planes by CCDCHIP or the like, or else from 1, in the file's order."""
    camera = instrument_of(image.cards(science[0]))
    if "SAMPNUM" in science[0].cards or (camera and camera.chips == 1 and not resampled):
        # The others are earlier reads of a ramp, or repeated exposures.
        science = [min(science, key=lambda p: (-(p.cards.number("SAMPNUM") or 0), p.version))]
    for key in () if resampled else _CHIP_CARDS:
        numbers = [image.cards(plane).text(key) for plane in science]
        if all(map(str.isdecimal, numbers)) and len(set(map(int, numbers))) == len(science):
            return dict(zip(map(int, numbers), science, strict=True))
    return dict(enumerate(science, 1))


def ancillary_planes(image: ImageFile, chip: Plane, wanted: str) -> list[Plane]:
    """Find a chip's error map, weights or mask among the planes of its own file.

    They belong to it by EXTVER and name, or else by their order.

    Parameters
    ----------
    image : ImageFile
        The open file.
    chip : Plane
        One of its science planes.
    wanted : str
        What `role` should give, such as "weight".

    Returns
    -------
    list[Plane]
        Of the chip's shape; often one, or none.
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
    """Return the plane if it has the chip's shape. HST writes a constant one as PIXVALUE alone."""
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
    """Open a map that the user gave, and match its planes to the chips in their order.

    Parameters
    ----------
    option : {"error", "variance", "weight", "mask"}
        Which kind it is.
    given : str, Path or array_like
        A file, `file.fits[EXT]`, an array, or one number.
    chips : dict[int, Plane]
        The science planes, by chip number.
    channel : str or int
        The plane to take of a cube.

    Yields
    ------
    dict[int, Plane]
        By chip number. Each is named for its kind, and labelled as in "weight=w.fits".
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
    """The unit to which a given Quantity of errors or variances is converted, if it is known."""
    unit = units.Unit(str(chip.cards.get("BUNIT", "")), parse_strict="silent")
    power = {"error": 1, "variance": 2}.get(option)
    return None if power is None or isinstance(unit, units.UnrecognizedUnit) else unit**power


def _select_extension(image: ImageFile, selector: re.Match[str]) -> list[Plane]:
    """Find the planes that the `[EXT]` or `[EXT,VERSION]` after a file's name selects."""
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


def _guess_extension(image: ImageFile, option: str) -> list[Plane]:
    """Find the planes of a file that most likely hold the map that an option asks for."""
    roles = (option, "inverse_variance") if option == "weight" else (option,)
    filled = [plane for plane in image.planes if plane.size]
    named = [plane for plane in filled if role(plane) in roles]
    return named or science_planes(image) or filled


def _match_to_chips(
    planes: list[Plane], chips: dict[int, Plane], option: str, origin: str
) -> dict[int, Plane]:
    """Pair a given map's planes with the chips, and name them for the option."""
    if len(planes) != len(chips):
        found = f"the {option} map has {len(planes)} images for {len(chips)} chips"
        raise InputError(f"{found}; give one a chip, or choose as in file.fits[EXT]")
    matched = {}
    for plane, (number, chip) in zip(planes, chips.items(), strict=True):
        # Only an extension called DQ has the camera's own bits, so it keeps its name.
        name = "DQ" if (option, plane.name) == ("mask", "DQ") else option.upper()
        plane = _require_shape(plane, chip, f"the {option} map")
        matched[number] = replace(plane, name=name, label=f"{option}={origin}")
    return matched
