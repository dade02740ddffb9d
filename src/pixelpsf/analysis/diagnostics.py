"""A frame's tables of stars: the catalogue, their shapes, and the comparison of methods."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
from astropy.table import Table

from pixelpsf.analysis.frame import FrameAnalysis
from pixelpsf.errors import InputError
from pixelpsf.field.interpolation import MIN_PLANE_STARS
from pixelpsf.field.options import FIELDS
from pixelpsf.field.posterior import MeanField
from pixelpsf.field.validation.shapes import SHAPE_NAMES, compare_shapes
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.status import STATUS_DTYPE, Status
from pixelpsf.inference.baselines import Fit, fit_aperture, fit_fixed_psf, fit_moffat
from pixelpsf.inference.goodness import goodness
from pixelpsf.inference.psfex import run_psfex
from pixelpsf.numerics.threads import inference_context, thread_map
from pixelpsf.psf.grid import Array

_PARAMETERS = ("x", "y", "flux", "sky")
_SCORES = ("chi2", "n_pixels", "ks_p", "chi2_central", "n_central", "log_likelihood")
_FIT_COLUMNS = (*_PARAMETERS, *(f"{name}_err" for name in _PARAMETERS), *_SCORES)
_MOFFAT_COLUMNS = ("alpha", "beta", "alpha_err", "beta_err")
_SHAPE_COLUMNS = (
    *("x", "y", "flux", "fwhm_psf"),
    *(name + ending for ending in ("", "_err", "_psf", "_psf_err") for name in SHAPE_NAMES),
)
# The spread of the PSF's shape is computed at this many stars.
_STARS_WITH_SPREAD = 100
# PSFEx is fitted this many times for its leave-one-out test, each time without some of the stars.
_PSFEX_FOLDS = 4
# The report shows the fits of this many stars, evenly spaced in rank from brightest to faintest.
_GALLERY_STARS = 4

# The results of one fit, by column name.
Row = dict[str, float]
# A function that fits the star in a given row of the table of candidate stars, with one method.
Fitter = Callable[[int], Fit]
# The results of many fits, keyed by (row in the table of candidate stars, fitting method's name).
Scores = dict[tuple[int, str], Row]


def star_catalog(frame: FrameAnalysis) -> Table:
    """Tabulate a frame's candidate stars. Rejected ones have a detected position, but no flux.

    The stars' values come from their own posteriors. If `options.diagnostics` is false, they come
    from fits with the joint PSF field's mean, whose errors do not include the PSF's uncertainty.
    """
    dataset, failures = frame.dataset, {}
    if frame.options.diagnostics:
        summaries, failures = frame.sampled_stars().summaries, frame.sampled_stars().failures
    else:
        summaries = _fit_with_field(frame) if dataset.cutouts else {}
    candidates = dataset.candidates
    rows = [summaries.get(row, {}) for row in range(len(candidates))]
    columns = {name: _column(name, rows) for name in (*_FIT_COLUMNS, "surprise")}
    x, y = (np.where(np.isnan(columns[a]), candidates[a], columns.pop(a)) for a in "xy")
    ra, dec, area = np.full((3, len(candidates)), np.nan)
    for chip, geometry in dataset.geometry.items():
        here = (candidates["chip"] == chip) & geometry.contains(x, y)
        ra[here], dec[here] = geometry.to_sky(x[here], y[here])
        area[here] = geometry.pixel_area(x[here], y[here])
    status, note = candidates["status"].tolist(), candidates["note"].tolist()
    for row, cause in failures.items():
        status[row], note[row] = Status.FAILED, cause
    leading = {"row": np.arange(len(candidates)), "chip": candidates["chip"], "x": x, "y": y}
    leading |= {"ra": ra, "dec": dec, "status": np.array(status, str)}
    trailing = {"pixel_area": area, "note": np.array(note, str)}
    trailing["in_field"] = np.isin(leading["row"], _used_rows(frame))
    return Table(leading | columns | trailing)


def _used_rows(frame: FrameAnalysis) -> list[int]:
    """List the rows of the stars that the frame's field was fitted to, without its outliers."""
    rows = frame.field_rows(frame.options.method)
    if rows and frame.options.method == "joint":
        return np.delete(rows, frame.group.joint_field(frame.name).outliers).tolist()
    return rows


