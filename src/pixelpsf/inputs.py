"""Finding the files that names, folders and globs stand for."""

import glob
from collections.abc import Iterable, Sequence
from pathlib import Path

from pixelpsf.errors import InputError
from pixelpsf.files import FITS_ENDINGS, PathLike, sibling
from pixelpsf.instruments import INSTRUMENTS


def _is_fits(path: Path) -> bool:
    if path.name.startswith(".") or not path.is_file():
        return False
    if path.name.lower().endswith((*FITS_ENDINGS, ".fz")):
        return True
    with path.open("rb") as stream:
        return stream.read(9) == b"SIMPLE  ="


def find_files(patterns: PathLike | Sequence[PathLike]) -> list[Path]:
    """Expand files, folders and globs, each file once.

    A plain name that does not exist is kept, so that it fails when it is read and a batch goes on.
    """
    found: dict[Path, Path] = {}
    for pattern in patterns if isinstance(patterns, list | tuple) else [patterns]:
        path = Path(str(pattern)).expanduser()
        matches = [path]
        if not path.exists() and glob.has_magic(str(path)):
            matches = [Path(p) for p in sorted(glob.glob(str(path), recursive=True))]  # noqa: PTH207
        files = [
            file
            for match in matches
            for file in (filter(_is_fits, sorted(match.iterdir())) if match.is_dir() else [match])
        ]
        if not files:
            raise InputError(f"{pattern}: no FITS files there")
        for file in files:
            found.setdefault(file.resolve(), file)
    if not found:
        raise InputError("the list of input files is empty")
    return list(found.values())


def without_companions(paths: Iterable[PathLike]) -> list[Path]:
    """The files, less those that hold the flags of another, as WFPC2's c1m does for its c0m."""
    files = [Path(path) for path in paths]
    endings = [camera.flag_file for camera in INSTRUMENTS.values() if camera.flag_file]
    flag_files = (sibling(file, *ending) for file in files for ending in endings)
    taken = {file.resolve() for file in flag_files if file is not None}
    return [file for file in files if file.resolve() not in taken]
