"""Denoising score matching."""

import math
from dataclasses import replace
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import WeightAveraging
from torch import Tensor

from pixelpsf.prior.denoiser import Denoiser
from pixelpsf.prior.prior import Prior
from pixelpsf.training.data import Batch, TemplateData
from pixelpsf.training.selection import checkpoint_score, held_out_chi2
from pixelpsf.training.settings import Schedule


def denoising_loss(denoiser: Denoiser, batch: Batch) -> Tensor:
    """Squared denoising error over that of the untrained denoiser, so about 1 at the start."""
    psfs, quantiles, noise = batch
    base = denoiser.base
    sigma = denoiser.sigma_min * (denoiser.sigma_max / denoiser.sigma_min) ** quantiles
    clean = base.standardise(psfs)
    noisy = clean + sigma[:, None, None] * noise
    if denoiser.plain:
        error = denoiser(noisy, sigma) - clean
    else:
        error = denoiser.denoise_coefficients(base.project(noisy), sigma) - base.project(clean)
    return (error.flatten(1).square().sum(1) / denoiser.reference_error(sigma)).mean()


def moving_average(decay: float) -> WeightAveraging:
    """An EMA of the weights that forgets its random start quickly."""

    def update(average: Tensor, current: Tensor, count: Tensor) -> Tensor:
        return average.lerp(current, max(1 - decay, 9 / (10 + int(count))))

    return WeightAveraging(use_buffers=False, avg_fn=update)


class ScoreModule(pl.LightningModule):
    """Trains a prior's denoiser. Validation runs with the EMA weights swapped in."""

    def __init__(self, prior: Prior, schedule: Schedule) -> None:
        super().__init__()
        self.denoiser = prior.denoiser.train()
        self.untrained = prior
        self.schedule = schedule
        self.validation_losses: list[float] = []

    @property
    def prior(self) -> Prior:
        """The prior with the present weights, on a device that can sample with it."""
        prior = replace(self.untrained, denoiser=self.denoiser)
        # Sampling needs float64, which Apple's MPS and other accelerators lack.
        return prior if self.device.type == "cuda" else prior.to("cpu")

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Forget parameters that were never trained, such as an older release's unused head."""
        for optimizer in checkpoint["optimizer_states"]:
            for group in optimizer["param_groups"]:
                group["params"] = [n for n in group["params"] if n in optimizer["state"]]

    def training_step(self, batch: Batch) -> Tensor:
        loss = denoising_loss(self.denoiser, batch)
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_losses.append(float(denoising_loss(self.denoiser, batch)))
        if batch_idx + 1 < self.trainer.num_val_batches[0]:
            return
        # Scored here because the raw weights are back by `on_validation_epoch_end`.
        data: TemplateData = self.trainer.datamodule  # type: ignore[attr-defined]
        loss = sum(self.validation_losses) / len(self.validation_losses)
        self.validation_losses.clear()
        chi2 = held_out_chi2(self.prior, data.templates, self.schedule.validation_stars)
        scores = {"val/loss": loss, "val/chi2": chi2, "val/score": checkpoint_score(loss, chi2)}
        self.log_dict(scores, prog_bar=True, sync_dist=True, batch_size=1)

    def configure_optimizers(self) -> Any:
        total = self.schedule.epochs * self.schedule.steps_per_epoch
        warmup = min(100, total / 10)

        def factor(step: int) -> float:
            return min((step + 1) / warmup, 1) * (1 + math.cos(math.pi * min(step / total, 1))) / 2

        optimizer = torch.optim.AdamW(
            self.parameters(), self.schedule.learning_rate, (0.9, 0.99), foreach=True
        )
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]
