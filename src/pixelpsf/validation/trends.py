"""Signs that one PSF does not hold for all of a frame's stars: trends with brightness and place.

A field's own stars cannot show all of them, since those that disagree most were rejected. So the
rejected sources are heard too.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy import stats
from scipy.spatial import KDTree

from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.status import Status
from pixelpsf.psf.raster import Array
from pixelpsf.scene.candidates import places_of
from pixelpsf.scene.canvas import apart, gaps
from pixelpsf.validation.misfit import Misfit, typical_error

# A trend is told if it changes a width, a flux or the PSF by this fraction, and if one frame in a
# few hundred would show it by chance.
_MATERIAL, _CHANCE = 0.04, 0.003
# The signal to noise from which a source's own shape is evidence.
_TELLING_SNR = 20
_MOST_COMPARED, _FEWEST_IN_A_PART = 400, 3
_STARS = (Status.OK, Status.NOT_SELECTED)
_UNLIKE = (Status.EXTENDED, Status.BLEND, Status.POOR_FIT)
_BLUNT_OR_SHARP = (Status.SATURATED, Status.COSMIC_RAY)
# Of the logarithm of the size, against that of the flux. At 0.5 all peaks are equally high.
_SLOPES = np.linspace(0, 0.5, 51)
# Along each axis a chip is taken whole, in halves and in thirds; but only whole among more chips.
_SPANS = ((0, 1), (0, 1 / 2), (1 / 2, 1), (0, 1 / 3), (1 / 3, 2 / 3), (2 / 3, 1))
_MOST_DIVIDED_CHIPS = 4
# Galaxies' departures from the PSF differ among themselves by at least this fraction.
_GALAXIES_SCATTER = 0.4
# Stars lie among clustered galaxies, while a PSF that is wrong somewhere is so for all.
_NEARLY_ALL = 0.9
# Of the other sources. A second bad amplifier of four gives no more of them the same shape.
_COMMON = 1 / 3
# A place is far from a star at this fraction of the chip's side, and so much of a frame may be.
_FAR, _MOST_FAR = 0.45, 0.25
# In pixels: how far from a star its second image is sought, and how well those must agree.
_FARTHEST_TWIN, _SAME_OFFSET = 200, 1.0
# This fraction of the stars has one, and their flux ratios scatter by no more than this.
_TWINNED, _SAME_RATIO = 0.3, 0.15


class Finding(NamedTuple):
    """`error` is what it adds, in quadrature, to the PSF's error over the frame.

    `chance` is that of finding it in a sound frame.
    """

    warning: str
    error: float = 0.0
    chance: float = 0.0


class _Part(NamedTuple):
    name: str
    fraction: float
    chip: int
    corners: Array

    def holds(self, places: Array) -> Array:
        inside = (places[:, 1:] >= self.corners[0]) & (places[:, 1:] < self.corners[1])
        return (places[:, 0] == self.chip) & inside.all(1)


def findings(dataset: CutoutDataset, misfits: Sequence[Misfit], targets: Array) -> list[Finding]:
    """What a frame's left-out stars and its other sources show. `targets` are (chip, x, y)."""
    sources = _telling_sources(dataset.candidates)
    linear = dataset.prior is None or not dataset.prior.generic  # As a known camera's pixels are.
    stars = sources[np.isin(sources["status"], _STARS) if linear else _on_the_locus(sources)]
    sources = sources[np.isin(sources["status"], (*_STARS, *_UNLIKE))]
    parts = list(_parts(dataset.geometry))
    by_place = [*_misfits_by_place(misfits, parts), *_rejections_by_place(sources, parts)]
    return [
        *_clearest(_by_brightness(misfits, stars)),
        *_clearest(by_place),
        *_twins(sources),
        *_far_from_stars(dataset, np.array([misfit.place for misfit in misfits]), targets),
    ]


def _clearest(found: Iterator[Finding] | list[Finding]) -> list[Finding]:
    """Parts overlap, and a trend shows in several ways."""
    return sorted(found, key=lambda finding: (finding.chance, -finding.error))[:1]


def _telling_sources(candidates: Table) -> Table:
    """Those with a measured shape, brightest first. Datasets before format 5 have none."""
    if "snr" not in candidates.colnames:
        names = ("chip", "x", "y", "flux", "size", "e1", "e2", "shape_err")
        return Table({name: np.zeros(0) for name in names} | {"status": np.zeros(0, str)})
    sources = candidates[candidates["snr"] > _TELLING_SNR]
    # A listed star is `ok` whatever was thought of it.
    sources["status"] = np.where(sources["note"] != "", sources["note"], sources["status"])
    sources = sources[np.isin(sources["status"], (*_STARS, *_UNLIKE, *_BLUNT_OR_SHARP))]
    return sources[np.argsort(-sources["flux"], kind="stable")]


