"""A PSF's far wings: the pupil's diffraction, and what the mirrors and the detector scatter."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from pixelpsf.prior.templates.cameras import Scattering
from pixelpsf.prior.templates.options import Telescope
from pixelpsf.prior.templates.telescope import draw_pupil
from pixelpsf.psf.grid import HALO_POWER, Array

# The pattern's samples per lambda / D (the Nyquist rate), and its half-width in lambda / D.
_SAMPLING, _REACH = 2, 200
# A blur of this sigma, in lambda / D, takes out rings that a few wavelengths could not average.
_RING_BLUR = 0.4
# The sigma, in pixels, that stands for the pixel and its charge diffusion.
_PIXEL_BLUR = 0.45
# Wavelengths that sample the passband; each costs one interpolation.
_N_WAVELENGTHS = 8
# Wavefront errors of this RMS in nm scatter light beyond this many lambda / D, where it falls as
# this power. With them HST's far wings have about their published fraction of the flux.
_ROUGHNESS_NM, _ROUGH_ANGLE, _ROUGH_POWER = 18.0, 8.0, 2.7


def diffraction_pattern(telescope: Telescope) -> Array:
    """Compute the monochromatic Fraunhofer pattern of a telescope's pupil, `|FT(pupil)|²`.

    Parameters
    ----------
    telescope : Telescope
        Describes the pupil. Its aberrations are left out.

    Returns
    -------
    ndarray
        (801, 801), centred, with 2 samples per lambda / D: the fraction of the light that falls
        in a square of side lambda / D.
    """
    pupil = draw_pupil(telescope).astype(np.float32)
    side = _SAMPLING * len(pupil)
    light = np.abs(fft.fftshift(fft.fft2(pupil, (side, side)))) ** 2
    middle = slice(side // 2 - _SAMPLING * _REACH, side // 2 + _SAMPLING * _REACH + 1)
    return light[middle, middle] / light.sum(dtype=float).item() * _SAMPLING**2


@dataclass(frozen=True, eq=False)
class Halo:
    """A model of the fraction of a star's light per pixel, from a few lambda / D outwards.

    It is `(1 - f) (diffraction + mirror scattering) + detector scattering`, where `f` is the
    fraction that the detector scatters. Diffraction is averaged over a flat passband.

    Attributes
    ----------
    pattern : ndarray
        The telescope's `diffraction_pattern`. Beyond its edge it goes on as a power law.
    to_pupil : ndarray
        (2, 2), from the image's pixels (x, y) to lambda / D along the pupil's axes.
    wavelength_nm, bandwidth : float
        The passband's middle, and its full width over that.
    isotropic : bool
        Whether the spikes' direction is unknown, so that the halo is round.
    scattering : Scattering
        The detector's.
    to_detector : ndarray
        (2, 2), from the image's pixels to the detector's.
    """

    pattern: Array
    to_pupil: Array
    wavelength_nm: float
    bandwidth: float
    isotropic: bool = False
    scattering: Scattering = field(default_factory=Scattering)
    to_detector: Array = field(default_factory=lambda: np.eye(2))

    def __call__(self, x: Array, y: Array) -> Array:
        """Evaluate the halo at offsets from the star in pixels, `x` and `y` of one shape."""
        if self.isotropic:
            return self.profile(np.hypot(x, y))
        angles, light = np.tensordot(self.to_pupil, [x, y], 1), np.zeros(x.shape)
        radii = np.hypot(*angles)
        for wavenumber in self._wavenumbers:
            overshoot = np.maximum(wavenumber * radii / (_REACH - 1), 1)
            samples = _SAMPLING * (angles[::-1] * wavenumber / overshoot + _REACH)
            values = ndimage.map_coordinates(self._blurred_pattern, samples, order=1)
            light += wavenumber**2 * values * overshoot**-HALO_POWER
        # The cross's arms are as wide as the core, whose sigma is about half of lambda / D.
        width = np.hypot(_PIXEL_BLUR, 0.5 * self._magnification / np.sqrt(self._pixel_area))
        across, up = np.tensordot(self.to_detector, [x, y], 1)
        return self._add_scattering(light, radii, self.scattering(across, up, width))

    def profile(self, radii: Array) -> Array:
        """Evaluate the halo, averaged in angle, at radii in pixels."""
        angles, steps = radii * np.sqrt(self._pixel_area), np.arange(_REACH)
        light = sum(
            wavenumber**2
            * np.interp(wavenumber * angles, steps, self._radial_pattern)
            * np.maximum(wavenumber * angles / steps[-1], 1) ** -HALO_POWER
            for wavenumber in self._wavenumbers
        )
        in_detector = self.scattering.profile(radii * self._magnification)
        return self._add_scattering(np.asarray(light), angles, in_detector)

    def _add_scattering(self, diffracted: Array, angles: Array, in_detector: Array) -> Array:
        """Add the mirrors' and the detector's scattering, at `angles` in lambda / D."""
        # Roughness scatters a fraction of the light that is the variance of its phase.
        fraction = (2 * np.pi * _ROUGHNESS_NM / self.wavelength_nm) ** 2
        height = fraction * (_ROUGH_POWER - 2) / (2 * np.pi * _ROUGH_ANGLE**2)
        by_mirrors = height * np.maximum(angles / _ROUGH_ANGLE, 0.5) ** -_ROUGH_POWER
        optics = self._pixel_area * (diffracted / _N_WAVELENGTHS + by_mirrors)
        return (1 - self.scattering.fraction) * optics + self._magnification**2 * in_detector

    @cached_property
    def _magnification(self) -> float:
        """The side of the image's pixel in the detector's pixels."""
        return float(np.sqrt(abs(np.linalg.det(self.to_detector))))

    @cached_property
    def _pixel_area(self) -> float:
        """The area of the image's pixel in (lambda / D)²."""
        return float(abs(np.linalg.det(self.to_pupil)))

    @cached_property
    def _wavenumbers(self) -> Array:
        """The wavenumbers that sample the passband, relative to its middle wavelength's."""
        return 1 / (1 + self.bandwidth * ((np.arange(_N_WAVELENGTHS) + 0.5) / _N_WAVELENGTHS - 0.5))

    @cached_property
    def _blurred_pattern(self) -> Array:
        """The pattern, smoothed by about a pixel."""
        sigma = max(_RING_BLUR, _PIXEL_BLUR * np.sqrt(self._pixel_area))
        return ndimage.gaussian_filter(self.pattern, _SAMPLING * sigma)

    @cached_property
    def _radial_pattern(self) -> Array:
        """The smoothed pattern's mean at each whole number of lambda / D from the axis."""
        axis = np.arange(len(self.pattern), dtype=np.float32) / _SAMPLING - _REACH
        ring = np.hypot(axis, axis[:, None]).round().astype(int).ravel()
        return (np.bincount(ring, self._blurred_pattern.ravel()) / np.bincount(ring))[:_REACH]
