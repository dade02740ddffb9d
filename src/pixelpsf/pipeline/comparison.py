"""Scoring the posterior, the baselines and the fields on a frame's stars."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import numpy as np
from astropy.table import Table

from pixelpsf.baselines.aperture import fit_aperture
from pixelpsf.baselines.fit import Fit, fit_fixed_psf
from pixelpsf.baselines.moffat import fit_moffat
from pixelpsf.baselines.psfex import run_psfex
from pixelpsf.errors import InputError
from pixelpsf.field.base import Field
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

_MOFFAT = ("alpha", "beta", "alpha_err", "beta_err")
_GALLERY_STARS = 4

# One method's fit of the star in a row.
Fitter = Callable[[int], Fit]
# Rows by candidate and method.
Scored = dict[tuple[int, str], Row]


class Comparison:
    """Collects one frame's rows and gallery. `summaries` are the posteriors', by candidate row."""

    def __init__(self, frame: StoredFrame, summaries: dict[int, Row]) -> None:
        self.frame, self.summaries = frame, summaries
        self.cutouts = {row: frame.dataset.cutouts[row] for row in summaries}
        self.notes: list[str] = []
        self.rows = [row for row in frame.dataset.field_rows if row in summaries]
        by_flux = sorted(self.rows, key=lambda row: -summaries[row]["flux"])
        ranks = np.linspace(0, len(by_flux) - 1, min(_GALLERY_STARS, len(by_flux))).round()
        self.shown = [by_flux[int(rank)] for rank in ranks]
        self.gallery: dict[tuple[str, int], tuple[Array, Array]] = {}

    @inference_context()
    def tables(self, baselines: Sequence[str], leave_one_out: bool) -> dict[str, Table]:
        names = list(dict.fromkeys(baselines if self.summaries else ()))
        # PSFEx is another process, which works while the stars are left out.
        with ThreadPoolExecutor(1) as aside:
            fitters = {name: aside.submit(self._fitter, name) for name in names}
            left_out = self._leave_one_out(leave_one_out and bool(self.summaries))
            return {"comparison": self._baselines(fitters), "leave_one_out": left_out}

    def _baselines(self, fitters: dict[str, Future[Fitter]]) -> Table:
        scored: Scored = {}
        for name, fitter in fitters.items():
            try:
                scored |= self._score(name, fitter.result(), list(self.summaries))
            except InputError as error:
                self.notes.append(f"no {name} baseline: {error}")
        for row in self.shown:
            posterior = read_posterior(self.frame.star_path(row))
            self.gallery["posterior", row] = (posterior.model[0], posterior.psf[0])
        ours = {(row, "posterior"): summary for row, summary in self.summaries.items()}
        return _table(ours | scored, _MOFFAT)

    def _leave_one_out(self, wanted: bool) -> Table:
        """Fit each star with the PSF that every kind of field predicts from the other stars."""
        frame = self.frame
        scored: Scored = {}

        def fit(field: Field, rows: list[int], row: int) -> Fit:
            psf = field.without(rows.index(row))
            return self._fixed(lambda *_: psf, row)

        for method in FIELDS if wanted else ():
            fewest = 1 + (PLANE_STARS if method == "linear" else 1)
            try:
                if len(self.rows) < fewest:
                    raise InputError(f"too few stars; it needs {fewest}")
                fitter = partial(fit, frame.core_field(method, draws=False), frame.rows_of(method))
                scored |= self._score(method, fitter, self.rows)
            except InputError as error:
                self.notes.append(f"no leave-one-out test of {method}: {error}")
        return _table(scored)

    def _fixed(self, psf_at: MeanField, row: int) -> Fit:
        cutout = self.cutouts[row]
        return fit_fixed_psf(
            self.frame.sampler.likelihood(cutout), psf_at(*cutout.detector_position)
        )

    def _fitter(self, name: str) -> Fitter:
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
            stars, noise = [self.cutouts[row] for row in self.rows], frame.dataset.noise
            gain = noise.gain if noise else frame.dataset.exposure.time or 0
            return partial(self._fixed, run_psfex(stars, prior.mean_psf, prior.norm_radius, gain))
        return partial(self._fixed, frame.library or prior.mean_at)

    def _score(self, method: str, fitter: Fitter, rows: list[int]) -> Scored:
        """A star that a method cannot fit gets an empty row."""

        def attempt(row: int) -> Fit:
            try:
                return fitter(row)
            except (InputError, np.linalg.LinAlgError):
                return Fit({})

        scored: Scored = {}
        for row, fit in zip(rows, thread_map(attempt, rows), strict=True):
            scored[row, method] = fit.values | {f"{k}_err": v for k, v in fit.errors.items()}
            if fit.model is not None and fit.psf is not None:
                scored[row, method] |= goodness(self.cutouts[row], fit.model)
                if row in self.shown:
                    self.gallery[method, row] = fit.model, fit.psf
        return scored


def _table(scored: Scored, extra: Sequence[str] = ()) -> Table:
    keys = sorted(scored, key=lambda key: key[0])
    rows = [scored[key] for key in keys]
    labels = {
        "row": np.array([k[0] for k in keys], int),
        "method": np.array([k[1] for k in keys], TEXT),
    }
    return Table(
        labels | {n: number_column(n, rows) for n in (*PARAMETERS, *ERRORS, *SCORES, *extra)}
    )
