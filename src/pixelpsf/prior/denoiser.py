"""The denoiser `D(z + sigma n, sigma) = E[z]`, whose score is `(D(x) - x) / sigma^2`."""

import math

import torch
from torch import Tensor, nn

from pixelpsf.conventions import PSF_SIZE
from pixelpsf.prior.gaussian import GaussianBase
from pixelpsf.prior.unet import Architecture, UNet


class Denoiser(nn.Module):
    """The base's Wiener filter plus a network's correction.

    With no architecture it is the Wiener filter alone. With `gaussian_base` off it is a plain
    score model with the preconditioning of Karras et al. (2022).
    """

    def __init__(
        self,
        base: GaussianBase,
        architecture: Architecture | None = None,
        sigma_range: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        self.base = base
        self.architecture = architecture
        smallest, largest = base.variances[[-1, 0]].sqrt().tolist()
        self.sigma_min: float = sigma_range[0] if sigma_range else smallest
        self.sigma_max: float = sigma_range[1] if sigma_range else 3 * largest
        self.plain = architecture is not None and not architecture.gaussian_base
        self.network: UNet | None = None
        self.n_features = 0
        if architecture is not None:
            self.n_features = 0 if self.plain else min(architecture.dense_modes, base.rank)
            self.network = UNet(architecture, 1 if self.plain else 2, self.n_features)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        """Denoise standardised images (n, 128, 128) at noise levels (n,)."""
        if self.plain:
            return self._plain(x, sigma)
        return self.base.expand(self.denoise_coefficients(self.base.project(x), sigma))

    def denoise_coefficients(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        """The same in the base's coefficients (n, rank), outside which the prior has no width."""
        variances = self.base.variances
        gain = variances / (variances + sigma[:, None] ** 2)
        wiener = gain * noisy
        if self.network is None:
            return wiener
        # Two views at unit variance: the estimate, and its whitened form that shows fine detail.
        whitened = wiener / variances.sqrt()
        views = [
            wiener * (gain * variances).sum(1, keepdim=True).rsqrt(),
            whitened * gain.sum(1, keepdim=True).rsqrt(),
        ]
        images = self.base.expand(PSF_SIZE * torch.stack(views, 1))
        image, dense = self.network(images, self._log_sigma(sigma), whitened[:, : self.n_features])
        correction = self.base.project(image) * (math.sqrt(self.base.rank) / PSF_SIZE)
        correction = correction + nn.functional.pad(dense, (0, self.base.rank - self.n_features))
        return wiener + sigma[:, None] * gain.sqrt() * correction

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
        image, _ = self.network((x * norm)[:, None], self._log_sigma(sigma), no_features)
        return x * norm**2 + noise * norm * image

    def _log_sigma(self, sigma: Tensor) -> Tensor:
        return sigma.clamp(self.sigma_min, self.sigma_max).log()
