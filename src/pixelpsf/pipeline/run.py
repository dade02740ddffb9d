"""A sampling run, stage by stage."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from pixelpsf.errors import InputError, Progress, silent, warn
from pixelpsf.io.files import sha256, write_text
from pixelpsf.pipeline.central_psf import central_psf_path, write_central_psf
from pixelpsf.pipeline.claim import lock
from pixelpsf.pipeline.frame import diagnose_frame, prepare_frame
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.judging import judge, summary_of
from pixelpsf.pipeline.mosaic import prepare_mosaic
from pixelpsf.pipeline.plan import Plan, make_plan
from pixelpsf.pipeline.subjects import frame_subject, mosaic_subject
from pixelpsf.results.mosaics import read_mosaic
from pixelpsf.results.tables import Overview, merge_tables
from pixelpsf.validation.summary import Summary

Say = Callable[[str], None]


@dataclass
class Outcome:
    """What a run did.

    Attributes
    ----------
    overview : Overview or None
        Of the whole run; None if no tables were merged, as while other shards are at work.
    summary : Summary or None
        Its verdicts; None while other shards are at work.
    failures : list[str]
        One line for each file or request that failed.
    psf_files, central_psfs : list[Path]
        Those at the requested positions, and at the middle of each image.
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
    job: Job,
    progress: Progress = silent,
    on_failure: Say = lambda _: None,
    log: Say = lambda _: None,
) -> Outcome:
    """Do a sampling run: for each frame its stars, field, requests, diagnostics and verdict.

    A frame that fails is reported, and the others go on.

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
    plan = make_plan(job)
    stages = _Stages(plan, progress, on_failure, log)
    if plan.mosaics:
        stages.prepare(plan.mine)
        stages.answer_mosaics()
    stages.prepare_reference()
    for group in dict.fromkeys(map(plan.results.inputs.group_of, plan.mine)):
        mine = stages.prepare([name for name in group if name in plan.mine])
        stages.borrow([name for name in group if name not in plan.mine])
        # Requested PSFs come first, unless their field is made of the stars' draws.
        steps = stages.answer, stages.diagnose
        for step in (*(steps if job.method == "joint" else reversed(steps)), stages.judge):
            for name in mine:
                step(name)
        plan.frames.forget(group[0])
    stages.account()
    stages.merge_measurements()
    stages.publish()
    return stages.outcome


@dataclass
class _Stages:
    plan: Plan
    progress: Progress
    on_failure: Say
    log: Say
    outcome: Outcome = field(default_factory=Outcome)
    # For each frame that was tried, the names that it goes by; none if it failed.
    tried: dict[str, set[str]] = field(default_factory=dict)

    def prepare(self, names: list[str]) -> list[str]:
        """Find the frames' stars. Returns the frames that could be read."""
        plan = self.plan
        for name in (name for name in names if name not in self.tried):
            self.tried[name] = set()
            if plan.only_requests:
                self.tried[name] = {name}
                continue
            plan.results.paths(name).failure.unlink(missing_ok=True)
            with self._surviving(marked=name):
                dataset = prepare_frame(
                    plan.job, plan.results, name, plan.sources[name], plan.listed, self._of(name)
                )
                self.tried[name] = {name, dataset.exposure.rootname}
                for subject, fact in dataset.facts().items():
                    self.log(f"{name}: {subject}: {fact}")
        return [name for name in names if self.tried[name]]

    def prepare_reference(self) -> None:
        """Other frames are registered to it, and compared with its stars."""
        plan, series = self.plan, self.plan.requests.series
        if series is None or not (series.chosen or plan.job.measure):
            return
        for name in series.candidates:
            (self.prepare if name in plan.mine else self.borrow)([name])
            if series.with_stars(name):
                return

    def borrow(self, names: list[str]) -> None:
        """Have the stars of other shards' frames. If one fails, its own shard says so."""
        plan = self.plan
        for name in names:
            with suppress(InputError, PermissionError):
                if not plan.only_requests:
                    prepare_frame(plan.job, plan.results, name, plan.sources[name], plan.listed)

    def answer_mosaics(self) -> None:
        """Whichever shard first finds every frame's stars there does this."""
        job, results = self.plan.job, self.plan.results
        paths = map(results.paths, self.plan.sources)
        if not all(path.dataset.exists() or path.failure.exists() for path in paths):
            return
        for name in self.plan.mosaics:
            self._of(name)("fitting its exposures, and drizzling their PSFs")
            with self._surviving(f"{name}: "):
                mosaic = (
                    prepare_mosaic(job, self.plan.frames)
                    if job.mosaic
                    else read_mosaic(results.mosaic_path(name))
                )
                for topic, fact in mosaic.facts().items():
                    self.log(f"{name}: {topic}: {fact}")
                subject = mosaic_subject(mosaic, self.plan.frames, job.method)
                self.plan.requests.answer(subject)
                key = sha256(results.mosaic_path(name))
                write_central_psf(subject.field, key, subject.origin, job.output)

    def answer(self, name: str) -> None:
        """Where there is a mosaic, only the rows that name this frame are about it."""
        self._of(name)("fitting its field, and answering requests")
        with self._surviving(f"{name}: "):
            frame, job = self.plan.frames[name], self.plan.job
            if not frame.dataset.starless:  # The paper's fields cannot always be had.
                write_central_psf(
                    lambda: frame.core_field("joint"), frame.key(), frame.origin, job.output
                )
            subject = frame_subject(frame, job.method)
            self.plan.requests.answer(subject, only_if_named=bool(self.plan.mosaics))

    def diagnose(self, name: str) -> None:
        if self.plan.job.diagnostics and not self.plan.only_requests:
            with self._surviving(marked=name):
                diagnose_frame(self.plan.job, self.plan.frames[name], self._of(name))

    def judge(self, name: str) -> None:
        self._of(name)("testing its PSF on stars that are left out")
        with suppress(InputError):  # Its earlier stages have said so.
            judge(self.plan.job, self.plan.frames[name], self.plan.requests.places.get(name, []))

    def account(self) -> None:
        """For the PSFs that were written, and the rows of the user's tables that found no frame."""
        plan, self.outcome.psf_files = self.plan, self.plan.requests.files
        paths = (central_psf_path(plan.job.output, name) for name in plan.mosaics or plan.mine)
        self.outcome.central_psfs = list(filter(Path.exists, paths))
        if plan.job.n_shards > 1 or self.outcome.failures:
            return
        if message := plan.requests.unanswered():
            self._fail(message)
        names = set().union(*self.tried.values())
        if plan.listed is not None and not (matched := plan.listed.rows_for(names)).all():
            count, stranger = (~matched).sum(), plan.listed.columns["frame"][~matched][0]
            warn(f"{plan.listed.name}: {count} rows name no input frame, as in {stranger}")

    def merge_measurements(self) -> None:
        """Whichever shard ends last does this."""
        plan = self.plan
        if plan.requests.measuring is None:
            return
        sound = [name for name in plan.sources if not plan.results.paths(name).failure.exists()]
        awaited = [name for name in sound if name not in plan.mine]
        table = plan.requests.measuring.merge([*plan.mosaics, *plan.sources], awaited)
        if table is not None:
            self.outcome.measured.update(table["status"].tolist())
            if len(plan.sources) > 1:
                from pixelpsf.report.light_curves import write_light_curves

                with lock(plan.job.output):
                    write_light_curves(table, plan.job.output / "figures")

    def publish(self) -> None:
        """Whichever shard ends last writes the summary, the tables and the report."""
        job, results, names = self.plan.job, self.plan.results, list(self.plan.sources)
        with lock(job.output):
            if (summary := summary_of(self.plan)) is None:
                return
            summary.write(job.output)
        self.outcome.summary, asked_again = summary, self.plan.only_requests
        elsewhere = results.folder.resolve() != job.output.resolve()
        if not job.diagnostics or (asked_again and elsewhere):
            return
        with lock(results.folder):
            paths = list(map(results.paths, names))
            finished = [path.record.exists() for path in paths]
            failed = [path.failure.exists() for path in paths]
            if not any(finished) or not all(map(max, finished, failed)):
                return
            for scratch in results.folder.glob("stars/.*.part"):  # Left by a killed job.
                scratch.unlink(missing_ok=True)
            self.progress("writing the tables and the report")
            overview = merge_tables(results, names)
            self.outcome.overview = None if asked_again else overview
            if job.report and (not asked_again or (results.folder / "report.html").exists()):
                from pixelpsf.report.page import write_report  # Matplotlib is slow to import.

                psfs = (central_psf_path(results.folder, n) for n in [*results.mosaics, *names])
                central = [path.name for path in psfs if path.exists()]
                self.outcome.figures = write_report(
                    results, overview, summary, central, not asked_again
                )

    def _of(self, name: str) -> Progress:
        return lambda stage: self.progress(f"{name}: {stage}")

    def _fail(self, message: str) -> None:
        self.outcome.failures.append(message)
        self.on_failure(message)

    @contextmanager
    def _surviving(self, prefix: str = "", marked: str | None = None) -> Iterator[None]:
        """Report bad input, and leave its cause beside the results of a `marked` frame."""
        try:
            yield
        except (InputError, PermissionError) as error:
            self._fail(f"{prefix}{error}")
            if marked is not None:
                cause = str(error).encode(errors="backslashreplace").decode()
                write_text(self.plan.results.paths(marked).failure, cause)
