"""A space camera's PSFs: optical models, with measured cores grafted in where there are any."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pixelpsf.options.sources import Telescope
from pixelpsf.psf.raster import FINE, Array, Raster, embed
from pixelpsf.templates.cameras import Camera
from pixelpsf.templates.layout import GridLayout
from pixelpsf.templates.stdpsf import TemplateGrid
from pixelpsf.templates.telescope import USUAL_PUPIL_SIDE, Imager, drawn_pupil

# Libraries are smoothed and tapered in their outer pixels, so models take over between these radii.
_SEAM = (6.5, 9.5)
_SEAM_RING = (FINE.radii > _SEAM[0]) & (FINE.radii <= _SEAM[1])
_MODEL_FRACTION = np.sin(np.pi / 2 * np.interp(FINE.radii, _SEAM, (0, 1))).astype(np.float32) ** 2
# A library's flux is matched to the model's within this radius, where its sky matters little.
_CORE_RADIUS = 5.0
# A grafted core keeps this fraction of the model, since a library's zeros could not be scaled.
_LEAST_FRACTION = 0.25
# Models differ by all that is unknown of a camera. Templates leave only part of that open:
# the exposure's focus and jitter, and the star's colour.
_OPEN_IN_THE_CORE = 0.5
# Blue light is absorbed at a CCD's surface, and its charge diffuses furthest: nm, and the factor.
_DIFFUSION_BY_WAVELENGTH = (400, 800), (1.25, 1.0)
_FEWEST_MODELS = 12


@dataclass(frozen=True, eq=False)
class Optical:
    """A telescope and a camera, from which to draw models in any passband."""

    telescope: Telescope
    camera: Camera
    raster: Raster
    shortest_nm: float

    @cached_property
    def _imagers(self) -> list[Imager]:
        # Quarter turns keep the spikes and move HST's pads, whose side of the chip we do not know.
        turns = [0] if self.telescope.segmented else [0, 90, 180, 270]
        pupil, angle = drawn_pupil(self.telescope), self.camera.spider_angle or 0
        return [
            Imager(self.telescope, self.camera, pupil, angle + turn, self.shortest_nm, self.raster)
            for turn in turns
        ]

    def models(self, wavelength_nm: float, bandwidth: float, n: int) -> Array:
        """Up to `n` ePSFs. Their aberrations are the same in every passband."""
        rng = np.random.default_rng(0)
        passband = replace(self.camera, wavelength_nm=wavelength_nm, bandwidth=bandwidth).passband
        # Coarse pixels need a large pupil array, and hide most of what tells models apart.
        n = max(_FEWEST_MODELS, round(n * USUAL_PUPIL_SIDE**2 / self._imagers[0].pupil.size))
        imagers = (self._imagers[index % len(self._imagers)] for index in range(n))
        spread = np.interp(wavelength_nm, *_DIFFUSION_BY_WAVELENGTH)

        def model(imager: Imager) -> Array:
            state = imager.random_state(rng, passband)
            return imager.epsf(replace(state, diffusion=spread * state.diffusion))

        psfs = np.array([model(imager) for imager in imagers])
        return self.raster.recentre(np.maximum(psfs, 1e-8 * psfs.max()))


def grafted(grid: TemplateGrid, layout: GridLayout, model: Array) -> Array:
    """The grid's ePSFs (nodes, 128, 128) at a layout's nodes, with a model's wings and flux.

    A library's sky took in its wings, so each ePSF gets the pedestal that joins it to the model.
    """
    cores = embed(np.array([grid.at(*node) for node in layout.nodes()], np.float32))
    cores = FINE.normalise(cores, _CORE_RADIUS) * float(FINE.enclosed_flux(model, _CORE_RADIUS))
    cores += (model - cores)[:, _SEAM_RING].mean(1)[:, None, None]
    cores = np.maximum(cores, _LEAST_FRACTION * model)
    return cores + _MODEL_FRACTION * (model - cores)


def departures(models: Array) -> Array:
    """Factors that vary a grafted ePSF as the models vary about their mean."""
    power = _OPEN_IN_THE_CORE + (1 - _OPEN_IN_THE_CORE) * _MODEL_FRACTION
    factors = (models / models.mean(0)) ** power
    return factors / factors.mean(0)
