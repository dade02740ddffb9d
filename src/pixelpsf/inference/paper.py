"""The paper's sampler: a reverse SDE guided by the convolved likelihood."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from pixelpsf.conventions import PSF_SIZE, Array
from pixelpsf.inference.forward import axis_matrix
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.moment import BATCH
from pixelpsf.inference.noise import Noise
from pixelpsf.prior.gaussian import GaussianBase
from pixelpsf.prior.prior import Prior

Score = Callable[[Tensor, float], Tensor]

# Pure noise stands for the noised posterior only this many times above the prior's own width.
_FIRST_NOISE = 10
# The paper's last noise level, as a fraction of the PSF's peak.
FINAL_NOISE = 1e-5
# A Langevin corrector's step is (this * sigma)^2.
_CORRECTOR_SIZE = 0.1


def first_sigma(prior: Prior) -> float:
    return _FIRST_NOISE * prior.denoiser.sigma_max


def final_sigma(base: GaussianBase) -> float:
    return FINAL_NOISE * float(base.mean.max() / base.scale.max())


class ConvolvedLikelihood:
    """The score of `N(y | A x, Sigma + sigma^2 A A^T)` at fixed (dx, dy, flux, sky).

    The cubic operator reads single samples, so the guidance would move those alone and the prior
    would undo it. With that operator, `A` first projects `x` onto the base's smooth modes.
    """

    def __init__(self, likelihood: Likelihood, base: GaussianBase, parameters: Array) -> None:
        def tensor(array: Array) -> Tensor:
            return torch.tensor(array, dtype=torch.float64, device=base.mean.device)

        dx, dy, flux, _ = parameters
        rows = tensor(flux * axis_matrix(dy, likelihood.operator, likelihood.raster))
        columns = tensor(axis_matrix(dx, likelihood.operator, likelihood.raster))
        size = likelihood.raster.cutout_size
        whitening = tensor(likelihood.whiten(np.eye(size**2).reshape(-1, size, size)))
        self.base, self.projects = base, likelihood.operator == "cubic"
        if self.projects:
            modes = base.scale * base.expand(torch.eye(base.rank, device=base.mean.device))
            seen = (rows.float() @ modes @ columns.float().T).flatten(1).double()
            gram = seen.T @ seen
        else:  # A A^T from the separable factors, without forming A.
            pairs = (rows[:, None] * rows, base.scale.double() ** 2, columns[:, None] * columns)
            gram = torch.einsum("ika,ab,jlb->ijkl", *pairs).reshape(size**2, -1)
        eigenvalues, vectors = torch.linalg.eigh(whitening.T @ gram @ whitening)
        mean_star = likelihood.star(base.mean.cpu().double().numpy(), parameters)
        self.data = tensor(likelihood.target - mean_star).float()
        self.eigenvalues = eigenvalues.clamp(min=0).float()
        self.vectors = (whitening @ vectors).float()
        self.rows, self.columns, self.scale = rows.float(), columns.float(), base.scale

    def _smooth(self, x: Tensor) -> Tensor:
        return self.base.expand(self.base.project(x)) if self.projects else x

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        residual = self.data - self.rows @ (self.scale * self._smooth(x)) @ self.columns.T
        solved = residual.flatten(1) @ self.vectors / (1 + sigma**2 * self.eigenvalues)
        pixels = (solved @ self.vectors.T).view_as(residual)
        return self._smooth(self.scale * (self.rows.T @ pixels @ self.columns))


def integrate(
    score: Score, x: Tensor, sigmas: list[float], correctors: int, noise: Noise
) -> Tensor:
    """Heun's method for the variance-exploding reverse SDE, with Langevin correctors."""
    for sigma, lower in pairwise(sigmas):
        # With t = log(sigma), dx = 2 sigma^2 score dt + sqrt(2) sigma dW.
        rate = 2 * math.log(sigma / lower)
        kick = math.sqrt(sigma**2 - lower**2) * noise(*x.shape)
        drift = rate * sigma**2 * score(x, sigma)
        x = x + kick + 0.5 * (drift + rate * lower**2 * score(x + drift + kick, lower))
        step = (_CORRECTOR_SIZE * lower) ** 2
        for _ in range(correctors):
            x = x + step * score(x, lower) + math.sqrt(2 * step) * noise(*x.shape)
    return x


def sample_paper(
    prior: Prior,
    likelihood: Likelihood,
    parameters: Array,
    n: int,
    steps: int,
    correctors: int,
    noise: Noise,
) -> Tensor:
    """Standardised PSFs (n, 128, 128), at `steps * (2 + correctors)` network calls each."""
    guidance = ConvolvedLikelihood(likelihood, prior.base, parameters)

    def score(x: Tensor, sigma: float) -> Tensor:
        denoised = prior.denoiser(x, torch.full((len(x),), sigma, device=x.device))
        return (denoised - x) / sigma**2 + guidance(x, sigma)

    first = first_sigma(prior)
    sigmas = np.geomspace(first, final_sigma(prior.base), steps + 1).tolist()
    starts = (first * noise(min(BATCH, n - i), PSF_SIZE, PSF_SIZE) for i in range(0, n, BATCH))
    return torch.cat([integrate(score, start, sigmas, correctors, noise) for start in starts])
