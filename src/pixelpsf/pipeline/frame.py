"""One frame's way through a run. Each step is skipped if its file is already there."""

import hashlib
import json
import threading
from contextlib import nullcontext
from dataclasses import asdict, replace
from pathlib import Path

from pixelpsf.baselines.psfex import programs_are_installed
from pixelpsf.errors import InputError, Progress, silent
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.dataset import CutoutDataset, is_dataset, read_dataset, write_dataset
from pixelpsf.images.frame import Frame
from pixelpsf.inference.posterior import Posterior, sample_posterior
from pixelpsf.io.files import sha256
from pixelpsf.options.priors import AUTOMATIC
from pixelpsf.pipeline.catalog import catalog, summarise_each
from pixelpsf.pipeline.claim import keep_prior, lock
from pixelpsf.pipeline.comparison import Comparison
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.stars import find_stars, given, reuse_stars
from pixelpsf.pipeline.stored import StoredFrame
from pixelpsf.pipeline.suitability import frame_notes
from pixelpsf.prior.prior import Prior
from pixelpsf.results.fits_files import read_posterior, write_posterior
from pixelpsf.results.folder import Run
from pixelpsf.results.record import SIMULATED, FrameRecord, record_header, write_record
from pixelpsf.tables.positions import Positions


def prepare_frame(
    job: Job,
    results: Run,
    name: str,
    source: Path,
    listed: Positions | None,
    progress: Progress = silent,
) -> CutoutDataset:
    """Choose the frame's prior and cut out its stars, unless the folder has them."""
    stored = results.paths(name).dataset
    shared = job.n_shards > 1 and len(results.inputs.group_of(name)) > 1
    with lock(stored.parent, f"{name}.") if shared else nullcontext():
        if not stored.exists():
            dataset, prior = _cut_out(job, results, name, source, listed, progress)
            keep_prior(results, prior)
            write_dataset(replace(dataset, source_sha256=sha256(source)), stored)
    return read_dataset(stored)


def _cut_out(
    job: Job, results: Run, name: str, source: Path, listed: Positions | None, progress: Progress
) -> tuple[CutoutDataset, Prior]:
    wanted = results.settings["prior"]
    if wanted not in AUTOMATIC:
        wanted = given(results.prior, "stored" if job.prior in AUTOMATIC else Path(job.prior).name)
    progress("reading it")
    read = read_dataset(source) if is_dataset(source) else read_frame(source, job.calibration)
    try:
        if isinstance(read, Frame):
            names, stars = {name, read.exposure.rootname}, None
            if listed is not None:
                stars = listed.on_frame(names, read.geometry, read.exposure, job.chip)
            return find_stars(read, wanted, job.selection, stars, job.device, progress)
        if listed is not None:
            raise InputError("stars= needs the frame, not its cutout dataset")
        return reuse_stars(read, wanted, job.selection.limit)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def diagnose_frame(job: Job, frame: StoredFrame, progress: Progress) -> None:
    """Sample the stars that have no file yet, and compare the methods on all of them."""
    settings, path = frame.results.settings, frame.results.paths(frame.name).record
    library = frame.library and frame.library_path and sha256(frame.library_path)
    asked = [list(job.baselines), library, job.leave_one_out, programs_are_installed()]
    partners = [name for name in frame.group.frames if name != frame.name]
    key = hashlib.sha256(json.dumps(asked + partners).encode()).hexdigest()
    dataset, prior = frame.dataset, frame.prior
    rows = list(dataset.cutouts)
    compared = path.exists() and record_header(path)["KEY"] == key
    if compared and all(frame.star_path(row).exists() for row in rows):
        return
    for row in frame.group.matches.verdicts[frame.name].keys() - rows:
        frame.star_path(row).unlink(missing_ok=True)

    draws, origin = {name: settings[name] for name in ("n_samples", "seed")}, frame.origin
    # Only the job has the code of someone's own sampler.
    sampler = job.sampler if asdict(job.sampler) == settings["sampler"] else frame.sampler
    files = threading.Lock()  # Reading and writing FITS changes the process's warning filters.

    def posterior_of(row: int) -> Posterior:
        if frame.star_path(row).exists():
            with files:
                return read_posterior(frame.star_path(row))
        posterior = sample_posterior(dataset.cutouts[row], prior, sampler=sampler, **draws)
        with files:
            write_posterior(posterior, origin, frame.star_path(row))
        return posterior

    summaries, failures = summarise_each(rows, posterior_of, progress)
    progress("predicting each star from the others, and comparing methods")
    comparison = Comparison(frame, summaries)
    tables = {"catalog": catalog(dataset, summaries, failures)}
    tables |= comparison.tables(job.baselines, job.leave_one_out)
    notes = [SIMULATED] if dataset.exposure.simulated else []
    notes += frame_notes(dataset, prior, [summaries[row] for row in comparison.rows])
    record = FrameRecord(key, tables, comparison.gallery, notes + comparison.notes, dataset.facts())
    write_record(record, frame.origin, path)