def _on_the_locus(sources: Table) -> Array:
    """The stars; and the rejected round sources that continue them, if size rises with brightness.

    Only a stretch of such a locus is kept as stars, so the line that holds most is sought.
    """
    stars, size = np.isin(sources["status"], _STARS), sources["size"].value
    if stars.sum() < _FEWEST_IN_A_PART:
        return stars
    logs, width = np.log(sources["flux"].value.clip(1e-300)), sources["shape_err"].value
    width = 2 * np.hypot(width, _MATERIAL / 3)
    lines = np.median(size[stars]) + _SLOPES[:, None] * (logs - np.median(logs[stars]))
    is_round = np.hypot(sources["e1"], sources["e2"]) < 1.5 * width
    near = (np.abs(size - lines) < width) & (stars | is_round)
    # Stars are the sharpest sources at any brightness.
    counts = near.sum(1) - ((size < lines - width) & is_round).sum(1)
    best = counts.argmax()
    convincing = counts[best] - counts[0] > max(_FEWEST_IN_A_PART, stars.sum() / 4)
    return stars | (near[best] & convincing)


def _by_brightness(misfits: Sequence[Misfit], stars: Table) -> Iterator[Finding]:
    """By Kendall's rank correlation and Theil and Sen's slope, which odd stars do not move."""
    brightness, stars = [m.brightness for m in misfits], stars[:: 1 + len(stars) // _MOST_COMPARED]
    for flux, values, more, less in (
        (brightness, [m.width for m in misfits], "wider", "narrower"),
        (stars["flux"], stars["size"], "wider", "narrower"),
        (brightness, [m.flux for m in misfits], "fainter in a fit", "brighter in a fit"),
    ):
        logs = np.log(np.clip(flux, 1e-300, None))
        if len(logs) < 2 * _FEWEST_IN_A_PART or not stats.kendalltau(logs, values)[1] < _CHANCE:
            continue
        change = stats.theilslopes(values, logs)[0] * np.ptp(np.quantile(logs, (0.02, 0.98)))
        if abs(change) > _MATERIAL:
            cause = "as on a plate, after a stretch or near saturation"
            yield Finding(
                f"bright stars are {abs(change):.0%} {more if change > 0 else less} than faint "
                "ones, so the pixels are probably not linear, "
                + (cause if change > 0 else "as with charge trails or noise reduction")
                + "; give the linear image, or a lower saturation=, or list in stars= those as "
                "bright as your target",
                abs(change) / 2,  # The PSF is that of the stars in between.
            )


def _parts(chips: dict[int, Geometry]) -> Iterator[_Part]:
    spans = _SPANS if len(chips) <= _MOST_DIVIDED_CHIPS else _SPANS[:1]
    for (number, chip), across, up in itertools.product(chips.items(), spans, spans):
        fractions = np.transpose([across, up])
        (left, bottom), (right, top) = corners = np.rint(fractions * chip.shape[::-1]).astype(int)
        name = f"x {left} to {right - 1} and y {bottom} to {top - 1}"
        if len(chips) > 1:
            name = f"chip {number}" if across == up == _SPANS[0] else f"{name} of chip {number}"
        if (fraction := float(np.diff(fractions, axis=0).prod()) / len(chips)) < 1:
            yield _Part(name, fraction, number, corners)


_ELSEWHERE = (
    "a bad amplifier, or a PSF that changes faster than the stars can follow; do not use the PSF "
    "there, or fit that part alone with mask="
)


def _misfits_by_place(misfits: Sequence[Misfit], parts: list[_Part]) -> Iterator[Finding]:
    """Parts whose stars rank apart from the others', by Mann and Whitney's test."""
    places = np.array([misfit.place for misfit in misfits]).reshape(-1, 3)
    values = np.array([(m.squared / m.squared_err, m.width, m.flux) for m in misfits])
    for part in parts:
        inside = part.holds(places)
        if min(inside.sum(), (~inside).sum()) < _FEWEST_IN_A_PART:
            continue
        chances = stats.mannwhitneyu(values[inside], values[~inside]).pvalue
        differ = chances < _CHANCE
        changes = np.abs(np.median(values[inside], 0))
        if differ[0]:
            there, rest = ([*itertools.compress(misfits, some)] for some in (inside, ~inside))
            changes[0] = typical_error(there, quantile=0.1)
            differ[0] = changes[0] > 2 * typical_error(rest)
        for what, change in zip(("shapes", "widths", "fluxes"), changes * differ, strict=True):
            if change > _MATERIAL:
                yield Finding(
                    f"in {part.name} the stars' {what} are {change:.0%} off the PSF's: "
                    + _ELSEWHERE,
                    change * part.fraction**0.5,
                    chances[differ].min(),
                )


def _rejections_by_place(sources: Table, parts: list[_Part]) -> Iterator[Finding]:
    """Parts in which the bright sources were rejected and are alike, by Fisher's exact test."""
    shapes = np.column_stack([sources[name] for name in ("size", "e1", "e2")])
    departs = np.linalg.norm(shapes, axis=1) > _MATERIAL
    unlike, places = np.isin(sources["status"], _UNLIKE) & departs, places_of(sources)
    for part in parts:
        inside = part.holds(places)
        count = (unlike & inside).sum()
        if count < max(_FEWEST_IN_A_PART, _NEARLY_ALL * inside.sum()):
            continue
        chance = stats.hypergeom.sf(count - 1, len(sources), unlike.sum(), inside.sum())
        usual = np.median(shapes[unlike & inside], 0)
        change, distances = float(np.linalg.norm(usual)), np.linalg.norm(shapes - usual, axis=1)
        scatter = np.median(distances[unlike & inside])
        # Galaxies cluster too, but each has a shape of its own. A spiral's knots are alike, but are
        # common in the rest of the frame as well.
        likeness = scatter / change / _GALAXIES_SCATTER
        elsewhere = (unlike & (distances < change / 2) & ~inside).sum()
        alike = likeness < 1 and elsewhere <= _COMMON * (~inside).sum()
        chance *= likeness ** (count - 1) if alike else 1
        if chance < _CHANCE / len(parts):
            yield Finding(
                f"in {part.name}, {count} of {inside.sum()} bright sources were rejected as "
                f"{change:.0%} unlike the PSF. Unless they are galaxies, that is {_ELSEWHERE}",
                change / np.hypot(1, change) * part.fraction**0.5 * alike,
                chance,
            )


def _twins(sources: Table) -> Iterator[Finding]:
    """A second image of each star, too far off for the PSF's array to hold."""
    places, flux = places_of(sources[:_MOST_COMPARED]), sources["flux"].value
    first, second = KDTree(apart(places)).query_pairs(_FARTHEST_TWIN, output_type="ndarray").T
    if not len(first):
        return
    offsets = places[second, 1:] - places[first, 1:]
    # Of two equal images either may be the brighter, so each pair counts in both directions.
    tree = KDTree(np.vstack([offsets, -offsets]))
    offset = offsets[tree.query_ball_point(offsets, _SAME_OFFSET, return_length=True).argmax()]
    same = tree.query_ball_point(offset, _SAME_OFFSET)
    first, second = np.append(first, second)[same], np.append(second, first)[same]
    ratios = np.log(flux[second] / flux[first])
    common = len(same) > max(_FEWEST_IN_A_PART, _TWINNED * (len(places) - len(same)))
    # Stars on a grid have such neighbours too, but those have theirs in turn.
    chained = np.isin(second, first).mean() > _TWINNED / 2
    if common and not chained and stats.median_abs_deviation(ratios) < _SAME_RATIO:
        ratio = np.exp(-abs(np.median(ratios)))
        yield Finding(
            f"the stars have a second image {np.hypot(*offset):.0f} pixels off, with {ratio:.0%} "
            "of their flux, which the PSF lacks: a jump of the guiding, a reflection, or "
            "exposures that were not aligned; leave this frame out, or align them again",
            ratio / np.hypot(1, ratio),
        )


def sample_places(dataset: CutoutDataset, most: int) -> Array:
    """Rows of (chip, x, y), spread evenly over the pixels that have data."""
    places = []
    for chip, preview in dataset.previews.items():
        fractions = stats.qmc.Halton(2, scramble=False).random(4 * most + 1)[1:]
        seen = np.isfinite(preview[tuple((fractions * preview.shape).astype(int).T)])
        y, x = (fractions[seen][:most] * dataset.geometry[chip].shape - 0.5).T
        places.append(np.column_stack([np.full(len(x), chip), x, y]))
    return np.vstack(places)[:: len(places)]


def _far_from_stars(dataset: CutoutDataset, stars: Array, targets: Array) -> Iterator[Finding]:
    """Where nothing but the stars tells how the PSF changes."""
    if dataset.prior is None or not dataset.prior.generic or len(stars) < _FEWEST_IN_A_PART:
        return
    reach = _FAR * max(max(chip.shape) for chip in dataset.geometry.values())
    advice = "so the PSF there is untested; list fainter stars in stars=, if there are any"
    if len(targets):
        if len(far := targets[gaps(targets, stars) > reach]):
            _, x, y = far[0]
            more = f" and {len(far) - 1} more" if len(far) > 1 else ""
            yield Finding(
                f"too few stars are near the target at ({x:.0f}, {y:.0f}){more}, {advice}"
            )
    elif (fraction := np.mean(gaps(sample_places(dataset, 200), stars) > reach)) > _MOST_FAR:
        yield Finding(f"too few stars are near {fraction:.0%} of the frame, {advice}")
