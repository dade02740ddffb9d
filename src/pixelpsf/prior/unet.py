"""The default denoiser network, a U-Net. `denoiser` preconditions its inputs and outputs."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from pixelpsf.errors import InputError
from pixelpsf.prior.backbone import NOISE_FEATURES, Ports, embed_noise_level, zero_init

# The width of the fully connected layers. Changing it invalidates the trained networks.
_EMBEDDING = 256


def _gated_block(width: int) -> nn.Sequential:
    """Build the branch of a residual MLP, with a gated linear unit (Dauphin et al. 2017)."""
    return nn.Sequential(
        nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GLU(), nn.Linear(width, width)
    )


class _Block(nn.Module):
    """A residual block of two convolutions, modulated by the noise and feature embedding."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, channels, 3, padding=1)
        self.second = nn.Conv2d(channels, channels, 3, padding=1)
        self.modulation = nn.Linear(_EMBEDDING, 2 * channels)

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        gain, offset = self.modulation(embedding)[:, :, None, None].chunk(2, 1)
        hidden = torch.addcmul(offset, self.first(functional.silu(x)), 1 + gain)
        return x + self.second(functional.silu(hidden))


class UNet(nn.Module):
    """A U-Net on pixel-unshuffled images, with a fully connected (dense) path for global features.

    Focus, flips and blur change the whole PSF at once. The dense path encodes such changes,
    modulates every block, and produces the output features. There are `depth` levels of `blocks`
    residual blocks. The finest level has `width` channels, and each coarser level adds `width / 2`.
    Each square of `unshuffle` by `unshuffle` samples is rearranged into channels.
    """

    def __init__(self, ports: Ports, width: int, depth: int, blocks: int, unshuffle: int) -> None:
        super().__init__()
        self.unshuffle = unshuffle
        if not ports.side:
            raise InputError("a U-Net needs model.network.images=true")
        if ports.side % (unshuffle * 2 ** (depth - 1)):
            raise InputError(f"unshuffle * 2**(depth - 1) must divide {ports.side}")
        widths = [width * (2 + level) // 2 for level in range(depth)]
        side, cells = ports.side // unshuffle, unshuffle**2

        def stages(sizes: list[int]) -> nn.ModuleList:
            levels = ([_Block(size) for _ in range(blocks)] for size in sizes)
            return nn.ModuleList(map(nn.ModuleList, levels))

        self.embed = nn.Linear(NOISE_FEATURES + ports.features_in, _EMBEDDING)
        self.dense = nn.ModuleList(_gated_block(_EMBEDDING) for _ in range(3))
        n_out = ports.features_out
        self.dense_head = zero_init(nn.Linear(_EMBEDDING, n_out)) if n_out else None
        self.stem = nn.Conv2d(ports.images_in * cells, widths[0], 1)
        self.position = nn.Parameter(0.1 * torch.randn(1, widths[0], side, side))
        self.encoder, self.decoder = stages(widths), stages(widths[:-1])
        steps = list(pairwise(widths))
        self.down = nn.ModuleList(nn.Conv2d(fine, coarse, 2, stride=2) for fine, coarse in steps)
        self.up = nn.ModuleList(nn.Conv2d(coarse, fine, 1) for fine, coarse in steps)
        self.head = zero_init(nn.Conv2d(widths[0], ports.images_out * cells, 3, padding=1))
        self.register_load_state_dict_pre_hook(_drop_unused_head)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, images: Tensor, features: Tensor, log_sigma: Tensor) -> tuple[Tensor, Tensor]:
        state = self.embed(torch.cat([embed_noise_level(log_sigma, len(images)), features], 1))
        for layer in self.dense:
            state = state + layer(state)
        embedding = functional.silu(state)

        # A strided convolution equals unshuffling and then the 1x1 input layer, with no slow copy.
        kernel = self.stem.weight.reshape(self.stem.out_channels, -1, *[self.unshuffle] * 2)
        x = functional.conv2d(images, kernel, self.stem.bias, stride=self.unshuffle)
        x = x.contiguous(memory_format=torch.channels_last) + self.position.to(x.dtype)
        skips = []
        for level, stage in enumerate(self.encoder):
            if level:
                skips.append(x)
                x = self.down[level - 1](x)
            for block in stage.children():
                x = block(x, embedding)
        for level in reversed(range(len(skips))):
            x = skips[level] + functional.interpolate(self.up[level](x), scale_factor=2)
            for block in self.decoder[level].children():
                x = block(x, embedding)
        images = functional.pixel_shuffle(self.head(x), self.unshuffle)
        return images, features if self.dense_head is None else self.dense_head(state)


def _drop_unused_head(network: UNet, weights: dict[str, Tensor], prefix: str, *_: object) -> None:
    """Drop the unused `dense_head` weights that older files store for networks without features."""
    if network.dense_head is None:
        for name in ("weight", "bias"):
            weights.pop(f"{prefix}dense_head.{name}", None)
