"""The denoiser `D(z + sigma n, sigma) = E[z]`, whose score is `(D(x) - x) / sigma^2`."""

from torch import Tensor, nn

from pixelpsf.options.training import Architecture
from pixelpsf.prior.adapters import Answer, AnyBase, Coefficients, OwnBase
from pixelpsf.prior.backbone import Network, Ports, new_network
from pixelpsf.prior.gaussian import GaussianBase
from pixelpsf.psf.raster import PSF_SIZE

_PLAIN_PORTS = Ports(PSF_SIZE, 1, 1, 0, 0)
# Noise of this many times the base's widest mode hides all that a network could add.
_ABOVE_THE_BASE = 3


def _adapter(base: GaussianBase, architecture: Architecture) -> AnyBase | OwnBase | Coefficients:
    if not architecture.images:
        return Coefficients(base)
    return AnyBase(base) if architecture.any_base else OwnBase(base, architecture.dense_modes)


class Denoiser(nn.Module):
    """The base's Wiener filter plus a network's correction.

    `network` is a trained one, or the architecture of a new one. Without it this is the Wiener
    filter alone. With `gaussian_base` off it is a plain score model with the preconditioning of
    Karras et al. (2022).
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
        self.sigma_max: float = sigma_range[1] if sigma_range else _ABOVE_THE_BASE * largest
        self.plain = architecture is not None and not architecture.gaussian_base
        self.adapter = None if architecture is None or self.plain else _adapter(base, architecture)
        if isinstance(network, Architecture):
            network = new_network(network, self.adapter.ports if self.adapter else _PLAIN_PORTS)
        self.network = network.backbone if network else None

    @property
    def trained(self) -> Network | None:
        """Its network, to give to another base."""
        if self.network is None or self.architecture is None:
            return None
        return Network(self.network, self.architecture)

    @property
    def sees_images(self) -> bool:
        return self.architecture is not None and self.architecture.images

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        """Denoise standardised images (n, 128, 128) at noise levels (n,), or all at one (1,)."""
        if self.plain:
            return self._plain(x, sigma)
        return self.base.expand(self.denoise_coefficients(self.base.project(x), sigma))

    def denoise_coefficients(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        """The same in the base's coefficients (n, rank), outside which the prior has no width."""
        return self.moments(noisy, sigma)[0]

    def moments(self, noisy: Tensor, sigma: Tensor) -> Answer:
        """That mean, and the coefficients' variances about it, if the network predicts them."""
        variances = self.base.variances
        gain = variances / (variances + sigma[:, None] ** 2)
        wiener, error = gain * noisy, sigma[:, None] * gain.sqrt()
        if self.network is None or self.adapter is None:
            return wiener, None
        backbone, level = self.network, self._log_sigma(sigma)
        correction, logs = self.adapter(lambda *inputs: backbone(*inputs, level), noisy, gain)
        return wiener + error * correction, None if logs is None else error**2 * logs.exp()

    def reference_error(self, sigma: Tensor) -> Tensor:
        """Expected squared error (n,) of the untrained denoiser, summed over the image."""
        if self.plain:
            return PSF_SIZE**2 * sigma**2 / (1 + sigma**2)
        return (1 / self.base.variances + sigma[:, None] ** -2).reciprocal().sum(1)

    def _plain(self, x: Tensor, sigma: Tensor) -> Tensor:
        assert self.network is not None
        noise = sigma[:, None, None]
        norm = (1 + noise**2).rsqrt()
        no_features = x.new_empty(len(x), 0)
        image, _ = self.network((x * norm)[:, None], no_features, self._log_sigma(sigma))
        return x * norm**2 + noise * norm * image[:, 0]

    def _log_sigma(self, sigma: Tensor) -> Tensor:
        return sigma.clamp(self.sigma_min, self.sigma_max).log()
