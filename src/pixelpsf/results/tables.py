"""The run's tables, merged from its frames' records and from the parts of `measurements.ecsv`."""

import io
import re
import shutil
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Table, vstack

from pixelpsf.images.dataset import read_table
from pixelpsf.images.status import Status
from pixelpsf.io.files import atomic_path, escape_for_header, rename_to_backup
from pixelpsf.io.fits import open_fits, write_fits
from pixelpsf.results.fits_files import FORMAT_VERSION
from pixelpsf.results.folder import Run, star_id
from pixelpsf.results.record import TABLES, is_remark, read_flux_unit, read_record

# Rejected candidates that the report lists. A survey has millions, and the catalogue has them all.
_MAX_LISTED_REJECTS = 50_000
# The p-value below which a fit counts as rejected. The report's table has it in a heading.
_KS_LEVEL = 0.01
_UNITS = {"x": "pix", "y": "pix", "ra": "deg", "dec": "deg"}
# How headers spell the units that astropy spells otherwise.
_SPELLINGS = {
    "electrons?|e-": "electron",
    "counts?": "ct",
    "adus?": "adu",
    "dn": "DN",
    "s|sec": "s",
}
MEASUREMENTS = "measurements.ecsv"


@dataclass
class Overview:
    """What the terminal and the report show of a run.

    Attributes
    ----------
    statuses : Counter[str]
        How many candidates have each status.
    remarks : dict[str, list[str]]
        Each note that does not count against a verdict, with the frames that have it.
    facts : dict[str, dict[str, str]]
        Each frame's prior and noise, in words.
    star_counts : dict[str, int]
        How many stars each frame has.
    tables : dict[str, Table]
        "catalog", "comparison" and "leave_one_out". The first may lack some rejected candidates.
    """

    statuses: Counter[str] = field(default_factory=Counter)
    remarks: dict[str, list[str]] = field(default_factory=dict)
    facts: dict[str, dict[str, str]] = field(default_factory=dict)
    star_counts: dict[str, int] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)

    @property
    def stars(self) -> Table:
        """The catalogue's rows whose status is "ok"."""
        catalog = self.tables["catalog"]
        return catalog[catalog["status"] == Status.OK]


def _flux_unit(bunit: str) -> units.UnitBase | None:
    """Parse a BUNIT. An unknown one is kept as its text, and an empty one is None."""
    for pattern, spelling in _SPELLINGS.items():
        bunit = re.sub(rf"(?<![a-z])({pattern})(?![a-z])", spelling, bunit, flags=re.IGNORECASE)
    return units.Unit(bunit, parse_strict="silent") if bunit else None


def label_table(table: Table, frame: str, bunit: str, mixed: bool = False) -> Table:
    """Copy a frame's table, with units, and with `id` and `frame` in place of `row`.

    Parameters
    ----------
    table : Table
        With a column `row`.
    frame : str
        The frame's name.
    bunit : str
        The unit of its fluxes, as a header spells it.
    mixed : bool
        Whether the run's frames differ in unit. A column `flux_unit` then gives each row's.

    Returns
    -------
    Table
        As it is written.
    """
    ids = np.array([star_id(frame, row) for row in table["row"]], str)
    table = Table({"id": ids, "frame": np.full(len(table), frame)} | dict(table.columns))
    del table["row"]
    known = _UNITS | dict.fromkeys(("flux", "sky"), None if mixed else _flux_unit(bunit))
    for column in table.itercols():
        column.unit = known.get(column.name.removesuffix("_err"))
    if mixed:
        table["flux_unit"] = np.full(len(table), str(_flux_unit(bunit) or "unknown"))
    table.meta["format_version"] = FORMAT_VERSION
    return table


def _ecsv(table: Table, with_header: bool) -> str:
    """Format a table as ECSV: all of it, or only the rows, to append to another."""
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    lines = text.getvalue().replace("\r\n", "\n").split("\n")
    names = next(index for index, line in enumerate(lines) if not line.startswith("#"))
    return "\n".join(lines if with_header else lines[names + 1 :])


