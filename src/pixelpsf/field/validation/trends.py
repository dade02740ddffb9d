"""Tests for trends of the PSF residuals with brightness and position.

The stars that disagree most with the PSF were rejected, so rejected sources are examined too.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from astropy.table import Table
from scipy.spatial import KDTree

from pixelpsf.field.validation.misfit import Misfit, typical_error
from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.status import Status
from pixelpsf.psf.grid import Array
from pixelpsf.scene.candidates import coords_of
from pixelpsf.scene.canvas import nearest_distances, separate_chips, within

# Minimum fractional change (in width, flux or PSF) and maximum p-value for reporting a trend.
_MIN_CHANGE, _MAX_P_VALUE = 0.04, 0.003
# Minimum signal-to-noise ratio at which the measured shape of a source is used.
_MIN_SNR = 20
# Minimum number of stars for a test. Fewer sources, such as two galaxies, can agree by chance.
ENOUGH_STARS = 3
# Maximum number of sources in the tests that compare all pairs, which bounds their run time.
_MAX_COMPARED = 400
_STARS = (Status.OK, Status.NOT_SELECTED)
_REJECTED = (Status.EXTENDED, Status.BLEND, Status.POOR_FIT)
# Trial slopes of log size against log flux. At 0.5, all stars have the same peak value.
_SLOPES = np.linspace(0, 0.5, 51)
# Fractional extents of the test zones along each axis of a chip: whole, halves and thirds. If a
# frame has more than `_MAX_DIVIDED_CHIPS` chips, each chip is a single zone.
_SPANS = ((0, 1), (0, 1 / 2), (1 / 2, 1), (0, 1 / 3), (1 / 3, 2 / 3), (2 / 3, 1))
_MAX_DIVIDED_CHIPS = 4
# Minimum scatter among galaxy shapes, as a fraction of their typical difference from the PSF.
_GALAXY_SCATTER = 0.4
# Minimum fraction of rejected sources in a bad zone. A galaxy cluster would still contain stars.
_MIN_REJECTED = 0.9
# Maximum fraction of sources outside a bad zone that share its shape (two bad amplifiers of four).
_MAX_ELSEWHERE = 1 / 3
# Distance from the nearest star, in chip sides, beyond which the PSF is untested; and the maximum
# fraction of the frame that may be untested without a warning.
_FAR_DISTANCE, _MAX_FAR_AREA = 0.45, 0.25
# Search radius for a star's second image, and the tolerance on the common offset, both in pixels.
_MAX_OFFSET, _OFFSET_TOLERANCE = 200, 1.0
# Minimum fraction of stars with a second image, and maximum scatter of their log flux ratios.
_DOUBLED_FRACTION, _RATIO_SCATTER = 0.3, 0.15


class Finding(NamedTuple):
    """A detected problem with a frame's PSF."""

    warning: str  # The symptom, its likely cause and the remedy.
    error: float = 0.0  # The amount added in quadrature to the frame's fractional PSF error.
    p_value: float = 0.0  # The probability of this finding in a frame without the problem.


class _Zone(NamedTuple):
    """A rectangle on a chip, with two `corners` (x, y) and its `fraction` of the frame's area."""

    name: str
    fraction: float
    chip: int
    corners: Array

    def contains(self, positions: Array) -> Array:
        return (positions[:, 0] == self.chip) & within(positions, self.corners)


def find_trends(dataset: CutoutDataset, misfits: Sequence[Misfit], targets: Array) -> list[Finding]:
    """Test a frame for non-linearity, bad zones, second images and areas far from any star.

    Each test gives at most one finding. `targets` has rows of 0-based (chip, x, y) at which the PSF
    is requested, and is empty if the whole frame is of interest.
    """
    sources = _measured_sources(dataset.candidates)
    linear = dataset.prior is None or not dataset.prior.generic  # Known cameras are assumed linear.
    stars = sources[np.isin(sources["status"], _STARS) if linear else _on_the_locus(sources)]
    sources = sources[np.isin(sources["status"], (*_STARS, *_REJECTED))]
    zones = list(_zones(dataset.geometry))
    by_zone = [*_misfit_zones(misfits, zones), *_rejected_zones(sources, zones)]
    return [
        *_most_significant(_brightness_trends(misfits, stars)),
        *_most_significant(by_zone),
        *_second_images(sources),
        *_far_from_stars(dataset, np.array([m.position for m in misfits]), targets),
    ]


