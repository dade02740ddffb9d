"""Batches of a data source's PSFs with their noise, each fixed by the seed and its number."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from pixelpsf.options.training import TrainingSettings
from pixelpsf.training.base import TRAINING_STREAM, VALIDATION_STREAM
from pixelpsf.training.sources import DataSource, PSFDataset

# PSFs as a dataset draws them, their noise levels as quantiles of the range of log(sigma), and unit
# noise.
Examples = tuple[Tensor, Tensor, Tensor]
# Examples, by the number of their dataset.
Batch = dict[int, Examples]

# Several, so that no step suits one base alone; and few, as each is a pass of its own.
_DATASETS_PER_BATCH = 4


class Batches(Dataset[Batch]):
    """Made on demand, so memory does not grow with training and a resumed run sees the same."""

    def __init__(
        self, datasets: Sequence[PSFDataset], size: int, seeds: list[int], numbers: range
    ) -> None:
        self.datasets, self.size, self.seeds, self.numbers = datasets, size, seeds, numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> Batch:
        rng = np.random.default_rng([*self.seeds, self.numbers[index]])
        chosen = rng.permutation(len(self.datasets))[: min(_DATASETS_PER_BATCH, self.size)].tolist()
        n = self.size // len(chosen)

        def examples(dataset: PSFDataset) -> Examples:
            psfs = dataset.draw(rng, n)
            quantiles = ((np.arange(n) + rng.random()) / n).astype(np.float32)
            noise = rng.standard_normal(psfs.shape, np.float32)
            return torch.from_numpy(psfs), torch.from_numpy(quantiles), torch.from_numpy(noise)

        return {number: examples(self.datasets[number]) for number in chosen}


class PSFDataModule(pl.LightningDataModule):
    def __init__(self, data_source: DataSource, settings: TrainingSettings) -> None:
        super().__init__()
        self.data_source, self.schedule, self.seed = data_source, settings.schedule, settings.seed

    def train_dataloader(self) -> DataLoader[Batch]:
        assert self.trainer is not None
        schedule, seeds = self.schedule, [self.seed, TRAINING_STREAM]
        module: Any = self.trainer.lightning_module
        epoch = self.trainer.global_step // schedule.steps_per_epoch
        if epoch < (self.trainer.max_epochs or 0):
            self.data_source.begin_epoch(epoch, module.for_sampling)
        size = schedule.steps_per_epoch * self.trainer.world_size
        first = self.trainer.global_step * self.trainer.world_size
        numbers = range(first, first + size)
        batches = Batches(self.data_source.training, schedule.batch_size, seeds, numbers)
        return DataLoader(batches, batch_size=None, num_workers=schedule.workers)

    def val_dataloader(self) -> DataLoader[Batch]:
        """Runs with different seeds are scored on the same validation set."""
        size = self.schedule.batch_size
        numbers = range(-(-self.schedule.validation_templates // size))
        batches = Batches(self.data_source.validation, size, [0, VALIDATION_STREAM], numbers)
        return DataLoader(batches, batch_size=None)
