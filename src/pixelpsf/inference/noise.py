"""Random numbers that belong to one star."""

import hashlib

import numpy as np
import torch
from torch import Tensor


class Noise:
    """Unit normals from a stream fixed by its keys, the same on every device."""

    def __init__(self, *keys: object, device: torch.device | str = "cpu") -> None:
        digest = hashlib.sha256("|".join(map(str, keys)).encode()).digest()
        self.rng = np.random.default_rng(int.from_bytes(digest, "little"))
        self.device = device

    def __call__(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.rng.standard_normal(shape, np.float32)).to(self.device)
