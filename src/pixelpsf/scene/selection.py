"""Select a frame's stars: tell them from galaxies, blends and cosmic rays, and keep the best."""

from dataclasses import dataclass, field

import numpy as np
from astropy.table import Table

from pixelpsf.errors import InputError, Progress, silent, warn
from pixelpsf.images.cutout import OFF_FRAME
from pixelpsf.images.dataset import SHAPE_COLUMNS
from pixelpsf.images.frame import Frame
from pixelpsf.images.options import MAX_STARS
from pixelpsf.images.status import STATUS_DTYPE, Status
from pixelpsf.inference.likelihood import MIN_CENTRAL_PIXELS
from pixelpsf.psf.grid import Array
from pixelpsf.scene.candidates import detect_candidates, listed_candidates, make_canvas, places_of
from pixelpsf.scene.canvas import stamps
from pixelpsf.scene.cutouts import Surroundings, model_surroundings
from pixelpsf.scene.fitting import InitialPSF, fit_scene
from pixelpsf.scene.options import Selection
from pixelpsf.scene.peaks import values_at
from pixelpsf.scene.population import Population

# From here on a run takes minutes, which is worth a warning.
_MANY_STARS = 500
# With cutouts of 32 pixels. More stars cost time in proportion, and improve a field far less.
_AUTO_STARS = 80
# A large frame's scene holds at least this many candidates for each star that is wanted.
_CANDIDATES_PER_STAR = 4
# How far from the locus a star may be, in sigma. Ellipticity has two terms, and so more room.
_SIZE_SIGMA, _ELLIPTICITY_SIGMA = 3.5, 4.0
# A pair grows along one axis, so its elongation is at least this fraction of its size, in sigma.
_PAIR_ELONGATION = 0.7
# Sources that are sharper by less than this, in log size, are odd stars and not cosmic rays.
_RAY_LOG_SIZE = 0.15
# A neighbour with this fraction of a star's flux makes a blend, unless any place has as much.
_BLEND_FRACTION = 0.04
# The fraction of a star's light that may be saturated, or under any other mask.
_MAX_SATURATED, _MAX_MASKED = 0.75, 0.5
# Times the reduced chi-square of the stars that are as bright: twice their residuals.
_MAX_CHI2_RATIO = 4.0
# Below this signal to noise a source's own shape does not settle what it is. It then adds little to
# a field, while a galaxy would widen it, so it must have this probability of being a star.
_BRIGHT_SNR, _MIN_PROBABILITY = 50.0, 0.85
# Below this signal to noise there is no source at all.
_MIN_SOURCE_SNR = 4.0
# Saturation shows as this many of the brightest stars being this many sigma too large.
_MIN_SATURATED_STARS, _SATURATED_SIGMA = 3, 1.5


@dataclass(frozen=True, eq=False)
class SelectedStars:
    """The outcome of star selection.

    Attributes
    ----------
    candidates : Table
        Every candidate with its `status`, as in a `CutoutDataset`.
    stars : dict[int, Surroundings]
        The stars by their rows of that table, best first.
    population : Population or None
        The candidates' sources in the scene; None if there are none.
    """

    candidates: Table
    stars: dict[int, Surroundings] = field(default_factory=dict)
    population: Population | None = None


def select_stars(
    frame: Frame,
    expected: InitialPSF,
    selection: Selection,
    listed: Table | None = None,
    progress: Progress = silent,
) -> SelectedStars:
    """Fit a frame's scene, and classify the peaks in it or else the listed places.

    Parameters
    ----------
    frame : Frame
        The pixels.
    expected : InitialPSF
        The first PSF.
    selection : Selection
        The options of detection.
    listed : Table, optional
        The `chip` and 0-based `x` and `y` of stars. Each is kept whenever it can be fitted, and
        what the classifier says goes into its `note`.
    progress : callable
        Is told each stage as it begins.

    Returns
    -------
    SelectedStars
        Every candidate with its status, and each star's surroundings.
    """
    if listed is None:
        table = detect_candidates(frame, expected.psf, expected.limits, selection)
    else:
        table = listed_candidates(frame, listed)
    rows = np.flatnonzero(table["status"] == Status.NOT_SELECTED)
    rows = rows[np.argsort(-table["priority"][rows], kind="stable")]
    limit = _star_limit(selection, len(rows), listed is not None, expected.psf.psf_grid.coarseness)
    if listed is None:
        table["status"][rows[table["snr"][rows] < selection.min_snr / 2]] = Status.FAINT
    del table["snr", "priority"]
    if not len(rows):
        return SelectedStars(table)
    places = places_of(table)[rows]
    canvas, positions = make_canvas(frame, places, expected.psf, _CANDIDATES_PER_STAR * limit)
    rows = rows[: len(positions)]
    members, population = fit_scene(frame, expected, canvas, positions, progress)

    table["status"][rows] = np.where(members < 0, Status.NO_STAR, Status.DUPLICATE)
    masked = values_at(canvas.mask, positions) > 0
    table["status"][rows[(members < 0) & masked]] = Status.TOO_FEW_PIXELS
    stars: dict[int, Surroundings] = {}
    if len(population.sources):
        progress(f"classifying {len(population.sources)} sources")
        # Of several candidates that lead to one source, the first stands for it.
        firsts = rows[members >= 0][np.unique(members[members >= 0], return_index=True)[1]]
        _record_fits(table, firsts, population, frame)
        stars = _keep_best(table, firsts, population, selection, listed is not None, limit)
    if listed is None:  # A peak that the fit did not need was a ring or a spike of another.
        kept = ~np.isin(table["status"], (Status.NO_STAR, Status.DUPLICATE))
        table, stars = table[kept], {int(kept[:row].sum()): star for row, star in stars.items()}
    return SelectedStars(table, stars, population if len(population.sources) else None)


