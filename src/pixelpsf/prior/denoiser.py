"""The denoiser `D(x, sigma) = E[z | x]` of `x = z + sigma n`. The score is `(D - x) / sigma²`.

An adapter connects the Wiener filter to a neural network (the backbone), whose input and output
sizes are the adapter's `ports`. It takes the backbone, noisy coefficients (n, rank) and their
Wiener gains, and returns a `Correction` to the Wiener estimate.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from pixelpsf.numerics.algebra import product
from pixelpsf.prior.backbone import Network, Ports, build_network
from pixelpsf.prior.gaussian import GaussianBase
from pixelpsf.prior.options import Architecture
from pixelpsf.psf.grid import PSF_SIZE

# A network with its noise level already bound, which maps (images, features) to (images, features).
Backbone = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
# A correction (n, rank) to the Wiener estimate, in units of the Wiener filter's RMS error; and the
# log (n, rank) of the predicted error variance over the Wiener filter's, or None if not predicted.
Correction = tuple[Tensor, Tensor | None]

# The default maximum noise level, in standard deviations of the leading mode. Stronger noise hides
# any structure that a network could recover.
_SIGMA_MAX_FACTOR = 3

# Changing a constant below invalidates the trained networks. `_SIDE` is the side of the images in
# `AnyBaseAdapter`: half the PSF's, since the modes have no finer detail.
_SIDE = PSF_SIZE // 2
# The side of the central region, where most PSF error lies, that also feeds the dense layers.
_CORE_SIDE = 24
_CORE = slice((_SIDE - _CORE_SIDE) // 2, (_SIDE + _CORE_SIDE) // 2)
# The number of groups that modes are pooled into, by octaves of their index: 1, 2, 4, ... 256.
_N_OCTAVES = 9
# The mean PSF is clipped at this fraction of its peak, to keep ratios and logarithms finite.
_MEAN_FLOOR = 1e-7
# Scale the network's output down: a smooth image sums over many samples, destabilising training.
_OUTPUT_GAIN = 1 / 8
# The limit on the absolute natural log of a factor by which the network scales a variance.
_MAX_LOG_RATIO = 12


class Denoiser(nn.Module):
    """The Wiener filter of a Gaussian model (`base`), plus a correction from a neural network.

        D(x, sigma) = g x + sigma sqrt(g) F(x, sigma),    g = v / (v + sigma²)

    Here `x` are the noisy PCA coefficients, `v` their prior variances, and `F` the network with its
    adapter. This is the preconditioning of Karras et al. (2022), with a `sigma_data` for each mode.
    With the architecture's `gaussian_base` off it is a `plain` score model, as in Stone et al.:
    the same equation on whole images, with `v = 1`.

    `network` is a trained network, the architecture of a new one, or None for `F = 0`.
    `sigma_range` bounds the training noise levels, and by default spans the modes' amplitudes.
    """

    def __init__(
        self,
        base: GaussianBase,
        network: Network | Architecture | None = None,
        sigma_range: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        self.base = base
        architecture = network.architecture if isinstance(network, Network) else network
        self.architecture = architecture
        smallest, largest = base.variances[[-1, 0]].sqrt().tolist()
        self.sigma_min: float = sigma_range[0] if sigma_range else smallest
        self.sigma_max: float = sigma_range[1] if sigma_range else _SIGMA_MAX_FACTOR * largest
        self.plain = architecture is not None and not architecture.gaussian_base
        self.adapter = None if architecture is None or self.plain else _adapter(base, architecture)
        if isinstance(network, Architecture):
            ports = self.adapter.ports if self.adapter else Ports(PSF_SIZE, 1, 1, 0, 0)
            network = build_network(network, ports)
        self.trained = network  # With its architecture, for reuse with another PCA model.
        self.network = network.backbone if network else None

    @property
    def sees_images(self) -> bool:
        """Whether the network takes images as input, which makes each call expensive."""
        return self.architecture is not None and self.architecture.images

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        """Denoise standardised PSFs (n, 128, 128), given noise levels of shape (n,) or (1,)."""
        if self.plain:
            return self._plain(x, sigma)
        return self.base.expand(self.denoise_coefficients(self.base.project(x), sigma))

    def denoise_coefficients(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        """Denoise PCA coefficients (n, rank). The prior has zero variance outside their span."""
        return self.moments(noisy, sigma)[0]

    def moments(self, noisy: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the posterior mean and variance (n, rank) of the noise-free PCA coefficients.

        `sigma` has shape (n,) or (1,). The variance is None unless the network predicts it.
        """
        variances = self.base.variances
        gain = variances / (variances + sigma[:, None] ** 2)
        wiener, error = gain * noisy, sigma[:, None] * gain.sqrt()
        if self.network is None or self.adapter is None:
            return wiener, None
        backbone, level = self.network, self._log_sigma(sigma)
        correction, logs = self.adapter(lambda *inputs: backbone(*inputs, level), noisy, gain)
        return wiener + error * correction, None if logs is None else error**2 * logs.exp()

    def reference_error(self, sigma: Tensor) -> Tensor:
        """Return the untrained denoiser's expected sum of squared errors, at noise levels (n,)."""
        if self.plain:
            return PSF_SIZE**2 * sigma**2 / (1 + sigma**2)
        return (1 / self.base.variances + sigma[:, None] ** -2).reciprocal().sum(1)

    def _plain(self, x: Tensor, sigma: Tensor) -> Tensor:
        assert self.network is not None
        noise = sigma[:, None, None]
        c_in = (1 + noise**2).rsqrt()
        no_features = x.new_empty(len(x), 0)
        image, _ = self.network((x * c_in)[:, None], no_features, self._log_sigma(sigma))
        return x * c_in**2 + noise * c_in * image[:, 0]

    def _log_sigma(self, sigma: Tensor) -> Tensor:
        return sigma.clamp(self.sigma_min, self.sigma_max).log()


