"""The default schedule of the learning rate."""

import math

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR


def warm_cosine(optimizer: Optimizer, total_steps: int, warmup_steps: int = 100) -> LambdaLR:
    """A linear rise while Adam's estimates are still rough, times half a cosine down to zero."""
    warmup = min(warmup_steps, total_steps / 10)

    def factor(step: int) -> float:
        fall = (1 + math.cos(math.pi * min(step / total_steps, 1))) / 2
        return min((step + 1) / warmup, 1) * fall

    return LambdaLR(optimizer, factor)
