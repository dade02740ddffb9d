"""A PSF's far wings, beyond its 128 samples."""

import numpy as np
import torch

from pixelpsf.numerics.algebra import product
from pixelpsf.prior.templates.halo import Halo
from pixelpsf.psf.grid import Array, PSFGrid

# The wings take over from the samples between these fractions of the array's half width.
_SEAM = np.array([0.68, 0.96])
# With no known optics they fall as a power of the radius. It is measured from this ring to the
# seam, and kept between an aureole's and a steep Moffat profile's.
_INNER_RING, _POWER_BOUNDS = np.array([0.45, 0.68]), (3.0, 6.0)
# Radii, over the seam's, at which their flux is integrated.
_INTEGRATION_RADII = np.geomspace(1, 1e4, 400)


class Wings:
    """The continuation of a PSF to any radius.

        extended = (1 - blend(r)) * samples + blend(r) * amplitude(r) * shape

    `blend` rises from 0 to 1 over a ring, the seam. There the amplitude makes the wings meet the
    samples. If the shape is the optics' halo, the amplitude tends to the PSF's total flux far out.

    Parameters
    ----------
    mean : ndarray
        The mean PSF (128, 128), indexed [y, x], in any normalisation.
    psf_grid : PSFGrid
        How its samples lie on the pixels.
    halo : Halo, optional
        The far light of a unit source. Without it the shape is a power law.

    Attributes
    ----------
    total : float
        The mean PSF's flux out to any radius.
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

        # Solve total = core + amplitude * near + total * far.
        core = (mean * (1 - self._blend(psf_grid.radii))).sum() / psf_grid.oversampling**2
        radii = self._seam[0] * _INTEGRATION_RADII
        rings = 2 * np.pi * radii * self._blend(radii) * self._profile(radii)
        near, far = np.trapezoid(rings * [self._nearness(radii), 1 - self._nearness(radii)], radii)
        self.total = float((core + self._amplitude * near) / (1 - far))

    def extend(self, draws: Array, modes: Array, x: Array, y: Array) -> tuple[Array, Array]:
        """Resample draws and modes on a grid of any extent, with their wings.

        A draw that is brighter at the seam than the mean is brighter all the way out.

        Parameters
        ----------
        draws, modes : ndarray
            (n, 128, 128) and (k, 128, 128), in the mean's normalisation.
        x, y : ndarray
            The grid's rising offsets from the PSF's centre, in pixels.

        Returns
        -------
        draws, modes : ndarray
            (n, len(y), len(x)) and (k, len(y), len(x)), in single precision.
        """
        draws, modes = (images.astype(np.float32, copy=False) for images in (draws, modes))
        radii = np.hypot(x, y[:, None])
        blend, nearness = self._blend(radii), self._nearness(radii)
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
        extended += ((1 - nearness) * (self.total - self._amplitude) * shape).astype(np.float32)
        if draws.min() >= 0:  # A spline may dip below samples that do not.
            extended.clip(min=0, out=extended)
        return extended, with_wings(modes, self._amplitude_of(modes))

    def change_by_shift(self, x: Array, y: Array, dx: Array, dy: Array) -> Array:
        """Find what small shifts add to the mean PSF. The wings are too smooth to change.

        Parameters
        ----------
        x, y : ndarray
            A grid's rising offsets from the PSF's centre, in pixels.
        dx, dy : ndarray
            (n,), the shifts in pixels.

        Returns
        -------
        ndarray
            (n, len(y), len(x)), the shifted PSF less the unshifted one.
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
        """Return the slice of some rising offsets at which the 128 samples count."""
        return slice(*np.searchsorted(offsets, [-self._seam[1], self._seam[1]]))

    def _spline(self, offsets: Array) -> Array:
        return self.psf_grid.cubic_weights(offsets).astype(np.float32)

    def _blend(self, radii: Array) -> Array:
        """Return the wings' weight, which rises from 0 to 1 over the seam."""
        return np.sin(np.pi / 2 * np.interp(radii, self._seam, (0, 1))) ** 2

    def _nearness(self, radii: Array) -> Array:
        """Return the weight of the amplitude at the seam, against that of the total flux."""
        if self.halo is None:
            return np.ones_like(radii)
        return np.maximum(radii / self._seam.mean(), 1) ** -2

    def _profile(self, radii: Array) -> Array:
        """Return the wings' shape, averaged around each circle."""
        if self.halo is None:
            return np.maximum(radii / self._seam[0], 1) ** -self._power
        return self.halo.profile(radii)

    def _amplitude_of(self, images: Array) -> Array:
        """Return the images' mean over the seam, divided by that of the wings' shape."""
        return np.tensordot(images, self._seam_weights, 2)
