"""The `gaussian` and `moment` samplers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pixelpsf.inference.linear import LinearProblem
from pixelpsf.inference.mixture import MixtureComponents
from pixelpsf.numerics.algebra import cholesky, gram, product
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.numerics.threads import has_bfloat16
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.raster import PSF_SIZE

# Draws that pass through the network together; more would only take memory.
BATCH = 32
# While the data outweigh the prior by less than this, single precision errs by under a thousandth.
_MILD = 1e4
# The network takes most of the time, so it is not asked where less of its answer would be kept.
_LEAST_KEPT = 1 / 3
# A network that sees no image is so cheap that it is called this many times as often.
_CALLS_WITHOUT_IMAGES = 4
# Far from all that it was trained on, a network can diverge. A sound correction is about as large
# as the Wiener filter's error, and never this many times that.
_RUNAWAY = 10


@dataclass(frozen=True, eq=False)
class GaussianEvidence:
    """A log likelihood of the base's coefficients: `gradient c - c information c / 2`."""

    information: Tensor
    gradient: Tensor

    def slope(self, guess: Tensor) -> Tensor:
        return self.gradient - product(guess.double(), self.information)


Evidence = LinearProblem | GaussianEvidence | None


def sample_gaussian(problem: LinearProblem, n: int, random: RandomGenerator) -> Tensor:
    """Exact draws of the coefficients (n, rank) from the posterior under the Gaussian base."""
    unit = random(n, len(problem.mean)).double()
    scatter = torch.linalg.solve_triangular(problem.cholesky, unit, upper=False, left=False)
    return (problem.mean + scatter).float()


def _noise_levels(prior: Prior, information: Tensor, count: int) -> list[float]:
    """Of `count` falling levels, those at which the data leave the denoiser a say, and the last.

    At level sigma, mode i has the Wiener gain `g = v / (v + sigma^2)`, and conditioning keeps the
    fraction `1 / (1 + information g sigma^2)` of the denoiser's guess of it.
    """
    denoiser, variances = prior.denoiser, prior.base.variances
    if denoiser.network is None and not denoiser.plain:
        return []
    if not (denoiser.plain or denoiser.sees_images):
        count *= _CALLS_WITHOUT_IMAGES
    sigmas = np.geomspace(denoiser.sigma_max, denoiser.sigma_min, count)
    squares = torch.from_numpy(sigmas**2).to(information)[:, None]
    gains = variances / (variances + squares)
    kept = (gains / (1 + information.clamp(min=0) * gains * squares)).sum(1) / gains.sum(1)
    overruled = 0 if denoiser.plain else int((kept < _LEAST_KEPT).sum())
    return sigmas[min(overruled, max(count - 2, 0)) :].tolist()


def _draw(information: Tensor, precision: Tensor, gradients: Tensor, unit: Tensor) -> Tensor:
    """From `N(P^-1 gradients, P^-1)`, where `P = information + diag(precision)`."""
    mild = (information.diagonal() / precision).sum() < _MILD
    total = information.to(torch.float32 if mild else torch.float64, copy=True)
    total.diagonal().add_(precision)
    root = cholesky(total)
    half = torch.linalg.solve_triangular(root.T, gradients.to(root), upper=True, left=False)
    return torch.linalg.solve_triangular(root, half + unit, upper=False, left=False).double()


