"""Several stars with one PSF, fitted together on a stamp."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pixelpsf.caching import cached_property
from pixelpsf.conventions import HALO_POWER, Array, Raster
from pixelpsf.inference.background import smooth_fields

# The stars are fitted with a PSF that is only about this right.
PSF_ERROR = 0.1
# Below this share of its peak it may be wholly wrong, in so many pixels that they could outvote the
# core of a bright star. There its error counts as this many times its light.
_WING_LEVEL, _WING_ERROR = 2e-3, 2.0
# The sky varies on this share of a cutout's side, by about this many times its noise.
_SKY_LENGTH = 0.25
_SKY_CONTRAST = 1.0
# A pixel that misses by this many sigma has half its weight.
_STRAY_SIGMA = 3
# The linear model holds only nearby, so a step moves a star by at most this share of the FWHM, or
# by this many pixels if that is more. A move of that length costs as much as this many sigma.
_STRIDE, _LEAST_STRIDE, _STRIDE_SIGMA = 0.3, 0.6, 0.6
# A step leaves at least this share of a flux, which so stays positive.
_LEAST_FLUX_LEFT = 0.2


@cache
def _skies(size: int, cutout_size: int) -> Array:
    """Flattened smooth fields, in units of the noise, and then a constant."""
    fields = _SKY_CONTRAST * smooth_fields(size, _SKY_LENGTH * cutout_size).reshape(-1, size**2)
    return np.vstack([fields, np.ones(size**2)])


@dataclass(frozen=True, eq=False)
class Scene:
    """Stars at (x, y) of a square stamp, on a smooth sky. Star 0 is the target."""

    psf: Array
    raster: Raster
    size: int
    x: Array
    y: Array
    flux: Array
    sky: Array | float = 0.0

    def _axis_weights(self, derivatives: tuple[int, ...]) -> Array:
        """(derivatives, x and y, stars, size, 128).

        Beyond the PSF's array its edge goes on, fading as a halo does.
        """
        offsets = np.arange(self.size) - np.array([self.x, self.y])[..., None]
        weights = self.raster.cubic_derivatives(offsets, derivatives)
        beyond = np.maximum(np.abs(offsets) / self.raster.offsets[-1], 1)
        weights *= beyond[..., None] ** -HALO_POWER
        return weights

    @cached_property
    def shapes(self) -> Array:
        """Each star at unit flux: (stars, size, size)."""
        columns, rows = self._axis_weights((0,))[0]
        return rows @ self.psf @ columns.mT

    @cached_property
    def fwhm(self) -> float:
        return self.raster.fwhm(self.psf)

    def images(self) -> Array:
        return self.flux[:, None, None] * self.shapes

    def _jacobian(self) -> Array:
        """Derivatives (3, stars, size, size) of `images` by each star's x, y and flux."""
        (columns, rows), (column_slopes, row_slopes) = self._axis_weights((0, 1))
        rows, flux = rows @ self.psf, self.flux[:, None, None]
        by_x, by_y = rows @ column_slopes.mT, row_slopes @ self.psf @ columns.mT
        return np.stack([-flux * by_x, -flux * by_y, rows @ columns.mT])

    def adding(self, x: Array, y: Array, flux: Array) -> "Scene":
        return replace(
            self, x=np.append(self.x, x), y=np.append(self.y, y), flux=np.append(self.flux, flux)
        )

    def keeping(self, stars: Array) -> "Scene":
        return replace(self, x=self.x[stars], y=self.y[stars], flux=self.flux[stars])

    def fitted(self, data: Array, variance: Array, good: Array, steps: int = 3) -> "Scene":
        """Damped Gauss-Newton steps, with weights that let no stray light pull hard."""
        scene, stride = self, max(_LEAST_STRIDE, _STRIDE * self.fwhm)
        skies, sky_unit = _skies(self.size, self.raster.cutout_size), np.sqrt(np.median(variance))
        n = len(self.x)
        columns = np.empty((3 * n + len(skies), data.size))
        for _ in range(steps):
            jacobian = scene._jacobian()
            shapes = jacobian[2]
            light = np.tensordot(scene.flux, shapes, 1)
            wings = np.tensordot(scene.flux, np.minimum(shapes, _WING_LEVEL * self.psf.max()), 1)
            noise = variance + (PSF_ERROR * light) ** 2 + (_WING_ERROR * wings) ** 2
            weights = good / np.sqrt(noise + (data - scene.sky - light) ** 2 / _STRAY_SIGMA**2)
            np.multiply(jacobian.reshape(3 * n, -1), weights.ravel(), out=columns[: 3 * n])
            np.multiply(skies, sky_unit * weights.ravel(), out=columns[3 * n :])
            normal = columns @ columns.T
            damping = 1e-6 * normal.diagonal() + 1e-60
            damping[: 2 * n] += (_STRIDE_SIGMA / stride) ** 2
            damping[3 * n : -1] += 1
            # The sky is solved for afresh, so that its prior holds for the whole and not a step.
            level = np.median(scene.sky)
            pull = columns @ ((data - level - light) * weights).ravel()
            step = np.linalg.solve(normal + np.diag(damping), pull)
            dx, dy, dflux = step[: 3 * n].reshape(3, -1)
            scene = replace(
                scene,
                x=scene.x + dx.clip(-stride, stride),
                y=scene.y + dy.clip(-stride, stride),
                flux=np.maximum(scene.flux + dflux, _LEAST_FLUX_LEFT * scene.flux),
                sky=level + sky_unit * (step[3 * n :] @ skies).reshape(data.shape),
            )
        return scene
