"""Detect the format of a position table from its content, and parse it with a suitable reader."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from astropy.io import ascii, fits, votable
from astropy.table import Table

from pixelpsf.errors import InputError
from pixelpsf.images.tables import limits
from pixelpsf.images.tables.columns import RawTable, find_columns, from_astropy
from pixelpsf.images.tables.delimited import decode, header_lines, read_delimited, split_lines

_MAX_FITS_COLUMNS = 999  # The maximum that the FITS standard allows.
# Maximum characters per line. IRAF writes 80, and astropy's time is quadratic in the line length.
_MAX_DAOPHOT_LINE = 1000
_DOLPHOT_COLUMNS = 19  # The minimum number of columns in a row that is recognised as DOLPHOT's.


def parse_table(content: bytes) -> RawTable:
    """Detect the format of a decompressed file, and return its recognised columns as text."""
    if content.startswith(b"SIMPLE  ="):
        with _parsing("FITS"):
            return _read_fits(content)
    text = decode(content)
    limits.check_powers(text)
    if start := re.search(r"<(\w+:)?VOTABLE\b", text, re.I):
        # Discard everything before the root element: a title, an encoding declaration that no
        # longer applies, and any XML entity definitions, which must not be expanded.
        with _parsing("VOTable"):
            return _read_votable(text[start.start() :].encode())
    lines = split_lines(text)
    top = "\n".join(lines[: limits.MAX_HEADER])
    for name, (signature, read) in _TEXT_FORMATS.items():
        if start := re.search(signature, top, re.M | re.I):
            with _parsing(name):
                return read(lines, top.count("\n", 0, start.start()))
    start = re.search(_DOLPHOT_ROW, top, re.M)
    if start and all(len(names) < _DOLPHOT_COLUMNS for (_, names), _ in header_lines(lines)):
        return _read_dolphot(lines, top.count("\n", 0, start.start()), start["between"][0])
    return read_delimited(lines)


@contextmanager
def _parsing(name: str) -> Iterator[None]:
    """Silence a parser's warnings, and convert its errors to an InputError naming the format."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # The parsers raise many different exception types on bad input.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"not valid {name}: {cause}") from None


def _require_one_table(count: int) -> None:
    if count != 1:
        raise InputError(
            f"the file has {count} tables with columns x and y, or ra and dec; it needs exactly one"
        )


def _read_fits(content: bytes) -> RawTable:
    # The HDU list is not closed, because closing it reads every header. That would never end for a
    # corrupt file in which a negative data size points back to an earlier header.
    hdus, tables = fits.open(io.BytesIO(content), disable_image_compression=True), []
    for hdu in islice(hdus, limits.MAX_HEADER):
        if hdu.size < 0 or hdu.fileinfo()["datLoc"] + hdu.size > len(content):
            raise InputError("the file is truncated or corrupt; copy or download it again")
        if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
            limits.require_at_most(hdu.header["TFIELDS"], _MAX_FITS_COLUMNS, "columns in FITS")
            limits.check_powers(str(hdu.header["TUNIT*"]))
            tables += [hdu] if find_columns(hdu.columns.names) else []
    _require_one_table(len(tables))
    limits.require_size(tables[0].header["NAXIS2"], tables[0].columns.dtype.itemsize)
    return from_astropy(Table.read(tables[0], unit_parse_strict="silent"))


def _read_votable(xml: bytes) -> RawTable:
    limits.check_votable(xml)
    document = votable.parse(io.BytesIO(xml), verify="ignore")
    tables = [t for t in document.iter_tables() if find_columns([f.name for f in t.fields])]
    _require_one_table(len(tables))
    raw = from_astropy(tables[0].to_table(use_names_over_ids=True))
    if "ra" in raw.columns and "epoch" not in raw.columns:
        ra = raw.columns["ra"]
        system = next(field.ref for field in tables[0].fields if field.name == ra.name)
        epochs = [f"Ep={c.epoch}" for c in document.iter_coosys() if system == c.ID]
        raw.columns["ra"] = replace(ra, description=" ".join([ra.description, *epochs]))
    return raw


def _parse_ascii(kind: type, lines: list[str], width: int = 0) -> tuple[Table, ascii.BaseReader]:
    """Check the table's size, then parse it with astropy. `width` is the declared bytes per row."""
    limits.require_size(len(lines), max(width, *map(len, lines)))
    reader = ascii.get_reader(kind, fill_values=[("", "0")])  # Blank cells are masked.
    return reader.read(lines), reader


