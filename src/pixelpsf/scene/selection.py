"""From a frame, and what is expected of its stars, to their cutouts."""

from dataclasses import dataclass, field

import numpy as np
from astropy.table import Table

from pixelpsf.errors import InputError, Progress, silent, warn
from pixelpsf.images.dataset import SHAPE_COLUMNS
from pixelpsf.images.frame import Frame
from pixelpsf.images.status import Status
from pixelpsf.inference.likelihood import MIN_CENTRAL_PIXELS
from pixelpsf.options.sampling import MAX_STARS, Selection
from pixelpsf.psf.raster import Array
from pixelpsf.scene.candidates import canvas_for, detected, from_list, places_of
from pixelpsf.scene.cutouts import Surroundings, surroundings_of
from pixelpsf.scene.fitting import Expectation, fit_scene
from pixelpsf.scene.peaks import values_at
from pixelpsf.scene.population import Population
from pixelpsf.scene.selector import StarSelector

# From here on a run takes minutes, which is worth a warning.
_MANY_STARS = 500
# With cutouts of 32 pixels. More stars cost time in proportion, and improve a field far less.
_ENOUGH_STARS = 80
# A large frame's scene holds at least this many candidates for each star that is wanted.
_CANDIDATES_PER_STAR = 4
# What no fit can be made of. A listed star is kept whatever else is thought of it.
_UNFIT = (Status.NO_STAR, Status.TOO_FEW_PIXELS, Status.DUPLICATE)


@dataclass(frozen=True, eq=False)
class Selected:
    """The outcome of star selection.

    Attributes
    ----------
    candidates : Table
        As in a `CutoutDataset`.
    stars : dict[int, Surroundings]
        By row of those, best first.
    population : Population or None
        The candidates' sources in the scene; None if there are none.
    """

    candidates: Table
    stars: dict[int, Surroundings] = field(default_factory=dict)
    population: Population | None = None


def select_stars(
    frame: Frame,
    expected: Expectation,
    selection: Selection,
    listed: Table | None = None,
    progress: Progress = silent,
) -> Selected:
    """Fit a frame's scene, and classify the peaks in it or else the listed places.

    Parameters
    ----------
    frame : Frame
        The pixels.
    expected : Expectation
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
    Selected
        Every candidate with its status, and each star's surroundings.
    """
    if listed is None:
        table = detected(frame, expected.psf, expected.flanks, selection)
    else:
        table = from_list(frame, listed)
    rows = np.flatnonzero(table["status"] == Status.NOT_SELECTED)
    rows = rows[np.argsort(-table["priority"][rows], kind="stable")]
    limit = _limit(selection, len(rows), listed is not None, expected.psf.raster.coarseness)
    if listed is None:
        table["status"][rows[table["snr"][rows] < selection.min_snr / 2]] = Status.FAINT
    del table["snr", "priority"]
    if not len(rows):
        return Selected(table)
    places = places_of(table)[rows]
    canvas, positions = canvas_for(frame, places, expected.psf, _CANDIDATES_PER_STAR * limit)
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
        stars = _classify(table, firsts, population, selection, listed is not None, limit)
    if listed is None:  # A peak that the fit did not need was a ring or a spike of another.
        kept = ~np.isin(table["status"], (Status.NO_STAR, Status.DUPLICATE))
        table, stars = table[kept], {int(kept[:row].sum()): star for row, star in stars.items()}
    return Selected(table, stars, population if len(population.sources) else None)


def _record_fits(table: Table, rows: Array, population: Population, frame: Frame) -> None:
    scene, (chips, x, y) = population.scene, population.places.T
    enclosed = scene.psf.raster.enclosed_flux(scene.psf.mean, scene.psf.raster.norm_radius)
    sky = values_at(scene.sky, scene.positions[population.sources]) * float(scene.canvas.unit)
    for number, chip in frame.chips.items():
        sky[chips == number] += chip.sky.at(x[chips == number], y[chips == number])
    table["x"][rows], table["y"][rows], table["sky"][rows] = x, y, sky
    table["flux"][rows] = scene.flux[population.sources] * enclosed * scene.canvas.unit
    measures = population.measures
    shapes = measures.snr, measures.errors[:, 0], *(measures.terms - population.locus.expected).T
    for name, values in zip(SHAPE_COLUMNS, shapes, strict=False):
        table[name] = np.full(len(table), np.nan, np.float32)
        table[name][rows] = values * np.where(measures.lost[:, 0] > 0, np.nan, 1)


def _classify(
    table: Table,
    rows: Array,
    population: Population,
    selection: Selection,
    listed: bool,
    limit: int,
) -> dict[int, Surroundings]:
    """Fill in the `rows` of a population's members, and return the best stars by their rows."""
    statuses = StarSelector(0 if listed else selection.min_snr)(population)
    misfits = np.isin(statuses, (Status.EXTENDED, Status.COSMIC_RAY))
    if listed:
        noted = ~np.isin(statuses, (Status.OK, *_UNFIT))
        table["note"][rows[noted]], statuses[noted] = statuses[noted], Status.OK
    order = population.best_first(statuses == Status.OK)
    # Of listed stars it is the first that are kept, but the best still come first.
    statuses[(order[np.argsort(rows[order])] if listed else order)[limit:]] = Status.NOT_SELECTED
    order, stars = order[statuses[order] == Status.OK], {}
    central = population.scene.psf.raster.central
    found = surroundings_of(population, order, misfits, selection.neighbours == "fit")
    for member, star in zip(order, found, strict=True):
        if np.count_nonzero(star.mask[central] == 0) < MIN_CENTRAL_PIXELS:
            statuses[member] = Status.TOO_FEW_PIXELS
        else:
            stars[int(rows[member])] = star
    table["status"][rows] = statuses
    return stars


def _limit(selection: Selection, n_candidates: int, listed: bool, coarseness: int) -> int:
    if selection.max_stars == "auto" and not listed:
        return _ENOUGH_STARS // coarseness
    limit = selection.limit or n_candidates
    if limit > MAX_STARS:
        raise InputError(f"{limit} stars is over the limit of {MAX_STARS} a frame; set max_stars=")
    if limit > _MANY_STARS and not selection.limit:
        warn(f"up to {limit} stars in one frame will take a while; max_stars= picks the best")
    return limit
