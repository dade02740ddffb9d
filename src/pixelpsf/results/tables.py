"""The run's tables, merged from its frames."""

import io
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np
from astropy.table import Table, vstack

from pixelpsf.files import atomic_path
from pixelpsf.results.fits_files import FORMAT_VERSION
from pixelpsf.results.folder import FramePaths, Results, star_id
from pixelpsf.results.record import TABLES, read_record

# Rejected candidates that the report lists. A survey has millions, and the catalogue has them all.
MAX_LISTED_REJECTS = 50_000
_UNITS = {
    "x": "pix",
    "y": "pix",
    "ra": "deg",
    "dec": "deg",
    "flux": "electron/s",
    "sky": "electron/s",
}


@dataclass
class Overview:
    """What the summary and the report need of a run."""

    statuses: Counter[str] = field(default_factory=Counter)
    notes: dict[str, list[str]] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    stars_in: dict[str, int] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)

    @property
    def stars(self) -> Table:
        catalog = self.tables["catalog"]
        return catalog[catalog["status"] == "ok"]


def _labelled(table: Table, frame: str) -> Table:
    ids = np.array([star_id(frame, row) for row in table["row"]], str)
    table = Table({"id": ids, "frame": np.full(len(table), frame)} | dict(table.columns))
    del table["row"]
    for column in table.itercols():
        column.unit = _UNITS.get(column.name.removesuffix("_err"))
    table.meta["format_version"] = FORMAT_VERSION
    return table


def _ecsv(table: Table, with_header: bool) -> str:
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    lines = text.getvalue().replace("\r\n", "\n").split("\n")
    names = next(index for index, line in enumerate(lines) if not line.startswith("#"))
    return "\n".join(lines if with_header else lines[names + 1 :])


def merge_tables(results: Results, frames: list[str]) -> Overview:
    """Write the ECSV tables a frame at a time, so that memory does not grow with the candidates."""
    overview, room = Overview(), MAX_LISTED_REJECTS
    kept: dict[str, list[Table]] = {name: [] for name in TABLES}
    with ExitStack() as stack:
        streams = {}
        for frame in frames:
            paths = FramePaths.of(results, frame)
            if paths.failure.exists():
                overview.failures[frame] = paths.failure.read_text(encoding="utf-8")
            if not paths.record.exists():
                continue
            record = read_record(paths.record)
            for note in record.notes:
                overview.notes.setdefault(note, []).append(frame)
            for name in TABLES:
                table, first = _labelled(record.tables[name], frame), name not in streams
                if first:
                    scratch = stack.enter_context(atomic_path(results.folder / f"{name}.ecsv"))
                    streams[name] = stack.enter_context(scratch.open("w", encoding="utf-8"))
                streams[name].write(_ecsv(table, first))
                if name == "catalog":
                    overview.statuses.update(table["status"].tolist())
                    rejected = table["status"] != "ok"
                    overview.stars_in[frame] = int((~rejected).sum())
                    table = table[~rejected | (rejected.cumsum() <= room)]
                    room = max(0, room - int(rejected.sum()))
                kept[name].append(table)
    overview.tables = {name: vstack(parts) for name, parts in kept.items() if parts}
    return overview


def method_summary(table: Table) -> list[dict[str, object]]:
    """Medians for each method of a comparison or leave-one-out table."""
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
                    "ks_rejected": float(np.mean(part["ks_p"] < 0.01)),
                }
            )
    return rows
