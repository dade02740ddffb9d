"""Data sources: what a training run learns from, and what it is validated on."""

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

# Gives a Gaussian prior the network that is being trained, if there is one.
AddNetwork = Callable[[Prior], Prior]


@dataclass(frozen=True, eq=False)
class PSFDataset:
    """A Gaussian prior, and the PSFs from which a network learns to correct it.

    Attributes
    ----------
    prior : Prior
        With no network.
    psfs : callable or ndarray
        Either `psfs(rng, n)` draws new images (n, 128, 128), or it is a fixed set of the base's
        coefficients (all, rank).
    """

    prior: Prior
    psfs: Draw | Array

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """Draw `n` new images, or `n` rows of coefficients with replacement."""
        return self.psfs(rng, n) if callable(self.psfs) else rng.choice(self.psfs, n)


def load_or_fit_base(fit: Callable[[], Prior], folder: Path | None, resume: Path | None) -> Prior:
    """Load the base of the run that is resumed, or fit a new one, and keep it in `folder`.

    A checkpoint's network is valid only with the very base that it was trained on.
    """
    if folder is None:
        return fit()
    stored = (resume or folder) / _BASE_FILE
    reused = resume is not None or stored.exists()
    prior = load_prior(stored) if reused else fit()
    # The extra processes of distributed training find it there, and leave it alone.
    if not reused or stored.parent != folder:
        save_prior(prior, folder / _BASE_FILE)
    return prior


class DataSource(ABC):
    """Provides the PSFs that a prior is trained on, and validates it.

    `train` calls `prepare`; then `begin_epoch` and `validate` for each epoch; and last `export`.
    `str` of a source describes it in a line for the user.

    Attributes
    ----------
    provenance : dict
        What it was made from, as JSON values.
    prior : Prior
        The Gaussian prior that is being trained, once `prepare` has run.
    training, validation : sequence of PSFDataset
        The datasets of the epoch that has begun.
    refits_base : bool
        Whether each epoch has a new base, so that even a prior with no network has epochs.
    """

    provenance: dict[str, Any]
    prior: Prior
    training: Sequence[PSFDataset] = ()
    validation: Sequence[PSFDataset] = ()
    refits_base = False

    @abstractmethod
    def prepare(self, settings: TrainingSettings, folder: Path | None, resume: Path | None) -> None:
        """Fit or load the bases, and make the datasets.

        Parameters
        ----------
        settings : TrainingSettings
            The run's.
        folder : Path or None
            Where checkpoints are kept, and so the bases. None if the run has no epochs.
        resume : Path or None
            The folder of the checkpoint that is resumed, whose bases are to be used.
        """

    def initial_network(self, architecture: Architecture) -> Network | Architecture:
        """Give the network to start from, or the architecture of a new one."""
        return architecture

    def begin_epoch(self, epoch: int, add_network: AddNetwork) -> None:  # noqa: B027
        """Renew the datasets for an epoch, if they change from one to the next."""

    def base_of_epoch(self, epoch: int) -> Prior:
        """Give the Gaussian prior that an epoch was trained with."""
        return self.prior

    @abstractmethod
    def held_out_psfs(self, n: int) -> list[tuple[Prior, Array]]:
        """Draw `n` held-out ePSFs (128, 128), each paired with its Gaussian prior."""

    def validate(self, add_network: AddNetwork, n_stars: int) -> Validation:
        """Score the present network on `n_stars` held-out stars."""
        truths = self.held_out_psfs(n_stars)
        return score_on_simulations([(add_network(prior), psf) for prior, psf in truths])

    def save_figures(
        self, folder: Path, run: Any, add_network: AddNetwork, star: dict[str, Array] | None = None
    ) -> None:
        """Plot a prior's draws beside held-out templates, and a validation star's posterior.

        Parameters
        ----------
        folder : Path
            Gets `prior_draws.png` and, with `star`, `validation_star.png`.
        run : wandb.Run or None
            Is sent the same pictures.
        add_network : callable
            Puts the network on a Gaussian prior.
        star : dict of str to ndarray, optional
            The images from `validate`.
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
        """Write what was trained to the folder `output`, and return its file."""


class TemplateSource(DataSource):
    """One `TemplateSet`, from files or optics, which is augmented anew for each batch."""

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
