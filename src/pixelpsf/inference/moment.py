"""The `gaussian` and `moment` samplers."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pixelpsf.algebra import cholesky, product
from pixelpsf.conventions import PSF_SIZE
from pixelpsf.inference.linear import LinearProblem
from pixelpsf.inference.noise import Noise
from pixelpsf.inference.placement import Placement
from pixelpsf.machine import has_bfloat16
from pixelpsf.prior.prior import Prior

# Draws that pass through the network together; more would only take memory.
BATCH = 32
# While the data outweigh the prior by less than this, single precision errs by under a thousandth.
_MILD = 1e4
# The network takes most of the time, so it is not asked where less of its answer would be kept.
_LEAST_SAY = 1 / 3


@dataclass(frozen=True, eq=False)
class GaussianPosterior:
    """What any evidence makes of the base's coefficients, had they a prior of these `variances`."""

    mean: Tensor
    precision: Tensor
    variances: Tensor

    @property
    def information(self) -> Tensor:
        return self.precision - torch.diag(1 / self.variances)

    def slope(self, guess: Tensor) -> Tensor:
        """Of the log likelihood: the posterior's, less the prior's."""
        return product(self.mean - guess, self.precision) + guess / self.variances


def sample_gaussian(problem: LinearProblem, n: int, noise: Noise) -> Tensor:
    """Exact draws of the coefficients (n, rank) from the posterior under the Gaussian base."""
    unit = noise(n, len(problem.mean)).double()
    scatter = torch.linalg.solve_triangular(problem.cholesky, unit, upper=False, left=False)
    return (problem.mean + scatter).float()


def _noise_levels(prior: Prior, information: Tensor, count: int) -> list[float]:
    """Of `count` falling levels, those at which the data leave the denoiser a say, and the last.

    At level sigma, mode i has the Wiener gain `g = v / (v + sigma^2)`, and conditioning keeps the
    fraction `1 / (1 + information g sigma^2)` of the denoiser's guess of it.
    """
    denoiser, variances = prior.denoiser, prior.base.variances
    sigmas = np.geomspace(denoiser.sigma_max, denoiser.sigma_min, count)
    squares = torch.from_numpy(sigmas**2).to(information)[:, None]
    gains = variances / (variances + squares)
    kept = (gains / (1 + information.clamp(min=0) * gains * squares)).sum(1) / gains.sum(1)
    overruled = 0 if denoiser.plain else int((kept < _LEAST_SAY).sum())
    return sigmas[min(overruled, max(count - 2, 0)) :].tolist()


def sample_moment(
    prior: Prior,
    evidence: LinearProblem | GaussianPosterior | None,
    placement: Placement,
    levels: int,
    noise: Noise,
) -> Tensor:
    """A draw for each placement: from the posterior, or from the prior if there is no `evidence`.

    They are the base's coefficients (n, rank), or a plain score model's standardised images.

    At each noise level, `p(z | x) = N(D(x), (C^-1 + sigma^-2)^-1)` is conditioned on the data, `z`
    is drawn from it, and `x` steps to the next level along the Gaussian bridge. This is exact for
    a Gaussian prior. Draws of one severity share their conditional precision.
    """
    denoiser, base, severities = prior.denoiser, prior.base, placement.severities
    nothing = base.variances.new_zeros(base.rank, base.rank, dtype=torch.float64)
    information = nothing if evidence is None else evidence.information
    single = information.float()
    # A plain score model works on images; otherwise nothing leaves the base's coefficients.
    plain = denoiser.plain
    shape = (len(severities), *((PSF_SIZE, PSF_SIZE) if plain else (base.rank,)))
    denoise = denoiser if plain else denoiser.denoise_coefficients
    # The network only corrects the Wiener filter, so three digits of its answer are enough.
    halved = not plain and prior.device.type == "cpu" and has_bfloat16()

    def placed(z: Tensor) -> Tensor:
        return z if plain else placement.centres + severities[:, None] * z

    def condition(guess: Tensor, sigma: float) -> Tensor:
        step = noise(len(guess), base.rank).double()
        pull = torch.zeros_like(step) if evidence is None else evidence.slope(placed(guess))
        before = 1 / base.variances.double() + sigma**-2
        for severity in severities.unique().tolist():
            mild = severity**2 * (information.diagonal() / before).sum() < _MILD
            precision = severity**2 * (single if mild else information)
            precision.diagonal().add_(before)
            root, rows = cholesky(precision), severities == severity
            half = torch.linalg.solve_triangular(
                root.T, severity * pull[rows].to(root), upper=True, left=False
            )
            step[rows] = torch.linalg.solve_triangular(
                root, half + step[rows].to(root), upper=False, left=False
            ).double()
        return guess + (base.expand(step.float()) if plain else step.float())

    z = condition(torch.zeros(shape, device=prior.device), np.inf)
    x, previous = z, np.inf
    for sigma in _noise_levels(prior, information.diagonal() * severities.median() ** 2, levels):
        kept, level = (sigma / previous) ** 2, torch.full((1,), sigma, device=prior.device)
        x = z + kept * (x - z) + sigma * (1 - kept) ** 0.5 * noise(*shape)
        with torch.autocast("cpu", torch.bfloat16, enabled=halved):
            guess = torch.cat([denoise(part, level) for part in x.split(BATCH)])
        z, previous = condition(guess, sigma), sigma
    return placed(z)
