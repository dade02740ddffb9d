"""Confusion noise: the faint sources that no mask or fit removed from a cutout.

In a crowded field they would otherwise pass for changes of the PSF from star to star.
"""

from dataclasses import replace

import numpy as np

from pixelpsf.inference.linear import LinearProblem
from pixelpsf.psf.rendering import fading_weights

_SOURCES_PER_SIDE = 16
# A cutout is taken to be clean unless confusion raises its log evidence by this much.
_LOG_ODDS = 4.0
# That is an excess of nearly three sigma, so one under this is not looked into.
_LEAST_SIGMA = 1.0


def with_confusion(problem: LinearProblem) -> LinearProblem:
    """The problem with point sources of random flux all over it, if the evidence favours them."""
    likelihood, raster = problem.likelihood, problem.prior.raster
    size = raster.cutout_size
    step = size // _SOURCES_PER_SIDE
    # The sources lie whole pixels apart, so each is a window on one image of twice the size.
    along = fading_weights(np.arange(2 * size - step) - (size - step + 0.5), (0,), raster)[0]
    source = along @ problem.psf @ along.T
    windows = np.lib.stride_tricks.sliding_window_view(source, (size, size))
    sources = windows[::step, ::step].reshape(-1, size, size)
    for judge in dict.fromkeys([problem.rough, problem]):
        variance, gain = judge.likely_variance(sources, _LEAST_SIGMA)
        if gain < _LOG_ODDS:
            return problem
    nuisance_basis = np.sqrt(variance) * sources
    if likelihood.nuisance_basis is not None:
        nuisance_basis = np.concatenate([likelihood.nuisance_basis, nuisance_basis])
    confused = replace(likelihood, nuisance_basis=nuisance_basis)
    return LinearProblem.around(confused, problem.prior, problem.psf, problem.parameters)
