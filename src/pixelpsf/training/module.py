"""Denoising score matching, an epoch at a time, on whatever a course provides."""

import math
from collections.abc import Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import WeightAveraging
from torch import Tensor, nn

from pixelpsf.options.training import Schedule
from pixelpsf.prior.denoiser import Denoiser
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.unet import UNet
from pixelpsf.training.course import Course, Lesson
from pixelpsf.training.data import Batch, Examples

# Steps over which the learning rate rises, while Adam's estimates are still rough.
_MOST_WARMUP = 100


def denoising_loss(denoiser: Denoiser, examples: Examples) -> Tensor:
    """Squared denoising error over that of the untrained denoiser, so about 1 at the start."""
    clean, quantiles, noise = examples
    base = denoiser.base
    sigma = denoiser.sigma_min * (denoiser.sigma_max / denoiser.sigma_min) ** quantiles
    if clean.ndim == 3:
        clean = base.standardise(clean)
        if not denoiser.plain:
            clean, noise = base.project(clean), base.project(noise)
    denoise = denoiser if denoiser.plain else denoiser.denoise_coefficients
    error = denoise(clean + (sigma * noise.movedim(0, -1)).movedim(-1, 0), sigma) - clean
    return (error.flatten(1).square().sum(1) / denoiser.reference_error(sigma)).mean()


def moving_average(decay: float) -> WeightAveraging:
    """An EMA of the weights that forgets its random start quickly."""

    def update(average: Tensor, current: Tensor, count: Tensor) -> Tensor:
        return average.lerp(current, max(1 - decay, 9 / (10 + int(count))))

    return WeightAveraging(use_buffers=False, avg_fn=update)


class ScoreModule(pl.LightningModule):
    """Trains a network on its course's bases. Validation runs with the EMA weights swapped in.

    Without a network it only scores the bases of a course that evolves.
    """

    def __init__(
        self, network: UNet | None, schedule: Schedule, sigmas: tuple[float, float] | None = None
    ) -> None:
        super().__init__()
        # Checkpoints name the weights as a prior's own attributes do.
        self.denoiser = nn.ModuleDict({"network": network.train()} if network else {})
        self.schedule, self.sigmas = schedule, sigmas
        self.validation_losses: list[float] = []

    @property
    def course(self) -> Course:
        return self.trainer.datamodule.course  # type: ignore[attr-defined]

    def completing(self, gaussian: Prior) -> Prior:
        """A Gaussian prior with the present network, on the present device."""
        gaussian.base.to(self.device)
        return gaussian.with_network(getattr(self.denoiser, "network", None), self.sigmas)

    def for_sampling(self, gaussian: Prior) -> Prior:
        """The same, but off an accelerator that lacks float64, as Apple's MPS does."""
        prior = self.completing(gaussian)
        return prior if self.device.type == "cuda" else prior.to("cpu")

    def loss(self, batch: Batch, lessons: Sequence[Lesson]) -> Tensor:
        losses = [
            denoising_loss(self.completing(lessons[n].prior).denoiser, batch[n]) for n in batch
        ]
        return torch.stack(losses).mean()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Forget parameters that were never trained, such as an older release's unused head."""
        for optimizer in checkpoint["optimizer_states"]:
            for group in optimizer["param_groups"]:
                group["params"] = [n for n in group["params"] if n in optimizer["state"]]

    def training_step(self, batch: Batch) -> Tensor | None:
        loss = self.loss(batch, self.course.training)
        self.log("train/loss", loss, prog_bar=True, batch_size=1)
        return loss if self.denoiser else None

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_losses.append(float(self.loss(batch, self.course.validation)))
        if batch_idx + 1 < self.trainer.num_val_batches[0]:
            return
        # Scored here because the raw weights are back by `on_validation_epoch_end`.
        loss = sum(self.validation_losses) / len(self.validation_losses)
        self.validation_losses.clear()
        with torch.autocast(self.device.type, enabled=False):
            chi2 = self.course.misfit(self.for_sampling, self.schedule.validation_stars)
        scores = {"val/loss": loss, "val/chi2": chi2, "val/score": self.course.score(loss, chi2)}
        self.log_dict(scores, prog_bar=True, sync_dist=True, batch_size=1)

    def configure_optimizers(self) -> Any:
        if not self.denoiser:
            return None
        total = self.schedule.epochs * self.schedule.steps_per_epoch
        warmup = min(_MOST_WARMUP, total / 10)

        def factor(step: int) -> float:
            return min((step + 1) / warmup, 1) * (1 + math.cos(math.pi * min(step / total, 1))) / 2

        optimizer = torch.optim.AdamW(
            self.parameters(), self.schedule.learning_rate, (0.9, 0.99), foreach=True
        )
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]
