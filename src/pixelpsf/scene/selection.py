"""Classify a frame's sources as stars, galaxies, blends or cosmic rays, and keep the best stars."""

from dataclasses import dataclass, field

import numpy as np
from astropy.table import Table

from pixelpsf.errors import InputError, Progress, silent, warn
from pixelpsf.images.cutout import OFF_FRAME
from pixelpsf.images.dataset import MAX_FIELD_STARS, SHAPE_COLUMNS
from pixelpsf.images.frame import Frame
from pixelpsf.images.options import MAX_STARS
from pixelpsf.images.status import STATUS_DTYPE, Status
from pixelpsf.inference.likelihood import MIN_CENTRAL_PIXELS
from pixelpsf.psf.grid import Array, PSFGrid
from pixelpsf.scene.candidates import coords_of, detect_candidates, listed_candidates, make_canvas
from pixelpsf.scene.canvas import stamps
from pixelpsf.scene.cutouts import Surroundings, model_surroundings
from pixelpsf.scene.fitting import InitialPSF, fit_scene
from pixelpsf.scene.options import Selection
from pixelpsf.scene.peaks import values_at
from pixelpsf.scene.population import Population

# Warn about the run time, which reaches minutes, if a frame may have more stars than this.
_MANY_STARS = 500
# The number of stars with the status `ok` for `max_stars=auto`, with 32-pixel cutouts. Each gets
# its own posterior and files. The PSF field also uses the stars beyond this number.
_AUTO_STARS = 80
# In a frame too large to fit whole, at least this many candidates are fitted per requested star.
_CANDIDATES_PER_STAR = 4
# The field uses at most one star in this many cutouts' area. Closer stars would share their pixels.
_AREA_PER_STAR = 2
# The detection filter's signal to noise is at least this fraction of that of a fit to the star.
_MATCHED_SNR_RATIO = 0.7
# A star's maximum distance from the stellar locus, in sigma. The ellipticity limit is larger
# because ellipticity has two components.
_SIZE_SIGMA, _ELLIPTICITY_SIGMA = 3.5, 4.0
# A blended pair is extended along one axis only. To be classed as a blend, a source's elongation
# must exceed this fraction of its size excess, with both in sigma.
_PAIR_ELONGATION = 0.7
# A source must be sharper than the stars by this much, in log size, to be classed as a cosmic ray.
_RAY_LOG_SIZE = 0.15
# A star is a blend if the neighbours' flux exceeds the typical level by this fraction of its flux.
_BLEND_FRACTION = 0.04
# The maximum fractions of a star's light in saturated pixels, and in otherwise masked pixels.
_MAX_SATURATED, _MAX_MASKED = 0.75, 0.5
# The maximum ratio of a star's reduced chi-square to that of equally bright stars (2x in RMS).
_MAX_CHI2_RATIO = 4.0
# Below this S/N, shape alone cannot classify a source, so it needs this probability of being a
# star. A faint star adds little to the PSF, whereas a galaxy would widen it.
_BRIGHT_SNR, _MIN_PROBABILITY = 50.0, 0.85
# A candidate below this signal-to-noise ratio is treated as a non-detection.
_MIN_SOURCE_SNR = 4.0
# Saturation is inferred if this many of the brightest stars are too large by this many sigma.
_MIN_SATURATED_STARS, _SATURATED_SIGMA = 3, 1.5


@dataclass(frozen=True, eq=False)
class SelectedStars:
    """The result of star selection."""

    candidates: Table  # Every candidate with its `status`, as in `CutoutDataset`.
    stars: dict[int, Surroundings] = field(default_factory=dict)  # By `candidates` row, best first.
    population: Population | None = None  # The fitted candidates, or None if there are none.
    # The stars beyond the limit of `max_stars=auto`, which only the PSF field uses.
    further: dict[int, Surroundings] = field(default_factory=dict)