def sample_moment(
    prior: Prior,
    evidence: Evidence,
    components: MixtureComponents,
    levels: int,
    random: RandomGenerator,
) -> Tensor:
    """A draw for each component: from the posterior, or from the prior if there is no `evidence`.

    They are the base's coefficients (n, rank), or a plain score model's standardised images.

    A diffusion reveals `w(t) = t c + B(t)`, where `B` is a Brownian motion and `t = sigma^-2`
    (stochastic localisation; Montanari 2023). Along each principal axis of the data's precision,
    the data are that very process at the time of that precision. Until then `w` is a Brownian
    bridge to them. After it, `w` steps towards a draw of `c` from `N(D(w / t), variances)`,
    conditioned on what the data have yet to reveal. This is exact for a Gaussian prior; and for any
    prior, as the steps shrink, if the data are as precise along every axis.
    """
    denoiser, base, prior_scales = prior.denoiser, prior.base, components.prior_scales.double()
    zeros = torch.zeros_like(components.centres, dtype=torch.float64)
    information, gradients = zeros.new_zeros(base.rank, base.rank), zeros
    if evidence is not None:
        information = evidence.information
        gradients = prior_scales[:, None] * evidence.slope(components.centres)

    def condition(
        guess: Tensor, precision: Tensor, gradients: Tensor, left: Callable[[float], Tensor]
    ) -> Tensor:
        drawn, unit = guess.double(), random(*guess.shape)
        for prior_scale in prior_scales.unique().tolist():
            rows, matrix = prior_scales == prior_scale, left(prior_scale)
            slopes = gradients[rows] - product(drawn[rows], matrix)
            drawn[rows] += _draw(matrix, precision, slopes, unit[rows])
        return drawn

    of_base = 1 / base.variances.double()
    c = condition(zeros.clone(), of_base, gradients, lambda scale: scale**2 * information)
    sigmas = _noise_levels(prior, information.diagonal() * prior_scales.median() ** 2, levels)
    if not sigmas:
        return components.of(c.float())
    strengths, axes = torch.linalg.eigh(information)
    ends, shown = prior_scales[:, None] ** 2 * strengths.clamp(min=0), gradients @ axes
    time, revealed = 0.0, zeros
    beyond = _BeyondTheBase(prior, evidence, len(c), random) if denoiser.plain else None
    for sigma in sigmas:
        later = sigma**-2
        bridged = ends.clamp(time, later) - time
        fraction, free = bridged / (ends - time).clamp(min=1e-300), later - time - bridged
        spread = (bridged * (1 - fraction) + free).clamp(min=0).sqrt()
        step = fraction * (shown - revealed) + free * (c @ axes) + spread * random(*c.shape)
        time, revealed = later, revealed + step
        noisy = (revealed @ axes.T / time).float()
        guess, variances, more = beyond(noisy, sigma) if beyond else _denoised(prior, noisy, sigma)

        def left(prior_scale: float, time: float = time) -> Tensor:
            unseen = prior_scale**2 * strengths - time
            return gram(axes[:, unseen > 0] * unseen[unseen > 0].sqrt())

        precision = of_base + time if variances is None else 1 / variances.double().mean(0)
        c = condition(guess, precision, ((shown - revealed) * (ends > time)) @ axes.T + more, left)
    return base.expand(c.float()) + beyond.rest if beyond else components.of(c.float())


def _denoised(prior: Prior, noisy: Tensor, sigma: float) -> tuple[Tensor, Tensor | None, float]:
    """The denoiser's mean and variances; the Wiener filter's, for a draw where it runs away."""
    denoiser, level = prior.denoiser, torch.full((1,), sigma, device=prior.device)
    # A U-Net only corrects the Wiener filter, so three digits of its answer are enough.
    halved = prior.device.type == "cpu" and has_bfloat16() and denoiser.sees_images
    with torch.autocast("cpu", torch.bfloat16, enabled=halved):
        answers = [denoiser.moments(part, level) for part in noisy.split(BATCH)]
    gain = prior.base.variances / (prior.base.variances + sigma**2)
    guess, wiener, error = torch.cat([mean for mean, _ in answers]), gain * noisy, gain * sigma**2
    usual = (1 + wiener.square() / prior.base.variances).sum(1, keepdim=True)
    sane = ((guess - wiener).square() / error).sum(1, keepdim=True) < _RUNAWAY**2 * usual
    variances = [each for _, each in answers if each is not None]
    spread = (
        torch.cat(variances).where(sane, error).fmin(_RUNAWAY**2 * error) if variances else None
    )
    return guess.where(sane, wiener), spread, 0.0


class _BeyondTheBase:
    """A plain score model's images outside the base's span, which the data do not move."""

    def __init__(self, prior: Prior, evidence: Evidence, n: int, random: RandomGenerator) -> None:
        self.prior, self.evidence, self.random, self.sigma = prior, evidence, random, np.inf
        self.noisy = self.rest = torch.zeros(n, PSF_SIZE, PSF_SIZE, device=prior.device)

    def __call__(self, coefficients: Tensor, sigma: float) -> tuple[Tensor, None, Tensor | float]:
        base, kept = self.prior.base, (sigma / self.sigma) ** 2
        x = self.rest + kept * (self.noisy - self.rest)
        x += sigma * (1 - kept) ** 0.5 * self.random(*self.rest.shape)
        self.noisy, self.sigma = x + base.expand(coefficients - base.project(x)), sigma
        level = torch.full((1,), sigma, device=x.device)
        images = torch.cat([self.prior.denoiser(part, level) for part in self.noisy.split(BATCH)])
        guess = base.project(images)
        self.rest = images - base.expand(guess)
        if self.evidence is None:
            return guess, None, 0.0
        return guess, None, self.evidence.slope(images) - self.evidence.slope(guess)
