"""Identification of a mosaic's input exposures among the given frames, and their weights."""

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

# Number of grid points along each axis of a footprint that are tested for overlap with another.
_OVERLAP_POINTS = 9
_named = partial(first_few, most=8)


def _overlaps(one: Geometry, other: Geometry) -> bool:
    """Whether two footprints overlap on the sky."""

    def reaches(a: Geometry, b: Geometry) -> bool:
        x, y = np.meshgrid(*(np.linspace(0, side - 1, _OVERLAP_POINTS) for side in a.shape[::-1]))
        return bool(b.contains(*b.project(*a.to_sky(x.ravel(), y.ravel()))).any())

    return reaches(one, other) or reaches(other, one)


def _filters(exposure: Exposure) -> set[str]:
    """Split a filter name, such as grizli's "F444W-CLEAR", into its elements other than CLEAR."""
    return set((exposure.filter or "").replace("-", "+").split("+")) - {"", "CLEAR", "MULTIPLE"}


def possible_inputs(
    mosaic: FrameDescription, frames: dict[str, FrameDescription]
) -> tuple[dict[str, FrameDescription], list[str]]:
    """Return the frames that could be inputs of a mosaic, and warnings that name the others."""
    (grid,), filters, notes = mosaic.chips.values(), _filters(mosaic.exposure), []
    if grid.wcs is None:
        raise InputError("the mosaic has no WCS, so the exposures cannot be mapped onto it")
    found = _named(sorted({frame.exposure.filter or "unknown" for frame in frames.values()}))

    def same_filter(frame: FrameDescription) -> bool:  # A header may name only one wheel's filter.
        return _filters(frame.exposure) <= filters or filters <= _filters(frame.exposure)

    def is_native(frame: FrameDescription) -> bool:
        return not frame.exposure.resampled

    def has_wcs(frame: FrameDescription) -> bool:
        return all(chip.wcs for chip in frame.chips.values())

    def overlapping(frame: FrameDescription) -> bool:
        return any(_overlaps(chip, grid) for chip in frame.chips.values())

    in_filters = f"the mosaic is in {mosaic.exposure.filter}, but the exposures' filter is {found}"
    no_wcs = "the exposures have no WCS, so they cannot be mapped onto the mosaic"
    tests = (
        (is_native, "resampled", "input= must be the mosaic's exposures, and not resampled images"),
        (same_filter, "in another filter", in_filters),
        (has_wcs, "without a WCS", no_wcs),
        (overlapping, "elsewhere on the sky", "the mosaic does not overlap any of the exposures"),
    )
    for passes, reason, error in tests:
        failed = [name for name, frame in frames.items() if not passes(frame)]
        frames = {name: frame for name, frame in frames.items() if name not in failed}
        if not frames:
            raise InputError(error)
        if failed:
            notes.append(f"exposures omitted from the mosaic's PSF ({reason}): {_named(failed)}")
    return frames, notes


