"""Each frame's verdict, the warnings that count against it, and the run's summary of them all."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pixelpsf.analysis.job import Job
from pixelpsf.analysis.stored import StoredFrame
from pixelpsf.errors import InputError
from pixelpsf.field.validation.verdict import (
    ENOUGH_STARS,
    Grade,
    StoredVerdict,
    Summary,
    Verdict,
    judge_frame,
    judge_mosaic,
    untested_verdict,
)
from pixelpsf.images.dataset import MAX_FIELD_STARS, CutoutDataset
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.layout import Position
from pixelpsf.results.folder import Run
from pixelpsf.results.mosaics import read_mosaic
from pixelpsf.results.record import is_remark, read_notes

# A PSF's Mahalanobis distance from the prior, in standard deviations above the expected. A prior
# that suits its stars never reaches this by chance.
_MAX_PRIOR_DISTANCE = 4.0
# The central reduced chi-square. Up to this, the misfit has half the noise's variance or less.
_MAX_REDUCED_CHI2 = 1.5
_ADVICE = "try prior=auto or prior=generic, or train a prior for this camera and filter"


def store_verdict(job: Job, frame: StoredFrame, targets: list[Position]) -> None:
    """Test a frame's PSF and store the verdict in the job's output, unless it is there.

    Parameters
    ----------
    job : Job
        The options.
    frame : StoredFrame
        The frame. The warnings in its record, if it has one, count against it.
    targets : list of tuple
        Each 0-based (chip, x, y) at which the PSF is wanted; none for the whole frame.
    """
    if (record := frame.results.paths(frame.name).record).exists():
        notes = [note for note in read_notes(record) if not is_remark(note)]
    else:
        notes = frame_notes(frame.dataset, frame.prior, [])
    key = frame.key(job.method, job.leave_one_out, notes, targets)
    stored = StoredVerdict(job.output, frame.name)
    if stored.read(key) is None:
        stored.write(key, _verdict(job, frame, notes, targets))


def _verdict(job: Job, frame: StoredFrame, notes: list[str], targets: list[Position]) -> Verdict:
    dataset = frame.dataset
    if not dataset.field_rows:
        return untested_verdict(dataset, "No star was found, so nothing here tests the PSF.", notes)
    if not job.leave_one_out:
        return untested_verdict(dataset, "With leave_one_out=false, no star tests the PSF.", notes)
    try:
        field = frame.core_field(job.method, draws=False)
    except InputError as error:
        return untested_verdict(dataset, f"There is no field to test: {error}.", notes)
    places = np.reshape(targets, (-1, 3))
    return judge_frame(dataset, field, frame.field_rows(job.method), notes, places)


def write_summary(results: Run, frames: list[str], output: Path) -> Summary | None:
    """Write `summary.json`, or return None while a frame has neither a verdict nor a failure."""
    verdicts = {n: judge_mosaic(read_mosaic(results.mosaic_path(n))) for n in results.mosaics}
    for name in frames:
        if (failure := results.paths(name).failure).exists():
            cause = failure.read_text(encoding="utf-8")
            verdicts[name] = Verdict(Grade.UNTESTED, "It was not finished.", warnings=(cause,))
        elif (verdict := StoredVerdict(output, name).read()) is not None:
            verdicts[name] = verdict
        else:
            return None
    summary = Summary(verdicts)
    summary.write(output)
    return summary


def frame_notes(
    dataset: CutoutDataset, prior: Prior, summaries: Sequence[dict[str, float]]
) -> list[str]:
    """List the warnings about a frame's stars, and about how well its prior suits them.

    Parameters
    ----------
    dataset : CutoutDataset
        The frame's stars.
    prior : Prior
        The one that they are sampled with.
    summaries : list of dict
        `Posterior.summary` of each star of the field; none if they were not sampled.

    Returns
    -------
    list of str
        Each warning, with what to do.
    """
    notes, n_stars = list(dataset.notes), len(dataset.field_rows)
    for kind in ("detector", "filter"):
        ours, theirs = getattr(prior, kind), getattr(dataset.exposure, kind)
        if ours and theirs and ours.upper() != theirs:
            notes.append(f"the prior is for {kind} {ours}, but the frame is {theirs}; {_ADVICE}")
    if dataset.flagged_cores:
        outcome = "" if n_stars else "no star is left, so nothing here measures the PSF: "
        notes.append(outcome + dataset.flagged_cores)
    elif dataset.starless:
        notes.append(
            "no stars were found, so this image has no PSF; list them in stars=, or give camera="
        )
    elif not n_stars:
        notes.append("no stars were found, so its PSF is the prior's alone, or other exposures'")
    if 2 * n_stars < min(len(dataset.cutouts), MAX_FIELD_STARS):
        notes.append(
            f"only {n_stars} of the {len(dataset.cutouts)} listed stars are in the field; the "
            "catalogue's `note` says what is wrong with the others"
        )
    if dataset.prior and dataset.prior.generic and 0 < n_stars < ENOUGH_STARS:
        notes.append(
            "too few sources share this shape to prove it the PSF; check that they are stars"
        )
    if summaries and not dataset.flagged_cores:  # Flagged cores would explain any misfit.
        notes += _misfit_notes(summaries)
    return notes


def _misfit_notes(summaries: Sequence[dict[str, float]]) -> list[str]:
    """Warn if the stars show that the prior does not suit them.

    Both terms of the evidence count: the chi-square that is left, and how far the PSF had to leave
    the prior to get there, which is the catalogue's `surprise`.
    """
    # Faint stars fit any prior, so the brighter half decides. A wrong prior strains all of
    # those, where a hidden companion strains only some.
    bright = sorted(summaries, key=lambda star: -star["flux"])[: (len(summaries) + 1) // 2]
    chi2 = np.median([star["chi2_central"] / star["n_central"] for star in bright])
    distance = np.percentile([star["surprise"] for star in bright], 25)
    if chi2 <= _MAX_REDUCED_CHI2 and distance <= _MAX_PRIOR_DISTANCE:
        return []
    return [
        f"the prior does not fit these stars (central reduced chi2 {chi2:.2f}; PSFs {distance:.1f} "
        f"sigma from the prior), so the posteriors are biased; check the errors, or {_ADVICE}"
    ]
