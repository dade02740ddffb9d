"""Adapting a checkpoint to the run that resumes it, whose folder or schedule may have changed."""

import warnings
from dataclasses import asdict
from pathlib import Path, PureWindowsPath
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ModelCheckpoint
from torch.optim.lr_scheduler import ReduceLROnPlateau

from pixelpsf.prior.options import Schedule

Checkpoint = dict[str, Any]
# The settings of a `Schedule` that determine the learning rate at each step.
_RATE_SETTINGS = ("learning_rate", "epochs", "steps_per_epoch")


class Resumption(pl.Callback):
    """Edits a checkpoint so that restoring it keeps this run's folder, schedule and patience.

    `path` is the checkpoint that is resumed, if any. `used` is the schedule of the latest training
    step, which is the checkpoint's own if the run had already finished.
    """

    def __init__(self, schedule: Schedule, path: Path | None) -> None:
        self.schedule, self.path, self.used = schedule, path, asdict(schedule)

    def on_train_epoch_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.used = asdict(self.schedule)

    def on_save_checkpoint(
        self, trainer: pl.Trainer, module: pl.LightningModule, checkpoint: Checkpoint
    ) -> None:
        checkpoint["schedule"] = self.used

    def on_load_checkpoint(
        self, trainer: pl.Trainer, module: pl.LightningModule, checkpoint: Checkpoint
    ) -> None:
        assert self.path is not None
        stored, states = checkpoint.get("schedule", {}), checkpoint["callbacks"]
        drop_removed_parameters(checkpoint, len(list(module.parameters())))
        if any(stored.get(name) != self.used[name] for name in _RATE_SETTINGS):
            _restart_rates(checkpoint, module, self.schedule.epochs * self.schedule.steps_per_epoch)
        self.used = stored or self.used
        for stopping in trainer.early_stopping_callbacks:
            if state := states.get(stopping.state_key):
                state["patience"] = stopping.patience
                trainer.should_stop = state["wait_count"] >= stopping.patience
        for saver in trainer.checkpoint_callbacks:
            if isinstance(saver, ModelCheckpoint) and (state := states.get(saver.state_key)):
                _relocate(state, saver, self.path.resolve().parent)


def drop_removed_parameters(checkpoint: Checkpoint, n_parameters: int) -> None:
    """Drop an older network's unused output layer, which has no state, from the optimiser."""
    for optimizer in checkpoint["optimizer_states"]:
        if sum(len(group["params"]) for group in optimizer["param_groups"]) > n_parameters:
            for group in optimizer["param_groups"]:
                group["params"] = [n for n in group["params"] if n in optimizer["state"]]


def _restart_rates(checkpoint: Checkpoint, module: pl.LightningModule, total_steps: int) -> None:
    """Recompute the checkpoint's learning rate and scheduler state under this run's schedule."""
    configured: Any = module.configure_optimizers()
    if configured is None:
        return
    (optimizer,), (config,) = configured
    scheduler = config["scheduler"]
    if not isinstance(scheduler, ReduceLROnPlateau):  # Its steps depend on the losses.
        with warnings.catch_warnings(action="ignore"):  # Torch expects the optimiser to step too.
            for _ in range(min(checkpoint["global_step"], total_steps)):
                scheduler.step()
    checkpoint["lr_schedulers"] = [scheduler.state_dict()]
    stored = checkpoint["optimizer_states"][0]["param_groups"]
    for group, fresh in zip(stored, optimizer.param_groups, strict=True):
        group.update(fresh, params=group["params"])


def _relocate(state: dict[str, Any], saver: ModelCheckpoint, folder: Path) -> None:
    """Point a saver's stored paths at `folder`, in which the resumed checkpoint now lies.

    The best score is forgotten if its checkpoint is missing, or belongs to another run.
    """
    best = folder / PureWindowsPath(state["best_model_path"]).name  # This reads either separator.
    path = str(best) if best.is_file() else ""
    if path and folder == Path(saver.dirpath or ""):
        scores = dict.fromkeys([path] if saver.monitor else [], state["best_model_score"])
        state.update(dirpath=saver.dirpath, kth_best_model_path=path, best_k_models=scores)
    else:
        state.update(saver.state_dict())
    state["best_model_path"] = path
