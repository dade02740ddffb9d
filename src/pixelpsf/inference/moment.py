"""The `moment` sampler: diffusion over PSF mode coefficients, conditioned in closed form.

A Gaussian prior does not represent individual template PSFs, so the prior may be a mixture with one
component for each pair of a template and a scale `t`. The coefficients of a PSF are then
`sqrt(1 - t²) template + t c`, where `c` is a draw from the prior. The weights add in quadrature
because `c` has the same scatter as the templates.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pixelpsf.inference.discrepancy import draw_discrepancy
from pixelpsf.inference.linear import LinearProblem
from pixelpsf.numerics.algebra import cholesky, divide_by_lower, divide_by_upper, gram, product
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.numerics.threads import has_bfloat16
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import PSF_SIZE

# The widths t of the mixture prior's equally weighted components, relative to the prior's width.
_MIXTURE_SCALES = (0.25, 0.4, 0.65, 1.0, 1.5)
# The number of draws per network call. Larger batches use more memory and are no faster.
BATCH_SIZE = 32
# Single precision is used while the ratio of data precision to prior precision, summed over the
# modes, is below this limit. The rounding error is then below 0.1%.
_MAX_FLOAT32_CONDITION = 1e4
# Network calls dominate the run time, so a noise level is skipped if conditioning on the data would
# retain less than this fraction of the network's estimate.
_MIN_KEPT_FRACTION = 1 / 3
# The factor on the number of noise levels for an MLP, which is much cheaper to call than a U-Net.
_MLP_LEVELS_FACTOR = 4
# A network can diverge on inputs unlike its training set. Its correction to the Wiener filter is
# normally about as large as that filter's error, and is rejected if it is this many times larger.
_MAX_CORRECTION = 10


class GaussianLikelihood(NamedTuple):
    """The log likelihood `gradient @ c - c @ information @ c / 2` of PSF mode coefficients `c`."""

    information: Tensor
    gradient: Tensor


class MixtureComponents(NamedTuple):
    """The mixture-prior component of each of n draws: `centres` (n, modes) and `scales` (n,)."""

    centres: Tensor
    scales: Tensor

    @classmethod
    def single(cls, prior: Prior, n: int) -> "MixtureComponents":
        """Return components for n draws from a prior without a mixture: centre 0 and scale 1."""
        centres = torch.zeros(n, prior.base.rank, device=prior.device)
        return cls(centres, torch.ones_like(centres[:, 0]))

    def apply(self, coefficients: Tensor) -> Tensor:
        """Shift and scale PSF mode coefficients (n, modes) by each draw's centre and scale."""
        return self.centres + self.scales[:, None] * coefficients


