"""Which prior an image gets: templates, else their neighbours, else optics, else generic."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

from pixelpsf.auto.cache import prior_for
from pixelpsf.auto.matching import camera_recipe, rounded
from pixelpsf.auto.recipes import CameraRecipe, GenericRecipe
from pixelpsf.frames.dataset import GENERIC_PRIOR
from pixelpsf.frames.exposure import Exposure
from pixelpsf.frames.geometry import Geometry
from pixelpsf.instruments import instrument_named, passband
from pixelpsf.options.priors import DEFAULT_PRIOR
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.storage import load_prior
from pixelpsf.templates.widths import FWHM_RANGE

# A share of the width, under the family's own spread. Like images then get one cached prior.
_FWHM_STEP = 0.1


@dataclass(frozen=True)
class Choice:
    """A prior, a name for it, and one sentence on why it was chosen."""

    prior: Prior
    name: str
    reason: str


def choose_prior(
    exposure: Exposure,
    geometry: Geometry,
    stellar_fwhm: Callable[[], float | None],
    generic: bool = False,
) -> Choice | None:
    """The best prior to be had offline; None if that needs stars, and the image has none.

    `stellar_fwhm` measures the image's stars, in pixels, and is called only for the generic family.
    """
    if generic:
        return _generic(stellar_fwhm(), "it was asked for")
    instrument = instrument_named(exposure.detector)
    if instrument is None:
        return _generic(stellar_fwhm(), "the camera is not a known one")
    recipe = camera_recipe(instrument, exposure, geometry)
    if recipe is None:
        cause = f"the header gives no pixel scale that suits {instrument.name}"
        return _generic(stellar_fwhm(), cause)
    if exposure.wavelength_nm or passband(instrument, exposure.filter):
        return _for_camera(recipe)
    cause = f"the passband of this {instrument.name} image is not known"
    if choice := _generic(stellar_fwhm(), cause):
        return choice
    reason = f"The camera's PSF at {recipe.camera.wavelength_nm:.0f} nm, because {cause}."
    return replace(_for_camera(recipe), reason=reason)


def _generic(fwhm: float | None, cause: str) -> Choice | None:
    if fwhm is None or not math.isfinite(fwhm):
        return None
    step = rounded(min(max(fwhm, FWHM_RANGE[0]), FWHM_RANGE[1]), _FWHM_STEP)
    reason = f"A generic family around the stars' FWHM of {fwhm:.1f} pixels, because {cause}."
    return Choice(prior_for(GenericRecipe(step)), f"{GENERIC_PRIOR}{step:.1f}", reason)


@cache
def _shipped() -> Prior:
    return load_prior(DEFAULT_PRIOR)


def _for_camera(recipe: CameraRecipe) -> Choice:
    camera, resampling = recipe.camera, recipe.resampling
    label = " ".join(filter(None, (camera.detector, camera.filter)))
    name = re.sub(r"[^a-z0-9]+", "_", label.lower())
    if name == DEFAULT_PRIOR and recipe.grids and resampling is None:
        return Choice(_shipped(), name, f"The shipped diffusion prior was trained for {label}.")
    if not recipe.grids:
        name += "_optics"
        reason = f"Optical models at {camera.wavelength_nm:.0f} nm, since no templates suit {label}"
    elif recipe.borrowed:
        name += "_neighbours"
        filters = " and ".join(dict.fromkeys(grid.name.filter for grid in recipe.grids))
        reason = f"Templates of {filters} moved in wavelength, since {label} has none of its own"
    else:
        reason = f"Templates of {label}, with wings and focus from its optics"
    if resampling is not None:
        name += "_resampled"
        angle = "any angle" if resampling.angle is None else f"{resampling.angle:.0f} degrees"
        reason += f"; resampled to {resampling.pixel_scale:.3g} arcsec a pixel at {angle}"
    return Choice(prior_for(recipe), name, reason + ".")
