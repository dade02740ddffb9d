"""A resumable training run, which turns a data source into a prior in an output folder."""

import json
import pickle
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from filelock import FileLock, Timeout
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger
from pytorch_lightning.utilities import rank_zero_only

from pixelpsf.errors import InputError, first_line
from pixelpsf.inference.paper import final_sigma, first_sigma
from pixelpsf.io.files import require_file, write_text
from pixelpsf.prior.names import PRIOR_FILE
from pixelpsf.prior.options import TrainingSettings
from pixelpsf.prior.prior import Prior
from pixelpsf.training.data import PSFDataModule
from pixelpsf.training.module import ScoreModule, denoising_loss, moving_average
from pixelpsf.training.resuming import Resumption
from pixelpsf.training.sources import DataSource

# Settings that may be missing from the `training.json` of a run started by an older release.
_OPTIONS_SINCE_FORMAT_1 = {"clearp", "speckle", "grain", "segmented", "any_base", "images"}
_OPTIONS_SINCE_FORMAT_1 |= {"backbone", "optimizer", "lr_scheduler"}
# Lightning warnings to suppress. The last pattern arises when a Gaussian prior is fitted without a
# network, because there is then no optimiser and no gradient.
_IGNORED_WARNINGS = ".*(many workers|exists and is not empty|LeafSpec|`None`)"


def is_first_process() -> bool:
    """Return whether this is rank 0, the only process of distributed training that writes files."""
    return rank_zero_only.rank == 0  # type: ignore[attr-defined]


@contextmanager
def lock_folder(output: Path) -> Iterator[None]:
    """Lock the output folder against other runs. The lock is released if this process is killed."""
    with ExitStack() as held:
        if is_first_process():
            output.mkdir(parents=True, exist_ok=True)
            try:
                held.enter_context(FileLock(output / ".lock", timeout=0))
            except Timeout:
                cause = f"another run is training in {output}"
                raise InputError(f"{cause}; choose another output=") from None
        yield


def train(
    data_source: DataSource,
    settings: TrainingSettings,
    output: Path,
    trainer_options: dict[str, Any] | None = None,
    resume: Path | None = None,
    run: Any = None,
) -> tuple[float, Path | None]:
    """Train a prior by denoising score matching (Vincent 2011), and write it to `output`.

    A run that is already in `output` is resumed, unless `resume` names another checkpoint.
    `trainer_options` are passed to Lightning's `Trainer`. `run` is an optional `wandb.Run` that
    receives the scores and figures. Return the best epoch's validation score (lower is better) and
    the path of the exported file, which is None in all but the first process.
    """
    record = {"templates": data_source.provenance, "settings": asdict(settings)}
    _claim_folder(output, record)
    checkpoints = output / "checkpoints"
    if settings.model.network is None and not data_source.refits_base:
        data_source.prepare(settings, None, None)
        prior, chosen = data_source.prior, _score_base(data_source, settings)
    else:
        if resume is None and (checkpoints / "last.ckpt").exists():
            resume = checkpoints / "last.ckpt"
        data_source.prepare(settings, checkpoints, resume and require_file(resume).parent)
        prior, chosen, record["settings"]["schedule"] = _run_epochs(
            data_source, settings, checkpoints, trainer_options or {}, resume, run
        )
    if not is_first_process():
        return chosen["score"], None
    prior = replace(prior, provenance=record | {"chosen": chosen})
    path = data_source.export(prior, output)
    network, sigmas = prior.denoiser.trained, (prior.denoiser.sigma_min, prior.denoiser.sigma_max)
    data_source.save_figures(output, run, lambda base: base.with_network(network, sigmas))
    if run is not None:
        run.summary.update({f"chosen/{name}": value for name, value in chosen.items()})
    return chosen["score"], path


def _claim_folder(output: Path, record: dict[str, Any]) -> None:
    """Save the run's settings, or raise if saved ones differ beyond the training schedule."""
    path = output / "training.json"
    wanted = json.loads(json.dumps(record))
    del wanted["settings"]["schedule"]
    if (output / "checkpoints").exists() or (output / PRIOR_FILE).exists():
        if not path.exists() or not _settings_match(json.loads(path.read_text()), wanted):
            raise InputError(
                f"{output} holds a prior from other templates or settings; choose another output="
            )
    elif is_first_process():
        write_text(path, json.dumps(wanted, indent=2))


