"""Opening and writing FITS files."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning

from pixelpsf.errors import InputError, first_line
from pixelpsf.io import unpacking
from pixelpsf.io.files import PathLike, atomic_path, require_file
from pixelpsf.io.unpacking import UNPACKING_ERRORS, HeaderCheck, plain_fits

# The exceptions that astropy and the decompressors raise for a corrupt file.
_CORRUPTION_ERRORS = (OSError, ValueError, TypeError, KeyError, fits.VerifyError, *UNPACKING_ERRORS)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Convert any failure to read a FITS file to an InputError that names the file."""
    with warnings.catch_warnings():
        # Ignore warnings about non-standard cards, common in archives, but fail on truncation.
        warnings.simplefilter("ignore", AstropyUserWarning)
        warnings.filterwarnings("error", "File may have been truncated")
        try:
            yield
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (AstropyUserWarning, EOFError):
            raise InputError(f"{path}: the file is truncated; copy or download it again") from None
        except PermissionError:
            raise InputError(f"{path}: no permission to read the file") from None
        except _CORRUPTION_ERRORS as error:
            cause = first_line(error).partition(". ")[0]
            raise InputError(f"{path}: not FITS, or truncated or corrupt ({cause})") from None


@contextmanager
def open_fits(path: PathLike, check: HeaderCheck = lambda _: None) -> Iterator[fits.HDUList]:
    """Open a FITS file, which may be compressed, with all headers read and no memory map.

    `check` is called with each header before its data are decompressed, and may raise InputError. A
    read error inside the `with` block becomes an InputError that names the file.
    """
    path = require_file(path)
    with _reading(path), plain_fits(path, check) as stream, fits.open(stream, memmap=False) as hdus:
        hdus.readall()
        yield hdus


def primary_value(path: PathLike, keyword: str) -> object:
    """Return a keyword's value (None if absent), reading only the primary header of the file."""
    path = require_file(path)
    with _reading(path), unpacking.open_unpacked(path) as (stream, _):
        header, _ = next(unpacking.read_headers(stream))
        return header.get(keyword)


def write_fits(path: PathLike, hdus: Sequence[fits.hdu.base._BaseHDU]) -> None:
    """Write HDUs atomically, replacing any file at `path` and creating its folder."""
    with atomic_path(path) as scratch:
        fits.HDUList(list(hdus)).writeto(scratch, output_verify="silentfix")
