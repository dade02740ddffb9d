"""Denoising score matching, an epoch at a time, on whatever a data source provides."""

from collections.abc import Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import WeightAveraging
from torch import Tensor, nn

from pixelpsf.options.training import TrainingSettings
from pixelpsf.prior.backbone import Network
from pixelpsf.prior.denoiser import Denoiser
from pixelpsf.prior.prior import Prior
from pixelpsf.training.dashboard import Dashboard, losses_by_noise
from pixelpsf.training.data import Batch, Examples
from pixelpsf.training.sources import DataSource, PSFDataset

# Of the variances' loss, so that learning them takes little from learning the mean.
_VARIANCE_WEIGHT = 0.05


def denoising_loss(denoiser: Denoiser, examples: Examples) -> Tensor:
    """For each example, `|D(z + sigma n) - z|²` over the untrained denoiser's expected value.

    So it starts at about 1. If the network predicts variances, the gradient of their Gaussian
    negative log likelihood is added, and the value stays the same.
    """
    clean, quantiles, noise = examples
    base = denoiser.base
    sigma = denoiser.sigma_min * (denoiser.sigma_max / denoiser.sigma_min) ** quantiles
    if clean.ndim == 3:
        clean = base.standardise(clean)
        if not denoiser.plain:
            clean, noise = base.project(clean), base.project(noise)
    noisy = clean + (sigma * noise.movedim(0, -1)).movedim(-1, 0)
    mean, variance = (
        (denoiser(noisy, sigma), None) if denoiser.plain else denoiser.moments(noisy, sigma)
    )
    squares = (mean - clean).flatten(1).square()
    loss = squares.sum(1) / denoiser.reference_error(sigma)
    if variance is None:
        return loss
    log_loss = (squares.detach() / variance + variance.log()).mean(1)
    return loss + _VARIANCE_WEIGHT * (log_loss - log_loss.detach())


def moving_average(decay: float) -> WeightAveraging:
    """An EMA of the weights that forgets its random start quickly."""

    def update(average: Tensor, current: Tensor, count: Tensor) -> Tensor:
        return average.lerp(current, max(1 - decay, 9 / (10 + int(count))))

    return WeightAveraging(use_buffers=False, avg_fn=update)


class ScoreModule(pl.LightningModule):
    """Trains a network on its data source's bases. Validation runs with the EMA weights swapped in.

    Without a network it only scores the bases of a data source that evolves.
    """

    def __init__(
        self,
        network: Network | None,
        settings: TrainingSettings,
        sigmas: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        # Checkpoints name the weights as a prior's own attributes do.
        self.denoiser = nn.ModuleDict({"network": network.backbone.train()} if network else {})
        self.network, self.settings, self.sigmas = network, settings, sigmas
        self.dashboard: Dashboard | None = None
        self.validated: list[Tensor] = []

    @property
    def data_source(self) -> DataSource:
        return self.trainer.datamodule.data_source  # type: ignore[attr-defined]

    def completing(self, gaussian: Prior) -> Prior:
        """A Gaussian prior with the present network, on the present device."""
        gaussian.base.to(self.device)
        return gaussian.with_network(self.network, self.sigmas)

    def for_sampling(self, gaussian: Prior) -> Prior:
        """The same, but off an accelerator that lacks float64, as Apple's MPS does."""
        prior = self.completing(gaussian)
        return prior if self.device.type == "cuda" else prior.to("cpu")

    def losses(self, batch: Batch, datasets: Sequence[PSFDataset]) -> Tensor:
        return torch.cat(
            [denoising_loss(self.completing(datasets[n].prior).denoiser, batch[n]) for n in batch]
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Forget parameters that were never trained, such as an older release's unused head."""
        for optimizer in checkpoint["optimizer_states"]:
            for group in optimizer["param_groups"]:
                group["params"] = [n for n in group["params"] if n in optimizer["state"]]

    def training_step(self, batch: Batch) -> Tensor | None:
        loss = self.losses(batch, self.data_source.training).mean()
        self.log("train/loss", loss, prog_bar=True, batch_size=1)
        return loss if self.denoiser else None

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        quantiles = torch.cat([examples[1] for examples in batch.values()])
        self.validated.append(
            torch.stack([quantiles, self.losses(batch, self.data_source.validation)])
        )
        if batch_idx + 1 < self.trainer.num_val_batches[0]:
            return
        # Scored here because the raw weights are back by `on_validation_epoch_end`.
        scores = losses_by_noise(*torch.cat(self.validated, 1))
        self.validated.clear()
        with torch.autocast(self.device.type, enabled=False):
            found = self.data_source.assess(
                self.for_sampling, self.settings.schedule.validation_stars
            )
            if self.dashboard is not None:
                self.dashboard.show(self.data_source, self.for_sampling, found)
        for name, value in (scores | found.scores).items():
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
