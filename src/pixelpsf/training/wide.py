"""`source=wide`: training on the wide family of simulated PSFs, for a prior of any PSF size."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.numerics.threads import inference_context
from pixelpsf.prior.base_fit import (
    N_EXAMPLES,
    TRAINING_STREAM,
    VALIDATION_STREAM,
    fit_gaussian,
    project_psfs,
)
from pixelpsf.prior.denoiser import Denoiser
from pixelpsf.prior.names import PRIOR_FILE
from pixelpsf.prior.options import TrainingSettings
from pixelpsf.prior.prior import Prior, scale_family
from pixelpsf.prior.storage import FAMILY_FILE, save_prior
from pixelpsf.prior.templates import scale_free
from pixelpsf.prior.templates.augment import log_texture
from pixelpsf.prior.templates.options import AUGMENTATION_BATCH
from pixelpsf.psf.grid import FINE, Array
from pixelpsf.training.simulation.wide_family import draw_wide_psfs
from pixelpsf.training.sources import AddNetwork, DataSource, PSFDataset, load_or_fit_base

# The number of recent epochs whose PSFs are reused for training, because drawing PSFs is slow.
_EPOCHS_KEPT = 6


def _flips_and_rotations(psfs: Array) -> Array:
    """Return all eight flips and 90-degree rotations (8 n, 128, 128) about sample [64, 64]."""
    for axis in (1, 2):
        psfs = np.concatenate([psfs, np.roll(np.flip(psfs, axis), 1, axis)])
    return np.concatenate([psfs, psfs.mT])


class WideSource(DataSource):
    """A data source of diverse simulated PSFs of unit size, for a prior usable at any width.

    Each epoch adds `draws` new PSFs, with their flips and rotations. `size` is the RMS radius, in
    pixels, to which the prior is scaled for validation and for the exported fixed-size copy.
    """

    def __init__(self, draws: int, size: float) -> None:
        self.n_draws, self.size = draws, size
        self.provenance = {"family": "wide", "draws": draws, "size": size}
        self.epochs: dict[int, Array] = {}

    def __str__(self) -> str:
        return f"The wide family, with {self.n_draws} new PSFs in each epoch"

    def prepare(self, settings: TrainingSettings, folder: Path | None, resume: Path | None) -> None:
        if settings.model.network is not None and settings.model.network.images:
            raise InputError("source=wide needs a scale-independent network; give model=mlp")
        self.settings = settings
        self.prior = load_or_fit_base(self._fit_base, folder, resume)
        count = math.ceil(settings.schedule.validation_templates / 2)
        held_out = self._draw_coefficients([0, VALIDATION_STREAM], count)
        self.validation = [PSFDataset(self.prior, held_out)]

    def begin_epoch(self, epoch: int, add_network: AddNetwork) -> None:
        kept = range(max(epoch + 1 - _EPOCHS_KEPT, 0), epoch + 1)
        for number in set(kept) - set(self.epochs):
            seeds = [self.settings.seed, TRAINING_STREAM, number]
            self.epochs[number] = self._draw_coefficients(seeds, self.n_draws)
        self.epochs = {number: self.epochs[number] for number in kept}
        self.training = [PSFDataset(self.prior, np.concatenate(list(self.epochs.values())))]

    def held_out_psfs(self, n: int) -> list[tuple[Prior, Array]]:
        matrix = scale_free.pixel_matrix(self.size, FINE)
        prior = scale_family(self.prior, self.size, FINE)
        psfs = self._draw_psfs(np.random.default_rng(0), n)
        return [(prior, matrix @ psf @ matrix.T) for psf in psfs]

    def export(self, prior: Prior, output: Path) -> Path:
        prior = replace(prior, examples=self._draw_psfs(np.random.default_rng(0), N_EXAMPLES))
        save_prior(prior, output / FAMILY_FILE, scale_free=True)
        save_prior(scale_family(prior, self.size, FINE), output / PRIOR_FILE)
        return output / PRIOR_FILE

    def _draw_psfs(self, rng: np.random.Generator, n: int) -> Array:
        psfs = draw_wide_psfs(rng, n)
        texture = np.exp(log_texture(self.settings.augment, psfs, rng, FINE))
        return scale_free.normalise(psfs * texture)

    @inference_context()
    def _fit_base(self) -> Prior:
        return Prior(Denoiser(fit_gaussian(self._draw_psfs, self.settings)))

    @inference_context()
    def _draw_coefficients(self, seeds: list[int], n: int) -> Array:
        """Draw `n` PSFs; return the mode coefficients (8 n, rank) of their flips and rotations."""
        rng = np.random.default_rng(seeds)
        sizes = map(len, np.array_split(range(n), 8 * n // AUGMENTATION_BATCH + 1))
        batches = (_flips_and_rotations(self._draw_psfs(rng, size)) for size in sizes)
        return project_psfs(self.prior.base, batches)
