"""`pixelpsf-sample`."""

import time
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from pixelpsf.commands.launch import (
    Failed,
    as_list,
    build,
    build_group,
    launch,
    loading_libraries,
    one_line_errors,
    plain,
    say,
)
from pixelpsf.commands.progress import showing_progress
from pixelpsf.commands.tracking import Tracking
from pixelpsf.errors import first_few
from pixelpsf.images.status import Status
from pixelpsf.io.inputs import is_results_folder, require_some_file
from pixelpsf.options.calibration import Calibration
from pixelpsf.options.priors import AUTOMATIC, DEFAULT_PRIOR
from pixelpsf.options.sampling import Drizzling, Selection
from pixelpsf.pipeline.job import Job

if TYPE_CHECKING:
    from pixelpsf.pipeline.run import Outcome

_SCORES = {"comparison": "fitted to each star", "leave_one_out": "predicted from the others"}


def _job(config: DictConfig) -> Job:
    options = plain(config)

    def some(*names: str) -> dict[str, Any]:
        return {name: options[name] for name in names}

    def path(name: str) -> Path | None:
        return None if options[name] is None else Path(str(options[name])).expanduser()

    source, output = options["input"], path("output")
    if source is None:
        source, output = [], output or Path("outputs/demo")
    return Job(
        input=source,
        output=output
        or Path(source if is_results_folder(source) else "outputs/results").expanduser(),
        stars=path("stars"),
        library=path("library"),
        psf_at=path("psf_at"),
        measure=path("measure"),
        mosaic=path("mosaic"),
        drizzling=build_group(Drizzling, config, "drizzle"),
        sampler=build(config.sampler),
        calibration=Calibration(**some(*(option.name for option in fields(Calibration)))),
        selection=build_group(Selection, config, "detection", **some("max_stars", "neighbours")),
        baselines=as_list(options["baselines"]),
        exports=as_list(options["exports"]),
        method=options["field"],
        **some("chip", "prior", "n_samples", "seed", "device", "leave_one_out", "report"),
        **some(
            "psf_size", "together", "diagnostics", "shard", "n_shards", "trust_code", "reference"
        ),
        **some("x", "y", "ra", "dec"),
    )


def _demo(job: Job) -> Job:
    from pixelpsf.prior.storage import load_prior
    from pixelpsf.simulation.demo import write_demo_frame

    say("No input=, so this is the demo: the real pipeline on a small simulated frame.")
    truth = load_prior(
        DEFAULT_PRIOR if job.prior in AUTOMATIC else job.prior, trust_code=job.trust_code
    )
    return replace(job, input=write_demo_frame(truth, job.output))


def _summarise(job: Job, outcome: "Outcome", seconds: float) -> None:
    from pixelpsf.results.measurements import MEASUREMENTS
    from pixelpsf.results.tables import method_summary

    summary = outcome.summary
    for warning in summary.warnings if summary else ():
        if not warning.endswith(tuple(outcome.failures)):  # Those were told as they happened.
            say(warning, "warning")
    if (overview := outcome.overview) is not None:
        for note, frames in overview.asides.items():
            say(f"{first_few(frames, 1)}: {note}", "warning")
        counts = overview.statuses
        rejected = ", ".join(
            f"{n} {status}" for status, n in counts.most_common() if status != Status.OK
        )
        say(
            f"{counts['ok']} stars of {counts.total()} candidates in {len(overview.stars_in)} "
            f"frame(s), {seconds:.0f} s." + (f" Rejected: {rejected}." if rejected else "")
        )
        for table, title in _SCORES.items():
            if rows := method_summary(overview.tables[table]):
                scores = ", ".join(f"{row['method']} {row['chi2_central']:.2f}" for row in rows)
                say(f"Median central reduced chi2 (noise gives 1), {title}: {scores}")
        say(f"Catalogue: {job.output / 'catalog.ecsv'}")
    elif job.n_shards > 1 and summary is None:
        say(f"Shard {job.shard} of {job.n_shards} is done; the last to end writes the catalogue.")
    if outcome.measured:
        statuses = ", ".join(f"{n} {status}" for status, n in outcome.measured.most_common())
        say(f"Measurements ({statuses}): {job.output / MEASUREMENTS}")
    if job.exports and not outcome.failures and (job.output / "exports").exists():
        say(f"Exports: {job.output / 'exports'}")
    if outcome.figures:
        say(f"Report: {job.output / 'report.html'}")
    _hand_over(job, outcome)


def _hand_over(job: Job, outcome: "Outcome") -> None:
    """A run's last lines: the verdict, the PSF's width and error, and the files to use."""
    from pixelpsf.results.exports import exporters

    def named(paths: list[Path]) -> str:
        return first_few(map(str, paths), 1)

    if (summary := outcome.summary) is not None:
        say(f"Can I trust this PSF? {summary.grade.words} {summary.reason}")
        say(summary.figures)
    if outcome.central_psfs:
        say(f"PSF at the centre: {named(outcome.central_psfs)}")
    if outcome.psf_files:
        copies = ", ".join(f"*{e.ENDING}" for e in exporters("write_psf", job.exports).values())
        say(
            f"PSFs at {len(outcome.psf_files)} position(s): {named(outcome.psf_files)}"
            + (f" (exported as {copies})" if copies else "")
        )


def _log(tracked: Any, outcome: "Outcome") -> None:
    import wandb

    assert outcome.overview is not None
    for name, table in (outcome.overview.tables | {"catalog": outcome.overview.stars}).items():
        rows = [list(row) for row in zip(*(c.tolist() for c in table.itercols()), strict=True)]
        tracked.log({name: wandb.Table(columns=table.colnames, data=rows)})
    tracked.log({f"figures/{name}": wandb.Image(str(p)) for name, p in outcome.figures.items()})
    tracked.summary.update({f"candidates/{k}": n for k, n in outcome.overview.statuses.items()})


def sample(config: DictConfig) -> None:
    started = time.monotonic()
    with one_line_errors():
        tracking = build_group(Tracking, config, "wandb")
        job, is_demo = _job(config), config.input is None
        job.require_files()
        if not is_demo and not is_results_folder(job.input):
            require_some_file(job.input)
        with showing_progress() as progress:
            with loading_libraries():
                from pixelpsf.numerics.threads import reuse_freed_memory
                from pixelpsf.pipeline.run import run

            reuse_freed_memory()
            job = _demo(job) if is_demo else job
            outcome = run(job, progress, lambda message: say(message, "error"), say)
        _summarise(job, outcome, time.monotonic() - started)
        if outcome.overview is not None:
            with tracking.run("sample", job.output, plain(config)) as tracked:
                if tracked is not None:
                    _log(tracked, outcome)
    if outcome.failures:
        raise Failed(outcome.failures[0])


def main() -> None:
    launch(sample, "sample")
