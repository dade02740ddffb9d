"""Point sources on one cutout, each with a PSF of its own, and the uncertainty that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from pixelpsf.images.cutout import Cutout
from pixelpsf.psf.draws import PSFDraws
from pixelpsf.psf.modes import beyond_modes
from pixelpsf.psf.raster import PSF_SIZE, Array, Raster
from pixelpsf.psf.rendering import fading_weights

# In pixels: how far from its anchor a PSF is taken to drift in proportion.
_LINEAR_DRIFT = 0.3
# Each adds a mode to every fit.
_MOST_DRAWS = 32
# Stars hardly tell their wings from the sky, so a field's wings are mostly its prior's, and can be
# further off than its modes allow. They are uncertain by this fraction, which sets in over each of
# these spans of the array's half width.
_WING_UNCERTAINTY, _WING_RAMPS = 0.25, ((0.25, 0.4), (0.35, 0.55), (0.5, 0.75), (0.7, 1.0))


def _wing_modes(mean: Array, raster: Raster, norm_radius: float) -> Array:
    """Like the other modes, they leave the flux within `norm_radius` as it is."""
    radii = raster.radii / raster.cutout_centre
    modes = mean * np.array(
        [np.interp(radii, ramp, (0, _WING_UNCERTAINTY)) for ramp in _WING_RAMPS]
    )
    return modes - raster.enclosed_flux(modes, norm_radius)[:, None, None] * mean


@dataclass(frozen=True, eq=False)
class UncertainPSF:
    """A PSF's posterior on 128x128 samples.

    Attributes
    ----------
    detail : ndarray
        The variance of what is too fine for the `modes`, which counts as noise.
    drift : ndarray
        How `mean` changes as the source moves along x and y from the place `anchor`. That of a
        mosaic does, since the exposures' pixels stay where they are.
    """

    mean: Array
    modes: Array
    detail: Array
    enclosed: float = np.nan
    drift: Array = field(default_factory=lambda: np.zeros((2, PSF_SIZE, PSF_SIZE), np.float32))
    anchor: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def of(cls, draws: PSFDraws) -> "UncertainPSF":
        """From draws of the usual size.

        What their modes leave of the draws is detail. Some of it is rings, which move a flux more
        than noise does; so it also makes further modes, though the draws are too few to span it.
        """
        mean = draws.image()
        rest = beyond_modes(draws.psf[:_MOST_DRAWS], mean, draws.modes)
        mean, modes, detail = (
            np.pad(images, [(0, 0)] * (images.ndim - 2) + [(1, 0)] * 2, "edge")
            for images in (mean, np.concatenate([draws.modes, rest]), np.square(rest).sum(0))
        )
        wings = _wing_modes(mean, Raster(draws.oversampling), draws.norm_radius)
        modes = np.concatenate([modes, wings], dtype=np.float32)
        return cls(mean, modes, detail, draws.enclosed, anchor=(draws.x, draws.y))


@dataclass(frozen=True, eq=False)
class Sources:
    """Source 0 is the target. Positions are (n, 2), as (x, y) in the cutout's pixels.

    Attributes
    ----------
    means, drifts, anchors : ndarray
        Those of each one's `UncertainPSF`.
    expected : ndarray
        Where each was listed, or first seen.
    listed : ndarray
        Whether the user named it; the others are neighbours that were found.
    free : ndarray
        Whether its position is fitted; the others are forced where they are expected.
    """

    raster: Raster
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
    ) -> "Sources":
        """From `places` in the chip's array."""
        return cls(
            raster=cutout.raster,
            means=np.array([psf.mean for psf in psfs]),
            drifts=np.array([psf.drift for psf in psfs]),
            anchors=np.array([psf.anchor for psf in psfs]) - cutout.corner,
            expected=places - cutout.corner,
            listed=np.full(len(places), listed),
            places=places - cutout.corner,
            flux=np.zeros(len(places)),
            free=np.full(len(places), not listed),
        )

    def _arrays(self) -> list[Array]:
        return [getattr(self, each.name) for each in fields(self)[1:]]

    def __add__(self, others: "Sources") -> "Sources":
        pairs = zip(self._arrays(), others._arrays(), strict=True)
        return Sources(self.raster, *map(np.concatenate, pairs))

    def forcing_listed(self) -> "Sources":
        places = np.where(self.listed[:, None], self.expected, self.places)
        return replace(self, places=places, free=~self.listed)

    @cached_property
    def fwhm(self) -> float:
        return self.raster.fwhm(self.means[0])

    @cached_property
    def _psfs(self) -> Array:
        moves = (self.places - self.anchors).clip(-_LINEAR_DRIFT, _LINEAR_DRIFT)
        return self.means + np.einsum("na,nayx->nyx", moves, self.drifts)

    def _axes(self, positions: Array, derivatives: tuple[int, ...] = (0,)) -> Array:
        """(derivatives, ..., size, 128)."""
        offsets = np.arange(self.raster.cutout_size) - positions[..., None]
        return fading_weights(offsets, derivatives, self.raster)

    @cached_property
    def _columns_and_rows(self) -> Array:
        return self._axes(self.places.T, (0, 1))

    @cached_property
    def shapes(self) -> Array:
        """Each at unit flux: (n, size, size)."""
        columns, rows = self._columns_and_rows[0]
        return rows @ self._psfs @ columns.mT

    @cached_property
    def light(self) -> Array:
        return np.tensordot(self.flux, self.shapes, 1)

    def slopes(self) -> Array:
        """Derivatives of `light` by the x and y of each free source: (2 * free, size, size)."""
        (columns, rows), (across, up) = self._columns_and_rows[:, :, self.free]
        psfs, drifts = self._psfs[self.free], self.drifts[self.free]
        images = rows[:, None] @ drifts @ columns.mT[:, None]
        images -= np.stack([rows @ psfs @ across.mT, up @ psfs @ columns.mT], 1)
        images *= self.flux[self.free, None, None, None]
        return images.reshape(-1, *images.shape[2:])

    def moved_copies(self, source: int, steps: Array) -> Array:
        """One at unit flux, at every (dy, dx) of `steps` from where it is expected."""
        columns, rows = self._axes(self.expected[source, :, None] + steps)[0]
        return (rows @ self.means[source])[:, None] @ columns.mT

    def through(self, images: Array, power: int = 1) -> Array:
        """What samples (..., 128, 128) of a PSF add to `light`; with `power` 2, to its variance."""
        columns, rows = self._columns_and_rows[0].astype(images.dtype)
        parts = zip((self.flux**power).tolist(), rows, columns, strict=True)
        return np.sum([flux * up @ (images @ across.T) for flux, up, across in parts], 0)

    def distances(self) -> Array:
        """Of each pixel from each source, in FWHM: (n, size, size)."""
        x, y = np.arange(self.raster.cutout_size) - self.places.T[..., None]
        return np.hypot(x[:, None], y[..., None]) / self.fwhm
