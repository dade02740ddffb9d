"""The `moment` sampler: diffusion in the base's coefficients, conditioned in closed form.

Its prior may be a mixture, with a component for each template and each of a few scales, since a
Gaussian base knows nothing of single templates. A PSF's coefficients are then
`sqrt(1 - t²) template + t c`, where `t` is the component's scale and `c` a draw of the prior. That
draw has the templates' own scatter, so the two parts add in quadrature.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pixelpsf.inference.linear import LinearProblem
from pixelpsf.numerics.algebra import cholesky, divide_by_lower, divide_by_upper, gram, product
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.numerics.threads import has_bfloat16
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import PSF_SIZE

# Widths t of a mixture's components, over the prior's. Each is as likely as the others.
_MIXTURE_SCALES = (0.25, 0.4, 0.65, 1.0, 1.5)
# Draws that pass through the network together; more would only take memory.
BATCH_SIZE = 32
# While the data outweigh the prior by less than this, single precision errs by under a thousandth.
_MAX_FLOAT32_CONDITION = 1e4
# The network takes most of the time, so it is not called where less of its output would be kept.
_MIN_KEPT_FRACTION = 1 / 3
# A network that sees no image is so cheap that it gets this many times as many noise levels.
_MLP_LEVELS_FACTOR = 4
# Far from all that it was trained on, a network can diverge. A sound correction is about as large
# as the Wiener filter's error, and never this many times that.
_MAX_CORRECTION = 10


class GaussianLikelihood(NamedTuple):
    """The log likelihood `gradient @ c - c @ information @ c / 2` of the base's coefficients."""

    information: Tensor
    gradient: Tensor


class MixtureComponents(NamedTuple):
    """The components of n draws: their `centres` (n, rank) and `scales` (n,)."""

    centres: Tensor
    scales: Tensor

    @classmethod
    def single(cls, prior: Prior, n: int) -> "MixtureComponents":
        """Give n draws the one component of a prior that is no mixture: centre 0 and scale 1."""
        centres = torch.zeros(n, prior.base.rank, device=prior.device)
        return cls(centres, torch.ones_like(centres[:, 0]))

    def apply(self, coefficients: Tensor) -> Tensor:
        """Shift and scale draws (n, rank) of the prior into draws of the components."""
        return self.centres + self.scales[:, None] * coefficients


