"""Signs that one PSF does not hold for all of a frame's stars: trends with brightness and place.

A field's own stars cannot show all of them, since those that disagree most were rejected. So the
rejected sources are examined too.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy import stats
from scipy.spatial import KDTree

from pixelpsf.field.validation.misfit import Misfit, typical_error
from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.status import Status
from pixelpsf.psf.grid import Array
from pixelpsf.scene.candidates import places_of
from pixelpsf.scene.canvas import nearest_distances, separate_chips, within

# A trend is reported if it changes a width, a flux or the PSF by this fraction, at this p-value.
_MIN_CHANGE, _MAX_P_VALUE = 0.04, 0.003
# The signal to noise from which a source's own shape is evidence.
_MIN_SNR = 20
# Fewer stars than this can agree by chance, as two galaxies may.
ENOUGH_STARS = 3
# This bounds the time of the tests that compare all pairs of sources.
_MAX_COMPARED = 400
_STARS = (Status.OK, Status.NOT_SELECTED)
_REJECTED = (Status.EXTENDED, Status.BLEND, Status.POOR_FIT)
# The slopes of log size against log flux that are tried. At 0.5 all peaks are equally high.
_SLOPES = np.linspace(0, 0.5, 51)
# Along each axis a chip is taken whole, in halves and in thirds; but only whole among more chips.
_SPANS = ((0, 1), (0, 1 / 2), (1 / 2, 1), (0, 1 / 3), (1 / 3, 2 / 3), (2 / 3, 1))
_MAX_DIVIDED_CHIPS = 4
# Galaxies' departures from the PSF differ among themselves by at least this fraction.
_GALAXY_SCATTER = 0.4
# A wrong PSF rejects this fraction of a zone's sources, while stars lie among clustered galaxies.
_MIN_REJECTED = 0.9
# A second bad amplifier of four gives at most this fraction of the other sources the same shape.
_MAX_ELSEWHERE = 1 / 3
# A place is far from a star at this fraction of the chip's side; this fraction of a frame may be.
_FAR_DISTANCE, _MAX_FAR_AREA = 0.45, 0.25
# In pixels: how far from a star its second image is sought, and how well those must agree.
_MAX_OFFSET, _OFFSET_TOLERANCE = 200, 1.0
# This fraction of the stars has one, and their flux ratios scatter by no more than this.
_DOUBLED_FRACTION, _RATIO_SCATTER = 0.3, 0.15


class Finding(NamedTuple):
    """Something that is wrong with a frame's PSF.

    Attributes
    ----------
    warning : str
        What was seen, its likely cause, and what to do.
    error : float
        What it adds, in quadrature, to the PSF's fractional error over the frame.
    p_value : float
        The probability of finding it in a sound frame.
    """

    warning: str
    error: float = 0.0
    p_value: float = 0.0


class _Zone(NamedTuple):
    """A rectangle between two `corners` (x, y) of a chip, and its `fraction` of the frame."""

    name: str
    fraction: float
    chip: int
    corners: Array

    def contains(self, places: Array) -> Array:
        return (places[:, 0] == self.chip) & within(places, self.corners)


def find_trends(dataset: CutoutDataset, misfits: Sequence[Misfit], targets: Array) -> list[Finding]:
    """Search a frame for non-linearity, bad zones, second images and places far from any star.

    Parameters
    ----------
    dataset : CutoutDataset
        The frame's candidates, rejected ones included.
    misfits : sequence of Misfit
        Of its stars, each left out in turn.
    targets : ndarray
        Rows of 0-based (chip, x, y) at which the PSF is wanted; none for the whole frame.

    Returns
    -------
    list of Finding
        At most one of each of those four kinds.
    """
    sources = _measured_sources(dataset.candidates)
    linear = dataset.prior is None or not dataset.prior.generic  # As a known camera's pixels are.
    stars = sources[np.isin(sources["status"], _STARS) if linear else _on_the_locus(sources)]
    sources = sources[np.isin(sources["status"], (*_STARS, *_REJECTED))]
    zones = list(_zones(dataset.geometry))
    by_place = [*_misfit_zones(misfits, zones), *_rejected_zones(sources, zones)]
    return [
        *_most_significant(_brightness_trends(misfits, stars)),
        *_most_significant(by_place),
        *_second_images(sources),
        *_far_from_stars(dataset, np.array([misfit.place for misfit in misfits]), targets),
    ]


def _most_significant(found: Iterable[Finding]) -> list[Finding]:
    """Keep only the most significant finding, since one fault shows in several tests and zones."""
    return sorted(found, key=lambda finding: (finding.p_value, -finding.error))[:1]


def _measured_sources(candidates: Table) -> Table:
    """Select the candidates with a well measured shape, brightest first; none before format 5."""
    if "snr" not in candidates.colnames:
        names = ("chip", "x", "y", "flux", "size", "e1", "e2", "shape_err")
        return Table({name: np.zeros(0) for name in names} | {"status": np.zeros(0, str)})
    sources = candidates[candidates["snr"] > _MIN_SNR]
    # A listed star is `ok` whatever was thought of it.
    sources["status"] = np.where(sources["note"] != "", sources["note"], sources["status"])
    wanted = (*_STARS, *_REJECTED, Status.SATURATED, Status.COSMIC_RAY)
    sources = sources[np.isin(sources["status"], wanted)]
    return sources[np.argsort(-sources["flux"], kind="stable")]


def _on_the_locus(sources: Table) -> Array:
    """Pick the stars, and the rejected round sources that continue them if size rises with flux.

    Only a stretch of such a locus is kept as stars, so the line that holds most is sought.
    """
    stars, size = np.isin(sources["status"], _STARS), sources["size"].value
    if stars.sum() < ENOUGH_STARS:
        return stars
    logs, width = np.log(sources["flux"].value.clip(1e-300)), sources["shape_err"].value
    width = 2 * np.hypot(width, _MIN_CHANGE / 3)
    lines = np.median(size[stars]) + _SLOPES[:, None] * (logs - np.median(logs[stars]))
    is_round = np.hypot(sources["e1"], sources["e2"]) < 1.5 * width
    near = (np.abs(size - lines) < width) & (stars | is_round)
    # Stars are the sharpest sources at any brightness.
    counts = near.sum(1) - ((size < lines - width) & is_round).sum(1)
    best = counts.argmax()
    convincing = counts[best] - counts[0] > max(ENOUGH_STARS, stars.sum() / 4)
    return stars | (near[best] & convincing)


def _brightness_trends(misfits: Sequence[Misfit], stars: Table) -> Iterator[Finding]:
    """Find widths or fluxes that change with brightness, by Kendall's tau and Theil-Sen slopes."""
    brightness, stars = [m.flux for m in misfits], stars[:: 1 + len(stars) // _MAX_COMPARED]
    for flux, values, more, less in (
        (brightness, [m.width_excess for m in misfits], "wider", "narrower"),
        (stars["flux"], stars["size"], "wider", "narrower"),
        (brightness, [m.flux_excess for m in misfits], "fainter in a fit", "brighter in a fit"),
    ):
        logs = np.log(np.clip(flux, 1e-300, None))
        if len(logs) < 2 * ENOUGH_STARS or not stats.kendalltau(logs, values)[1] < _MAX_P_VALUE:
            continue
        change = stats.theilslopes(values, logs)[0] * np.ptp(np.quantile(logs, (0.02, 0.98)))
        if abs(change) > _MIN_CHANGE:
            cause = "as on a plate, after a stretch or near saturation"
            yield Finding(
                f"bright stars are {abs(change):.0%} {more if change > 0 else less} than faint "
                "ones, so the pixels are probably not linear, "
                + (cause if change > 0 else "as with charge trails or noise reduction")
                + "; give the linear image, or a lower saturation=, or list in stars= those as "
                "bright as your target",
                abs(change) / 2,  # The PSF is that of the stars in between.
            )


def _zones(chips: dict[int, Geometry]) -> Iterator[_Zone]:
    """Divide a frame into overlapping zones, each smaller than the whole."""
    spans = _SPANS if len(chips) <= _MAX_DIVIDED_CHIPS else _SPANS[:1]
    for (number, chip), across, up in itertools.product(chips.items(), spans, spans):
        fractions = np.transpose([across, up])
        (left, bottom), (right, top) = corners = np.rint(fractions * chip.shape[::-1]).astype(int)
        name = f"x {left} to {right - 1} and y {bottom} to {top - 1}"
        if len(chips) > 1:
            name = f"chip {number}" if across == up == _SPANS[0] else f"{name} of chip {number}"
        if (fraction := float(np.diff(fractions, axis=0).prod()) / len(chips)) < 1:
            yield _Zone(name, fraction, number, corners)


_ZONE_ADVICE = (
    "a bad amplifier, or a PSF that changes faster than the stars can follow; do not use the PSF "
    "there, or fit that part alone with mask="
)


def _misfit_zones(misfits: Sequence[Misfit], zones: list[_Zone]) -> Iterator[Finding]:
    """Find zones whose stars fit otherwise than the rest do, by the Mann-Whitney test."""
    places = np.array([misfit.place for misfit in misfits]).reshape(-1, 3)
    values = np.array([(m.squared / m.squared_err, m.width_excess, m.flux_excess) for m in misfits])
    for zone in zones:
        inside = zone.contains(places)
        if min(inside.sum(), (~inside).sum()) < ENOUGH_STARS:
            continue
        p_values = stats.mannwhitneyu(values[inside], values[~inside]).pvalue
        differ = p_values < _MAX_P_VALUE
        changes = np.abs(np.median(values[inside], 0))
        if differ[0]:
            there, rest = ([*itertools.compress(misfits, some)] for some in (inside, ~inside))
            changes[0] = typical_error(there, quantile=0.1)
            differ[0] = changes[0] > 2 * typical_error(rest)
        for what, change in zip(("shapes", "widths", "fluxes"), changes * differ, strict=True):
            if change > _MIN_CHANGE:
                yield Finding(
                    f"in {zone.name} the stars' {what} are {change:.0%} off the PSF's: "
                    + _ZONE_ADVICE,
                    change * zone.fraction**0.5,
                    p_values[differ].min(),
                )


def _rejected_zones(sources: Table, zones: list[_Zone]) -> Iterator[Finding]:
    """Find zones whose bright sources were rejected and are alike, by Fisher's exact test."""
    shapes = np.column_stack([sources[name] for name in ("size", "e1", "e2")])
    departs = np.linalg.norm(shapes, axis=1) > _MIN_CHANGE
    unlike, places = np.isin(sources["status"], _REJECTED) & departs, places_of(sources)
    for zone in zones:
        inside = zone.contains(places)
        count = (unlike & inside).sum()
        if count < max(ENOUGH_STARS, _MIN_REJECTED * inside.sum()):
            continue
        p_value = stats.hypergeom.sf(count - 1, len(sources), unlike.sum(), inside.sum())
        usual = np.median(shapes[unlike & inside], 0)
        change, distances = float(np.linalg.norm(usual)), np.linalg.norm(shapes - usual, axis=1)
        scatter = np.median(distances[unlike & inside])
        # Galaxies cluster too, but each has a shape of its own. A spiral's knots are alike, but are
        # common in the rest of the frame as well.
        likeness = scatter / change / _GALAXY_SCATTER
        elsewhere = (unlike & (distances < change / 2) & ~inside).sum()
        alike = likeness < 1 and elsewhere <= _MAX_ELSEWHERE * (~inside).sum()
        p_value *= likeness ** (count - 1) if alike else 1
        if p_value < _MAX_P_VALUE / len(zones):
            yield Finding(
                f"in {zone.name}, {count} of {inside.sum()} bright sources were rejected as "
                f"{change:.0%} unlike the PSF. Unless they are galaxies, that is {_ZONE_ADVICE}",
                change / np.hypot(1, change) * zone.fraction**0.5 * alike,
                p_value,
            )


def _second_images(sources: Table) -> Iterator[Finding]:
    """Find a second image of each star, too far off for the PSF's array to hold."""
    places, flux = places_of(sources[:_MAX_COMPARED]), sources["flux"].value
    first, second = KDTree(separate_chips(places)).query_pairs(_MAX_OFFSET, output_type="ndarray").T
    if not len(first):
        return
    offsets = places[second, 1:] - places[first, 1:]
    # Of two equal images either may be the brighter, so each pair counts in both directions.
    tree = KDTree(np.vstack([offsets, -offsets]))
    offset = offsets[tree.query_ball_point(offsets, _OFFSET_TOLERANCE, return_length=True).argmax()]
    same = tree.query_ball_point(offset, _OFFSET_TOLERANCE)
    first, second = np.append(first, second)[same], np.append(second, first)[same]
    ratios = np.log(flux[second] / flux[first])
    common = len(same) > max(ENOUGH_STARS, _DOUBLED_FRACTION * (len(places) - len(same)))
    # Stars on a grid have such neighbours too, but those have theirs in turn.
    chained = np.isin(second, first).mean() > _DOUBLED_FRACTION / 2
    if common and not chained and stats.median_abs_deviation(ratios) < _RATIO_SCATTER:
        ratio = np.exp(-abs(np.median(ratios)))
        yield Finding(
            f"the stars have a second image {np.hypot(*offset):.0f} pixels off, with {ratio:.0%} "
            "of their flux, which the PSF lacks: a jump of the guiding, a reflection, or "
            "exposures that were not aligned; leave this frame out, or align them again",
            ratio / np.hypot(1, ratio),
        )


def sample_places(dataset: CutoutDataset, most: int) -> Array:
    """Spread up to `most` places (chip, x, y) evenly over the pixels that have data."""
    places = []
    for chip, preview in dataset.previews.items():
        fractions = stats.qmc.Halton(2, scramble=False).random(4 * most + 1)[1:]
        seen = np.isfinite(preview[tuple((fractions * preview.shape).astype(int).T)])
        y, x = (fractions[seen][:most] * dataset.geometry[chip].shape - 0.5).T
        places.append(np.column_stack([np.full(len(x), chip), x, y]))
    return np.vstack(places)[:: len(places)]


def _far_from_stars(dataset: CutoutDataset, stars: Array, targets: Array) -> Iterator[Finding]:
    """Find targets or areas far from any star, if only the stars tell how the PSF changes."""
    if dataset.prior is None or not dataset.prior.generic or len(stars) < ENOUGH_STARS:
        return
    reach = _FAR_DISTANCE * max(max(chip.shape) for chip in dataset.geometry.values())
    advice = "so the PSF there is untested; list fainter stars in stars=, if there are any"
    if len(targets):
        if len(far := targets[nearest_distances(targets, stars) > reach]):
            _, x, y = far[0]
            more = f" and {len(far) - 1} more" if len(far) > 1 else ""
            yield Finding(
                f"too few stars are near the target at ({x:.0f}, {y:.0f}){more}, {advice}"
            )
    elif (
        fraction := np.mean(nearest_distances(sample_places(dataset, 200), stars) > reach)
    ) > _MAX_FAR_AREA:
        yield Finding(f"too few stars are near {fraction:.0%} of the frame, {advice}")