def _settings_match(stored: Any, wanted: Any) -> bool:
    """Return whether two runs' settings match, ignoring options that older releases lacked."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        added = wanted.keys() - stored.keys()
        matches = (k in wanted and _settings_match(v, wanted[k]) for k, v in stored.items())
        return added <= _OPTIONS_SINCE_FORMAT_1 and all(matches)
    return stored == wanted


def _score_base(data_source: DataSource, settings: TrainingSettings) -> dict[str, Any]:
    """Compute the validation loss and scores of a Gaussian prior that has no network to train."""
    prior, batches = data_source.prior, PSFDataModule(data_source, settings).val_dataloader()
    losses = torch.cat([denoising_loss(prior.denoiser, batch[0]) for batch in batches])
    scores, _ = data_source.validate(lambda gaussian: gaussian, settings.schedule.validation_stars)
    return {"loss": float(losses.mean())} | scores


def _run_epochs(
    data_source: DataSource,
    settings: TrainingSettings,
    folder: Path,
    options: dict[str, Any],
    resume: Path | None,
    run: Any,
) -> tuple[Prior, dict[str, Any], dict[str, Any]]:
    """Train with early stopping.

    Return the best checkpoint's prior, its name and score, and the schedule of the last epoch.
    """
    if settings.model.network is None:
        settings = replace(settings, schedule=replace(settings.schedule, steps_per_epoch=1))
    schedule, output = settings.schedule, folder.parent
    module = _new_module(data_source, settings)
    loggers: list[Logger] = [CSVLogger(output, name="logs")]
    if run is not None:
        loggers.append(WandbLogger(experiment=run, save_dir=output))
        module.plot = partial(data_source.save_figures, output, run)
    save = partial(ModelCheckpoint, folder, save_on_train_epoch_end=True)
    best = save("best-{epoch:03d}", monitor="val/score")
    last = save("last", enable_version_counter=False)
    defaults: dict[str, Any] = {
        "max_epochs": schedule.epochs,
        "gradient_clip_val": 1.0 if module.denoiser else None,
        "num_sanity_val_steps": 0,
        "reload_dataloaders_every_n_epochs": 1,
        "log_every_n_steps": min(25, schedule.steps_per_epoch),
        "enable_model_summary": False,
        "inference_mode": False,
    }
    averaging = [moving_average(schedule.ema_decay)] if module.denoiser else []
    stopping = EarlyStopping("val/score", patience=schedule.patience)
    resumption = Resumption(schedule, resume)
    callbacks = [resumption, *averaging, stopping, best, last]
    try:
        trainer = pl.Trainer(callbacks=callbacks, logger=loggers, **(defaults | options))
    except (TypeError, ValueError, pl.utilities.exceptions.MisconfigurationException) as error:
        raise InputError(f"trainer: {first_line(error)}") from None
    if resume is not None:
        _load_weights(module, resume)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _IGNORED_WARNINGS)
        data = PSFDataModule(data_source, settings)
        trainer.fit(module, data, ckpt_path=resume, weights_only=True)
    chosen = best.best_model_path or resume
    if not chosen:
        raise InputError("training ended before its first checkpoint")
    checkpoint = _load_weights(module, Path(chosen))
    prior = module.cpu().attach_network(data_source.base_of_epoch(checkpoint["epoch"]))
    score = float(best.best_model_score or stopping.best_score)
    summary = {"checkpoint": Path(chosen).name, "step": checkpoint["global_step"], "score": score}
    return prior, summary, resumption.used


def _new_module(data_source: DataSource, settings: TrainingSettings) -> ScoreModule:
    prior, architecture = data_source.prior, settings.model.network
    if architecture is None:
        return ScoreModule(None, settings)
    torch.manual_seed(settings.seed)
    network = prior.with_network(data_source.initial_network(architecture)).denoiser.trained
    # A network without a Gaussian PCA model has no Wiener filter to fall back on, so it must be
    # trained at every noise level that the sampler uses.
    sigmas = final_sigma(prior.base), first_sigma(prior)
    return ScoreModule(network, settings, None if architecture.gaussian_base else sigmas)


def _load_weights(module: ScoreModule, path: Path) -> dict[str, Any]:
    """Load a checkpoint's moving-average weights into `module`, and return the checkpoint."""
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        module.load_state_dict(checkpoint["state_dict"])
    except (pickle.UnpicklingError, RuntimeError, KeyError, EOFError):
        raise InputError(f"{path}: corrupt, or not a checkpoint of this model") from None
    return checkpoint
