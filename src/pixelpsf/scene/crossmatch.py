"""The same sources in several exposures, and what one exposure can tell of another's stars."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy.spatial import KDTree

from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.images.status import Status
from pixelpsf.psf.raster import Array

# In pixels: how far two headers may disagree, and how far apart one source may then be seen.
_MOST_OFFSET, _SAME_PLACE = 60.0, 2.5
# A source's rough fluxes in two exposures are within this factor.
_LIKE_FLUX = 2.5
# Stars this near an edge may have been missed.
_MARGIN = 6
# A star would surely have been detected with a peak of this many times the sky's noise.
_SURE_PEAK = 20.0
# A cosmic ray beside a star can pass for a companion, so among many exposures one is not enough.
_TELLING_FRACTION = 0.25
_NO_STAR = Status.COSMIC_RAY

Match = tuple[str, int]


def common_offset(gaps: Sequence[Array], tolerance: float) -> tuple[Array, int]:
    """The (x, y) that most stars agree on, and how many do; the least, of several as good.

    Each star has `gaps` (n, 2), to every source that may be itself.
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
    sources : dict[Match, Hashable]
        For each star, a name that it has in every exposure.
    verdicts : dict[str, dict[int, str]]
        By exposure and row, for the stars that the other exposures speak against.
    """

    sources: dict[Match, Hashable]
    verdicts: dict[str, dict[int, str]]


def cross_match(datasets: dict[str, CutoutDataset]) -> CrossMatch:
    sources = {(name, row): (name, row) for name in datasets for row in datasets[name].cutouts}
    reports: dict[Match, list[str]] = defaultdict(list)
    for name, other in permutations(datasets, 2):
        for row, (match, report) in _seen_in(datasets[name], datasets[other]).items():
            reports[name, row].append(report)
            if (other, match) in sources:
                sources[other, match] = min(sources[other, match], sources[name, row])
    rejected = {star: verdict for star, said in reports.items() if (verdict := _verdict(said))}
    if len(rejected) == len(sources):  # A doubtful star is better than none.
        rejected = {}
    verdicts = {n: {row: v for (of, row), v in rejected.items() if of == n} for n in datasets}
    return CrossMatch(dict(sources), verdicts)


def _verdict(reports: list[str]) -> str | None:
    if all(report == _NO_STAR for report in reports):
        return _NO_STAR
    blended = reports.count(Status.BLEND) >= _TELLING_FRACTION * (len(reports) + 1)
    return Status.BLEND if blended else None


def _seen_in(ours: CutoutDataset, theirs: CutoutDataset) -> dict[int, tuple[int, str]]:
    """For each of our stars that they can tell of: its row among their candidates (or -1), and what
    they made of it. Nothing, unless the two show the same stars."""
    rows, places = _places_in(ours, theirs)
    table, flux = theirs.candidates, ours.candidates["flux"].value
    points = np.column_stack([table["x"], table["y"]])
    statuses = np.where(table["note"] == "", table["status"], table["note"])
    present = np.isfinite(points).all(1) & ~np.isin(statuses, (Status.NO_STAR, Status.OFF_FRAME))
    near, alike = [], []
    for row, (chip, *place) in zip(rows, places, strict=True):
        close = (np.abs(points - place) < _MOST_OFFSET).all(1) & (table["chip"] == chip) & present
        ratios = np.nan_to_num(table["flux"].value[close] / flux[row], nan=1)
        near.append(np.flatnonzero(close))
        alike.append((ratios > 1 / _LIKE_FLUX) & (ratios < _LIKE_FLUX))
    gaps = [points[close] - place[1:] for close, place in zip(near, places, strict=True)]
    offset, support = common_offset([g[ok] for g, ok in zip(gaps, alike, strict=True)], _SAME_PLACE)
    if 2 * support < len(rows) or (support < 2 and np.hypot(*offset) > _SAME_PLACE):
        return {}
    seen = {}
    for row, place, close, gap, like in zip(rows, places, near, gaps, alike, strict=True):
        distances = np.hypot(*(gap - offset).T)
        if (matches := like & (distances < _SAME_PLACE)).any():
            match = int(close[matches][distances[matches].argmin()])
            # A ray that hit a star there says nothing against the star here.
            seen[row] = match, "hit" if statuses[match] == _NO_STAR else str(statuses[match])
            continue
        absent = support > 1 and not (distances < 2 * _SAME_PLACE).any()
        if absent and _would_show(theirs, flux[row], int(place[0]), *(place[1:] + offset)):
            seen[row] = -1, _NO_STAR
    return seen


def _places_in(ours: CutoutDataset, theirs: CutoutDataset) -> tuple[list[int], Array]:
    """The rows of our stars that lie on their chips, and each one's (chip, x, y) there."""
    rows, places = [], []
    for chip, geometry in ours.geometry.items():
        here = np.array([row for row, cutout in ours.cutouts.items() if cutout.chip == chip], int)
        sky = geometry.to_sky(ours.candidates["x"].value[here], ours.candidates["y"].value[here])
        for number, other in theirs.geometry.items():
            x, y = other.to_pixels(*sky)
            inside = other.contains(x - _MARGIN, y - _MARGIN)
            inside &= other.contains(x + _MARGIN, y + _MARGIN)
            rows += here[inside].tolist()
            places += [(number, *place) for place in zip(x[inside], y[inside], strict=True)]
    return rows, np.reshape(places, (-1, 3))


def _would_show(dataset: CutoutDataset, flux: float, chip: int, x: float, y: float) -> bool:
    """Whether a star there would have been detected: it is bright, and its core is not flagged."""
    if dataset.noise is None or dataset.prior is None or chip not in dataset.flags:
        return False
    columns, rows = np.mgrid[-1:2, -1:2] + np.array([round(x), round(y)])[:, None, None]
    flagged = dataset.flags[chip].at(columns, rows, dataset.geometry[chip].shape).any()
    peak = flux / (2 * (dataset.prior.fwhm or np.inf) ** 2)
    return not flagged and peak > _SURE_PEAK * dataset.noise.sky_rms
