"""Decompress a FITS file one HDU at a time, checking each header before its data are read.

astropy alone would decompress a whole file just to count its HDUs, treat a truncated compressed
file as a shorter valid one, and parse trailing junk bytes as another header.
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

# A callback that receives each header before its data are read, and raises to reject the file.
HeaderCheck = Callable[[fits.Header], None]

RECORD_BYTES = 2880  # The size of a FITS block, fixed by the standard.
_CHUNK = 2**22  # Number of bytes to copy per read.
_END_CARD = re.compile(rb"(?:.{80})*?END(?![A-Z0-9_-])", re.DOTALL)
_COUNT_CARD = re.compile(r"Z?NAXIS\d*|ZTILE\d+|[PG]COUNT|TFIELDS")
_MAX_AXES_OR_COLUMNS = 999  # The maximum NAXIS or TFIELDS that the FITS standard allows.


def _only_member(stream: IO[bytes]) -> IO[bytes]:
    """Open the only file in a zip archive. Raise InputError if it is encrypted or not alone."""
    archive = zipfile.ZipFile(stream)
    members = archive.infolist()
    if len(members) != 1 or members[0].flag_bits & 1:
        raise InputError("a zip archive must hold one file, with no password; unpack it first")
    return archive.open(members[0])


# The function that opens each compression format, keyed by a pattern for the file's magic bytes.
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


@contextmanager
def open_unpacked(path: Path, unzip: bool = True) -> Iterator[tuple[IO[bytes], bool]]:
    """Open a file for binary reading, decompressing gzip, bzip2, xz and (if `unzip` is true) zip.

    Yield the stream and whether the file is compressed. The first bytes identify the compression.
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
    """Yield each FITS header and its raw bytes. The caller must skip or read each HDU's data."""
    if not (record := stream.read(RECORD_BYTES)).startswith(b"SIMPLE"):
        raise ValueError("the file does not begin with SIMPLE")
    budget = MAX_HEADER_BYTES // RECORD_BYTES
    while True:
        records = [record]
        while (
            len(record) == RECORD_BYTES and len(records) <= budget and not _END_CARD.match(record)
        ):
            records.append(record := stream.read(RECORD_BYTES))
        if (budget := budget - len(records)) < 0:
            raise InputError(f"the headers are over the limit of {MAX_HEADER_BYTES // 2**20} MB")
        if len(record) < RECORD_BYTES:
            raise EOFError
        text = b"".join(records)
        yield _check_counts(fits.Header.fromstring(text)), text
        if not (record := stream.read(RECORD_BYTES)).startswith(b"XTENSION"):
            return


def _check_counts(header: fits.Header) -> fits.Header:
    """Return the header, or raise ValueError if a size keyword such as NAXIS or BITPIX is invalid.

    astropy does not validate these keywords, and a wrong value can make it seek backwards or hang.
    """
    for card in header.cards:
        if _COUNT_CARD.fullmatch(card.keyword):
            bounded = card.keyword.endswith(("NAXIS", "TFIELDS"))
            maximum = _MAX_AXES_OR_COLUMNS if bounded else math.inf
            minimum = 1 if card.keyword.startswith("ZTILE") else 0
            if type(card.value) is not int or not minimum <= card.value <= maximum:
                raise ValueError(f"{card.keyword} is {card.value!r}")
    if header["BITPIX"] not in (8, 16, 32, 64, -32, -64):
        raise ValueError(f"BITPIX is {header['BITPIX']!r}")
    return header


def _check_unpacked_size(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(f"the file unpacks to over {MAX_UNPACKED_BYTES // 2**30} GB, the limit")


def _copy(source: IO[bytes], copy: IO[bytes], size: int) -> None:
    """Copy exactly `size` bytes, or raise EOFError."""
    while size:
        if not (chunk := source.read(min(size, _CHUNK))):
            raise EOFError
        size -= copy.write(chunk)


def _unpack(source: IO[bytes], copy: IO[bytes], check: HeaderCheck) -> None:
    """Copy the HDUs of a decompressing stream to `copy`, calling `check` on each header first."""
    for header, text in read_headers(source):
        check(header)
        copy.write(text)
        _check_unpacked_size(copy.tell() + header.data_size_padded)
        _copy(source, copy, header.data_size_padded)
    while source.read(_CHUNK):  # Read to the end, so that the decompressor verifies its checksum.
        _check_unpacked_size(source.tell())


def _end_of_hdus(stream: IO[bytes], size: int, check: HeaderCheck) -> int:
    """Check an uncompressed file's headers, and return the byte offset where its last HDU ends."""
    for header, _ in read_headers(stream):
        check(header)
        if (end := stream.tell() + header.data_size_padded) > size:
            raise EOFError
        stream.seek(end)
    stream.seek(0)
    return end


@contextmanager
def plain_fits(path: Path, check: HeaderCheck) -> Iterator[IO[bytes]]:
    """Open a FITS file as an uncompressed stream of complete HDUs, without any trailing junk.

    The stream is the file itself if possible, and otherwise a temporary copy. `check` is called
    with each header before its data are read, and may raise an exception.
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
