"""Convert a position table's text to 0-based pixels, degrees, mas per year and Julian years."""

import contextlib
import re
import warnings
from collections.abc import Iterable

import numpy as np
from astropy import units
from astropy.coordinates import Angle, SkyCoord

from pixelpsf.errors import InputError
from pixelpsf.images.tables.columns import (
    GALACTIC,
    SEXAGESIMAL_PARTS,
    Column,
    RawTable,
    column_key,
    unit_in_name,
)
from pixelpsf.images.tables.delimited import NUMBER
from pixelpsf.psf.grid import Array

_PIXELS, _SKY, _MOTION = ("x", "y", "chip"), ("ra", "dec"), ("pmra", "pmdec")
# The valid range of each quantity after unit conversion. The limit on proper motion (mas per year)
# allows for the fastest known star, Barnard's star, at 10,400.
_RANGES = {
    **dict.fromkeys(("ra", "glon"), (-360, 360)),
    **dict.fromkeys(("dec", "glat"), (-90, 90)),
    "chip": (0, 999),
    "epoch": (1800, 2200),
    "colour": (-1e6, 1e6),
    **dict.fromkeys(("x", "y"), (-1e6, 1e6)),
    **dict.fromkeys(_MOTION, (-2e4, 2e4)),
}
_MISSING = re.compile(r"|-+|\.+|nan|null|none|#?n/?a|indef", re.I)
_TRUE = re.compile(r"t|true|y|yes|x|1([.,]0*)?", re.I)
_FALSE = re.compile(r"f|false|n|no|0([.,]0*)?", re.I)
_MAX_CELL_LENGTH = 100  # Maximum number of characters in a numeric cell.
# Pattern for an integer with thousands separators, such as 1,234. `format` inserts the separator.
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(\{0}\d{{3}})+"
# Matches an epoch in a VizieR column description, such as "at Ep=2016.0" or "Epoch=J2000".
_STATED_EPOCH = re.compile(r"\bep(?:och)?[ =]{1,3}J?(\d{4}(?:\.\d+)?)\b", re.I)


def read_values(raw: RawTable, prefer_sky: bool) -> tuple[dict[str, Array], bool]:
    """Convert and validate a table's cells, and return the arrays by quantity and `on_sky`.

    `on_sky` is true if RA and Dec define the positions: the table has no x and y, or `prefer_sky`
    is true and it has no `frame` column. Otherwise any RA and Dec only cross-check x and y, and
    their invalid cells become NaN.
    """
    found = _join_sexagesimals(raw.columns) | raw.columns
    has_pixels = found.keys() >= {"x", "y"}
    has_sky = any(found.keys() >= {*pair} for pair in (_SKY, GALACTIC))
    on_sky = has_sky and (not has_pixels or (prefer_sky and "frame" not in found))
    values = {} if on_sky else _read_numbers(raw, found, _PIXELS)
    for axis in values.keys() & {"x", "y"}:
        from_sextractor = column_key(found[axis].name).endswith("_image")
        values[axis] -= 1 if from_sextractor else raw.first_pixel
    if on_sky:
        values = _read_sky(raw, found, strict=True)
    elif has_sky:
        with contextlib.suppress(InputError):
            values |= _read_sky(raw, found, strict=False)
    with contextlib.suppress(InputError):  # Colour is optional, and may be text such as "red".
        values |= _read_numbers(raw, found, ("colour",), strict=False)
    for role in found.keys() & {"frame", "name"}:
        values[role] = np.array(found[role].cells, object)
    for role in found.keys() & {"comparison", "forced"}:
        values[role] = _read_booleans(raw, found[role])
    return values, on_sky


def _read_booleans(raw: RawTable, column: Column) -> Array:
    """Convert a column to booleans, treating missing values as false."""
    for number, cell in zip(raw.row_numbers, column.cells, strict=True):
        if not any(kind.fullmatch(cell) for kind in (_TRUE, _FALSE, _MISSING)):
            location = f"{raw.row_word} {number}"
            raise InputError(f"{location}: {column.name} must be true or false, not {cell[:20]!r}")
    return np.array([bool(_TRUE.fullmatch(cell)) for cell in column.cells])


def _join_sexagesimals(found: dict[str, Column]) -> dict[str, Column]:
    """Combine a CDS table's hour (or degree), minute and second columns into "ra" and "dec"."""
    joined = {}
    for role, parts in SEXAGESIMAL_PARTS.items():
        if found.keys() >= {*parts}:
            rows = zip(*(found[part].cells for part in parts), strict=True)
            joined[role] = Column(role, ["".join(row[:-3]) + ":".join(row[-3:]) for row in rows])
    return joined


def _read_sky(raw: RawTable, found: dict[str, Column], strict: bool) -> dict[str, Array]:
    """Read RA and Dec, plus the proper motions and their reference epochs if the table has them."""
    if found.keys() >= {*GALACTIC}:
        galactic = _read_numbers(raw, found, GALACTIC).values()
        sky = SkyCoord(*galactic, unit="deg", frame="galactic").icrs
        values, longitude = {"ra": sky.ra.deg, "dec": sky.dec.deg}, found["glon"]
    else:
        values, longitude = _read_numbers(raw, found, _SKY, strict), found["ra"]
    if found.keys() >= {*_MOTION}:
        values |= _read_numbers(raw, found, _MOTION, strict)
        values["epoch"] = _read_epochs(raw, found | {"ra": longitude})
    return values


