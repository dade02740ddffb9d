"""Naming, opening and atomically writing files."""

import gzip
import hashlib
import io
import os
import tempfile
import uuid
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning

from pixelpsf.errors import InputError

PathLike = str | os.PathLike[str]

MAX_UNPACKED_BYTES = 4 * 2**30
FITS_ENDINGS = tuple(
    base + packed for base in (".fits", ".fit", ".fts") for packed in (".gz", ".fz", "")
)


def bundled(name: str) -> Path:
    """The `conf` or `data` folder: at the top of a clone, or inside an installed package."""
    package = Path(__file__).resolve().parent
    return package / name if (package / name).is_dir() else package.parents[1] / name


def fits_stem(path: PathLike) -> str:
    """A file's name without `.fits`, `.fits.gz` and the like."""
    name = Path(path).name
    ending = next((e for e in (*FITS_ENDINGS, ".fz", ".gz") if name.lower().endswith(e)), "")
    return name[: len(name) - len(ending)] or name


def sibling(path: Path, ending: str, other: str) -> Path | None:
    """The file beside `path` whose stem ends in `other` where its own ends in `ending`."""
    stem = fits_stem(path)
    if not stem.lower().endswith(ending):
        return None
    stem = stem[: -len(ending)] + (other.upper() if stem.endswith(ending.upper()) else other)
    suffixes = (path.name[len(fits_stem(path)) :], *FITS_ENDINGS)
    return next(filter(Path.is_file, (path.with_name(stem + end) for end in suffixes)), None)


def require_file(path: PathLike) -> Path:
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if path.stat().st_size == 0:
        raise InputError(f"{path}: the file is empty")
    return path


@contextmanager
def _unpacked(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes. astropy would take a gzip file that breaks off for a shorter FITS file."""
    with path.open("rb") as stream:
        packed = stream.read(2) == b"\x1f\x8b"
        stream.seek(0)
        if not packed:
            yield stream
            return
        with gzip.open(stream) as source, tempfile.TemporaryFile() as copy:
            while block := source.read(2**22):
                copy.write(block)
                if copy.tell() > MAX_UNPACKED_BYTES:
                    raise InputError(f"it unpacks to over {MAX_UNPACKED_BYTES // 2**30} GB")
            copy.flush()
            with open(copy.fileno(), "rb", closefd=False) as readable:
                readable.seek(0)
                yield readable


def _ends_inside_a_header(stream: IO[bytes], hdus: fits.HDUList) -> bool:
    last = hdus.fileinfo(len(hdus) - 1)
    stream.seek(last["datLoc"] + last["datSpan"])
    return stream.read(8) == b"XTENSION"


def _without_trailing_bytes(stream: IO[bytes]) -> IO[bytes]:
    end = 0
    while not end or stream.read(8) == b"XTENSION":
        stream.seek(end)
        end = fits.Header.fromfile(stream).data_size_padded + stream.tell()
        stream.seek(end)
    stream.seek(0)
    return io.BytesIO(stream.read(end))


@contextmanager
def _hdus(path: Path) -> Iterator[fits.HDUList]:
    with ExitStack() as stack:
        stream = stack.enter_context(_unpacked(path))
        try:
            hdus = stack.enter_context(fits.open(stream, memmap=False))
            hdus.readall()
        except OSError as error:
            # astropy can take the junk at the end of a file for one more header.
            if "END card" not in str(error):
                raise
            stream = _without_trailing_bytes(stack.enter_context(_unpacked(path)))
            hdus = stack.enter_context(fits.open(stream, memmap=False))
        if _ends_inside_a_header(stream, hdus):
            raise EOFError
        yield hdus


@contextmanager
def open_fits(path: PathLike) -> Iterator[fits.HDUList]:
    """Open a FITS file. Any failure to read it becomes an InputError that names the file."""
    path = require_file(path)
    with warnings.catch_warnings():
        # Archive files have trailing bytes and non-standard cards; only truncation matters.
        warnings.simplefilter("ignore", AstropyUserWarning)
        warnings.filterwarnings("error", "File may have been truncated")
        try:
            with _hdus(path) as hdus:
                yield hdus
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (AstropyUserWarning, EOFError):
            raise InputError(f"{path}: the file is truncated; copy or download it again") from None
        except PermissionError:
            raise InputError(f"{path}: no permission to read it") from None
        except (OSError, ValueError, TypeError, KeyError, zlib.error, fits.VerifyError) as error:
            cause = str(error).split(". ")[0].partition("\n")[0]
            raise InputError(f"{path}: not FITS, or truncated or corrupt ({cause})") from None


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch name that replaces `path` once it is written in full."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield scratch
        with scratch.open("rb+") as stream:
            os.fsync(stream.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def header_text(text: str) -> str:
    """Any text as the printable ASCII that a header can hold, in Python's escapes."""
    return text.encode("unicode_escape").decode("ascii")


def write_fits(path: PathLike, hdus: Sequence[fits.hdu.base._BaseHDU]) -> None:
    with atomic_path(path) as scratch:
        fits.HDUList(list(hdus)).writeto(scratch, output_verify="silentfix")


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def sha256(path: PathLike) -> str:
    with require_file(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def require_format(found: object, supported: int, kind: str) -> None:
    """Refuse a stored file that this release cannot read."""
    if not isinstance(found, int):
        raise InputError(f"not a pixelpsf {kind}")
    if found > supported:
        raise InputError(
            f"{kind} format {found} is newer than this release reads; upgrade pixelpsf"
        )
