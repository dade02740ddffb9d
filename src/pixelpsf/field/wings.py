"""Extension of a PSF beyond its 128 samples, by model wings and their measured correction."""

import numpy as np
import torch

from pixelpsf.field.correction import WingCorrection, basis, no_correction
from pixelpsf.numerics.algebra import product
from pixelpsf.numerics.random import BalancedGenerator
from pixelpsf.prior.templates.halo import Halo
from pixelpsf.psf.grid import Array, PSFGrid
from pixelpsf.psf.growth import flux_within, growth_radii

# Radii of the annulus (seam) in which the PSF array blends into the wings, in array half widths.
_SEAM = np.array([0.68, 0.96])
# For unknown optics the wings are a power law, with the index measured between this annulus (in
# array half widths) and `_SEAM`, and bounded by the indices of an aureole and a steep Moffat.
_INNER_RING, _POWER_BOUNDS = np.array([0.45, 0.68]), (3.0, 6.0)
# The correction's prior uncertainty sets in between these radii, in array half widths. Within the
# array, the field's own draws have that uncertainty.
_UNSEEN_RAMP = np.array([1.5, 2.0])
# The number of modes that describe the uncertainty of the correction.
_N_MODES = 6


class Wings:
    """The extension of a PSF to any radius.

        model = (1 - blend(r)) * samples + blend(r) * amplitude(r) * shape

    `blend` rises from 0 to 1 over an annulus (the seam), where the amplitude matches the wings to
    the samples. The shape is a power law, or else `halo`, the far wings of a unit source; the
    amplitude then tends to the total flux at large radii. The `correction` that bright stars gave
    is then applied to the model, at all radii. `mean` is the mean PSF (128, 128), indexed [y, x],
    in any normalisation. The attribute `total` is its corrected flux out to infinite radius.
    """

    def __init__(
        self,
        mean: Array,
        psf_grid: PSFGrid,
        halo: Halo | None = None,
        correction: WingCorrection | None = None,
    ) -> None:
        self.mean, self.psf_grid, self.halo = mean, psf_grid, halo
        self.correction = correction or no_correction(psf_grid, halo is not None)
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
        self._flux = float(psf_grid.enclosed_flux(mean, psf_grid.norm_radius))

        # Fluxes are summed over thin shells, which lie between the `growth_radii`.
        self._edges = growth_radii(psf_grid)
        self._radii = radii = (self._edges[1:] + self._edges[:-1]) / 2
        self._areas = np.diff(np.pi * self._edges**2)
        wings, share = (
            self._areas * self._blend(radii) * self._profile(radii),
            self._seam_share(radii),
        )
        self._near, self._far = wings * share, wings * (1 - share)
        # Solve for the model's total flux: total = core + amplitude * near + total * far.
        shells = self._core_shells(mean[None])[0] + self._amplitude * self._near
        self._model_total = shells.sum() / (1 - self._far.sum())
        self._model = shells + self._model_total * self._far
        self._shells = self._corrected_shells(self._model)
        self.total = float(self._shells.sum())

    def growth(self, draws: Array | None = None) -> Array:
        """Return the flux within the `growth_radii`, of the mean PSF or of draws (n, 128, 128)."""
        shells = self._shells
        if draws is not None:
            shells = self._core_shells(draws) + self._amplitudes(draws)[:, None] * self._near
            shells = self._corrected_shells(shells + self._model_total * self._far)
            shells *= self._scatter(len(draws))[0]
        return np.cumsum(np.insert(shells, 0, 0, axis=-1), -1)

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

        extended = with_wings(draws, self._amplitudes(draws))
        far = (1 - seam_share) * (self._model_total - self._amplitude) * shape
        extended += far.astype(np.float32)
        if draws.min() >= 0:  # Spline interpolation can undershoot non-negative samples.
            extended.clip(min=0, out=extended)
        return self.correct(extended, with_wings(modes, self._amplitude_of(modes)), radii)

    def correct(self, draws: Array, modes: Array, radii: Array) -> tuple[Array, Array]:
        """Apply the correction and its uncertainty to draws and modes, at samples of given radii.

        The correction's own modes are appended to the modes, if there are any.
        """
        factor, halo = (each.astype(np.float32) for each in self.correction.evaluate(radii))
        draws = draws * factor + np.float32(self._flux) * halo
        if not len(modes):
            return draws, modes
        factors, changes = (each.astype(np.float32) for each in self._scatter(len(draws)))
        shell = np.searchsorted(self._edges[1:-1], radii)
        mean = draws.mean(0)
        for draw, row in zip(draws, factors, strict=True):
            draw *= row[shell]
        return draws, np.concatenate([modes * factor, mean * changes[:, shell]])

    def _scatter(self, n: int) -> tuple[Array, Array]:
        """Draw n factors on the light of each shell, and return them with their leading modes.

        The factors are log-normal with a mean of 1, so that the wings stay positive. The sigma of
        their logarithm is the correction's fractional uncertainty, limited smoothly to 1.
        """
        on_g, halos = basis(self.psf_grid, self._radii)
        effects = on_g * self._model + halos * self._flux * self._areas
        unseen = np.interp(self._radii, _UNSEEN_RAMP * self.psf_grid.cutout_centre, (0, 1))
        changes = np.vstack(
            [self.correction.noise @ effects, self.correction.unseen @ effects * unseen]
        )
        changes /= np.hypot(self._shells, np.linalg.norm(changes, axis=0)).clip(1e-30)
        # The same numbers serve every position, so that a draw is one PSF for the whole frame.
        factors = np.exp(BalancedGenerator("wings")(n, len(changes)).numpy() @ changes)
        fluxes = changes * self._shells
        axes = np.linalg.eigh(fluxes @ fluxes.T).eigenvectors.T[: -_N_MODES - 1 : -1]
        axes *= np.where(axes @ fluxes.sum(1) < 0, -1, 1)[:, None]
        return factors / factors.mean(0), axes @ changes

    def _core_shells(self, images: Array) -> Array:
        cores = images * (1 - self._blend(self.psf_grid.radii)).astype(np.float32)
        return np.diff(flux_within(cores, self._edges, self.psf_grid.oversampling))

    def _corrected_shells(self, shells: Array) -> Array:
        factor, halo = self.correction.evaluate(self._radii)
        return shells * factor + self._flux * halo * self._areas

    def _amplitudes(self, draws: Array) -> Array:
        excess = self._amplitude_of(draws) - self._amplitude_of(self.mean)
        return np.maximum(self._amplitude + excess, 0)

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
