"""`source=wide`: the wide family of scale-free PSFs, drawn anew in each epoch."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from pixelpsf.errors import InputError
from pixelpsf.numerics.threads import inference_context
from pixelpsf.options.priors import PRIOR_FILE
from pixelpsf.options.sources import BATCH
from pixelpsf.options.training import TrainingSettings
from pixelpsf.prior.denoiser import Denoiser
from pixelpsf.prior.family import at_size
from pixelpsf.prior.gaussian import GaussianBase
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import FAMILY_FILE, save_prior
from pixelpsf.psf.raster import FINE, Array
from pixelpsf.templates.augment import log_texture
from pixelpsf.templates.scale_free import normalised, pixel_matrix
from pixelpsf.templates.wide import draw_wide
from pixelpsf.training.base import BASE_STREAM, N_EXAMPLES, TRAINING_STREAM, VALIDATION_STREAM
from pixelpsf.training.sources import Completion, DataSource, PSFDataset, draw_rows, stored_base

# An epoch also trains on the PSFs of those just before it.
_EPOCHS_KEPT = 6


def _symmetries(psfs: Array) -> Array:
    """All eight flips and quarter turns about sample [64, 64]."""
    for axis in (1, 2):
        psfs = np.concatenate([psfs, np.roll(np.flip(psfs, axis), 1, axis)])
    return np.concatenate([psfs, psfs.mT])


class WideSource(DataSource):
    """`conf/train/source/wide.yaml` gives the meanings."""

    def __init__(self, draws: int, size: float) -> None:
        self.n_draws, self.size = draws, size
        self.provenance = {"family": "wide", "draws": draws, "size": size}
        self.epochs: dict[int, Array] = {}

    def __str__(self) -> str:
        return f"The wide family, with {self.n_draws} new PSFs in each epoch"

    def prepare(
        self, settings: TrainingSettings, folder: Path | None, earlier: Path | None
    ) -> None:
        if settings.model.network is not None and settings.model.network.images:
            raise InputError("source=wide needs a network that serves every size; give model=mlp")
        self.settings = settings
        self.prior = stored_base(self._fit_base, folder, earlier)
        count = -(-settings.schedule.validation_templates // 2)
        self.validation = [self._dataset([self._coefficients([0, VALIDATION_STREAM], count)])]

    def begin_epoch(self, epoch: int, complete: Completion) -> None:
        self.epochs = {
            number: self.epochs[number]
            if number in self.epochs
            else self._coefficients([self.settings.seed, TRAINING_STREAM, number], self.n_draws)
            for number in range(max(epoch + 1 - _EPOCHS_KEPT, 0), epoch + 1)
        }
        self.training = [self._dataset(list(self.epochs.values()))]

    def truths(self, n: int) -> list[tuple[Prior, Array]]:
        matrix, prior = pixel_matrix(self.size, FINE), at_size(self.prior, self.size, FINE)
        return [(prior, matrix @ psf @ matrix.T) for psf in self._psfs(np.random.default_rng(0), n)]

    def export(self, prior: Prior, output: Path) -> Path:
        prior = replace(prior, examples=self._psfs(np.random.default_rng(0), N_EXAMPLES))
        save_prior(prior, output / FAMILY_FILE, scale_free=True)
        save_prior(at_size(prior, self.size, FINE), output / PRIOR_FILE)
        return output / PRIOR_FILE

    def _psfs(self, rng: np.random.Generator, n: int) -> Array:
        psfs = draw_wide(rng, n)
        return normalised(psfs * np.exp(log_texture(self.settings.augment, psfs, rng, FINE)))

    @inference_context()
    def _fit_base(self) -> Prior:
        rng, model = np.random.default_rng([self.settings.seed, BASE_STREAM]), self.settings.model
        batches = (self._psfs(rng, BATCH) for _ in range(model.n_templates // BATCH))
        base = GaussianBase.fit(batches, model.rank, model.n_frequencies, model.scale_power)
        return Prior(Denoiser(base))

    @inference_context()
    def _coefficients(self, seeds: list[int], n: int) -> Array:
        rng, base = np.random.default_rng(seeds), self.prior.base
        sizes = map(len, np.array_split(range(n), 8 * n // BATCH + 1))
        images = (torch.from_numpy(_symmetries(self._psfs(rng, size))) for size in sizes)
        coefficients = [base.project(base.standardise(z.to(base.mean))) for z in images]
        return torch.cat(coefficients).cpu().numpy()

    def _dataset(self, parts: list[Array]) -> PSFDataset:
        return PSFDataset(self.prior, partial(draw_rows, np.concatenate(parts)))