def select_stars(
    frame: Frame,
    initial: InitialPSF,
    selection: Selection,
    listed: Table | None = None,
    progress: Progress = silent,
) -> SelectedStars:
    """Fit all sources of a frame, classify the candidates, and select the best stars.

    The candidates are detected peaks, unless `listed` gives the `chip` and 0-based `x` and `y` of
    stars. A listed star is kept if it can be fitted, and its status goes in the column `note`.
    """
    if listed is None:
        table = detect_candidates(frame, initial.psf, initial.limits, selection)
    else:
        table = listed_candidates(frame, listed)
    rows = np.flatnonzero(table["status"] == Status.NOT_SELECTED)
    rows = rows[np.argsort(-table["priority"][rows], kind="stable")]
    coarseness = initial.psf.psf_grid.coarseness
    limit = _star_limit(selection, len(rows), listed is not None, coarseness)
    automatic = selection.max_stars == "auto" and listed is None
    capacity = max(limit, _field_capacity(frame, initial.psf.psf_grid) * automatic)
    n_bright = int(np.sum(table["snr"][rows] > _MATCHED_SNR_RATIO * selection.min_snr))
    if listed is None:
        table["status"][rows[table["snr"][rows] < selection.min_snr / 2]] = Status.FAINT
    del table["snr", "priority"]
    if not len(rows):
        return SelectedStars(table)
    coords = coords_of(table)[rows]
    count = max(_CANDIDATES_PER_STAR * limit, min(n_bright, capacity))
    canvas, positions = make_canvas(frame, coords, initial.psf, count)
    rows = rows[: len(positions)]
    members, population = fit_scene(frame, initial, canvas, positions, progress)

    table["status"][rows] = np.where(members < 0, Status.NO_STAR, Status.DUPLICATE)
    masked = values_at(canvas.mask, positions) > 0
    table["status"][rows[(members < 0) & masked]] = Status.TOO_FEW_PIXELS
    stars: dict[int, Surroundings] = {}
    if len(population.sources):
        progress(f"classifying {len(population.sources)} sources")
        # If several candidates match one fitted source, use the first; the rest stay duplicates.
        firsts = rows[members >= 0][np.unique(members[members >= 0], return_index=True)[1]]
        _record_fits(table, firsts, population, frame)
        stars = _keep_best(
            table, firsts, population, selection, listed is not None, (limit, capacity)
        )
    # Drop peaks that the fit did not need: they are other sources' rings or spikes.
    if listed is None:
        kept = ~np.isin(table["status"], (Status.NO_STAR, Status.DUPLICATE))
        table, stars = table[kept], {int(kept[:row].sum()): star for row, star in stars.items()}
    further = {row: stars.pop(row) for row in list(stars) if table["status"][row] != Status.OK}
    return SelectedStars(table, stars, population if len(population.sources) else None, further)


def _star_limit(selection: Selection, n_candidates: int, listed: bool, coarseness: int) -> int:
    if selection.max_stars == "auto" and not listed:
        return _AUTO_STARS // coarseness
    limit = selection.limit or n_candidates
    if limit > MAX_STARS:
        raise InputError(f"{limit} stars exceed the limit of {MAX_STARS} per frame; set max_stars=")
    if limit > _MANY_STARS and not selection.limit:
        warn(f"fitting up to {limit} stars in a frame is slow; set max_stars= to use only the best")
    return limit


def _field_capacity(frame: Frame, psf_grid: PSFGrid) -> int:
    """Return the number of stars that the PSF field can use."""
    cutouts = sum(chip.data.size for chip in frame.chips.values()) / psf_grid.cutout_size**2
    return int(min(cutouts / _AREA_PER_STAR, MAX_FIELD_STARS / psf_grid.coarseness**2))


def _record_fits(table: Table, rows: Array, population: Population, frame: Frame) -> None:
    """Write each fitted candidate's position, sky, flux and shape into its row of the table."""
    scene, (chips, x, y) = population.scene, population.coords.T
    enclosed = scene.psf.psf_grid.enclosed_flux(scene.psf.mean, scene.psf.psf_grid.norm_radius)
    sky = values_at(scene.sky, scene.positions[population.sources]) * float(scene.canvas.unit)
    for number, chip in frame.chips.items():
        sky[chips == number] += chip.sky.at(x[chips == number], y[chips == number])
    table["x"][rows], table["y"][rows], table["sky"][rows] = x, y, sky
    table["flux"][rows] = scene.flux[population.sources] * enclosed * scene.canvas.unit
    shapes = population.shapes
    columns = shapes.snr, shapes.errors[:, 0], *(shapes.terms - population.locus.expected).T
    for name, values in zip(SHAPE_COLUMNS, columns, strict=False):
        table[name] = np.full(len(table), np.nan, np.float32)
        table[name][rows] = np.where(shapes.saturated > 0, np.nan, values)


def _keep_best(
    table: Table,
    rows: Array,
    members: Population,
    selection: Selection,
    listed: bool,
    limits: tuple[int, int],
) -> dict[int, Surroundings]:
    """Write the candidates' statuses to `table`, and return the best stars by table row.

    The first of `limits` is the number of stars with the status `ok`. The second is the number to
    return, which may include further stars with the status `not_selected`.
    """
    statuses = classify(members, 0 if listed else selection.min_snr)
    non_stellar = np.isin(statuses, (Status.EXTENDED, Status.COSMIC_RAY))
    if listed:  # Keep listed stars whatever their classification, unless they cannot be fitted.
        noted = ~np.isin(statuses, (Status.OK, Status.NO_STAR, Status.TOO_FEW_PIXELS))
        table["note"][rows[noted]], statuses[noted] = statuses[noted], Status.OK
    order = members.best_first(statuses == Status.OK)
    # With a star list, keep the first `limit` in list order, but still return them best first.
    ranked = order[np.argsort(rows[order])] if listed else order
    statuses[ranked[limits[0] :]] = Status.NOT_SELECTED
    order, stars = order[np.isin(order, ranked[: limits[1]])], {}
    found = model_surroundings(members, order, non_stellar, selection.neighbours == "fit")
    central = members.scene.psf.psf_grid.central
    for member, star in zip(order, found, strict=True):
        if np.count_nonzero(star.mask[central] == 0) < MIN_CENTRAL_PIXELS:
            statuses[member] = Status.TOO_FEW_PIXELS
        else:
            stars[int(rows[member])] = star
    table["status"][rows] = statuses
    return stars


