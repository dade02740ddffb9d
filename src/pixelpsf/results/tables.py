"""The run's catalogue and comparison tables, merged from the records of its frames."""

import io
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from pixelpsf.analysis.survey import SurveyComparison
from pixelpsf.analysis.tables import label_table
from pixelpsf.images.status import Status
from pixelpsf.io.files import atomic_path
from pixelpsf.io.tracking import Tracking
from pixelpsf.results.folder import Run
from pixelpsf.results.record import (
    SURVEY,
    TABLES,
    FrameRecord,
    is_remark,
    read_flux_unit,
    read_record,
)

# The report lists at most this many rejected candidates. `catalog.ecsv` has all of them.
_MAX_LISTED_REJECTS = 50_000
# A fit is rejected if its Kolmogorov-Smirnov p-value is below this. The report quotes the value.
_KS_LEVEL = 0.01


@dataclass
class Overview:
    """The counts and tables of a run that the terminal and the report show.

    `remarks` lists the frames that have each informative note. `facts`, `star_counts` and `surveys`
    are by frame. The table "catalog" may lack some of the rejected candidates.
    """

    statuses: Counter[str] = field(default_factory=Counter)
    remarks: dict[str, list[str]] = field(default_factory=dict)
    facts: dict[str, dict[str, str]] = field(default_factory=dict)
    star_counts: dict[str, int] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    surveys: dict[str, SurveyComparison] = field(default_factory=dict)

    @property
    def stars(self) -> Table:
        """The catalogue's rows whose status is "ok"."""
        catalog = self.tables["catalog"]
        return catalog[catalog["status"] == Status.OK]


def ecsv_text(table: Table, with_header: bool = True) -> str:
    """Format a table as ECSV text. Without its header, the text can be appended to a file."""
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    lines = text.getvalue().replace("\r\n", "\n").split("\n")
    names = next(index for index, line in enumerate(lines) if not line.startswith("#"))
    return "\n".join(lines if with_header else lines[names + 1 :])


def merge_tables(results: Run, frames: list[str], quick: bool = False) -> Overview:
    """Write `catalog.ecsv` and the other `TABLES` from the frames' records.

    Frames without a record are left out. With `quick`, only the catalogue is written, and the
    records of quick runs are used too. The tables are written one frame at a time, so that memory
    does not grow with the number of candidates.
    """
    records = {}
    for frame, paths in zip(frames, map(results.paths, frames), strict=True):
        if paths.record.exists() or (quick and paths.quick_record.exists()):
            records[frame] = paths.record if paths.record.exists() else paths.quick_record
    bunits = {frame: read_flux_unit(path) for frame, path in records.items()}
    overview, mixed = Overview(), len(set(bunits.values())) > 1
    for name in (TABLES[:1] if quick else TABLES) if records else ():
        parts: list[Table] = []
        with (
            atomic_path(results.folder / f"{name}.ecsv") as scratch,
            scratch.open("w", encoding="utf-8", newline="") as stream,
        ):
            for frame, path in records.items():
                if name not in (record := read_record(path)).tables:
                    continue
                table = label_table(record.tables[name], frame, bunits[frame], mixed)
                stream.write(ecsv_text(table, with_header=not parts))
                parts.append(
                    _add_frame(overview, frame, record, table) if name == "catalog" else table
                )
        if parts:
            overview.tables[name] = vstack(parts)
        else:  # Older records have no star shapes.
            (results.folder / f"{name}.ecsv").unlink()
    return overview


def _add_frame(overview: Overview, frame: str, record: FrameRecord, catalog: Table) -> Table:
    """Add a frame's counts and notes to the overview. Return the rows that the report lists."""
    room = _MAX_LISTED_REJECTS - (overview.statuses.total() - overview.statuses[Status.OK])
    overview.facts[frame] = record.facts
    if SURVEY in record.tables:
        overview.surveys[frame] = SurveyComparison(*record.tables[SURVEY][0])
    for note in filter(is_remark, record.notes):
        overview.remarks.setdefault(note, []).append(frame)
    overview.statuses.update(catalog["status"].tolist())
    rejected = catalog["status"] != Status.OK
    overview.star_counts[frame] = int((~rejected).sum())
    return catalog[~rejected | (rejected.cumsum() <= room)]


def summarise_methods(table: Table) -> list[dict[str, object]]:
    """Summarise each method's fits in the table "comparison" or "leave_one_out".

    Each result has the number of stars, their median reduced chi-squares and Kolmogorov-Smirnov
    p-value, and the fraction of fits that this test rejects.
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


def log_to_wandb(
    tracking: Tracking,
    folder: Path,
    config: dict[str, Any],
    overview: Overview,
    figures: dict[str, Path],
) -> None:
    """Log a run's tables, figures and counts of candidates, unless tracking is disabled."""
    with tracking.run("sample", folder, config) as tracked:
        if tracked is None:
            return
        import wandb

        for name, table in (overview.tables | {"catalog": overview.stars}).items():
            rows = [list(row) for row in zip(*(c.tolist() for c in table.itercols()), strict=True)]
            tracked.log({name: wandb.Table(columns=table.colnames, data=rows)})
        tracked.log({f"figures/{name}": wandb.Image(str(p)) for name, p in figures.items()})
        tracked.summary.update({f"candidates/{k}": n for k, n in overview.statuses.items()})
