"""The frames of a run: which file is taken of each exposure, and what its results are called."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable
from pathlib import Path

from pixelpsf.errors import InputError, warn
from pixelpsf.io.files import fits_stem
from pixelpsf.io.inputs import Patterns, as_paths, find_files, without_companions

# How HST's and JWST's pipelines end the names of an exposure's files, the best calibrated first.
_ON_DETECTOR = ("crc", "crj", "flc", "flt", "c0m", "c0f", "cal", "crf", "ima", "rate")
_UNUSABLE = ("calints", "rateints", "raw", "uncal")
_RESAMPLED = ("drc", "drz", "i2d", "sx2", "x2d")
_PRODUCTS = (*_ON_DETECTOR, *_UNUSABLE, *_RESAMPLED)
# A crf file has its association's number, as in _o001_crf.
_PRODUCT_NAME = re.compile(rf"(.+?)(?:_[oac]\d+(?=_crf))?_({'|'.join(_PRODUCTS)})", re.IGNORECASE)
# Only an archive's rootname stands for the same exposure in every folder.
_ROOTNAME = re.compile(r"[ijnou][a-z0-9]{7}[jmnopqrst]|jw\d{11}_.+", re.IGNORECASE)
_PACKED = re.compile(r"\.(gz|fz)$", re.IGNORECASE)


def choose_sources(
    patterns: Patterns, begun: Collection[str] = (), mosaic: Path | None = None
) -> dict[str, Path]:
    """Each frame's file, by its name. Folders and globs give the best file of each exposure.

    A file that was named outright stays, and so does one whose frame a results folder has `begun`.
    The run's `mosaic` is no frame.
    """
    files = without_companions(find_files(patterns))
    if mosaic is not None:
        files = [file for file in files if file.resolve() != mosaic.resolve()]
        if not files:
            raise InputError(f"input= must be the exposures that {mosaic} was made from")
    named = {path.resolve() for path in as_paths(patterns)}
    instead: dict[Path, Path] = {}
    for unpacked, *copies in _grouped(sorted(files, key=_rank), _unpacked_name):
        instead |= dict.fromkeys(copies, unpacked)
    # A resampled image has another PSF than its exposure, so neither stands in for the other.
    for alike in _grouped((file for file in files if file not in instead), _exposure_and_grid):
        taken = [file for file in alike if any(name in begun for name in _names(file))]
        taken = taken or [file for file in alike if _rank(file) == min(map(_rank, alike))]
        instead |= {f: taken[0] for f in alike if f not in taken and f.resolve() not in named}
    kept = [file for file in files if file not in instead]
    _warn_of_pairs([(used, file) for file, used in instead.items()], "the second is left out")
    twice = [(first, file) for first, *rest in _grouped(kept, _exposure) for file in rest]
    _warn_of_pairs(twice, "its stars are counted twice")
    return name_frames(kept)


def name_frames(paths: list[Path]) -> dict[str, Path]:
    """A name for each input: its file's, with its folder's in front if two are alike."""
    counts = Counter(fits_stem(path).casefold() for path in paths)
    named: dict[str, Path] = {}
    for path in paths:
        short, long = _names(path)
        name = short if counts[fits_stem(path).casefold()] == 1 else long
        if name in named:
            raise InputError(f"{named[name]} and {path} would share their results; give only one")
        named[name] = path
    return dict(sorted(named.items()))


def _names(path: Path) -> tuple[str, str]:
    def safe(text: str) -> str:
        # ECSV takes a leading # for a comment, and a leading dot hides a file.
        return re.sub(r"^[#. ]", "_", "".join(c if c.isprintable() else "_" for c in text))

    return safe(fits_stem(path)), safe(f"{path.absolute().parent.name}_{fits_stem(path)}")


def _unpacked_name(path: Path) -> Path:
    return path.parent.resolve() / _PACKED.sub("", path.name)


def _product(path: Path) -> str:
    match = _PRODUCT_NAME.fullmatch(fits_stem(path))
    return match[2].lower() if match else ""


def _rank(path: Path) -> tuple[int, bool]:
    return (*_PRODUCTS, "").index(_product(path)), bool(_PACKED.search(path.name))


def _exposure(path: Path) -> Hashable:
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
