"""From a frame to its cutout dataset."""

import numpy as np
from astropy.table import Table

from pixelpsf.conventions import Array
from pixelpsf.errors import InputError, warn
from pixelpsf.frames.cutout import INVALID
from pixelpsf.frames.dataset import AMPLE_STARS, CutoutDataset
from pixelpsf.frames.frame import Chip, Frame
from pixelpsf.machine import side_by_side, torch_has_the_cores
from pixelpsf.options.sampling import MAX_STARS, Selection
from pixelpsf.prior.prior import Prior
from pixelpsf.stars.candidates import TEXT, detected, from_list
from pixelpsf.stars.examination import Examiner, Finding
from pixelpsf.stars.vetting import surprise

# From here on a run takes minutes, which is worth a warning.
_MANY_STARS = 500
# In standard deviations. Stars that surprise the prior less are all equally good.
_USUAL_SURPRISE = 2.0
# Two fits that end this close, in pixels, found one star.
_SAME_STAR = 0.5
_PREVIEW_SIZE = 512


@torch_has_the_cores()
def select_stars(
    frame: Frame,
    prior: Prior,
    selection: Selection,
    listed: Table | None = None,
    starless: bool = False,
) -> CutoutDataset:
    """Detect and vet stars, or take the `listed` ones (`chip`, `x`, `y`).

    A listed star is kept whenever it can be fitted; what vetting makes of it goes into `note`.
    In a frame that is known to be `starless`, sources are only catalogued.
    """
    if listed is None:
        candidates, order = detected(frame, prior, selection.threshold, selection.min_snr)
    else:
        candidates, order = from_list(frame, listed)
    if starless:
        candidates["status"][order], order = "extended", order[:0]
    limit = _limit(selection, len(order), listed is not None)
    examiner = Examiner(
        frame, prior, selection.neighbours == "fit", listed is not None, selection.min_snr
    )
    examiner = examiner.taught_by(candidates[_teaching_order(frame, candidates, order, listed)])

    candidates["note"] = np.zeros(len(candidates), TEXT)
    findings: dict[int, Finding] = {}
    stars: list[int] = []
    pending = list(order)
    # With a few stars to choose, there is time to look at more and keep the cleanest.
    wanted = 2 * limit if listed is None and selection.limit else limit
    while pending and (room := wanted - len(stars)) > 0:
        batch, pending = pending[:room], pending[room:]
        for row, finding in zip(batch, side_by_side(examiner, candidates[batch]), strict=True):
            if finding.cleaned is None:
                candidates["status"][row] = finding.verdict
                continue
            for name, value in finding.fit.items():
                candidates[name][row] = value
            if _repeats(candidates, row, list(findings)):
                candidates["status"][row] = "duplicate"
            else:
                findings[row] = finding
        for row, verdict in zip(findings, examiner.verdicts(list(findings.values())), strict=True):
            if listed is None:
                candidates["status"][row] = verdict
            else:
                candidates["note"][row] = "" if verdict == "ok" else verdict
        stars = [row for row in findings if candidates["status"][row] == "ok"]
    cutouts = {row: c.cutout for row in stars if (c := findings[row].cleaned) is not None}
    if len(stars) > limit:
        # Those whose PSF seems to hold other light give way.
        stars.sort(key=lambda row: max(surprise(cutouts[row], prior), _USUAL_SURPRISE))
    candidates["status"][np.array(pending + stars[limit:], int)] = "not_selected"
    return CutoutDataset(
        frame.exposure,
        frame.geometry,
        {number: _preview(chip) for number, chip in frame.chips.items()},
        candidates,
        {row: cutouts[row] for row in sorted(stars[:limit])},
        noise=examiner.frame.noise_summary(),
        notes=examiner.frame.notes,
    )


def _limit(selection: Selection, n_candidates: int, listed: bool) -> int:
    if selection.max_stars == "auto" and not listed:
        return AMPLE_STARS
    limit = selection.limit or n_candidates
    if limit > MAX_STARS:
        raise InputError(f"{limit} stars is over the limit of {MAX_STARS} a frame; set max_stars=")
    if limit > _MANY_STARS and not selection.limit:
        warn(f"up to {limit} stars in one frame will take a while; max_stars= picks the best")
    return limit


def _teaching_order(frame: Frame, candidates: Table, order: Array, listed: Table | None) -> Array:
    """Detected stars are in order of merit. Listed ones go by brightness, not by the list."""
    if listed is None:
        return order

    def height(row: int) -> float:
        chip, x, y = (candidates[name][row] for name in ("chip", "x", "y"))
        patch = frame.chips[chip].stamp((round(x) - 2, round(y) - 2), 5)
        return float(np.sum(patch.data - patch.sky, where=patch.mask == 0))

    return np.array(sorted(order, key=height, reverse=True), int)


def _repeats(candidates: Table, row: int, others: list[int]) -> bool:
    chip, x, y = (candidates[name].value for name in ("chip", "x", "y"))
    gaps = np.abs(x[others] - x[row]) + np.abs(y[others] - y[row])
    return bool(((chip[others] == chip[row]) & (gaps < _SAME_STAR)).any())


def _preview(chip: Chip) -> Array:
    """Block means of the chip, small enough to keep. Blocks with no valid pixel are NaN."""
    step = max(1, min(-(-max(chip.data.shape) // _PREVIEW_SIZE), *chip.data.shape))
    rows, columns = (size // step for size in chip.data.shape)
    blocks, flags = (
        image[: rows * step, : columns * step].reshape(rows, step, columns, step)
        for image in (chip.data, chip.mask)
    )
    valid = flags & INVALID == 0
    with np.errstate(invalid="ignore"):
        return (blocks.sum((1, 3), where=valid) / valid.sum((1, 3))).astype(np.float32)
