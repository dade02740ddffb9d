"""Recipes, which hold all that a built prior depends on, and the building of their priors."""

import json
import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from pixelpsf.prior.base_fit import draw_examples, fit_base
from pixelpsf.prior.options import Augmentation, Model, TrainingSettings
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import shipped_network
from pixelpsf.prior.templates.cameras import Camera
from pixelpsf.prior.templates.generic import draw_generic_epsf, perturb_mean_psf
from pixelpsf.prior.templates.grafting import draw_models, graft_grid, model_variations
from pixelpsf.prior.templates.options import Telescope
from pixelpsf.prior.templates.pack import GridName, unpack_grid
from pixelpsf.prior.templates.resampling import Resampling
from pixelpsf.prior.templates.sources import TemplateSet
from pixelpsf.prior.templates.telescope import MOST_CYCLES_PER_PIXEL, Imager
from pixelpsf.prior.templates.widths import FWHM_RANGE, centring_window_for, psf_grid_for
from pixelpsf.psf.grid import FINE, Array, PSFGrid
from pixelpsf.psf.layout import GridLayout

# Part of the cache's key: raise it with any change to what a recipe builds, to the pack, or to
# the shipped network.
BUILDER_VERSION = 13

# These sizes bound the time of a build, which a user's first run waits for: the base's modes, the
# templates before augmentation, and the optical models that those are drawn from.
HIGHEST_RANK = 480
N_TEMPLATES = 768
N_OPTICAL_MODELS = 96
# The modes that even the smoothest PSF gets, and the augmented templates fitted for each mode.
_BROAD_MODES, _DRAWS_PER_MODE = 80, 4
# Templates are drizzled in this many batches, to bound the memory.
_N_BATCHES = 24
# In the image's pixels, which could not show a sharper PSF.
_SMALLEST_FWHM = 0.8
# The pupil's array is up to this many mirrors wide, for skewed and oblong pixels.
_WIDEST_PUPIL = 1.2
# Analytic families vary enough in shape. A camera's templates are also warped a little.
_TEXTURE_ALONE = Augmentation(probability=0, ripple=0.04, floor=1e-7)
_SLIGHT_WARPS = replace(
    _TEXTURE_ALONE, probability=0.5, shift=0, flip=False, scale=0.02, rotation=2, skew=1, blur=0
)


@dataclass(frozen=True)
class GenericRecipe:
    """The recipe for the generic family of nearly round PSFs, around a FWHM in pixels."""

    fwhm: float

    def templates(self) -> TemplateSet:
        psf_grid, rng = psf_grid_for(self.fwhm), np.random.default_rng(0)
        images = [draw_generic_epsf(self.fwhm, psf_grid, rng) for _ in range(N_TEMPLATES)]
        return _template_set(np.array(images), psf_grid, self.fwhm)

    def augmentation(self) -> Augmentation:
        return replace(_TEXTURE_ALONE, speckle=0.2, grain=_grain(self.fwhm))