def draw_components(
    prior: Prior, problem: LinearProblem | None, n: int, random: RandomGenerator
) -> MixtureComponents:
    """Draw n mixture components in proportion to their evidence under the prior's Gaussian part.

    If `problem` is None, all components are equally likely.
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
    """Draw from the product of a diffusion prior and a Gaussian likelihood (None for no data).

    The diffusion is written as stochastic localisation (Montanari 2023): `w(t) = t c + B(t)`, where
    `c` holds the PSF mode coefficients, `B` is a Brownian motion and `t = sigma^-2`. Along each
    principal axis of the likelihood's precision, the data are equivalent to observing `w` at the
    time equal to that precision. Before that time, `w` follows a Brownian bridge to the data.
    Afterwards, `w` steps towards a draw of `c` from the Gaussian `N(D(w / t), variances)` of the
    denoiser `D`, conditioned on the part of the data that `w` does not yet contain. The method is
    exact for a Gaussian prior. It is exact for any prior in the limit of small steps, if the data
    are equally precise along every axis. The wide prior is applied to any telescope, so the data
    may also move its draws away from the simulated PSFs; see `discrepancy`.

    `levels` noise levels span the denoiser's range. The result is coefficients (n, modes), or
    standardised PSFs (n, 128, 128) if the denoiser acts on whole images (`denoiser.plain`).
    """
    base, scales = prior.base, components.scales.double()
    c = w = torch.zeros_like(components.centres, dtype=torch.float64)
    likelihood = likelihood or GaussianLikelihood(c.new_zeros(base.rank, base.rank), c[0])
    # The coefficients c of each draw are relative to the centre and scale of its mixture component.
    information = likelihood.information
    gradients = likelihood.gradient - product(components.centres.double(), information)
    gradients *= scales[:, None]

    # Initialise c with a draw from the posterior under the prior's Gaussian part.
    base_precision, unique_scales = 1 / base.variances.double(), scales.unique().tolist()
    informations = {scale: scale**2 * information for scale in unique_scales}
    c = _draw_conditioned(c, base_precision, gradients, informations, scales, random)
    sigmas = _noise_levels(prior, information.diagonal() * scales.median() ** 2, levels)
    if not sigmas:
        return components.apply(c.float())

    # Along each principal axis of the precision, the data fix the state w = w_data at time t_data.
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

        # Condition only on the part of the data that the diffusion state w does not yet contain.
        gradients = ((w_data - w) * (t_data > t)) @ axes.T
        if plain and isinstance(likelihood, LinearProblem):
            gradients -= likelihood.observe(base.scale * plain.outside).double() @ likelihood.design
        for scale in unique_scales:
            remaining = scale**2 * eigenvalues - t
            informations[scale] = gram(axes[:, remaining > 0] * remaining[remaining > 0].sqrt())
        c = _draw_conditioned(mean, precision, gradients, informations, scales, random)
    if prior.is_wide and information.any():
        gradients = likelihood.gradient - product(c, information)
        c = c + draw_discrepancy(information, gradients, base.variances, random)
    return base.expand(c.float()) + plain.outside if plain else components.apply(c.float())


def _noise_levels(prior: Prior, information: Tensor, count: int) -> list[float]:
    """Return decreasing noise levels, omitting the first ones, at which the data dominate.

    At level sigma, mode i of prior variance `v` has the Wiener gain `g = v / (v + sigma²)`, and
    conditioning on the data retains the fraction `1 / (1 + information[i] g sigma²)` of the
    denoiser's estimate for that mode. The last two levels are always included. The list is empty if
    there is no network.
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

    `means` and `gradients` are (n, modes), and `precision` (modes,) is a diagonal. Row i uses the
    information matrix `informations[scales[i]]`.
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
    """Return the denoised PSF mode coefficients (n, modes), and their variances if predicted.

    For any draw in which the network diverges, the Wiener filter's values are returned instead.
    """
    denoiser, level = prior.denoiser, torch.full((1,), sigma, device=prior.device)
    # bfloat16 is precise enough, because the U-Net outputs only a correction to the Wiener filter.
    use_bfloat16 = prior.device.type == "cpu" and has_bfloat16() and denoiser.sees_images
    with torch.autocast("cpu", torch.bfloat16, enabled=use_bfloat16):
        batches = [denoiser.moments(batch, level) for batch in noisy.split(BATCH_SIZE)]
    means, variances = zip(*batches, strict=True)
    gain = prior.base.variances / (prior.base.variances + sigma**2)
    mean, wiener, wiener_variance = torch.cat(means), gain * noisy, gain * sigma**2
    limit = _MAX_CORRECTION**2 * (1 + wiener.square() / prior.base.variances).sum(1, keepdim=True)
    stable = ((mean - wiener).square() / wiener_variance).sum(1, keepdim=True) < limit
    if variances[0] is None:
        return mean.where(stable, wiener), None
    variance = torch.cat(variances).where(stable, wiener_variance)
    return mean.where(stable, wiener), variance.fmin(_MAX_CORRECTION**2 * wiener_variance)


class _PlainDenoiser:
    """An adapter that lets a score model of whole images denoise PSF mode coefficients.

    The model needs complete images, so this class also samples the image component that the modes
    do not span, by ancestral sampling without the data. `outside` (n, 128, 128) estimates it.
    """

    def __init__(self, prior: Prior, n: int, random: RandomGenerator) -> None:
        self.prior, self.random, self.sigma = prior, random, np.inf
        self.noisy = self.outside = torch.zeros(n, PSF_SIZE, PSF_SIZE, device=prior.device)

    def __call__(self, coefficients: Tensor, sigma: float) -> Tensor:
        """Denoise coefficients (n, modes). `sigma` must decrease from one call to the next."""
        base, kept = self.prior.base, (sigma / self.sigma) ** 2
        x = self.outside + kept * (self.noisy - self.outside)
        x += sigma * (1 - kept) ** 0.5 * self.random(*x.shape)
        self.noisy, self.sigma = x + base.expand(coefficients - base.project(x)), sigma
        level = torch.full((1,), sigma, device=x.device)
        images = torch.cat([self.prior.denoiser(x, level) for x in self.noisy.split(BATCH_SIZE)])
        mean = base.project(images)
        self.outside = images - base.expand(mean)
        return mean
