"""The camera properties that optical models need: pixels, passband and detector scattering."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from pixelpsf.images.geometry import Geometry
from pixelpsf.images.instruments import Instrument
from pixelpsf.psf.grid import Array

RADIANS_PER_ARCSEC = np.pi / 648_000


@dataclass(frozen=True)
class Camera:
    """A camera's pixel shape and passband, which may come from a preset, a header or the user.

    `Instrument` documents the meanings and units of the fields. None means unknown.
    """

    pixel_scale: tuple[float, float] | None = None
    skew: float = 0.0
    spider_angle: float | None = None
    diffusion: tuple[float, float] = (0.1, 0.5)
    wavelength_nm: float | None = None
    bandwidth: float = 0.25
    detector: str | None = None
    filter: str | None = None

    @classmethod
    def from_instrument(cls, instrument: Instrument) -> "Camera":
        """Return the camera of a known instrument, in its default passband."""
        names = "pixel_scale", "skew", "spider_angle", "diffusion", "wavelength_nm", "bandwidth"
        return cls(**{name: getattr(instrument, name) for name in names}, detector=instrument.name)

    def with_pixels_of(self, geometry: Geometry) -> "Camera":
        """Return a copy with the pixel shape at the chip's centre, if the chip has a usable WCS."""
        if geometry.wcs is None:
            return self
        along_x, along_y = geometry.middle_matrix.T
        scale = float(np.linalg.norm(along_x)), float(np.linalg.norm(along_y))
        if not np.prod(scale) > 0:
            return self
        skew = np.degrees(np.arcsin(along_x @ along_y / np.prod(scale)))
        return replace(self, pixel_scale=scale, skew=float(skew))

    @property
    def pixel_matrix(self) -> Array:
        """The matrix (2, 2) from pixels (x, y) to arcsec, with the sky's second axis along y."""
        assert self.pixel_scale is not None
        (x, y), skew = self.pixel_scale, np.radians(self.skew)
        return np.array([[x * np.cos(skew), 0], [x * np.sin(skew), y]])

    @property
    def mean_scale(self) -> float:
        """The geometric mean pixel scale in arcsec: the square root of the pixel's area."""
        return float(np.sqrt(np.linalg.det(self.pixel_matrix)))

    @property
    def mid_diffusion(self) -> float:
        """The midpoint of the range of the charge-diffusion sigma, in pixels."""
        return sum(self.diffusion) / 2

    @property
    def passband(self) -> Array:
        """A flat passband, as two rows of (wavelength in nm, throughput)."""
        assert self.wavelength_nm is not None
        edges = self.wavelength_nm * (1 + np.array([-0.5, 0.5]) * self.bandwidth)
        return np.column_stack([edges, [1, 1]])

    def resolution(self, diameter: float) -> float:
        """Return lambda / D in pixels, for a mirror of `diameter` metres."""
        assert self.wavelength_nm is not None
        return self.wavelength_nm * 1e-9 / diameter / RADIANS_PER_ARCSEC / self.mean_scale


@dataclass(frozen=True)
class Scattering:
    """Light scattered inside a detector, as an exponential disc: `exp(-r / L) / (2 pi L²)`."""

    fraction: float = 0.0  # The fraction of a star's light that is scattered.
    length: float = 1.0  # The scale length L, in detector pixels.
    cross: float = 0.0  # The fraction of the scattered light that lies along the row and column.

    def profile(self, radii: Array) -> Array:
        """Return the azimuthally averaged fraction of a star's light per pixel, at pixel radii."""
        return self.fraction * np.exp(-radii / self.length) / (2 * np.pi * self.length**2)

    def __call__(self, x: Array, y: Array, width: float) -> Array:
        """Return the scattered fraction of a star's light per pixel, at offsets (x, y) in pixels.

        The arms along the star's row and column have a Gaussian profile of sigma `width` pixels.
        """
        radii = np.hypot(x, y)
        arms = np.exp(-0.5 * np.square(np.array([x, y]) / width)).sum(0)
        arms *= np.sqrt(np.pi / 8) * radii / width  # Each arm has 1/4 of the flux at a radius.
        return self.profile(radii) * (1 - self.cross + self.cross * arms)

    def applied(self, image: Array, step: float) -> Array:
        """Apply the detector's scattering to a square image with samples `step` pixels apart."""
        if not self.fraction:
            return image
        offsets = np.arange(1 - len(image), len(image)) * step
        x, y = np.meshgrid(offsets, offsets)
        scattered = scipy.signal.fftconvolve(image, self(x, y, step) * step**2, "same")
        return (1 - self.fraction) * image + scattered


# For each detector: `Scattering.length`, `Scattering.cross`, and the scattered fraction as a
# function of the passband's central wavelength in nm.
_DETECTOR_SCATTERING = {
    # The red halo, fitted to F850LP's encircled energies in Bohlin (2016, AJ 152, 60). Up to F814W
    # the halo is weak, and the optical models and templates already include it.
    "ACS/WFC": (3.7, 0.0, {820: 0.0, 903: 0.085}),
    # MIRI's cruciform artefact, with the fractions and scale length of STPSF 2.2.
    "MIRI": (20.0, 0.55, {5600: 0.14, 7700: 0.095, 10_000: 0.023, 11_500: 0.0}),
}


def scattering_in(detector: str | None, wavelength_nm: float) -> Scattering:
    """Return a detector's scattering at a wavelength, which is zero for unlisted detectors."""
    if detector not in _DETECTOR_SCATTERING:
        return Scattering()
    length, cross, fractions = _DETECTOR_SCATTERING[detector]
    fraction = np.interp(wavelength_nm, [*fractions], [*fractions.values()])
    return Scattering(float(fraction), length, cross)
