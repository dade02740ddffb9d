"""Random numbers that belong to one star."""

import hashlib

import numpy as np
import torch
from torch import Tensor


class RandomGenerator:
    """Unit normals from a stream fixed by its keys, the same on every device."""

    def __init__(self, *keys: object, device: torch.device | str = "cpu") -> None:
        digest = hashlib.sha256("|".join(map(str, keys)).encode()).digest()
        self.rng = np.random.default_rng(int.from_bytes(digest, "little"))
        self.device = device

    def __call__(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.rng.standard_normal(shape, np.float32)).to(self.device)


def balanced(draws: Tensor) -> Tensor:
    """Normal draws (n, ...) of zero mean, made to sum to zero. Each is still distributed as it was.

    The mean of what they scatter is then exact, where it would be off by 18% of the spread in 32.
    """
    n = len(draws)
    return (draws - draws.mean(0)) * (n / (n - 1)) ** 0.5 if n > 1 else draws


class BalancedGenerator(RandomGenerator):
    def __call__(self, *shape: int) -> Tensor:
        return balanced(super().__call__(*shape))
