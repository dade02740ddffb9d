"""Point sources on one cutout, each with a PSF of its own, and the uncertainty that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from pixelpsf.images.cutout import Cutout
from pixelpsf.psf.draws import PSFDraws
from pixelpsf.psf.grid import PSF_SIZE, Array, PSFGrid
from pixelpsf.psf.modes import residual_modes
from pixelpsf.psf.rendering import fading_weights

# In pixels: how far from its anchor a PSF is extrapolated linearly.
_MAX_DRIFT = 0.3
# A bound on cost: each draw adds a mode to every fit.
_MAX_DRAWS = 32
# Stars hardly tell their wings from the sky, so a field's wings are mostly its prior's, and can be
# further off than its modes allow. They are uncertain by this fraction, which sets in over each of
# these spans of the array's half width.
_WING_UNCERTAINTY, _WING_RAMPS = 0.25, ((0.25, 0.4), (0.35, 0.55), (0.5, 0.75), (0.7, 1.0))


def _wing_modes(mean: Array, psf_grid: PSFGrid, norm_radius: float) -> Array:
    """Make modes (4, 128, 128) that scale the wings, and keep the flux within `norm_radius`."""
    radii = psf_grid.radii / psf_grid.cutout_centre
    ramps = [np.interp(radii, span, (0, _WING_UNCERTAINTY)) for span in _WING_RAMPS]
    modes = mean * np.array(ramps)
    return modes - psf_grid.enclosed_flux(modes, norm_radius)[:, None, None] * mean


@dataclass(frozen=True, eq=False)
class UncertainPSF:
    """A Gaussian approximation to a PSF's posterior: `mean + sum of w_k modes_k`, `w ~ N(0, I)`."""

    mean: Array
    modes: Array
    detail: Array
    enclosed: float = np.nan
    drift: Array = field(default_factory=lambda: np.zeros((2, PSF_SIZE, PSF_SIZE), np.float32))
    anchor: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def from_draws(cls, draws: PSFDraws) -> "UncertainPSF":
        """Summarise draws of 127x127 samples, as `Field.at` gives them by default.

        What their modes leave of the draws is `detail`. Some of it is rings, which move a flux more
        than noise does; so it also makes further modes, though the draws are too few to span it.
        """
        mean = draws.image()
        rest = residual_modes(draws.psf[:_MAX_DRAWS], mean, draws.modes)
        mean = np.pad(mean, (1, 0), "edge")
        detail = np.pad(np.square(rest).sum(0), (1, 0), "edge")
        modes = np.pad(np.concatenate([draws.modes, rest]), [(0, 0), (1, 0), (1, 0)], "edge")
        wings = _wing_modes(mean, PSFGrid(draws.oversampling), draws.norm_radius)
        modes = np.concatenate([modes, wings], dtype=np.float32)
        return cls(mean, modes, detail, draws.enclosed, anchor=(draws.x, draws.y))


