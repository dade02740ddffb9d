"""What the user should know about a frame, and whether its prior suits it."""

from collections.abc import Sequence

import numpy as np

from pixelpsf.images.dataset import AMPLE_STARS, CutoutDataset
from pixelpsf.prior.prior import Prior
from pixelpsf.validation.verdict import ENOUGH_STARS

# In standard deviations, so that a prior that suits its stars never reaches it by chance.
_MAX_SURPRISE = 4.0
# The central reduced chi-square. Up to this the misfit is well below the noise.
_GOOD_CHI2 = 1.5
_ADVICE = "try prior=auto or prior=generic, or train a prior for this camera and filter"


def frame_notes(
    dataset: CutoutDataset, prior: Prior, summaries: Sequence[dict[str, float]]
) -> list[str]:
    return reading_notes(dataset, prior) + ([] if dataset.flagged_cores else _fit_notes(summaries))


def reading_notes(dataset: CutoutDataset, prior: Prior) -> list[str]:
    """Those that are known before any star is sampled."""
    notes, n_stars = [*dataset.notes, *_label_notes(dataset, prior)], len(dataset.field_rows)
    if dataset.flagged_cores:  # That is the cause of any misfit, and the prior is not.
        outcome = "" if n_stars else "no star is left, so nothing here measures the PSF: "
        notes.append(outcome + dataset.flagged_cores)
    elif dataset.starless:
        notes.append(
            "no stars were found, so this image has no PSF; list them in stars=, or give camera="
        )
    elif not n_stars:
        notes.append("no stars were found, so its PSF is the prior's alone, or other exposures'")
    if 2 * n_stars < min(len(dataset.cutouts), AMPLE_STARS):
        notes.append(
            f"only {n_stars} of the {len(dataset.cutouts)} listed stars are in the field; the "
            "catalogue's `note` says what is wrong with the others"
        )
    if dataset.prior and dataset.prior.generic and 0 < n_stars < ENOUGH_STARS:
        notes.append(
            "too few sources share this shape to prove it the PSF; check that they are stars"
        )
    return notes


def _label_notes(dataset: CutoutDataset, prior: Prior) -> list[str]:
    """From the headers alone."""
    notes = []
    for kind in ("detector", "filter"):
        ours, theirs = getattr(prior, kind), getattr(dataset.exposure, kind)
        if ours and theirs and ours.upper() != theirs:
            notes.append(f"the prior is for {kind} {ours}, but the frame is {theirs}; {_ADVICE}")
    return notes


def _fit_notes(summaries: Sequence[dict[str, float]]) -> list[str]:
    """From the stars. Both terms of the evidence count: the misfit that is left (chi-square), and
    how far the PSF had to leave the prior to get there (surprise)."""
    if not summaries:
        return []
    # Faint stars fit any prior, so the brighter half decides. A wrong prior strains all of
    # those, where a hidden companion strains only some.
    bright = sorted(summaries, key=lambda star: -star["flux"])[: (len(summaries) + 1) // 2]
    chi2 = np.median([star["chi2_central"] / star["n_central"] for star in bright])
    surprise = np.percentile([star["surprise"] for star in bright], 25)
    if chi2 <= _GOOD_CHI2 and surprise <= _MAX_SURPRISE:
        return []
    return [
        f"the prior does not fit these stars (central reduced chi2 {chi2:.2f}; PSFs {surprise:.1f} "
        f"sigma from the prior), so the posteriors are biased; check the errors, or {_ADVICE}"
    ]
