"""From templates to a prior file."""

import json
import pickle
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from filelock import FileLock, Timeout
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger
from pytorch_lightning.utilities import rank_zero_only

from pixelpsf.errors import InputError
from pixelpsf.files import require_file, write_text
from pixelpsf.inference.paper import final_sigma
from pixelpsf.inference.posterior import sample_prior
from pixelpsf.plotting import psf_rows, save_figure
from pixelpsf.prior.denoiser import Denoiser
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import PRIOR_FILE, load_prior, save_prior
from pixelpsf.templates.sources import TemplateSet
from pixelpsf.training.base import examples_of, fit_base
from pixelpsf.training.data import TemplateData
from pixelpsf.training.module import ScoreModule, denoising_loss, moving_average
from pixelpsf.training.selection import checkpoint_score, held_out_chi2
from pixelpsf.training.settings import TrainingSettings

_BASE_FILE = "base.safetensors"
_OPTIONS_SINCE_FORMAT_1 = {"speckle", "grain", "segmented"}


def is_first_process() -> bool:
    """False in the extra processes of distributed training, which write nothing."""
    return rank_zero_only.rank == 0  # type: ignore[attr-defined]


@contextmanager
def reserved(output: Path) -> Iterator[None]:
    """Keep other runs out of the folder. The system frees it if this one is killed."""
    with ExitStack() as held:
        if is_first_process():
            output.mkdir(parents=True, exist_ok=True)
            try:
                held.enter_context(FileLock(output / ".lock", timeout=0))
            except Timeout:
                raise InputError(
                    f"another run is training in {output}; choose another output="
                ) from None
        yield


def train(
    templates: TemplateSet,
    settings: TrainingSettings,
    output: Path,
    trainer_options: dict[str, Any] | None = None,
    resume: Path | None = None,
    run: Any = None,
) -> float:
    """Write `output/prior.safetensors` and return its score. `run` is a wandb run, or None."""
    record = {"templates": templates.provenance, "settings": asdict(settings)}
    _claim(output, record)
    checkpoints = output / "checkpoints"
    if settings.model.network is None:
        prior = fit_base(templates, settings)
        chosen = _score_base(prior, templates, settings)
    else:
        if resume is None and (checkpoints / "last.ckpt").exists():
            resume = checkpoints / "last.ckpt"
        # The weights only mean something beside the very base that they were trained with.
        stored = (checkpoints if resume is None else require_file(resume).parent) / _BASE_FILE
        prior = load_prior(stored) if resume or stored.exists() else fit_base(templates, settings)
        if is_first_process():
            save_prior(prior, checkpoints / _BASE_FILE)
        prior, chosen = _train_network(
            prior, templates, settings, checkpoints, trainer_options or {}, resume, run
        )
    if is_first_process():
        examples = examples_of(templates, settings)
        prior = replace(prior, examples=examples, provenance=record | {"chosen": chosen})
        save_prior(prior, output / PRIOR_FILE)
        draws = sample_prior(prior, len(examples))
        figure = psf_rows({"Templates": examples, "Prior draws": draws})
        save_figure(figure, output / "prior_draws.png")
        if run is not None:
            import wandb

            run.log({"prior_draws": wandb.Image(str(output / "prior_draws.png"))})
            run.summary.update({f"chosen/{name}": value for name, value in chosen.items()})
    return chosen["score"]


def _claim(output: Path, record: dict[str, Any]) -> None:
    """Refuse a folder that holds another training run. Only the schedule may change."""
    path = output / "training.json"
    wanted = json.loads(json.dumps(record))
    del wanted["settings"]["schedule"]
    if (output / "checkpoints").exists() or (output / PRIOR_FILE).exists():
        if not path.exists() or not _agrees(json.loads(path.read_text()), wanted):
            raise InputError(
                f"{output} holds a prior from other templates or settings; choose another output="
            )
    elif is_first_process():
        write_text(path, json.dumps(wanted, indent=2))


def _agrees(stored: Any, wanted: Any) -> bool:
    """Equality, but for options that the release which began the run did not have."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        added = wanted.keys() - stored.keys() <= _OPTIONS_SINCE_FORMAT_1
        return added and all(k in wanted and _agrees(v, wanted[k]) for k, v in stored.items())
    return stored == wanted


def _score_base(prior: Prior, templates: TemplateSet, settings: TrainingSettings) -> dict[str, Any]:
    batches = TemplateData(templates, settings).val_dataloader()
    loss = float(np.mean([denoising_loss(prior.denoiser, batch) for batch in batches]))
    chi2 = held_out_chi2(prior, templates, settings.schedule.validation_stars)
    return {"loss": loss, "chi2": chi2, "score": checkpoint_score(loss, chi2)}


def _train_network(
    prior: Prior,
    templates: TemplateSet,
    settings: TrainingSettings,
    folder: Path,
    options: dict[str, Any],
    resume: Path | None,
    run: Any,
) -> tuple[Prior, dict[str, Any]]:
    """Train until the score stops improving; return the best checkpoint's prior."""
    schedule, network = settings.schedule, settings.model.network
    assert network is not None
    torch.manual_seed(settings.seed)
    # With no Wiener filter to fall back on, the network must cover every level that is sampled.
    sigmas = (
        None if network.gaussian_base else (final_sigma(prior.base), 10 * prior.denoiser.sigma_max)
    )
    module = ScoreModule(replace(prior, denoiser=Denoiser(prior.base, network, sigmas)), schedule)
    best = ModelCheckpoint(folder, "best-{epoch:03d}", "val/score", save_on_train_epoch_end=True)
    last = ModelCheckpoint(
        folder, "last", enable_version_counter=False, save_on_train_epoch_end=True
    )
    loggers: list[Logger] = [CSVLogger(folder.parent, name="logs")]
    if run is not None:
        loggers.append(WandbLogger(experiment=run, save_dir=folder.parent))
    defaults: dict[str, Any] = {
        "max_epochs": schedule.epochs,
        "gradient_clip_val": 1.0,
        "num_sanity_val_steps": 0,
        "reload_dataloaders_every_n_epochs": 1,
        "log_every_n_steps": min(25, schedule.steps_per_epoch),
        "enable_model_summary": False,
        "inference_mode": False,
    }
    stopping = EarlyStopping("val/score", patience=schedule.patience)
    try:
        trainer = pl.Trainer(
            callbacks=[moving_average(schedule.ema_decay), stopping, best, last],
            logger=loggers,
            **(defaults | options),
        )
    except (TypeError, ValueError, pl.utilities.exceptions.MisconfigurationException) as error:
        raise InputError(f"trainer: {str(error).splitlines()[0]}") from None
    if resume is not None:
        _load_weights(module, resume)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(many workers|exists and is not empty|LeafSpec)")
        trainer.fit(module, TemplateData(templates, settings), ckpt_path=resume, weights_only=True)
    chosen = best.best_model_path or resume
    if not chosen:
        raise InputError("training ended before its first checkpoint")
    checkpoint = _load_weights(module, Path(chosen))
    return module.prior.to("cpu"), {
        "checkpoint": Path(chosen).name,
        "step": checkpoint["global_step"],
        "score": float(best.best_model_score or stopping.best_score),
    }


def _load_weights(module: ScoreModule, path: Path) -> dict[str, Any]:
    """Load a checkpoint's EMA weights, and return the checkpoint."""
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        module.load_state_dict(checkpoint["state_dict"])
    except (pickle.UnpicklingError, RuntimeError, KeyError, EOFError):
        raise InputError(f"{path}: corrupt, or not a checkpoint of this model") from None
    return checkpoint
