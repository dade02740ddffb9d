"""A FITS file's plain bytes, taken one HDU at a time so that its headers can stop the work.

astropy would unpack a whole file to count its HDUs, take one that breaks off for a shorter file,
and take the junk at the end of another for one more header.
"""

import bz2
import gzip
import lzma
import math
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from astropy.io import fits

from pixelpsf.errors import InputError

MAX_UNPACKED_BYTES = 4 * 2**30
MAX_HEADER_BYTES = 16 * 2**20
UNPACKING_ERRORS = (zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)

# Sees each header before the data that follow it, and may raise.
HeaderCheck = Callable[[fits.Header], None]

RECORD_BYTES = 2880  # By the FITS standard.
_CHUNK = 2**22  # Bytes that are copied at once.
_END_CARD = re.compile(rb"(?:.{80})*?END(?![A-Z0-9_-])", re.DOTALL)
_COUNT_CARD = re.compile(r"Z?NAXIS\d*|ZTILE\d+|[PG]COUNT|TFIELDS")
_MAX_AXES_OR_COLUMNS = 999  # By the FITS standard.


def _only_member(stream: IO[bytes]) -> IO[bytes]:
    """Open the one file in a zip archive."""
    archive = zipfile.ZipFile(stream)
    members = archive.infolist()
    if len(members) != 1 or members[0].flag_bits & 1:
        raise InputError("a zip archive must hold one file, with no password; unpack it first")
    return archive.open(members[0])


# Each kind of compression, by a pattern for a file's first bytes.
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


@contextmanager
def open_unpacked(path: Path, unzip: bool = True) -> Iterator[tuple[IO[bytes], bool]]:
    """Open a file that may be compressed with gzip, bzip2, xz or zip.

    Parameters
    ----------
    path : Path
        Its first bytes tell the compression, and not its name.
    unzip : bool
        Whether a zip archive is unpacked too.

    Yields
    ------
    stream : binary file
        The content.
    packed : bool
        Whether it is being decompressed.
    """
    unpackers = _UNPACKERS | ({rb"PK\x03\x04": _only_member} if unzip else {})
    with path.open("rb") as stream:
        start = stream.peek()
        if unpack := next((u for magic, u in unpackers.items() if re.match(magic, start)), None):
            with unpack(stream) as unpacked:
                yield unpacked, True
        else:
            yield stream, False


def read_headers(stream: IO[bytes]) -> Iterator[tuple[fits.Header, bytes]]:
    """Yield each header, and its bytes. The caller moves the stream past the data."""
    if not (record := stream.read(RECORD_BYTES)).startswith(b"SIMPLE"):
        raise ValueError("it does not begin with SIMPLE")
    room = MAX_HEADER_BYTES // RECORD_BYTES
    while True:
        records = [record]
        while len(record) == RECORD_BYTES and len(records) <= room and not _END_CARD.match(record):
            records.append(record := stream.read(RECORD_BYTES))
        if (room := room - len(records)) < 0:
            raise InputError(f"its headers are over the limit of {MAX_HEADER_BYTES // 2**20} MB")
        if len(record) < RECORD_BYTES:
            raise EOFError
        text = b"".join(records)
        yield _check_counts(fits.Header.fromstring(text)), text
        if not (record := stream.read(RECORD_BYTES)).startswith(b"XTENSION"):
            return


def _check_counts(header: fits.Header) -> fits.Header:
    """Return the header, or raise ValueError if a card that gives a size is invalid.

    astropy trusts these cards: a wrong one sends it back through the file, or round for ever.
    """
    for card in header.cards:
        if _COUNT_CARD.fullmatch(card.keyword):
            bounded = card.keyword.endswith(("NAXIS", "TFIELDS"))
            most = _MAX_AXES_OR_COLUMNS if bounded else math.inf
            least = 1 if card.keyword.startswith("ZTILE") else 0
            if type(card.value) is not int or not least <= card.value <= most:
                raise ValueError(f"{card.keyword} is {card.value!r}")
    if header["BITPIX"] not in (8, 16, 32, 64, -32, -64):
        raise ValueError(f"BITPIX is {header['BITPIX']!r}")
    return header


def _check_unpacked_size(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(f"it unpacks to over {MAX_UNPACKED_BYTES // 2**30} GB")


def _copy(source: IO[bytes], copy: IO[bytes], size: int) -> None:
    """Copy exactly `size` bytes, or raise EOFError."""
    while size:
        if not (chunk := source.read(min(size, _CHUNK))):
            raise EOFError
        size -= copy.write(chunk)


def _unpack(source: IO[bytes], copy: IO[bytes], check: HeaderCheck) -> None:
    """Copy the HDUs of a compressed stream, each once its header has passed the check."""
    for header, text in read_headers(source):
        check(header)
        copy.write(text)
        _check_unpacked_size(copy.tell() + header.data_size_padded)
        _copy(source, copy, header.data_size_padded)
    while source.read(_CHUNK):  # The checksum comes last.
        _check_unpacked_size(source.tell())


def _end_of_hdus(stream: IO[bytes], size: int, check: HeaderCheck) -> int:
    """Check a plain file's headers, and return the offset at which its last HDU ends."""
    for header, _ in read_headers(stream):
        check(header)
        if (end := stream.tell() + header.data_size_padded) > size:
            raise EOFError
        stream.seek(end)
    stream.seek(0)
    return end


@contextmanager
def plain_fits(path: Path, check: HeaderCheck) -> Iterator[IO[bytes]]:
    """Open a FITS file as a stream of whole, uncompressed HDUs and nothing else.

    Parameters
    ----------
    path : Path
        It may be compressed, or have junk after its last HDU.
    check : callable
        Is given each header before the data that follow it are read, and may raise.

    Yields
    ------
    binary file
        The file itself, or else a temporary copy.
    """
    with open_unpacked(path) as (source, packed):
        size = path.stat().st_size
        if not packed and (end := _end_of_hdus(source, size, check)) == size:
            yield source
            return
        with tempfile.TemporaryFile() as copy:
            if packed:
                _unpack(source, copy, check)
            else:
                _copy(source, copy, end)
            copy.flush()
            with open(copy.fileno(), "rb", closefd=False) as readable:
                readable.seek(0)
                yield readable
