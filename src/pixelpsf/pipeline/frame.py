"""The steps of a run that store a frame's stars: first their cutouts, and later their draws."""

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
from pixelpsf.io.fits import primary_value
from pixelpsf.options.priors import AUTOMATIC
from pixelpsf.pipeline.catalog import build_catalog, summarise_stars
from pixelpsf.pipeline.comparison import Comparison
from pixelpsf.pipeline.folder import lock, store_prior
from pixelpsf.pipeline.job import Job, json_hash
from pixelpsf.pipeline.stars import find_stars, given, reuse_stars
from pixelpsf.pipeline.stored import StoredFrame
from pixelpsf.pipeline.suitability import frame_notes
from pixelpsf.prior.prior import Prior
from pixelpsf.results.fits_files import read_posterior, write_posterior
from pixelpsf.results.folder import Run
from pixelpsf.results.record import SIMULATED, FrameRecord, write_record
from pixelpsf.tables.positions import Positions


def store_cutouts(
    job: Job,
    results: Run,
    name: str,
    source: Path,
    stars: Positions | None,
    progress: Progress = silent,
) -> CutoutDataset:
    """Choose a frame's prior, cut out its stars and store both, unless the folder has them.

    Parameters
    ----------
    job : Job
        The options.
    results : Run
        The folder.
    name : str
        The frame's name in it.
    source : Path
        The frame's image, or a cutout dataset from another run.
    stars : Positions or None
        The table of `stars=`, in place of detection.
    progress : callable
        Is told each stage as it begins.

    Returns
    -------
    CutoutDataset
        As it is stored.
    """
    path = results.paths(name).dataset
    shared = job.n_shards > 1 and len(results.inputs.group_of(name)) > 1
    with lock(path.parent, f"{name}.") if shared else nullcontext():
        if not path.exists():
            dataset, prior = _cut_out(job, results, name, source, stars, progress)
            store_prior(results, prior)
            write_dataset(replace(dataset, source_sha256=sha256(source)), path)
    return read_dataset(path)


def _cut_out(
    job: Job, results: Run, name: str, source: Path, stars: Positions | None, progress: Progress
) -> tuple[CutoutDataset, Prior]:
    wanted = results.settings["prior"]
    if wanted not in AUTOMATIC:
        wanted = given(results.prior, "stored" if job.prior in AUTOMATIC else Path(job.prior).name)
    progress("reading it")
    read = read_dataset(source) if is_dataset(source) else read_frame(source, job.calibration)
    try:
        if isinstance(read, Frame):
            names, listed = {name, read.exposure.rootname}, None
            if stars is not None:
                listed = stars.on_frame(names, read.geometry, read.exposure, job.chip)
            return find_stars(read, wanted, job.selection, listed, job.device, progress)
        if stars is not None:
            raise InputError("stars= needs the frame, not its cutout dataset")
        return reuse_stars(read, wanted, job.selection.limit)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def diagnose_frame(job: Job, frame: StoredFrame, progress: Progress) -> None:
    """Sample the stars that have no file yet, compare the methods, and write the frame's record.

    Parameters
    ----------
    job : Job
        The options. Nothing is done if the folder has all stars, and a record for these options.
    frame : StoredFrame
        The frame.
    progress : callable
        Is told each stage as it begins.
    """
    settings, record_path = frame.results.settings, frame.results.paths(frame.name).record
    dataset, rows = frame.dataset, list(frame.dataset.cutouts)
    library = frame.library and frame.library_path and sha256(frame.library_path)
    others = [name for name in frame.group if name != frame.name]
    options = [list(job.baselines), library, job.leave_one_out, programs_are_installed()]
    key = json_hash(options + others)
    compared = record_path.exists() and primary_value(record_path, "KEY") == key
    if compared and all(frame.star_path(row).exists() for row in rows):
        return
    for row in frame.matches.verdicts[frame.name].keys() - rows:  # Other exposures rejected it.
        frame.star_path(row).unlink(missing_ok=True)

    prior, origin = frame.prior, frame.origin
    draws = {name: settings[name] for name in ("n_samples", "seed")}
    # Only the job has the code of someone's own sampler.
    sampler = job.sampler if asdict(job.sampler) == settings["sampler"] else frame.sampler
    fits_lock = threading.Lock()  # Reading and writing FITS changes the process's warning filters.

    def posterior_of(row: int) -> Posterior:
        if frame.star_path(row).exists():
            with fits_lock:
                return read_posterior(frame.star_path(row))
        posterior = sample_posterior(dataset.cutouts[row], prior, sampler=sampler, **draws)
        with fits_lock:
            write_posterior(posterior, origin, frame.star_path(row))
        return posterior

    summaries, failures = summarise_stars(rows, posterior_of, progress)
    progress("predicting each star from the others, and comparing methods")
    comparison = Comparison(frame, summaries)
    tables = {"catalog": build_catalog(dataset, summaries, failures)}
    tables |= comparison.tables(job.baselines, job.leave_one_out)
    notes = [SIMULATED] if dataset.exposure.simulated else []
    notes += frame_notes(dataset, prior, [summaries[row] for row in comparison.field_rows])
    record = FrameRecord(key, tables, comparison.gallery, notes + comparison.notes, dataset.facts())
    write_record(record, origin, record_path)