@dataclass(frozen=True, eq=False)
class ImageRecipe:
    """The recipe for a family around the PSFs (n, 128, 128) of one image. It is never cached."""

    psfs: Array
    psf_grid: PSFGrid

    def templates(self) -> TemplateSet:
        images = perturb_mean_psf(self.psfs, self.psf_grid, N_TEMPLATES // 4)
        return _template_set(images, self.psf_grid, self.psf_grid.span(self.psfs.mean(0)))

    def augmentation(self) -> Augmentation:
        grain = _grain(self.psf_grid.resolution(self.psfs.mean(0)))
        return replace(_TEXTURE_ALONE, ripple=0.12, speckle=0.3, grain=grain)


@dataclass(frozen=True)
class WeightedGrid:
    """A grid of the pack, its passband, and its relative weight among a prior's templates."""

    name: GridName
    wavelength_nm: float
    bandwidth: float
    fraction: float


@dataclass(frozen=True)
class CameraRecipe:
    """The recipe for a space camera in one passband.

    Attributes
    ----------
    telescope : Telescope
        The pupil and its aberrations.
    camera : Camera
        The pixels and the passband.
    grids : tuple of WeightedGrid
        Measured templates, of this filter or its neighbours. Without any, optics alone serve.
    resampling : Resampling or None
        How the image was drizzled, if it was.
    chips : tuple of Camera
        One for each chip, if their pixels differ; otherwise empty.
    """

    telescope: Telescope
    camera: Camera
    grids: tuple[WeightedGrid, ...] = ()
    resampling: Resampling | None = None
    chips: tuple[Camera, ...] = ()

    @property
    def detector_fwhm(self) -> float:
        """The rough FWHM in the detector's pixels: diffraction, charge diffusion and the pixel."""
        blur = 8 * math.log(2) * (self.camera.usual_diffusion**2 + 1 / 12)
        return math.sqrt(self.camera.resolution(self.telescope.diameter) ** 2 + blur)

    @property
    def fwhm(self) -> float:
        """The rough FWHM in the image's pixels."""
        if self.resampling is None:
            return self.detector_fwhm
        return self.resampling.typical_fwhm(self.camera, self.detector_fwhm)

    @property
    def is_feasible(self) -> bool:
        """Whether the optics can be computed on these pixels, and the PSF fits a psf_grid."""
        bluest = replace(self.camera, wavelength_nm=self.camera.passband[0, 0])
        cycles_per_pixel = 1 / bluest.resolution(_WIDEST_PUPIL * self.telescope.diameter)
        fits_a_psf_grid = _SMALLEST_FWHM <= self.fwhm <= FWHM_RANGE[1]
        return cycles_per_pixel < MOST_CYCLES_PER_PIXEL and fits_a_psf_grid

    @property
    def borrows_grids(self) -> bool:
        """Whether its grids are of other filters."""
        return any(grid.name.filter != self.camera.filter for grid in self.grids)

    def templates(self) -> TemplateSet:
        """Draw ePSFs on the detector, and resample them if the image was drizzled."""
        rng = np.random.default_rng(0)
        psf_grid = FINE if self.grids else psf_grid_for(self.detector_fwhm)
        images, layout, planes = self._draw_on_detector(psf_grid, rng)
        if self.resampling is None:
            templates = _template_set(images, psf_grid, self.fwhm)
            templates = replace(templates, layout=layout, field_planes=planes)
        else:
            target = psf_grid_for(self.fwhm)
            batches = np.array_split(images, _N_BATCHES)
            drizzled = [self.resampling(one, self.camera, psf_grid, target, rng) for one in batches]
            templates = _template_set(np.concatenate(drizzled), target, self.fwhm)
        return replace(templates, detector=self.camera.detector, filter=self.camera.filter)

    def augmentation(self) -> Augmentation:
        # In the detector's pixels: drizzling onto finer ones leaves detail on their own scale.
        grain = _grain(self.detector_fwhm)
        if self.grids and not self.borrows_grids:
            return replace(_SLIGHT_WARPS, speckle=0.22, grain=grain)
        return replace(_SLIGHT_WARPS, scale=0.06, ripple=0.06, speckle=0.25, grain=grain)

    def _draw_on_detector(
        self, psf_grid: PSFGrid, rng: np.random.Generator
    ) -> tuple[Array, GridLayout | None, Array | None]:
        """Draw ePSFs. With grids, also give their layout and the mean ePSF at each node."""
        if self.chips:
            return self._draw_on_unlike_chips(psf_grid, rng)
        assert self.camera.wavelength_nm is not None
        band = self.camera.wavelength_nm, self.camera.bandwidth
        bands = {band} | {(grid.wavelength_nm, grid.bandwidth) for grid in self.grids}
        shortest = min(wavelength * (1 - width / 2) for wavelength, width in bands)
        camera = self.camera
        if self.grids:  # They have measured the charge diffusion, so models need not vary it.
            camera = replace(camera, diffusion=(camera.usual_diffusion,) * 2)
        imager = Imager(self.telescope, camera, shortest, psf_grid)
        n_models = N_OPTICAL_MODELS // len(bands)
        models = {each: draw_models(imager, *each, n_models) for each in bands}
        if not self.grids:
            return rng.choice(models[band], N_TEMPLATES), None, None
        layout, planes = unpack_grid(self.grids[0].name.stem).layout, []
        for grid in self.grids:
            theirs = models[grid.wavelength_nm, grid.bandwidth].mean(0)
            # The ratio of models moves the rings with the wavelength, and leaves the pixel be.
            to_our_band = models[band].mean(0) / theirs
            planes.append(graft_grid(unpack_grid(grid.name.stem), layout, theirs) * to_our_band)
        fractions = np.array([grid.fraction for grid in self.grids])
        which = rng.choice(len(fractions), N_TEMPLATES, p=fractions / fractions.sum())
        images = np.array(planes)[which, rng.integers(len(layout), size=N_TEMPLATES)]
        images *= rng.choice(model_variations(models[band]), N_TEMPLATES)
        return images, layout, np.average(planes, 0, fractions).astype(np.float32)

    def _draw_on_unlike_chips(
        self, psf_grid: PSFGrid, rng: np.random.Generator
    ) -> tuple[Array, GridLayout, Array]:
        """Draw a mixture of the chips' ePSFs, with a layout of one node for each chip."""
        images = {
            camera: replace(self, camera=camera, chips=())._draw_on_detector(psf_grid, rng)[0]
            for camera in dict.fromkeys(self.chips)
        }
        planes = np.array([images[camera].mean(0) for camera in self.chips])
        mixed = rng.choice(np.concatenate(list(images.values())), N_TEMPLATES, replace=False)
        return mixed, GridLayout((0,), (0,), chips=len(self.chips)), planes


Recipe = GenericRecipe | CameraRecipe | ImageRecipe


def _template_set(images: Array, psf_grid: PSFGrid, fwhm: float) -> TemplateSet:
    """Wrap templates of about `fwhm` pixels. None is held out, since no network is trained."""
    held_out = np.zeros(len(images), bool)
    return TemplateSet(
        images, held_out, psf_grid=psf_grid, centring_window=centring_window_for(fwhm)
    )


def _grain(fwhm: float) -> float:
    """Give the size in pixels of the finest detail that a PSF of `fwhm` pixels may have."""
    return max(1.0, fwhm / 2)


def describe(recipe: Recipe) -> dict[str, Any]:
    """Give the recipe and the builder's version as JSON values, for the cache's key."""
    description = {"builder": BUILDER_VERSION, "recipe": asdict(recipe)}
    return json.loads(json.dumps(description, default=lambda _: "from the image"))


def prepare_fit(recipe: Recipe) -> tuple[TemplateSet, TrainingSettings]:
    """Make the templates that a recipe's base is fitted to, and the settings of that fit."""
    templates, augmentation = recipe.templates(), recipe.augmentation()
    # About one mode for each grain of the cutout, so that wide PSFs get no needless freedom.
    grains = round((templates.psf_grid.cutout_size / augmentation.grain) ** 2)
    # An image's own prior is never cached, and its mean already has the detail.
    highest_rank = HIGHEST_RANK // (3 if isinstance(recipe, ImageRecipe) else 1)
    rank = min(_BROAD_MODES + grains, highest_rank)
    model = Model(n_templates=_DRAWS_PER_MODE * rank, rank=rank)
    return templates, TrainingSettings(model, augmentation)


def build(recipe: Recipe) -> Prior:
    """Fit a recipe's prior. One thread does it, since the rounding of a sum depends on its order.

    Parameters
    ----------
    recipe : GenericRecipe, ImageRecipe or CameraRecipe
        What to build.

    Returns
    -------
    Prior
        The Gaussian base with the shipped network. A camera's has none, as it would gain nothing.
    """
    threads = torch.get_num_threads()
    try:
        with threadpool_limits(1):
            torch.set_num_threads(1)
            templates, settings = prepare_fit(recipe)
            prior, examples = fit_base(templates, settings), draw_examples(templates, settings)
    finally:
        torch.set_num_threads(threads)
    prior = prior.with_network(None if isinstance(recipe, CameraRecipe) else shipped_network())
    return replace(prior, examples=examples, provenance=describe(recipe), placed=True)
