"""Delimited text as editors and spreadsheets save it."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import islice

from pixelpsf.errors import InputError
from pixelpsf.images.tables.columns import Column, RawTable, find_columns
from pixelpsf.images.tables.limits import MAX_HEADER, MAX_LINE_LENGTH, MAX_ROWS, require_at_most

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
NUMBER = re.compile(r"[+-]?(\d++\.?\d*|\.\d+)([eE][+-]?\d+)?")
# A spreadsheet's #N/A or #REF! is a bad value, not a comment.
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$|#+$)")
# The second line of an RDB table gives each column's width and type.
_RDB_TYPE = re.compile(r"\d*[NS]", re.I)
# At most this many lines that name positions, such as a title, are tried as the header.
_MAX_HEADER_CANDIDATES = 10

_Row = tuple[int, list[str]]


def decode(raw: bytes) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a one-byte code page."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8")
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
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def split_lines(text: str) -> list[str]:
    """Split text into lines, and refuse too many or too long ones."""
    require_at_most(text.count("\n"), MAX_ROWS, "lines")
    lines = text.split("\n")
    require_at_most(max(map(len, lines)), MAX_LINE_LENGTH, "characters in a line")
    return lines


def normalise_cell(cell: str) -> str:
    """Strip a cell, and replace typographic forms such as the Unicode minus by plain ones."""
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u200b", "").strip()


def _split(lines: list[str], delimiter: str, start: int = 0) -> Iterator[_Row]:
    """Yield rows of cells with the number of their last line; a quoted cell may span lines."""
    below: Iterable[str] = islice(lines, start, None)
    if delimiter == " ":
        below = (line.replace("\t", " ").strip() for line in below)
    reader = csv.reader((line + "\n" for line in below), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield start + reader.line_num, [normalise_cell(cell) for cell in row]
    except csv.Error as error:
        raise InputError(f"line {start + reader.line_num}: {error}") from None


def header_lines(lines: list[str]) -> Iterator[tuple[_Row, str]]:
    """Yield each line that names a pair of coordinates, with the delimiter under which it does."""
    for number, line in enumerate(lines[:MAX_HEADER], 1):
        for delimiter in ",;\t| ":
            _, cells = next(_split([line.lstrip("# ")], delimiter))
            if find_columns(cells):
                yield (number, cells), delimiter
                break


def _is_rule(cells: list[str]) -> bool:
    """Whether a row is empty, or only a horizontal rule."""
    return not any(cell.strip("-=:+") for cell in cells)


def _units_and_rows(
    lines: list[str], header: _Row, delimiter: str
) -> tuple[list[str], Iterator[_Row]]:
    """Read the units and the rows below a header. VizieR has its units between it and a rule."""
    start, names = header
    filled = (row for row in _split(lines, delimiter, start) if any(row[1]))
    (end, first), (_, second) = (next(filled, (start, [])) for _ in range(2))
    has_units = bool(second) and _is_rule(second) and not any(map(NUMBER.match, first))
    has_types = all(map(_RDB_TYPE.fullmatch, filter(None, first)))
    rows = (
        (number, cells)
        for number, cells in _split(lines, delimiter, end if has_units or has_types else start)
        if not _is_rule(cells) and not _COMMENT.match(cells[0]) and cells != names
    )
    return first if has_units and not _is_rule(first) else [], rows


def _choose_header(lines: list[str]) -> tuple[_Row, str]:
    """Choose the header line that best fits the row below it: a title may name x and y too."""
    best, best_fit = None, -1
    for header, delimiter in islice(header_lines(lines), _MAX_HEADER_CANDIDATES):
        _, cells = next(_units_and_rows(lines, header, delimiter)[1], (0, []))
        found = find_columns(header[1])
        place = next(found[role] for role in ("x", "ra", "rah") if role in found)
        numeric = place < len(cells) and bool(NUMBER.match(cells[place]))
        fit = numeric + (numeric and len(cells) == len(header[1]))
        if fit > best_fit:
            best, best_fit = (header, delimiter), fit
        if fit == 2:
            break
    if best is None:
        raise InputError("no header line names the columns x and y, or ra and dec")
    return best


def read_delimited(lines: list[str]) -> RawTable:
    """Read a table whose cells are separated by commas, semicolons, tabs, bars or spaces.

    Parameters
    ----------
    lines : list[str]
        The whole file, which may have a title, comments and rules.

    Returns
    -------
    RawTable
        Its rows are numbered by their lines, from 1.
    """
    (start, names), delimiter = _choose_header(lines)
    units, rows = _units_and_rows(lines, (start, names), delimiter)
    units += [""] * len(names)
    found, columns, numbers = find_columns(names), {}, []
    for role, place in found.items():
        described = re.compile(rf"#Column\W+{re.escape(names[place])}\W", re.I)  # by VizieR
        description = next(filter(described.match, lines[:start]), "")
        columns[role] = Column(names[place], [], units[place], description)
    for number, cells in rows:
        if any(cells[len(names) :]):
            raise InputError(
                f"line {number} has {len(cells)} values under {len(names)} column names; "
                "decimal commas need semicolons between the columns"
            )
        numbers.append(number)
        for role, place in found.items():
            columns[role].cells.append(cells[place] if place < len(cells) else "")
    return RawTable(names, columns, numbers, "line")