def _asinh(values: Tensor) -> Tensor:
    """Compute asinh to an absolute error of machine epsilon, faster than torch does on a CPU."""
    return (values.abs() + (values.square() + 1).sqrt()).log().copysign(values)


class CoefficientAdapter:
    """An adapter for a network that maps PCA coefficients to the parameters of a Gaussian prior.

    The network outputs a mean `m` and a factor `w` on the PCA variance `v`. The estimate from noisy
    coefficients `x` is `m + g (x - m)`, with `g = w v / (w v + sigma²)`. A third output scales the
    estimate's variance, `g sigma²`.
    """

    def __init__(self, base: GaussianBase) -> None:
        self.base, self.ports = base, Ports(0, 0, 0, base.rank, 3 * base.rank)

    def __call__(self, network: Backbone, noisy: Tensor, gain: Tensor) -> Correction:
        estimate = gain * noisy / self.base.variances.sqrt()
        no_images = noisy.new_empty(len(noisy), 0, 0, 0)
        mean, log_width, log_error = network(no_images, estimate)[1].float().chunk(3, 1)
        width = log_width.clamp(-_MAX_LOG_RATIO, _MAX_LOG_RATIO).exp()
        noise_share = (1 - gain).clamp(min=1e-7)
        total = noise_share + width * gain
        correction = noise_share.sqrt() * (mean + (width - 1) * estimate) / total
        log_error = log_error.clamp(-_MAX_LOG_RATIO, _MAX_LOG_RATIO)
        return correction, (width / total).detach().log() + log_error


class SingleBaseAdapter:
    """An adapter that feeds images and leading coefficients to a network tied to one PCA model."""

    def __init__(self, base: GaussianBase, dense_modes: int) -> None:
        self.base, self.n_dense = base, min(dense_modes, base.rank)
        self.ports = Ports(PSF_SIZE, 2, 1, self.n_dense, self.n_dense)

    def __call__(self, network: Backbone, noisy: Tensor, gain: Tensor) -> Correction:
        base, wiener = self.base, gain * noisy
        # Two unit-variance inputs: the Wiener estimate, and a whitened copy that brings out detail.
        whitened = wiener / base.variances.sqrt()
        views = [
            wiener * (gain * base.variances).sum(1, keepdim=True).rsqrt(),
            whitened * gain.sum(1, keepdim=True).rsqrt(),
        ]
        images = base.expand(PSF_SIZE * torch.stack(views, 1))
        image, dense = network(images, whitened[:, : self.n_dense])
        correction = base.project(image[:, 0]) * (math.sqrt(base.rank) / PSF_SIZE)
        return correction + functional.pad(dense, (0, base.rank - self.n_dense)), None


