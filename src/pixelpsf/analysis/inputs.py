"""A run's input images: choosing one file for each exposure, naming them, and grouping them."""

import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from pixelpsf.errors import InputError, warn
from pixelpsf.images.contents import frame_selectors, frames_in
from pixelpsf.images.dataset import is_dataset, read_dataset
from pixelpsf.images.extensions import PixelLimit
from pixelpsf.images.image_file import Source, open_image
from pixelpsf.images.instruments import instrument_named
from pixelpsf.images.instruments.cameras import without_flag_files
from pixelpsf.images.options import Calibration
from pixelpsf.images.reading import FrameDescription, describe_image
from pixelpsf.images.roman import is_roman_model
from pixelpsf.io.files import fits_stem
from pixelpsf.io.inputs import Patterns, as_paths, find_files

# The maximum number of exposures in one joint fit. Larger groups gain little, and the limit keeps
# time and memory linear in the number of exposures.
_MAX_GROUP_SIZE = 8
# The file-name suffixes of HST's and JWST's calibration products, the best calibrated first.
_ON_DETECTOR = ("crc", "crj", "flc", "flt", "c0m", "c0f", "cal", "crf", "ima", "rate")
_UNUSABLE = ("calints", "rateints", "raw", "uncal")
_RESAMPLED = ("drc", "drz", "i2d", "sx2", "x2d")
_PRODUCTS = (*_ON_DETECTOR, *_UNUSABLE, *_RESAMPLED)
# A crf file has its association's number, as in _o001_crf.
_PRODUCT_NAME = re.compile(rf"(.+?)(?:_[oac]\d+(?=_crf))?_({'|'.join(_PRODUCTS)})", re.IGNORECASE)
# Files in different folders are the same exposure only if their names are archive rootnames.
_ROOTNAME = re.compile(r"[ijnou][a-z0-9]{7}[jmnopqrst]|jw\d{11}_.+", re.IGNORECASE)
_PACKED = re.compile(r"\.(gz|fz)$", re.IGNORECASE)


def name_image(image: Source) -> str:
    """Name a single image after its file, or else "image"."""
    return _names(Path(image))[0] if isinstance(image, str | os.PathLike) else "image"


def name_images(images: Any, mosaic: Path | None) -> dict[str, Source]:
    """Name the images passed to `fit_images`: files by their name, others by their index."""
    single = isinstance(images, str | os.PathLike | fits.HDUList) or not np.iterable(images)
    single |= is_roman_model(images)
    images = [images] if single or getattr(images, "ndim", 0) == 2 else list(images)
    if all(isinstance(image, str | os.PathLike) for image in images):
        return dict(choose_sources(images, mosaic=mosaic))
    named: dict[str, Source] = {}
    for index, image in enumerate(images):
        name = name_image(image)
        name = f"{name}_{index}" if name in (*named, "image") else name
        if not (selectors := _selectors(image)):
            named[name] = image
        for selector in selectors:
            if isinstance(image, str | os.PathLike):
                named[f"{name}_{selector}"] = f"{image}[{selector}]"
            else:
                with open_image(image, PixelLimit()) as opened:
                    named[f"{name}_{selector}"] = replace(opened, selector=selector)
    return named


def _selectors(source: Source) -> list[str]:
    """List the EXT of each band or exposure of an image that has several. Errors come later."""
    with suppress(InputError, OSError), open_image(source, PixelLimit()) as image:
        if not image.selector and "PIXELPSF" not in image.primary and len(frames_in(image)) > 1:
            return frame_selectors(image)
    return []


def choose_sources(
    patterns: Patterns, begun: Collection[str] = (), mosaic: Path | None = None
) -> dict[str, Path]:
    """Expand files, folders and globs, and keep the best calibrated file of each exposure.

    Returns each frame's file by its name, or `file.fits[EXT]` for each band or exposure of a file
    that has several. A file that is named explicitly is always kept, and the `mosaic` never is.
    Files of the frames in `begun`, which a resumed run has already read, are preferred to better
    calibrated ones.
    """
    files = without_flag_files(find_files(patterns))
    if mosaic is not None:
        files = [file for file in files if file.resolve() != mosaic.resolve()]
        if not files:
            raise InputError(f"input= must be the exposures that {mosaic} was made from")
    named = {path.resolve() for path in as_paths(patterns)}
    replaced_by: dict[Path, Path] = {}
    for unpacked, *copies in _grouped(sorted(files, key=_rank), _unpacked_name):
        replaced_by |= dict.fromkeys(copies, unpacked)
    # A resampled image has a different PSF from its exposure, so both are kept.
    for alike in _grouped((file for file in files if file not in replaced_by), _exposure_and_grid):
        taken = [file for file in alike if any(name in begun for name in _names(file))]
        taken = taken or [file for file in alike if _rank(file) == min(map(_rank, alike))]
        left_out = [file for file in alike if file not in taken and file.resolve() not in named]
        replaced_by |= dict.fromkeys(left_out, taken[0])
    kept = [file for file in files if file not in replaced_by]
    _warn_of_pairs([(used, file) for file, used in replaced_by.items()], "the second is left out")
    twice = [(first, file) for first, *rest in _grouped(kept, _exposure) for file in rest]
    _warn_of_pairs(twice, "its stars are counted twice")
    frames = []
    for file in kept:
        selectors = [] if any(name in begun for name in _names(file)) else _selectors(file)
        frames += [Path(f"{file}[{selector}]") for selector in selectors] or [file]
    return name_frames(list(dict.fromkeys(frames)))


