"""A mosaic's input exposures: which of the given frames they are, and their weights."""

from dataclasses import replace
from functools import partial

import numpy as np

from pixelpsf.errors import InputError, first_few
from pixelpsf.field.mosaic.header import ListedInput, drizzled_wcs, exposure_root
from pixelpsf.field.mosaic.model import InputExposure
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.header import Cards
from pixelpsf.images.reading import FrameDescription
from pixelpsf.psf.grid import Array

# Points along each axis of a chip, and of the mosaic, at which they are tested for overlap.
_OVERLAP_POINTS = 9
_named = partial(first_few, most=8)


def _overlaps(one: Geometry, other: Geometry) -> bool:
    """Whether two footprints overlap on the sky."""

    def reaches(a: Geometry, b: Geometry) -> bool:
        x, y = np.meshgrid(*(np.linspace(0, side - 1, _OVERLAP_POINTS) for side in a.shape[::-1]))
        return bool(b.contains(*b.project(*a.to_sky(x.ravel(), y.ravel()))).any())

    return reaches(one, other) or reaches(other, one)


def _filters(exposure: Exposure) -> set[str]:
    """Split a filter's name, such as grizli's "F444W-CLEAR", into those of its real elements."""
    return set((exposure.filter or "").replace("-", "+").split("+")) - {"", "CLEAR", "MULTIPLE"}


def possible_inputs(
    mosaic: FrameDescription, frames: dict[str, FrameDescription]
) -> tuple[dict[str, FrameDescription], list[str]]:
    """Select the frames that could have been drizzled into a mosaic, and refuse it if none could.

    Parameters
    ----------
    mosaic : FrameDescription
        What its headers say.
    frames : dict[str, FrameDescription]
        The same of each frame, by name.

    Returns
    -------
    frames : dict[str, FrameDescription]
        Those that are not resampled, are in its filter, have a WCS and overlap it.
    notes : list of str
        Warnings that name the others.
    """
    (grid,), ours, notes = mosaic.chips.values(), _filters(mosaic.exposure), []
    if grid.wcs is None:
        raise InputError("the mosaic has no WCS, so the exposures cannot be placed on it")
    theirs = _named(sorted({frame.exposure.filter or "unknown" for frame in frames.values()}))

    def same_filter(frame: FrameDescription) -> bool:  # A pupil's may be named without the other.
        return _filters(frame.exposure) <= ours or ours <= _filters(frame.exposure)

    def is_native(frame: FrameDescription) -> bool:
        return not frame.exposure.resampled

    def has_wcs(frame: FrameDescription) -> bool:
        return all(chip.wcs for chip in frame.chips.values())

    def overlapping(frame: FrameDescription) -> bool:
        return any(_overlaps(chip, grid) for chip in frame.chips.values())

    in_filters = f"the mosaic is in {mosaic.exposure.filter}, but the exposures' filter is {theirs}"
    tests = (
        (is_native, "resampled", "input= must be the mosaic's exposures, and not resampled images"),
        (same_filter, "in another filter", in_filters),
        (has_wcs, "without a WCS", "the exposures have no WCS, so they cannot be placed on it"),
        (overlapping, "elsewhere on the sky", "the mosaic does not overlap any of the exposures"),
    )
    for passes, fault, complaint in tests:
        failed = [name for name, frame in frames.items() if not passes(frame)]
        frames = {name: frame for name, frame in frames.items() if name not in failed}
        if not frames:
            raise InputError(complaint)
        if failed:
            notes.append(f"left out, as {fault}: {_named(failed)}")
    return frames, notes


