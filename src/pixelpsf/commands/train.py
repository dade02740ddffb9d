"""`pixelpsf-train`: train a prior from the options in `conf/train/`."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from pixelpsf.commands.launch import build, build_group, launch, to_dict
from pixelpsf.commands.terminal import one_line_errors, say
from pixelpsf.io.files import require_file
from pixelpsf.io.tracking import Tracking
from pixelpsf.loading import loading_libraries
from pixelpsf.prior.options import Model, Target, TrainingSettings


def build_model(options: dict[str, Any]) -> Model:
    """Build the `model=` config group's settings. Its network (the backbone) is built in training.

    The backbone depends on the prior's Gaussian component, so only its class and options are kept.
    """
    backbone, model = options.pop("backbone", None), build(DictConfig(options))
    if backbone is None or model.network is None:
        return model
    network = replace(model.network, backbone=Target.from_config("model.backbone", backbone))
    return replace(model, network=network)


def build_settings(config: DictConfig) -> TrainingSettings:
    return TrainingSettings(
        model=build_model(to_dict(config.model)),
        augment=build(config.augment),
        schedule=build(config.schedule),
        norm_radius=config.norm_radius,
        detector=config.detector and str(config.detector),
        filter=config.filter and str(config.filter),
        seed=config.seed,
        optimizer=Target.from_config("optimizer", to_dict(config.optimizer)),
        lr_scheduler=Target.from_config("lr_scheduler", to_dict(config.lr_scheduler)),
    )


def run(config: DictConfig) -> float:
    """Train one prior, and return its validation score, which a Hydra sweeper can minimise."""
    with one_line_errors():
        output, job = Path(config.output).expanduser(), HydraConfig.get()
        if job.mode == RunMode.MULTIRUN:
            output /= str(job.job.num)
        settings = build_settings(config)
        tracking, source = build_group(Tracking, config, "wandb"), build(config.source)
        resume = config.resume and require_file(config.resume)
        with loading_libraries(freeze=True):
            from pixelpsf.commands.data_sources import data_source_of
            from pixelpsf.numerics.threads import reuse_freed_memory
            from pixelpsf.training.fit import is_first_process, lock_folder, train

        reuse_freed_memory()
        logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
        data_source = data_source_of(source)
        if is_first_process():
            say(str(data_source))
        else:
            tracking = Tracking("disabled")
        with lock_folder(output), tracking.run("train", output, to_dict(config)) as tracked:
            score, path = train(
                data_source, settings, output, to_dict(config.trainer), resume, tracked
            )
        if path is not None:
            say(f"Score {score:.4g} (lower is better). {path.stem.capitalize()}: {path}")
    return score


def main() -> None:
    launch(run, "train")
