"""Identify the recognised columns of a position table, and store their cells as text.

A column's *role* is the standard name of its quantity: for example, XWIN_IMAGE has the role "x".
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from astropy.table import Table
from astropy.time import Time

from pixelpsf.errors import InputError

# CDS tables store RA and Dec in separate columns for hours (or sign and degrees), minutes, seconds.
SEXAGESIMAL_PARTS = {"ra": ("rah", "ram", "ras"), "dec": ("de-", "ded", "dem", "des")}
GALACTIC = ("glon", "glat")
_PARTS = [part for parts in SEXAGESIMAL_PARTS.values() for part in parts]
# The accepted column names for each quantity, in order of preference.
_COLUMN_NAMES = {
    "x": "x x_fit x_centroid xcentroid xwin_image x_image",
    "y": "y y_fit y_centroid ycentroid ywin_image y_image",
    "ra": "ra raj2000 ra_icrs alphawin_j2000 alpha_j2000 x_world radeg raicrs _raj2000",
    "dec": "dec dej2000 de_icrs deltawin_j2000 delta_j2000 y_world dedeg deicrs _dej2000",
    "glon": "glon _glon l gal_l gal_lon",
    "glat": "glat _glat b gal_b gal_lat",
    "pmra": "pmra pm_ra_cosdec pm_ra",
    "pmdec": "pmdec pmde pm_dec",
    "epoch": "ref_epoch refepoch epoch",
    "chip": "chip ccdchip",
    "frame": "frame",
    "colour": "colour color",
    "comparison": "comparison",
    "forced": "forced",
    "name": "name",
} | {part: part for part in _PARTS}
_UNIT_IN_NAME = re.compile(r"[(\[]((?:pix|px|deg)\w*|[^()\[\]]{0,20}(?:yr|year)[-*^1]*)[)\]]$")


@dataclass(frozen=True)
class Column:
    """One table column: its name in the file, its cells as text, its unit and its description."""

    name: str
    cells: list[str]
    unit: str = ""
    description: str = ""


@dataclass(frozen=True)
class RawTable:
    """The recognised columns of a position table, before their text is converted to numbers."""

    header: list[str]  # The names of all columns in the file.
    columns: dict[str, Column]  # The recognised columns, keyed by quantity, such as "x" or "ra".
    row_numbers: Sequence[int]  # The number that identifies each row in error messages.
    row_word: str = "row"  # What error messages call a row: "row", or "line" for a text file.
    first_pixel: float = 0.0  # The table's coordinate for the centre of the first pixel.
    stacked: bool = False  # Whether x and y span the whole detector, with chips stacked along y.


def column_key(name: str) -> str:
    """Normalise a column name: lower case, underscores for spaces, and no unit in brackets."""
    return _UNIT_IN_NAME.sub("", name.casefold()).strip().replace(" ", "_")


def unit_in_name(name: str) -> str:
    """Return the unit in brackets at the end of a column name, as in "x [pix]", or "" if none."""
    return match[1] if (match := _UNIT_IN_NAME.search(name.casefold())) else ""


def find_columns(header: list[str]) -> dict[str, int]:
    """Map each recognised quantity, such as "x" or "ra", to its column's index in `header`.

    Case is ignored. The result is empty unless the header has a pair of coordinates.
    """
    indices = {column_key(header[index]): index for index in reversed(range(len(header)))}
    found = {}
    for role, names in _COLUMN_NAMES.items():
        if name := next((name for name in names.split() if name in indices), None):
            found[role] = indices[name]
    if any(found.keys() >= pair for pair in ({"x", "y"}, {"ra", "dec"}, set(_PARTS))):
        return {role: index for role, index in found.items() if role not in GALACTIC}
    # A column B may be a magnitude, so l and b count only in the same case, and as a last resort.
    keys = [column_key(header[found[role]]) for role in GALACTIC if role in found]
    cases = {header[found[role]][0].isupper() for role in GALACTIC if role in found}
    return found if len(keys) == 2 and (keys != ["l", "b"] or len(cases) == 1) else {}


def from_astropy(table: Table) -> RawTable:
    """Extract the recognised columns of an astropy table as text. Masked cells become ""."""
    columns = {}
    for role, index in find_columns(table.colnames).items():
        column, name = table.columns[index], table.colnames[index]
        if isinstance(column, Time):
            column = Table.Column(column.jyear)
        if not isinstance(column, Table.Column) or column.ndim > 1:
            if role in ("colour", "name"):  # These are optional; a colour may be an RGB triple.
                continue
            raise InputError(f"column {name} must have one value per row")
        unit = "" if column.unit is None else str(column.unit)
        columns[role] = Column(name, [*map(_text, column.tolist())], unit, column.description or "")
    if not columns:
        raise InputError("no columns named x and y, ra and dec, or l and b")
    return RawTable(table.colnames, columns, range(1, len(table) + 1))


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return "" if value is None else str(value).strip()
