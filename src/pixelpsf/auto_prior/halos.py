"""The far wings that an image's header implies."""

from functools import lru_cache

import numpy as np

from pixelpsf.auto_prior.cache import pattern_for
from pixelpsf.auto_prior.matching import camera_recipe
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.instruments import instrument_named
from pixelpsf.options.sources import Telescope
from pixelpsf.templates.cameras import Camera
from pixelpsf.templates.halo import Halo
from pixelpsf.templates.resampling import Resampling, rotation
from pixelpsf.templates.scattering import scattering_in


def halos_for(exposure: Exposure, chips: dict[int, Geometry]) -> dict[int, Halo]:
    """Model the far wings of each chip's PSF from the camera's optics.

    Parameters
    ----------
    exposure : Exposure
        What the header says.
    chips : dict of int to Geometry
        The image's chips, by their numbers.

    Returns
    -------
    dict of int to Halo
        By the same numbers. It lacks the chips, perhaps all, whose optics are not known.
    """
    instrument, halos = instrument_named(exposure.detector), {}
    for number, geometry in chips.items():
        if instrument and (recipe := camera_recipe(instrument, exposure, geometry)):
            camera = dict(enumerate(recipe.chips, 1)).get(number, recipe.camera)
            halos[number] = _make_halo(recipe.telescope, camera, recipe.resampling)
    return halos


@lru_cache(maxsize=8)
def _make_halo(telescope: Telescope, camera: Camera, resampling: Resampling | None) -> Halo:
    """Orient and scale the telescope's diffraction pattern to the image's pixels."""
    assert camera.wavelength_nm is not None
    to_sky = camera.pixel_matrix
    if resampling is not None:
        to_sky = resampling.pixel_scale * rotation(-(resampling.angle or 0))
    resolution = camera.resolution(telescope.diameter) * camera.mean_scale
    return Halo(
        pattern_for(telescope),
        rotation(-(camera.spider_angle or 0)) @ to_sky / resolution,
        camera.wavelength_nm,
        camera.bandwidth,
        isotropic=resampling is not None and resampling.angle is None,
        scattering=scattering_in(camera.detector, camera.wavelength_nm),
        to_detector=np.linalg.solve(camera.pixel_matrix, to_sky),
    )