def merge_tables(results: Run, frames: list[str]) -> Overview:
    """Write `catalog.ecsv`, `comparison.ecsv` and `leave_one_out.ecsv` from the frames' records.

    They are written a frame at a time, so that memory does not grow with the candidates.

    Parameters
    ----------
    results : Run
        The folder.
    frames : list of str
        The frames' names, in order. Those that have no record are left out.

    Returns
    -------
    Overview
        The tables, and what else the report needs of the records.
    """
    overview, room = Overview(), _MAX_LISTED_REJECTS
    kept: dict[str, list[Table]] = {name: [] for name in TABLES}
    records = {frame: results.paths(frame).record for frame in frames}
    bunits = {frame: read_flux_unit(path) for frame, path in records.items() if path.exists()}
    mixed = len(set(bunits.values())) > 1
    with ExitStack() as stack:
        streams = {}
        for frame, bunit in bunits.items():
            record = read_record(records[frame])
            overview.facts[frame] = record.facts
            for note in filter(is_remark, record.notes):
                overview.remarks.setdefault(note, []).append(frame)
            for name in TABLES:
                table = label_table(record.tables[name], frame, bunit, mixed)
                if first := name not in streams:
                    scratch = stack.enter_context(atomic_path(results.folder / f"{name}.ecsv"))
                    streams[name] = stack.enter_context(scratch.open("w", encoding="utf-8"))
                streams[name].write(_ecsv(table, first))
                if name == "catalog":
                    overview.statuses.update(table["status"].tolist())
                    rejected = table["status"] != Status.OK
                    overview.star_counts[frame] = int((~rejected).sum())
                    table = table[~rejected | (rejected.cumsum() <= room)]
                    room = max(0, room - int(rejected.sum()))
                kept[name].append(table)
    overview.tables = {name: vstack(parts) for name, parts in kept.items() if parts}
    return overview


def summarise_methods(table: Table) -> list[dict[str, object]]:
    """Summarise how well each method fits the stars.

    Parameters
    ----------
    table : Table
        The table "comparison" or "leave_one_out".

    Returns
    -------
    list of dict
        For each `method`: how many `stars` it fitted; the medians of their reduced `chi2`, reduced
        `chi2_central` and `ks_p`; and the fraction `ks_rejected` whose KS test fails.
    """
    rows = []
    for method in dict.fromkeys(table["method"].tolist()):
        part = table[(table["method"] == method) & np.isfinite(table["chi2"])]
        if len(part):
            central = np.median(part["chi2_central"] / part["n_central"])
            rows.append(
                {
                    "method": method,
                    "stars": len(part),
                    "chi2": float(np.median(part["chi2"] / part["n_pixels"])),
                    "chi2_central": float(central),
                    "ks_p": float(np.median(part["ks_p"])),
                    "ks_rejected": float(np.mean(part["ks_p"] < _KS_LEVEL)),
                }
            )
    return rows


def reserve_parts(folder: Path, key: str) -> Path:
    """Name the subfolder for the parts of the request that has this hash.

    Any other request's table is moved aside, and its parts are deleted. Hold the folder's lock.
    """
    table = folder / MEASUREMENTS
    if table.exists() and key.encode() not in table.read_bytes():
        rename_to_backup(table)
    for parts in folder.glob(".measurements/*"):
        if parts.name != key:
            shutil.rmtree(parts, ignore_errors=True)
    return folder / ".measurements" / key


def write_part(table: Table, bunit: str, path: Path) -> None:
    """Write one image's rows, and the unit of their fluxes."""
    hdu = fits.BinTableHDU(table)
    hdu.header["BUNIT"] = escape_for_header(bunit)
    write_fits(path, [fits.PrimaryHDU(), hdu])


def read_part(path: Path) -> tuple[Table, str]:
    """Read one image's rows, and the unit of their fluxes."""
    with open_fits(path) as hdus:
        return read_table(hdus[1]), hdus[1].header["BUNIT"]


def write_measurements(parts: dict[str, tuple[Table, str]], key: str, folder: Path) -> Table:
    """Join the images' parts, and write them as `measurements.ecsv`. Hold the folder's lock.

    Parameters
    ----------
    parts : dict[str, tuple[Table, str]]
        As from `read_part`, by the image's name.
    key : str
        The request's hash, which the table keeps.
    folder : Path
        The run's output.

    Returns
    -------
    Table
        In the order of the user's rows, and then of the images.
    """
    mixed = len({bunit for table, bunit in parts.values() if len(table)}) > 1
    tables = []
    for frame, (part, bunit) in parts.items():
        if len(part):
            tables.append(label_table(part, frame, bunit, mixed))
            tables[-1].add_column(part["row"], 0)
    table = vstack(tables)
    del table["id"]
    table.sort("row", kind="stable")
    table.meta["request"] = key
    with atomic_path(folder / MEASUREMENTS) as path, path.open("w", encoding="utf-8") as stream:
        table.write(stream, format="ascii.ecsv")
    return table