def _most_significant(found: Iterable[Finding]) -> list[Finding]:
    """Keep only the most significant finding, since one fault can trigger several tests."""
    return sorted(found, key=lambda finding: (finding.p_value, -finding.error))[:1]


def _measured_sources(candidates: Table) -> Table:
    """Select well-measured candidates, brightest first. Formats before 5 stored no shapes."""
    if "snr" not in candidates.colnames:
        names = ("chip", "x", "y", "flux", "size", "e1", "e2", "shape_err")
        return Table({name: np.zeros(0) for name in names} | {"status": np.zeros(0, str)})
    sources = candidates[candidates["snr"] > _MIN_SNR]
    # A star that the user listed always has status `ok`; `note` holds its actual classification.
    sources["status"] = np.where(sources["note"] != "", sources["note"], sources["status"])
    wanted = (*_STARS, *_REJECTED, Status.SATURATED, Status.COSMIC_RAY)
    sources = sources[np.isin(sources["status"], wanted)]
    return sources[np.argsort(-sources["flux"], kind="stable")]


def _on_the_locus(sources: Table) -> Array:
    """Select the stars, and rejected round sources on a stellar locus that widens with flux."""
    stars, size = np.isin(sources["status"], _STARS), sources["size"].value
    if stars.sum() < ENOUGH_STARS:
        return stars
    logs, width = np.log(sources["flux"].value.clip(1e-300)), sources["shape_err"].value
    width = 2 * np.hypot(width, _MIN_CHANGE / 3)
    # Only part of a sloped locus is classified as stars, so find the slope with most sources.
    lines = np.median(size[stars]) + _SLOPES[:, None] * (logs - np.median(logs[stars]))
    is_round = np.hypot(sources["e1"], sources["e2"]) < 1.5 * width
    near = (np.abs(size - lines) < width) & (stars | is_round)
    # Penalise round sources below the line, since stars are the sharpest sources at any flux.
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
        enough = len(logs) >= 2 * ENOUGH_STARS
        if not (enough and scipy.stats.kendalltau(logs, values).pvalue < _MAX_P_VALUE):
            continue
        change = scipy.stats.theilslopes(values, logs)[0] * np.ptp(np.quantile(logs, (0.02, 0.98)))
        if abs(change) > _MIN_CHANGE:
            cause = "as on a plate, after a stretch or near saturation"
            yield Finding(
                f"bright stars are {abs(change):.0%} {more if change > 0 else less} than faint "
                "ones, so the pixels are probably not linear, "
                + (cause if change > 0 else "as with charge trails or noise reduction")
                + "; use the linear image, set a lower saturation=, or list in stars= only stars "
                "as bright as your target",
                abs(change) / 2,  # The fitted PSF lies midway between the two extremes.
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
    "the likely cause is a bad amplifier or PSF variation on scales below the star spacing; do not "
    "use the PSF there, or fit that region separately with mask="
)


def _misfit_zones(misfits: Sequence[Misfit], zones: list[_Zone]) -> Iterator[Finding]:
    """Find zones whose stars' residuals differ from the other stars', by the Mann-Whitney test."""
    positions = np.array([misfit.position for misfit in misfits]).reshape(-1, 3)
    values = np.array([(m.squared / m.squared_err, m.width_excess, m.flux_excess) for m in misfits])
    for zone in zones:
        inside = zone.contains(positions)
        if min(inside.sum(), (~inside).sum()) < ENOUGH_STARS:
            continue
        p_values = scipy.stats.mannwhitneyu(values[inside], values[~inside]).pvalue
        differ = p_values < _MAX_P_VALUE
        changes = np.abs(np.median(values[inside], 0))
        if differ[0]:
            in_zone, rest = ([*itertools.compress(misfits, some)] for some in (inside, ~inside))
            changes[0] = typical_error(in_zone, quantile=0.1)
            differ[0] = changes[0] > 2 * typical_error(rest)
        for what, change in zip(("shapes", "widths", "fluxes"), changes * differ, strict=True):
            if change > _MIN_CHANGE:
                yield Finding(
                    f"in {zone.name} the stars' {what} differ from the PSF by {change:.0%}: "
                    + _ZONE_ADVICE,
                    change * zone.fraction**0.5,
                    p_values[differ].min(),
                )


