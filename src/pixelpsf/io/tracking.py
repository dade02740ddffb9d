"""Weights & Biases runs that stay offline unless asked."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pixelpsf.errors import InputError, first_line, require_choice


def _logged_in() -> bool:
    """Log in to wandb. Without an API key, wandb prompts for one at a terminal, and else fails."""
    import wandb

    try:
        return wandb.login()
    except wandb.errors.UsageError:
        return False


@dataclass(frozen=True)
class Tracking:
    """The Weights & Biases options, from the `wandb` config group."""

    mode: str = "offline"
    project: str = "pixelpsf"
    entity: str | None = None

    def __post_init__(self) -> None:
        require_choice("wandb.mode", self.mode, ("offline", "online", "disabled"))

    @contextmanager
    def run(self, job: str, folder: Path, config: dict[str, Any]) -> Iterator[Any]:
        """Open a wandb run and finish it on exit. Yield None if tracking is disabled."""
        if self.mode == "disabled":
            yield None
            return
        # wandb reads this variable on import, and would send crash reports even when offline.
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        folder.mkdir(parents=True, exist_ok=True)
        offline = self.mode == "offline"
        try:
            if not offline and not _logged_in():
                raise InputError("wandb.mode=online needs `wandb login` or WANDB_API_KEY first")
            run = wandb.init(
                mode="offline" if offline else "online",
                project=self.project,
                entity=self.entity,
                job_type=job,
                dir=folder.absolute(),
                config=config,
                reinit="create_new",
                settings=wandb.Settings(silent=offline, console="off", x_disable_stats=offline),
            )
        except wandb.Error as error:
            raise InputError(f"wandb could not start: {first_line(error)}") from None
        exit_code = 1
        try:  # `with run` is avoided, since it prints a traceback for any error.
            yield run
            exit_code = 0
        finally:
            run.finish(exit_code)
