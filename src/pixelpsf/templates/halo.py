"""A telescope's light far from the core: the pupil's diffraction, and what the mirrors and the
detector scatter."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from pixelpsf.options.sources import Telescope
from pixelpsf.psf.raster import HALO_POWER, Array
from pixelpsf.templates.scattering import Scattering
from pixelpsf.templates.telescope import drawn_pupil

# The pattern has this many samples a lambda / D, and reaches this many lambda / D.
_SAMPLING, _REACH = 2, 200
# A blur of this sigma, in lambda / D, takes out rings that a few wavelengths could not average.
_LEAST_BLUR = 0.4
# The sigma, in pixels, that stands for the pixel and its charge diffusion.
_PIXEL_BLUR = 0.45
_N_WAVELENGTHS = 8
# Wavefront errors of this RMS in nm scatter light beyond this many lambda / D, where it falls as
# this power. With them HST's far wings have about their published fraction of the flux.
_ROUGHNESS_NM, _ROUGH_ANGLE, _ROUGH_POWER = 18.0, 8.0, 2.7


def diffraction_pattern(telescope: Telescope) -> Array:
    """The fraction of the light in a square lambda / D, on an odd square around the axis."""
    pupil = drawn_pupil(telescope).astype(np.float32)
    side = _SAMPLING * len(pupil)
    light = np.abs(fft.fftshift(fft.fft2(pupil, (side, side)))) ** 2
    middle = slice(side // 2 - _SAMPLING * _REACH, side // 2 + _SAMPLING * _REACH + 1)
    return light[middle, middle] / light.sum(dtype=float).item() * _SAMPLING**2


@dataclass(frozen=True, eq=False)
class Halo:
    """The fraction of a star's light in a pixel. It holds from a few lambda / D outwards.

    Attributes
    ----------
    pattern : ndarray
        The telescope's `diffraction_pattern`.
    to_pupil : ndarray
        (2, 2), lambda / D along the pupil's axes for a step along (x, y).
    turned_any_way : bool
        Whether the spikes' direction is unknown, so that the halo is round.
    to_detector : ndarray
        (2, 2), the detector's pixels for a step along (x, y).
    """

    pattern: Array
    to_pupil: Array
    wavelength_nm: float
    bandwidth: float
    turned_any_way: bool = False
    scattering: Scattering = field(default_factory=Scattering)
    to_detector: Array = field(default_factory=lambda: np.eye(2))

    def __call__(self, x: Array, y: Array) -> Array:
        """At offsets in pixels."""
        if self.turned_any_way:
            return self.profile(np.hypot(x, y))
        angles, light = np.tensordot(self.to_pupil, [x, y], 1), np.zeros(x.shape)
        radii = np.hypot(*angles)
        for factor in self._factors:
            overshoot = np.maximum(factor * radii / (_REACH - 1), 1)
            samples = _SAMPLING * (angles[::-1] * factor / overshoot + _REACH)
            values = ndimage.map_coordinates(self._blurred, samples, order=1)
            light += factor**2 * values * overshoot**-HALO_POWER
        # The cross's arms are as wide as the core, whose sigma is about half of lambda / D.
        width = np.hypot(_PIXEL_BLUR, 0.5 * self._magnification / np.sqrt(self._area))
        across, up = np.tensordot(self.to_detector, [x, y], 1)
        return self._mixed(light, radii, self.scattering(across, up, width))

    def profile(self, radii: Array) -> Array:
        """The same, averaged around circles."""
        angles, steps = radii * np.sqrt(self._area), np.arange(_REACH)
        light = sum(
            factor**2
            * np.interp(factor * angles, steps, self._rings)
            * np.maximum(factor * angles / steps[-1], 1) ** -HALO_POWER
            for factor in self._factors
        )
        in_detector = self.scattering.profile(radii * self._magnification)
        return self._mixed(np.asarray(light), angles, in_detector)

    def _mixed(self, diffracted: Array, angles: Array, in_detector: Array) -> Array:
        optics = self._area * (diffracted / _N_WAVELENGTHS + self._scattered(angles))
        return (1 - self.scattering.fraction) * optics + self._magnification**2 * in_detector

    @cached_property
    def _magnification(self) -> float:
        return float(np.sqrt(abs(np.linalg.det(self.to_detector))))

    @cached_property
    def _area(self) -> float:
        return float(abs(np.linalg.det(self.to_pupil)))

    @cached_property
    def _factors(self) -> Array:
        """The passband's middle wavelength over each of its others."""
        return 1 / (1 + self.bandwidth * ((np.arange(_N_WAVELENGTHS) + 0.5) / _N_WAVELENGTHS - 0.5))

    @cached_property
    def _blurred(self) -> Array:
        sigma = max(_LEAST_BLUR, _PIXEL_BLUR * np.sqrt(self._area))
        return ndimage.gaussian_filter(self.pattern, _SAMPLING * sigma)

    @cached_property
    def _rings(self) -> Array:
        axis = np.arange(len(self.pattern), dtype=np.float32) / _SAMPLING - _REACH
        ring = np.hypot(axis, axis[:, None]).round().astype(int).ravel()
        return (np.bincount(ring, self._blurred.ravel()) / np.bincount(ring))[:_REACH]

    def _scattered(self, angles: Array) -> Array:
        fraction = (2 * np.pi * _ROUGHNESS_NM / self.wavelength_nm) ** 2
        height = fraction * (_ROUGH_POWER - 2) / (2 * np.pi * _ROUGH_ANGLE**2)
        return height * np.maximum(angles / _ROUGH_ANGLE, 0.5) ** -_ROUGH_POWER
