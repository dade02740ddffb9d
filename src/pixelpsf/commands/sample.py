"""`pixelpsf-sample`: run the pipeline on some images, and print what came of it."""

import time
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from pixelpsf.analysis.job import Job
from pixelpsf.commands.launch import as_list, build, build_group, launch, loading_libraries, to_dict
from pixelpsf.commands.terminal import JobFailed, one_line_errors, say, showing_progress
from pixelpsf.commands.tracking import Tracking
from pixelpsf.errors import first_few
from pixelpsf.field.options import Drizzling
from pixelpsf.images.options import Calibration
from pixelpsf.images.status import Status
from pixelpsf.io.inputs import is_results_folder, require_some_file
from pixelpsf.prior.names import AUTOMATIC_PRIORS, DEFAULT_PRIOR
from pixelpsf.scene.options import Selection

if TYPE_CHECKING:
    from pixelpsf.analysis.run import Outcome

# The tables whose scores are printed, and what those mean.
_SCORES = {"comparison": "fitted to each star", "leave_one_out": "predicted from the others"}


def _build_job(config: DictConfig) -> Job:
    """Check the options, and gather them in a `Job`. Most have the same name in both."""
    options = to_dict(config)
    for name in ("output", "stars", "library", "psf_at", "measure", "mosaic"):
        if options[name] is not None:
            options[name] = Path(str(options[name])).expanduser()
    if options["input"] is None:
        options["input"], default_output = [], "outputs/demo"
    else:
        default_output = config.input if is_results_folder(config.input) else "outputs/results"
    selection = {"max_stars": options["max_stars"], "neighbours": options["neighbours"]}
    options.update(
        output=options["output"] or Path(default_output).expanduser(),
        drizzling=build_group(Drizzling, config, "drizzle"),
        sampler=build(config.sampler),
        calibration=Calibration(**{each.name: options[each.name] for each in fields(Calibration)}),
        selection=build_group(Selection, config, "detection", **selection),
        baselines=as_list(options["baselines"]),
        exports=as_list(options["exports"]),
        method=options["field"],
    )
    return Job(**{each.name: options[each.name] for each in fields(Job)})


def _with_demo_input(job: Job) -> Job:
    """Simulate a small frame in the output folder, and make that the job's input."""
    from pixelpsf.prior.storage import load_prior
    from pixelpsf.training.simulation.frames import write_demo_frame

    say("No input=, so this is the demo: the real pipeline on a small simulated frame.")
    name = DEFAULT_PRIOR if job.prior in AUTOMATIC_PRIORS else job.prior
    truth = load_prior(name, trust_code=job.trust_code)
    return replace(job, input=write_demo_frame(truth, job.output))


def _print_summary(job: Job, outcome: "Outcome", seconds: float) -> None:
    """Print a run's warnings, counts of stars, scores and tables."""
    from pixelpsf.results.tables import MEASUREMENTS, summarise_methods

    summary = outcome.summary
    for warning in summary.warnings if summary else ():
        if not warning.endswith(tuple(outcome.failures)):  # Those were told as they happened.
            say(warning, "warning")
    if (overview := outcome.overview) is not None:
        for note, frames in overview.remarks.items():
            say(f"{first_few(frames, 1)}: {note}", "warning")
        counts = overview.statuses
        rejected = ", ".join(
            f"{n} {status}" for status, n in counts.most_common() if status != Status.OK
        )
        say(
            f"{counts['ok']} stars of {counts.total()} candidates in {len(overview.star_counts)} "
            f"frame(s), {seconds:.0f} s." + (f" Rejected: {rejected}." if rejected else "")
        )
        for table, title in _SCORES.items():
            if rows := summarise_methods(overview.tables[table]):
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


def _print_verdict(job: Job, outcome: "Outcome") -> None:
    """Print a run's last lines: the verdict, the PSF's width and error, and the files to use."""
    from pixelpsf.results.exports import exporters

    if (summary := outcome.summary) is not None:
        say(f"Can I trust this PSF? {summary.grade.words} {summary.reason}")
        say(summary.figures)
    if outcome.central_psfs:
        say(f"PSF at the centre: {first_few(map(str, outcome.central_psfs), 1)}")
    if outcome.psf_files:
        copies = ", ".join(f"*{e.ENDING}" for e in exporters("write_psf", job.exports).values())
        exported = f" (exported as {copies})" if copies else ""
        files = first_few(map(str, outcome.psf_files), 1)
        say(f"PSFs at {len(outcome.psf_files)} position(s): {files}{exported}")


def _log_to_wandb(tracked: Any, outcome: "Outcome") -> None:
    """Log a run's tables, figures and counts of candidates to an open wandb run."""
    import wandb

    assert outcome.overview is not None
    for name, table in (outcome.overview.tables | {"catalog": outcome.overview.stars}).items():
        rows = [list(row) for row in zip(*(c.tolist() for c in table.itercols()), strict=True)]
        tracked.log({name: wandb.Table(columns=table.colnames, data=rows)})
    tracked.log({f"figures/{name}": wandb.Image(str(p)) for name, p in outcome.figures.items()})
    tracked.summary.update({f"candidates/{k}": n for k, n in outcome.overview.statuses.items()})


def sample(config: DictConfig) -> None:
    """Do one job of `conf/sample/config.yaml`. It fails, at the end, if any frame did."""
    started = time.monotonic()
    with one_line_errors():
        tracking = build_group(Tracking, config, "wandb")
        job, is_demo = _build_job(config), config.input is None
        job.require_files()
        if not is_demo and not is_results_folder(job.input):
            require_some_file(job.input)
        with showing_progress() as progress:
            with loading_libraries():
                from pixelpsf.analysis.run import run
                from pixelpsf.numerics.threads import reuse_freed_memory

            reuse_freed_memory()
            job = _with_demo_input(job) if is_demo else job
            outcome = run(job, progress, lambda message: say(message, "error"), say)
        _print_summary(job, outcome, time.monotonic() - started)
        _print_verdict(job, outcome)
        if outcome.overview is not None:
            with tracking.run("sample", job.output, to_dict(config)) as tracked:
                if tracked is not None:
                    _log_to_wandb(tracked, outcome)
    if outcome.failures:
        raise JobFailed(outcome.failures[0])


def main() -> None:
    launch(sample, "sample")
