"""The verdict on whether a frame's PSF is reliable, and warnings about its stars and prior."""

from collections.abc import Sequence

import numpy as np

from pixelpsf.analysis.frame import FrameAnalysis
from pixelpsf.analysis.sampling import for_each_star
from pixelpsf.errors import InputError
from pixelpsf.field.validation.grading import ENOUGH_STARS, judge_frame, untested_verdict
from pixelpsf.field.verdict import Verdict
from pixelpsf.images.dataset import MAX_FIELD_STARS, CutoutDataset
from pixelpsf.images.status import Status
from pixelpsf.inference.posterior import sample_posterior
from pixelpsf.inference.samplers import Sampler
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.layout import Position

# The limit on a PSF's Mahalanobis distance from the prior, in standard deviations above its
# expected value. A prior that suits the stars never exceeds it by chance.
_MAX_PRIOR_DISTANCE = 4.0
# The limit on the reduced chi-square of a star's central pixels. At this value, the PSF model's
# error has half of the variance of the noise.
_MAX_REDUCED_CHI2 = 1.5
# To limit the run time, the prior is checked on at most this many stars, with this many draws each.
_CHECKED_STARS, _CHECK_DRAWS = 9, 8
_ADVICE = "try prior=auto or prior=generic, or train a prior for this camera and filter"


def frame_verdict(frame: FrameAnalysis, targets: Sequence[Position]) -> Verdict:
    """Test a frame's PSF for use at the positions `targets`, or everywhere if there are none."""
    dataset, method = frame.dataset, frame.options.method
    notes = frame_notes(dataset, frame.prior, frame.sampler)
    if not dataset.field_rows:
        return untested_verdict(dataset, "The PSF was not tested, since no star was found.", notes)
    if not frame.options.leave_one_out:
        return untested_verdict(
            dataset, "The PSF was not tested, since leave_one_out=false.", notes
        )
    try:
        field = frame.core_field(method)
    except InputError as error:
        return untested_verdict(dataset, f"There is no field to test: {error}.", notes)
    positions = np.reshape(targets, (-1, 3))
    return judge_frame(dataset, field, frame.field_rows(method), notes, positions)


def frame_notes(dataset: CutoutDataset, prior: Prior, sampler: Sampler) -> list[str]:
    """List the warnings about a frame's header, its stars, and how well its prior suits them."""
    notes, n_stars = list(dataset.notes), len(dataset.field_rows)
    for kind in ("detector", "filter"):
        ours, theirs = getattr(prior, kind), getattr(dataset.exposure, kind)
        if ours and theirs and ours.upper() != theirs.upper():
            notes.append(f"the prior is for {kind} {ours}, but the frame is {theirs}; {_ADVICE}")
    if dataset.flagged_cores:
        outcome = "" if n_stars else "no star is left, so the PSF could not be measured: "
        notes.append(outcome + dataset.flagged_cores)
    elif dataset.starless:
        notes.append(
            "no stars were found, so this image has no PSF; list them in stars=, or give camera="
        )
    elif not n_stars:
        notes.append("no stars were found, so the PSF comes from the prior or from other exposures")
    if not n_stars and Status.SATURATED in dataset.candidates["status"]:
        notes.append(
            "the bright stars are saturated; use a shorter exposure, or give a higher saturation= "
            "if their cores are linear"
        )
    if 2 * n_stars < min(len(dataset.cutouts), MAX_FIELD_STARS):
        notes.append(
            f"only {n_stars} of the {len(dataset.cutouts)} listed stars are in the field; the "
            "catalogue's `note` says what is wrong with the others"
        )
    if dataset.prior and dataset.prior.generic and 0 < n_stars < ENOUGH_STARS:
        notes.append(
            "too few sources share this shape to confirm that it is the PSF; check that they are "
            "stars"
        )
    if n_stars and not dataset.flagged_cores:  # Masked star cores would explain any misfit.
        gaussian = Sampler("gaussian", sampler.operator, sampler.cycles, sampler.debias_sky)
        notes += _misfit_notes(dataset, prior, gaussian)
    return notes


def _misfit_notes(dataset: CutoutDataset, prior: Prior, sampler: Sampler) -> list[str]:
    """Warn if the prior cannot fit the bright stars, or fits them only with improbable PSFs.

    These are the two terms of the Bayesian evidence: the chi-square of the fit, and the PSF's
    distance from the prior (`surprise`). Both come from the prior's Gaussian PCA model, which is
    fast, so that a run without diagnostics makes the same check as a full one.
    """

    def summarise(row: int) -> dict[str, float]:
        cutout = dataset.cutouts[row]
        return sample_posterior(cutout, prior, n_samples=_CHECK_DRAWS, sampler=sampler).summary()

    # Any prior fits a faint star, so only the brightest are used, and at most half of the stars.
    rows = dataset.brightest_first(row for row in dataset.field_rows if row in dataset.cutouts)
    rows = rows[: min((len(rows) + 1) // 2, 2 * _CHECKED_STARS)]
    stars = for_each_star(rows[:: -(-len(rows) // _CHECKED_STARS)], summarise)[0].values()
    if not stars:
        return []
    chi2 = np.median([star["chi2_central"] / star["n_central"] for star in stars])
    # A wrong prior affects all stars, while hidden companions affect only some; hence the quartile.
    distance = np.percentile([star["surprise"] for star in stars], 25)
    if chi2 <= _MAX_REDUCED_CHI2 and distance <= _MAX_PRIOR_DISTANCE:
        return []
    return [
        f"the prior does not fit these stars (central reduced chi2 {chi2:.2f}; PSFs {distance:.1f} "
        f"sigma from the prior), so the posteriors are biased; check the errors, or {_ADVICE}"
    ]
