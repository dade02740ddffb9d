"""`source=cameras`: many of the bases that `prior=auto` builds, for one network to learn from."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from pixelpsf.auto_prior.matching import camera_recipe
from pixelpsf.auto_prior.recipes import BUILDER_VERSION, GenericRecipe, Recipe, ingredients
from pixelpsf.errors import InputError
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.instruments import instrument_named
from pixelpsf.io.files import atomic_path
from pixelpsf.options.sources import BATCH
from pixelpsf.options.training import TrainingSettings
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import NETWORK_FILE, load_prior, save_network, save_prior
from pixelpsf.psf.raster import Array
from pixelpsf.templates.pack import GridName, shipped_grids
from pixelpsf.templates.resampling import Resampling
from pixelpsf.training.base import TRAINING_STREAM, augmented, fit_base
from pixelpsf.training.sources import DataSource, PSFDataset, draw_rows

_NO_WCS = Geometry((1, 1))


def recipe_named(name: str, library: Sequence[GridName] | None = None) -> Recipe:
    """From "generic FWHM", "CAMERA FILTER", or that with a mosaic's pixel scale and angle."""
    try:
        camera, second, *mosaic = name.split()
        if camera == "generic":
            return GenericRecipe(float(second))
        resampling = Resampling(*map(float, mosaic)) if mosaic else None
    except (ValueError, TypeError):
        raise InputError(f"{name!r} is not like 'wfc3_ir F160W' or 'generic 2.5'") from None
    instrument = instrument_named(camera)
    exposure = Exposure(time=None, filter=second)
    if not (instrument and (recipe := camera_recipe(instrument, exposure, _NO_WCS, library))):
        raise InputError(f"there is no prior for {name!r}")
    return replace(recipe, resampling=resampling, chips=()) if mosaic else recipe


def library_without(names: Sequence[str]) -> list[GridName]:
    """The shipped grids, but for those of each "CAMERA FILTER"."""
    pairs = [name.partition(" ")[::2] for name in names]
    unwanted = {(i.name, band) for camera, band in pairs if (i := instrument_named(camera))}
    return [grid for grid in shipped_grids() if (grid.detector, grid.filter) not in unwanted]


class CameraSource(DataSource):
    """`conf/train/source/cameras.yaml` gives the meanings."""

    def __init__(
        self, bases: Sequence[str], held_out: Sequence[str], left_out: Sequence[str], draws: int
    ) -> None:
        library = library_without(left_out)
        self.recipes = {name: recipe_named(name, library) for name in (*bases, *held_out)}
        self.names, self.n_draws = (bases, held_out), draws
        self.provenance = {
            "builder": BUILDER_VERSION,
            "bases": list(bases),
            "held_out": list(held_out),
            "left_out": list(left_out),
            "draws": draws,
        }

    def __str__(self) -> str:
        return f"{len(self.recipes)} bases, {len(self.names[1])} of them held out"

    def prepare(
        self, settings: TrainingSettings, folder: Path | None, earlier: Path | None
    ) -> None:
        network = settings.model.network
        if folder is None or network is None or not network.any_base:
            raise InputError("source=cameras trains a network for any base; give model=any_base")
        self.training, self.validation = (
            [self.dataset(name, folder / "bases") for name in names] for names in self.names
        )
        self.prior = self.training[0].prior

    def dataset(self, name: str, folder: Path) -> PSFDataset:
        base, draws = (folder / f"{'_'.join(name.split())}.{end}" for end in ("safetensors", "npy"))
        if not draws.exists():
            templates, settings = ingredients(self.recipes[name])
            prior, rng = fit_base(templates, settings), np.random.default_rng([0, TRAINING_STREAM])
            save_prior(prior, base)
            # Fresh draws: those that the base was fitted to lie too well within it.
            batches = (
                prior.base.standardise(torch.from_numpy(augmented(templates, settings, rng, BATCH)))
                for _ in range(self.n_draws // BATCH)
            )
            with atomic_path(draws) as scratch, scratch.open("wb") as stream:
                np.save(stream, torch.cat([prior.base.project(z) for z in batches]).numpy())
        return PSFDataset(load_prior(base), partial(draw_rows, np.load(draws)))

    def truths(self, n: int) -> list[tuple[Prior, Array]]:
        rng = np.random.default_rng(0)
        datasets = itertools.islice(itertools.cycle(self.validation), n)
        return [
            (one.prior, one.prior.psf_from(torch.from_numpy(one.draw(rng, 1)))[0])
            for one in datasets
        ]

    def export(self, prior: Prior, output: Path) -> Path:
        assert prior.denoiser.trained is not None
        save_network(prior.denoiser.trained, prior.provenance, output / NETWORK_FILE)
        return output / NETWORK_FILE