def _rejected_zones(sources: Table, zones: list[_Zone]) -> Iterator[Finding]:
    """Find zones with an excess of rejected bright sources, by Fisher's exact test."""
    shapes = np.column_stack([sources[name] for name in ("size", "e1", "e2")])
    departs = np.linalg.norm(shapes, axis=1) > _MIN_CHANGE
    deviant, positions = np.isin(sources["status"], _REJECTED) & departs, coords_of(sources)
    for zone in zones:
        inside = zone.contains(positions)
        count = (deviant & inside).sum()
        if count < max(ENOUGH_STARS, _MIN_REJECTED * inside.sum()):
            continue
        # A fault turns stars into rejects. It does not add sources, as a galaxy's knots do.
        if scipy.stats.binom.sf(inside.sum() - 1, len(sources), zone.fraction) < _MAX_P_VALUE:
            continue
        p_value = scipy.stats.hypergeom.sf(count - 1, len(sources), deviant.sum(), inside.sum())
        typical = np.median(shapes[deviant & inside], 0)
        change, distances = float(np.linalg.norm(typical)), np.linalg.norm(shapes - typical, axis=1)
        scatter = np.median(distances[deviant & inside])
        # Similar shapes confined to the zone indicate a PSF error. Clustered galaxies differ in
        # shape, and the knots of a spiral galaxy are similar but also occur outside the zone.
        likeness = scatter / change / _GALAXY_SCATTER
        elsewhere = (deviant & (distances < change / 2) & ~inside).sum()
        alike = likeness < 1 and elsewhere <= _MAX_ELSEWHERE * (~inside).sum()
        p_value *= likeness ** (count - 1) if alike else 1
        if p_value < _MAX_P_VALUE / len(zones):
            yield Finding(
                f"in {zone.name}, {count} of {inside.sum()} bright sources were rejected and "
                f"differ from the PSF by {change:.0%}. Unless they are galaxies, {_ZONE_ADVICE}",
                change / np.hypot(1, change) * zone.fraction**0.5 * alike,
                p_value,
            )


def _second_images(sources: Table) -> Iterator[Finding]:
    """Detect a second image of each star at a common offset, which the PSF does not include."""
    positions, flux = coords_of(sources[:_MAX_COMPARED]), sources["flux"].value
    tree = KDTree(separate_chips(positions))
    first, second = tree.query_pairs(_MAX_OFFSET, output_type="ndarray").T
    if not len(first):
        return
    offsets = positions[second, 1:] - positions[first, 1:]
    # Count each pair in both directions, since either of two equal images may measure brighter.
    tree = KDTree(np.vstack([offsets, -offsets]))
    offset = offsets[tree.query_ball_point(offsets, _OFFSET_TOLERANCE, return_length=True).argmax()]
    same = tree.query_ball_point(offset, _OFFSET_TOLERANCE)
    first, second = np.append(first, second)[same], np.append(second, first)[same]
    ratios = np.log(flux[second] / flux[first])
    common = len(same) > max(ENOUGH_STARS, _DOUBLED_FRACTION * (len(positions) - len(same)))
    # Stars on a grid also share an offset, but their pairs link into chains.
    chained = np.isin(second, first).mean() > _DOUBLED_FRACTION / 2
    if common and not chained and scipy.stats.median_abs_deviation(ratios) < _RATIO_SCATTER:
        ratio = np.exp(-abs(np.median(ratios)))
        yield Finding(
            f"the stars have a second image {np.hypot(*offset):.0f} pixels away with {ratio:.0%} "
            "of their flux, which the PSF does not include; the likely cause is a guiding jump, a "
            "reflection or misaligned exposures; omit this frame, or realign the exposures",
            ratio / np.hypot(1, ratio),
        )


def sample_positions(dataset: CutoutDataset, max_count: int) -> Array:
    """Spread up to `max_count` positions (chip, x, y) evenly over the pixels that have data."""
    positions = []
    for chip, preview in dataset.previews.items():
        fractions = scipy.stats.qmc.Halton(2, scramble=False).random(4 * max_count + 1)[1:]
        seen = np.isfinite(preview[tuple((fractions * preview.shape).astype(int).T)])
        y, x = (fractions[seen][:max_count] * dataset.geometry[chip].shape - 0.5).T
        positions.append(np.column_stack([np.full(len(x), chip), x, y]))
    return np.vstack(positions)[:: len(positions)]


def _far_from_stars(dataset: CutoutDataset, stars: Array, targets: Array) -> Iterator[Finding]:
    """Find targets or areas far from any star, if the prior was built from this image alone."""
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
        return
    fraction = np.mean(nearest_distances(sample_positions(dataset, 200), stars) > reach)
    if fraction > _MAX_FAR_AREA:
        yield Finding(f"too few stars are near {fraction:.0%} of the frame, {advice}")
