"""Which prior an image gets: its camera's, else one around the PSF that the image shows."""

import re
from dataclasses import dataclass, replace

import numpy as np

from pixelpsf.images.dataset import GENERIC_PRIOR, IMAGE_PRIOR, WIDE_PRIOR
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.instruments import instrument_named, passband
from pixelpsf.images.instruments.filters import unmodelled_optics
from pixelpsf.prior.auto.cache import prior_for
from pixelpsf.prior.auto.matching import camera_recipe, round_in_log
from pixelpsf.prior.auto.recipes import CameraRecipe, GenericRecipe, ImageRecipe, build
from pixelpsf.prior.names import DEFAULT_PRIOR
from pixelpsf.prior.prior import Prior, scale_family
from pixelpsf.prior.storage import shipped_family, shipped_prior, with_hash
from pixelpsf.prior.templates.scale_free import intrinsic_size
from pixelpsf.prior.templates.widths import FWHM_RANGE, psf_grid_for
from pixelpsf.psf.grid import Array, PSFGrid
from pixelpsf.psf.rendering import moffat_pixels

# FWHMs are rounded by this fraction, under the family's own spread, so like images share a prior.
_FWHM_STEP = 0.1
# For 5 and for 12 stars: the relative RMS difference from a round Moffat profile up to which the
# generic family serves. A few stars' PSF holds so much noise that a prior around it would overfit.
_GENERIC_DISTANCE = (5, 12), (0.2, 0.075)


@dataclass(frozen=True)
class Choice:
    """The prior that was chosen for an image.

    Attributes
    ----------
    prior : Prior
        The prior itself.
    name : str
        Its name in results, such as "wfc3_ir_f160w".
    reason : str
        One sentence on why it was chosen, for the log and the report.
    """

    prior: Prior
    name: str
    reason: str


def camera_prior(exposure: Exposure, geometry: Geometry, guess: bool = False) -> Choice | str:
    """Choose a known camera's prior: from its templates, else their neighbours, else its optics.

    Parameters
    ----------
    exposure : Exposure
        What the header says.
    geometry : Geometry
        A typical chip's, for its pixel scale.
    guess : bool
        Whether a passband that is not known may be taken to be the camera's usual one.

    Returns
    -------
    Choice or str
        The prior, or why there is none.
    """
    instrument = instrument_named(exposure.detector)
    if instrument is None:
        return "the camera is not a known one"
    recipe = camera_recipe(instrument, exposure, geometry)
    if recipe is None:
        no_scale = f"the header gives no pixel scale that suits {instrument.name}"
        return unmodelled_optics(exposure.filter) or no_scale
    if exposure.wavelength_nm or passband(instrument, exposure.filter):
        return _choice_for(recipe)
    cause = f"the passband of this {instrument.name} image is not known"
    reason = f"The camera's PSF at {recipe.camera.wavelength_nm:.0f} nm, because {cause}."
    return replace(_choice_for(recipe), reason=reason) if guess else cause


def generic_prior(fwhm: float, psf_grid: PSFGrid, cause: str) -> Choice:
    """Choose the generic family of nearly round PSFs that is nearest to a width.

    Parameters
    ----------
    fwhm : float
        The stars' FWHM in pixels. It is rounded to a step of 10% that suits `psf_grid`.
    psf_grid : PSFGrid
        The prior's sampling.
    cause : str
        Why no camera's prior serves, as a clause to follow "because".

    Returns
    -------
    Choice
        With a prior from the cache.
    """
    steps = {round_in_log(width, _FWHM_STEP) for width in np.geomspace(*FWHM_RANGE, 100)}
    steps = {step for step in steps if psf_grid_for(step) == psf_grid}
    step = min(steps, key=lambda step: abs(np.log(step / fwhm)))
    reason = f"A generic family around the stars' FWHM of {fwhm:.1f} pixels, because {cause}."
    return Choice(prior_for(GenericRecipe(step)), f"{GENERIC_PRIOR}{step:.1f}", reason)


