"""Confusion noise: the faint sources that no mask or fit removed from a cutout.

In a crowded field they would otherwise pass for changes of the PSF from star to star.
"""

import numpy as np

from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.linear import LinearProblem
from pixelpsf.psf.raster import Array
from pixelpsf.psf.rendering import fading_weights

_SOURCES_PER_SIDE = 16
# A cutout is taken to be clean unless confusion raises its log evidence by this much.
_LOG_ODDS = 4.0
# That is an excess of nearly three sigma, so one under this is not looked into.
_LEAST_SIGMA = 1.0


def crowd(problem: LinearProblem) -> Array:
    """Stars of unit flux (k, size, size), on a grid that covers the cutout."""
    raster = problem.prior.raster
    size = raster.cutout_size
    step = size // _SOURCES_PER_SIDE
    # The sources lie whole pixels apart, so each is a window on one image of twice the size.
    along = fading_weights(np.arange(2 * size - step) - (size - step + 0.5), (0,), raster)[0]
    windows = np.lib.stride_tricks.sliding_window_view(along @ problem.psf @ along.T, (size, size))
    return windows[::step, ::step].reshape(-1, size, size)


def with_confusion(problem: LinearProblem) -> Likelihood:
    """Its likelihood with a `crowd` of random fluxes, if it lacks one that the evidence favours."""
    likelihood, basis = problem.likelihood, problem.likelihood.nuisance_basis
    if basis is not None and len(basis) >= _SOURCES_PER_SIDE**2:
        return likelihood
    sources = crowd(problem)
    for judge in dict.fromkeys([problem.rough, problem]):
        variance, gain = judge.likely_variance(sources, _LEAST_SIGMA)
        if gain < _LOG_ODDS:
            return likelihood
    return likelihood.under(np.sqrt(variance) * sources)
