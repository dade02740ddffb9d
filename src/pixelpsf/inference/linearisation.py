"""Finding the PSF, position, flux and sky about which a star's likelihood is linearised."""

from dataclasses import replace

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.images.cutout import Cutout
from pixelpsf.inference.background import with_background
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.linear import LEADING_RANK, LinearProblem
from pixelpsf.inference.samplers import Sampler
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array

# The weighted fit's flux is a bad start if it is this fraction, and this many of its standard
# errors, from the unweighted fit's.
_BAD_START_FRACTION, _BAD_START_SIGMA = 0.2, 10
# Cycles end once the second-order terms of the last step are below this fraction of the noise.
_CYCLE_TOLERANCE = 0.1
# Of the chi-square. It can be loose, since these fits give only a point to linearise about.
_FIT_TOLERANCE = 1e-3


def linearise(cutout: Cutout, prior: Prior, sampler: Sampler) -> LinearProblem:
    """Linearise a star's likelihood about its best fit, with any background marginalised.

    The point of linearisation is kept on the cutout, so that the star's own draws and the field
    find it only once.

    Parameters
    ----------
    cutout : Cutout
        The star's pixels, of the prior's `cutout_size`.
    prior : Prior
        Its Gaussian base regularises the PSF.
    sampler : Sampler
        Gives the operator and the number of cycles. "paper" keeps the paper's constant sky.

    Returns
    -------
    LinearProblem
        In all of the base's coefficients.
    """
    likelihood, key = sampler.likelihood(cutout), (sampler, prior.sha256)
    if prior.sha256 and key in cutout.linearisations:
        nuisance_basis, psf, parameters = cutout.linearisations[key]
        likelihood = replace(likelihood, nuisance_basis=nuisance_basis)
        return LinearProblem.around(likelihood, prior, psf, parameters)
    psf, parameters, last = fit_in_cycles(likelihood, prior, sampler.cycles)
    problem = LinearProblem.around(likelihood, prior, psf, parameters)
    if sampler.name != "paper":
        likelihood = with_background(problem, last or problem.truncated)
    if likelihood is not problem.likelihood:
        psf, parameters, _ = fit_in_cycles(likelihood, prior, sampler.cycles, parameters)
        problem = LinearProblem.around(likelihood, prior, psf, parameters)
    cutout.linearisations[key] = likelihood.nuisance_basis, psf, parameters
    return problem


def fit_in_cycles(
    likelihood: Likelihood, prior: Prior, cycles: int, start: Array | None = None
) -> tuple[Array, Array, LinearProblem | None]:
    """Fit (dx, dy, flux, sky) and the PSF in turn, beginning with the prior's mean PSF.

    Where the paper's cycles take a draw of the PSF, these take its posterior mean under the
    Gaussian base, which cannot drift.

    Parameters
    ----------
    likelihood : Likelihood
        Of the star.
    prior : Prior
        Only its Gaussian base is used.
    cycles : int
        The most updates of the PSF.
    start : ndarray, optional
        A first (dx, dy, flux, sky).

    Returns
    -------
    psf : ndarray
        (128, 128), indexed [y, x].
    parameters : ndarray
        (dx, dy, flux, sky) for that PSF.
    problem : LinearProblem or None
        That of the last cycle, if there was one.
    """
    if likelihood.psf_grid != prior.psf_grid:
        raise InputError(
            f"this prior takes cutouts of {prior.cutout_size} pixels, not "
            f"{likelihood.psf_grid.cutout_size}; cut them with size={prior.cutout_size}"
        )
    psf, problem = prior.mean_psf, None
    parameters, rank = likelihood.fit(psf, start, _FIT_TOLERANCE), LEADING_RANK
    # A bright star's many wing pixels can outweigh its core. If they are unlike the mean's, the
    # flux is then too far off to linearise about, and only all of the modes can mend the wings.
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