@inference_context()
def star_shapes(frame: FrameAnalysis) -> Table:
    """Tabulate the shapes of the field's stars, and of the PSF predicted without each.

    A star that cannot be predicted or measured has NaN. Drawing the PSF takes far longer than
    measuring a star, so the field's spread is given only for the brightest stars.
    """
    dataset, method = frame.dataset, frame.options.method
    rows = frame.field_rows(method)
    drawn = set(dataset.brightest_first(rows)[:_STARS_WITH_SPREAD])

    def measure(index: int) -> Row:
        cutout = dataset.star(rows[index])
        with suppress(InputError, np.linalg.LinAlgError):
            spread = rows[index] in drawn and frame.options.n_samples > 1
            draws = field.on_detector(*cutout.detector_position) if spread else None
            return compare_shapes(cutout, field.without(index), draws)
        return {}

    shapes: list[Row] = [{}] * len(rows)
    with suppress(InputError):
        if (field := frame.core_field(method)).n_stars > 1:
            shapes = list(thread_map(measure, range(len(rows))))
    stars, table = dataset.candidates[rows], Table({"row": np.array(rows, int)})
    table["chip"] = stars["chip"]
    for name in _SHAPE_COLUMNS:
        table[name] = _column(name, shapes)
    for name in ("x", "y"):
        table[name] = np.where(np.isnan(table[name]), stars[name], table[name])
    table["in_field"] = np.isin(rows, _used_rows(frame))
    return table


@inference_context()
def _fit_with_field(frame: FrameAnalysis) -> dict[int, Row]:
    """Fit the position, flux and sky of each star with the mean PSF of the joint PSF field."""
    field, fitted = frame.core_field("joint"), {}
    for row, cutout in frame.dataset.cutouts.items():
        with suppress(InputError, np.linalg.LinAlgError):
            (psf,) = field.means([cutout.detector_position])
            fitted[row] = _scores(cutout, fit_fixed_psf(frame.sampler.likelihood(cutout), psf))
    return fitted


def _scores(cutout: Cutout, fit: Fit) -> Row:
    """Collect a fit's values and errors, and its goodness of fit if it has a model image."""
    row = fit.values | {f"{name}_err": error for name, error in fit.errors.items()}
    return row if fit.model is None else row | goodness(cutout, fit.model)


