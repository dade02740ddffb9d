"""One frame's way through a run. Each step is skipped if its file is already there."""

import hashlib
import json
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table

from pixelpsf.baselines.psfex import programs_are_installed
from pixelpsf.errors import InputError
from pixelpsf.files import sha256
from pixelpsf.frames.dataset import CutoutDataset, is_dataset, read_dataset, write_dataset
from pixelpsf.frames.reading import read_frame
from pixelpsf.inference.posterior import sample_posterior
from pixelpsf.pipeline.comparison import ERRORS, PARAMETERS, SCORES, Comparison, Row, number_column
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.suitability import fit_notes, label_notes
from pixelpsf.results.fits_files import read_posterior, write_posterior
from pixelpsf.results.folder import FramePaths, FrameResults, Results
from pixelpsf.results.record import FrameRecord, record_key, write_record
from pixelpsf.stars.selection import select_stars
from pixelpsf.tables.positions import Positions

# Wraps a frame's rows to show progress: (rows, frame name) -> rows.
Progress = Callable[[list[int], str], Iterable[int]]


def prepare_frame(
    job: Job, results: Results, name: str, source: Path, listed: Positions | None
) -> FrameResults:
    """Cut out the frame's stars, unless the folder has them."""
    stored = FramePaths.of(results, name).dataset
    if not stored.exists():
        if is_dataset(source):
            if listed is not None:
                raise InputError(f"{source}: stars= needs the frame, not its cutout dataset")
            dataset = _brightest(read_dataset(source), job.selection.max_stars)
        else:
            frame, stars = read_frame(source, job.calibration), None
            try:
                if listed is not None:
                    chips = {number: chip.geometry for number, chip in frame.chips.items()}
                    stars = listed.on_frame({name, frame.exposure.rootname}, chips, job.chip)
                dataset = select_stars(frame, results.prior, job.selection, stars)
            except InputError as error:
                raise InputError(f"{source}: {error}") from None
        write_dataset(replace(dataset, source_sha256=sha256(source)), stored)
    return FrameResults(results, name, read_dataset(stored), job.library)


def _brightest(dataset: CutoutDataset, limit: int | None) -> CutoutDataset:
    candidates = dataset.candidates.copy()
    rows = sorted(dataset.cutouts, key=lambda row: -candidates["flux"][row])
    candidates["status"] = candidates["status"].astype("U16")
    candidates["status"][np.array(rows[limit or len(rows) :], int)] = "not_selected"
    cutouts = {row: dataset.cutouts[row] for row in sorted(rows[:limit])}
    return replace(dataset, candidates=candidates, cutouts=cutouts)


def finish_frame(job: Job, frame: FrameResults, progress: Progress) -> None:
    """Sample the stars that have no file yet, and compare the methods on all of them."""
    results, path = frame.results, FramePaths.of(frame.results, frame.name).record
    library = frame.library and frame.library_path and sha256(frame.library_path)
    asked = [list(job.baselines), library, job.leave_one_out, programs_are_installed()]
    key = hashlib.sha256(json.dumps(asked).encode()).hexdigest()
    rows = list(frame.dataset.cutouts)
    if record_key(path) == key and all(frame.star_path(row).exists() for row in rows):
        return
    summaries, failures = {}, {}
    for row in progress(rows, frame.name):
        try:
            if not frame.star_path(row).exists():
                posterior = sample_posterior(
                    frame.dataset.cutouts[row],
                    results.prior,
                    n_samples=results.settings["n_samples"],
                    seed=results.settings["seed"],
                    sampler=frame.sampler,
                )
                write_posterior(posterior, frame.origin, frame.star_path(row))
        except (ValueError, ArithmeticError, RuntimeError) as error:
            failures[row] = str(error).splitlines()[0].encode("ascii", "replace").decode()[:80]
            continue
        # Read back, so that a resumed run and an unbroken one summarise the same numbers.
        summaries[row] = read_posterior(frame.star_path(row)).summary()
    comparison = Comparison(frame, summaries)
    tables = {
        "catalog": _catalog(frame.dataset, summaries, failures),
        "comparison": comparison.baselines(job.baselines),
        "leave_one_out": comparison.leave_one_out(job.leave_one_out and bool(summaries)),
    }
    notes = label_notes(frame.dataset, results.prior)
    notes += (
        fit_notes(frame.dataset, [summaries[row] for row in frame.field_rows]) + comparison.notes
    )
    write_record(FrameRecord(key, tables, comparison.gallery, notes), frame.origin, path)


def _catalog(dataset: CutoutDataset, summaries: dict[int, Row], failures: dict[int, str]) -> Table:
    """A rejected candidate keeps its rough position, and has no flux."""
    candidates = dataset.candidates
    rows = [summaries.get(row, {}) for row in range(len(candidates))]
    columns = {
        name: number_column(name, rows) for name in (*PARAMETERS, *ERRORS, *SCORES, "surprise")
    }
    x, y = (np.where(np.isnan(columns[a]), candidates[a], columns.pop(a)) for a in "xy")
    ra, dec, area = np.full((3, len(candidates)), np.nan)
    for chip, geometry in dataset.geometry.items():
        here = (candidates["chip"] == chip) & geometry.contains(x, y)
        ra[here], dec[here] = geometry.to_sky(x[here], y[here])
        area[here] = geometry.pixel_area(x[here], y[here])
    status, note = candidates["status"].tolist(), candidates["note"].tolist()
    for row, cause in failures.items():
        status[row], note[row] = "failed", cause
    place = {"chip": candidates["chip"], "x": x, "y": y, "ra": ra, "dec": dec}
    return Table(
        {"row": np.arange(len(candidates))}
        | place
        | {"status": np.array(status, str)}
        | columns
        | {"pixel_area": area, "note": np.array(note, str)}
    )