def _read_latex(kind: type, lines: list[str], start: int) -> RawTable:
    return from_astropy(_parse_ascii(kind, lines[start:])[0])


def _read_ecsv(lines: list[str], start: int) -> RawTable:
    below = [line.strip() for line in lines[start + 1 :]]
    comments = [line[1:] for line in below if line.startswith("#") and not line.startswith("##")]
    header = textwrap.dedent("\n".join(comments))
    limits.check_yaml(header)
    shapes = re.findall(r"\b[a-z]+\d*\[([\d, ]+)\]", header)  # Array shapes, as in float64[3,3].
    width = sum(8 * math.prod(map(int, re.findall(r"\d+", shape))) for shape in shapes)
    return from_astropy(_parse_ascii(ascii.Ecsv, [lines[start].strip().upper(), *below], width)[0])


def _read_sextractor(lines: list[str], start: int) -> RawTable:
    lines = [line.strip() for line in lines[start:]]
    numbers = [int(match[1]) for line in lines if (match := re.match(r"#\s*(\d+)", line))]
    limits.require_at_most(max(numbers), limits.MAX_HEADER, "columns")
    return from_astropy(_parse_ascii(ascii.SExtractor, lines)[0])


def _read_daophot(lines: list[str], start: int) -> RawTable:
    formats = " ".join(line for line in lines if line.startswith("#F"))
    widths = [*map(len, lines), *map(int, re.findall(r"%-?(\d+)", formats))]
    limits.require_at_most(max(widths), _MAX_DAOPHOT_LINE, "characters in a DAOPHOT line")
    table, _ = _parse_ascii(ascii.Daophot, lines[start:])
    for name in table.colnames:
        if name.upper() in ("XCENTER", "YCENTER"):
            table.rename_column(name, name[0])
    return replace(from_astropy(table), first_pixel=1)


def _read_fixed_width(kind: type, lines: list[str], start: int) -> RawTable:
    """Read a fixed-width CDS or IPAC table, and check that no text lies between its columns.

    Without the check, astropy would silently split a misaligned row into wrong numbers.
    """
    lines = [line for line in lines[start:] if line.strip()]
    spans = (re.match(r"\s*(?:(\d+)\s*-\s*)?(\d+)\s+[AIFEaife]", line) for line in lines)
    width = sum(abs(int(span[2]) - int(span[1] or span[2])) + 1 for span in spans if span)
    table, reader = _parse_ascii(kind, lines, width)
    in_gap = np.ones(max(map(len, lines)), bool)
    for column in reader.header.cols:
        in_gap[column.start : column.end] = False
    gaps = np.flatnonzero(in_gap[: max(column.end for column in reader.header.cols)]).tolist()
    for number, row in enumerate(reader.data.data_lines, 1):
        if any(row[gap : gap + 1] not in ("", " ", "|", ":") for gap in gaps):
            raise InputError(f"row {number} does not line up with the columns of the header")
    return from_astropy(table)


def _read_regions(lines: list[str], start: int) -> RawTable:
    """Read the centres of DS9 regions, as 0-based pixels or ICRS degrees."""
    from regions import PixelRegion, Regions

    # If the "# Region file" line is missing, keep the lines above the first shape, because they may
    # state the coordinate system.
    text = "\n".join(lines[start if lines[start].lstrip().startswith("#") else 0 :])
    limits.require_at_most(text.count("\n") + text.count(";"), limits.MAX_REGIONS, "DS9 regions")
    if re.search(r"^[ \t]*physical\b", text, re.M | re.I):
        raise InputError("DS9 physical coordinates are offset in subarrays; save as image or icrs")
    # Decimal commas look like extra parameters, which the `regions` package would silently drop.
    if re.search(r"\b(circle[ \t]*+\([^,)]*+,|point[ \t]*+\()([^,)]*+,){2}", text, re.I):
        raise InputError("a DS9 region has too many numbers; write them with decimal points")
    warnings.simplefilter("error", UserWarning)  # `regions` only warns when it skips a line.
    regions = [r for r in Regions.parse(text, format="ds9") if r.meta.get("include", 1)]
    in_pixels = {isinstance(region, PixelRegion) for region in regions}
    if len(in_pixels) > 1 or not all(hasattr(region, "center") for region in regions):
        raise InputError(
            "DS9 regions must each have a centre, and be all in pixels or all on the sky"
        )
    if True in in_pixels:  # The `regions` package has already converted the pixels to 0-based.
        names, values = ["x", "y"], [region.center.xy for region in regions]
    else:
        centres = [region.center.icrs for region in regions]
        names, values = ["ra", "dec"], [(centre.ra.deg, centre.dec.deg) for centre in centres]
    return from_astropy(Table(np.array(values, float).reshape(-1, 2), names=names))


