"""All that a built prior depends on, and how it is built."""

import json
import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from pixelpsf.options.sources import Telescope
from pixelpsf.options.training import Augmentation, Model, TrainingSettings
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import shipped_network
from pixelpsf.psf.raster import FINE, Array, Raster
from pixelpsf.templates.cameras import Camera
from pixelpsf.templates.generic import from_fwhm, from_psfs
from pixelpsf.templates.grafting import Optical, departures, grafted
from pixelpsf.templates.layout import GridLayout
from pixelpsf.templates.pack import GridName, unpack_grid
from pixelpsf.templates.resampling import Resampling
from pixelpsf.templates.sources import TemplateSet
from pixelpsf.templates.telescope import MOST_CYCLES_PER_PIXEL
from pixelpsf.templates.widths import FWHM_RANGE, centring_window_for, grain_for, raster_for
from pixelpsf.training.base import examples_of, fit_base

# Part of the cache's key: raise it with any change to what a recipe builds, to the pack, or to
# the shipped network.
BUILDER_VERSION = 13

# These sizes set the time of a build, which a user's first run waits for.
HIGHEST_RANK, _BROAD_MODES, _DRAWS_PER_MODE = 480, 80, 4
N_TEMPLATES, _N_BATCHES = 768, 24
N_OPTICAL_MODELS = 96
# A FWHM in the image's pixels. They could not show a sharper PSF.
_SHARPEST = 0.8
# The pupil's array is up to this much wider than the mirror, for skewed and oblong pixels.
_WIDEST_PUPIL = 1.2
_TEXTURE_ALONE = Augmentation(probability=0, ripple=0.04, floor=1e-7)
_SLIGHT = replace(
    _TEXTURE_ALONE, probability=0.5, shift=0, flip=False, scale=0.02, rotation=2, skew=1, blur=0
)


@dataclass(frozen=True)
class GenericRecipe:
    """The generic family around a FWHM in pixels."""

    fwhm: float

    def templates(self) -> TemplateSet:
        return from_fwhm(self.fwhm, N_TEMPLATES)

    def augmentation(self) -> Augmentation:
        return replace(_TEXTURE_ALONE, speckle=0.2, grain=grain_for(self.fwhm))


