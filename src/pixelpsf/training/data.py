"""Batches of training PSFs and noise, each determined by the seed and the batch number."""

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

# Clean PSFs, their noise levels as quantiles of the log(sigma) range, and standard normal noise.
Examples = tuple[Tensor, Tensor, Tensor]
# A batch maps the index of each dataset to the examples drawn from that dataset.
Batch = dict[int, Examples]

# The maximum number of datasets in a batch. Using several keeps a gradient step from favouring one
# Gaussian prior, but each dataset costs a separate pass through the network.
_DATASETS_PER_BATCH = 4


def draw_batch(datasets: Sequence[PSFDataset], size: int, seeds: list[int], number: int) -> Batch:
    """Draw batch `number` of the sequence that `seeds` determines, with up to `size` examples.

    Generating each batch from its number keeps memory use constant, and gives a resumed run the
    same batches. Up to four datasets share the batch equally. The quantiles of the noise level are
    stratified, and the noise has the same shape as the PSFs.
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
    """The data loaders of a training run, which call `draw_batch` on consecutive batch numbers."""

    def __init__(self, data_source: DataSource, settings: TrainingSettings) -> None:
        super().__init__()
        self.data_source, self.schedule, self.seed = data_source, settings.schedule, settings.seed

    def train_dataloader(self) -> DataLoader[Batch]:
        """Start the data source's next epoch, and return a loader of all processes' batches."""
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
        """Return a loader of validation batches. They ignore the seed, so runs are comparable."""
        size = self.schedule.batch_size
        numbers: Any = range(math.ceil(self.schedule.validation_templates / size))
        draw: Any = partial(draw_batch, self.data_source.validation, size, [0, VALIDATION_STREAM])
        return DataLoader(numbers, batch_size=None, collate_fn=draw)
