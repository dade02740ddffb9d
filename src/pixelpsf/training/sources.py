"""What a training run learns from, and what it is judged by."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pixelpsf.options.priors import PRIOR_FILE
from pixelpsf.options.training import Architecture, TrainingSettings
from pixelpsf.prior.backbone import Network
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import load_prior, save_prior
from pixelpsf.psf.raster import Array
from pixelpsf.templates.sources import TemplateSet
from pixelpsf.training.base import augmented, examples_of, fit_base
from pixelpsf.training.selection import Assessment, assess

_BASE_FILE = "base.safetensors"

# Gives a Gaussian prior the network that is being trained, if there is one.
Completion = Callable[[Prior], Prior]


@dataclass(frozen=True, eq=False)
class PSFDataset:
    """A Gaussian prior, and a way to draw `n` of the PSFs that it only roughly describes.

    They come as images (n, 128, 128), or as the base's coefficients (n, rank).
    """

    prior: Prior
    draw: Callable[[np.random.Generator, int], Array]


def draw_rows(stored: Array, rng: np.random.Generator, n: int) -> Array:
    return stored[rng.integers(len(stored), size=n)]


def stored_base(fit: Callable[[], Prior], folder: Path | None, earlier: Path | None) -> Prior:
    """A run's base, kept in `folder`. A network means something only beside that very one."""
    stored = (earlier or folder or Path()) / _BASE_FILE
    reused = earlier or (folder and stored.exists())
    prior = load_prior(stored) if reused else fit()
    # The extra processes of distributed training find it there, and leave it alone.
    if folder is not None and not (reused and stored.parent == folder):
        save_prior(prior, folder / _BASE_FILE)
    return prior


class DataSource(ABC):
    """Provides the PSFs that a prior is trained on, and validates it.

    Attributes
    ----------
    provenance : dict[str, Any]
        What it was made from, as plain JSON values.
    prior : Prior
        The Gaussian prior that is being trained, once `prepare` has run.
    training, validation : Sequence[PSFDataset]
        The datasets of the epoch that has begun.
    evolves
        Whether its base changes with each epoch, so that a Gaussian prior has epochs too.
    """

    provenance: dict[str, Any]
    prior: Prior
    training: Sequence[PSFDataset] = ()
    validation: Sequence[PSFDataset] = ()
    evolves = False

    @abstractmethod
    def prepare(
        self, settings: TrainingSettings, folder: Path | None, earlier: Path | None
    ) -> None:
        """Fit the bases, and store them in `folder`. Those of a run to be resumed are `earlier`."""

    def first_network(self, architecture: Architecture) -> Network | Architecture:
        """The network to start from, or the architecture of a new one."""
        return architecture

    def begin_epoch(self, epoch: int, complete: Completion) -> None:  # noqa: B027
        """Make the datasets of an epoch, if they are not those of the last."""

    def prior_of(self, epoch: int) -> Prior:
        return self.prior

    @abstractmethod
    def truths(self, n: int) -> list[tuple[Prior, Array]]:
        """Held-out ePSFs, each with the Gaussian prior that is meant for it."""

    def assess(self, complete: Completion, n_stars: int) -> Assessment:
        return assess([(complete(prior), psf) for prior, psf in self.truths(n_stars)])

    @abstractmethod
    def export(self, prior: Prior, output: Path) -> Path:
        """Write what was trained, and return its file."""


class TemplateSource(DataSource):
    """One set of templates, augmented anew for each batch."""

    def __init__(self, templates: TemplateSet) -> None:
        self.templates, self.provenance = templates, templates.provenance

    def __str__(self) -> str:
        held_out = self.templates.held_out
        return f"{len(held_out)} templates, {held_out.sum()} of them held out"

    def prepare(
        self, settings: TrainingSettings, folder: Path | None, earlier: Path | None
    ) -> None:
        self.settings = settings
        self._use_base(stored_base(partial(fit_base, self.templates, settings), folder, earlier))

    def _use_base(self, prior: Prior) -> None:
        draw, self.prior = partial(augmented, self.templates, self.settings), prior
        self.training = [PSFDataset(prior, draw)]
        self.validation = [PSFDataset(prior, partial(draw, held_out=True))]

    def truths(self, n: int) -> list[tuple[Prior, Array]]:
        return [(self.prior, psf) for psf in self.templates.draw(np.random.default_rng(0), n, True)]

    def export(self, prior: Prior, output: Path) -> Path:
        examples = examples_of(self.templates, self.settings)
        save_prior(replace(prior, examples=examples), output / PRIOR_FILE)
        return output / PRIOR_FILE
