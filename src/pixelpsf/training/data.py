"""Batches of a data source's PSFs with their noise, each fixed by the seed and its number."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from pixelpsf.prior.base_fit import TRAINING_STREAM, VALIDATION_STREAM
from pixelpsf.prior.options import TrainingSettings
from pixelpsf.training.sources import DataSource, PSFDataset

# Clean PSFs, their noise levels as quantiles of the range of log(sigma), and unit noise.
Examples = tuple[Tensor, Tensor, Tensor]
# Examples, by the index of their dataset.
Batch = dict[int, Examples]

# Several, so that no step suits one base alone; and few, as each is a pass of its own.
_DATASETS_PER_BATCH = 4


def draw_batch(datasets: Sequence[PSFDataset], size: int, seeds: list[int], number: int) -> Batch:
    """Make a batch from its number, so that memory stays flat and a resumed run sees the same.

    Parameters
    ----------
    datasets : sequence of PSFDataset
        Up to four of them share the batch equally.
    size : int
        The number of examples.
    seeds : list of int
        The seed of the whole series of batches.
    number : int
        Which one of that series.

    Returns
    -------
    dict of int to tuple of Tensor
        For each dataset that was chosen: PSFs, stratified quantiles (n,) of the noise level, and
        standard normal noise of the PSFs' shape.
    """
    rng = np.random.default_rng([*seeds, number])
    chosen = rng.permutation(len(datasets))[: min(_DATASETS_PER_BATCH, size)].tolist()
    n = size // len(chosen)
    batch = {}
    for index in chosen:
        psfs = datasets[index].draw(rng, n)
        quantiles = ((np.arange(n) + rng.random()) / n).astype(np.float32)
        noise = rng.standard_normal(psfs.shape, np.float32)
        batch[index] = torch.from_numpy(psfs), torch.from_numpy(quantiles), torch.from_numpy(noise)
    return batch


class PSFDataModule(pl.LightningDataModule):
    """Serves a data source's batches. Its loaders run over batch numbers, and `draw_batch` each."""

    def __init__(self, data_source: DataSource, settings: TrainingSettings) -> None:
        super().__init__()
        self.data_source, self.schedule, self.seed = data_source, settings.schedule, settings.seed

    def train_dataloader(self) -> DataLoader[Batch]:
        """Begin the next epoch, and load its batches for all processes."""
        assert self.trainer is not None
        schedule, seeds = self.schedule, [self.seed, TRAINING_STREAM]
        module: Any = self.trainer.lightning_module
        epoch = self.trainer.global_step // schedule.steps_per_epoch
        if epoch < (self.trainer.max_epochs or 0):
            self.data_source.begin_epoch(epoch, module.prior_for_sampling)
        first = self.trainer.global_step * self.trainer.world_size
        numbers: Any = range(first, first + schedule.steps_per_epoch * self.trainer.world_size)
        draw: Any = partial(draw_batch, self.data_source.training, schedule.batch_size, seeds)
        return DataLoader(numbers, batch_size=None, num_workers=schedule.workers, collate_fn=draw)

    def val_dataloader(self) -> DataLoader[Batch]:
        """Load the validation batches, which are the same for every seed so that runs compare."""
        size = self.schedule.batch_size
        numbers: Any = range(math.ceil(self.schedule.validation_templates / size))
        draw: Any = partial(draw_batch, self.data_source.validation, size, [0, VALIDATION_STREAM])
        return DataLoader(numbers, batch_size=None, collate_fn=draw)
