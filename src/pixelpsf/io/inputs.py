"""Expand the file names, folders and glob patterns that a user gives as input."""

import glob
from collections.abc import Sequence
from pathlib import Path

from pixelpsf.errors import InputError
from pixelpsf.io.files import IMAGE_ENDINGS, PathLike, file_of, require_file, split_extension

Patterns = PathLike | Sequence[PathLike]

# The name of the file whose presence identifies a results folder.
MANIFEST = "run.json"


def as_paths(patterns: Patterns) -> list[Path]:
    """Convert one pattern, or a list of them, to paths with `~` expanded."""
    given = patterns if isinstance(patterns, list | tuple) else [patterns]
    return [Path(str(pattern)).expanduser() for pattern in given]


def find_files(patterns: Patterns) -> list[Path]:
    """Expand file names, folders and glob patterns to a list of distinct files, in the given order.

    A folder expands to the FITS files directly inside it. A file name that does not exist is kept,
    so that only that file fails when it is read and the rest of a batch continues. An extension,
    as in `file.fits[EXT]`, stays with its file's name.
    """
    found: dict[Path, Path] = {}
    for pattern in as_paths(patterns):
        files: list[Path] = []
        for match in _expand_glob(pattern):
            files += filter(_is_image, sorted(match.iterdir())) if match.is_dir() else [match]
        file_pattern, extension = split_extension(pattern)
        if extension and (not files or Path(file_pattern).is_file()):
            files = [Path(f"{match}{extension}") for match in _expand_glob(Path(file_pattern))]
        if not files:
            raise InputError(f"{pattern}: no FITS files there")
        for file in files:
            found.setdefault(file.resolve(), file)
    if not found:
        raise InputError("the list of input files is empty")
    return list(found.values())


def require_some_file(patterns: Patterns) -> None:
    """Raise InputError unless at least one file that matches the patterns exists."""
    files = list(map(file_of, find_files(patterns)))
    if not any(map(Path.is_file, files)):
        require_file(files[0])


def is_results_folder(path: object) -> bool:
    """Return whether a path is a results folder written by `pixelpsf-sample`."""
    return isinstance(path, str | Path) and (Path(path).expanduser() / MANIFEST).is_file()


def find_folders(patterns: Patterns) -> list[Path]:
    """Expand folder names and glob patterns to a list of distinct paths."""
    found = {match.resolve(): match for p in as_paths(patterns) for match in _expand_glob(p) or [p]}
    return list(found.values())


def _expand_glob(pattern: Path) -> list[Path]:
    """Return the paths that match a glob. Brackets are literal if any file matches that way."""
    as_on_windows = Path(str(pattern).rstrip("\\") or pattern)
    if existing := next(filter(Path.exists, (pattern, as_on_windows)), None):
        return [existing]
    root = next(filter(Path.is_dir, pattern.parents), pattern.parent)
    rest = str(pattern.relative_to(root))
    if not glob.has_magic(rest):
        return [pattern]
    for candidate in (rest.replace("[", "[[]"), rest):
        if names := glob.glob(candidate, root_dir=root, recursive=True):  # noqa: PTH207
            return [root / name for name in sorted(names)]
    return []


def _is_image(path: Path) -> bool:
    """Return whether a path is a non-hidden image file, judged by its suffix or its first bytes."""
    if path.name.startswith(".") or not path.is_file():
        return False
    if path.name.lower().endswith(IMAGE_ENDINGS):
        return True
    with path.open("rb") as stream:
        return stream.read(9) == b"SIMPLE  ="
