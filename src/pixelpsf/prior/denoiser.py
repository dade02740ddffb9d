"""The denoiser `D(z + sigma n, sigma) = E[z]`, whose score is `(D(x) - x) / sigma^2`."""

from functools import partial

from torch import Tensor, nn

from pixelpsf.conventions import PSF_SIZE
from pixelpsf.options.training import Architecture
from pixelpsf.prior.adapters import AnyBase, OwnBase
from pixelpsf.prior.gaussian import GaussianBase
from pixelpsf.prior.unet import Ports, UNet

_PLAIN_PORTS = Ports(PSF_SIZE, 1, 1, 0, 0)
# Noise of this many times the base's widest mode hides all that a network could add.
_ABOVE_THE_BASE = 3


class Denoiser(nn.Module):
    """The base's Wiener filter plus a network's correction.

    `network` is a trained one, or the architecture of a new one. Without it this is the Wiener
    filter alone. With `gaussian_base` off it is a plain score model with the preconditioning of
    Karras et al. (2022).
    """

    def __init__(
        self,
        base: GaussianBase,
        network: UNet | Architecture | None = None,
        sigma_range: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        self.base = base
        architecture = network.architecture if isinstance(network, UNet) else network
        self.architecture = architecture
        smallest, largest = base.variances[[-1, 0]].sqrt().tolist()
        self.sigma_min: float = sigma_range[0] if sigma_range else smallest
        self.sigma_max: float = sigma_range[1] if sigma_range else _ABOVE_THE_BASE * largest
        self.plain = architecture is not None and not architecture.gaussian_base
        self.adapter: AnyBase | OwnBase | None = None
        if architecture is not None and not self.plain:
            own = OwnBase(base, architecture.dense_modes)
            self.adapter = AnyBase(base) if architecture.any_base else own
        if isinstance(network, Architecture):
            network = UNet(network, _PLAIN_PORTS if self.adapter is None else self.adapter.ports)
        self.network: UNet | None = network

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        """Denoise standardised images (n, 128, 128) at noise levels (n,), or all at one (1,)."""
        if self.plain:
            return self._plain(x, sigma)
        return self.base.expand(self.denoise_coefficients(self.base.project(x), sigma))

    def denoise_coefficients(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        """The same in the base's coefficients (n, rank), outside which the prior has no width."""
        variances = self.base.variances
        gain = variances / (variances + sigma[:, None] ** 2)
        wiener = gain * noisy
        if self.network is None or self.adapter is None:
            return wiener
        network = partial(self.network, log_sigma=self._log_sigma(sigma))
        return wiener + sigma[:, None] * gain.sqrt() * self.adapter(network, noisy, gain)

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
