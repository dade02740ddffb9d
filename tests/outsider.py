"""Parts that a researcher might write, outside the package."""

from dataclasses import dataclass

import numpy as np
from torch import nn

from pixelpsf import Sampler


class OneLayer(nn.Module):
    def __init__(self, ports, kernel=3):
        super().__init__()
        self.images = nn.Conv2d(ports.images_in, ports.images_out, kernel, padding="same")
        self.features = nn.Linear(ports.features_in, ports.features_out)

    def forward(self, images, features, log_sigma):
        return self.images(images), self.features(features)


@dataclass(frozen=True)
class MeanOnly(Sampler):
    name: str = "mean_only"
    shrink: float = 1.0

    def draw(self, problem, n, noise):
        return np.repeat(problem.prior.psf_from(self.shrink * problem.mean[None]), n, 0), None
