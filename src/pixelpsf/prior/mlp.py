"""A denoiser network that takes only feature vectors, such as a PSF's PCA coefficients."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from pixelpsf.prior.backbone import NOISE_FEATURES, Ports, embed_noise_level, zero_init


class _Block(nn.Module):
    """A residual SwiGLU layer (Shazeer 2020), with an input gain that depends on noise level."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm, self.gain = nn.LayerNorm(width), zero_init(nn.Linear(NOISE_FEATURES, width))
        self.widen, self.narrow = nn.Linear(width, 2 * width), zero_init(nn.Linear(width, width))

    def forward(self, state: Tensor, noise: Tensor) -> Tensor:
        gates, values = self.widen(self.norm(state) * (1 + self.gain(noise))).chunk(2, 1)
        return state + self.narrow(functional.silu(gates) * values)


class MLP(nn.Module):
    """A residual MLP with `blocks` layers of `width` units. The output images are all zero."""

    def __init__(self, ports: Ports, width: int, blocks: int) -> None:
        super().__init__()
        self.blank = ports.images_out, ports.side, ports.side
        self.embed = nn.Linear(NOISE_FEATURES + ports.features_in, width)
        self.blocks = nn.ModuleList(_Block(width) for _ in range(blocks))
        self.norm, self.head = nn.LayerNorm(width), zero_init(nn.Linear(width, ports.features_out))

    def forward(self, images: Tensor, features: Tensor, log_sigma: Tensor) -> tuple[Tensor, Tensor]:
        noise = embed_noise_level(log_sigma, len(features))
        state = self.embed(torch.cat([noise, features], 1))
        for block in self.blocks:
            state = block(state, noise)
        return images.new_zeros(len(features), *self.blank), self.head(self.norm(state))
