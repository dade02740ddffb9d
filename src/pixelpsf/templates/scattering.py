"""Light that a detector absorbs weakly, and that travels inside it before it is caught."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from pixelpsf.psf.raster import Array


@dataclass(frozen=True)
class Scattering:
    """Light scattered inside a detector, as an exponential disc: `exp(-r / L) / (2 pi L²)`.

    Attributes
    ----------
    fraction : float
        How much of a star's light is scattered.
    length : float
        L, in the detector's pixels.
    cross : float
        How much of the scattered light keeps to the star's row and column, at the same distances.
    """

    fraction: float = 0.0
    length: float = 1.0
    cross: float = 0.0

    def profile(self, radii: Array) -> Array:
        """Give the fraction of a star's light per pixel at radii in pixels, averaged in angle."""
        return self.fraction * np.exp(-radii / self.length) / (2 * np.pi * self.length**2)

    def __call__(self, x: Array, y: Array, width: float) -> Array:
        """Give the fraction of a star's light per pixel at offsets (x, y) in pixels.

        Across their length, the cross's arms are Gaussians with a sigma of `width` pixels.
        """
        radii = np.hypot(x, y)
        arms = np.exp(-0.5 * np.square(np.array([x, y]) / width)).sum(0)
        arms *= np.sqrt(np.pi / 8) * radii / width  # Each of the four has a quarter of a circle's.
        return self.profile(radii) * (1 - self.cross + self.cross * arms)

    def applied(self, image: Array, step: float) -> Array:
        """Scatter the light of a square image whose samples are `step` pixels apart."""
        if not self.fraction:
            return image
        offsets = np.arange(1 - len(image), len(image)) * step
        x, y = np.meshgrid(offsets, offsets)
        scattered = signal.fftconvolve(image, self(x, y, step) * step**2, "same")
        return (1 - self.fraction) * image + scattered


# For each camera: L, the cross's part, and the fraction at each passband's middle wavelength in nm.
_DETECTOR_SCATTERING = {
    # The red halo, fitted to F850LP's encircled energies in Bohlin (2016, AJ 152, 60).
    # Up to F814W, the optics and templates have what little there is.
    "ACS/WFC": (3.7, 0.0, {820: 0.0, 903: 0.085}),
    # The cruciform, with the fractions and the reach that it has in STPSF 2.2.
    "MIRI": (20.0, 0.55, {5600: 0.14, 7700: 0.095, 10_000: 0.023, 11_500: 0.0}),
}


def scattering_in(detector: str | None, wavelength_nm: float) -> Scattering:
    """Look up a detector's scattering at a wavelength. One that is not listed has none."""
    if detector not in _DETECTOR_SCATTERING:
        return Scattering()
    length, cross, fractions = _DETECTOR_SCATTERING[detector]
    fraction = np.interp(wavelength_nm, [*fractions], [*fractions.values()])
    return Scattering(float(fraction), length, cross)
