"""The denoiser `D(x, sigma) = E[z | x]` of `x = z + sigma n`. The score is `(D - x) / sigma²`."""

from torch import Tensor, nn

from pixelpsf.options.training import Architecture
from pixelpsf.prior.adapters import AnyBaseAdapter, CoefficientAdapter, OwnBaseAdapter
from pixelpsf.prior.backbone import Network, Ports, build_network
from pixelpsf.prior.gaussian import GaussianBase
from pixelpsf.psf.raster import PSF_SIZE

Adapter = AnyBaseAdapter | CoefficientAdapter | OwnBaseAdapter
# Noise of this many times the base's widest mode hides all that a network could add.
_SIGMA_MAX_FACTOR = 3


def _adapter(base: GaussianBase, architecture: Architecture) -> Adapter:
    if not architecture.images:
        return CoefficientAdapter(base)
    if architecture.any_base:
        return AnyBaseAdapter(base)
    return OwnBaseAdapter(base, architecture.dense_modes)


class Denoiser(nn.Module):
    """The base's Wiener filter plus a network's correction.

        D(x, sigma) = g x + sigma sqrt(g) F(x, sigma),    g = v / (v + sigma²)

    Here `x` are the base's noisy coefficients, `v` their variances, and `F` the network with its
    adapter. This is the preconditioning of Karras et al. (2022), with a `sigma_data` for each mode.
    With the architecture's `gaussian_base` off it is a `plain` score model, as in the paper: the
    same equation on whole images, with `v = 1`.

    Parameters
    ----------
    base : GaussianBase
        The Gaussian that it corrects.
    network : Network or Architecture, optional
        A trained one, or the architecture of a new one. Without it, `F` is zero.
    sigma_range : tuple, optional
        The lowest and highest noise level of training. By default they span the base's modes.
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
        self.network = network.backbone if network else None

    @property
    def trained(self) -> Network | None:
        """Its network, which another base can take; None if it has none."""
        if self.network is None or self.architecture is None:
            return None
        return Network(self.network, self.architecture)

    @property
    def sees_images(self) -> bool:
        """Whether its network takes images, and so is costly to call."""
        return self.architecture is not None and self.architecture.images

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        """Denoise standardised images (n, 128, 128) at noise levels (n,), or all at one (1,)."""
        if self.plain:
            return self._plain(x, sigma)
        return self.base.expand(self.denoise_coefficients(self.base.project(x), sigma))

    def denoise_coefficients(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        """Denoise the base's coefficients (n, rank), outside whose span the prior has no width."""
        return self.moments(noisy, sigma)[0]

    def moments(self, noisy: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor | None]:
        """Estimate the mean and variance of clean coefficients, given noisy ones.

        Parameters
        ----------
        noisy : Tensor
            (n, rank) of the base's coefficients.
        sigma : Tensor
            Noise levels (n,), or (1,) for all.

        Returns
        -------
        mean : Tensor
            (n, rank).
        variances : Tensor or None
            (n, rank), if the network predicts them.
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
