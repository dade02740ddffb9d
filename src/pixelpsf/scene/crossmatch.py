"""Match stars between exposures, so that each can reveal the others' cosmic rays and blends."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy.spatial import KDTree

from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.images.status import Status
from pixelpsf.psf.grid import Array

# In pixels: how far two headers may disagree, and how far apart one source may then be seen.
_MAX_OFFSET, _MATCH_RADIUS = 60.0, 2.5
# A source's rough fluxes in two exposures are within this factor.
_MAX_FLUX_RATIO = 2.5
# Stars this many pixels from an edge may have been missed.
_EDGE_MARGIN = 6
# A star would surely have been detected with a peak of this many times the sky's noise.
_SURE_PEAK_SIGMA = 20.0
# A cosmic ray beside a star can pass for a companion, so this fraction of exposures must agree.
_MIN_BLEND_FRACTION = 0.25


def common_offset(gaps: Sequence[Array], tolerance: float) -> tuple[Array, int]:
    """Find the shift between two lists of sources, by letting each star vote.

    Parameters
    ----------
    gaps : sequence of ndarray
        For each star, the offsets (n, 2) in (x, y) to every source that may be its match.
    tolerance : float
        Offsets that are this near, in the same unit, agree.

    Returns
    -------
    offset : ndarray
        The (x, y) on which most stars agree; the shortest, if several tie.
    support : int
        How many stars agree on it.
    """
    offsets = np.concatenate([np.zeros((0, 2)), *gaps])
    if not len(offsets):
        return np.zeros(2), 0
    nearest = np.array([KDTree(own).query(offsets)[0] for own in gaps if len(own)])
    support = (nearest < tolerance).sum(0)
    best = np.lexsort((np.hypot(*offsets.T), -support))[0]
    agreeing = offsets[np.hypot(*(offsets - offsets[best]).T) < tolerance]
    return np.median(agreeing, 0), int(support[best])


@dataclass(frozen=True)
class CrossMatch:
    """Which stars of several exposures are the same.

    Attributes
    ----------
    sources : dict[tuple[str, int], Hashable]
        For each star, by exposure and row, a key that it has in every exposure.
    statuses : dict[str, dict[int, str]]
        By exposure and row, the status of each star that the other exposures speak against.
    """

    sources: dict[tuple[str, int], Hashable]
    statuses: dict[str, dict[int, str]]


def cross_match(datasets: dict[str, CutoutDataset]) -> CrossMatch:
    """Match the stars of several exposures by their places on the sky and their fluxes.

    Parameters
    ----------
    datasets : dict[str, CutoutDataset]
        The exposures, by name.

    Returns
    -------
    CrossMatch
        Which stars are the same, and which are cosmic rays or blends by the other exposures.
    """
    sources = {(name, row): (name, row) for name in datasets for row in datasets[name].cutouts}
    reports: dict[tuple[str, int], list[str]] = defaultdict(list)
    for name, other in permutations(datasets, 2):
        for row, (match, report) in _match_pair(datasets[name], datasets[other]).items():
            reports[name, row].append(report)
            if (other, match) in sources:
                sources[other, match] = min(sources[other, match], sources[name, row])
    rejected = {star: status for star, said in reports.items() if (status := _rejection(said))}
    if len(rejected) == len(sources):  # A doubtful star is better than none.
        rejected = {}
    statuses = {n: {row: v for (of, row), v in rejected.items() if of == n} for n in datasets}
    return CrossMatch(dict(sources), statuses)


def _rejection(reports: list[str]) -> str | None:
    """Combine the other exposures' reports on a star into a status that rejects it, or None."""
    if all(report == Status.COSMIC_RAY for report in reports):
        return Status.COSMIC_RAY
    blended = reports.count(Status.BLEND) >= _MIN_BLEND_FRACTION * (len(reports) + 1)
    return Status.BLEND if blended else None


def _match_pair(ours: CutoutDataset, theirs: CutoutDataset) -> dict[int, tuple[int, str]]:
    """Look for one exposure's stars among another's candidates.

    Returns, by our row, the star's row and status in theirs. A star that they should show and do
    not gets (-1, `cosmic_ray`). The result is empty unless the two show the same stars.
    """
    rows, places = _project_stars(ours, theirs)
    table, flux = theirs.candidates, ours.candidates["flux"].value
    points = np.column_stack([table["x"], table["y"]])
    statuses = np.where(table["note"] == "", table["status"], table["note"])
    present = np.isfinite(points).all(1) & ~np.isin(statuses, (Status.NO_STAR, Status.OFF_FRAME))
    near, alike = [], []
    for row, (chip, *place) in zip(rows, places, strict=True):
        close = (np.abs(points - place) < _MAX_OFFSET).all(1) & (table["chip"] == chip) & present
        ratios = np.nan_to_num(table["flux"].value[close] / flux[row], nan=1)
        near.append(np.flatnonzero(close))
        alike.append((ratios > 1 / _MAX_FLUX_RATIO) & (ratios < _MAX_FLUX_RATIO))
    gaps = [points[close] - place[1:] for close, place in zip(near, places, strict=True)]
    offset, support = common_offset(
        [g[ok] for g, ok in zip(gaps, alike, strict=True)], _MATCH_RADIUS
    )
    if 2 * support < len(rows) or (support < 2 and np.hypot(*offset) > _MATCH_RADIUS):
        return {}
    seen = {}
    for row, place, close, gap, like in zip(rows, places, near, gaps, alike, strict=True):
        distances = np.hypot(*(gap - offset).T)
        if (matches := like & (distances < _MATCH_RADIUS)).any():
            match = int(close[matches][distances[matches].argmin()])
            # A ray that hit a star there says nothing against the star here.
            status = str(statuses[match])
            seen[row] = match, "hit" if status == Status.COSMIC_RAY else status
            continue
        absent = support > 1 and not (distances < 2 * _MATCH_RADIUS).any()
        if absent and _would_show(theirs, flux[row], int(place[0]), *(place[1:] + offset)):
            seen[row] = -1, Status.COSMIC_RAY
    return seen


def _project_stars(ours: CutoutDataset, theirs: CutoutDataset) -> tuple[list[int], Array]:
    """Find the rows of our stars that lie on their chips, and each one's (chip, x, y) there."""
    rows, places = [], []
    for chip, geometry in ours.geometry.items():
        here = np.array([row for row, cutout in ours.cutouts.items() if cutout.chip == chip], int)
        sky = geometry.to_sky(ours.candidates["x"].value[here], ours.candidates["y"].value[here])
        for number, other in theirs.geometry.items():
            x, y = other.to_pixels(*sky)
            inside = other.contains(x - _EDGE_MARGIN, y - _EDGE_MARGIN)
            inside &= other.contains(x + _EDGE_MARGIN, y + _EDGE_MARGIN)
            rows += here[inside].tolist()
            places += [(number, *place) for place in zip(x[inside], y[inside], strict=True)]
    return rows, np.reshape(places, (-1, 3))


def _would_show(dataset: CutoutDataset, flux: float, chip: int, x: float, y: float) -> bool:
    """Tell whether a star there would have been detected: it is bright, and not flagged."""
    if dataset.noise is None or dataset.prior is None or chip not in dataset.flags:
        return False
    columns, rows = np.mgrid[-1:2, -1:2] + np.array([round(x), round(y)])[:, None, None]
    flagged = dataset.flags[chip].at(columns, rows, dataset.geometry[chip].shape).any()
    peak = flux / (2 * (dataset.prior.fwhm or np.inf) ** 2)
    return not flagged and peak > _SURE_PEAK_SIGMA * dataset.noise.sky_rms
