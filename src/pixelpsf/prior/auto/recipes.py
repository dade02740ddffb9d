"""Recipes, which list all parameters of an automatic prior, and building priors from them."""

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
from pixelpsf.prior.templates.options import Telescope
from pixelpsf.prior.templates.pack import GridName, unpack_grid
from pixelpsf.prior.templates.resampling import Resampling, drizzled_fwhm
from pixelpsf.prior.templates.sources import CORE_RADIUS, TemplateSet
from pixelpsf.prior.templates.stdpsf import TemplateGrid
from pixelpsf.prior.templates.telescope import (
    MAX_CYCLES_PER_PIXEL,
    MIN_PUPIL_SIDE,
    Imager,
    render_pupil,
)
from pixelpsf.prior.templates.widths import FWHM_RANGE, centring_window_for, psf_grid_for
from pixelpsf.psf.grid import FINE, Array, PSFGrid, embed
from pixelpsf.psf.layout import GridLayout

# This version is part of the cache key. Increment it after any change to the built priors, the
# shipped templates (data/templates.npz) or the shipped network.
BUILDER_VERSION = 14

# These sizes limit the build time on a user's first run: the number of PCA modes, of templates
# before augmentation, and of optical models that the templates are drawn from.
MAX_RANK = 480
N_TEMPLATES = 768
N_OPTICAL_MODELS = 96
# The minimum number of PCA modes, and the number of augmented templates that are fitted per mode.
_MIN_MODES, _DRAWS_PER_MODE = 80, 4
# Templates are drizzled in this many batches, to limit memory use.
_N_BATCHES = 24
# The drizzle pixfrac that is assumed when the header does not give one.
_DEFAULT_PIXFRAC = 0.8
# The minimum plausible FWHM in image pixels, since the pixel itself broadens any sharper PSF.
_MIN_FWHM = 0.8
# The maximum width of the pupil array in mirror diameters, allowing for skewed and oblong pixels.
_MAX_PUPIL_WIDTH = 1.2
# Analytic PSFs vary enough in shape, so they are only multiplied by a random field. A camera's
# templates are also warped slightly.
_TEXTURE_ALONE = Augmentation(probability=0, ripple=0.04, floor=1e-7)
_SLIGHT_WARPS = replace(
    _TEXTURE_ALONE, probability=0.5, shift=0, flip=False, scale=0.02, rotation=2, skew=1, blur=0
)

# The radii, in pixels, over which library ePSFs blend into optical models, because libraries are
# smoothed and tapered at their edges.
_BLEND = (6.5, 9.5)
_MODEL_WEIGHT = np.sin(np.pi / 2 * np.interp(FINE.radii, _BLEND, (0, 1))).astype(np.float32) ** 2
# A measured ePSF's core is kept above this fraction of the optical model, because augmentation
# multiplies it by random factors, which cannot vary a zero.
_CORE_FLOOR = 0.25
# The exponent that damps the optical models' variations in a measured ePSF's core. Models span all
# that is unknown about a camera; templates leave only focus, jitter and colour undetermined.
_CORE_VARIATION = 0.5
# Two wavelengths in nm, and the factor on the charge diffusion at each. Blue light is absorbed near
# a CCD's surface, so its charge diffuses furthest.
_DIFFUSION_BY_WAVELENGTH = (400, 800), (1.25, 1.0)
# The minimum number of optical models per passband, regardless of their cost.
_MIN_OPTICAL_MODELS = 12


@dataclass(frozen=True)
class GenericRecipe:
    """The parameters of a prior over nearly round PSFs with a typical `fwhm` in pixels."""

    fwhm: float

    def templates(self) -> TemplateSet:
        psf_grid, rng = psf_grid_for(self.fwhm), np.random.default_rng(0)
        images = [draw_generic_epsf(self.fwhm, psf_grid, rng) for _ in range(N_TEMPLATES)]
        return _template_set(np.array(images), psf_grid, self.fwhm)

    def augmentation(self) -> Augmentation:
        return replace(_TEXTURE_ALONE, speckle=0.2, grain=_grain(self.fwhm))


@dataclass(frozen=True, eq=False)
class ImageRecipe:
    """The parameters of a prior centred on one image's PSFs (n, 128, 128), which is not cached."""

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
    """A shipped template grid, its passband, and its relative weight among a prior's templates."""

    name: GridName
    wavelength_nm: float
    bandwidth: float
    fraction: float


