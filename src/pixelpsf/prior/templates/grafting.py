"""A space camera's PSFs: optical models, with measured cores grafted in where there are any."""

from dataclasses import replace

import numpy as np

from pixelpsf.prior.templates.sources import CORE_RADIUS
from pixelpsf.prior.templates.stdpsf import TemplateGrid
from pixelpsf.prior.templates.telescope import USUAL_PUPIL_SIDE, Imager, draw_pupil
from pixelpsf.psf.grid import FINE, Array, embed
from pixelpsf.psf.layout import GridLayout

# Libraries are smoothed and tapered at their edges, so models take over between these pixel radii.
_SEAM = (6.5, 9.5)
_MODEL_WEIGHT = np.sin(np.pi / 2 * np.interp(FINE.radii, _SEAM, (0, 1))).astype(np.float32) ** 2
# A grafted core keeps at least this fraction of the model, since zeros could not be scaled.
_CORE_FLOOR = 0.25
# A grafted core varies as this power of the models. They differ by all that is unknown of a camera,
# while templates leave open only the exposure's focus and jitter, and the star's colour.
_CORE_VARIATION = 0.5
# Blue light is absorbed at a CCD's surface, and its charge diffuses furthest: nm, and the factor.
_DIFFUSION_BY_WAVELENGTH = (400, 800), (1.25, 1.0)
# However much each costs, there are this many models to vary among.
_FEWEST_MODELS = 12


def draw_models(imager: Imager, wavelength_nm: float, bandwidth: float, n: int) -> Array:
    """Draw optical models of a space camera's ePSF, with the same aberrations in every passband.

    Parameters
    ----------
    imager : Imager
        The telescope and the camera.
    wavelength_nm, bandwidth : float
        The passband's middle, and its full width over that.
    n : int
        How many. There are fewer if the pixels are coarse, but never under 12.

    Returns
    -------
    ndarray
        Centred, positive ePSFs (n, 128, 128).
    """
    rng = np.random.default_rng(0)
    camera, telescope = imager.camera, imager.telescope
    passband = replace(camera, wavelength_nm=wavelength_nm, bandwidth=bandwidth).passband
    # Quarter turns keep the spikes and move HST's pads, whose side of the chip we do not know.
    angles = (camera.spider_angle or 0) + 90.0 * np.arange(1 if telescope.segmented else 4)
    pupils = imager.sample_pupil(draw_pupil(telescope), angles)
    # Coarse pixels need a large pupil array, and hide most of what tells models apart.
    n = max(_FEWEST_MODELS, round(n * USUAL_PUPIL_SIDE**2 / pupils[0].size))
    spread = np.interp(wavelength_nm, *_DIFFUSION_BY_WAVELENGTH)
    states = (imager.draw_state(rng, pupils[i % len(pupils)], passband) for i in range(n))
    psfs = np.array([imager.epsf(replace(s, diffusion=spread * s.diffusion)) for s in states])
    return imager.psf_grid.recentre(np.maximum(psfs, 1e-8 * psfs.max()))


def graft_grid(grid: TemplateGrid, layout: GridLayout, model: Array) -> Array:
    """Give a library's ePSFs the wings and the flux of an optical model.

    A library's sky estimate took in its wings, so each ePSF also gets the constant that joins it to
    the model.

    Parameters
    ----------
    grid : TemplateGrid
        The measured ePSFs.
    layout : GridLayout
        The nodes to interpolate them to.
    model : ndarray
        The mean optical model (128, 128) in the grid's passband, with 4 samples per pixel.

    Returns
    -------
    ndarray
        (nodes, 128, 128).
    """
    cores = embed(np.array([grid.at(*node) for node in layout.nodes()], np.float32))
    cores = FINE.normalise(cores, CORE_RADIUS) * float(FINE.enclosed_flux(model, CORE_RADIUS))
    seam = (FINE.radii > _SEAM[0]) & (FINE.radii <= _SEAM[1])
    cores += (model - cores)[:, seam].mean(1)[:, None, None]
    cores = np.maximum(cores, _CORE_FLOOR * model)
    return cores + _MODEL_WEIGHT * (model - cores)


def model_variations(models: Array) -> Array:
    """Give factors (n, 128, 128) that vary a grafted ePSF as the models vary about their mean."""
    power = _CORE_VARIATION + (1 - _CORE_VARIATION) * _MODEL_WEIGHT
    factors = (models / models.mean(0)) ** power
    return factors / factors.mean(0)
