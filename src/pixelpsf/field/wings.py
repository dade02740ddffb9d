"""Extension of a PSF beyond its 128 samples, by a power law or by the optics' halo."""

import numpy as np
import torch

from pixelpsf.numerics.algebra import product
from pixelpsf.prior.templates.halo import Halo
from pixelpsf.psf.grid import Array, PSFGrid

# Radii of the annulus (seam) in which the PSF array blends into the wings, in array half widths.
_SEAM = np.array([0.68, 0.96])
# For unknown optics the wings are a power law, with the index measured between this annulus (in
# array half widths) and `_SEAM`, and bounded by the indices of an aureole and a steep Moffat.
_INNER_RING, _POWER_BOUNDS = np.array([0.45, 0.68]), (3.0, 6.0)
# Radii at which the wings' flux is integrated, in units of the inner radius of `_SEAM`.
_INTEGRATION_RADII = np.geomspace(1, 1e4, 400)


class Wings:
    """The extension of a PSF to any radius.

        extended = (1 - blend(r)) * samples + blend(r) * amplitude(r) * shape

    `blend` rises from 0 to 1 over an annulus (the seam), where the amplitude matches the wings to
    the samples. The shape is a power law, or else `halo`, the far wings of a unit source; the
    amplitude then tends to the total flux at large radii. `mean` is the mean PSF (128, 128),
    indexed [y, x], in any normalisation. The attribute `total` is its flux out to infinite radius.
    """

    def __init__(self, mean: Array, psf_grid: PSFGrid, halo: Halo | None = None) -> None:
        self.mean, self.psf_grid, self.halo = mean, psf_grid, halo
        self._seam = _SEAM * psf_grid.cutout_centre
        inner, seam = (
            (psf_grid.radii > low) & (psf_grid.radii <= high)
            for low, high in (_INNER_RING * psf_grid.cutout_centre, self._seam)
        )
        drop = max(mean[inner].mean(), 1e-30) / max(mean[seam].mean(), 1e-30)
        power = np.log(drop) / np.log(_SEAM.sum() / _INNER_RING.sum())
        self._power = float(np.clip(power, *_POWER_BOUNDS))
        self._seam_weights = (seam / self._profile(psf_grid.radii[seam]).sum()).astype(np.float32)
        self._amplitude = max(float(self._amplitude_of(mean)), 0)

        # Solve for the total flux: total = core + amplitude * near + total * far.
        core = (mean * (1 - self._blend(psf_grid.radii))).sum() / psf_grid.oversampling**2
        radii = self._seam[0] * _INTEGRATION_RADII
        rings = 2 * np.pi * radii * self._blend(radii) * self._profile(radii)
        share = self._seam_share(radii)
        near, far = np.trapezoid(rings * [share, 1 - share], radii)
        self.total = float((core + self._amplitude * near) / (1 - far))

    def extend(self, draws: Array, modes: Array, x: Array, y: Array) -> tuple[Array, Array]:
        """Resample draws (n, 128, 128) and modes (k, 128, 128) on any grid, adding their wings.

        `x` and `y` are increasing offsets in pixels from the PSF centre, and the results are
        float32 (..., len(y), len(x)). The inputs have the normalisation of the mean PSF. A draw
        that is brighter than the mean in the blending annulus is brighter at all larger radii.
        """
        draws, modes = (images.astype(np.float32, copy=False) for images in (draws, modes))
        radii = np.hypot(x, y[:, None])
        blend, seam_share = self._blend(radii), self._seam_share(radii)
        shape = self._profile(radii) if self.halo is None else self.halo(*np.meshgrid(x, y))
        shape, core = (blend * shape).astype(np.float32), (1 - blend).astype(np.float32)
        inner_x, inner_y = self._within_seam(x), self._within_seam(y)
        columns, rows = self._spline(x[inner_x]), self._spline(y[inner_y])

        def with_wings(images: Array, amplitudes: Array) -> Array:
            along_x = product(torch.from_numpy(images), torch.from_numpy(columns.T)).numpy()
            out = amplitudes.astype(np.float32)[:, None, None] * shape
            out[:, inner_y, inner_x] += core[inner_y, inner_x] * (rows @ along_x)
            return out

        excess = self._amplitude_of(draws) - self._amplitude_of(self.mean)
        extended = with_wings(draws, np.maximum(self._amplitude + excess, 0))
        extended += ((1 - seam_share) * (self.total - self._amplitude) * shape).astype(np.float32)
        if draws.min() >= 0:  # Spline interpolation can undershoot non-negative samples.
            extended.clip(min=0, out=extended)
        return extended, with_wings(modes, self._amplitude_of(modes))

    def change_by_shift(self, x: Array, y: Array, dx: Array, dy: Array) -> Array:
        """Return the change (n, len(y), len(x)) of the mean PSF under n small shifts in pixels.

        `x` and `y` are increasing offsets from the PSF centre. The smooth wings are not shifted.
        """
        inner_x, inner_y = self._within_seam(x), self._within_seam(y)
        columns = self._spline(x[inner_x] - np.append(0, dx)[:, None])
        rows = self._spline(y[inner_y] - np.append(0, dy)[:, None])
        images = rows @ self.mean.astype(np.float32) @ columns.mT
        changes = np.zeros((len(dx), len(y), len(x)), np.float32)
        core = 1 - self._blend(np.hypot(x[inner_x], y[inner_y, None]))
        changes[:, inner_y, inner_x] = core * (images[1:] - images[0])
        return changes

    def _within_seam(self, offsets: Array) -> slice:
        return slice(*np.searchsorted(offsets, [-self._seam[1], self._seam[1]]))

    def _spline(self, offsets: Array) -> Array:
        return self.psf_grid.cubic_weights(offsets).astype(np.float32)

    def _blend(self, radii: Array) -> Array:
        return np.sin(np.pi / 2 * np.interp(radii, self._seam, (0, 1))) ** 2

    def _seam_share(self, radii: Array) -> Array:
        """Return the weight that scales the wings to the blending annulus, not the total flux."""
        if self.halo is None:
            return np.ones_like(radii)
        return np.maximum(radii / self._seam.mean(), 1) ** -2

    def _profile(self, radii: Array) -> Array:
        """Return the azimuthally averaged shape of the wings at the given radii."""
        if self.halo is None:
            return np.maximum(radii / self._seam[0], 1) ** -self._power
        return self.halo.profile(radii)

    def _amplitude_of(self, images: Array) -> Array:
        """Return the factor that matches the wing shape to each image in the blending annulus."""
        return np.tensordot(images, self._seam_weights, 2)