class AnyBaseAdapter:
    """An adapter for a network that works with any Gaussian base (PCA model).

    The inputs are images and the power in each octave of modes, but never individual coefficients.
    The outputs are an additive correction image; an image of log-density gradients, which the
    Wiener covariance converts to a correction; and a change in each octave's variance.
    """

    ports = Ports(
        side=_SIDE,
        images_in=6,
        images_out=2,
        features_in=2 * _CORE_SIDE**2 + 2 * (_CORE_SIDE // 2) ** 2 + 2 * _N_OCTAVES,
        features_out=2 * _CORE_SIDE**2 + _N_OCTAVES,
    )

    def __init__(self, base: GaussianBase) -> None:
        octave = torch.arange(1.0, base.rank + 1).log2().clamp(max=_N_OCTAVES - 1)
        self.octaves = (1 - (octave[:, None] - torch.arange(_N_OCTAVES)).abs()).clamp(min=0)
        self.base = base

    def __call__(self, network: Backbone, noisy: Tensor, gain: Tensor) -> Correction:
        (modes, squares), variances = self.base.coarse_modes(), self.base.variances
        octaves = self.octaves.to(modes)
        mean, scale = (image[::2, ::2].flatten() for image in (self.base.mean, self.base.scale))
        mean = mean.clamp(min=_MEAN_FLOOR * float(mean.max()))
        # Cap the Wiener gain at the lowest training noise level, below which inputs would diverge.
        gain = gain.minimum(variances / (variances + variances[-1]))
        wiener_variance, unit = variances * (1 - gain), noisy * (gain / variances).sqrt()
        # Images of the Wiener estimate, and of a whitened copy that brings out fine detail.
        estimates = product(torch.stack([gain * noisy, gain.sqrt() * unit]), modes)
        # The expected RMS per sample of both estimate images, and of the Wiener filter's error.
        powers = torch.stack([gain * variances, gain, wiener_variance])
        spreads = (product(powers, squares) + 1e-20).sqrt()
        error, change = scale * spreads[2], scale * estimates[0]
        views = torch.broadcast_tensors(
            *(estimates / spreads[:2]),
            (mean / mean.max()).log() / 4 + 1,
            (error / mean).log() / 2 + 1,
            _asinh((mean + change) / error) / 2 - 1,
            _asinh(change * (3 / mean)),
        )
        images = torch.stack(views, 1).unflatten(2, (_SIDE, _SIDE))
        core, measured = images[..., _CORE, _CORE], gain @ octaves + 1e-3
        power = ((gain * (unit**2 - 1)) @ octaves / measured.sqrt()).asinh()
        coverage = (measured / (octaves.sum(0) + 1)).expand_as(power)
        features = [core[:, :2].flatten(1), core[:, 2:4, ::2, ::2].flatten(1), power, coverage]

        output, dense = network(images, torch.cat(features, 1))
        middle, widening = dense.split([2 * _CORE_SIDE**2, _N_OCTAVES], 1)
        middle = functional.pad(middle.unflatten(1, (2, _CORE_SIDE, -1)), [_CORE.start] * 4)
        changes, gradients = (output + middle).flatten(2).unbind(1)
        changes, gradients = product(torch.stack([changes, gradients / (2 * spreads[2])]), modes.T)
        widening = widening @ octaves.T * (gain * (1 - gain)).sqrt() * unit
        return _OUTPUT_GAIN * (changes + wiener_variance.sqrt() * gradients) + widening, None


def _adapter(
    base: GaussianBase, architecture: Architecture
) -> AnyBaseAdapter | CoefficientAdapter | SingleBaseAdapter:
    if not architecture.images:
        return CoefficientAdapter(base)
    if architecture.any_base:
        return AnyBaseAdapter(base)
    return SingleBaseAdapter(base, architecture.dense_modes)
