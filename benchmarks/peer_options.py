"""What each peer may choose from on real stars.

For a Trial, each function returns a builder, and for each of the builder's options its usual value
and the ladder of values that a search may move along.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from benchmarks.builders import (
    build_epsf,
    build_piff,
    build_psfex,
    build_psfr,
    build_starred,
    fit_piff,
)
from benchmarks.common import library
from benchmarks.residual_gp import build_gp, fitted_moffat
from pixelpsf.inference.psfex import programs_are_installed
from pixelpsf.psf.grid import FINE

# In pixels. From this FWHM on, two samples a pixel are plenty for STARRED.
WELL_SAMPLED_FWHM = 2.5
PSFEX_UNKNOWNS = 2000
# Of a star's light, added to its noise. The test has such a floor, so a peer may weight by one.
FLOORS = (0.01, (0, 0.01, 0.03, 0.06))


@cache
def _given(trial, floor, stars=None):
    """The given stars, or the brightest `stars` of them, with a floor in their noise."""

    def floored(cutout):
        extra = (floor * (cutout.light - np.median(cutout.light[cutout.good]))) ** 2
        return replace(
            cutout, variance=cutout.variance + extra, floor_variance=cutout.floor_variance + extra
        )

    return [floored(cutout) for cutout in trial.given[:stars]]


def _fwhm(trial):
    return FINE.fwhm(trial.prior.mean_psf)


def _nearest(value, ladder):
    return min(ladder, key=lambda rung: abs(rung - value)), ladder


def _brightest(trial):
    """For programs that count a faint star as much as a bright one. None is every star."""
    return None, (*(n for n in (5, 10, 20, 50) if n < len(trial.given)), None)


def _library(trial):
    return lambda: library(trial.library), {}


def _residual_gp(trial):
    @cache
    def base():
        if trial.library:
            return cache(library(trial.library))
        return fitted_moffat(trial.given, trial.prior)

    def build(**setting):
        return build_gp(trial.given, base(), **setting)

    return build, {
        "width": _nearest(0.4 * _fwhm(trial), (0.35, 0.5, 0.7, 1.0, 1.4, 1.8, 2.5, 3.5)),
        "shared": (0.1, (0.03, 0.06, 0.1, 0.2, 0.4, 0.8)),
        "varying": (0.05, (0, 0.012, 0.025, 0.05, 0.1, 0.2, 0.4)),
        "reach": (500, (125, 250, 500, 1000, 2000, 4000)),
        "own": (0.025, (0.003, 0.006, 0.012, 0.025, 0.05, 0.1)),
        "smoothing": (0.5, (0.25, 0.5, 1, 2)),
    }


def _piff(trial):
    def build(model, floor, scale, half, order, centered, **fitting):
        import piff

        stars, fitting = _given(trial, floor), fitting | {"half": half, "iterations": 4}
        if model == "pixel grid":
            size = (int((2 * half + 1) / scale) - 1) | 1  # The largest grid that a stamp holds.
            return build_piff(
                stars, trial.prior, scale, order, size=size, centered=centered, **fitting
            )
        profile = piff.Moffat(3.0) if model == "Moffat" else piff.Kolmogorov()
        reach = max(max(chip.shape) for chip in trial.dataset.geometry.values()) / 3
        gp = piff.GPInterp(kernel=f"0.01 * RBF({reach})", optimizer="none")
        return fit_piff(stars, trial.prior, profile, gp, **fitting | {"iterations": 2})

    return build, {
        "scale": _nearest(0.4 * _fwhm(trial), (0.4, 0.5, 0.65, 0.8, 1.0, 1.2, 1.5, 1.8)),
        # The grid's edge rings, so it must lie well outside the pixels that are scored.
        "half": _nearest(5 + 1.5 * _fwhm(trial), (6, 7, 9, 11, 13)),
        "order": (0, (0, 1, 2, 3)),
        "centered": (False, (False, True)),
        "floor": FLOORS,
        "max_snr": (None, (50, 100, None)),
        "clip": (4, (4, None)),
        # The profiles' size and ellipticity are interpolated by a Gaussian process.
        "model": ("pixel grid", ("Moffat", "pixel grid", "Kolmogorov")),
    }


def _gain(cutout):
    """Electrons a unit, from the slope of a bright star's variance against its pixels."""
    variance = cutout.variance - cutout.floor_variance
    slope = np.polyfit(cutout.data[cutout.good], variance[cutout.good], 1)[0]
    return 1 / slope if slope > 0 else 0  # To SExtractor, zero is no photon noise.


def _psfex(trial):
    def build(sampling, width, degree, **setting):
        if not programs_are_installed():
            raise ImportError("SExtractor and PSFEx are not on the PATH")
        # Fit every sample that time allows: the others stay a plain stack of the stars.
        terms = (degree + 1) * (degree + 2) / 2
        basis = min(int(width / sampling) | 1, int(np.sqrt(PSFEX_UNKNOWNS / terms)))
        gain = _gain(trial.given[0])
        return build_psfex(
            trial.given, trial.prior, sampling, degree, basis, width, gain, **setting
        )

    return build, {
        "sampling": _nearest(0.4 * _fwhm(trial), (0.4, 0.5, 0.6, 0.7, 0.85, 1.0, 1.2, 1.5)),
        # PSFEx tapers its model to a circle, which must leave the scored corners alone.
        "width": _nearest(13 + 3 * _fwhm(trial), (15, 17, 19, 21, 23, 25, 29)),
        "degree": (0, (0, 1, 2, 3)),
        "PSF_ACCURACY": (0.01, (0.002, 0.01, 0.03, 0.1)),
        "PSF_RECENTER": ("Y", ("N", "Y")),
    }


def _epsf_builder(trial):
    def build(stars, **setting):
        return build_epsf(_given(trial, 0, stars), trial.prior, half=7, **setting)

    return build, {
        "oversampling": (2, (1, 2, 3, 4)),
        "smoothing": ("quartic", (None, "quartic", "quadratic")),
        "stars": _brightest(trial),
        "weighting": (0.5, (0, 0.5, 1)),
        "fit_shape": (5, (3, 5, 7, 11)),
        "maxiters": (5, (2, 5, 10, 20)),
    }


def _psfr(trial):
    def build(stars, **setting):
        return build_psfr(_given(trial, 0.01, stars), trial.prior, step_factor=0.8, **setting)

    return build, {
        "oversampling": (3, (1, 2, 3, 5)),
        "oversampled_residual_deshifting": (False, (False, True)),
        "stacking": ("mean", ("mean", "median")),
        "stars": _brightest(trial),
        "iterations": (15, (6, 15, 45)),
    }


def _starred(trial):
    places = [star.cutout.detector_position for star in trial.unseen]

    def build(**setting):
        return build_starred(_given(trial, 0.01), trial.prior, places, **setting)

    # One slow fit yields every stage, and each other oversampling would take another.
    oversampling = 3 if _fwhm(trial) < WELL_SAMPLED_FWHM else 2
    stages = ("lambda 1", "lambda 0.2", "lambda 0.2, distorted", "lambda 0.04, distorted")
    return build, {"oversampling": (oversampling, (oversampling,)), "stage": (stages[1], stages)}


PEERS = {
    "library": _library,
    "residual GP": _residual_gp,
    "Piff": _piff,
    "PSFEx": _psfex,
    "EPSFBuilder": _epsf_builder,
    "psfr": _psfr,
    "STARRED": _starred,
}