def name_frames(paths: list[Path]) -> dict[str, Path]:
    """Name each input after its file, prefixed with its folder's name if two names collide."""
    counts = Counter(fits_stem(path).casefold() for path in paths)
    named: dict[str, Path] = {}
    for path in paths:
        short, long = _names(path)
        name = short if counts[fits_stem(path).casefold()] == 1 else long
        if name in named:
            raise InputError(f"{named[name]} and {path} would share their results; give only one")
        named[name] = path
    return named


def read_headers(
    sources: Mapping[str, Source], calibration: Calibration
) -> dict[str, FrameDescription]:
    """Describe each frame from its headers. Unreadable frames are skipped, and reported later."""
    described = {}
    for name, source in sources.items():
        with suppress(InputError, OSError):
            if isinstance(source, str | os.PathLike) and is_dataset(source):
                dataset = read_dataset(source)
                described[name] = FrameDescription(dataset.exposure, dataset.geometry)
            else:
                described[name] = describe_image(source, calibration)
    return described


def group_exposures(frames: dict[str, FrameDescription]) -> list[list[str]]:
    """Group the frames of each known camera and filter by date, into groups of even size.

    Frames from unknown cameras are not grouped, since on the ground the seeing differs in each
    exposure. Resampled frames are not grouped either.
    """
    alike = defaultdict(list)
    for name in sorted(frames, key=lambda name: (frames[name].exposure.epoch or 0, name)):
        exposure = frames[name].exposure
        if instrument_named(exposure.detector) and exposure.filter and not exposure.resampled:
            alike[exposure.detector, exposure.module, exposure.filter].append(name)
    return [
        sorted(part.tolist())
        for names in alike.values()
        if len(names) > 1
        for part in np.array_split(names, math.ceil(len(names) / _MAX_GROUP_SIZE))
    ]


def _names(path: Path) -> tuple[str, str]:
    """Make a file's two possible frame names: without its folder's name, and with it."""

    def safe(text: str) -> str:
        # ECSV takes a leading # for a comment, and a leading dot hides a file.
        return re.sub(r"^[#. ]", "_", "".join(c if c.isprintable() else "_" for c in text))

    return safe(fits_stem(path)), safe(f"{path.absolute().parent.name}_{fits_stem(path)}")


def _unpacked_name(path: Path) -> Path:
    return path.parent.resolve() / _PACKED.sub("", path.name)


def _product(path: Path) -> str:
    """Read the calibration product, such as "flc", from a file's name; "" if it has none."""
    match = _PRODUCT_NAME.fullmatch(fits_stem(path))
    return match[2].lower() if match else ""


def _rank(path: Path) -> tuple[int, bool]:
    """Return the sort key that puts the best calibrated file first, and then uncompressed ones."""
    return (*_PRODUCTS, "").index(_product(path)), bool(_PACKED.search(path.name))


def _exposure(path: Path) -> Hashable:
    """Return a key that all calibration products of one exposure share."""
    match = _PRODUCT_NAME.fullmatch(fits_stem(path))
    if match is None:
        return path
    root = match[1]
    archival = _ROOTNAME.fullmatch(root) and not root.isalpha()
    return root.lower() if archival else (path.parent.resolve(), root)


def _exposure_and_grid(path: Path) -> Hashable:
    return _exposure(path), _product(path) in _RESAMPLED


def _grouped(files: Iterable[Path], key: Callable[[Path], Hashable]) -> list[list[Path]]:
    groups = defaultdict(list)
    for file in files:
        groups[key(file)].append(file)
    return list(groups.values())


def _warn_of_pairs(pairs: list[tuple[Path, Path]], outcome: str) -> None:
    if pairs:
        more = f" (likewise {len(pairs) - 1} more pair(s))" if len(pairs) > 1 else ""
        warn(f"{pairs[0][0]} and {pairs[0][1]} are one exposure; {outcome}{more}")
