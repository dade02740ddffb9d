"""Each star sampled by itself: a frame's catalogue, and the comparison with other methods."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict

import numpy as np
from astropy.table import Table

from pixelpsf.analysis.job import Job, json_hash
from pixelpsf.analysis.stored import StoredFrame
from pixelpsf.analysis.verdicts import frame_notes
from pixelpsf.errors import InputError, Progress, first_line, silent
from pixelpsf.field.interpolation import MIN_PLANE_STARS
from pixelpsf.field.options import FIELDS
from pixelpsf.field.posterior import MeanField
from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.images.status import STATUS_DTYPE, Status
from pixelpsf.inference.baselines import Fit, fit_aperture, fit_fixed_psf, fit_moffat
from pixelpsf.inference.goodness import goodness
from pixelpsf.inference.posterior import Posterior, sample_posterior
from pixelpsf.inference.psfex import programs_are_installed, run_psfex
from pixelpsf.inference.samplers import as_sampler
from pixelpsf.io.files import sha256
from pixelpsf.io.fits import primary_value
from pixelpsf.numerics.threads import inference_context, thread_map
from pixelpsf.psf.grid import Array
from pixelpsf.results.fits_files import read_posterior, write_posterior
from pixelpsf.results.record import SIMULATED, FrameRecord, write_record

_PARAMETERS = ("x", "y", "flux", "sky")
_SCORES = ("chi2", "n_pixels", "ks_p", "chi2_central", "n_central", "log_likelihood")
_FIT_COLUMNS = (*_PARAMETERS, *(f"{name}_err" for name in _PARAMETERS), *_SCORES)
_MOFFAT_COLUMNS = ("alpha", "beta", "alpha_err", "beta_err")
# In characters, so that one error message does not widen the whole column.
_MAX_NOTE_LENGTH = 80
# The stars whose fits the report shows, evenly spaced in rank from the brightest to the faintest.
_GALLERY_STARS = 4

# The numbers of one fit, by column.
Row = dict[str, float]
# One method's fit of the star in a row of the candidates.
Fitter = Callable[[int], Fit]
# The rows of a table, by candidate and method.
Scores = dict[tuple[int, str], Row]


def diagnose_frame(job: Job, frame: StoredFrame, progress: Progress) -> None:
    """Sample the stars that have no file yet, compare the methods, and write the frame's record.

    Parameters
    ----------
    job : Job
        The options. Nothing is done if the folder has all stars, and a record for these options.
    frame : StoredFrame
        The frame.
    progress : callable
        Is told each stage as it begins.
    """
    settings, record_path = frame.results.settings, frame.results.paths(frame.name).record
    dataset, rows = frame.dataset, list(frame.dataset.cutouts)
    library = frame.library and frame.library_path and sha256(frame.library_path)
    others = [name for name in frame.group if name != frame.name]
    options = [list(job.baselines), library, job.leave_one_out, programs_are_installed()]
    key = json_hash(options + others)
    compared = record_path.exists() and primary_value(record_path, "KEY") == key
    if compared and all(frame.star_path(row).exists() for row in rows):
        return
    for row in frame.matches.statuses[frame.name].keys() - rows:  # Other exposures rejected it.
        frame.star_path(row).unlink(missing_ok=True)

    prior, origin = frame.prior, frame.origin
    draws = {name: settings[name] for name in ("n_samples", "seed")}
    # Only the job has the code of someone's own sampler.
    sampler = (
        as_sampler(job.sampler) if asdict(job.sampler) == settings["sampler"] else frame.sampler
    )
    fits_lock = threading.Lock()  # Reading and writing FITS changes the process's warning filters.

    def posterior_of(row: int) -> Posterior:
        if frame.star_path(row).exists():
            with fits_lock:
                return read_posterior(frame.star_path(row))
        posterior = sample_posterior(dataset.cutouts[row], prior, sampler=sampler, **draws)
        with fits_lock:
            write_posterior(posterior, origin, frame.star_path(row))
        return posterior

    summaries, failures = summarise_stars(rows, posterior_of, progress)
    progress("predicting each star from the others, and comparing methods")
    comparison = _Comparison(frame, summaries)
    tables = {"catalog": build_catalog(dataset, summaries, failures)}
    tables |= comparison.tables(job.baselines, job.leave_one_out)
    notes = [SIMULATED] if dataset.exposure.simulated else []
    notes += frame_notes(dataset, prior, [summaries[row] for row in comparison.field_rows])
    record = FrameRecord(key, tables, comparison.gallery, notes + comparison.notes, dataset.facts())
    write_record(record, origin, record_path)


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
    return Table(leading | columns | {"pixel_area": area, "note": np.array(note, str)})


class _Comparison:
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
        fewest = 1 + (MIN_PLANE_STARS if method == "linear" else 1)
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


def _column(name: str, rows: Sequence[Row]) -> Array:
    """Collect one value of each row: NaN where a row lacks it, or 0 if it is a count."""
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
