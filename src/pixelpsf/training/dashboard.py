"""What a training run shows of itself: its losses by noise level, and its pictures."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from pixelpsf.inference.posterior import sample_prior
from pixelpsf.psf.plotting import psf_rows, save_figure
from pixelpsf.training.base import N_EXAMPLES
from pixelpsf.training.selection import Assessment
from pixelpsf.training.sources import Completion, DataSource

# Equal parts of the range of log(sigma).
_NOISE_BANDS = ("lowest", "low", "high", "highest")


def losses_by_noise(quantiles: Tensor, losses: Tensor) -> dict[str, float]:
    """The mean loss, and that in each band of noise. The Gaussian base alone has about 1."""
    bands = (quantiles * len(_NOISE_BANDS)).long()
    means = {f"loss_{name}_noise": losses[bands == n].mean() for n, name in enumerate(_NOISE_BANDS)}
    return {"loss": float(losses.mean())} | {k: float(v) for k, v in means.items() if v.isfinite()}


@dataclass(frozen=True)
class Dashboard:
    """Writes pictures to a run's `folder`, and logs them to its wandb `run`, if it has one."""

    folder: Path
    run: Any = None

    def show(
        self, data_source: DataSource, complete: Completion, found: Assessment | None = None
    ) -> None:
        priors, templates = zip(*data_source.truths(N_EXAMPLES), strict=True)
        rows = {
            "Templates": priors[0].raster.normalise(np.array(templates), priors[0].norm_radius),
            "Prior draws": sample_prior(complete(priors[0]), N_EXAMPLES),
            "Base alone": sample_prior(priors[0], N_EXAMPLES),
        }
        figures = {"prior_draws": psf_rows(rows)}
        if found is not None and found.posterior:
            titles = ["Truth", "Posterior mean", *["Draw"] * (N_EXAMPLES - 2)]
            figures["validation_star"] = psf_rows(found.posterior, titles)
        for name, figure in figures.items():
            save_figure(figure, self.folder / f"{name}.png")
        if self.run is not None:
            import wandb

            self.run.log({name: wandb.Image(str(self.folder / f"{name}.png")) for name in figures})