def _read_epochs(raw: RawTable, found: dict[str, Column]) -> Array:
    """Return the reference epoch of each row's RA and Dec in Julian years, or NaN if not stated."""
    rows = len(raw.row_numbers)
    if stated := _STATED_EPOCH.search(found["ra"].description):
        return np.full(rows, float(stated[1]))
    # In VizieR's Gaia tables the Epoch column applies to RA_ICRS, while RAJ2000 is at epoch 2000.
    at_2000 = column_key(found["ra"].name).endswith("raj2000")
    if "epoch" not in found or (at_2000 and "ra_icrs" in map(column_key, raw.header)):
        return np.full(rows, 2000.0 if at_2000 else np.nan)
    years = Column("epoch", [cell.lstrip("Jj") for cell in found["epoch"].cells])
    return _read_numbers(raw, {"epoch": years}, ("epoch",), strict=False)["epoch"]


def _read_numbers(
    raw: RawTable, found: dict[str, Column], roles: tuple[str, ...], strict: bool = True
) -> dict[str, Array]:
    """Convert the columns named in `roles` to numbers, skipping any that the table lacks.

    An invalid cell raises InputError if `strict` is true, and otherwise becomes NaN.
    """
    columns = {role: found[role] for role in roles if role in found}
    decimal_mark = _decimal_mark(
        pair for c in columns.values() for pair in zip(raw.row_numbers, c.cells, strict=True)
    )
    keys, values = [column_key(name) for name in raw.header], {}
    for role, column in columns.items():
        if keys.count(column_key(column.name)) > 1:
            raise InputError(f"two columns are named {column.name}")
        scale = _unit_factor(role, column)
        values[role] = np.array(
            [_parse_cell(role, cell, decimal_mark, scale) for cell in column.cells]
        )
        for row in np.flatnonzero(np.isnan(values[role])).tolist() if strict else ():
            if not (role in _MOTION and _MISSING.fullmatch(column.cells[row])):
                location, cell = f"{raw.row_word} {raw.row_numbers[row]}", column.cells[row]
                raise InputError(f"{location}: {cell[:_MAX_CELL_LENGTH]!r} is not a valid {role}")
    return values


def _unit_factor(role: str, column: Column) -> float:
    """Return the factor that converts a column to degrees or mas per year; 1 for other columns."""
    name = (column.unit or unit_in_name(column.name)).casefold().strip("-")
    degrees = _convert_unit("hourangle" if name in ("h", "hour", "hours") else name, "deg")
    if role in ("x", "y") and degrees:
        raise InputError(f"column {column.name} is in {name}, not in pixels")
    if role in _MOTION and name:
        if speed := _convert_unit(name.replace("year", "yr"), "mas/yr"):
            return speed
        raise InputError(f"column {column.name} is in {name}, not in an angle per year")
    return degrees if role in (*_SKY, *GALACTIC) and degrees else 1.0


def _convert_unit(name: str, wanted: str) -> float | None:
    """Return the factor from unit `name` to unit `wanted`; None if unknown or incompatible."""
    for style in ("generic", "cds"):
        with contextlib.suppress(ValueError, ArithmeticError, TypeError):
            return float(units.Unit(name, format=style).to(wanted))
    return None


def _parse_cell(role: str, cell: str, decimal_mark: str, scale: float) -> float:
    """Parse a number (times `scale`) or a sexagesimal angle; NaN if invalid or out of range."""
    if len(cell) > _MAX_CELL_LENGTH:
        return np.nan
    value = _parse_number(cell, decimal_mark)
    if value is not None:
        value *= scale
    elif role in _SKY and len(re.findall(r"[\d.,]+", cell)) == 3:
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            angle = cell.replace(decimal_mark, ".").lower()
            value = Angle(angle, "hourangle" if role == "ra" else "deg").deg
    low, high = _RANGES[role]
    if value is None or not low <= value <= high or (role == "chip" and value % 1):
        return np.nan
    return value


def _decimal_mark(cells: Iterable[tuple[int, str]]) -> str:
    """Infer whether the decimal separator is "." or "," from (line number, cell) pairs.

    Raise InputError if the cells mix both separators or are ambiguous, as "1,234" is.
    """
    examples: dict[str, tuple[int, str]] = {}
    ambiguous = None
    for line, cell in cells:
        decimal_mark = max(".,", key=cell.rfind)
        if decimal_mark in examples or decimal_mark not in cell or not cell.strip("."):
            continue
        if not re.fullmatch(_GROUPED.format(decimal_mark), cell):
            examples[decimal_mark] = line, cell
        elif decimal_mark == ",":
            ambiguous = ambiguous or (line, cell)
    if len(examples) == 2:
        line, cell = max(examples.values())
        raise InputError(f"line {line}: {cell!r} mixes decimal points and commas; use one of them")
    if ambiguous and not examples:
        raise InputError(
            f"line {ambiguous[0]}: the comma in {ambiguous[1]!r} could mark decimals or thousands; "
            "write numbers with a decimal point"
        )
    return next(iter(examples), ".")


def _parse_number(cell: str, decimal_mark: str) -> float | None:
    """Parse a number that may have thousands separators. Return None for any other text."""
    if decimal_mark == "." and NUMBER.fullmatch(cell):
        return float(cell)
    whole, *fraction = cell.split(decimal_mark, 1)
    for separator in ",.' ".replace(decimal_mark, ""):
        if re.fullmatch(_GROUPED.format(separator), whole):
            whole = whole.replace(separator, "")
    text = ".".join([whole, *fraction])
    return float(text) if NUMBER.fullmatch(text) else None
