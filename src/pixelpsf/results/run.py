"""A run: the analysis of many frames, with each step's result stored in a results folder."""

import json
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from astropy.table import Table

from pixelpsf.analysis.inputs import (
    choose_sources,
    group_exposures,
    name_frames,
    name_image,
    read_headers,
)
from pixelpsf.analysis.mosaic import (
    AnalysedImage,
    MosaicAnalysis,
    describe_mosaic,
    file_stamp,
    require_matching_mosaic,
)
from pixelpsf.analysis.options import match_target
from pixelpsf.analysis.requests import Requests, read_request_tables
from pixelpsf.analysis.series import Series, reference_name
from pixelpsf.errors import InputError, Progress, silent
from pixelpsf.field.verdict import Grade, Verdict
from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.images.tables.positions import read_positions
from pixelpsf.io.files import json_hash, write_text
from pixelpsf.io.inputs import find_files, is_results_folder
from pixelpsf.prior.names import AUTOMATIC_PRIORS
from pixelpsf.prior.prior import usable_device
from pixelpsf.prior.storage import load_prior
from pixelpsf.prior.templates.stdpsf import read_grid
from pixelpsf.results.folder import Run
from pixelpsf.results.job import Job
from pixelpsf.results.matched import MatchedFile
from pixelpsf.results.mosaics import read_mosaic, write_mosaic
from pixelpsf.results.opening import exclusive_use, lock, reopen_folder, start_folder
from pixelpsf.results.outputs import Outputs, central_psf_files, matched_files, write_central_psf
from pixelpsf.results.store import field_hash, library_hash, open_analysis, update_record
from pixelpsf.results.summary import StoredVerdict, Summary
from pixelpsf.results.tables import Overview, merge_tables

Logger = Callable[[str], None]


@dataclass
class Outcome:
    """What a run wrote, and what failed."""

    overview: Overview | None = None  # None in a quick run, and while other shards are running.
    summary: Summary | None = None  # None while other shards are running.
    catalog: Path | None = None
    figures: dict[str, Path] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)  # One line for each failed file or request.
    psf_files: list[Path] = field(default_factory=list)
    residual_files: list[Path] = field(default_factory=list)
    matched_files: list[MatchedFile] = field(default_factory=list)
    artificial_stars: Table | None = None
    central_psfs: list[Path] = field(default_factory=list)
    measured: Counter[str] = field(default_factory=Counter)  # The number of rows with each status.


def run(
    job: Job, progress: Progress = silent, on_failure: Logger = silent, log: Logger = silent
) -> Outcome:
    """Find each frame's stars, fit its field, write its PSFs, and test them.

    A step whose result is already in the folder is skipped. If a frame fails, `on_failure` gets
    the message and the other frames continue. `log` gets a description of each frame's prior and
    noise.
    """
    runner = _Runner(job, progress, on_failure, log)
    with exclusive_use(job):
        runner.open_folder()
        if runner.mosaics:  # A mosaic's PSF is drizzled from the fields of all frames.
            runner.store_stars(runner.shard)
            runner.write_mosaic_psfs()
        runner.store_reference_stars()
        runner.store_stars(list(runner.requests.target_frames))

        # Frames that are fitted together take each step together, and are then freed.
        steps = [runner.write_psfs, runner.diagnose, runner.validate]
        if job.method != "joint":  # The paper's fields are made from the draws of `diagnose`.
            steps = [runner.diagnose, runner.write_psfs, runner.validate]
        for group in dict.fromkeys(map(runner.analysis.group_of, runner.shard)):
            names = runner.store_stars(list(group))
            for step in steps:
                for name in names:
                    step(name)
            if not runner.mosaics:
                runner.analysis.release(keep=runner.requests.target_frames)

        runner.report_unmatched_rows()
        return runner.finish()


def _find_sources(job: Job) -> dict[str, Path]:
    """Find the file of each of a job's frames. For a results folder, these are its cutouts."""
    if is_results_folder(job.input):
        found = name_frames(find_files(Path(str(job.input), "cutouts")))
        order = Run.open(str(job.input)).inputs.files
        return {name: found[name] for name in dict.fromkeys([*order, *found]) if name in found}
    begun = Run.open(job.output).frames if is_results_folder(job.output) else []
    return choose_sources(job.input, set(begun), job.mosaic)


