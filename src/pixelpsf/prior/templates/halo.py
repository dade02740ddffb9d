"""A model of a PSF's far wings: diffraction, and scattering by the mirrors and the detector."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from pixelpsf.prior.templates.cameras import Scattering
from pixelpsf.prior.templates.options import Telescope
from pixelpsf.prior.templates.resampling import rotation
from pixelpsf.prior.templates.telescope import render_pupil
from pixelpsf.psf.grid import HALO_POWER, Array

# The diffraction pattern's samples per lambda / D (Nyquist), and its half-width in lambda / D.
_SAMPLING, _HALF_WIDTH = 2, 200
# The sigma, in lambda / D, of a blur that removes rings caused by sparse wavelength sampling.
_RING_BLUR = 0.4
# The sigma, in pixels, of a Gaussian that approximates the pixel response and charge diffusion.
_PIXEL_BLUR = 0.45
# The number of wavelengths that sample the passband. Each costs one interpolation.
_N_WAVELENGTHS = 8
# Mirror scattering: the RMS wavefront error in nm, the angle in lambda / D where scattering begins,
# and its power-law index. These values roughly reproduce the published flux in HST's far wings.
_ROUGHNESS_NM, _ROUGH_ANGLE, _ROUGH_POWER = 18.0, 8.0, 2.7

# Angles in degrees, anticlockwise from a mosaic's y axis to the detector's, each with its fraction
# of the exposures.
Rolls = tuple[tuple[float, float], ...]


def diffraction_pattern(telescope: Telescope) -> Array:
    """Compute the monochromatic Fraunhofer pattern `|FT(pupil)|²` of an unaberrated pupil.

    The result is (801, 801) and centred, with 2 samples per lambda / D. Each value is the fraction
    of the light per (lambda / D)².
    """
    pupil = render_pupil(telescope).astype(np.float32)
    side = _SAMPLING * len(pupil)
    light = np.abs(fft.fftshift(fft.fft2(pupil, (side, side)))) ** 2
    middle = slice(side // 2 - _SAMPLING * _HALF_WIDTH, side // 2 + _SAMPLING * _HALF_WIDTH + 1)
    return light[middle, middle] / light.sum(dtype=float).item() * _SAMPLING**2


@dataclass(frozen=True, eq=False)
class Halo:
    """A model of the fraction of a star's light per pixel, from a few lambda / D outwards.

    The model is `(1 - f) (diffraction + mirror scattering) + detector scattering`, where `f` is the
    fraction that the detector scatters. Diffraction is averaged over a flat passband.
    """

    pattern: Array  # The `diffraction_pattern`, which a power law extends beyond its edge.
    to_pupil: Array  # The matrix from image pixels (x, y) to lambda / D along the pupil's axes.
    wavelength_nm: float
    bandwidth: float  # The passband's full width divided by its central wavelength.
    rolls: Rolls = ((0.0, 1.0),)  # Rotations of the pattern. With none it is averaged over angle.
    scattering: Scattering = field(default_factory=Scattering)
    to_detector: Array = field(default_factory=lambda: np.eye(2))  # Image to detector pixels.

    def __call__(self, x: Array, y: Array) -> Array:
        """Evaluate the halo at pixel offsets `x` and `y` from the star, which have equal shapes."""
        if not self.rolls:
            return self.profile(np.hypot(x, y))
        return np.sum([share * self.at_roll(angle, x, y) for angle, share in self.rolls], 0)

    def at_roll(self, angle: float, x: Array, y: Array) -> Array:
        """Evaluate the halo of exposures that are rotated anticlockwise by `angle` degrees."""
        x, y = np.tensordot(rotation(-angle), [x, y], 1)
        angles, light = np.tensordot(self.to_pupil, [x, y], 1), np.zeros(x.shape)
        radii = np.hypot(*angles)
        for wavenumber in self._wavenumbers:
            overshoot = np.maximum(wavenumber * radii / (_HALF_WIDTH - 1), 1)
            samples = _SAMPLING * (angles[::-1] * wavenumber / overshoot + _HALF_WIDTH)
            values = ndimage.map_coordinates(self._blurred_pattern, samples, order=1)
            light += wavenumber**2 * values * overshoot**-HALO_POWER
        # A detector's cross-shaped scatter is as wide as the PSF's core (sigma ~0.5 lambda / D).
        width = np.hypot(_PIXEL_BLUR, 0.5 * self._magnification / np.sqrt(self._pixel_area))
        across, up = np.tensordot(self.to_detector, [x, y], 1)
        return self._add_scattering(light, radii, self.scattering(across, up, width))

    def profile(self, radii: Array) -> Array:
        """Evaluate the azimuthally averaged halo at radii in pixels."""
        angles, steps = radii * np.sqrt(self._pixel_area), np.arange(_HALF_WIDTH)
        light = sum(
            wavenumber**2
            * np.interp(wavenumber * angles, steps, self._radial_pattern)
            * np.maximum(wavenumber * angles / steps[-1], 1) ** -HALO_POWER
            for wavenumber in self._wavenumbers
        )
        in_detector = self.scattering.profile(radii * self._magnification)
        return self._add_scattering(np.asarray(light), angles, in_detector)

    def _add_scattering(self, diffracted: Array, angles: Array, in_detector: Array) -> Array:
        """Add mirror and detector scattering to the diffracted light at `angles` in lambda / D."""
        # The fraction of light that mirror roughness scatters equals the phase variance in rad².
        fraction = (2 * np.pi * _ROUGHNESS_NM / self.wavelength_nm) ** 2
        height = fraction * (_ROUGH_POWER - 2) / (2 * np.pi * _ROUGH_ANGLE**2)
        by_mirrors = height * np.maximum(angles / _ROUGH_ANGLE, 0.5) ** -_ROUGH_POWER
        optics = self._pixel_area * (diffracted / _N_WAVELENGTHS + by_mirrors)
        return (1 - self.scattering.fraction) * optics + self._magnification**2 * in_detector

    @cached_property
    def _magnification(self) -> float:
        """The side of an image pixel, in detector pixels."""
        return float(np.sqrt(abs(np.linalg.det(self.to_detector))))

    @cached_property
    def _pixel_area(self) -> float:
        """The area of an image pixel, in (lambda / D)²."""
        return float(abs(np.linalg.det(self.to_pupil)))

    @cached_property
    def _wavenumbers(self) -> Array:
        """The wavenumbers that sample the passband, in units of the central wavenumber."""
        return 1 / (1 + self.bandwidth * ((np.arange(_N_WAVELENGTHS) + 0.5) / _N_WAVELENGTHS - 0.5))

    @cached_property
    def _blurred_pattern(self) -> Array:
        """The diffraction pattern, smoothed by about one pixel."""
        sigma = max(_RING_BLUR, _PIXEL_BLUR * np.sqrt(self._pixel_area))
        return ndimage.gaussian_filter(self.pattern, _SAMPLING * sigma)

    @cached_property
    def _radial_pattern(self) -> Array:
        """The smoothed diffraction pattern's azimuthal mean, at integer radii in lambda / D."""
        axis = np.arange(len(self.pattern), dtype=np.float32) / _SAMPLING - _HALF_WIDTH
        ring = np.hypot(axis, axis[:, None]).round().astype(int).ravel()
        return (np.bincount(ring, self._blurred_pattern.ravel()) / np.bincount(ring))[:_HALF_WIDTH]
