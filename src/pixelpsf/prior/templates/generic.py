"""Families of PSFs for an unknown camera, based only on measurements from one image."""

import cmath
import math

import numpy as np
from scipy import fft, linalg, special

from pixelpsf.prior.templates.resampling import blur, warp
from pixelpsf.psf.grid import FWHM_PER_SIGMA, Array, PSFGrid

# The RMS scatter of ln(FWHM), which covers the measurement error and variation across a frame.
_FWHM_SPREAD = 0.12
# The minimum RMS fractional stretch that is applied to an image's measured PSF.
_STRAIN = 0.04
# The RMS sigma of the blur applied to a measured PSF, relative to the sigma of its finest detail.
_SMEAR = 0.3
# Pixel integration, with its variance of 1/12, adds this to the squared FWHM of a Gaussian.
_PIXEL_FWHM_SQUARED = 8 * math.log(2) / 12
# Two FWHMs in pixels, and the fraction of PSFs that are diffraction-limited at each.
_DIFFRACTED_FRACTION = (2, 4), (0.3, 0.08)
# Two FWHMs in pixels, and for each the maximum height of the aberrated first ring, relative to the
# peak. Higher rings would make a Gaussian prior draw negative samples.
_SHOULDER_HEIGHT = (1.8, 3), (0.07, 0.015)


def perturb_mean_psf(psfs: Array, psf_grid: PSFGrid, n: int) -> Array:
    """Return `n` randomly stretched, and blurred or sharpened, copies of the mean of `psfs`.

    `psfs` (m, 128, 128) are the ePSFs at several positions in an image, and their scatter sets the
    size of the stretches. Only their mean is copied, because each contains noise from the stars
    that the prior will be used to fit. The results are neither centred nor normalised.
    """
    rng, mean = np.random.default_rng(0), psfs.mean(0)
    differences = np.linalg.norm(psfs - mean) / np.linalg.norm(mean) / np.sqrt(len(psfs))
    size = np.hypot(_STRAIN, differences / 2)
    strains = rng.normal(0, size, (n, 2, 2))
    strains += rng.normal(0, size, (n, 1, 1)) * np.eye(2)
    images = warp(np.tile(mean, (n, 1, 1)), linalg.expm(strains))
    sigma = psf_grid.resolution(mean) * psf_grid.oversampling / FWHM_PER_SIGMA
    smears = rng.normal(0, _SMEAR * sigma, (n, 2, 2))
    change = blur(images, smears @ smears.mT) - images
    images = np.maximum(images + rng.choice([-1, 1], (n, 1, 1)) * change, images / 2)
    return images.astype(np.float32)


def draw_generic_epsf(fwhm: float, psf_grid: PSFGrid, rng: np.random.Generator) -> Array:
    """Draw a nearly round ePSF (128, 128): a pixel-integrated Moffat profile or Airy pattern.

    `fwhm` is the typical ePSF width in pixels. The result is neither centred nor normalised.
    """
    width = fwhm * math.exp(rng.normal(0, _FWHM_SPREAD))
    # Subtract the pixel's width in quadrature, with a random lower limit for undersampled PSFs.
    optical = math.sqrt(max(width**2 - _PIXEL_FWHM_SQUARED, rng.uniform(0.45, 0.7) ** 2))
    axis = (2 * psf_grid.offsets / optical).astype(np.float32)
    plane = axis + 1j * axis[:, None]
    radius = _distorted_radius(plane, rng)
    if rng.random() < np.interp(fwhm, *_DIFFRACTED_FRACTION):
        profile = _diffraction_profile(radius, plane, rng)
        profile = profile + np.interp(fwhm, *_SHOULDER_HEIGHT) * _shoulder(radius, plane, rng)
    else:
        profile = _seeing_profile(radius, rng)
    pixel = np.sinc(fft.fftfreq(len(profile), 1 / psf_grid.oversampling)).astype(np.float32)
    spectrum = fft.rfft2(profile.astype(np.float32))
    return fft.irfft2(spectrum * pixel[:, None] * pixel[: spectrum.shape[1]])


def _distorted_radius(plane: Array, rng: np.random.Generator) -> Array:
    """Return each sample's radius, distorted by random ellipticity, coma, trefoil and boxiness.

    Here and below, `plane` is `x + i y`, and lengths are in units of half the FWHM.
    """
    radius = np.abs(plane)
    direction = plane / np.maximum(radius, 1e-6)
    strength = rng.choice([0.6, 1.0, 2.0], p=[0.4, 0.4, 0.2])
    coma, shear, trefoil, box = (
        complex(*rng.normal(0, strength * spread, 2)) for spread in (0.04, 0.05, 0.015, 0.008)
    )
    # The distortions vanish at the centre and fade at large radii, so the far wings stay round.
    reach = 4 * radius / (4 + radius**2)
    bend = direction * (coma + direction**2 * (trefoil + box * direction))
    fading = 1 / (1 + rng.uniform(0, 0.1) * radius**2)
    return radius * np.exp(fading * (shear * direction**2).real + reach * bend.real)


def _moffat(radius: Array, beta: float) -> Array:
    """Evaluate a Moffat (1969) profile that is 1 at the centre and 1/2 at radius 1."""
    return (1 + (2 ** (1 / beta) - 1) * radius**2) ** -beta


def _seeing_profile(radius: Array, rng: np.random.Generator) -> Array:
    """Draw a Moffat profile with a random wing slope and core sharpness, plus a broad halo."""
    core = _moffat(radius ** math.exp(rng.normal(0, 0.06)), 1 / rng.uniform(0.01, 0.45))
    width, fraction = rng.uniform(2, 5), 0.15 * rng.random() ** 3
    return core + fraction / width**2 * _moffat(radius / width, rng.uniform(1.5, 3))


def _diffraction_profile(radius: Array, plane: Array, rng: np.random.Generator) -> Array:
    """Draw an obscured Airy pattern, whose rings fade into wings with four or six spikes."""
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
    """Draw an azimuthally uneven first ring, which models light that aberrations displace."""
    ring = np.exp(-0.5 * ((radius - rng.uniform(2.2, 4)) / rng.uniform(0.6, 1.3)) ** 2)
    amounts = np.array([0, *(complex(*rng.normal(0, 0.15, 2)) for _ in range(6))], np.complex64)
    harmonics = np.polyval(amounts[::-1], plane / np.maximum(np.abs(plane), 1e-6)).real
    return rng.random() * ring * np.exp(harmonics * np.minimum(radius / 2, 1))
