"""Choosing an image's prior: the known camera's, or else one based on the measured PSF.

The argument `cause` explains why no camera prior applies, as a clause that follows "because". The
argument `psfs` holds rough ePSFs (n, 128, 128) at some of the image's stars.
"""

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

# The fractional rounding step of the FWHM. It is below the generic prior's spread in FWHM, and lets
# similar images share a cached prior.
_FWHM_STEP = 0.1
# Two star counts, and for each the maximum relative RMS difference from a round Moffat profile at
# which the generic prior is used. A prior centred on the noisy PSF of few stars would overfit.
_GENERIC_DISTANCE = (5, 12), (0.2, 0.075)


@dataclass(frozen=True)
class Choice:
    """The prior chosen for an image, with its name and the reason for the choice."""

    prior: Prior
    name: str  # The name in the results, such as "wfc3_ir_f160w".
    reason: str  # One sentence for the log and the report.


def camera_prior(exposure: Exposure, geometry: Geometry, guess: bool = False) -> Choice | str:
    """Return a known camera's prior, or a string that explains why there is none.

    The prior uses the filter's templates, or else those of neighbouring filters, or else optical
    models. If `guess` is true, an unknown passband is replaced by the camera's default.
    """
    instrument = instrument_named(exposure.detector)
    if instrument is None:
        return "the camera is not recognised"
    recipe = camera_recipe(instrument, exposure, geometry)
    if recipe is None:
        no_scale = f"the header gives no usable pixel scale for {instrument.name}"
        return unmodelled_optics(exposure.filter) or no_scale
    if exposure.wavelength_nm or passband(instrument, exposure.filter):
        return _choice_for(recipe)
    cause = f"the passband of this {instrument.name} image is not known"
    reason = f"A wavelength of {recipe.camera.wavelength_nm:.0f} nm is assumed, because {cause}."
    return replace(_choice_for(recipe), reason=reason) if guess else cause


def generic_prior(fwhm: float, psf_grid: PSFGrid, cause: str) -> Choice:
    """Choose the cached prior over nearly round PSFs whose width is nearest to `fwhm` pixels.

    The available widths are 10% apart, and only those that are sampled on `psf_grid` qualify.
    """
    steps = {round_in_log(width, _FWHM_STEP) for width in np.geomspace(*FWHM_RANGE, 100)}
    steps = {step for step in steps if psf_grid_for(step) == psf_grid}
    step = min(steps, key=lambda step: abs(np.log(step / fwhm)))
    reason = f"A generic family around the stars' FWHM of {fwhm:.1f} pixels, because {cause}."
    return Choice(prior_for(GenericRecipe(step)), f"{GENERIC_PRIOR}{step:.1f}", reason)


def image_prior(psfs: Array, psf_grid: PSFGrid, cause: str) -> Choice:
    """Choose a prior centred on the PSFs measured from an image's stars.

    The generic prior is used instead if the PSFs are about as close to a round Moffat profile as
    its draws are. The tolerance shrinks with more stars, which measure another shape more reliably.
    """
    fwhm = psf_grid.fwhm(psfs.mean(0))
    alpha = 1.05 * np.sqrt(max(fwhm**2 - 0.6, 0.3))  # Subtract the pixel's broadening.
    moffat = moffat_pixels(psf_grid.offsets, psf_grid.offsets, alpha, 3.5, np.inf)
    overlaps = np.tensordot(psfs, moffat, 2) / np.linalg.norm(psfs, axis=(1, 2))
    distances = np.sqrt(1 - np.square(overlaps / np.linalg.norm(moffat)).clip(max=1))
    allowed = np.interp(len(psfs), *_GENERIC_DISTANCE)
    if np.median(distances) < allowed and distances.max() < 1.5 * allowed:
        return generic_prior(fwhm, psf_grid, cause)
    reason = f"A prior centred on the measured PSF (FWHM {fwhm:.1f} pixels), because {cause}."
    return Choice(with_hash(build(ImageRecipe(psfs, psf_grid))), f"{IMAGE_PRIOR}{fwhm:.1f}", reason)


def wide_prior(psfs: Array, psf_grid: PSFGrid, cause: str) -> Choice:
    """Scale the shipped prior over diverse PSF shapes to the size of a few faint stars."""
    size = round_in_log(intrinsic_size(psfs.mean(0), psf_grid), _FWHM_STEP / 2)
    prior = with_hash(scale_family(shipped_family(), size, psf_grid))
    reason = (
        f"The wide family of PSF shapes, scaled to the image's few faint stars, because {cause}."
    )
    return Choice(prior, f"{WIDE_PRIOR}{prior.fwhm:.1f}", reason)


def _choice_for(recipe: CameraRecipe) -> Choice:
    """Load or build a camera's prior, and name and describe it from its parameters (`recipe`)."""
    camera, resampling = recipe.camera, recipe.resampling
    label = " ".join(filter(None, (camera.detector, camera.filter)))
    name = re.sub(r"[^a-z0-9]+", "_", label.lower())
    if name == DEFAULT_PRIOR and recipe.grids and resampling is None:
        reason = f"The shipped diffusion prior was trained for {label}."
        return Choice(shipped_prior(), name, reason)
    if not recipe.grids:
        name += "_optics"
        reason = f"Optical models at {camera.wavelength_nm:.0f} nm, since {label} has no templates"
    elif recipe.uses_other_filters:
        name += "_neighbours"
        filters = " and ".join(dict.fromkeys(grid.name.filter for grid in recipe.grids))
        reason = f"Templates of {filters} shifted in wavelength, since {label} has no templates"
    else:
        reason = f"Templates of {label}, with wings and focus changes from optical models"
    if resampling is not None:
        name += "_resampled"
        angle = "any angle" if resampling.angle is None else f"{resampling.angle:.0f} degrees"
        reason += f"; resampled to {resampling.pixel_scale:.3g} arcsec per pixel at {angle}"
    return Choice(prior_for(recipe), name, reason + ".")
