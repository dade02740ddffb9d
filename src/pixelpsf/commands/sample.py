"""`pixelpsf-sample`: analyse some images, and print a summary of the results."""

import time
from dataclasses import replace
from typing import TYPE_CHECKING

from omegaconf import DictConfig

from pixelpsf.commands.launch import build, build_group, launch, to_dict
from pixelpsf.commands.terminal import JobFailed, one_line_errors, say, showing_progress
from pixelpsf.errors import first_few
from pixelpsf.images.options import MAP_OPTIONS
from pixelpsf.images.status import Status
from pixelpsf.io.inputs import is_results_folder, require_some_file
from pixelpsf.io.tracking import Tracking
from pixelpsf.loading import loading_libraries
from pixelpsf.prior.names import AUTOMATIC_PRIORS, DEFAULT_PRIOR
from pixelpsf.psf.exports import exporter
from pixelpsf.results.job import Job

if TYPE_CHECKING:
    from pixelpsf.results.run import Outcome

_PATH_OPTIONS = ("output", "prior", "stars", "library", "psf_at", "measure", "mosaic")
# The tables whose median chi-squares are printed, with a description of each.
_SCORES = {"comparison": "fitted to each star", "leave_one_out": "predicted from the others"}


def _build_job(config: DictConfig) -> Job:
    """Check the options, and gather them in a `Job`."""
    options = to_dict(config)
    del options["wandb"]
    # Hydra reads a name such as 2024 as a number.
    for name in (*_PATH_OPTIONS, *MAP_OPTIONS):
        options[name] = options[name] if options[name] is None else str(options[name])
    if options["input"] is None:
        options["input"], options["output"] = [], options["output"] or "outputs/demo"
    options["sampler"] = build(config.sampler)
    # Keys that were added with + may serve only for interpolation.
    return Job.from_keywords(**{k: v for k, v in options.items() if k in Job.keywords()})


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
    from pixelpsf.results.outputs import ARTIFICIAL_STARS, MEASUREMENTS
    from pixelpsf.results.tables import summarise_methods

    summary = outcome.summary
    for warning in summary.warnings if summary else ():
        if not warning.endswith(tuple(outcome.failures)):  # Failures were already printed.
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
    if outcome.catalog is not None:
        say(f"Catalogue: {outcome.catalog}")
    elif job.n_shards > 1 and summary is None:
        say(f"Shard {job.shard} of {job.n_shards} is done; the last to end writes the catalogue.")
    if outcome.measured:
        statuses = ", ".join(f"{n} {status}" for status, n in outcome.measured.most_common())
        say(f"Measurements ({statuses}): {job.output / MEASUREMENTS}")
    if outcome.residual_files:
        say(f"Residual image: {first_few(map(str, outcome.residual_files), 1)}")
    for file in outcome.matched_files[:1]:
        files = first_few((str(each.path) for each in outcome.matched_files), 1)
        say(f"Matched to {file.goal}: {files}; kernels in {job.output / 'kernels'}")
    if (added := outcome.artificial_stars) is not None:
        recovered = f"{added['recovered'].sum()} of {len(added)} recovered"
        say(f"Artificial stars ({recovered}): {job.output / ARTIFICIAL_STARS}")
    if job.exports and not outcome.failures and (job.output / "exports").exists():
        say(f"Exports: {job.output / 'exports'}")
    if outcome.figures:
        say(f"Report: {job.output / 'report.html'}")


def _print_verdict(job: Job, outcome: "Outcome") -> None:
    """Print a run's last lines: the verdict, the PSF's width and error, and the files to use."""
    if (summary := outcome.summary) is not None:
        say(f"Can I trust this PSF? {summary.grade.words} {summary.reason}")
        say(summary.figures)
    if outcome.central_psfs:
        say(f"PSF at the centre: {first_few(map(str, outcome.central_psfs), 1)}")
    if outcome.psf_files:
        copies = ", ".join(f"*{exporter(name).ENDING}" for name in job.psf_exports)
        exported = f" (exported as {copies})" if copies else ""
        files = first_few(map(str, outcome.psf_files), 1)
        say(f"PSFs at {len(outcome.psf_files)} position(s): {files}{exported}")


def sample(config: DictConfig) -> None:
    """Run one job of `conf/sample/config.yaml`. If any frame failed, raise JobFailed at the end."""
    started = time.monotonic()
    with one_line_errors():
        tracking = build_group(Tracking, config, "wandb")
        job, is_demo = _build_job(config), config.input is None
        job.require_files()
        if not is_demo and not is_results_folder(job.input):
            require_some_file(job.input)
        with showing_progress() as progress:
            with loading_libraries(freeze=True):
                from pixelpsf.numerics.threads import reuse_freed_memory
                from pixelpsf.results.run import run
                from pixelpsf.results.tables import log_to_wandb

            reuse_freed_memory()
            job = _with_demo_input(job) if is_demo else job
            outcome = run(job, progress, lambda message: say(message, "error"), say)
        _print_summary(job, outcome, time.monotonic() - started)
        _print_verdict(job, outcome)
        if outcome.overview is not None:
            log_to_wandb(tracking, job.output, to_dict(config), outcome.overview, outcome.figures)
    if outcome.failures:
        raise JobFailed(outcome.failures[0])


def main() -> None:
    launch(sample, "sample")
