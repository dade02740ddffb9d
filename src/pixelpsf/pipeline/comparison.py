"""Scoring the posterior, the baselines and the fields on a frame's stars."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from astropy.table import Table

from pixelpsf.baselines.aperture import fit_aperture
from pixelpsf.baselines.fit import Fit, fit_fixed_psf
from pixelpsf.baselines.moffat import fit_moffat
from pixelpsf.baselines.psfex import run_psfex
from pixelpsf.errors import InputError
from pixelpsf.field.interpolation import PLANE_STARS
from pixelpsf.field.posterior import MeanField
from pixelpsf.images.status import TEXT
from pixelpsf.inference.goodness import goodness
from pixelpsf.numerics.threads import inference_context, thread_map
from pixelpsf.options.sampling import FIELDS
from pixelpsf.pipeline.catalog import ERRORS, PARAMETERS, SCORES, Row, number_column
from pixelpsf.pipeline.stored import StoredFrame
from pixelpsf.psf.raster import Array
from pixelpsf.results.fits_files import read_posterior

_MOFFAT_COLUMNS = ("alpha", "beta", "alpha_err", "beta_err")
# The stars whose fits the report shows, evenly spaced in rank from the brightest to the faintest.
_GALLERY_STARS = 4

# One method's fit of the star in a row.
Fitter = Callable[[int], Fit]
# The rows of a table, by candidate and method.
Scores = dict[tuple[int, str], Row]


class Comparison:
    """Fits a frame's stars with each baseline, and with each field's PSF from the other stars.

    Parameters
    ----------
    frame : StoredFrame
        The frame, whose stars' draws must be stored.
    summaries : dict[int, dict]
        `Posterior.summary` of each star, by its row among the candidates.

    Attributes
    ----------
    field_rows : list[int]
        The sampled stars that are in the field.
    gallery : dict[tuple[str, int], tuple[ndarray, ndarray]]
        After `tables`, the (model, PSF) by (method, row) of a few stars, for the report.
    notes : list[str]
        After `tables`, why any method is missing.
    """

    def __init__(self, frame: StoredFrame, summaries: dict[int, Row]) -> None:
        self.frame, self.summaries, self.cutouts = frame, summaries, frame.dataset.cutouts
        self.field_rows = [row for row in frame.dataset.field_rows if row in summaries]
        by_flux = sorted(self.field_rows, key=lambda row: -summaries[row]["flux"])
        ranks = np.linspace(0, len(by_flux) - 1, min(_GALLERY_STARS, len(by_flux))).round()
        self.shown = [by_flux[int(rank)] for rank in ranks]
        self.gallery: dict[tuple[str, int], tuple[Array, Array]] = {}
        self.notes: list[str] = []

    @inference_context()
    def tables(self, baselines: Sequence[str], leave_one_out: bool) -> dict[str, Table]:
        """Make the tables "comparison" and "leave_one_out", with a row for each star and method."""
        scores = {(row, "posterior"): summary for row, summary in self.summaries.items()}
        left_out: Scores = {}
        # PSFEx is another process, which works while the stars are left out.
        with ThreadPoolExecutor(1) as pool:
            names = dict.fromkeys(baselines if self.summaries else ())
            fitters = {name: pool.submit(self._baseline_fitter, name) for name in names}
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
        for row in self.shown:
            posterior = read_posterior(self.frame.star_path(row))
            self.gallery["posterior", row] = (posterior.model[0], posterior.psf[0])
        return {"comparison": _table(scores, _MOFFAT_COLUMNS), "leave_one_out": _table(left_out)}

    def _field_fitter(self, method: str) -> Fitter:
        """Make the fitter that uses the PSF which a field predicts from the other stars."""
        fewest = 1 + (PLANE_STARS if method == "linear" else 1)
        if len(self.field_rows) < fewest:
            raise InputError(f"too few stars; it needs {fewest}")
        field, rows = self.frame.core_field(method, draws=False), self.frame.field_rows(method)
        return lambda row: self._fit(row, field.without(rows.index(row)))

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
        if name == "psfex":
            stars, noise = [cutouts[row] for row in self.field_rows], frame.dataset.noise
            gain = noise.gain if noise else frame.exposure.time or 0
            psf_at: MeanField = run_psfex(stars, prior.mean_psf, radius, gain)
        else:
            psf_at = frame.library or prior.mean_at
        return lambda row: self._fit(row, psf_at(*cutouts[row].detector_position))

    def _fit(self, row: int, psf: Array) -> Fit:
        return fit_fixed_psf(self.frame.sampler.likelihood(self.cutouts[row]), psf)

    def _score(self, method: str, fitter: Fitter, rows: list[int]) -> Scores:
        """Fit and score some stars in parallel. One that cannot be fitted gets an empty row."""

        def attempt(row: int) -> Fit:
            try:
                return fitter(row)
            except (InputError, np.linalg.LinAlgError):
                return Fit({})

        scores: Scores = {}
        for row, fit in zip(rows, thread_map(attempt, rows), strict=True):
            scores[row, method] = fit.values | {f"{k}_err": v for k, v in fit.errors.items()}
            if fit.model is not None and fit.psf is not None:
                scores[row, method] |= goodness(self.cutouts[row], fit.model)
                if row in self.shown:
                    self.gallery[method, row] = fit.model, fit.psf
        return scores


def _table(scores: Scores, extra_columns: Sequence[str] = ()) -> Table:
    keys = sorted(scores, key=lambda key: key[0])
    table = Table()
    table["row"] = np.array([row for row, _ in keys], int)
    table["method"] = np.array([method for _, method in keys], TEXT)
    for name in (*PARAMETERS, *ERRORS, *SCORES, *extra_columns):
        table[name] = number_column(name, [scores[key] for key in keys])
    return table
