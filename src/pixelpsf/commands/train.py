"""`pixelpsf-train`."""

import logging
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from pixelpsf.commands.launch import build, launch, one_line_errors, plain, say
from pixelpsf.tracking import Tracking


def run(config: DictConfig) -> float:
    """Train one prior, and return its score for a sweeper to minimise."""
    # Imported late, so that --help is quick.
    from pixelpsf.machine import reuse_freed_memory
    from pixelpsf.training.course import Course, TemplateCourse
    from pixelpsf.training.fit import is_first_process, reserved, train
    from pixelpsf.training.settings import TrainingSettings

    reuse_freed_memory()
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    with one_line_errors():
        output, job = Path(config.output).expanduser(), HydraConfig.get()
        if job.mode == RunMode.MULTIRUN:
            output /= str(job.job.num)
        settings = TrainingSettings(
            model=build(config.model),
            augment=build(config.augment),
            schedule=build(config.schedule),
            norm_radius=config.norm_radius,
            detector=config.detector and str(config.detector),
            filter=config.filter and str(config.filter),
            seed=config.seed,
        )
        tracking = Tracking(**config.wandb) if is_first_process() else Tracking("disabled")
        source = build(config.source)
        course = source if isinstance(source, Course) else TemplateCourse(source)
        resume = config.resume and Path(config.resume).expanduser()
        if is_first_process():
            say(str(course))
        with reserved(output), tracking.run("train", output, plain(config)) as tracked:
            score, path = train(course, settings, output, plain(config.trainer), resume, tracked)
        if path is not None:
            say(f"Score {score:.3f} (lower is better). {path.stem.capitalize()}: {path}")
    return score


def main() -> None:
    launch(run, "train")
