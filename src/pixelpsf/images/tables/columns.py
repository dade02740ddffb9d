"""Finding the columns that we use in a table, and holding them as text whatever the format.

A column's *role* is our name for what it holds, such as "x" for XWIN_IMAGE.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from astropy.table import Table
from astropy.time import Time

from pixelpsf.errors import InputError

# As CDS tables split them: hours or signed degrees, minutes and seconds.
SEXAGESIMAL_PARTS = {"ra": ("rah", "ram", "ras"), "dec": ("de-", "ded", "dem", "des")}
_PARTS = [part for parts in SEXAGESIMAL_PARTS.values() for part in parts]
# Each quantity's column names, best first.
_COLUMN_NAMES = {
    "x": "x x_fit x_centroid xcentroid xwin_image x_image",
    "y": "y y_fit y_centroid ycentroid ywin_image y_image",
    "ra": "ra raj2000 ra_icrs alphawin_j2000 alpha_j2000 x_world radeg raicrs _raj2000",
    "dec": "dec dej2000 de_icrs deltawin_j2000 delta_j2000 y_world dedeg deicrs _dej2000",
    "pmra": "pmra pm_ra_cosdec pm_ra",
    "pmdec": "pmdec pmde pm_dec",
    "epoch": "ref_epoch refepoch epoch",
    "chip": "chip ccdchip",
    "frame": "frame",
    "colour": "colour color",
    "comparison": "comparison",
} | {part: part for part in _PARTS}
_UNIT_IN_NAME = re.compile(r"[(\[]((?:pix|px|deg)\w*|[^()\[\]]{0,20}(?:yr|year)[-*^1]*)[)\]]$")


@dataclass(frozen=True)
class Column:
    """One column as text: its name in the file, its cells, and any unit and description."""

    name: str
    cells: list[str]
    unit: str = ""
    description: str = ""


@dataclass(frozen=True)
class RawTable:
    """The columns that were found in a table, before their text is converted.

    Attributes
    ----------
    header : list[str]
        Every column's name.
    columns : dict[str, Column]
        By role.
    row_numbers : Sequence[int]
        The number by which a message refers to each row.
    row_word : str
        What those count: "row", or "line" of a text file.
    first_pixel : float
        The coordinate of the first pixel's centre.
    stacked : bool
        Whether pixels are of the whole detector, with its chips one above the other.
    """

    header: list[str]
    columns: dict[str, Column]
    row_numbers: Sequence[int]
    row_word: str = "row"
    first_pixel: float = 0.0
    stacked: bool = False


def column_key(name: str) -> str:
    """A column's name in lower case, with underscores for spaces and no unit in brackets."""
    return _UNIT_IN_NAME.sub("", name.casefold()).strip().replace(" ", "_")


def unit_in_name(name: str) -> str:
    """The unit in brackets at the end of a column's name, as in "x [pix]"; "" if none."""
    return match[1] if (match := _UNIT_IN_NAME.search(name.casefold())) else ""


def find_columns(header: list[str]) -> dict[str, int]:
    """Find the columns that we use by their names.

    Parameters
    ----------
    header : list[str]
        Every column's name, in any case.

    Returns
    -------
    dict[str, int]
        Each role's index in the header. It is empty unless there is a pair of coordinates.
    """
    places = {column_key(header[place]): place for place in reversed(range(len(header)))}
    found = {}
    for role, names in _COLUMN_NAMES.items():
        if name := next((name for name in names.split() if name in places), None):
            found[role] = places[name]
    pairs = ({"x", "y"}, {"ra", "dec"}, set(_PARTS))
    return found if any(found.keys() >= pair for pair in pairs) else {}


def from_astropy(table: Table) -> RawTable:
    """Take the columns that we use from an astropy table. Masked cells become ""."""
    columns = {}
    for role, index in find_columns(table.colnames).items():
        column, name = table.columns[index], table.colnames[index]
        if isinstance(column, Time):
            column = Table.Column(column.jyear)
        if not isinstance(column, Table.Column) or column.ndim > 1:
            if role == "colour":  # Such as a plot's.
                continue
            raise InputError(f"column {name} must have one value a row")
        unit = "" if column.unit is None else str(column.unit)
        columns[role] = Column(name, [*map(_text, column.tolist())], unit, column.description or "")
    if not columns:
        raise InputError("no columns named x and y, or ra and dec")
    return RawTable(table.colnames, columns, range(1, len(table) + 1))


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return "" if value is None else str(value).strip()
