"""The sampler of Stone et al.: a reverse-time SDE guided by the noise-convolved likelihood."""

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

# A score function: the gradient of a log density, given noisy states x and the noise level sigma.
Score = Callable[[Tensor, float], Tensor]

# The initial noise level, as a multiple of the denoiser's highest level. The SDE starts from pure
# noise, which approximates the noised posterior only far above the prior's width.
_FIRST_SIGMA_FACTOR = 10
# The final noise level of the SDE as a fraction of the PSF's peak, as in Stone et al.
_FINAL_NOISE = 1e-5
# The step size of a Langevin corrector is (_CORRECTOR_SIZE * sigma)².
_CORRECTOR_SIZE = 0.1
# The weight of the network's score against the score of the prior's Gaussian part. A narrow prior
# cannot fit the data, so Stone et al. stop training early. Here a fully trained prior is broadened
# instead, by taking the geometric mean of its density and the Gaussian's.
_NETWORK_WEIGHT = 0.5


def first_sigma(prior: Prior) -> float:
    """Return the noise level at which the SDE starts, in units of the prior's `scale` image."""
    return _FIRST_SIGMA_FACTOR * prior.denoiser.sigma_max


def final_sigma(base: GaussianBase) -> float:
    """Return the noise level at which the SDE ends, in units of the prior's `scale` image."""
    return _FINAL_NOISE * float(base.mean.max() / base.scale.max())


def _convolved_score(design: Tensor, data: Tensor) -> Score:
    """Build the score of the convolved likelihood, `N(y | A x, I + sigma² A A^T)`.

    This is the guidance term of Stone et al., from Adam et al. (2022). `design` is `A`
    (pixels, unknowns) and `data` is `y`, both whitened. `x` is the PSF at noise level `sigma`.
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

    `g = v / (v + sigma²)` is the Wiener gain for a prior variance `v`. The score is exact for a
    Gaussian prior. `A`, `x` and `y` are as in `_convolved_score`, its limit for a wide prior.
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
    """Build the score `score(x, sigma)` of a star's likelihood, at fixed (dx, dy, flux, sky).

    The noisy PSF `x` has the representation that the denoiser uses: PSF mode coefficients, or whole
    images if `denoiser.plain`. If this score acted on whole images under a prior of few modes, it
    would fit the star with fine detail that the prior then removes.
    """
    base, (dx, dy, flux, _) = prior.base, parameters
    rows, columns = (axis_matrix(d, likelihood.operator, prior.psf_grid) for d in (dy, dx))
    if prior.denoiser.plain and likelihood.operator != "cubic":
        images = np.einsum("ia,ab,jb->abij", rows, base.scale.cpu().numpy(), columns)
    else:
        images = rows @ prior.mode_images.cpu().numpy() @ columns.T
    design = torch.from_numpy(flux * likelihood.whiten(images)).to(base.mean).flatten(0, -2).T
    # Cubic rendering reads single samples, so restrict the score to the prior modes' span.
    if prior.denoiser.plain and likelihood.operator == "cubic":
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

    The states `x` (n, ...) start at the first of the decreasing noise levels `sigmas`, and are
    returned at the last. Each step is followed by `correctors` Langevin steps.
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
    """Draw n PSFs for a star at fixed (dx, dy, flux, sky), by integrating the reverse SDE.

    The posterior score is the likelihood's score plus the prior's, `(D(x) - x) / sigma²`, where `D`
    is the denoiser. Each of the `steps` Heun steps is followed by `correctors` Langevin steps, so a
    draw takes up to `steps * (2 + correctors)` network calls. The result is standardised PSFs
    (n, 128, 128), which `GaussianBase.to_psf` converts to PSFs.
    """
    denoiser, guidance = prior.denoiser, guidance_score(prior, likelihood, parameters)
    shape = (PSF_SIZE, PSF_SIZE) if denoiser.plain else (prior.base.rank,)

    def score(x: Tensor, sigma: float) -> Tensor:
        level = torch.full((len(x),), sigma, device=x.device)
        if denoiser.plain:
            return (denoiser(x, level) - x) / sigma**2 + guidance(x, sigma)
        prior_score = -x / (prior.base.variances + sigma**2)
        if sigma >= denoiser.sigma_min:  # The network was not trained at lower noise levels.
            learned = (denoiser.denoise_coefficients(x, level) - x) / sigma**2
            prior_score = prior_score.lerp(learned, _NETWORK_WEIGHT)
        return prior_score + guidance(x, sigma)

    first = first_sigma(prior)
    sigmas = np.geomspace(first, final_sigma(prior.base), steps + 1).tolist()
    starts = (first * random(min(BATCH_SIZE, n - i), *shape) for i in range(0, n, BATCH_SIZE))
    x = torch.cat([integrate_sde(score, start, sigmas, correctors, random) for start in starts])
    return x if denoiser.plain else prior.base.expand(x)
