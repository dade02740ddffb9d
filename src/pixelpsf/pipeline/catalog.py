"""A frame's catalogue: its candidates, with the position, flux and fit of each star."""

from collections.abc import Callable, Sequence

import numpy as np
from astropy.table import Table

from pixelpsf.errors import Progress, first_line, silent
from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.images.status import Status
from pixelpsf.inference.posterior import Posterior
from pixelpsf.numerics.threads import thread_map
from pixelpsf.psf.raster import Array

PARAMETERS = ("x", "y", "flux", "sky")
SCORES = ("chi2", "n_pixels", "ks_p", "chi2_central", "n_central", "log_likelihood")
ERRORS = tuple(f"{name}_err" for name in PARAMETERS)

Row = dict[str, float]
# In characters, so that one error message does not widen the whole column.
_MAX_NOTE_LENGTH = 80


def number_column(name: str, rows: Sequence[Row]) -> Array:
    """Collect one value of each row: NaN where a row lacks it, or 0 if it is a count."""
    if name.startswith("n_"):
        return np.array([row.get(name, 0) for row in rows], int)
    return np.array([row.get(name, np.nan) for row in rows], float)


def summarise_stars(
    rows: Sequence[int], posterior: Callable[[int], Posterior], progress: Progress = silent
) -> tuple[dict[int, Row], dict[int, str]]:
    """Sample stars in parallel, and keep only a summary of each posterior.

    Parameters
    ----------
    rows : list of int
        The stars' rows among the candidates.
    posterior : callable
        Samples the star in a row.
    progress : callable
        Is told each star as it begins.

    Returns
    -------
    summaries : dict[int, dict]
        By row, `Posterior.summary` of each star that could be sampled.
    failures : dict[int, str]
        By row, the error of each of the others.
    """

    def attempt(row: int) -> Row | str:
        progress(f"sampling star {rows.index(row) + 1} of {len(rows)}")
        try:
            return posterior(row).summary()
        except (ValueError, ArithmeticError, RuntimeError) as error:
            return first_line(error).encode("ascii", "replace").decode()[:_MAX_NOTE_LENGTH]

    outcomes = dict(zip(rows, thread_map(attempt, rows), strict=True)).items()
    summaries = {row: outcome for row, outcome in outcomes if isinstance(outcome, dict)}
    return summaries, {row: outcome for row, outcome in outcomes if isinstance(outcome, str)}


def build_catalog(
    dataset: CutoutDataset, summaries: dict[int, Row], failures: dict[int, str]
) -> Table:
    """Tabulate a frame's candidates, with what `summarise_stars` gave for its stars.

    A rejected candidate keeps its rough position, and has no flux.
    """
    candidates = dataset.candidates
    rows = [summaries.get(row, {}) for row in range(len(candidates))]
    columns = {
        name: number_column(name, rows) for name in (*PARAMETERS, *ERRORS, *SCORES, "surprise")
    }
    x, y = (np.where(np.isnan(columns[a]), candidates[a], columns.pop(a)) for a in "xy")
    ra, dec, area = np.full((3, len(candidates)), np.nan)
    for chip, geometry in dataset.geometry.items():
        here = (candidates["chip"] == chip) & geometry.contains(x, y)
        ra[here], dec[here] = geometry.to_sky(x[here], y[here])
        area[here] = geometry.pixel_area(x[here], y[here])
    status, note = candidates["status"].tolist(), candidates["note"].tolist()
    for row, cause in failures.items():
        status[row], note[row] = Status.FAILED, cause
    place = {"chip": candidates["chip"], "x": x, "y": y, "ra": ra, "dec": dec}
    return Table(
        {"row": np.arange(len(candidates))}
        | place
        | {"status": np.array(status, str)}
        | columns
        | {"pixel_area": area, "note": np.array(note, str)}
    )
