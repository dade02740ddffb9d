"""A frame's candidates for stars, and the order in which they deserve a closer look."""

import numpy as np
from astropy.table import Table, vstack
from scipy.spatial import KDTree

from pixelpsf.conventions import Array
from pixelpsf.frames.frame import Chip, Frame
from pixelpsf.prior.prior import Prior
from pixelpsf.stars.detection import detect

# A column of this type holds any status.
TEXT = "U16"
# A neighbour crowds a peak by half at this many pixels at 4x. Its weight falls as this power, and
# is next to nothing this many times as far out.
_CROWDING_REACH, _CROWDING_POWER, _FARTHEST = 10, 4, 4
# Crowding at which a peak may well be a ring or a spike of its neighbour.
_OUTSHONE = 8.0
# The rest only order the candidates. Subtracting a neighbour leaves about this share of its light.
_SUBTRACTION_ERROR = 0.03
# Faint companions hide in the wings of stars beyond this, and there they would enter the PSF.
_AMPLE_SNR = 300.0
# A steep power of a cutout's share on the chip, so that whole ones come first.
_EDGE_POWER = 4


def detected(frame: Frame, prior: Prior, threshold: float, min_snr: float) -> tuple[Table, Array]:
    """Every candidate, and the rows worth a closer look, best first."""
    tables = []
    for number, chip in frame.chips.items():
        middle = np.add(chip.geometry.origin, np.divide(chip.geometry.shape[::-1], 2))
        table = detect(chip, prior.mean_at(number, *middle), prior.raster, threshold)
        table["chip"] = np.full(len(table), number)
        table["crowding"] = _crowding(table, _CROWDING_REACH * prior.raster.coarseness)
        table["on_chip"] = _share_on_chip(table, chip, prior.cutout_size)
        tables.append(table)
    peaks = vstack(tables)
    reasons = {
        "blend": peaks["crowding"] > _OUTSHONE,
        "cosmic_ray": peaks["sharp"],
        "faint": peaks["snr"] < min_snr,
        # A flat top may be a saturated star, which its wings can still show to be one.
        "extended": peaks["flat"] & ~peaks["saturated"],
    }
    status = np.select(list(reasons.values()), list(reasons), "ok").astype(TEXT)
    candidates = Table(
        {"chip": peaks["chip"], "status": status}
        | {name: peaks[name].astype(float) for name in ("x", "y", "flux", "sky")}
    )
    # Best is the smallest relative error from noise and from subtracting the neighbours.
    error = np.hypot(1 / np.maximum(peaks["snr"], 1e-9), _SUBTRACTION_ERROR * peaks["crowding"])
    error *= 1 + (peaks["snr"] / _AMPLE_SNR) ** 2
    error /= peaks["on_chip"] ** _EDGE_POWER
    order = np.argsort(np.asarray(error), kind="stable")
    return candidates, order[status[order] == "ok"]


def _share_on_chip(peaks: Table, chip: Chip, size: int) -> Array:
    """How much of each cutout has pixels. A star at the edge only seems to be isolated."""
    sides = [
        np.minimum(peaks[axis] + size // 2, side) - np.maximum(peaks[axis] - size // 2, 0)
        for axis, side in zip("yx", chip.data.shape, strict=True)
    ]
    return sides[0] * sides[1] / size**2


def _crowding(peaks: Table, reach: float) -> Array:
    """The flux of the stars around each peak over its own, weighted down beyond `reach`."""
    points = np.column_stack([peaks["x"], peaks["y"]])
    flux, stars = peaks["flux"].value, ~peaks["sharp"].value
    flux = np.maximum(flux, 1e-9 * np.abs(flux).max(initial=0))
    pairs = KDTree(points).sparse_distance_matrix(
        KDTree(points[stars]), _FARTHEST * reach, output_type="ndarray"
    )
    light = (
        flux[stars][pairs["j"]] * (pairs["v"] > 0) / (1 + (pairs["v"] / reach) ** _CROWDING_POWER)
    )
    return np.bincount(pairs["i"], light, len(flux)) / flux


def from_list(frame: Frame, listed: Table) -> tuple[Table, Array]:
    """The candidates of a table of `chip`, `x` and `y`, and the rows that lie on the frame."""
    on_frame = [
        chip in frame.chips and bool(frame.chips[chip].geometry.contains(x, y))
        for chip, x, y in listed.iterrows("chip", "x", "y")
    ]
    candidates = Table(listed["chip", "x", "y"], copy=True)
    if "colour" in listed.colnames and np.isfinite(listed["colour"]).any():
        candidates["colour"] = listed["colour"]
    candidates["status"] = np.where(on_frame, "ok", "off_frame").astype(TEXT)
    candidates["flux"] = candidates["sky"] = np.full(len(listed), np.nan)
    return candidates, np.flatnonzero(on_frame)