def match_inputs(
    grid: Geometry,
    listed: dict[str, ListedInput],
    frames: dict[str, FrameDescription],
    weight_type: str,
) -> tuple[list[InputExposure], list[str]]:
    """Match the given frames to the inputs that a mosaic's header lists, and weight them.

    Parameters
    ----------
    grid : Geometry
        The mosaic's output grid.
    listed : dict[str, ListedInput]
        From its header. If that names none of the frames, all are taken to be inputs.
    frames : dict[str, FrameDescription]
        From `possible_inputs`.
    weight_type : {"exptime", "ivm", "read_noise"}
        As in `Drizzling.weights`.

    Returns
    -------
    inputs : list of `InputExposure`
        The listed frames, and then a stand-in for each missing input that HDRTAB places.
    notes : list of str
        Warnings for the user.
    """
    roots = {}
    for name, frame in frames.items():
        known = (r for r in map(exposure_root, (name, frame.exposure.rootname)) if r in listed)
        roots[name] = next(known, None)
    notes = []
    if listed and not any(roots.values()):
        names = _named(entry.name for entry in listed.values())
        notes.append(
            f"input= has none of the exposures in its header ({names}); "
            "the given exposures were taken to be the ones"
        )
        listed = {}
    if unlisted := [name for name, root in roots.items() if listed and not root]:
        notes.append(f"left out, as its header does not list them: {_named(unlisted)}")
    frames = {name: frame for name, frame in frames.items() if name not in unlisted}
    entries = {name: listed.get(roots[name] or "", ListedInput(name)) for name in frames}
    if any(name.endswith("_flc") and "_flt." in entry.name for name, entry in entries.items()):
        notes.append("it was made from flt files, whose charge trails the flc files' PSFs lack")
    inputs = []
    for name, entry in entries.items():
        chips, time = _with_drizzled_wcs(frames[name].chips, entry.rows), frames[name].exposure.time
        inputs.append(InputExposure(name, name, chips, weight=1.0, time=time or entry.time))

    missing = {entry.name: entry for root, entry in listed.items() if root not in roots.values()}
    unplaced = []
    for name, entry in missing.items():
        if (stand_in := _stand_in(entry, frames)) is None:
            unplaced.append(name)
        elif any(_overlaps(chip, grid) for chip in stand_in.chips.values()):
            inputs.append(stand_in)
    if unplaced:
        notes.append(
            f"its header lists exposures that input= lacks, and not where they lie, so the PSFs "
            f"leave them out: {_named(unplaced)}"
        )
    if placed := [each.name for each in inputs if each.missing]:
        notes.append(
            "its header lists exposures that input= lacks, for which a less certain PSF stands in: "
            + _named(placed)
        )
    weights = _input_weights(inputs, entries | missing, frames, weight_type)
    weights = (weights / weights.max()).tolist()
    return [replace(each, weight=w) for each, w in zip(inputs, weights, strict=True)], notes


def _chip_of(row: Cards, rows: list[Cards]) -> int:
    """Read the chip's number from one of an input's `rows` of HDRTAB, or count them from 1."""
    return int(row.positive("CCDCHIP") or rows.index(row) + 1)


def _with_drizzled_wcs(chips: dict[int, Geometry], rows: list[Cards]) -> dict[int, Geometry]:
    """Replace each chip's WCS by the one in its row of HDRTAB, where that can be read."""
    chips = dict(chips)
    for number, row in {_chip_of(row, rows): row for row in rows}.items():
        if number in chips and (wcs := drizzled_wcs(row, chips[number].wcs)):
            chips[number] = replace(chips[number], wcs=wcs)
    return chips


def _stand_in(entry: ListedInput, frames: dict[str, FrameDescription]) -> InputExposure | None:
    """Place a missing input by HDRTAB, if it can be, with the PSF of a frame of its detector."""
    if not entry.rows:
        return None
    first, chips = entry.rows[0], {}
    name = min(frames, key=lambda name: frames[name].exposure.module != first.text("DETECTOR"))
    for row in entry.rows:
        number = _chip_of(row, entry.rows)
        if (like := frames[name].chips.get(number)) is None:
            continue
        height, width = like.shape
        shape = int(row.positive("NAXIS2") or height), int(row.positive("NAXIS1") or width)
        ltv1, ltv2 = row.number("LTV1"), row.number("LTV2")
        x = like.origin[0] if ltv1 is None else -ltv1
        y = like.origin[1] if ltv2 is None else -ltv2
        same_array = (shape, (x, y)) == (like.shape, like.origin)
        if wcs := (same_array and drizzled_wcs(row, like.wcs)) or drizzled_wcs(row, None):
            chips[number] = Geometry(shape, (x, y), wcs)
    return InputExposure(entry.name, name, chips, 1.0, entry.time, missing=True) if chips else None


def _input_weights(
    inputs: list[InputExposure],
    entries: dict[str, ListedInput],
    frames: dict[str, FrameDescription],
    kind: str,
) -> Array:
    """Find the weights (inputs,) that the drizzle used, up to a factor.

    They are the header's own if it states all. Otherwise they are one over the `kind` of variance,
    or failing that each input's depth: its ramp's weight, or its time. A stand-in has the variance
    of its frame, scaled by the ratio of their depths.
    """
    stated = [entries[each.name].weight for each in inputs]
    if all(stated):
        return np.array(stated, float)
    depths = {each.name: entries[each.name].ramp_weight for each in inputs}
    if kind != "read_noise" or not all(depths.values()):
        depths = {each.name: each.time or frames[each.frame].exposure.time for each in inputs}
    if not all(depths.values()):
        depths = dict.fromkeys(depths, 1.0)
    weights = np.array(list(depths.values()), float)
    own_frames = [frames[each.frame] for each in inputs]
    noises = [f.sky_rms if kind == "ivm" else f.exposure.read_noise for f in own_frames]
    if kind != "exptime" and all(noises):
        weights /= np.array([depths[each.frame] for each in inputs]) * np.array(noises) ** 2
    return weights
