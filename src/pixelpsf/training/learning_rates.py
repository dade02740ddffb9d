"""The default learning-rate schedule."""

import math

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR


def warm_cosine(optimizer: Optimizer, total_steps: int, warmup_steps: int = 100) -> LambdaLR:
    """Return a per-batch learning-rate schedule: a linear warm-up times a cosine decay to zero.

    The optimiser holds the peak rate. The warm-up covers the early steps, while Adam's moment
    estimates are noisy. It lasts `warmup_steps`, or a tenth of `total_steps` if that is shorter.
    """
    warmup = min(warmup_steps, total_steps / 10)

    def factor(step: int) -> float:
        decay = (1 + math.cos(math.pi * min(step / total_steps, 1))) / 2
        return min((step + 1) / warmup, 1) * decay

    return LambdaLR(optimizer, factor)
