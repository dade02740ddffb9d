"""What a backbone is: `Backbone(ports)(images, features, log_sigma) -> (images, features)`."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from pixelpsf.errors import InputError
from pixelpsf.options.training import Architecture

NOISE_FEATURES = 16


class Ports(NamedTuple):
    """What goes in and out: square images of this side, and a vector of features."""

    side: int
    images_in: int
    images_out: int
    features_in: int
    features_out: int


class Network(NamedTuple):
    """A backbone, and how it was made."""

    backbone: nn.Module
    architecture: Architecture


def new_network(architecture: Architecture, ports: Ports) -> Network:
    """This imports the backbone's module."""
    sizes = {
        name: getattr(architecture, name) for name in ("width", "depth", "blocks", "unshuffle")
    }
    backbone = architecture.backbone.build(ports, **sizes)
    if not isinstance(backbone, nn.Module):
        raise InputError(f"{architecture.backbone.name} is not a torch.nn.Module")
    return Network(backbone, architecture)


def noise_features(log_sigma: Tensor, n: int) -> Tensor:
    """Sines and cosines (n, NOISE_FEATURES) of noise levels (n,) or (1,)."""
    frequencies = torch.arange(1, NOISE_FEATURES // 2 + 1).to(log_sigma) / 5
    phases = log_sigma.expand(n)[:, None] * frequencies
    return torch.cat([phases.sin(), phases.cos()], 1)


def gated_block(width: int) -> nn.Sequential:
    """The branch of a residual MLP, with a gated linear unit (Dauphin et al. 2017)."""
    return nn.Sequential(
        nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GLU(), nn.Linear(width, width)
    )


def zeroed(layer: nn.Module) -> nn.Module:
    """The layer with all weights zero, so that training starts from the Wiener filter itself."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
