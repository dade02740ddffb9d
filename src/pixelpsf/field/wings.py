"""A PSF beyond its 128 samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from pixelpsf.numerics.algebra import product
from pixelpsf.psf.raster import Array, Raster
from pixelpsf.templates.halo import Halo

# The wings take over between these fractions of the array's half width.
_SEAM = np.array([0.68, 0.96])
# With no known optics they fall as a power of the radius. It is measured from this ring to the
# seam, and kept between an aureole's and a steep Moffat profile's.
_INNER_RING, _POWERS = np.array([0.45, 0.68]), (3.0, 6.0)
# Radii, over the seam's, at which their flux is summed.
_STEPS = np.geomspace(1, 1e4, 400)


@dataclass(frozen=True, eq=False)
class Wings:
    """Those that go on from a `mean` PSF (128, 128), with the optics' `halo` if that is known.

    At the seam they have the PSF's own level. Far out they have the halo's, for the PSF's flux.
    """

    mean: Array
    raster: Raster
    halo: Halo | None = None

    @cached_property
    def total(self) -> float:
        """The mean PSF's flux out to any radius."""
        core = (
            self.mean * (1 - self._fraction(self.raster.radii))
        ).sum() / self.raster.oversampling**2
        radii = self._seam[0] * _STEPS
        rings = 2 * np.pi * radii * self._fraction(radii) * self._profile(radii)
        near, far = np.trapezoid(rings * [self._nearness(radii), 1 - self._nearness(radii)], radii)
        return float((core + self._height * near) / (1 - far))

    def extend(self, draws: Array, modes: Array, x: Array, y: Array) -> tuple[Array, Array]:
        """Draws and modes (n, 128, 128) at offsets in pixels, as (n, len(y), len(x)).

        A draw that is brighter at the seam than the mean is brighter all the way out.
        """
        draws, modes = (images.astype(np.float32, copy=False) for images in (draws, modes))
        radii = np.hypot(x, y[:, None])
        fraction, nearness = self._fraction(radii), self._nearness(radii)
        shape = self._profile(radii) if self.halo is None else self.halo(*np.meshgrid(x, y))
        shape, core = (fraction * shape).astype(np.float32), (1 - fraction).astype(np.float32)
        far = ((1 - nearness) * (self.total - self._height) * shape).astype(np.float32)
        inner_x, inner_y = self._inner(x), self._inner(y)
        columns, rows = self._weights(x[inner_x]), self._weights(y[inner_y])

        def joined(images: Array, heights: Array) -> Array:
            across = product(torch.from_numpy(images), torch.from_numpy(columns.T)).numpy()
            out = heights.astype(np.float32)[:, None, None] * shape
            out[:, inner_y, inner_x] += core[inner_y, inner_x] * (rows @ across)
            return out

        excess = self._height_of(draws) - self._height_of(self.mean)
        extended = joined(draws, np.maximum(self._height + excess, 0))
        extended += far
        if draws.min() >= 0:  # A spline may dip below samples that do not.
            extended.clip(min=0, out=extended)
        return extended, joined(modes, self._height_of(modes))

    def change_by_shift(self, x: Array, y: Array, dx: Array, dy: Array) -> Array:
        """What each of some small shifts adds to the mean at these offsets. The wings are too
        smooth to show it."""
        inner_x, inner_y = self._inner(x), self._inner(y)
        columns = self._weights(x[inner_x] - np.append(0, dx)[:, None])
        rows = self._weights(y[inner_y] - np.append(0, dy)[:, None])
        images = rows @ self.mean.astype(np.float32) @ columns.mT
        changes = np.zeros((len(dx), len(y), len(x)), np.float32)
        core = 1 - self._fraction(np.hypot(x[inner_x], y[inner_y, None]))
        changes[:, inner_y, inner_x] = core * (images[1:] - images[0])
        return changes

    def _inner(self, offsets: Array) -> slice:
        """Those of some rising offsets at which the 128 samples count."""
        return slice(*np.searchsorted(offsets, [-self._seam[1], self._seam[1]]))

    def _weights(self, offsets: Array) -> Array:
        return self.raster.cubic_weights(offsets).astype(np.float32)

    @cached_property
    def _seam(self) -> Array:
        return _SEAM * self.raster.cutout_centre

    def _fraction(self, radii: Array) -> Array:
        return np.sin(np.pi / 2 * np.interp(radii, self._seam, (0, 1))) ** 2

    def _nearness(self, radii: Array) -> Array:
        """How much the level at the seam counts, against the optics'."""
        if self.halo is None:
            return np.ones_like(radii)
        return np.maximum(radii / self._seam.mean(), 1) ** -2

    def _ring(self, bounds: Array) -> Array:
        return (self.raster.radii > bounds[0]) & (self.raster.radii <= bounds[1])

    @cached_property
    def _power(self) -> float:
        rings = [
            self._ring(fractions * self.raster.cutout_centre) for fractions in (_INNER_RING, _SEAM)
        ]
        inner, outer = (max(self.mean[ring].mean(), 1e-30) for ring in rings)
        return float(
            np.clip(np.log(inner / outer) / np.log(_SEAM.sum() / _INNER_RING.sum()), *_POWERS)
        )

    def _profile(self, radii: Array) -> Array:
        """The wings' shape, averaged around each circle."""
        if self.halo is None:
            return np.maximum(radii / self._seam[0], 1) ** -self._power
        return self.halo.profile(radii)

    @cached_property
    def _gauge(self) -> Array:
        """What weighs an image's samples into its height: its mean at the seam, over the wings'."""
        ring = self._ring(self._seam)
        return (ring / self._profile(self.raster.radii[ring]).sum()).astype(np.float32)

    def _height_of(self, images: Array) -> Array:
        """What the wings' shape is multiplied by to meet these images."""
        return np.tensordot(images, self._gauge, 2)

    @cached_property
    def _height(self) -> float:
        return max(float(self._height_of(self.mean)), 0)