@dataclass(frozen=True, eq=False)
class PointSources:
    """The n point sources of one cutout, of which the first is the target.

    Positions are (n, 2) of (x, y), in 0-based pixels of the cutout.
    """

    psf_grid: PSFGrid
    means: Array
    drifts: Array
    anchors: Array
    expected: Array
    listed: Array
    places: Array
    flux: Array
    free: Array

    @classmethod
    def on(
        cls, cutout: Cutout, places: Array, psfs: Sequence[UncertainPSF], listed: bool = True
    ) -> "PointSources":
        """Start sources with no flux at `places` (n, 2), which are (x, y) in the chip's array."""
        return cls(
            psf_grid=cutout.psf_grid,
            means=np.array([psf.mean for psf in psfs]),
            drifts=np.array([psf.drift for psf in psfs]),
            anchors=np.array([psf.anchor for psf in psfs]) - cutout.corner,
            expected=places - cutout.corner,
            listed=np.full(len(places), listed),
            places=places - cutout.corner,
            flux=np.zeros(len(places)),
            free=np.full(len(places), not listed),
        )

    def __add__(self, others: "PointSources") -> "PointSources":
        """Concatenate the sources of two sets on the same cutout."""
        names = [each.name for each in fields(self) if each.name != "psf_grid"]
        arrays = [np.concatenate([getattr(self, name), getattr(others, name)]) for name in names]
        return PointSources(self.psf_grid, *arrays)

    def with_free(self, which: Array, new_places: Array, new_flux: Array) -> "PointSources":
        """Free the positions of the sources at the indices `which`, from these starting values."""
        places, flux, free = self.places.copy(), self.flux.copy(), self.free.copy()
        places[which], flux[which], free[which] = new_places, new_flux, True
        return replace(self, places=places, flux=flux, free=free)

    def with_listed_forced(self) -> "PointSources":
        """Put the listed sources back where they were listed, and fix them there."""
        places = np.where(self.listed[:, None], self.expected, self.places)
        return replace(self, places=places, free=~self.listed)

    @cached_property
    def fwhm(self) -> float:
        """The target's, in pixels."""
        return self.psf_grid.fwhm(self.means[0])

    @cached_property
    def _psfs(self) -> Array:
        moves = (self.places - self.anchors).clip(-_MAX_DRIFT, _MAX_DRIFT)
        return self.means + np.einsum("na,nayx->nyx", moves, self.drifts)

    def _interpolators(self, positions: Array, derivatives: tuple[int, ...] = (0,)) -> Array:
        """Make matrices (derivatives, ..., size, 128) from PSF samples to pixels, on one axis."""
        offsets = np.arange(self.psf_grid.cutout_size) - positions[..., None]
        return fading_weights(offsets, derivatives, self.psf_grid)

    @cached_property
    def _columns_and_rows(self) -> Array:
        return self._interpolators(self.places.T, (0, 1))

    @cached_property
    def shapes(self) -> Array:
        """Each source's image at unit flux: (n, size, size)."""
        columns, rows = self._columns_and_rows[0]
        return rows @ self._psfs @ columns.mT

    @cached_property
    def light(self) -> Array:
        """The image (size, size) of all the sources."""
        return np.tensordot(self.flux, self.shapes, 1)

    def gradients(self) -> Array:
        """Differentiate `light` by the x and y of each free source: (2 * free, size, size)."""
        (columns, rows), (across, up) = self._columns_and_rows[:, :, self.free]
        psfs, drifts = self._psfs[self.free], self.drifts[self.free]
        images = rows[:, None] @ drifts @ columns.mT[:, None]
        images -= np.stack([rows @ psfs @ across.mT, up @ psfs @ columns.mT], 1)
        images *= self.flux[self.free, None, None, None]
        return images.reshape(-1, *images.shape[2:])

    def shifted_copies(self, source: int, steps: Array) -> Array:
        """Draw one source at unit flux, on a grid of offsets: (y steps, x steps, size, size)."""
        columns, rows = self._interpolators(self.expected[source, :, None] + steps)[0]
        return (rows @ self.means[source])[:, None] @ columns.mT

    def render(self, images: Array, power: int = 1) -> Array:
        """Draw all the sources with each of `images` (..., 128, 128) in place of their PSFs.

        Each is weighted by its flux to the `power`: 1 for a mode, and 2 for a variance.
        """
        columns, rows = self._columns_and_rows[0].astype(images.dtype)
        parts = zip((self.flux**power).tolist(), rows, columns, strict=True)
        return np.sum([flux * up @ (images @ across.T) for flux, up, across in parts], 0)

    def distances(self) -> Array:
        """Return each pixel's distance from each source, in FWHM: (n, size, size)."""
        x, y = np.arange(self.psf_grid.cutout_size) - self.places.T[..., None]
        return np.hypot(x[:, None], y[..., None]) / self.fwhm