def classify(population: Population, min_snr: float) -> Array:
    """Return each candidate's `Status`: the first rejection criterion that it meets, or `ok`.

    The limits on size and ellipticity scale with the stars' measured scatter. Sources with a
    signal-to-noise ratio below `min_snr` are `faint`; with `min_snr=0`, no source is.
    """
    shapes, locus = population.shapes, population.locus
    changes = shapes.terms - locus.expected
    scores = changes / np.hypot(shapes.errors, locus.widths)
    size, halo, elongation = scores[:, 0], scores[:, 3], np.hypot(scores[:, 1], scores[:, 2])
    larger = np.maximum(size, halo) > _SIZE_SIGMA
    sharper = (np.minimum(size, halo) < -_SIZE_SIGMA) & (np.maximum(size, halo) < 0)
    elongated = elongation > np.maximum(_ELLIPTICITY_SIGMA, _PAIR_ELONGATION * size)
    poor = shapes.chi2 > _MAX_CHI2_RATIO * _typical_chi2(population)
    flat_topped = changes[:, 3] < changes[:, 0]
    crowding, usual_crowding = population.crowding
    unsure = (shapes.snr < _BRIGHT_SNR) & (locus.probabilities < _MIN_PROBABILITY)
    reasons = [
        (Status.SATURATED, (shapes.saturated > _MAX_SATURATED) | (shapes.saturated > 0) & larger),
        (Status.EDGE, _at_the_edge(population)),
        (Status.COSMIC_RAY, shapes.hit > _MAX_MASKED),
        (Status.TOO_FEW_PIXELS, shapes.masked - shapes.saturated > _MAX_MASKED),
        (Status.NO_STAR, shapes.snr < _MIN_SOURCE_SNR),
        (Status.COSMIC_RAY, sharper & (changes[:, 0] < -_RAY_LOG_SIZE)),
        (Status.FAINT, shapes.snr < min_snr),
        (Status.SATURATED, _saturating(population, size, ~elongated & (~larger | flat_topped))),
        (Status.BLEND, elongated),
        (Status.EXTENDED, larger),
        (Status.BLEND, crowding > np.minimum(_BLEND_FRACTION + usual_crowding, 1)),
        (Status.POOR_FIT, poor | sharper),
        (Status.FAINT, unsure & (min_snr > 0)),
    ]
    statuses, conditions = zip(*reasons, strict=True)
    return np.select(conditions, statuses, Status.OK).astype(STATUS_DTYPE)


def _at_the_edge(population: Population) -> Array:
    """Return which candidates have core pixels (above a fifth of the peak) outside their chip."""
    scene, half = population.scene, population.scene.psf.reach(0)
    star = scene.psf.stars(population.coords, half)[0]
    bright = star > star.max((1, 2), keepdims=True) / 5
    off = stamps(scene.canvas.mask, scene.positions[population.sources], half) & OFF_FRAME > 0
    return (off & bright).any((1, 2))


def _typical_chi2(population: Population) -> Array:
    """Return the stars' median reduced chi-square (at least 1) at the S/N of each candidate."""
    shapes, stars = population.shapes, np.flatnonzero(population.locus.stars)
    snr, chi2 = np.log(shapes.snr.clip(1)), np.log(shapes.chi2.clip(1))
    if not len(stars):
        return np.exp(chi2)
    # Bin the stars by S/N. Each bin is twice as large as the last, because bright stars are few.
    ends = 3 * (2 ** np.arange(1, 20) - 1)
    groups = np.split(stars[np.argsort(-snr[stars])], ends[2 * ends <= len(stars)])
    points = np.array([[np.median(snr[group]), np.median(chi2[group])] for group in groups])
    return np.exp(np.interp(snr, *points[::-1].T))


def _saturating(population: Population, size: Array, compact: Array) -> Array:
    """Return which candidates show unflagged saturation, by being the brightest and too large.

    `size` is the offset from the stellar locus in sigma. Only `compact` candidates are considered.
    """
    flux, too_large = population.scene.flux[population.sources], size > _SATURATED_SIGMA
    brightest = np.flatnonzero(compact)[np.argsort(-flux[compact])]
    votes = np.cumsum(np.where(too_large[brightest], 1, -1))
    saturating, n_stars = np.zeros(len(flux), bool), population.locus.stars.sum()
    if votes.max(initial=0) >= _MIN_SATURATED_STARS and n_stars > 3 * votes.argmax():
        saturating[brightest[: votes.argmax() + 1]] = True
    return saturating & too_large