def _star_limit(selection: Selection, n_candidates: int, listed: bool, coarseness: int) -> int:
    """Decide how many stars to keep at most."""
    if selection.max_stars == "auto" and not listed:
        return _AUTO_STARS // coarseness
    limit = selection.limit or n_candidates
    if limit > MAX_STARS:
        raise InputError(f"{limit} stars is over the limit of {MAX_STARS} a frame; set max_stars=")
    if limit > _MANY_STARS and not selection.limit:
        warn(f"up to {limit} stars in one frame will take a while; max_stars= picks the best")
    return limit


def _record_fits(table: Table, rows: Array, population: Population, frame: Frame) -> None:
    """Write the members' places, skies, fluxes and shapes into their `rows` of the table."""
    scene, (chips, x, y) = population.scene, population.places.T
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
    table: Table, rows: Array, members: Population, selection: Selection, listed: bool, limit: int
) -> dict[int, Surroundings]:
    """Write the members' statuses into their `rows`, and return the best `limit` stars by row."""
    statuses = classify(members, 0 if listed else selection.min_snr)
    non_stellar = np.isin(statuses, (Status.EXTENDED, Status.COSMIC_RAY))
    if listed:  # Such a star is kept whatever is thought of it, unless it cannot be fitted.
        noted = ~np.isin(statuses, (Status.OK, Status.NO_STAR, Status.TOO_FEW_PIXELS))
        table["note"][rows[noted]], statuses[noted] = statuses[noted], Status.OK
    order = members.best_first(statuses == Status.OK)
    # Of listed stars it is the first that are kept, but the best still come first.
    statuses[(order[np.argsort(rows[order])] if listed else order)[limit:]] = Status.NOT_SELECTED
    order, stars = order[statuses[order] == Status.OK], {}
    found = model_surroundings(members, order, non_stellar, selection.neighbours == "fit")
    for member, star in zip(order, found, strict=True):
        if (
            np.count_nonzero(star.mask[members.scene.psf.psf_grid.central] == 0)
            < MIN_CENTRAL_PIXELS
        ):
            statuses[member] = Status.TOO_FEW_PIXELS
        else:
            stars[int(rows[member])] = star
    table["status"][rows] = statuses
    return stars


def classify(population: Population, min_snr: float) -> Array:
    """Give each member a status, with limits that come from the stars' own scatter.

    Parameters
    ----------
    population : Population
        The candidates, with their shapes and their stellar locus.
    min_snr : float
        The signal to noise under which a source is `faint`. With zero, none is.

    Returns
    -------
    ndarray
        (n,) of `Status`: the first reason that speaks against each member, or else `ok`.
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
    """Tell which members have some of their bright part off their chip."""
    scene, half = population.scene, population.scene.psf.reach(0)
    star = scene.psf.stars(population.places, half)[0]
    bright = star > star.max((1, 2), keepdims=True) / 5
    off = stamps(scene.canvas.mask, scene.positions[population.sources], half) & OFF_FRAME > 0
    return (off & bright).any((1, 2))


def _typical_chi2(population: Population) -> Array:
    """Interpolate the stars' median reduced chi-square, at least 1, to each member's brightness."""
    shapes, stars = population.shapes, np.flatnonzero(population.locus.stars)
    snr, chi2 = np.log(shapes.snr.clip(1)), np.log(shapes.chi2.clip(1))
    if not len(stars):
        return np.exp(chi2)
    # The groups double in size, since bright stars are few.
    ends = 3 * (2 ** np.arange(1, 20) - 1)
    groups = np.split(stars[np.argsort(-snr[stars])], ends[2 * ends <= len(stars)])
    points = np.array([[np.median(snr[group]), np.median(chi2[group])] for group in groups])
    return np.exp(np.interp(snr, *points[::-1].T))


def _saturating(population: Population, size: Array, compact: Array) -> Array:
    """Find saturation that no level marks: the brightest members, as long as most are too large.

    `size` is in sigma from the locus. Only `compact` members count.
    """
    flux, too_large = population.scene.flux[population.sources], size > _SATURATED_SIGMA
    brightest = np.flatnonzero(compact)[np.argsort(-flux[compact])]
    votes = np.cumsum(np.where(too_large[brightest], 1, -1))
    saturating, n_stars = np.zeros(len(flux), bool), population.locus.stars.sum()
    if votes.max(initial=0) >= _MIN_SATURATED_STARS and n_stars > 3 * votes.argmax():
        saturating[brightest[: votes.argmax() + 1]] = True
    return saturating & too_large
