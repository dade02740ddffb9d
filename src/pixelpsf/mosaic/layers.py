"""Which exposures a mosaic was made from, and with what weights."""

from dataclasses import replace
from functools import partial

import numpy as np

from pixelpsf.errors import InputError, first_few
from pixelpsf.images.cards import Cards
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.reading import Described
from pixelpsf.mosaic.header import Listed, drizzled_wcs, exposure_root
from pixelpsf.mosaic.model import Layer

# Places along each axis of a chip, and of the mosaic, at which they are tested for overlap.
_PROBES = 9
_named = partial(first_few, most=8)


def _overlaps(one: Geometry, other: Geometry) -> bool:
    def reaches(a: Geometry, b: Geometry) -> bool:
        x, y = np.meshgrid(*(np.linspace(0, side - 1, _PROBES) for side in a.shape[::-1]))
        return bool(b.contains(*b.project(*a.to_sky(x.ravel(), y.ravel()))).any())

    return reaches(one, other) or reaches(other, one)


def _filters(exposure: Exposure) -> set[str]:
    """grizli writes "F444W-CLEAR", and a pupil's filter may be named with or without the other."""
    return set((exposure.filter or "").replace("-", "+").split("+")) - {"", "CLEAR", "MULTIPLE"}


def contributors(
    mosaic: Described, frames: dict[str, Described]
) -> tuple[dict[str, Described], list[str]]:
    """The frames that can be part of a mosaic, and notes on the others. There must be one."""
    (grid,), ours, notes = mosaic.chips.values(), _filters(mosaic.exposure), []
    if grid.wcs is None:
        raise InputError("the mosaic has no WCS, so the exposures cannot be placed on it")
    theirs = _named(sorted({frame.exposure.filter or "unknown" for frame in frames.values()}))

    def like_filter(frame: Described) -> bool:
        return _filters(frame.exposure) <= ours or ours <= _filters(frame.exposure)

    def exposed(frame: Described) -> bool:
        return not frame.exposure.resampled

    def placed(frame: Described) -> bool:
        return all(chip.wcs for chip in frame.chips.values())

    def overlapping(frame: Described) -> bool:
        return any(_overlaps(chip, grid) for chip in frame.chips.values())

    in_filters = f"the mosaic is in {mosaic.exposure.filter}, but the exposures' filter is {theirs}"
    tests = (
        (exposed, "resampled", "input= must be the mosaic's exposures, and not resampled images"),
        (like_filter, "in another filter", in_filters),
        (placed, "without a WCS", "the exposures have no WCS, so they cannot be placed on it"),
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


def choose_layers(
    grid: Geometry, listed: dict[str, Listed], frames: dict[str, Described], weights: str
) -> tuple[list[Layer], list[str]]:
    """A layer for each frame that the header lists, and for each that it lists and can place."""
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
    if strangers := [name for name, root in roots.items() if listed and not root]:
        notes.append(f"left out, as its header does not list them: {_named(strangers)}")
    entries = {
        name: listed[root] if root else Listed(name)
        for name, root in roots.items()
        if name not in strangers
    }
    layers = []
    for name, entry in entries.items():
        chips, time = _as_drizzled(frames[name].chips, entry.rows), frames[name].exposure.time
        layers.append(Layer(name, name, chips, weight=1.0, time=time or entry.time))
    if any(name.endswith("_flc") and "_flt." in entry.name for name, entry in entries.items()):
        notes.append("it was made from flt files, whose charge trails the flc files' PSFs lack")
    given = {name: frames[name] for name in entries}
    missing = {entry.name: entry for root, entry in listed.items() if root not in roots.values()}
    stand_ins = {name: _stand_in(entry, given) for name, entry in missing.items()}
    if unplaced := [name for name, layer in stand_ins.items() if layer is None]:
        notes.append(
            f"its header lists exposures that input= lacks, and not where they lie, so the PSFs "
            f"leave them out: {_named(unplaced)}"
        )
    placed = [
        layer
        for layer in stand_ins.values()
        if layer and any(_overlaps(chip, grid) for chip in layer.chips.values())
    ]
    if placed:
        notes.append(
            "its header lists exposures that input= lacks, for which a less certain PSF stands in: "
            + _named(layer.name for layer in placed)
        )
    return _weighted(layers + placed, entries | missing, frames, weights), notes


def _chip_of(row: Cards, rows: list[Cards]) -> int:
    return int(row.positive("CCDCHIP") or rows.index(row) + 1)


def _as_drizzled(chips: dict[int, Geometry], rows: list[Cards]) -> dict[int, Geometry]:
    by_chip = {_chip_of(row, rows): row for row in rows}
    return {
        number: replace(
            chip, wcs=(number in by_chip and drizzled_wcs(by_chip[number], chip.wcs)) or chip.wcs
        )
        for number, chip in chips.items()
    }


def _stand_in(entry: Listed, frames: dict[str, Described]) -> Layer | None:
    """An exposure that HDRTAB places, with the field of the frame that is most like it."""
    if not entry.rows:
        return None
    first, chips = entry.rows[0], {}
    name = min(frames, key=lambda name: frames[name].exposure.module != first.text("DETECTOR"))
    for row in entry.rows:
        if (like := frames[name].chips.get(_chip_of(row, entry.rows))) is None:
            continue
        shape = tuple(int(row.positive(f"NAXIS{2 - axis}") or like.shape[axis]) for axis in (0, 1))
        x, y = (
            like.origin[axis] if (ltv := row.number(f"LTV{axis + 1}")) is None else -ltv
            for axis in (0, 1)
        )
        same_array = (shape, (x, y)) == (like.shape, like.origin)
        if wcs := (same_array and drizzled_wcs(row, like.wcs)) or drizzled_wcs(row, None):
            chips[_chip_of(row, entry.rows)] = Geometry((shape[0], shape[1]), (x, y), wcs)
    return Layer(entry.name, name, chips, 1.0, entry.time, missing=True) if chips else None


def _weighted(
    layers: list[Layer], entries: dict[str, Listed], frames: dict[str, Described], kind: str
) -> list[Layer]:
    """By the header's own weights; else by one over the `kind` of variance; else by depth.

    A stand-in has the variance of the frame that is like it, scaled by their depths.
    """
    stated = [entries[layer.name].weight for layer in layers]
    times = {layer.name: layer.time or frames[layer.frame].exposure.time for layer in layers}
    ramps = {name: entries[name].ramp_weight if kind == "read_noise" else None for name in times}
    depths = next((d for d in (ramps, times) if all(d.values())), dict.fromkeys(times, 1.0))
    weights = np.array(list(depths.values()), float)
    noises = [
        {"ivm": frame.sky_rms, "read_noise": frame.exposure.read_noise}.get(kind)
        for frame in (frames[layer.frame] for layer in layers)
    ]
    if all(stated):
        weights = np.array(stated, float)
    elif all(noises):
        weights /= np.array([depths[layer.frame] for layer in layers]) * np.array(noises) ** 2
    return [
        replace(layer, weight=w)
        for layer, w in zip(layers, (weights / weights.max()).tolist(), strict=True)
    ]
