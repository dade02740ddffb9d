"""A sheet's text as 0-based pixels, degrees, mas a year and Julian years."""

import contextlib
import re
import warnings

import numpy as np
from astropy import units
from astropy.coordinates import Angle

from pixelpsf.errors import InputError
from pixelpsf.psf.raster import Array
from pixelpsf.tables.sheet import SEXAGESIMAL_PARTS, Column, Sheet, column_key, unit_in
from pixelpsf.tables.text import decimal_mark, parse_number

_PIXELS, _SKY, _MOTION = ("x", "y", "chip"), ("ra", "dec"), ("pmra", "pmdec")
# Barnard's star moves 10,400 mas a year.
_RANGES = {
    "ra": (-360, 360),
    "dec": (-90, 90),
    "chip": (0, 999),
    "epoch": (1800, 2200),
    "colour": (-1e6, 1e6),
    **dict.fromkeys(("x", "y"), (-1e6, 1e6)),
    **dict.fromkeys(_MOTION, (-2e4, 2e4)),
}
_MISSING = re.compile(r"|-+|\.+|nan|null|none|#?n/?a|indef", re.I)
_TRUE, _FALSE = (
    re.compile(w, re.I) for w in (r"t|true|y|yes|x|1([.,]0*)?", r"f|false|n|no|0([.,]0*)?")
)
_LONGEST_NUMBER = 100
# As VizieR describes its columns: "at Ep=2016.0", or "Epoch=J2000".
_STATED_EPOCH = re.compile(r"\bep(?:och)?[ =]{1,3}J?(\d{4}(?:\.\d+)?)\b", re.I)


def read_values(sheet: Sheet, prefer_sky: bool) -> tuple[dict[str, Array], bool]:
    """The columns by role, and whether rows are placed by the sky.

    Where pixels place them, the sky is only a check, and its bad values are NaN.
    """
    found = _joined_sexagesimals(sheet.columns) | sheet.columns
    has_pixels, has_sky = found.keys() >= {"x", "y"}, found.keys() >= {*_SKY}
    on_sky = has_sky and (not has_pixels or (prefer_sky and "frame" not in found))
    values = {} if on_sky else _read(sheet, found, _PIXELS)
    for axis in values.keys() & {"x", "y"}:  # SExtractor's names, which count from 1.
        values[axis] -= column_key(found[axis].name).endswith("_image") or sheet.first_pixel
    if on_sky:
        values = _read_sky(sheet, found, strict=True)
    elif has_sky:
        with contextlib.suppress(InputError):
            values |= _read_sky(sheet, found, strict=False)
    with contextlib.suppress(InputError):  # It is optional, and may be a marker's colour.
        values |= _read(sheet, found, ("colour",), strict=False)
    if "frame" in found:
        values["frame"] = np.array(found["frame"].cells, object)
    if "comparison" in found:
        values["comparison"] = _switches(sheet, found["comparison"])
    return values, on_sky


def _switches(sheet: Sheet, column: Column) -> Array:
    for number, cell in zip(sheet.numbers, column.cells, strict=True):
        if not any(kind.fullmatch(cell) for kind in (_TRUE, _FALSE, _MISSING)):
            place = f"{sheet.counted} {number}"
            raise InputError(f"{place}: {column.name} must be true or false, not {cell[:20]!r}")
    return np.array([bool(_TRUE.fullmatch(cell)) for cell in column.cells])


def _joined_sexagesimals(found: dict[str, Column]) -> dict[str, Column]:
    joined = {}
    for role, parts in SEXAGESIMAL_PARTS.items():
        if found.keys() >= {*parts}:
            rows = zip(*(found[part].cells for part in parts), strict=True)
            joined[role] = Column(role, ["".join(row[:-3]) + ":".join(row[-3:]) for row in rows])
    return joined


def _read_sky(sheet: Sheet, found: dict[str, Column], strict: bool) -> dict[str, Array]:
    if not found.keys() >= {*_MOTION}:
        return _read(sheet, found, _SKY, strict)
    return _read(sheet, found, _SKY + _MOTION, strict) | {"epoch": _epochs(sheet, found)}


def _epochs(sheet: Sheet, found: dict[str, Column]) -> Array:
    """When the stars were at their RA and Dec; NaN if the table does not say."""
    rows = len(sheet.numbers)
    if stated := _STATED_EPOCH.search(found["ra"].description):
        return np.full(rows, float(stated[1]))
    # Beside Gaia's own RA_ICRS, to which its Epoch refers, VizieR's RAJ2000 is moved to 2000.
    at_2000 = column_key(found["ra"].name).endswith("raj2000")
    if "epoch" not in found or (at_2000 and "ra_icrs" in map(column_key, sheet.header)):
        return np.full(rows, 2000.0 if at_2000 else np.nan)
    years = Column("epoch", [cell.lstrip("Jj") for cell in found["epoch"].cells])
    return _read(sheet, {"epoch": years}, ("epoch",), strict=False)["epoch"]


def _read(
    sheet: Sheet, found: dict[str, Column], roles: tuple[str, ...], strict: bool = True
) -> dict[str, Array]:
    columns = {role: found[role] for role in roles if role in found}
    mark = decimal_mark(
        pair for c in columns.values() for pair in zip(sheet.numbers, c.cells, strict=True)
    )
    keys, values = [column_key(name) for name in sheet.header], {}
    for role, column in columns.items():
        if keys.count(column_key(column.name)) > 1:
            raise InputError(f"two columns are named {column.name}")
        scale = _scale(role, column)
        values[role] = np.array([_value(role, cell, mark, scale) for cell in column.cells])
        for row in np.flatnonzero(np.isnan(values[role])).tolist() if strict else ():
            if not (role in _MOTION and _MISSING.fullmatch(column.cells[row])):
                place, cell = f"{sheet.counted} {sheet.numbers[row]}", column.cells[row]
                raise InputError(f"{place}: {cell[:_LONGEST_NUMBER]!r} is not a valid {role}")
    return values


def _scale(role: str, column: Column) -> float:
    """The column's unit in ours."""
    name = (column.unit or unit_in(column.name)).casefold().strip("-")
    degrees = _in_unit("hourangle" if name in ("h", "hour", "hours") else name, "deg")
    if role in ("x", "y") and degrees:
        raise InputError(f"column {column.name} is in {name}, not in pixels")
    if role in _MOTION and name:
        if speed := _in_unit(name.replace("year", "yr"), "mas/yr"):
            return speed
        raise InputError(f"column {column.name} is in {name}, not in an angle a year")
    return degrees if role in _SKY and degrees else 1.0


def _in_unit(name: str, wanted: str) -> float | None:
    for style in ("generic", "cds"):
        with contextlib.suppress(ValueError, ArithmeticError, TypeError):
            return float(units.Unit(name, format=style).to(wanted))
    return None


def _value(role: str, cell: str, mark: str, scale: float) -> float:
    """NaN unless the cell is a valid one."""
    if len(cell) > _LONGEST_NUMBER:
        return np.nan
    value = parse_number(cell, mark)
    if value is not None:
        value *= scale
    elif role in _SKY and len(re.findall(r"[\d.,]+", cell)) == 3:
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            angle = cell.replace(mark, ".").lower()
            value = Angle(angle, "hourangle" if role == "ra" else "deg").deg
    low, high = _RANGES[role]
    if value is None or not low <= value <= high or (role == "chip" and value % 1):
        return np.nan
    return value