@dataclass(frozen=True, eq=False)
class ImageRecipe:
    """A family around the PSFs (n, 128, 128) that one image shows. No other would share it."""

    psfs: Array
    raster: Raster

    def templates(self) -> TemplateSet:
        return from_psfs(self.psfs, self.raster, N_TEMPLATES // 4)

    def augmentation(self) -> Augmentation:
        grain = grain_for(self.raster.resolution(self.psfs.mean(0)))
        return replace(_TEXTURE_ALONE, ripple=0.12, speckle=0.3, grain=grain)


@dataclass(frozen=True)
class Measured:
    """A grid of the pack, its passband, and its fraction of a prior."""

    name: GridName
    wavelength_nm: float
    bandwidth: float
    fraction: float


@dataclass(frozen=True)
class CameraRecipe:
    """A space camera in one passband: its optics, any measured grids, and any resampling.

    `chips` has one camera for each chip, if they differ.
    """

    telescope: Telescope
    camera: Camera
    grids: tuple[Measured, ...] = ()
    resampling: Resampling | None = None
    chips: tuple[Camera, ...] = ()

    @property
    def detector_fwhm(self) -> float:
        """Roughly, in the detector's pixels: diffraction, charge diffusion and the pixel."""
        blur = 8 * math.log(2) * (self.camera.usual_diffusion**2 + 1 / 12)
        return math.sqrt(self.camera.resolution(self.telescope.diameter) ** 2 + blur)

    @property
    def fwhm(self) -> float:
        """Roughly, in the image's pixels."""
        if self.resampling is None:
            return self.detector_fwhm
        return self.resampling.typical_fwhm(self.camera, self.detector_fwhm)

    @property
    def feasible(self) -> bool:
        """Whether the optics can be computed on these pixels, and the PSF fits a raster."""
        bluest = replace(self.camera, wavelength_nm=self.camera.passband[0, 0])
        cycles_per_pixel = 1 / bluest.resolution(_WIDEST_PUPIL * self.telescope.diameter)
        return cycles_per_pixel < MOST_CYCLES_PER_PIXEL and _SHARPEST <= self.fwhm <= FWHM_RANGE[1]

    @property
    def borrowed(self) -> bool:
        """Whether its grids are of other filters."""
        return any(grid.name.filter != self.camera.filter for grid in self.grids)

    def templates(self) -> TemplateSet:
        rng = np.random.default_rng(0)
        raster = FINE if self.grids else raster_for(self.detector_fwhm)
        images, layout, field_planes = self._on_the_detector(raster, rng)
        if self.resampling is not None:
            source, raster = raster, raster_for(self.fwhm)
            batches = np.array_split(images, _N_BATCHES)
            images = np.concatenate(
                [self.resampling(batch, self.camera, source, raster, rng) for batch in batches]
            )
            layout, field_planes = None, None
        return TemplateSet(
            images,
            held_out=np.zeros(len(images), bool),
            detector=self.camera.detector,
            filter=self.camera.filter,
            layout=layout,
            field_planes=field_planes,
            raster=raster,
            centring_window=centring_window_for(self.fwhm),
        )

    def augmentation(self) -> Augmentation:
        # In the detector's pixels: drizzling onto finer ones leaves detail on their own scale.
        grain = grain_for(self.detector_fwhm)
        if self.grids and not self.borrowed:
            return replace(_SLIGHT, speckle=0.22, grain=grain)
        return replace(_SLIGHT, scale=0.06, ripple=0.06, speckle=0.25, grain=grain)

    def _on_the_detector(
        self, raster: Raster, rng: np.random.Generator
    ) -> tuple[Array, GridLayout | None, Array | None]:
        """Random ePSFs; and with grids, their layout and the mean ePSF at each of its nodes."""
        assert self.camera.wavelength_nm is not None
        band = self.camera.wavelength_nm, self.camera.bandwidth
        if self.chips:
            return self._on_unlike_chips(raster, rng)
        bands = {band} | {(grid.wavelength_nm, grid.bandwidth) for grid in self.grids}
        shortest = min(wavelength * (1 - width / 2) for wavelength, width in bands)
        camera = self.camera
        if self.grids:  # They have measured the charge diffusion, so models need not vary it.
            camera = replace(camera, diffusion=(camera.usual_diffusion,) * 2)
        optical = Optical(self.telescope, camera, raster, shortest)
        models = {each: optical.models(*each, N_OPTICAL_MODELS // len(bands)) for each in bands}
        if not self.grids:
            return rng.choice(models[band], N_TEMPLATES), None, None
        layout, planes = unpack_grid(self.grids[0].name.stem).layout, []
        for grid in self.grids:
            theirs = models[grid.wavelength_nm, grid.bandwidth].mean(0)
            # The ratio of models moves the rings with the wavelength, and leaves the pixel be.
            to_our_band = models[band].mean(0) / theirs
            planes.append(grafted(unpack_grid(grid.name.stem), layout, theirs) * to_our_band)
        fractions = np.array([grid.fraction for grid in self.grids])
        which = rng.choice(len(fractions), N_TEMPLATES, p=fractions / fractions.sum())
        images = np.array(planes)[which, rng.integers(len(layout), size=N_TEMPLATES)]
        images *= rng.choice(departures(models[band]), N_TEMPLATES)
        return images, layout, np.average(planes, 0, fractions).astype(np.float32)

    def _on_unlike_chips(
        self, raster: Raster, rng: np.random.Generator
    ) -> tuple[Array, GridLayout, Array]:
        images = {
            camera: replace(self, camera=camera, chips=())._on_the_detector(raster, rng)[0]
            for camera in dict.fromkeys(self.chips)
        }
        planes = np.array([images[camera].mean(0) for camera in self.chips])
        mixed = rng.choice(np.concatenate(list(images.values())), N_TEMPLATES, replace=False)
        return mixed, GridLayout((0,), (0,), chips=len(self.chips)), planes


Recipe = GenericRecipe | CameraRecipe | ImageRecipe


def describe(recipe: Recipe) -> dict[str, Any]:
    """The recipe as plain JSON values."""
    description = {"builder": BUILDER_VERSION, "recipe": asdict(recipe)}
    return json.loads(json.dumps(description, default=lambda _: "from the image"))


def _model(raster: Raster, augmentation: Augmentation, highest_rank: int) -> Model:
    """About one mode for each grain of the cutout, so that wide PSFs get no needless freedom."""
    grains = round((raster.cutout_size / augmentation.grain) ** 2)
    rank = min(_BROAD_MODES + grains, highest_rank)
    return Model(n_templates=_DRAWS_PER_MODE * rank, rank=rank)


def ingredients(recipe: Recipe) -> tuple[TemplateSet, TrainingSettings]:
    """What the recipe's base is fitted to, and how."""
    templates, augmentation = recipe.templates(), recipe.augmentation()
    # An image's own prior is never cached, and its mean already has the detail.
    rank = HIGHEST_RANK // (3 if isinstance(recipe, ImageRecipe) else 1)
    return templates, TrainingSettings(_model(templates.raster, augmentation, rank), augmentation)


def build(recipe: Recipe) -> Prior:
    """The recipe's base, with the shipped network unless it is a camera's, which gains nothing.

    It is fitted on one thread, since sums round by their order.
    """
    threads = torch.get_num_threads()
    try:
        with threadpool_limits(1):
            torch.set_num_threads(1)
            templates, settings = ingredients(recipe)
            prior, examples = fit_base(templates, settings), examples_of(templates, settings)
    finally:
        torch.set_num_threads(threads)
    prior = prior.with_network(None if isinstance(recipe, CameraRecipe) else shipped_network())
    return replace(prior, examples=examples, provenance=describe(recipe), placed=True)
