"""Reproducible random number streams, seeded by keys such as a run's seed and a star's position."""

import hashlib

import numpy as np
import torch
from torch import Tensor


class RandomGenerator:
    """A stream of standard normal numbers. `generator(*shape)` returns the next float32 tensor.

    The NumPy generator `rng` is seeded with a hash of `keys`, so all devices get the same numbers.
    """

    def __init__(self, *keys: object, device: torch.device | str = "cpu") -> None:
        digest = hashlib.sha256("|".join(map(str, keys)).encode()).digest()
        self.rng = np.random.default_rng(int.from_bytes(digest, "little"))
        self.device = device

    def __call__(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.rng.standard_normal(shape, np.float32)).to(self.device)


def balanced(draws: Tensor) -> Tensor:
    """Centre zero-mean normal draws (n, ...) to sum to zero, and rescale to keep their variance.

    The sample mean of Gaussian posterior draws then equals the posterior mean. With 32 independent
    draws it would have an error of 18% of the posterior standard deviation.
    """
    n = len(draws)
    return (draws - draws.mean(0)) * (n / (n - 1)) ** 0.5 if n > 1 else draws


class BalancedGenerator(RandomGenerator):
    """A `RandomGenerator` whose normal numbers are centred to sum to zero along the first axis."""

    def __call__(self, *shape: int) -> Tensor:
        return balanced(super().__call__(*shape))