def _read_hst1pass(lines: list[str], start: int) -> RawTable:
    """Read an hst1pass star list, whose column names are letters padded with dots, as in "..x..".

    The columns X and Y (corrected for charge-transfer inefficiency) are used if x and y are absent.
    """
    header = lines[start].replace(".", "")
    letters = re.findall(r"\w+", header)
    names = {}
    for role, letter in {"x": "x", "y": "y", "ra": "r", "dec": "d"}.items():
        names[letter if letter in letters else letter.upper()] = role
    header = re.sub(r"\w+", lambda letter: names.get(letter[0], "unused"), header)
    renamed = [""] * start + [header] + lines[start + 1 :]
    if not next(header_lines(renamed), None):
        raise InputError("an hst1pass list needs the columns x and y, X and Y, or r and d")
    return replace(read_delimited(renamed), first_pixel=1, stacked=True)


def _read_dolphot(lines: list[str], start: int, delimiter: str) -> RawTable:
    """Read DOLPHOT output, whose rows start with extension, chip, x and y (reference image)."""
    rows = [re.split(f"[{delimiter}\\s]+", line.strip(), maxsplit=4)[:4] for line in lines]
    rows = [row if n >= start and row[0][:1] not in ("", "#") else [] for n, row in enumerate(rows)]
    if len({tuple(row[:2]) for row in rows if row}) > 1:
        raise InputError(
            "the DOLPHOT list's first two columns name several extensions or chips; "
            "keep only the rows of one chip, and name that chip with chip="
        )
    raw = read_delimited(["x\ty"] + ["\t".join(row[2:]) for row in rows])
    return replace(raw, row_numbers=[n - 1 for n in raw.row_numbers], first_pixel=0.5)


# DOLPHOT output has no header, so it is recognised by its rows: the first two values are integers,
# and the 11th is the object type, from 1 to 5.
_GAP = r"(?:[ \t]++|(?P=between))"
_EIGHT_NUMBERS = rf"(?:{_GAP}[-+]?(?:\d++(?:[.,]\d++)??(?:[eE][-+]?\d++)?|nan|inf)){{8}}"
_DOLPHOT_ROW = (
    rf"^[ \t]*+\d++(?P<between>[ \t]++|[,;|])\d++{_EIGHT_NUMBERS}{_GAP}[1-5]{_EIGHT_NUMBERS}"
)
# An IPAC header is a line of column names between bars, followed by either a line of column types
# or a data row without bars.
_IPAC_HEADER = (
    r"^\|(?:[ -]*+[a-z_][^|\n]*+\|)++[ \t]*+\n"
    r"(?:\|(?:[ -]*+[cdfilr][a-z]*+[ -]*+\|)++[ \t]*+$|(?=[^|\n]*\d)[^|\n]*+$)"
)
# For each text format: a pattern that matches the table's first line, and the function that reads
# the table. Text above that first line is treated as a title.
_TEXT_FORMATS: dict[str, tuple[str, Callable[[list[str], int], RawTable]]] = {
    "ECSV": (r"^[ \t]*+#[ \t]*+%ECSV", _read_ecsv),
    "CDS": (r"^Byte-by-byte Description", partial(_read_fixed_width, ascii.Cds)),
    "IPAC": (_IPAC_HEADER, partial(_read_fixed_width, ascii.Ipac)),
    "DAOPHOT": (r"^#N .*\n#U ", _read_daophot),
    "hst1pass": (r"^#[.\w \t,;|]*?\.\.[xur]\.\.", _read_hst1pass),
    "SExtractor": (r"^[ \t]*+#[ \t]++1[ \t]++\w++.*\n[ \t]*+#[ \t]++\d++[ \t]", _read_sextractor),
    "AASTeX": (r"^[ \t]*+\\begin\{deluxetable", partial(_read_latex, ascii.AASTex)),
    "LaTeX": (r"^[ \t]*+\\begin\{tabular", partial(_read_latex, ascii.Latex)),
    "DS9 regions": (r"^[ \t]*+# Region file|(^|;)[ \t]*+(circle|point)[ \t]*+\(", _read_regions),
}
