"""The default schedule of the learning rate."""

import math

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR


def warm_cosine(optimizer: Optimizer, total_steps: int, warmup_steps: int = 100) -> LambdaLR:
    """Schedule the learning rate as a linear warm-up times half a cosine that falls to zero.

    Parameters
    ----------
    optimizer : Optimizer
        Has the peak rate.
    total_steps : int
        The length of the run.
    warmup_steps : int
        The length of the rise, while Adam's estimates are rough; at most a tenth of the run.

    Returns
    -------
    LambdaLR
        To be stepped after each batch.
    """
    warmup = min(warmup_steps, total_steps / 10)

    def factor(step: int) -> float:
        fall = (1 + math.cos(math.pi * min(step / total_steps, 1))) / 2
        return min((step + 1) / warmup, 1) * fall

    return LambdaLR(optimizer, factor)
