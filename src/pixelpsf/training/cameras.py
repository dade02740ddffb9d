"""`source=cameras`: training one network on many of the Gaussian priors of `prior=auto`."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from pixelpsf.errors import InputError
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.instruments import instrument_named
from pixelpsf.prior.auto.cache import save_array
from pixelpsf.prior.auto.matching import camera_recipe
from pixelpsf.prior.auto.recipes import BUILDER_VERSION, GenericRecipe, Recipe, prepare_fit
from pixelpsf.prior.base_fit import TRAINING_STREAM, draw_augmented, fit_base, project_psfs
from pixelpsf.prior.options import TrainingSettings
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import NETWORK_FILE, load_prior, save_network, save_prior
from pixelpsf.prior.templates.options import AUGMENTATION_BATCH
from pixelpsf.prior.templates.pack import GridName, shipped_grids
from pixelpsf.prior.templates.resampling import Resampling
from pixelpsf.psf.grid import Array
from pixelpsf.training.sources import DataSource, PSFDataset


def parse_recipe(name: str, library: Sequence[GridName] | None = None) -> Recipe:
    """Parse a name from `conf/train/source/cameras.yaml` into the specification of a prior.

    The name is "generic FWHM" or "CAMERA FILTER". The second form may be followed by a mosaic's
    pixel scale in arcsec and its angle in degrees. `library` lists the template grids that the
    prior may use; the default is all shipped grids.
    """
    try:
        camera, second, *mosaic = name.split()
        if camera == "generic":
            return GenericRecipe(float(second))
        resampling = Resampling(*map(float, mosaic)) if mosaic else None
    except (ValueError, TypeError):
        raise InputError(f"{name!r} must look like 'wfc3_ir F160W' or 'generic 2.5'") from None
    instrument = instrument_named(camera)
    exposure = Exposure(time=None, filter=second)
    no_wcs = Geometry((1, 1))
    if not (instrument and (recipe := camera_recipe(instrument, exposure, no_wcs, library))):
        raise InputError(f"there is no prior for {name!r}")
    return replace(recipe, resampling=resampling, chips=()) if mosaic else recipe


def shipped_grids_except(names: Sequence[str]) -> list[GridName]:
    """List the shipped template grids, excluding each "CAMERA FILTER" in `names`."""
    pairs = [name.partition(" ")[::2] for name in names]
    unwanted = {(i.name, band) for camera, band in pairs if (i := instrument_named(camera))}
    return [grid for grid in shipped_grids() if (grid.detector, grid.filter) not in unwanted]


class CameraSource(DataSource):
    """A data source with several cameras' Gaussian priors, each with a fixed set of `draws` PSFs.

    `bases` names the priors for training and `held_out` the priors for validation, in the format of
    `parse_recipe`. `left_out` lists each "CAMERA FILTER" whose templates no prior may use.
    """

    def __init__(
        self, bases: Sequence[str], held_out: Sequence[str], left_out: Sequence[str], draws: int
    ) -> None:
        library = shipped_grids_except(left_out)
        self.recipes = {name: parse_recipe(name, library) for name in (*bases, *held_out)}
        self.bases, self.held_out, self.n_draws = bases, held_out, draws
        self.provenance = {
            "builder": BUILDER_VERSION,
            "bases": list(bases),
            "held_out": list(held_out),
            "left_out": list(left_out),
            "draws": draws,
        }

    def __str__(self) -> str:
        return f"{len(self.recipes)} bases, {len(self.held_out)} of them held out"

    def prepare(self, settings: TrainingSettings, folder: Path | None, resume: Path | None) -> None:
        network = settings.model.network
        if folder is None or network is None or not network.any_base:
            raise InputError("source=cameras trains one network for any prior; give model=any_base")
        self.training = [self._dataset(name, folder / "bases") for name in self.bases]
        self.validation = [self._dataset(name, folder / "bases") for name in self.held_out]
        self.prior = self.training[0].prior

    def _dataset(self, name: str, folder: Path) -> PSFDataset:
        """Load a Gaussian prior and its PSFs' coefficients from `folder`, or build them there."""
        base, draws = (folder / f"{'_'.join(name.split())}.{end}" for end in ("safetensors", "npy"))
        if not draws.exists():
            templates, settings = prepare_fit(self.recipes[name])
            prior, rng = fit_base(templates, settings), np.random.default_rng([0, TRAINING_STREAM])
            save_prior(prior, base)
            # Draw new PSFs: PCA modes describe the PSFs they were fitted to unrealistically well.
            n_batches = self.n_draws // AUGMENTATION_BATCH
            batches = (
                draw_augmented(templates, settings, rng, AUGMENTATION_BATCH)
                for _ in range(n_batches)
            )
            save_array(project_psfs(prior.base, batches), draws)
        return PSFDataset(load_prior(base), np.load(draws))

    def held_out_psfs(self, n: int) -> list[tuple[Prior, Array]]:
        rng = np.random.default_rng(0)
        datasets = itertools.islice(itertools.cycle(self.validation), n)
        drawn = ((dataset.prior, torch.from_numpy(dataset.draw(rng, 1))) for dataset in datasets)
        return [(prior, prior.psf_from(coefficients)[0]) for prior, coefficients in drawn]

    def export(self, prior: Prior, output: Path) -> Path:
        assert prior.denoiser.trained is not None
        save_network(prior.denoiser.trained, prior.provenance, output / NETWORK_FILE)
        return output / NETWORK_FILE
