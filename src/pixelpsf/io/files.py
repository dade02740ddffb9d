"""Naming, checking and atomically writing files."""

import errno
import hashlib
import itertools
import json
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pixelpsf.errors import InputError, first_line, warn

PathLike = str | os.PathLike[str]

FITS_ENDINGS = tuple(
    base + packed for base in (".fits", ".fit", ".fts") for packed in (".gz", ".fz", "")
)
IMAGE_ENDINGS = (*FITS_ENDINGS, ".asdf", ".fz")
# Matches `file.fits[NAME]` and `file.fits[NAME,VERSION]`.
_WITH_EXTENSION = re.compile(r"(?P<file>.+)\[\s*[^],\s][^],]*(,\s*\d+\s*)?\]")


def bundled_folder(name: str) -> Path:
    """Locate the `conf` or `data` folder: at the top of a clone, or in an installed package."""
    package = Path(__file__).resolve().parents[1]
    return package / name if (package / name).is_dir() else package.parents[1] / name


def split_extension(given: PathLike) -> tuple[str, str]:
    """Split "file.fits[EXT]" into ("file.fits", "[EXT]"), unless a file has that literal name."""
    match = _WITH_EXTENSION.fullmatch(str(given))
    file = match["file"] if match and not Path(given).expanduser().is_file() else str(given)
    return file, str(given).removeprefix(file)


def file_of(given: PathLike) -> Path:
    """Return the file that an input such as "file.fits[EXT]" is in."""
    return Path(split_extension(given)[0]).expanduser()


def fits_stem(path: PathLike) -> str:
    """Return a file's name without `.fits`, `.fits.gz` and the like. "a.fits[g]" gives "a_g"."""
    file, extension = split_extension(path)
    name = Path(file).name
    ending = next((e for e in (*IMAGE_ENDINGS, ".gz") if name.lower().endswith(e)), "")
    return "_".join([name[: len(name) - len(ending)] or name, *re.findall(r"[\w.+-]+", extension)])


def find_sibling(path: Path, ending: str, other: str) -> Path | None:
    """Find a file's companion in its folder, such as "u_c1m.fits" for "u_c0m.fits".

    `ending` and `other` are the lower-case ends of the two stems, here "_c0m" and "_c1m".
    """
    stem = fits_stem(path)
    if not stem.lower().endswith(ending):
        return None
    stem = stem[: -len(ending)] + (other.upper() if stem.endswith(ending.upper()) else other)
    suffixes = (path.name[len(fits_stem(path)) :], *FITS_ENDINGS)
    return next(filter(Path.is_file, (path.with_name(stem + end) for end in suffixes)), None)


def require_file(path: PathLike) -> Path:
    """Return the path with `~` expanded, or raise InputError if it is missing or empty."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if path.stat().st_size == 0:
        raise InputError(f"{path}: the file is empty")
    return path


def is_asdf(path: Path) -> bool:
    """Return whether a file can be read and is in the ASDF format, judged by its first bytes."""
    with suppress(OSError), path.open("rb") as stream:
        return stream.read(6) == b"#ASDF "
    return False


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block succeeds.

    A crash therefore never leaves a partly written file. The folder is created if necessary, and an
    OSError from writing is raised again with the name of `path`.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield scratch
        with scratch.open("rb+") as stream:
            os.fsync(stream.fileno())
        scratch.replace(path)
    except OSError as error:
        if error.filename not in (None, str(scratch), scratch):
            raise
        cause = error.strerror or first_line(error)
        raise OSError(error.errno or errno.EIO, f"{cause}, while writing", str(path)) from error
    finally:
        scratch.unlink(missing_ok=True)


def rename_to_backup(path: Path) -> None:
    """Rename an existing output file to the first unused numbered name, with a warning."""
    names = (path.with_stem(f"{path.stem}.{n}") for n in itertools.count(1))
    aside = path.rename(next(name for name in names if not name.exists()))
    warn(f"{path} answered another request, and was renamed to {aside}")


def escape_for_header(text: str) -> str:
    """Convert text to printable ASCII for a FITS header, using Python's escape sequences."""
    return text.encode("unicode_escape").decode("ascii")


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically, with its own line endings on every system."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def sha256(path: PathLike) -> str:
    """Compute the SHA-256 of a file's content, in hexadecimal."""
    with require_file(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def json_hash(value: object) -> str:
    """Compute the SHA-256 of a value's JSON text, to detect later whether it has changed."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def require_format(found: object, supported: int, kind: str) -> None:
    """Raise InputError unless a file's format version is an integer of at most `supported`."""
    if not isinstance(found, int):
        raise InputError(f"not a pixelpsf {kind}")
    if found > supported:
        raise InputError(
            f"{kind} format {found} is newer than this release reads; upgrade pixelpsf"
        )
