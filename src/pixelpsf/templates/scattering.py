"""Light that a detector absorbs weakly, and that travels inside it before it is caught."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from pixelpsf.psf.raster import Array


@dataclass(frozen=True)
class Scattering:
    """A fraction of the light, spread as an exponential disc: `exp(-r / L) / (2 pi L²)`.

    Attributes
    ----------
    length : float
        L, in the detector's pixels.
    cross : float
        The part of it that keeps to the source's row and column, at the same distances.
    """

    fraction: float = 0.0
    length: float = 1.0
    cross: float = 0.0

    def profile(self, radii: Array) -> Array:
        """The fraction of a star's light that it brings to a pixel, averaged around circles."""
        return self.fraction * np.exp(-radii / self.length) / (2 * np.pi * self.length**2)

    def __call__(self, x: Array, y: Array, width: float) -> Array:
        """The same at offsets in pixels, where the cross's arms are Gaussians of sigma `width`."""
        radii = np.hypot(x, y)
        arms = np.exp(-0.5 * np.square(np.array([x, y]) / width)).sum(0)
        arms *= np.sqrt(np.pi / 8) * radii / width  # Each of the four has a quarter of a circle's.
        return self.profile(radii) * (1 - self.cross + self.cross * arms)

    def applied(self, image: Array, step: float) -> Array:
        """To a square image whose samples are `step` pixels apart."""
        if not self.fraction:
            return image
        offsets = np.arange(1 - len(image), len(image)) * step
        x, y = np.meshgrid(offsets, offsets)
        scattered = signal.fftconvolve(image, self(x, y, step) * step**2, "same")
        return (1 - self.fraction) * image + scattered


# For each camera: L, the cross's part, and the fraction at each passband's middle wavelength in nm.
_DETECTORS = {
    # The red halo, fitted to F850LP's encircled energies in Bohlin (2016, AJ 152, 60).
    # Up to F814W, the optics and templates have what little there is.
    "ACS/WFC": (3.7, 0.0, {820: 0.0, 903: 0.085}),
    # The cruciform, with the fractions and the reach that it has in STPSF 2.2.
    "MIRI": (20.0, 0.55, {5600: 0.14, 7700: 0.095, 10_000: 0.023, 11_500: 0.0}),
}


def scattering_in(detector: str | None, wavelength_nm: float) -> Scattering:
    """None of the light, for a camera whose scattering is not known."""
    if detector not in _DETECTORS:
        return Scattering()
    length, cross, fractions = _DETECTORS[detector]
    return Scattering(
        float(np.interp(wavelength_nm, [*fractions], [*fractions.values()])), length, cross
    )