def image_prior(psfs: Array, psf_grid: PSFGrid, cause: str) -> Choice:
    """Choose a prior around the PSFs that an image's stars show.

    It is the generic family if they are about as near to a round Moffat profile as its own members
    are. The more stars there are to vouch for another shape, the nearer they must be.

    Parameters
    ----------
    psfs : ndarray
        (n, 128, 128), the rough ePSFs at some of the image's stars.
    psf_grid : PSFGrid
        Their sampling, and the prior's.
    cause : str
        Why no camera's prior serves, as a clause to follow "because".

    Returns
    -------
    Choice
        With the generic prior, or one that is built for this image.
    """
    fwhm = psf_grid.fwhm(psfs.mean(0))
    alpha = 1.05 * np.sqrt(max(fwhm**2 - 0.6, 0.3))  # Less what the pixel adds.
    middle = moffat_pixels(psf_grid.offsets, psf_grid.offsets, alpha, 3.5, np.inf)
    overlaps = np.tensordot(psfs, middle, 2) / np.linalg.norm(psfs, axis=(1, 2))
    distances = np.sqrt(1 - np.square(overlaps / np.linalg.norm(middle)).clip(max=1))
    allowed = np.interp(len(psfs), *_GENERIC_DISTANCE)
    if np.median(distances) < allowed and distances.max() < 1.5 * allowed:
        return generic_prior(fwhm, psf_grid, cause)
    reason = f"A family around the stars' own shape, {fwhm:.1f} pixels wide, because {cause}."
    return Choice(with_hash(build(ImageRecipe(psfs, psf_grid))), f"{IMAGE_PRIOR}{fwhm:.1f}", reason)


def wide_prior(psfs: Array, psf_grid: PSFGrid, cause: str) -> Choice:
    """Scale the wide family to the size of an image's few, faint stars.

    Parameters
    ----------
    psfs : ndarray
        (n, 128, 128), the rough ePSFs at some of the image's stars.
    psf_grid : PSFGrid
        Their sampling, and the prior's.
    cause : str
        Why no camera's prior serves, as a clause to follow "because".

    Returns
    -------
    Choice
        With the shipped family at that size.
    """
    size = round_in_log(intrinsic_size(psfs.mean(0), psf_grid), _FWHM_STEP / 2)
    prior = with_hash(scale_family(shipped_family(), size, psf_grid))
    reason = f"The wide family at the size of its few, faint stars, because {cause}."
    return Choice(prior, f"{WIDE_PRIOR}{prior.fwhm:.1f}", reason)


def _choice_for(recipe: CameraRecipe) -> Choice:
    """Load or build a camera's prior, and name it for what it is made from."""
    camera, resampling = recipe.camera, recipe.resampling
    label = " ".join(filter(None, (camera.detector, camera.filter)))
    name = re.sub(r"[^a-z0-9]+", "_", label.lower())
    if name == DEFAULT_PRIOR and recipe.grids and resampling is None:
        reason = f"The shipped diffusion prior was trained for {label}."
        return Choice(shipped_prior(), name, reason)
    if not recipe.grids:
        name += "_optics"
        reason = f"Optical models at {camera.wavelength_nm:.0f} nm, since no templates suit {label}"
    elif recipe.borrows_grids:
        name += "_neighbours"
        filters = " and ".join(dict.fromkeys(grid.name.filter for grid in recipe.grids))
        reason = f"Templates of {filters} moved in wavelength, since {label} has none of its own"
    else:
        reason = f"Templates of {label}, with wings and focus from its optics"
    if resampling is not None:
        name += "_resampled"
        angle = "any angle" if resampling.angle is None else f"{resampling.angle:.0f} degrees"
        reason += f"; resampled to {resampling.pixel_scale:.3g} arcsec per pixel at {angle}"
    return Choice(prior_for(recipe), name, reason + ".")
