"""A frame's catalogue: its candidates, with what sampling made of each star."""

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
_LONGEST_NOTE = 80


def number_column(name: str, rows: Sequence[Row]) -> Array:
    """A column with NaN where a row lacks it; counts are whole, with 0 there."""
    if name.startswith("n_"):
        return np.array([row.get(name, 0) for row in rows], int)
    return np.array([row.get(name, np.nan) for row in rows], float)


def summarise_each(
    rows: Sequence[int],
    posterior: Callable[[int], Posterior],
    progress: Progress = silent,
) -> tuple[dict[int, Row], dict[int, str]]:
    """The summary of each star's posterior, and the cause for each that fails."""

    def attempt(row: int) -> Row | str:
        progress(f"sampling star {rows.index(row) + 1} of {len(rows)}")
        try:
            return posterior(row).summary()
        except (ValueError, ArithmeticError, RuntimeError) as error:
            return first_line(error).encode("ascii", "replace").decode()[:_LONGEST_NOTE]

    outcomes = dict(zip(rows, thread_map(attempt, rows), strict=True)).items()
    summaries = {row: outcome for row, outcome in outcomes if isinstance(outcome, dict)}
    return summaries, {row: outcome for row, outcome in outcomes if isinstance(outcome, str)}


def catalog(dataset: CutoutDataset, summaries: dict[int, Row], failures: dict[int, str]) -> Table:
    """A rejected candidate keeps its rough position, and has no flux."""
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
