"""The Lightning module that trains a network by denoising score matching."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import WeightAveraging
from torch import Tensor, nn

from pixelpsf.prior.backbone import Network
from pixelpsf.prior.denoiser import Denoiser
from pixelpsf.prior.options import TrainingSettings
from pixelpsf.prior.prior import Prior
from pixelpsf.training.data import Batch, Examples
from pixelpsf.training.sources import DataSource, PSFDataset

# The weight of the loss on predicted variances, kept small so that learning the mean dominates.
_VARIANCE_WEIGHT = 0.05
# Names of the equal intervals of log(sigma) in which the validation loss is logged separately.
_NOISE_BANDS = ("lowest", "low", "high", "highest")


def denoising_loss(denoiser: Denoiser, examples: Examples) -> Tensor:
    """Return the denoising score-matching loss (n,) (Vincent 2011, Neural Computation 23, 1661).

    The loss is `|D(z + sigma n) - z|²` divided by its expected value for the untrained denoiser
    `D`, so it starts near 1. The clean examples `z` are PSFs (n, 128, 128) or mode coefficients
    (n, rank), and `sigma` is log-uniform over the denoiser's range. If the network predicts
    variances, their Gaussian negative log likelihood contributes to the gradient but not the value.
    """
    clean, quantiles, noise = examples
    base = denoiser.base
    sigma = denoiser.sigma_min * (denoiser.sigma_max / denoiser.sigma_min) ** quantiles
    if clean.ndim == 3:
        clean = base.standardise(clean)
        if not denoiser.plain:
            clean, noise = base.project(clean), base.project(noise)
    noisy = clean + (sigma * noise.movedim(0, -1)).movedim(-1, 0)
    if denoiser.plain:
        mean, variance = denoiser(noisy, sigma), None
    else:
        mean, variance = denoiser.moments(noisy, sigma)
    squares = (mean - clean).flatten(1).square()
    loss = squares.sum(1) / denoiser.reference_error(sigma)
    if variance is None:
        return loss
    log_loss = (squares.detach() / variance + variance.log()).mean(1)
    return loss + _VARIANCE_WEIGHT * (log_loss - log_loss.detach())


def _losses_by_noise(quantiles: Tensor, losses: Tensor) -> dict[str, float]:
    """Average the losses over all examples, and within each non-empty interval of log(sigma)."""
    bands = (quantiles * len(_NOISE_BANDS)).long()
    means = {f"loss_{name}_noise": losses[bands == n].mean() for n, name in enumerate(_NOISE_BANDS)}
    return {"loss": float(losses.mean())} | {k: float(v) for k, v in means.items() if v.isfinite()}


def moving_average(decay: float) -> WeightAveraging:
    """Build the weight-averaging callback. Its decay starts low, to forget the initial weights."""

    def update(average: Tensor, current: Tensor, count: Tensor) -> Tensor:
        return average.lerp(current, max(1 - decay, 9 / (10 + int(count))))

    return WeightAveraging(use_buffers=False, avg_fn=update)


class ScoreModule(pl.LightningModule):
    """A Lightning module that trains a denoising network, and validates its moving average.

    If `network` is None, the module only scores the Gaussian prior that the data source refits in
    each epoch. `sigmas` is the range of noise levels, which by default is derived from each
    Gaussian prior. If the attribute `plot` is set, it is called after each validation with the
    method `prior_for_sampling` and the PSF images of one validation star.
    """

    def __init__(
        self,
        network: Network | None,
        settings: TrainingSettings,
        sigmas: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        # This nesting names a checkpoint's weights `denoiser.network.*`, as in a `Prior`.
        self.denoiser = nn.ModuleDict({"network": network.backbone.train()} if network else {})
        self.network, self.settings, self.sigmas = network, settings, sigmas
        self.plot: Callable[..., None] | None = None
        self.validation_losses: list[Tensor] = []
        self._on_device = WeakKeyDictionary[Prior, Prior]()

    @property
    def data_source(self) -> DataSource:
        return self.trainer.datamodule.data_source  # type: ignore[attr-defined]

    def attach_network(self, gaussian: Prior) -> Prior:
        """Return a Gaussian prior with the current network attached, on this module's device.

        The data source's prior stays on the CPU, where the source also samples and plots it.
        `Prior.to` cannot make the copy, because it refuses devices that lack float64, such as MPS.
        """
        if self.device.type != "cpu":
            if gaussian not in self._on_device:
                moved = copy.deepcopy(gaussian.denoiser).to(self.device)
                self._on_device[gaussian] = replace(gaussian, denoiser=moved)
            gaussian = self._on_device[gaussian]
        return gaussian.with_network(self.network, self.sigmas)

    def prior_for_sampling(self, gaussian: Prior) -> Prior:
        """Attach the network, and use the CPU unless on CUDA, because Apple's MPS lacks float64."""
        prior = self.attach_network(gaussian)
        return prior if self.device.type == "cuda" else prior.to("cpu")

    def _losses(self, batch: Batch, datasets: Sequence[PSFDataset]) -> Tensor:
        denoisers = {n: self.attach_network(datasets[n].prior).denoiser for n in batch}
        return torch.cat([denoising_loss(denoisers[n], batch[n]) for n in batch])

    def training_step(self, batch: Batch) -> Tensor | None:
        loss = self._losses(batch, self.data_source.training).mean()
        self.log("train/loss", loss, prog_bar=True, batch_size=1)
        return loss if self.denoiser else None

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        quantiles = torch.cat([examples[1] for examples in batch.values()])
        losses = self._losses(batch, self.data_source.validation)
        self.validation_losses.append(torch.stack([quantiles, losses]))
        if batch_idx + 1 < self.trainer.num_val_batches[0]:
            return
        # Compute the scores on the last batch, because Lightning swaps the moving-average weights
        # out again before `on_validation_epoch_end`.
        mean_losses = _losses_by_noise(*torch.cat(self.validation_losses, 1))
        self.validation_losses.clear()
        with torch.autocast(self.device.type, enabled=False):
            n_stars = self.settings.schedule.validation_stars
            scores, images = self.data_source.validate(self.prior_for_sampling, n_stars)
            if self.plot is not None:
                self.plot(self.prior_for_sampling, images)
        for name, value in (mean_losses | scores).items():
            self.log(f"val/{name}", value, name in ("loss", "score"), sync_dist=True, batch_size=1)

    def configure_optimizers(self) -> Any:
        if not self.denoiser:
            return None
        schedule = self.settings.schedule
        steps, rate = schedule.epochs * schedule.steps_per_epoch, schedule.learning_rate
        optimizer = self.settings.optimizer.build(self.parameters(), lr=rate)
        offered = {"total_steps": steps, "T_max": steps, "max_lr": rate}
        scheduler = self.settings.lr_scheduler.build(optimizer, **offered)
        return [optimizer], [{"scheduler": scheduler, "interval": "step", "monitor": "train/loss"}]
