"""Read delimited text tables, such as CSV and TSV, as text editors and spreadsheets save them."""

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
# Matches the start of a comment, but not a spreadsheet's error values such as #N/A and #REF!.
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$|#+$)")
# The second line of an RDB table gives each column's width and type.
_RDB_TYPE = re.compile(r"\d*[NS]", re.I)
# The first cell of a spreadsheet's last rows, which are not positions.
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")
# Maximum number of lines to try as the header. A title line may also contain "x" and "y".
_MAX_HEADER_CANDIDATES = 10

_Row = tuple[int, list[str]]


def decode(raw: bytes) -> str:
    """Decode a text file in UTF-8, UTF-16, UTF-32 or Windows-1252, and normalise line endings."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Assume Windows-1252 for bytes that are not UTF-8. A wrong guess can only affect the frame
        # names in the table, and an unknown frame name is reported to the user.
        text = re.sub(
            "[\udc80-\udcff]",
            lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"),
            raw.decode("utf-8", "surrogateescape"),
        )
    if "\0" in text or raw.startswith(b"PK\x03\x04"):
        raise InputError("not a text or FITS table; save a spreadsheet as CSV")
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def split_lines(text: str) -> list[str]:
    """Split text into lines. Raise InputError if there are too many lines, or one is too long."""
    require_at_most(text.count("\n"), MAX_ROWS, "lines")
    lines = text.split("\n")
    require_at_most(max(map(len, lines)), MAX_LINE_LENGTH, "characters in a line")
    return lines


def normalise_cell(cell: str) -> str:
    """Strip whitespace, and replace typographic characters such as the Unicode minus by ASCII."""
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u200b", "").strip()


def _split(lines: list[str], delimiter: str, start: int = 0) -> Iterator[_Row]:
    """Yield each row's last line number (1-based) and cells. A quoted cell may span lines."""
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
    """Yield each line that names x and y, or RA and Dec, and the delimiter that splits it."""
    for number, line in enumerate(lines[:MAX_HEADER], 1):
        for delimiter in ",;\t| ":
            _, cells = next(_split([line.lstrip("# ")], delimiter))
            if find_columns(cells):
                yield (number, cells), delimiter
                break


def _is_rule(cells: list[str]) -> bool:
    return not any(cell.strip("-=:+") for cell in cells)


def _units_and_rows(
    lines: list[str], header: _Row, delimiter: str
) -> tuple[list[str], Iterator[_Row]]:
    """Return the column units (empty if there are none) and the data rows below a header line.

    VizieR writes the units on a line between the header and a horizontal separator line.
    """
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
    """Return the header line and its delimiter.

    A title may also contain "x" and "y", so the best candidate is a line whose next row has a
    numeric coordinate and the same number of cells.
    """
    best, best_score = None, -1
    for header, delimiter in islice(header_lines(lines), _MAX_HEADER_CANDIDATES):
        _, cells = next(_units_and_rows(lines, header, delimiter)[1], (0, []))
        found = find_columns(header[1])
        index = next(found[role] for role in ("x", "ra", "rah", "glon") if role in found)
        numeric = index < len(cells) and bool(NUMBER.match(cells[index]))
        score = numeric + (numeric and len(cells) == len(header[1]))
        if score > best_score:
            best, best_score = (header, delimiter), score
        if score == 2:
            break
    if best is None:
        raise InputError("no header line names the columns x and y, ra and dec, or l and b")
    return best


def read_delimited(lines: list[str]) -> RawTable:
    """Read a table whose cells are separated by commas, semicolons, tabs, bars or spaces.

    Titles, comments and separator lines are skipped. Rows are numbered by their 1-based line.
    """
    (start, names), delimiter = _choose_header(lines)
    units, rows = _units_and_rows(lines, (start, names), delimiter)
    units += [""] * len(names)
    found, columns, numbers = find_columns(names), {}, []
    for role, index in found.items():
        described = re.compile(rf"#Column\W+{re.escape(names[index])}\W", re.I)  # VizieR's format.
        description = next(filter(described.match, lines[:start]), "")
        columns[role] = Column(names[index], [], units[index], description)
    for number, cells in rows:
        if any(cells[len(names) :]):
            raise InputError(
                f"line {number} has {len(cells)} values under {len(names)} column names; "
                "decimal commas need semicolons between the columns"
            )
        if cells[0].casefold().rstrip(":") in _SUMMARIES:
            continue
        numbers.append(number)
        for role, index in found.items():
            columns[role].cells.append(cells[index] if index < len(cells) else "")
    return RawTable(names, columns, numbers, "line")