@dataclass(frozen=True)
class CameraRecipe:
    """The parameters of the prior for a space camera in one passband.

    `grids` are measured templates of this filter or its neighbours; if empty, only optical models
    are used. `resampling` is None unless the image was drizzled. `chips` has one camera per chip if
    their pixel scales differ, and is otherwise empty.
    """

    telescope: Telescope
    camera: Camera
    grids: tuple[WeightedGrid, ...] = ()
    resampling: Resampling | None = None
    chips: tuple[Camera, ...] = ()

    @property
    def detector_fwhm(self) -> float:
        """The approximate FWHM in detector pixels, from diffraction, diffusion and pixel size."""
        blur = 8 * math.log(2) * (self.camera.mid_diffusion**2 + 1 / 12)
        return math.sqrt(self.camera.resolution(self.telescope.diameter) ** 2 + blur)

    @property
    def fwhm(self) -> float:
        """The approximate FWHM in image pixels, after any drizzling."""
        if self.resampling is None:
            return self.detector_fwhm
        pixfrac = _DEFAULT_PIXFRAC if self.resampling.pixfrac is None else self.resampling.pixfrac
        magnification = self.camera.mean_scale / self.resampling.pixel_scale
        return drizzled_fwhm(self.detector_fwhm, magnification, pixfrac)

    @property
    def is_feasible(self) -> bool:
        """Whether the pixels are fine enough to model, and the FWHM is in the supported range."""
        bluest = replace(self.camera, wavelength_nm=self.camera.passband[0, 0])
        cycles_per_pixel = 1 / bluest.resolution(_MAX_PUPIL_WIDTH * self.telescope.diameter)
        fwhm_in_range = _MIN_FWHM <= self.fwhm <= FWHM_RANGE[1]
        return cycles_per_pixel < MAX_CYCLES_PER_PIXEL and fwhm_in_range

    @property
    def uses_other_filters(self) -> bool:
        """Whether the template grids were measured in filters other than the image's."""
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
        # Use the FWHM in detector pixels: drizzling to finer pixels adds detail at the finer scale.
        grain = _grain(self.detector_fwhm)
        if self.grids and not self.uses_other_filters:
            return replace(_SLIGHT_WARPS, speckle=0.22, grain=grain)
        # Real rings and spikes have knots of about a pixel, which optical models lack.
        speckle, grain = (0.25, grain) if self.grids else (0.32, 0.6 * grain)
        return replace(_SLIGHT_WARPS, scale=0.06, ripple=0.06, speckle=speckle, grain=grain)

    def _draw_on_detector(
        self, psf_grid: PSFGrid, rng: np.random.Generator
    ) -> tuple[Array, GridLayout | None, Array | None]:
        """Return random ePSFs, and the template grid's layout and mean ePSFs (or two Nones)."""
        if self.chips:
            return self._draw_per_chip(psf_grid, rng)
        assert self.camera.wavelength_nm is not None
        band = self.camera.wavelength_nm, self.camera.bandwidth
        bands = {band} | {(grid.wavelength_nm, grid.bandwidth) for grid in self.grids}
        shortest = min(wavelength * (1 - width / 2) for wavelength, width in bands)
        camera = self.camera
        if self.grids:  # Measured templates include the charge diffusion, so keep it fixed.
            camera = replace(camera, diffusion=(camera.mid_diffusion,) * 2)
        imager = Imager(self.telescope, camera, shortest, psf_grid)
        n_models = N_OPTICAL_MODELS // len(bands)
        models = {each: _draw_models(imager, *each, n_models) for each in bands}
        if not self.grids:
            return rng.choice(models[band], N_TEMPLATES), None, None
        layout, planes = unpack_grid(self.grids[0].name.stem).layout, []
        for grid in self.grids:
            grid_model = models[grid.wavelength_nm, grid.bandwidth].mean(0)
            # The ratio of the optical models in the image's and the templates' passbands rescales
            # the diffraction rings, but not the pixel response.
            ratio = models[band].mean(0) / grid_model
            planes.append(_graft_grid(unpack_grid(grid.name.stem), layout, grid_model) * ratio)
        fractions = np.array([grid.fraction for grid in self.grids])
        chosen = rng.choice(len(fractions), N_TEMPLATES, p=fractions / fractions.sum())
        images = np.array(planes)[chosen, rng.integers(len(layout), size=N_TEMPLATES)]
        images *= rng.choice(_model_variations(models[band]), N_TEMPLATES)
        return images, layout, np.average(planes, 0, fractions).astype(np.float32)

    def _draw_per_chip(
        self, psf_grid: PSFGrid, rng: np.random.Generator
    ) -> tuple[Array, GridLayout, Array]:
        """Draw ePSFs from chips with different pixel scales, with one layout node per chip."""
        images = {
            camera: replace(self, camera=camera, chips=())._draw_on_detector(psf_grid, rng)[0]
            for camera in dict.fromkeys(self.chips)
        }
        planes = np.array([images[camera].mean(0) for camera in self.chips])
        mixed = rng.choice(np.concatenate(list(images.values())), N_TEMPLATES, replace=False)
        return mixed, GridLayout((0,), (0,), chips=len(self.chips)), planes


