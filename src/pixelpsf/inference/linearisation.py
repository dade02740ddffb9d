"""The fit of the PSF, position, flux and sky about which a star's likelihood is linearised."""

from dataclasses import replace

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.images.cutout import Cutout
from pixelpsf.inference.background import marginalise_background
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.linear import LEADING_RANK, LinearProblem
from pixelpsf.inference.samplers import Sampler
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array

# An inverse-variance weighted fit is rejected as a start if its flux differs from the unweighted
# fit's flux by more than this fraction plus this many standard errors.
_BAD_START_FRACTION, _BAD_START_SIGMA = 0.2, 10
# The alternating fit of the PSF and the star stops when the second-order terms of its last step are
# below this fraction of the noise.
_CYCLE_TOLERANCE = 0.1
# The fractional chi-square tolerance of the fits of position, flux and sky. It can be loose,
# because these fits only provide the linearisation point.
_FIT_TOLERANCE = 1e-3


def linearise(cutout: Cutout, prior: Prior, sampler: Sampler) -> LinearProblem:
    """Linearise a star's likelihood about its best fit, using all of the prior's PSF modes.

    Any detected background is marginalised, except with the "paper" sampler, which keeps the
    constant sky of Stone et al. The linearisation point is cached on the cutout, so that the
    single-star posterior and the fit across the frame share one computation.
    """
    likelihood, flat_sky = sampler.likelihood(cutout), sampler.name == "paper"
    key = sampler.operator, sampler.cycles, sampler.debias_sky, flat_sky, prior.sha256
    if prior.sha256 and key in cutout.linearisations:
        nuisance_basis, psf, parameters = cutout.linearisations[key]
        likelihood = replace(likelihood, nuisance_basis=nuisance_basis)
        return LinearProblem.around(likelihood, prior, psf, parameters)
    psf, parameters, last = fit_in_cycles(likelihood, prior, sampler.cycles)
    problem = LinearProblem.around(likelihood, prior, psf, parameters)
    if not flat_sky:
        likelihood = marginalise_background(problem, last or problem.truncated)
    if likelihood is not problem.likelihood:
        psf, parameters, _ = fit_in_cycles(likelihood, prior, sampler.cycles, parameters)
        problem = LinearProblem.around(likelihood, prior, psf, parameters)
    cutout.linearisations[key] = likelihood.nuisance_basis, psf, parameters
    return problem


def fit_in_cycles(
    likelihood: Likelihood, prior: Prior, cycles: int, start: Array | None = None
) -> tuple[Array, Array, LinearProblem | None]:
    """Alternately fit (dx, dy, flux, sky) and the PSF, starting from the prior's mean PSF.

    The PSF is updated at most `cycles` times. Stone et al. update it with a posterior draw; this
    function uses the posterior mean under the prior's Gaussian part, which cannot drift. Return the
    PSF (128, 128), its (dx, dy, flux, sky), and the last cycle's linear problem, if any.
    """
    if likelihood.psf_grid != prior.psf_grid:
        raise InputError(
            f"this prior takes cutouts of {prior.cutout_size} pixels, not "
            f"{likelihood.psf_grid.cutout_size}; cut them with size={prior.cutout_size}"
        )
    psf, problem = prior.mean_psf, None
    parameters, rank = likelihood.fit(psf, start, _FIT_TOLERANCE), LEADING_RANK
    # A bright star's many wing pixels can outweigh its core. If the wings differ from the mean
    # PSF's, the weighted flux is too biased to linearise about. In that case start from the
    # unweighted fit, and use all modes, because the leading modes cannot correct the wings.
    unweighted = likelihood.fit_unweighted(psf, parameters)
    excess = abs(unweighted[2] - parameters[2]) - _BAD_START_FRACTION * abs(unweighted[2])
    if cycles and excess > 0 and excess > _BAD_START_SIGMA * likelihood.errors(psf, parameters)[2]:
        parameters, rank = unweighted, prior.base.rank
    for _ in range(cycles):
        problem = LinearProblem.around(likelihood, prior, psf, parameters, rank)
        psf = prior.psf_from(problem.mean).astype(np.float64)
        parameters = likelihood.fit(psf, parameters, _FIT_TOLERANCE)
        step, flux = np.abs(parameters - problem.parameters), abs(parameters[2])
        snr = np.linalg.norm(likelihood.whiten(likelihood.target - parameters[3]))
        if max(*step[:2] * flux, step[2]) ** 2 * snr < _CYCLE_TOLERANCE * flux**2:
            break
    return psf, parameters, problem
