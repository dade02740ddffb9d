"""A sampling run over many frames."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from pixelpsf.errors import InputError, warn
from pixelpsf.files import write_text
from pixelpsf.inputs import find_files
from pixelpsf.pipeline.claim import claim_folder, lock, warn_of_unused_settings
from pixelpsf.pipeline.frame import Progress, finish_frame, prepare_frame
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.requests import Requests
from pixelpsf.pipeline.sources import choose_sources, name_frames
from pixelpsf.pipeline.stars import AUTOMATIC
from pixelpsf.prior.storage import DEFAULT_PRIOR, load_prior
from pixelpsf.results.folder import MANIFEST, FramePaths, FrameResults, Results, open_results
from pixelpsf.results.report import write_report
from pixelpsf.results.tables import Overview, merge_tables
from pixelpsf.tables.positions import read_positions
from pixelpsf.templates.stdpsf import read_grid


@dataclass
class Outcome:
    """Attributes:
    overview: of the whole run; None if no tables were merged, as while other shards are at work.
    failures: one line for each file or request that failed.
    """

    overview: Overview | None = None
    figures: dict[str, Path] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    psf_files: int = 0


def is_results_folder(path: object) -> bool:
    return isinstance(path, str | Path) and (Path(path).expanduser() / MANIFEST).is_file()


def run(
    job: Job,
    progress: Progress = lambda rows, _: rows,
    on_failure: Callable[[str], None] = lambda _: None,
    log: Callable[[str], None] = lambda _: None,
) -> Outcome:
    """Do this shard's frames. A frame that fails is reported, and the others go on."""
    outcome = Outcome()

    def fail(message: str) -> None:
        outcome.failures.append(message)
        on_failure(message)

    @contextmanager
    def surviving(prefix: str = "", marker: Path | None = None) -> Iterator[None]:
        try:
            yield
        except (InputError, PermissionError) as error:
            fail(f"{prefix}{error}")
            if marker is not None:
                write_text(marker, str(error).encode(errors="backslashreplace").decode())

    revisited = open_results(str(job.input), job.device) if is_results_folder(job.input) else None
    only_requests = revisited is not None and bool(job.psf_at or job.exports)
    sources = _sources(job, revisited)
    mine = list(sources)[job.shard :: job.n_shards]

    # Whatever would fail for every frame fails here, before the folder is touched.
    several = len(sources) > 1
    listed = None if job.stars is None else read_positions(job.stars, several)
    requests = Requests(job, None if job.psf_at is None else read_positions(job.psf_at, several))
    if job.library is not None and not Path(job.library).is_dir():
        read_grid(job.library)
    if revisited is not None and (
        only_requests or revisited.folder.resolve() == job.output.resolve()
    ):
        results = revisited
        warn_of_unused_settings(job, results)
    else:
        load_prior(DEFAULT_PRIOR if job.prior in AUTOMATIC else job.prior, job.device)
        results = claim_folder(job, sources, mine)
    requests.claim(results)

    seen_names: set[str] = set()
    for name in mine:
        frame, marker = None, FramePaths.of(results, name).failure
        if only_requests:
            with surviving():
                frame = FrameResults.open(results, name, job.library)
        else:
            marker.unlink(missing_ok=True)
            with surviving(marker=marker):
                prepared = prepare_frame(job, results, name, sources[name], listed)
                for subject, fact in prepared.dataset.facts().items():
                    log(f"{name}: {subject}: {fact}")
                finish_frame(job, prepared, progress)
                frame = prepared
        if frame is not None:
            seen_names |= frame.names
            with surviving(f"{name}: "):
                requests.answer(frame)
    outcome.psf_files = requests.files

    if job.n_shards == 1 and not outcome.failures:
        if message := requests.unanswered():
            fail(message)
        if listed is not None and not (matched := listed.rows_for(seen_names)).all():
            stranger = listed.columns["frame"][~matched][0]
            warn(f"{listed.name}: {(~matched).sum()} rows name no input frame, as in {stranger}")
    if not only_requests:
        _merge_if_complete(job, results, list(sources), outcome)
    return outcome


def _sources(job: Job, revisited: Results | None) -> dict[str, Path]:
    if revisited is not None:
        return name_frames(find_files(revisited.folder / "cutouts"))
    begun = open_results(job.output).frames if is_results_folder(job.output) else []
    return choose_sources(job.input, set(begun))


def _merge_if_complete(job: Job, results: Results, frames: list[str], outcome: Outcome) -> None:
    """Whichever shard ends last writes the tables and the report."""
    with lock(results.folder):
        paths = [FramePaths.of(results, name) for name in frames]
        finished = [path.record.exists() for path in paths]
        if any(finished) and all(
            done or path.failure.exists() for done, path in zip(finished, paths, strict=True)
        ):
            for scratch in results.folder.glob("stars/.*.part"):  # Left by a killed job.
                scratch.unlink(missing_ok=True)
            outcome.overview = merge_tables(results, frames)
            if job.report:
                outcome.figures = write_report(results, outcome.overview)
