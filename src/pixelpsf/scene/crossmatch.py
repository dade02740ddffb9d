"""Match stars between exposures, and use the matches to reject cosmic rays and blends."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy.spatial import KDTree

from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.images.status import Status
from pixelpsf.psf.grid import Array

# In pixels: the maximum offset between two exposures' WCS, and the match radius after removing it.
_MAX_OFFSET, _MATCH_RADIUS = 60.0, 2.5
# The maximum ratio between the approximate fluxes of one source in two exposures.
_MAX_FLUX_RATIO = 2.5
# Stars within this many pixels of a chip's edge are not matched, as detection may miss them there.
_EDGE_MARGIN = 6
# The peak height, in units of the sky RMS, above which a star is certain to be detected.
_DETECTABLE_PEAK_SIGMA = 20.0
# The minimum fraction of exposures that must classify a star as a blend before it is rejected in
# the others. In a single exposure, a cosmic ray next to the star can look like a companion.
_MIN_BLEND_FRACTION = 0.25


def common_offset(gaps: Sequence[Array], tolerance: float) -> tuple[Array, int]:
    """Estimate the shift between two source lists, as the offset that the most stars share.

    `gaps` has one (n, 2) array per star, with the (x, y) offsets to all of its possible matches.
    Offsets agree if they differ by less than `tolerance`, and the shortest offset wins a tie.
    Return the (x, y) shift and the number of stars that agree with it.
    """
    offsets = np.concatenate([np.zeros((0, 2)), *gaps])
    if not len(offsets):
        return np.zeros(2), 0
    nearest = np.array([KDTree(gap).query(offsets)[0] for gap in gaps if len(gap)])
    support = (nearest < tolerance).sum(0)
    best = np.lexsort((np.hypot(*offsets.T), -support))[0]
    agreeing = offsets[np.hypot(*(offsets - offsets[best]).T) < tolerance]
    return np.median(agreeing, 0), int(support[best])


@dataclass(frozen=True)
class CrossMatch:
    """The result of matching the stars of several exposures."""

    # For each (exposure, candidate-table row), an ID that is the same for a star in all exposures.
    sources: dict[tuple[str, int], Hashable]
    # By exposure and table row, the new status of each star that the other exposures rule out.
    statuses: dict[str, dict[int, str]]


def cross_match(datasets: dict[str, CutoutDataset]) -> CrossMatch:
    """Match the stars of named exposures by position and flux, and flag cosmic rays and blends."""
    sources = {(name, row): (name, row) for name in datasets for row in datasets[name].cutouts}
    reports: dict[tuple[str, int], list[str]] = defaultdict(list)
    for name, other in permutations(datasets, 2):
        for row, (match, report) in _match_pair(datasets[name], datasets[other]).items():
            reports[name, row].append(report)
            if (other, match) in sources:
                sources[other, match] = min(sources[other, match], sources[name, row])
    rejected = {
        star: status for star, seen_as in reports.items() if (status := _rejection(seen_as))
    }
    if len(rejected) == len(sources):  # Keep doubtful stars rather than reject every star.
        rejected = {}
    statuses = {n: {row: v for (of, row), v in rejected.items() if of == n} for n in datasets}
    return CrossMatch(dict(sources), statuses)


def _rejection(reports: list[str]) -> str | None:
    if all(report == Status.COSMIC_RAY for report in reports):
        return Status.COSMIC_RAY
    blended = reports.count(Status.BLEND) >= _MIN_BLEND_FRACTION * (len(reports) + 1)
    return Status.BLEND if blended else None


def _match_pair(ours: CutoutDataset, theirs: CutoutDataset) -> dict[int, tuple[int, str]]:
    """Match the stars of the exposure `ours` to the candidates of the exposure `theirs`.

    Return a dict from each star's candidate-table row in `ours` to its (row, status) in `theirs`. A
    star that should have been detected in `theirs` but is absent gets (-1, `cosmic_ray`). The dict
    is empty if too few stars agree on an offset between the exposures.
    """
    rows, coords = _project_stars(ours, theirs)
    table, flux = theirs.candidates, ours.candidates["flux"].value
    points = np.column_stack([table["x"], table["y"]])
    statuses = np.where(table["note"] == "", table["status"], table["note"])
    present = np.isfinite(points).all(1) & ~np.isin(statuses, (Status.NO_STAR, Status.OFF_FRAME))
    near, alike = [], []
    for row, (chip, *point) in zip(rows, coords, strict=True):
        close = (np.abs(points - point) < _MAX_OFFSET).all(1) & (table["chip"] == chip) & present
        ratios = np.nan_to_num(table["flux"].value[close] / flux[row], nan=1)
        near.append(np.flatnonzero(close))
        alike.append((ratios > 1 / _MAX_FLUX_RATIO) & (ratios < _MAX_FLUX_RATIO))
    gaps = [points[close] - point[1:] for close, point in zip(near, coords, strict=True)]
    plausible = [gap[ok] for gap, ok in zip(gaps, alike, strict=True)]
    offset, support = common_offset(plausible, _MATCH_RADIUS)
    if 2 * support < len(rows) or (support < 2 and np.hypot(*offset) > _MATCH_RADIUS):
        return {}
    seen = {}
    for row, point, close, gap, like in zip(rows, coords, near, gaps, alike, strict=True):
        distances = np.hypot(*(gap - offset).T)
        if (matches := like & (distances < _MATCH_RADIUS)).any():
            match = int(close[matches][distances[matches].argmin()])
            # A cosmic ray on the star in the other exposure is no reason to reject it here.
            status = str(statuses[match])
            seen[row] = match, "hit" if status == Status.COSMIC_RAY else status
            continue
        absent = support > 1 and not (distances < 2 * _MATCH_RADIUS).any()
        if absent and _is_detectable(theirs, flux[row], int(point[0]), *(point[1:] + offset)):
            seen[row] = -1, Status.COSMIC_RAY
    return seen


def _project_stars(ours: CutoutDataset, theirs: CutoutDataset) -> tuple[list[int], Array]:
    """Return the table rows of the stars of `ours` that fall on `theirs`, and their coords."""
    rows, coords = [], []
    for chip, geometry in ours.geometry.items():
        here = np.array([row for row, cutout in ours.cutouts.items() if cutout.chip == chip], int)
        sky = geometry.to_sky(ours.candidates["x"].value[here], ours.candidates["y"].value[here])
        for number, other in theirs.geometry.items():
            x, y = other.to_pixels(*sky)
            inside = other.contains(x - _EDGE_MARGIN, y - _EDGE_MARGIN)
            inside &= other.contains(x + _EDGE_MARGIN, y + _EDGE_MARGIN)
            rows += here[inside].tolist()
            coords += [(number, *point) for point in zip(x[inside], y[inside], strict=True)]
    return rows, np.reshape(coords, (-1, 3))


def _is_detectable(dataset: CutoutDataset, flux: float, chip: int, x: float, y: float) -> bool:
    """Return whether a star of this flux at (chip, x, y) is bright and unflagged, so detectable."""
    if dataset.noise is None or dataset.prior is None or chip not in dataset.flags:
        return False
    columns, rows = np.mgrid[-1:2, -1:2] + np.array([round(x), round(y)])[:, None, None]
    flagged = dataset.flags[chip].at(columns, rows, dataset.geometry[chip].shape).any()
    peak = flux / (2 * (dataset.prior.fwhm or np.inf) ** 2)
    return not flagged and peak > _DETECTABLE_PEAK_SIGMA * dataset.noise.sky_rms
