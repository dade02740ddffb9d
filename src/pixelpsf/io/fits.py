"""Opening and writing FITS files."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning

from pixelpsf.errors import InputError, first_line
from pixelpsf.io.files import PathLike, atomic_path, require_file
from pixelpsf.io.unpacking import (
    UNPACKING_ERRORS,
    HeaderCheck,
    open_unpacked,
    plain_fits,
    read_headers,
)

# How astropy and the unpackers report bytes that are not as they should be.
_CORRUPTION_ERRORS = (OSError, ValueError, TypeError, KeyError, fits.VerifyError, *UNPACKING_ERRORS)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn any failure to read a FITS file into an InputError that names it."""
    with warnings.catch_warnings():
        # Archive files have non-standard cards; only truncation matters.
        warnings.simplefilter("ignore", AstropyUserWarning)
        warnings.filterwarnings("error", "File may have been truncated")
        try:
            yield
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (AstropyUserWarning, EOFError):
            raise InputError(f"{path}: the file is truncated; copy or download it again") from None
        except PermissionError:
            raise InputError(f"{path}: no permission to read it") from None
        except _CORRUPTION_ERRORS as error:
            cause = first_line(error).partition(". ")[0]
            raise InputError(f"{path}: not FITS, or truncated or corrupt ({cause})") from None


@contextmanager
def open_fits(path: PathLike, check: HeaderCheck = lambda _: None) -> Iterator[fits.HDUList]:
    """Open a FITS file, compressed or not. Any failure while it is open names the file.

    Parameters
    ----------
    path : str or Path
        The file.
    check : callable, optional
        Is given each header before its data are unpacked, and may raise InputError.

    Yields
    ------
    HDUList
        With all headers read, and no memory map.
    """
    path = require_file(path)
    with _reading(path), plain_fits(path, check) as stream, fits.open(stream, memmap=False) as hdus:
        hdus.readall()
        yield hdus


def primary_value(path: PathLike, keyword: str) -> object:
    """Read one keyword of the primary header, or None. Nothing after that header is read."""
    path = require_file(path)
    with _reading(path), open_unpacked(path) as (stream, _):
        header, _ = next(read_headers(stream))
        return header.get(keyword)


def write_fits(path: PathLike, hdus: Sequence[fits.hdu.base._BaseHDU]) -> None:
    """Write HDUs atomically, replacing any file at `path` and creating its folder."""
    with atomic_path(path) as scratch:
        fits.HDUList(list(hdus)).writeto(scratch, output_verify="silentfix")
