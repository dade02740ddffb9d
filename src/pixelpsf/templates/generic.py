"""Families of PSFs for a camera of which nothing is known but what one image shows."""

import cmath
import math

import numpy as np
from scipy import fft, linalg, special

from pixelpsf.psf.raster import FWHM_PER_SIGMA, Array, Raster
from pixelpsf.templates.resampling import blur, warp
from pixelpsf.templates.sources import TemplateSet
from pixelpsf.templates.widths import centring_window_for, raster_for

# Of its logarithm: the measured width is rough, and the PSF's changes over a frame.
_FWHM_SPREAD = 0.12
# Of an image's own PSF: the RMS of a stretch, and of a blur's sigma over that of its finest detail.
_STRAIN, _SMEAR = 0.04, 0.3
# What a pixel adds to the square of a Gaussian's FWHM.
_PIXEL_FWHM_SQUARED = 8 * math.log(2) / 12
# Unknown space telescopes mostly have sharp PSFs: FWHM, and their fraction of the family.
_DIFFRACTED_FRACTION = (2, 4), (0.3, 0.08)
# FWHM, and the highest shoulder that they have. A Gaussian base pays for it in negative samples.
_SHOULDER = (1.8, 3), (0.07, 0.015)


def from_fwhm(fwhm: float, n_templates: int) -> TemplateSet:
    """Random ePSFs whose FWHM, the pixel included, is about `fwhm` pixels."""
    raster, rng = raster_for(fwhm), np.random.default_rng(0)
    images = np.array([_random_epsf(fwhm, raster, rng) for _ in range(n_templates)])
    return TemplateSet(
        images,
        held_out=np.zeros(n_templates, bool),
        raster=raster,
        centring_window=centring_window_for(fwhm),
    )


def from_psfs(psfs: Array, raster: Raster, n_templates: int) -> TemplateSet:
    """The mean of ePSFs (n, 128, 128) of any shape, stretched and blurred or sharpened at random.

    The stretches span the differences between them. Those are not themselves used, since they
    hold some of the noise of the very stars that the prior is for.
    """
    rng, mean = np.random.default_rng(0), psfs.mean(0)
    differences = np.linalg.norm(psfs - mean) / np.linalg.norm(mean) / np.sqrt(len(psfs))
    size = np.hypot(_STRAIN, differences / 2)
    strains = rng.normal(0, size, (n_templates, 2, 2))
    strains += rng.normal(0, size, (n_templates, 1, 1)) * np.eye(2)
    images = warp(np.tile(mean, (n_templates, 1, 1)), linalg.expm(strains))
    sigma = raster.resolution(mean) * raster.oversampling / FWHM_PER_SIGMA
    smears = rng.normal(0, _SMEAR * sigma, (n_templates, 2, 2))
    change = blur(images, smears @ smears.mT) - images
    images = np.maximum(images + rng.choice([-1, 1], (n_templates, 1, 1)) * change, images / 2)
    return TemplateSet(
        images.astype(np.float32),
        held_out=np.zeros(n_templates, bool),
        raster=raster,
        centring_window=centring_window_for(raster.span(mean)),
    )


def _random_epsf(fwhm: float, raster: Raster, rng: np.random.Generator) -> Array:
    width = fwhm * math.exp(rng.normal(0, _FWHM_SPREAD))
    # No ePSF is narrower than its pixel, so there the optics' own width is all that varies.
    optical = math.sqrt(max(width**2 - _PIXEL_FWHM_SQUARED, rng.uniform(0.45, 0.7) ** 2))
    axis = (2 * raster.offsets / optical).astype(np.float32)
    plane = axis + 1j * axis[:, None]
    radius = _distorted_radius(plane, rng)
    if rng.random() < np.interp(fwhm, *_DIFFRACTED_FRACTION):
        profile = _diffracted(radius, plane, rng)
        profile = profile + np.interp(fwhm, *_SHOULDER) * _shoulder(radius, plane, rng)
    else:
        profile = _seeing(radius, rng)
    return _through_the_pixel(profile, raster)


def _distorted_radius(plane: Array, rng: np.random.Generator) -> Array:
    """Radius in half-widths, on contours with some ellipticity, coma, trefoil and boxiness."""
    radius = np.abs(plane)
    direction = plane / np.maximum(radius, 1e-6)
    strength = rng.choice([0.6, 1.0, 2.0], p=[0.4, 0.4, 0.2])
    coma, shear, trefoil, box = (
        complex(*rng.normal(0, strength * spread, 2)) for spread in (0.04, 0.05, 0.015, 0.008)
    )
    # Aberrations grow from the centre, and leave the far wings round.
    reach = 4 * radius / (4 + radius**2)
    bend = direction * (coma + direction**2 * (trefoil + box * direction))
    fading = 1 / (1 + rng.uniform(0, 0.1) * radius**2)
    return radius * np.exp(fading * (shear * direction**2).real + reach * bend.real)


def _moffat(radius: Array, beta: float) -> Array:
    """Unit peak, and half of it at radius 1."""
    return (1 + (2 ** (1 / beta) - 1) * radius**2) ** -beta


def _seeing(radius: Array, rng: np.random.Generator) -> Array:
    """From Gaussian to heavy wings, from a peaked core to a flat one, and often on a halo."""
    core = _moffat(radius ** math.exp(rng.normal(0, 0.06)), 1 / rng.uniform(0.01, 0.45))
    width, fraction = rng.uniform(2, 5), 0.15 * rng.random() ** 3
    return core + fraction / width**2 * _moffat(radius / width, rng.uniform(1.5, 3))


def _diffracted(radius: Array, plane: Array, rng: np.random.Generator) -> Array:
    """An obscured aperture's rings, fading as a passband blurs them, with four spikes or six."""
    hole, phase = rng.uniform(0.1, 0.45), np.maximum(1.53 * radius, 1e-3)
    airy = (2 * (special.j1(phase) - hole * special.j1(hole * phase)) / phase / (1 - hole**2)) ** 2
    contrast = np.exp(-((radius / rng.uniform(3, 10)) ** 2))
    wings = rng.uniform(0.4, 1) * (1 + radius**2) ** -1.5
    arms, angle = int(rng.choice([2, 3])), rng.uniform(0, math.pi)
    turns = (cmath.exp(1j * (angle + math.pi * arm / arms)) for arm in range(arms))
    ridges = sum(np.exp(-0.5 * (plane * turn).imag ** 2) for turn in turns)
    spikes = rng.uniform(0, 0.06) * ridges / (25 + radius**2)
    return contrast * airy + (1 - contrast) * (wings + spikes)


def _shoulder(radius: Array, plane: Array, rng: np.random.Generator) -> Array:
    """The lumpy first ring into which aberrations move light from the core."""
    ring = np.exp(-0.5 * ((radius - rng.uniform(2.2, 4)) / rng.uniform(0.6, 1.3)) ** 2)
    amounts = np.array([0, *(complex(*rng.normal(0, 0.15, 2)) for _ in range(6))], np.complex64)
    harmonics = np.polyval(amounts[::-1], plane / np.maximum(np.abs(plane), 1e-6)).real
    return rng.random() * ring * np.exp(harmonics * np.minimum(radius / 2, 1))


def _through_the_pixel(profile: Array, raster: Raster) -> Array:
    response = np.sinc(fft.fftfreq(len(profile), 1 / raster.oversampling)).astype(np.float32)
    spectrum = fft.rfft2(profile.astype(np.float32))
    return fft.irfft2(spectrum * response[:, None] * response[: spectrum.shape[1]])
