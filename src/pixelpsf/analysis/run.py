"""A sampling run: the steps of `fit_image` for many frames, with each result stored in a folder."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from pixelpsf.analysis.diagnostics import diagnose_frame
from pixelpsf.analysis.folder import lock, reopen_folder, start_folder, store_prior
from pixelpsf.analysis.job import Job
from pixelpsf.analysis.mosaic import mosaic_name, prepare_mosaic, require_matching_mosaic
from pixelpsf.analysis.outputs import (
    Requests,
    central_psf_files,
    read_request_tables,
    write_central_psf,
)
from pixelpsf.analysis.series import Series, reference_name
from pixelpsf.analysis.sources import find_sources, group_exposures, read_headers
from pixelpsf.analysis.stars import find_stars, reuse_stars, user_prior
from pixelpsf.analysis.stored import FrameCache
from pixelpsf.analysis.verdicts import store_verdict, write_summary
from pixelpsf.errors import InputError, Progress, silent, warn
from pixelpsf.field.validation.verdict import Summary
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.dataset import CutoutDataset, is_dataset, read_dataset, write_dataset
from pixelpsf.images.frame import Frame
from pixelpsf.images.tables.positions import read_positions
from pixelpsf.io.files import sha256, write_text
from pixelpsf.prior.names import AUTOMATIC_PRIORS
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.templates.stdpsf import read_grid
from pixelpsf.results.tables import Overview, merge_tables

Logger = Callable[[str], None]


@dataclass
class Outcome:
    """What a run did.

    Attributes
    ----------
    overview : Overview or None
        The whole run's tables; None if they were not merged, as while other shards are at work.
    summary : Summary or None
        The verdicts; None while other shards are at work.
    figures : dict[str, Path]
        The report's figures, by name.
    failures : list[str]
        One line for each file or request that failed.
    psf_files, central_psfs : list[Path]
        The PSFs at the requested positions, and at the middle of each image.
    measured : Counter[str]
        How many rows of `measurements.ecsv` have each status, if it was written.
    """

    overview: Overview | None = None
    summary: Summary | None = None
    figures: dict[str, Path] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    psf_files: list[Path] = field(default_factory=list)
    central_psfs: list[Path] = field(default_factory=list)
    measured: Counter[str] = field(default_factory=Counter)


def run(
    job: Job, progress: Progress = silent, on_failure: Logger = silent, log: Logger = silent
) -> Outcome:
    """Find each frame's stars, fit its field, write its PSFs, and test them.

    A step whose file is already in the results folder is skipped. A frame that fails is reported,
    and the others go on.

    Parameters
    ----------
    job : Job
        The checked options.
    progress : callable
        Is told each stage as it begins.
    on_failure, log : callable
        Are told each failure, and what was read and inferred of each frame.

    Returns
    -------
    Outcome
        What was written, and what failed.
    """
    runner = _Runner(job, progress, on_failure, log)
    if runner.mosaics:  # Their PSFs are drizzled from the fields of all frames.
        runner.store_stars(runner.shard)
        runner.write_mosaic_psfs()
    runner.store_reference_stars()

    # Frames that are fitted together take each step together, and are then freed.
    steps = [runner.write_psfs, runner.diagnose, runner.validate]
    if job.method != "joint":  # The paper's fields are made from the draws of `diagnose`.
        steps = [runner.diagnose, runner.write_psfs, runner.validate]
    for group in dict.fromkeys(map(runner.results.inputs.group_of, runner.shard)):
        names = runner.store_stars(list(group))
        for step in steps:
            for name in names:
                step(name)
        runner.frames.release(group[0])

    runner.report_unmatched_rows()
    return runner.finish()


class _Runner:
    """The steps of `run`, and the state that they share.

    Making one checks the inputs and opens the results folder.

    Attributes
    ----------
    sources : dict[str, Path]
        The file of each of the run's frames, by name.
    shard : list[str]
        The frames that this job works on.
    mosaics : list[str]
        The mosaics that requests are about, in place of the frames.
    only_requests : bool
        Whether the input is a results folder that is only asked for PSFs or fluxes.
    """

    def __init__(self, job: Job, progress: Progress, on_failure: Logger, log: Logger) -> None:
        self.job, self.progress, self.on_failure, self.log = job, progress, on_failure, log
        reopened = reopen_folder(job)
        self.only_requests = reopened is not None and job.has_requests
        self.sources = find_sources(job)
        names = list(self.sources)
        self.shard = names[job.shard :: job.n_shards]
        stored_mosaics = reopened.mosaics if reopened else []
        self.mosaics = [mosaic_name(job.mosaic)] if job.mosaic else stored_mosaics
        headers = cache(lambda: read_headers(self.sources, job.calibration))

        # Whatever would fail for every frame fails here, before the folder is touched.
        reference = reference_name(job.reference, names)
        self.stars = None if job.stars is None else read_positions(job.stars, len(names) > 1)
        psf_at, measure = read_request_tables(job, prefer_sky=len(self.mosaics or names) > 1)
        if job.library is not None and not Path(job.library).is_dir():
            read_grid(job.library)
        if job.mosaic and (job.mosaic.exists() or self.mosaics[0] not in stored_mosaics):
            require_matching_mosaic(job.mosaic, job, headers())

        together = job.together and len(names) > 1 and reopened is None
        groups = group_exposures(headers()) if together else []
        self.results = reopened or start_folder(job, self.sources, self.shard, groups)
        self.frames = FrameCache(self.results, job.library, job.method)
        self.series = Series(self.frames, names, reference, job.chip)
        self.requests = Requests(job, psf_at, measure, self.series, self.mosaics)
        self.outcome = Outcome(psf_files=self.requests.psf_files)
        self._tried: set[str] = set()
        self._rootnames: set[str] = set()

    def store_stars(self, names: list[str]) -> list[str]:
        """Store the cutouts of some frames. Return those of this shard that could be read."""
        own = [name for name in names if name in self.shard]
        if self.only_requests:
            return own
        for name in (name for name in own if name not in self._tried):
            self._tried.add(name)
            self.results.paths(name).failure.unlink(missing_ok=True)
            with self._catching_failure(name, whole_frame=True):
                dataset = self._store_cutouts(name, self._progress_of(name))
                self._rootnames.add(dataset.exposure.rootname)
                self._log_facts(name, dataset.facts())
        for name in (name for name in names if name not in own):
            with suppress(InputError, PermissionError):  # The frame's own shard reports that.
                self._store_cutouts(name, silent)
        return [name for name in own if not self.results.paths(name).failure.exists()]

    def _store_cutouts(self, name: str, progress: Progress) -> CutoutDataset:
        """Make a frame's cutout dataset and store it with its prior, or read it if it is there."""
        path = self.results.paths(name).dataset
        shared = self.job.n_shards > 1 and len(self.results.inputs.group_of(name)) > 1
        with lock(path.parent, f"{name}.") if shared else nullcontext():
            if path.exists():
                return read_dataset(path)
            dataset, prior = self._cut_out(name, progress)
            store_prior(self.results, prior)
            write_dataset(replace(dataset, source_sha256=sha256(self.sources[name])), path)
        return dataset

    def _cut_out(self, name: str, progress: Progress) -> tuple[CutoutDataset, Prior]:
        """Read a frame, choose its prior and cut out its stars. A cutout dataset has its stars."""
        job, source, wanted = self.job, self.sources[name], self.results.settings["prior"]
        if wanted not in AUTOMATIC_PRIORS:
            label = "stored" if job.prior in AUTOMATIC_PRIORS else Path(job.prior).name
            wanted = user_prior(self.results.prior, label)
        progress("reading it")
        read = read_dataset(source) if is_dataset(source) else read_frame(source, job.calibration)
        try:
            if isinstance(read, Frame):
                names, listed = {name, read.exposure.rootname}, None
                if self.stars is not None:
                    listed = self.stars.on_frame(names, read.geometry, read.exposure, job.chip)
                return find_stars(read, wanted, job.selection, listed, job.device, progress)
            if self.stars is not None:
                raise InputError("stars= needs the frame, not its cutout dataset")
            return reuse_stars(read, wanted, job.selection.limit)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None

    def store_reference_stars(self) -> None:
        """Store the cutouts of a series' reference frame, which all other frames need."""
        if self.series.chosen or self.job.measure:
            for name in self.series.candidates:
                self.store_stars([name])
                if self.series.dataset_with_stars(name):
                    return

    def write_mosaic_psfs(self) -> None:
        """Write each mosaic's PSFs and fluxes, unless another shard is still finding stars."""
        paths = map(self.results.paths, self.sources)
        if not all(path.dataset.exists() or path.failure.exists() for path in paths):
            return
        for name in self.mosaics:
            self.progress(f"{name}: fitting its exposures, and drizzling their PSFs")
            with self._catching_failure(name):
                image = prepare_mosaic(name, self.job, self.frames)
                self._log_facts(name, image.mosaic.facts())
                self.requests.write(image)
                write_central_psf(image, self.job.output)

    def write_psfs(self, name: str) -> None:
        """Fit a frame's field, and write its central PSF and all that was requested of it."""
        self.progress(f"{name}: fitting its field, and answering requests")
        with self._catching_failure(name):
            frame = self.frames[name]
            if not frame.dataset.starless:
                write_central_psf(frame, self.job.output)
            self.requests.write(frame)

    def diagnose(self, name: str) -> None:
        """Sample each of a frame's stars by itself, and compare the other methods on them."""
        if self.job.diagnostics and not self.only_requests:
            with self._catching_failure(name, whole_frame=True):
                diagnose_frame(self.job, self.frames[name], self._progress_of(name))

    def validate(self, name: str) -> None:
        """Store the verdict on a frame's PSF."""
        self.progress(f"{name}: testing its PSF on stars that are left out")
        with suppress(InputError):  # An earlier step has reported it.
            store_verdict(self.job, self.frames[name], self.requests.targets[name])

    def report_unmatched_rows(self) -> None:
        """Report the rows of `psf_at=` and `stars=` that no frame took, if all were read here."""
        if self.job.n_shards > 1 or self.outcome.failures:
            return
        if message := self.requests.describe_unmatched_rows():
            self._fail(message)
        if self.stars is not None:
            unmatched = ~self.stars.rows_for({*self.sources, *self._rootnames})
            if count := unmatched.sum():
                example = self.stars.columns["frame"][unmatched][0]
                warn(f"{self.stars.name}: {count} rows name no input frame, as in {example}")

    def finish(self) -> Outcome:
        """Write what covers the whole run. Only the shard that ends last finds all it needs."""
        job, results, outcome = self.job, self.results, self.outcome
        outcome.central_psfs = central_psf_files(job.output, self.mosaics or self.shard)
        if self.requests.measurer is not None:
            outcome.measured.update(self.requests.measurer.merge(self.mosaics, self.shard))
        with lock(job.output):
            outcome.summary = write_summary(results, list(self.sources), job.output)
        if outcome.summary and job.diagnostics and job.writes_to(results.folder):
            with lock(results.folder):
                self._write_tables_and_report(outcome.summary)
        return outcome

    def _write_tables_and_report(self, summary: Summary) -> None:
        results, names = self.results, list(self.sources)
        unfinished = [path for path in map(results.paths, names) if not path.record.exists()]
        if len(unfinished) == len(names) or not all(path.failure.exists() for path in unfinished):
            return
        for scratch in results.folder.glob("stars/.*.part"):  # Left by a killed job.
            scratch.unlink(missing_ok=True)
        self.progress("writing the tables and the report")
        overview = merge_tables(results, names)
        sampled = not self.only_requests
        self.outcome.overview = overview if sampled else None
        if self.job.report and (sampled or (results.folder / "report.html").exists()):
            from pixelpsf.results.report.page import write_report  # Matplotlib is slow to import.

            central = central_psf_files(results.folder, [*results.mosaics, *names])
            self.outcome.figures = write_report(results, overview, summary, central, redraw=sampled)

    def _progress_of(self, name: str) -> Progress:
        return lambda stage: self.progress(f"{name}: {stage}")

    def _log_facts(self, name: str, facts: dict[str, str]) -> None:
        for topic, fact in facts.items():
            self.log(f"{name}: {topic}: {fact}")

    def _fail(self, message: str) -> None:
        self.outcome.failures.append(message)
        self.on_failure(message)

    @contextmanager
    def _catching_failure(self, name: str, whole_frame: bool = False) -> Iterator[None]:
        """Report bad input and go on. If the `whole_frame` is lost, a file tells other shards."""
        try:
            yield
        except (InputError, PermissionError) as error:
            self._fail(str(error) if whole_frame else f"{name}: {error}")
            if whole_frame:
                cause = str(error).encode(errors="backslashreplace").decode()
                write_text(self.results.paths(name).failure, cause)
