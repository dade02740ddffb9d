"""From a frame to its cutout dataset."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table, vstack

from pixelpsf.conventions import Array
from pixelpsf.errors import InputError, require_choice, require_range, warn
from pixelpsf.frames.cutout import Cutout
from pixelpsf.frames.dataset import CutoutDataset
from pixelpsf.frames.frame import Chip, Frame
from pixelpsf.machine import torch_has_the_cores
from pixelpsf.prior.prior import Prior
from pixelpsf.stars.cleaning import clean
from pixelpsf.stars.detection import detect
from pixelpsf.stars.vetting import (
    Shape,
    locus_verdicts,
    measure_shape,
    shape_verdict,
    surroundings_verdict,
)

MAX_STARS = 5000
_MANY_STARS = 500
_PREVIEW_SIZE = 512
_TEXT = "U16"


@dataclass(frozen=True)
class Selection:
    """How stars are chosen; `conf/sample/config.yaml` gives the meanings."""

    threshold: float = 8.0
    min_snr: float = 20.0
    max_stars: int | None = None
    neighbours: str = "fit"

    def __post_init__(self) -> None:
        require_range("detection.threshold", self.threshold, 2, 1e6)
        require_range("detection.min_snr", self.min_snr, 0, 1e6)
        require_choice("neighbours", self.neighbours, ("fit", "mask"))
        if self.max_stars is not None:
            require_range("max_stars", self.max_stars, 1, MAX_STARS, whole=True)


@torch_has_the_cores()
def select_stars(
    frame: Frame, prior: Prior, selection: Selection, listed: Table | None = None
) -> CutoutDataset:
    """Detect and vet stars, or take the `listed` ones (`chip`, `x`, `y`).

    A listed star is kept whenever it can be fitted; what vetting makes of it goes into `note`.
    """
    if listed is None:
        candidates, order = _detected(frame, prior, selection)
    else:
        candidates, order = _listed(frame, listed)
    limit = selection.max_stars or len(order)
    if limit > MAX_STARS:
        raise InputError(f"{limit} stars is over the limit of {MAX_STARS} a frame; set max_stars=")
    if limit > _MANY_STARS and selection.max_stars is None:
        warn(f"up to {limit} stars in one frame will take a while; max_stars= picks the best")
    candidates["note"] = np.zeros(len(candidates), _TEXT)
    cutouts: dict[int, Cutout] = {}
    shapes: dict[int, Shape] = {}

    def judge(row: int, verdict: str) -> None:
        if verdict != "ok":
            candidates["status" if listed is None else "note"][row] = verdict

    def kept() -> list[int]:
        return [row for row in cutouts if candidates["status"][row] == "ok"]

    pending = list(order)
    while pending and (room := limit - len(kept())) > 0:
        batch, pending = pending[:room], pending[room:]
        for row in batch:
            verdict, cutout, shape = _examine(
                frame, prior, selection, candidates[row], listed is not None
            )
            judge(row, verdict)
            if cutout is None:
                candidates["status"][row], candidates["note"][row] = verdict, ""
            elif any(_same_star(candidates[row], candidates[other]) for other in kept()):
                candidates["status"][row] = "duplicate"
            else:
                cutouts[row] = cutout
                if shape is not None and verdict == "ok":
                    shapes[row] = shape
        for row, verdict in zip(shapes, locus_verdicts(list(shapes.values())), strict=True):
            judge(row, verdict)
    candidates["status"][np.array(pending, int)] = "not_selected"
    return CutoutDataset(
        frame.exposure,
        {number: chip.geometry for number, chip in frame.chips.items()},
        {number: _preview(chip) for number, chip in frame.chips.items()},
        candidates,
        {row: cutouts[row] for row in sorted(kept())},
    )


def _same_star(one: Table.Row, other: Table.Row) -> bool:
    return (
        one["chip"] == other["chip"]
        and abs(one["x"] - other["x"]) + abs(one["y"] - other["y"]) < 0.5
    )


def _examine(
    frame: Frame, prior: Prior, selection: Selection, candidate: Table.Row, listed: bool
) -> tuple[str, Cutout | None, Shape | None]:
    """Cut out and vet one candidate, and refine its row. There is no cutout if it cannot be fit."""
    chip = frame.chips[candidate["chip"]]
    try:
        cleaned = clean(chip, candidate["x"], candidate["y"], prior, selection.neighbours == "fit")
        cutout, scene = cleaned.cutout, cleaned.scene
        x, y = np.add(cutout.centre, (scene.x[0], scene.y[0])) - scene.size // 2
        verdict = surroundings_verdict(cleaned)
        if verdict != "ok" and not listed:
            return verdict, None, None
        shape = measure_shape(cutout, prior)
    except InputError:
        return "too_few_pixels", None, None
    if np.hypot(x - candidate["x"], y - candidate["y"]) > 4 or not shape.snr > 4:
        return "no_star", None, None
    candidate["x"], candidate["y"] = x, y
    candidate["flux"], candidate["sky"] = scene.flux[0], scene.sky
    return shape_verdict(shape) if verdict == "ok" else verdict, cutout, shape


def _detected(frame: Frame, prior: Prior, selection: Selection) -> tuple[Table, Array]:
    """Every candidate, and the rows worth a closer look, best first."""
    tables = []
    for number, chip in frame.chips.items():
        table = detect(chip, prior.mean_psf, selection.threshold)
        table["chip"] = np.full(len(table), number)
        tables.append(table)
    peaks = vstack(tables)
    reasons = [peaks["sharp"], peaks["snr"] < selection.min_snr, peaks["flat"]]
    status = np.select(reasons, ["cosmic_ray", "faint", "extended"], "ok").astype(_TEXT)
    # A flat top may be a saturated star, which its wings can still show to be one.
    for row in np.flatnonzero(status == "extended"):
        chip = frame.chips[peaks["chip"][row]]
        peak = chip.data[peaks["y"][row], peaks["x"][row]] * frame.exposure.time
        status[row] = "ok" if peak > chip.instrument.saturation else "extended"
    candidates = Table(
        {"chip": peaks["chip"], "status": status}
        | {name: peaks[name].astype(float) for name in ("x", "y", "flux", "sky")}
    )
    # Signal over noise, where whatever else lies around the star counts as noise.
    quality = 1 / np.hypot(1 / np.maximum(peaks["snr"], 1e-9), _clutter_share(peaks))
    order = np.argsort(-np.asarray(quality), kind="stable")
    return candidates, order[status[order] == "ok"]


def _clutter_share(peaks: Table) -> Array:
    return 10 * peaks["clutter"] / np.maximum(peaks["flux"], 1e-30)


def _listed(frame: Frame, listed: Table) -> tuple[Table, Array]:
    on_frame = [
        chip in frame.chips and frame.chips[chip].geometry.contains(x, y)
        for chip, x, y in listed.iterrows("chip", "x", "y")
    ]
    candidates = Table(listed["chip", "x", "y"], copy=True)
    candidates["status"] = np.where(on_frame, "ok", "off_frame").astype(_TEXT)
    candidates["flux"] = candidates["sky"] = np.full(len(listed), np.nan)
    return candidates, np.flatnonzero(on_frame)


def _preview(chip: Chip) -> Array:
    """Block means of the chip, small enough to keep."""
    step = max(1, min(-(-max(chip.data.shape) // _PREVIEW_SIZE), *chip.data.shape))
    rows, columns = (size // step for size in chip.data.shape)
    blocks = chip.data[: rows * step, : columns * step].reshape(rows, step, columns, step)
    with np.errstate(invalid="ignore"):
        return blocks.mean(1).mean(2)
