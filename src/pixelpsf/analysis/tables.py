"""Giving the analysis's tables their identifiers and units."""

import re

import numpy as np
from astropy import units
from astropy.table import Table, vstack

from pixelpsf.psf.headers import FORMAT_VERSION

_UNITS = {"x": "pix", "y": "pix", "fwhm": "pix", "ra": "deg", "dec": "deg"}
_UNITS |= {"T": "pix2", "T_psf": "pix2", "fwhm_psf": "pix"}
# Patterns for the spellings of units in FITS headers, with astropy's spelling of each.
_SPELLINGS = {
    "electrons?|e-": "electron",
    "counts?": "ct",
    "adus?": "adu",
    "dn": "DN",
    "s|sec": "s",
}


def star_id(frame: str, row: int) -> str:
    """Make the catalogue's `id` for the candidate in a 0-based row of a frame's candidates."""
    return f"{frame}_{row:05d}"


def _flux_unit(bunit: str) -> units.UnitBase | None:
    """Parse a BUNIT value. An unknown unit is kept as text, and an empty one gives None."""
    for pattern, spelling in _SPELLINGS.items():
        bunit = re.sub(rf"(?<![a-z])({pattern})(?![a-z])", spelling, bunit, flags=re.IGNORECASE)
    return units.Unit(bunit, parse_strict="silent") if bunit else None


def label_table(table: Table, frame: str, bunit: str, mixed: bool = False) -> Table:
    """Copy a frame's table, adding units, and replacing its column `row` by `id` and `frame`.

    `bunit` is the unit of the fluxes. If the run's frames have `mixed` units, it goes into a column
    `flux_unit`, so that their tables can be stacked.
    """
    ids = np.array([star_id(frame, row) for row in table["row"]], str)
    table = Table({"id": ids, "frame": np.full(len(table), frame)} | dict(table.columns))
    del table["row"]
    known = _UNITS | dict.fromkeys(("flux", "sky"), None if mixed else _flux_unit(bunit))
    for column in table.itercols():
        column.unit = known.get(column.name.removesuffix("_err").removesuffix("_true"))
    if mixed:
        table["flux_unit"] = np.full(len(table), str(_flux_unit(bunit) or "unknown"))
    table.meta["format_version"] = FORMAT_VERSION
    return table


def stack_images(parts: dict[str, tuple[Table, str]]) -> Table:
    """Stack the images' tables, given by name with the BUNIT of their fluxes. Keep `row` first."""
    parts = {name: part for name, part in parts.items() if len(part[0])} or parts
    mixed, tables = len({bunit for _, bunit in parts.values()}) > 1, []
    for name, (table, bunit) in parts.items():
        tables.append(labelled := label_table(table, name, bunit, mixed))
        labelled.add_column(table["row"], 0)
        del labelled["id"]
    return vstack(tables)
