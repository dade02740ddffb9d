"""A camera as the optics see it: the shape of its pixels, and a passband."""

from dataclasses import dataclass, replace

import numpy as np

from pixelpsf.images.geometry import Geometry
from pixelpsf.instruments import Instrument
from pixelpsf.psf.raster import Array

RADIANS_PER_ARCSEC = np.pi / 648_000


@dataclass(frozen=True)
class Camera:
    """The shape of a camera's pixels, and its passband.

    The attributes are those of `Instrument`, which gives their meanings and units. Here any of them
    may be unknown, or come from a header or the user.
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
    def of(cls, instrument: Instrument) -> "Camera":
        """Describe a known instrument, in its usual passband."""
        return cls(
            instrument.pixel_scale,
            instrument.skew,
            instrument.spider_angle,
            instrument.diffusion,
            instrument.wavelength_nm,
            instrument.bandwidth,
            instrument.name,
        )

    def with_pixels_of(self, geometry: Geometry) -> "Camera":
        """Copy it with the pixel shape at the middle of a chip, if the chip has a usable WCS."""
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
        """The side, in arcsec, of a square that has a pixel's area."""
        return float(np.sqrt(np.linalg.det(self.pixel_matrix)))

    @property
    def usual_diffusion(self) -> float:
        """The middle of the range of the charge diffusion's sigma, in pixels."""
        return sum(self.diffusion) / 2

    @property
    def passband(self) -> Array:
        """A flat passband, as two rows of (wavelength in nm, throughput)."""
        assert self.wavelength_nm is not None
        edges = self.wavelength_nm * (1 + np.array([-0.5, 0.5]) * self.bandwidth)
        return np.column_stack([edges, [1, 1]])

    def resolution(self, diameter: float) -> float:
        """Give lambda / D in pixels, behind a mirror of `diameter` metres."""
        assert self.wavelength_nm is not None
        return self.wavelength_nm * 1e-9 / diameter / RADIANS_PER_ARCSEC / self.mean_scale
