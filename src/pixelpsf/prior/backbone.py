"""The interface of a denoiser's network: `Net(ports)(images, features, log_sigma)`."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from pixelpsf.errors import InputError
from pixelpsf.prior.options import Architecture

# The length of the noise-level embedding. Changing it invalidates the trained networks.
NOISE_FEATURES = 16


class Ports(NamedTuple):
    """The sizes of a network's inputs and outputs.

    The network takes images (n, images_in, side, side) and features (n, features_in), and returns
    images (n, images_out, side, side) and features (n, features_out).
    """

    side: int
    images_in: int
    images_out: int
    features_in: int
    features_out: int


class Network(NamedTuple):
    """A denoiser's neural network (`backbone`) and the architecture that it was built from."""

    backbone: nn.Module
    architecture: Architecture


def build_network(architecture: Architecture, ports: Ports) -> Network:
    """Import the architecture's network class, and instantiate it with the sizes in `ports`."""
    names = "width", "depth", "blocks", "unshuffle"
    sizes = {name: getattr(architecture, name) for name in names}
    backbone = architecture.backbone.build(ports, **sizes)
    if not isinstance(backbone, nn.Module):
        raise InputError(f"{architecture.backbone.name} is not a torch.nn.Module")
    return Network(backbone, architecture)


def embed_noise_level(log_sigma: Tensor, n: int) -> Tensor:
    """Embed log noise levels (n,) or (1,) as sines and cosines (n, NOISE_FEATURES)."""
    frequencies = torch.arange(1, NOISE_FEATURES // 2 + 1).to(log_sigma) / 5
    phases = log_sigma.expand(n)[:, None] * frequencies
    return torch.cat([phases.sin(), phases.cos()], 1)


def zero_init(layer: nn.Module) -> nn.Module:
    """Zero a layer's weights and return it, so that training starts from the Wiener filter."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
