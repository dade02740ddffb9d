"""The `gaussian` and `moment` samplers. Both return standardised PSFs (n, 128, 128)."""

import numpy as np
import torch
from torch import Tensor

from pixelpsf.conventions import PSF_SIZE
from pixelpsf.inference.linear import LinearProblem
from pixelpsf.inference.noise import Noise
from pixelpsf.prior.prior import Prior

# Draws that pass through the network together; more would only take memory.
BATCH = 32


def sample_gaussian(problem: LinearProblem, n: int, noise: Noise) -> Tensor:
    """Exact draws from the posterior under the Gaussian base."""
    unit = noise(n, len(problem.mean)).double()
    scatter = torch.linalg.solve_triangular(problem.cholesky, unit, upper=False, left=False)
    return problem.prior.base.expand((problem.mean + scatter).float())


def sample_moment(
    prior: Prior, problem: LinearProblem | None, n: int, levels: int, noise: Noise
) -> Tensor:
    """Draws from the posterior, or from the prior if there is no `problem`.

    At each noise level, `p(z | x) = N(D(x), (C^-1 + sigma^-2)^-1)` is conditioned on the data, `z`
    is drawn from it, and `x` steps to the next level along the Gaussian bridge. This is exact for
    a Gaussian prior. The conditional precision is `P + sigma^-2`, with `P` that of the base's
    posterior, so one eigendecomposition serves every level and draw.
    """
    denoiser, base = prior.denoiser, prior.base
    precision = torch.diag(1 / base.variances.double()) if problem is None else problem.precision
    eigenvalues, vectors = torch.linalg.eigh(precision)
    sigmas = np.geomspace(denoiser.sigma_max, denoiser.sigma_min, levels).tolist()
    # A plain score model works on images; otherwise nothing leaves the base's coefficients.
    plain = denoiser.plain
    shape = (PSF_SIZE, PSF_SIZE) if plain else (base.rank,)
    denoise = denoiser if plain else denoiser.denoise_coefficients

    def condition(guess: Tensor, sigma: float) -> Tensor:
        variances = 1 / (eigenvalues + sigma**-2)
        # A symmetric square root, so that draws do not depend on the signs of the eigenvectors.
        step = noise(len(guess), base.rank).double() @ vectors * variances.sqrt()
        if problem is not None:
            seen = (
                problem.observe(base.scale * guess) if plain else guess.double() @ problem.design.T
            )
            step += (problem.data - seen) @ problem.design @ vectors * variances
        step = (step @ vectors.T).float()
        return guess + (base.expand(step) if plain else step)

    def chain(size: int) -> Tensor:
        z = condition(torch.zeros(size, *shape, device=prior.device), np.inf)
        x, previous = z, np.inf
        for sigma in sigmas:
            kept = (sigma / previous) ** 2
            x = z + kept * (x - z) + sigma * (1 - kept) ** 0.5 * noise(size, *shape)
            z = condition(denoise(x, torch.full((size,), sigma, device=prior.device)), sigma)
            previous = sigma
        return z if plain else base.expand(z)

    return torch.cat([chain(min(BATCH, n - start)) for start in range(0, n, BATCH)])