def match_inputs(
    grid: Geometry,
    listed: dict[str, ListedInput],
    frames: dict[str, FrameDescription],
    weight_type: str,
) -> tuple[list[InputExposure], list[str]]:
    """Match frames to the list in a mosaic's header, and return weighted inputs and warnings.

    If `listed` names none of the frames, all frames are used. A listed exposure that was not given
    gets a substitute if HDRTAB has its WCS. `weight_type` is as in `Drizzling.weights`.
    """
    roots = {}
    for name, frame in frames.items():
        known = (r for r in map(exposure_root, (name, frame.exposure.rootname)) if r in listed)
        roots[name] = next(known, None)
    notes = []
    if listed and not any(roots.values()):
        names = _named(entry.name for entry in listed.values())
        notes.append(
            f"input= has none of the exposures that the mosaic's header lists ({names}); "
            "the given exposures are assumed to be the mosaic's inputs"
        )
        listed = {}
    if unlisted := [name for name, root in roots.items() if listed and not root]:
        notes.append(
            f"frames omitted, as the mosaic's header does not list them: {_named(unlisted)}"
        )
    frames = {name: frame for name, frame in frames.items() if name not in unlisted}
    entries = {name: listed.get(roots[name] or "", ListedInput(name)) for name in frames}
    if any(name.endswith("_flc") and "_flt." in entry.name for name, entry in entries.items()):
        notes.append("the mosaic used flt files, which have charge trails; the flc PSFs do not")
    inputs = []
    for name, entry in entries.items():
        chips, time = _with_drizzled_wcs(frames[name].chips, entry.rows), frames[name].exposure.time
        inputs.append(InputExposure(name, name, chips, weight=1.0, time=time or entry.time))

    missing = {entry.name: entry for root, entry in listed.items() if root not in roots.values()}
    unlocated = []
    for name, entry in missing.items():
        if (stand_in := _stand_in(entry, frames)) is None:
            unlocated.append(name)
        elif any(_overlaps(chip, grid) for chip in stand_in.chips.values()):
            inputs.append(stand_in)
    if unlocated:
        notes.append(
            "the mosaic's header lists exposures that are not in input= and gives no WCS for them, "
            f"so the PSFs leave them out: {_named(unlocated)}"
        )
    if located := [each.name for each in inputs if each.missing]:
        notes.append(
            "the mosaic's header lists exposures that are not in input=, so a less certain PSF "
            f"stands in: {_named(located)}"
        )
    weights = _input_weights(inputs, entries | missing, frames, weight_type)
    weights = (weights / weights.max()).tolist()
    return [replace(each, weight=w) for each, w in zip(inputs, weights, strict=True)], notes


def _chip_of(row: Cards, rows: list[Cards]) -> int:
    """Return the chip number of an HDRTAB row: CCDCHIP, or else its 1-based index in `rows`."""
    return int(row.positive("CCDCHIP") or rows.index(row) + 1)


def _with_drizzled_wcs(chips: dict[int, Geometry], rows: list[Cards]) -> dict[int, Geometry]:
    """Replace each chip's WCS by the one in its row of HDRTAB, where that can be read."""
    chips = dict(chips)
    for number, row in {_chip_of(row, rows): row for row in rows}.items():
        if number in chips and (wcs := drizzled_wcs(row, chips[number].wcs)):
            chips[number] = replace(chips[number], wcs=wcs)
    return chips


def _stand_in(entry: ListedInput, frames: dict[str, FrameDescription]) -> InputExposure | None:
    """Build a substitute for a missing input from its HDRTAB WCS and a similar frame, or None."""
    if not entry.rows:
        return None
    first, chips = entry.rows[0], {}
    name = min(frames, key=lambda name: frames[name].exposure.module != first.text("DETECTOR"))
    for row in entry.rows:
        number = _chip_of(row, entry.rows)
        if (template := frames[name].chips.get(number)) is None:
            continue
        height, width = template.shape
        shape = int(row.positive("NAXIS2") or height), int(row.positive("NAXIS1") or width)
        ltv1, ltv2 = row.number("LTV1"), row.number("LTV2")
        x = template.origin[0] if ltv1 is None else -ltv1
        y = template.origin[1] if ltv2 is None else -ltv2
        same_array = (shape, (x, y)) == (template.shape, template.origin)
        if wcs := (same_array and drizzled_wcs(row, template.wcs)) or drizzled_wcs(row, None):
            chips[number] = Geometry(shape, (x, y), wcs)
    return InputExposure(entry.name, name, chips, 1.0, entry.time, missing=True) if chips else None


def _input_weights(
    inputs: list[InputExposure],
    entries: dict[str, ListedInput],
    frames: dict[str, FrameDescription],
    kind: str,
) -> Array:
    """Return the drizzle weights (inputs,), up to a common factor.

    The header's weights are used if it states all of them. Otherwise the weight is the inverse of
    the variance that `kind` names or, if that is unknown, the depth (ramp weight or exposure time).
    A missing input has the weight of its substitute frame, scaled by the ratio of their depths.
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
    psf_frames = [frames[each.frame] for each in inputs]
    noises = [f.sky_rms if kind == "ivm" else f.exposure.read_noise for f in psf_frames]
    if kind != "exptime" and all(noises):
        weights /= np.array([depths[each.frame] for each in inputs]) * np.array(noises) ** 2
    return weights