class Comparison:
    """Fits of a frame's stars with other PSF methods (baselines), and with leave-one-out PSFs.

    `tables` has the tables "comparison" and "leave_one_out". `gallery` has the model image and the
    PSF of a few stars, by (method, row in the table of candidate stars). `notes` say why any method
    is missing.
    """

    def __init__(self, frame: FrameAnalysis) -> None:
        self.frame, self.cutouts, stars = frame, frame.dataset.cutouts, frame.sampled_stars()
        self.summaries = stars.summaries
        self.field_rows = [row for row in frame.dataset.field_rows if row in self.summaries]
        by_flux = sorted(self.field_rows, key=lambda row: -self.summaries[row]["flux"])
        ranks = np.linspace(0, len(by_flux) - 1, min(_GALLERY_STARS, len(by_flux))).round()
        self.shown = [by_flux[int(rank)] for rank in ranks]
        self.gallery: dict[tuple[str, int], tuple[Array, Array]] = {}
        self.notes: list[str] = []
        self.tables = self._fit_all(frame.options.baselines, frame.options.leave_one_out)
        self.gallery |= {("posterior", row): stars.examples[row] for row in self.shown}

    @inference_context()
    def _fit_all(self, baselines: Sequence[str], leave_one_out: bool) -> dict[str, Table]:
        scores = {(row, "posterior"): summary for row, summary in self.summaries.items()}
        left_out: Scores = {}
        # PSFEx runs in separate processes, in parallel with the leave-one-out fits.
        with ThreadPoolExecutor(2) as pool:
            names = dict.fromkeys(baselines if self.summaries else ())
            fitters = {name: pool.submit(self._baseline_fitter, name) for name in names}
            folds = leave_one_out and "psfex" in names and len(self.field_rows) > 1
            held_out = pool.submit(self._psfex_folds) if folds else None
            for method in FIELDS if leave_one_out and self.summaries else ():
                try:
                    left_out |= self._score(method, self._field_fitter(method), self.field_rows)
                except InputError as error:
                    self.notes.append(f"no leave-one-out test of {method}: {error}")
            for name, fitter in fitters.items():
                try:
                    scores |= self._score(name, fitter.result(), list(self.summaries))
                except InputError as error:
                    self.notes.append(f"no {name} baseline: {error}")
            if held_out and not fitters["psfex"].exception():
                left_out |= self._score("psfex", held_out.result(), self.field_rows, show=False)
        return {"comparison": _table(scores, _MOFFAT_COLUMNS), "leave_one_out": _table(left_out)}

    def _field_fitter(self, method: str) -> Fitter:
        """Make a fitter that uses the PSF that the field `method` predicts from the other stars."""
        fewest = 1 + (MIN_PLANE_STARS if method == "linear" else 1)
        if len(self.field_rows) < fewest:
            raise InputError(f"too few stars; it needs {fewest}")
        field = self.frame.core_field(method)
        index = {row: i for i, row in enumerate(self.frame.field_rows(method))}
        return lambda row: self._fit(row, field.without(index[row]))

    def _baseline_fitter(self, name: str) -> Fitter:
        frame, prior = self.frame, self.frame.prior
        radius, cutouts, fits = prior.norm_radius, self.cutouts, self.summaries
        if name == "moffat":
            likelihood = frame.sampler.likelihood
            return lambda row: fit_moffat(likelihood(cutouts[row]), radius, prior.fwhm)
        if name == "aperture":
            return lambda row: fit_aperture(
                cutouts[row], fits[row]["x"], fits[row]["y"], radius, prior.mean_psf
            )
        psf_at = self._psfex(self.field_rows) if name == "psfex" else frame.library or prior.mean_at
        return lambda row: self._fit(row, psf_at(*cutouts[row].detector_position))

    def _psfex(self, rows: Sequence[int]) -> MeanField:
        frame, prior, noise = self.frame, self.frame.prior, self.frame.dataset.noise
        gain = noise.gain if noise else frame.exposure.time or 0
        stars = [self.cutouts[row] for row in rows]
        return run_psfex(stars, prior.mean_psf, prior.norm_radius, gain)

    def _psfex_folds(self) -> Fitter:
        """Make a fitter that uses PSFEx's model of the stars in the other folds."""
        rows = self.frame.dataset.brightest_first(self.field_rows)
        models: dict[int, MeanField] = {}
        for fold in filter(None, (rows[first::_PSFEX_FOLDS] for first in range(_PSFEX_FOLDS))):
            with suppress(InputError):
                models |= dict.fromkeys(fold, self._psfex([r for r in rows if r not in fold]))

        def fit(row: int) -> Fit:
            if row not in models:
                return Fit({})
            return self._fit(row, models[row](*self.cutouts[row].detector_position))

        return fit

    def _fit(self, row: int, psf: Array) -> Fit:
        return fit_fixed_psf(self.frame.sampler.likelihood(self.cutouts[row]), psf)

    def _score(self, method: str, fitter: Fitter, rows: list[int], show: bool = True) -> Scores:
        """Fit and score some stars in parallel. A star that cannot be fitted gets an empty dict."""

        def attempt(row: int) -> Fit:
            try:
                return fitter(row)
            except (InputError, np.linalg.LinAlgError):
                return Fit({})

        scores: Scores = {}
        for row, fit in zip(rows, thread_map(attempt, rows), strict=True):
            scores[row, method] = _scores(self.cutouts[row], fit)
            if show and row in self.shown and fit.model is not None and fit.psf is not None:
                self.gallery[method, row] = fit.model, fit.psf
        return scores


def _column(name: str, rows: Sequence[Row]) -> Array:
    """Collect the value `name` of each fit. A missing one becomes NaN, or 0 if it is a count."""
    if name.startswith("n_"):
        return np.array([row.get(name, 0) for row in rows], int)
    return np.array([row.get(name, np.nan) for row in rows], float)


def _table(scores: Scores, extra_columns: Sequence[str] = ()) -> Table:
    keys = sorted(scores, key=lambda key: key[0])
    table = Table()
    table["row"] = np.array([row for row, _ in keys], int)
    table["method"] = np.array([method for _, method in keys], STATUS_DTYPE)
    for name in (*_FIT_COLUMNS, *extra_columns):
        table[name] = _column(name, [scores[key] for key in keys])
    return table