class _Runner:
    """The steps of `run`, and the state that they share.

    The constructor checks all that would fail for every frame, before the folder is changed.
    """

    def __init__(self, job: Job, progress: Progress, on_failure: Logger, log: Logger) -> None:
        self.job, self.progress, self.on_failure, self.log = job, progress, on_failure, log
        self.reopened = reopened = reopen_folder(job)
        # Whether the input is a results folder that is only asked for PSFs, fluxes or other files.
        self.only_requests = reopened is not None and job.has_requests
        self.sources = _find_sources(job)
        self.names = names = list(self.sources)
        self.shard = names[job.shard :: job.n_shards]
        stored_mosaics = reopened.mosaics if reopened else []
        self.mosaics = [name_image(job.mosaic)] if job.mosaic else stored_mosaics

        self.reference = reference_name(job.reference and str(job.reference), names)
        match_target(job.match_to, names)
        self.stars = None if job.stars is None else read_positions(job.stars, len(names) > 1)
        self.tables = read_request_tables(job, prefer_sky=len(self.mosaics or names) > 1)
        if job.library is not None and not Path(job.library).is_dir():
            read_grid(job.library)
        new_mosaic = job.mosaic and (job.mosaic.exists() or self.mosaics[0] not in stored_mosaics)
        together = job.together and len(names) > 1 and reopened is None
        headers = read_headers(self.sources, job.calibration) if new_mosaic or together else {}
        if job.mosaic and new_mosaic:
            require_matching_mosaic(job.mosaic, job, headers)
        self.groups = group_exposures(headers) if together else []
        usable_device(job.device)
        if reopened is None and job.prior not in AUTOMATIC_PRIORS:
            load_prior(job.prior, trust_code=job.trust_code)
        self._tried: set[str] = set()
        self._rootnames: set[str] = set()

    def open_folder(self) -> None:
        """Start or resume the results folder, and set up the analysis with it as the store."""
        job, names = self.job, self.names
        self.results = self.reopened or start_folder(job, self.sources, self.shard, self.groups)
        # Requests on a finished folder use the draws that it has, and sample no more stars.
        options = replace(job, diagnostics=False) if self.only_requests else job
        self.analysis = open_analysis(self.results, names, options, self.stars)
        self.series = Series(self.analysis, names, self.reference)
        self.requests = Requests(self.series, self.tables, bool(self.mosaics))
        self.outputs = Outputs(job, self.results, self.requests, self.mosaics)
        self.outcome = Outcome(
            psf_files=self.outputs.psf_files, residual_files=self.outputs.residual_files
        )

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
            with suppress(InputError, PermissionError):  # The frame's own shard reports the error.
                self._store_cutouts(name, silent)
        return [name for name in own if not self.results.paths(name).failure.exists()]

    def _store_cutouts(self, name: str, progress: Progress) -> CutoutDataset:
        """Find a frame's stars, or read them if the folder already has them."""
        shared = self.job.n_shards > 1  # Another shard may need this frame too.
        with lock(self.results.paths(name).dataset.parent, f"{name}.") if shared else nullcontext():
            if name in self.analysis.store:
                return self.results.dataset(name)
            return self.analysis.find_stars(name, self.sources[name], progress)

    def store_reference_stars(self) -> None:
        """Store the cutouts of a series' reference frame and anchors, which all frames need."""
        if not (self.series.chosen or self.job.measure):
            return
        for name in self.series.candidates:
            self.store_stars([name])
            if self.series.dataset_with_stars(name):
                break
        self.store_stars(self.series.anchors if self.job.measure else [])
        if len(self.names) > 1 and not self.mosaics and self.series.name:
            self.reference = self.series.name
            self.log(f"The reference frame is {self.reference}.")

    def write_mosaic_psfs(self) -> None:
        """Write each mosaic's PSFs and fluxes, unless another shard is still finding stars."""
        paths = map(self.results.paths, self.names)
        if not all(path.dataset.exists() or path.failure.exists() for path in paths):
            return
        for name in self.mosaics:
            self.progress(f"{name}: fitting the exposures, and drizzling their PSFs")
            with self._catching_failure(name):
                image = self._mosaic(name)
                self._log_facts(name, image.mosaic.facts())
                self._store_verdict(image)
                self.outputs.write(image)
                write_central_psf(image, self.results, self.job.output)

    def _mosaic(self, name: str) -> MosaicAnalysis:
        """Describe a mosaic, unless the folder's description of it is current."""
        job, results, path = self.job, self.results, self.results.mosaic_path(name)
        if job.mosaic is None or (path.exists() and not job.mosaic.exists()):
            return MosaicAnalysis(read_mosaic(path), self.analysis)
        options = [asdict(job.drizzling), library_hash(job.library)]
        key = json.dumps([*file_stamp(job.mosaic), results.frames, results.inputs.groups, options])
        if path.exists() and (mosaic := read_mosaic(path)).key == key:
            return MosaicAnalysis(mosaic, self.analysis)
        mosaic = replace(describe_mosaic(job.mosaic, self.analysis), key=key)
        image = MosaicAnalysis(mosaic, self.analysis)
        if job.writes_to(results.folder):
            write_mosaic(mosaic, image.origin, path)
        return image

    def write_psfs(self, name: str) -> None:
        """Fit a frame's field, and write its central PSF and all that was requested of it."""
        self.progress(f"{name}: fitting the PSF across the frame")
        with self._catching_failure(name):
            frame = self.analysis[name]
            if not frame.dataset.starless:
                write_central_psf(frame, self.results, self.job.output)
            self.outputs.write(frame)

    def diagnose(self, name: str) -> None:
        """Write a frame's record: its catalogue and, unless the run is quick, the comparisons."""
        if not self.only_requests:
            with self._catching_failure(name, whole_frame=True):
                update_record(self.analysis[name], self.results, self._progress_of(name))

    def validate(self, name: str) -> None:
        """Test a frame's PSF, and store the verdict."""
        self.progress(f"{name}: testing the PSF by leave-one-out")
        with suppress(InputError):  # An earlier step has reported the error.
            self._store_verdict(self.analysis[name])

    def _store_verdict(self, image: AnalysedImage) -> None:
        hashes = {
            "field": field_hash(self.results, image, self.job.method),
            "test": json_hash([self.job.leave_one_out, self.requests.targets[image.name]]),
        }
        stored = StoredVerdict(self.job.output, image.name)
        if stored.read(**hashes) is None:
            stored.write(self.requests.verdict(image), **hashes)

    def report_unmatched_rows(self) -> None:
        """Report the rows of `psf_at=` and `stars=` that are on no frame, if all were read here."""
        if self.job.n_shards > 1 or self.outcome.failures:
            return
        if message := self.requests.describe_unmatched_rows():
            self._fail(message)
        self.analysis.warn_of_unmatched_stars(self._rootnames)

    def finish(self) -> Outcome:
        """Write the files that cover all frames. Only the last shard to finish can do so."""
        job, results, outcome = self.job, self.results, self.outcome
        self.analysis.release()
        outcome.matched_files = self.outputs.matched_files
        outcome.central_psfs = central_psf_files(job.output, self.mosaics or self.shard)
        if (measured := self.outputs.write_measurements(self.shard)) is not None:
            outcome.measured.update(measured["status"].tolist())
        outcome.artificial_stars = self.outputs.write_artificial_stars()
        with lock(job.output):
            outcome.summary = self._write_summary()
            if outcome.summary and job.writes_to(results.folder):
                if job.diagnostics:
                    self._write_tables_and_report(outcome.summary)
                elif (
                    not self.only_requests and merge_tables(results, self.names, quick=True).tables
                ):
                    outcome.catalog = results.folder / "catalog.ecsv"
        return outcome

    def _write_summary(self) -> Summary | None:
        """Write `summary.json`. Return None while any frame has neither a verdict nor a failure."""
        verdicts = {}
        for name in dict.fromkeys([*self.results.mosaics, *self.mosaics, *self.names]):
            if (failure := self.results.paths(name).failure).exists():
                cause = (failure.read_text(encoding="utf-8"),)
                verdicts[name] = Verdict(Grade.UNTESTED, "The frame failed.", warnings=cause)
            elif (verdict := StoredVerdict(self.job.output, name).read()) is not None:
                verdicts[name] = verdict
            elif name in self.names:
                return None
        summary = Summary(verdicts, self.reference)
        summary.write(self.job.output)
        return summary

    def _write_tables_and_report(self, summary: Summary) -> None:
        results, names = self.results, self.names
        unfinished = [path for path in map(results.paths, names) if not path.record.exists()]
        if len(unfinished) == len(names) or not all(path.failure.exists() for path in unfinished):
            return
        for scratch in results.folder.glob("stars/.*.part"):  # A killed job leaves such files.
            scratch.unlink(missing_ok=True)
        self.progress("writing the tables and the report")
        overview, sampled = merge_tables(results, names), not self.only_requests
        if sampled:
            self.outcome.overview, self.outcome.catalog = overview, results.folder / "catalog.ecsv"
        if self.job.report and (sampled or (results.folder / "report.html").exists()):
            from pixelpsf.results.report.page import write_report  # Matplotlib is slow to import.

            central = central_psf_files(results.folder, [*results.mosaics, *names])
            matched = matched_files(results.folder, names)
            figures = write_report(results, overview, summary, central, sampled, matched)
            self.outcome.figures = figures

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
        """Report bad input and continue. A failure of the `whole_frame` is stored for shards."""
        try:
            yield
        except (InputError, PermissionError) as error:
            self._fail(str(error) if whole_frame else f"{name}: {error}")
            if whole_frame:
                cause = str(error).encode(errors="backslashreplace").decode()
                write_text(self.results.paths(name).failure, cause)
