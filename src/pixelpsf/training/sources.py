"""The `DataSource` interface for training and validation PSFs, and the source for templates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pixelpsf.inference.posterior import sample_prior
from pixelpsf.prior.backbone import Network
from pixelpsf.prior.base_fit import N_EXAMPLES, Draw, draw_augmented, draw_examples, fit_base
from pixelpsf.prior.names import PRIOR_FILE
from pixelpsf.prior.options import Architecture, TrainingSettings
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import load_prior, save_prior
from pixelpsf.prior.templates.sources import TemplateSet
from pixelpsf.psf.grid import Array
from pixelpsf.psf.plotting import plot_psf_rows, save_figure
from pixelpsf.training.metrics import Validation, score_on_simulations

_BASE_FILE = "base.safetensors"

# A function that attaches the network being trained, if there is one, to a Gaussian prior.
AddNetwork = Callable[[Prior], Prior]


@dataclass(frozen=True, eq=False)
class PSFDataset:
    """A Gaussian prior, and the PSFs from which a network learns to correct that prior.

    `psfs` is a function that draws n images (n, 128, 128), or fixed PCA coefficients (PSFs, rank).
    """

    prior: Prior
    psfs: Draw | Array

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """Draw `n` new images, or `n` rows of coefficients with replacement."""
        return self.psfs(rng, n) if callable(self.psfs) else rng.choice(self.psfs, n)


def load_or_fit_base(fit: Callable[[], Prior], folder: Path | None, resume: Path | None) -> Prior:
    """Load the Gaussian prior of a resumed run, or fit a new one, and save it in `folder`.

    A checkpoint's network is valid only with the exact Gaussian prior that it was trained with.
    """
    if folder is None:
        return fit()
    stored = (resume or folder) / _BASE_FILE
    reused = resume is not None or stored.exists()
    prior = load_prior(stored) if reused else fit()
    # In distributed training, the other processes find the file in `folder` and do not rewrite it.
    if not reused or stored.parent != folder:
        save_prior(prior, folder / _BASE_FILE)
    return prior


class DataSource(ABC):
    """The interface that provides training PSFs for a prior, and validates the trained prior.

    `train` calls `prepare` once, then `begin_epoch` and `validate` in each epoch, and finally
    `export`. `str(source)` is a one-line description for the user.
    """

    provenance: dict[str, Any]  # A description of the source's inputs, as JSON values.
    prior: Prior  # The Gaussian prior that the network corrects, which `prepare` sets.
    training: Sequence[PSFDataset] = ()  # The training datasets of the current epoch.
    validation: Sequence[PSFDataset] = ()
    refits_base = False  # Whether every epoch refits the Gaussian prior, even without a network.

    @abstractmethod
    def prepare(self, settings: TrainingSettings, folder: Path | None, resume: Path | None) -> None:
        """Fit or load the Gaussian priors, and build the datasets.

        `folder` stores the checkpoints and the Gaussian priors, and is None if the run has no
        epochs. `resume` is the folder of the checkpoint being resumed, whose priors must be reused.
        """

    def initial_network(self, architecture: Architecture) -> Network | Architecture:
        """Return a trained network to start from, or the architecture for a new network."""
        return architecture

    def begin_epoch(self, epoch: int, add_network: AddNetwork) -> None:  # noqa: B027
        """Rebuild the datasets at the start of an epoch, if they differ between epochs."""

    def base_of_epoch(self, epoch: int) -> Prior:
        """Return the Gaussian prior that was used for training in `epoch`."""
        return self.prior

    @abstractmethod
    def held_out_psfs(self, n: int) -> list[tuple[Prior, Array]]:
        """Draw `n` held-out ePSFs (128, 128), each paired with its Gaussian prior."""

    def validate(self, add_network: AddNetwork, n_stars: int) -> Validation:
        """Score the current network on `n_stars` held-out stars."""
        truths = self.held_out_psfs(n_stars)
        return score_on_simulations([(add_network(prior), psf) for prior, psf in truths])

    def save_figures(
        self, folder: Path, run: Any, add_network: AddNetwork, star: dict[str, Array] | None = None
    ) -> None:
        """Plot draws from the prior beside held-out templates, as `prior_draws.png` in `folder`.

        If `star` holds the images from `validate`, also write `validation_star.png`. The figures
        are logged to `run`, a `wandb.Run`, unless it is None.
        """
        (base, *_), templates = zip(*self.held_out_psfs(N_EXAMPLES), strict=True)
        rows = {
            "Templates": base.psf_grid.normalise(np.array(templates), base.norm_radius),
            "Prior draws": sample_prior(add_network(base), N_EXAMPLES),
            "Base alone": sample_prior(base, N_EXAMPLES),
        }
        figures = {"prior_draws": plot_psf_rows(rows)}
        if star:
            titles = ["Truth", "Posterior mean", *["Draw"] * (N_EXAMPLES - 2)]
            figures["validation_star"] = plot_psf_rows(star, titles)
        for name, figure in figures.items():
            save_figure(figure, folder / f"{name}.png")
        if run is not None:
            import wandb

            run.log({name: wandb.Image(str(folder / f"{name}.png")) for name in figures})

    @abstractmethod
    def export(self, prior: Prior, output: Path) -> Path:
        """Write the trained prior or network to the folder `output`, and return the file's path."""


class TemplateSource(DataSource):
    """A data source that applies new random augmentations to PSF templates for each batch."""

    def __init__(self, templates: TemplateSet) -> None:
        self.templates, self.provenance = templates, templates.provenance

    def __str__(self) -> str:
        held_out = self.templates.held_out
        return f"{len(held_out)} templates, {held_out.sum()} of them held out"

    def prepare(self, settings: TrainingSettings, folder: Path | None, resume: Path | None) -> None:
        self.settings = settings
        fit = partial(fit_base, self.templates, settings)
        self._use_base(load_or_fit_base(fit, folder, resume))

    def _use_base(self, prior: Prior) -> None:
        self.prior = prior
        draw = partial(draw_augmented, self.templates, self.settings)
        self.training = [PSFDataset(prior, draw)]
        self.validation = [PSFDataset(prior, partial(draw, held_out=True))]

    def held_out_psfs(self, n: int) -> list[tuple[Prior, Array]]:
        return [(self.prior, psf) for psf in self.templates.draw(np.random.default_rng(0), n, True)]

    def export(self, prior: Prior, output: Path) -> Path:
        examples = draw_examples(self.templates, self.settings)
        save_prior(replace(prior, examples=examples), output / PRIOR_FILE)
        return output / PRIOR_FILE
