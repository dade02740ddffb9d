"""Delimited text as editors and spreadsheets save it."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Callable

from pixelpsf.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# A spreadsheet's #N/A or #REF! is a bad value, not a comment.
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$|#+$)")
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(\{0}\d{{3}})+"


def decode(raw: bytes) -> list[str]:
    """The lines of a text file, in UTF-8, UTF-16, UTF-32 or a one-byte code page."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Only a frame's name could depend on the code page, and an unknown name is reported.
        text = re.sub(
            "[\udc80-\udcff]",
            lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"),
            raw.decode("utf-8", "surrogateescape"),
        )
    if "\0" in text or raw.startswith(b"PK\x03\x04"):
        raise InputError("not a text or FITS table; save a spreadsheet as CSV")
    return re.split(r"\r\n|\r|\n", text.replace("\ufeff", "").rstrip("\x1a"))


def tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u200b", "").strip()


def _split(lines: list[str], delimiter: str) -> list[tuple[int, list[str]]]:
    """Rows of cells with the number of their last line; a quoted cell may span lines."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, [tidy(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None


def read_columns(
    lines: list[str], is_header: Callable[[list[str]], bool]
) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header's cells, and the rows below it with their line numbers.

    The header is the first line that `is_header` accepts; it also settles the delimiter.
    """
    for start, line in enumerate(lines):
        for delimiter in ",;\t| ":
            header = _split([line.lstrip("# ")], delimiter)[0][1]
            if not is_header(header):
                continue
            below = lines[start + 1 :]
            rows = [
                (number + start + 1, cells)
                for number, cells in _split(below, delimiter)
                if any(cell.strip("-") for cell in cells)
                and not _COMMENT.match(cells[0])
                and cells != header
            ]
            for number, cells in rows:
                if any(cells[len(header) :]):
                    raise InputError(
                        f"line {number} has {len(cells)} values under {len(header)} column names; "
                        "decimal commas need semicolons between the columns"
                    )
            return header, [(n, cells + [""] * (len(header) - len(cells))) for n, cells in rows]
    raise InputError("no header line names the columns x and y, or ra and dec")


def decimal_mark(cells: list[tuple[int, str]]) -> str:
    """Whether a table's numbers use "." or ",". A table that allows both readings is refused."""
    votes: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        marks = [character for character in cell if character in ".,"]
        if marks and not re.fullmatch(_GROUPED.format(marks[-1]), cell):
            votes.setdefault(marks[-1], (line, cell))
    if len(votes) == 2:
        line, cell = max(votes.values())
        raise InputError(f"line {line}: {cell!r} mixes decimal points and commas; use one of them")
    if not votes:
        for line, cell in cells:
            if "," in cell:
                raise InputError(
                    f"line {line}: the comma in {cell!r} could mark decimals or thousands; "
                    "write numbers with a decimal point"
                )
    return next(iter(votes), ".")


def parse_number(cell: str, mark: str) -> float | None:
    """The value of a cell whose decimal mark is `mark`; None if it is not a number."""
    whole, *fraction = cell.split(mark, 1)
    for separator in ",.' ".replace(mark, ""):
        if re.fullmatch(_GROUPED.format(separator), whole):
            whole = whole.replace(separator, "")
    text = ".".join([whole, *fraction])
    return float(text) if _NUMBER.fullmatch(text) else None
