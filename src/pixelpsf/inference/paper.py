"""The paper's sampler: a reverse SDE guided by the convolved likelihood."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.moment import BATCH
from pixelpsf.numerics.algebra import gram
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.prior.gaussian import GaussianBase
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.raster import PSF_SIZE, Array
from pixelpsf.psf.rendering import axis_matrix

Score = Callable[[Tensor, float], Tensor]

# Pure noise stands for the noised posterior only this many times above the prior's own width.
_FIRST_NOISE = 10
# The paper's last noise level, as a fraction of the PSF's peak.
FINAL_NOISE = 1e-5
# A Langevin corrector's step is (this * sigma)^2.
_CORRECTOR_SIZE = 0.1
# The paper stops training early, since a narrow prior resists the data. A network that was trained
# to the end is broadened instead: the prior is the geometric mean of its own and its base.
_NETWORKS_FRACTION = 0.5


def first_sigma(prior: Prior) -> float:
    return _FIRST_NOISE * prior.denoiser.sigma_max


def final_sigma(base: GaussianBase) -> float:
    return FINAL_NOISE * float(base.mean.max() / base.scale.max())


class ConvolvedLikelihood:
    """The score of `N(data | A x, 1 + sigma^2 A A^T)` (Adam et al. 2022), for whitened pixels."""

    def __init__(self, design: Tensor, data: Tensor) -> None:
        """`design` is `A` (pixels, unknowns)."""
        eigenvalues, vectors = torch.linalg.eigh(gram(design.double()))
        self.eigenvalues = eigenvalues.clamp(min=0).float()
        self.design, self.data = (vectors.T @ design.double()).float(), (data @ vectors).float()

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        residuals = self.data - x.flatten(1) @ self.design.T
        return (residuals / (1 + sigma**2 * self.eigenvalues) @ self.design).view_as(x)


class ShrunkLikelihood:
    """The same for a prior of known widths: `N(data | A g x, 1 + A g sigma² Aᵀ)`.

    `g = v / (v + sigma²)` is the base's Wiener gain. So it is exact for a Gaussian prior, and is
    the paper's where the prior is wide.
    """

    def __init__(self, design: Tensor, data: Tensor, variances: Tensor) -> None:
        self.information, self.gradient = gram(design.double().T), data @ design.double()
        self.variances = variances.double()
        precision = self.information + torch.diag(1 / self.variances)
        self.precisions, self.axes = torch.linalg.eigh(precision)

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        shrunk = x * self.variances / (self.variances + sigma**2)
        slope = (self.gradient - shrunk @ self.information) @ self.axes
        return (slope / (1 + sigma**2 * self.precisions) @ self.axes.T).float()


def guidance(prior: Prior, likelihood: Likelihood, parameters: Array) -> Score:
    """At fixed (dx, dy, flux, sky), for what the prior's denoiser works on.

    That is the base's coefficients, unless it is a plain score model. Were the guidance free to
    move whole images, it would fit the star with detail that the prior then takes away.
    """
    base, (dx, dy, flux, _) = prior.base, parameters
    rows, columns = (axis_matrix(d, likelihood.operator, prior.raster) for d in (dy, dx))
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
        return ConvolvedLikelihood(design, data)
    return ShrunkLikelihood(design, data, base.variances)


def integrate(
    score: Score, x: Tensor, sigmas: list[float], correctors: int, random: RandomGenerator
) -> Tensor:
    """Heun's method for the variance-exploding reverse SDE, with Langevin correctors."""
    for sigma, lower in pairwise(sigmas):
        # With t = log(sigma), dx = 2 sigma^2 score dt + sqrt(2) sigma dW.
        rate = 2 * math.log(sigma / lower)
        kick = math.sqrt(sigma**2 - lower**2) * random(*x.shape)
        drift = rate * sigma**2 * score(x, sigma)
        x = x + kick + 0.5 * (drift + rate * lower**2 * score(x + drift + kick, lower))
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
    """Standardised PSFs (n, 128, 128), at `steps * (2 + correctors)` network calls each."""
    denoiser, gradient = prior.denoiser, guidance(prior, likelihood, parameters)
    shape = (PSF_SIZE, PSF_SIZE) if denoiser.plain else (prior.base.rank,)

    def score(x: Tensor, sigma: float) -> Tensor:
        level = torch.full((len(x),), sigma, device=x.device)
        if denoiser.plain:
            return (denoiser(x, level) - x) / sigma**2 + gradient(x, sigma)
        of_prior = -x / (prior.base.variances + sigma**2)
        if sigma >= denoiser.sigma_min:  # The network never saw less noise.
            learned = (denoiser.denoise_coefficients(x, level) - x) / sigma**2
            of_prior = of_prior.lerp(learned, _NETWORKS_FRACTION)
        return of_prior + gradient(x, sigma)

    first = first_sigma(prior)
    sigmas = np.geomspace(first, final_sigma(prior.base), steps + 1).tolist()
    starts = (first * random(min(BATCH, n - i), *shape) for i in range(0, n, BATCH))
    x = torch.cat([integrate(score, start, sigmas, correctors, random) for start in starts])
    return x if denoiser.plain else prior.base.expand(x)