Recipe = GenericRecipe | CameraRecipe | ImageRecipe


def _draw_models(imager: Imager, wavelength_nm: float, bandwidth: float, n: int) -> Array:
    """Draw centred, positive optical-model ePSFs (count, 128, 128); `n` is the nominal count.

    The seed is fixed so that every passband gets the same aberrations.
    """
    rng = np.random.default_rng(0)
    camera, telescope = imager.camera, imager.telescope
    passband = replace(camera, wavelength_nm=wavelength_nm, bandwidth=bandwidth).passband
    # HST's mirror pads have an unknown orientation. Use all 90° rotations, which keep the spikes.
    angles = (camera.spider_angle or 0) + 90.0 * np.arange(1 if telescope.segmented else 4)
    if camera.spider_angle is None:
        angles = np.linspace(0, 360 / telescope.spiders, _MIN_OPTICAL_MODELS, endpoint=False)
    pupils = imager.sample_pupil(render_pupil(telescope), angles)
    # Coarse pixels need a larger pupil array and hide model differences, so use fewer models.
    n = max(_MIN_OPTICAL_MODELS, round(n * MIN_PUPIL_SIDE**2 / pupils[0].size))
    factor = np.interp(wavelength_nm, *_DIFFUSION_BY_WAVELENGTH)
    states = (imager.draw_state(rng, pupils[i % len(pupils)], passband) for i in range(n))
    psfs = np.array([imager.epsf(replace(s, diffusion=factor * s.diffusion)) for s in states])
    return imager.psf_grid.recentre(np.maximum(psfs, 1e-8 * psfs.max()))


def _graft_grid(grid: TemplateGrid, layout: GridLayout, model: Array) -> Array:
    """Return library ePSFs (nodes, 128, 128) at `layout`, with an optical model's wings and flux.

    `model` (128, 128) is the mean 4x oversampled model in the grid's passband. A library's sky
    subtraction removes part of the wings, so each ePSF is offset by a constant to meet the model.
    """
    cores = embed(np.array([grid.at(*node) for node in layout.nodes()], np.float32))
    cores = FINE.normalise(cores, CORE_RADIUS) * float(FINE.enclosed_flux(model, CORE_RADIUS))
    seam = (FINE.radii > _BLEND[0]) & (FINE.radii <= _BLEND[1])
    cores += (model - cores)[:, seam].mean(1)[:, None, None]
    cores = np.maximum(cores, _CORE_FLOOR * model)
    return cores + _MODEL_WEIGHT * (model - cores)


def _model_variations(models: Array) -> Array:
    """Return factors (n, 128, 128) that apply optical models' relative scatter to an ePSF."""
    power = _CORE_VARIATION + (1 - _CORE_VARIATION) * _MODEL_WEIGHT
    factors = (models / models.mean(0)) ** power
    return factors / factors.mean(0)


def _template_set(images: Array, psf_grid: PSFGrid, fwhm: float) -> TemplateSet:
    held_out = np.zeros(len(images), bool)
    window = centring_window_for(fwhm)
    return TemplateSet(images, held_out, psf_grid=psf_grid, centring_window=window)


def _grain(fwhm: float) -> float:
    """Return the size, in pixels, of the finest random detail added to a PSF of `fwhm` pixels."""
    return max(1.0, fwhm / 2)


def describe(recipe: Recipe) -> dict[str, Any]:
    """Return the recipe and the builder version as JSON values, for use as a cache key."""
    description = {"builder": BUILDER_VERSION, "recipe": asdict(recipe)}
    return json.loads(json.dumps(description, default=lambda _: "from the image"))


def prepare_fit(recipe: Recipe) -> tuple[TemplateSet, TrainingSettings]:
    """Return the templates and the settings for fitting a recipe's Gaussian PCA model."""
    templates, augmentation = recipe.templates(), recipe.augmentation()
    # Allow about one mode per resolution element of the cutout, so that wide PSFs do not overfit.
    grains = round((templates.psf_grid.cutout_size / augmentation.grain) ** 2)
    # A prior centred on an image's PSF gets fewer modes: it is not cached, and its mean has detail.
    max_rank = MAX_RANK // (3 if isinstance(recipe, ImageRecipe) else 1)
    rank = min(_MIN_MODES + grains, max_rank)
    model = Model(n_templates=_DRAWS_PER_MODE * rank, rank=rank)
    return templates, TrainingSettings(model, augmentation)


def build(recipe: Recipe) -> Prior:
    """Fit the prior that `recipe` specifies, on one thread so that rounding is reproducible.

    The shipped network is attached except for a `CameraRecipe`, whose PSFs are nearly Gaussian
    distributed and so gain nothing from it.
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