def draw_components(
    prior: Prior, problem: LinearProblem | None, n: int, random: RandomGenerator
) -> MixtureComponents:
    """Draw mixture components in proportion to their evidence under the Gaussian base.

    Parameters
    ----------
    prior : Prior
        It is a mixture if it is `placed` and has a grid of templates.
    problem : LinearProblem or None
        The star's. With None, all components are equally likely.
    n : int
        How many to draw.
    random : RandomGenerator
        The source of the choices.

    Returns
    -------
    MixtureComponents
        One for each draw.
    """
    if (templates := prior.field_coefficients) is None or not prior.placed:
        return MixtureComponents.single(prior, n)
    scales = torch.tensor(_MIXTURE_SCALES, device=prior.device)
    centres = (1 - scales**2).clamp(min=0).sqrt()[:, None, None] * templates.to(scales)
    log_evidence = torch.zeros(centres.shape[:2])
    if problem is not None:
        log_evidence = torch.stack(list(map(problem.log_evidence, centres, _MIXTURE_SCALES))).cpu()
    probabilities = log_evidence.double().flatten().softmax(0).numpy()
    chosen = torch.from_numpy(random.rng.choice(len(probabilities), n, p=probabilities))
    return MixtureComponents(centres.flatten(0, 1)[chosen], scales[chosen // len(templates)])


def sample_moment(
    prior: Prior,
    likelihood: LinearProblem | GaussianLikelihood | None,
    components: MixtureComponents,
    levels: int,
    random: RandomGenerator,
) -> Tensor:
    """Draw from the product of a diffusion prior and a Gaussian likelihood.

    A diffusion reveals `w(t) = t c + B(t)`, where `B` is a Brownian motion and `t = sigma^-2`
    (stochastic localisation; Montanari 2023). Along each principal axis of the likelihood's
    precision, the data are that very process at the time equal to that precision. Until then `w`
    is a Brownian bridge to them. After it, `w` steps towards a draw of `c` from the denoiser's
    Gaussian `N(D(w / t), variances)`, conditioned on what the data have yet to reveal. This is
    exact for a Gaussian prior; and for any prior, as the steps shrink, if the data are equally
    precise along every axis.

    Parameters
    ----------
    prior : Prior
        Its denoiser is `D`.
    likelihood : LinearProblem, GaussianLikelihood or None
        With None, the draws are from the prior.
    components : MixtureComponents
        The component of the prior for each of n draws.
    levels : int
        How many noise levels span the denoiser's range.
    random : RandomGenerator
        The source of noise.

    Returns
    -------
    Tensor
        The base's coefficients (n, rank); or, for a plain score model, standardised PSFs
        (n, 128, 128).
    """
    base, scales = prior.base, components.scales.double()
    c = w = torch.zeros_like(components.centres, dtype=torch.float64)
    likelihood = likelihood or GaussianLikelihood(c.new_zeros(base.rank, base.rank), c[0])
    # In each draw, c is relative to the centre and scale of its component.
    information = likelihood.information
    gradients = likelihood.gradient - product(components.centres.double(), information)
    gradients *= scales[:, None]

    # The first estimate is from the posterior under the Gaussian base.
    base_precision, unique_scales = 1 / base.variances.double(), scales.unique().tolist()
    informations = {scale: scale**2 * information for scale in unique_scales}
    c = _draw_conditioned(c, base_precision, gradients, informations, scales, random)
    sigmas = _noise_levels(prior, information.diagonal() * scales.median() ** 2, levels)
    if not sigmas:
        return components.apply(c.float())

    # Along these axes, the data say that w = w_data at time t_data.
    eigenvalues, axes = torch.linalg.eigh(information)
    t_data, w_data = scales[:, None] ** 2 * eigenvalues.clamp(min=0), gradients @ axes
    plain = _PlainDenoiser(prior, len(c), random) if prior.denoiser.plain else None
    t = 0.0
    for sigma in sigmas:
        t_next = sigma**-2
        bridged = t_data.clamp(t, t_next) - t
        fraction, free = bridged / (t_data - t).clamp(min=1e-300), t_next - t - bridged
        spread = (bridged * (1 - fraction) + free).clamp(min=0).sqrt()
        step = fraction * (w_data - w) + free * (c @ axes) + spread * random(*c.shape)
        t, w = t_next, w + step

        noisy = (w @ axes.T / t).float()
        mean, variances = (plain(noisy, sigma), None) if plain else _denoise(prior, noisy, sigma)
        precision = base_precision + t if variances is None else 1 / variances.double().mean(0)

        # Condition on what is left of the data once w has revealed its part.
        gradients = ((w_data - w) * (t_data > t)) @ axes.T
        if plain and isinstance(likelihood, LinearProblem):
            gradients -= likelihood.observe(base.scale * plain.outside).double() @ likelihood.design
        for scale in unique_scales:
            left = scale**2 * eigenvalues - t
            informations[scale] = gram(axes[:, left > 0] * left[left > 0].sqrt())
        c = _draw_conditioned(mean, precision, gradients, informations, scales, random)
    return base.expand(c.float()) + plain.outside if plain else components.apply(c.float())


def _noise_levels(prior: Prior, information: Tensor, count: int) -> list[float]:
    """List falling noise levels, less the first ones at which the data overrule the denoiser.

    At level sigma, mode i has the Wiener gain `g = v / (v + sigma²)`, and conditioning keeps the
    fraction `1 / (1 + information[i] g sigma²)` of the denoiser's estimate of it. The last two
    levels always stay. A Gaussian prior needs none.
    """
    denoiser, variances = prior.denoiser, prior.base.variances
    if denoiser.network is None and not denoiser.plain:
        return []
    if not (denoiser.plain or denoiser.sees_images):
        count *= _MLP_LEVELS_FACTOR
    sigmas = np.geomspace(denoiser.sigma_max, denoiser.sigma_min, count)
    squares = torch.from_numpy(sigmas**2).to(information)[:, None]
    gains = variances / (variances + squares)
    kept = (gains / (1 + information.clamp(min=0) * gains * squares)).sum(1) / gains.sum(1)
    skipped = 0 if denoiser.plain else int((kept < _MIN_KEPT_FRACTION).sum())
    return sigmas[min(skipped, max(count - 2, 0)) :].tolist()


def _draw_conditioned(
    means: Tensor,
    precision: Tensor,
    gradients: Tensor,
    informations: dict[float, Tensor],
    scales: Tensor,
    random: RandomGenerator,
) -> Tensor:
    """Draw each row `c` from `N(mean, 1 / precision) exp(gradient @ c - c @ information @ c / 2)`.

    `means` and `gradients` are (n, rank), and the diagonal `precision` is (rank,). Row i has the
    information `informations[scales[i]]`.
    """
    draws, noise = means.to(torch.float64, copy=True), random(*means.shape)
    for scale, information in informations.items():
        rows = scales == scale
        well_conditioned = (information.diagonal() / precision).sum() < _MAX_FLOAT32_CONDITION
        total = information.to(torch.float32 if well_conditioned else torch.float64, copy=True)
        total.diagonal().add_(precision)
        root = cholesky(total)
        at_means = gradients[rows] - product(draws[rows], information)
        draws[rows] += divide_by_lower(root, divide_by_upper(root, at_means.to(root)) + noise[rows])
    return draws


def _denoise(prior: Prior, noisy: Tensor, sigma: float) -> tuple[Tensor, Tensor | None]:
    """Return the denoiser's means (n, rank), and its variances if it predicts them.

    In a draw where the network diverges, the Wiener filter's stand in for them.
    """
    denoiser, level = prior.denoiser, torch.full((1,), sigma, device=prior.device)
    # A U-Net only corrects the Wiener filter, so three digits of its output are enough.
    halved = prior.device.type == "cpu" and has_bfloat16() and denoiser.sees_images
    with torch.autocast("cpu", torch.bfloat16, enabled=halved):
        batches = [denoiser.moments(batch, level) for batch in noisy.split(BATCH_SIZE)]
    means, variances = zip(*batches, strict=True)
    gain = prior.base.variances / (prior.base.variances + sigma**2)
    mean, wiener, wiener_variance = torch.cat(means), gain * noisy, gain * sigma**2
    limit = _MAX_CORRECTION**2 * (1 + wiener.square() / prior.base.variances).sum(1, keepdim=True)
    sound = ((mean - wiener).square() / wiener_variance).sum(1, keepdim=True) < limit
    if variances[0] is None:
        return mean.where(sound, wiener), None
    variance = torch.cat(variances).where(sound, wiener_variance)
    return mean.where(sound, wiener), variance.fmin(_MAX_CORRECTION**2 * wiener_variance)


class _PlainDenoiser:
    """A plain score model, as a denoiser of the base's coefficients.

    Such a model needs whole images. So this diffuses their part outside the base's span too, by
    ancestral sampling without the data, and keeps its latest estimate as `outside` (n, 128, 128).
    """

    def __init__(self, prior: Prior, n: int, random: RandomGenerator) -> None:
        self.prior, self.random, self.sigma = prior, random, np.inf
        self.noisy = self.outside = torch.zeros(n, PSF_SIZE, PSF_SIZE, device=prior.device)

    def __call__(self, coefficients: Tensor, sigma: float) -> Tensor:
        """Denoise coefficients (n, rank), at a lower noise level than the last call's."""
        base, kept = self.prior.base, (sigma / self.sigma) ** 2
        x = self.outside + kept * (self.noisy - self.outside)
        x += sigma * (1 - kept) ** 0.5 * self.random(*x.shape)
        self.noisy, self.sigma = x + base.expand(coefficients - base.project(x)), sigma
        level = torch.full((1,), sigma, device=x.device)
        images = torch.cat([self.prior.denoiser(x, level) for x in self.noisy.split(BATCH_SIZE)])
        mean = base.project(images)
        self.outside = images - base.expand(mean)
        return mean
