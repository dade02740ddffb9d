"""Random streams that are fixed by names, such as a seed and a star's position."""

import hashlib

import numpy as np
import torch
from torch import Tensor


class RandomGenerator:
    """A stream of standard normals. `generator(*shape)` gives the next, as a float32 tensor.

    Parameters
    ----------
    *keys : object
        Their text is hashed into the seed of `rng`, a NumPy generator.
    device : torch.device or str
        Where the tensors go. The numbers are the same on every device.
    """

    def __init__(self, *keys: object, device: torch.device | str = "cpu") -> None:
        digest = hashlib.sha256("|".join(map(str, keys)).encode()).digest()
        self.rng = np.random.default_rng(int.from_bytes(digest, "little"))
        self.device = device

    def __call__(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.rng.standard_normal(shape, np.float32)).to(self.device)


def balanced(draws: Tensor) -> Tensor:
    """Make zero-mean normal draws (n, ...) sum to zero, and keep each one's distribution.

    The mean of 32 posterior draws is then exact, where it would be off by 18% of their spread.
    """
    n = len(draws)
    return (draws - draws.mean(0)) * (n / (n - 1)) ** 0.5 if n > 1 else draws


class BalancedGenerator(RandomGenerator):
    """A `RandomGenerator` whose normals are `balanced` along their first axis."""

    def __call__(self, *shape: int) -> Tensor:
        return balanced(super().__call__(*shape))
