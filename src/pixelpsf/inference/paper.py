"""The paper's sampler: a reverse SDE guided by the convolved likelihood (Stone et al.)."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.moment import BATCH_SIZE
from pixelpsf.numerics.algebra import gram
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.prior.gaussian import GaussianBase
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import PSF_SIZE, Array
from pixelpsf.psf.rendering import axis_matrix

# The gradient of a log density at noisy states x and a noise level sigma.
Score = Callable[[Tensor, float], Tensor]

# Pure noise stands for the noised posterior only this many times above the prior's own width.
_FIRST_SIGMA_FACTOR = 10
# The paper's last noise level, as a fraction of the PSF's peak.
_FINAL_NOISE = 1e-5
# A Langevin corrector's step is (this * sigma)^2.
_CORRECTOR_SIZE = 0.1
# The paper stops training early, since a narrow prior resists the data. A network that was trained
# to the end is broadened instead: the prior is the geometric mean of its own and its base.
_NETWORK_WEIGHT = 0.5


def first_sigma(prior: Prior) -> float:
    """Return the noise level at which the SDE starts, in the units of standardised PSFs."""
    return _FIRST_SIGMA_FACTOR * prior.denoiser.sigma_max


def final_sigma(base: GaussianBase) -> float:
    """Return the noise level at which the SDE ends, in the units of standardised PSFs."""
    return _FINAL_NOISE * float(base.mean.max() / base.scale.max())


def _convolved_score(design: Tensor, data: Tensor) -> Score:
    """Build the score of the convolved likelihood, `N(y | A x, I + sigma² A A^T)`.

    This is the paper's guidance (Adam et al. 2022). `design` is `A` (pixels, unknowns) and `data`
    is `y`, both whitened.
    """
    eigenvalues, axes = torch.linalg.eigh(gram(design.double()))
    eigenvalues = eigenvalues.clamp(min=0).float()
    design, data = (axes.T @ design.double()).float(), (data @ axes).float()

    def score(x: Tensor, sigma: float) -> Tensor:
        residuals = data - x.flatten(1) @ design.T
        return (residuals / (1 + sigma**2 * eigenvalues) @ design).view_as(x)

    return score


def _wiener_score(design: Tensor, data: Tensor, variances: Tensor) -> Score:
    """Build the score of `N(y | A g x, I + A g sigma² A^T)`, for a prior of known `variances`.

    `g = v / (v + sigma²)` is the Wiener gain. So this is exact for a Gaussian prior, and tends to
    the convolved likelihood where the prior is wide.
    """
    design, variances = design.double(), variances.double()
    information, gradient = gram(design.T), data @ design
    precisions, axes = torch.linalg.eigh(information + torch.diag(1 / variances))

    def score(x: Tensor, sigma: float) -> Tensor:
        wiener = x * variances / (variances + sigma**2)
        along_axes = (gradient - wiener @ information) @ axes
        return (along_axes / (1 + sigma**2 * precisions) @ axes.T).float()

    return score


def guidance_score(prior: Prior, likelihood: Likelihood, parameters: Array) -> Score:
    """Build the score of a star's likelihood, as a function of the noisy PSF.

    It acts on what the denoiser does: the base's coefficients, or a plain score model's images.
    Were it free to move whole images under a base, it would fit the star with detail that the
    prior then takes away.

    Parameters
    ----------
    prior : Prior
        Its denoiser decides the form of the guidance.
    likelihood : Likelihood
        Of the star.
    parameters : ndarray
        (dx, dy, flux, sky), which are held fixed.

    Returns
    -------
    callable
        `score(x, sigma)`, with the shape of `x`.
    """
    base, (dx, dy, flux, _) = prior.base, parameters
    rows, columns = (axis_matrix(d, likelihood.operator, prior.psf_grid) for d in (dy, dx))
    if prior.denoiser.plain and likelihood.operator != "cubic":
        images = np.einsum("ia,ab,jb->abij", rows, base.scale.cpu().numpy(), columns)
    else:
        images = rows @ prior.mode_images.cpu().numpy() @ columns.T
    design = torch.from_numpy(flux * likelihood.whiten(images)).to(base.mean).flatten(0, -2).T
    if prior.denoiser.plain and likelihood.operator == "cubic":  # That reads single samples.
        design = base.expand(design).flatten(1)
    residuals = likelihood.residuals(base.mean.cpu().double().numpy(), parameters)[:-2]
    data = torch.from_numpy(residuals).to(prior.device)
    if prior.denoiser.plain:
        return _convolved_score(design, data)
    return _wiener_score(design, data, base.variances)


def integrate_sde(
    score: Score, x: Tensor, sigmas: list[float], correctors: int, random: RandomGenerator
) -> Tensor:
    """Integrate the variance-exploding reverse SDE (Song et al. 2021) by Heun's method.

    Parameters
    ----------
    score : callable
        `score(x, sigma)` of the noised target.
    x : Tensor
        States (n, ...) at the first noise level.
    sigmas : list of float
        Falling noise levels.
    correctors : int
        Langevin steps after each level.
    random : RandomGenerator
        The source of noise.

    Returns
    -------
    Tensor
        The states at the last level.
    """
    for sigma, lower in pairwise(sigmas):
        # With t = log(sigma), dx = 2 sigma^2 score dt + sqrt(2) sigma dW.
        rate = 2 * math.log(sigma / lower)
        diffusion = math.sqrt(sigma**2 - lower**2) * random(*x.shape)
        drift = rate * sigma**2 * score(x, sigma)
        x = x + diffusion + 0.5 * (drift + rate * lower**2 * score(x + drift + diffusion, lower))
        step = (_CORRECTOR_SIZE * lower) ** 2
        for _ in range(correctors):
            x = x + step * score(x, lower) + math.sqrt(2 * step) * random(*x.shape)
    return x


def sample_paper(
    prior: Prior,
    likelihood: Likelihood,
    parameters: Array,
    n: int,
    steps: int,
    correctors: int,
    random: RandomGenerator,
) -> Tensor:
    """Draw a star's PSFs by following the sum of the prior's and the likelihood's scores.

    Parameters
    ----------
    prior : Prior
        Its denoiser `D` gives the score `(D(x) - x) / sigma²`.
    likelihood : Likelihood
        Of the star.
    parameters : ndarray
        (dx, dy, flux, sky), which are held fixed.
    n : int
        How many to draw.
    steps, correctors : int
        Heun steps, and Langevin steps after each. A draw takes up to `steps * (2 + correctors)`
        network calls.
    random : RandomGenerator
        The source of noise.

    Returns
    -------
    Tensor
        Standardised PSFs (n, 128, 128), for `GaussianBase.to_psf`.
    """
    denoiser, guidance = prior.denoiser, guidance_score(prior, likelihood, parameters)
    shape = (PSF_SIZE, PSF_SIZE) if denoiser.plain else (prior.base.rank,)

    def score(x: Tensor, sigma: float) -> Tensor:
        level = torch.full((len(x),), sigma, device=x.device)
        if denoiser.plain:
            return (denoiser(x, level) - x) / sigma**2 + guidance(x, sigma)
        prior_score = -x / (prior.base.variances + sigma**2)
        if sigma >= denoiser.sigma_min:  # The network never saw less noise.
            learned = (denoiser.denoise_coefficients(x, level) - x) / sigma**2
            prior_score = prior_score.lerp(learned, _NETWORK_WEIGHT)
        return prior_score + guidance(x, sigma)

    first = first_sigma(prior)
    sigmas = np.geomspace(first, final_sigma(prior.base), steps + 1).tolist()
    starts = (first * random(min(BATCH_SIZE, n - i), *shape) for i in range(0, n, BATCH_SIZE))
    x = torch.cat([integrate_sde(score, start, sigmas, correctors, random) for start in starts])
    return x if denoiser.plain else prior.base.expand(x)
