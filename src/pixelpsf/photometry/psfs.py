"""The PSF of each target and its uncertainty, from a field that the target did not inform."""

import threading
from collections import defaultdict
from collections.abc import Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pixelpsf.errors import InputError, warn
from pixelpsf.field.base import Field
from pixelpsf.photometry.stamps import spline_coefficients, uncertainty_images
from pixelpsf.psf.grid import Array
from pixelpsf.psf.layout import Position
from pixelpsf.scene.psf_model import PSF

# The mean PSF is evaluated on a lattice with at least this many cells along a chip's side, and with
# cells of at most this many pixels. Its uncertainty changes slowly, and has fewer, larger cells.
_MEAN_LATTICE, _UNCERTAINTY_LATTICE = (12, 32), (2, 1400)
# With fewer stars than this, leaving one out changes the PSF's uncertainty, which is recomputed.
_FEW_STARS = 12
# The step in pixels of the finite difference that gives a mosaic's PSF's derivatives.
_DRIFT_STEP = 0.02
# The aperture for light curves reaches this many PSF widths beyond the PSF's bright part.
_APERTURE_REACH = 2.2


class MeanPSF(NamedTuple):
    """A source's mean PSF, in the form that the fit takes."""

    coefficients: Array  # As in `Stamps.psfs`.
    fwhm: float
    in_aperture: float  # The fraction of the fitted flux that is in the aperture for light curves.


class TargetPSFs:
    """Supplies the PSFs of the targets on one image. Positions are (chip, x, y) in its arrays.

    Stars of the field that overlap a target are left out of that target's PSF. Otherwise a
    companion or a host galaxy would be absorbed into the PSF. `typical` is the PSF at the image's
    centre. `own_prior` is true if the prior was built from the image's stars, and not for a camera.
    """

    def __init__(self, field: Field, typical: PSF, follows_phase: bool, own_prior: bool) -> None:
        self.field, self.follows_phase, self.own_prior = field, follows_phase, own_prior
        self._overlap, psf_grid = 2 * typical.reach(0), field.psf_grid
        reach = typical.radius + _APERTURE_REACH * typical.resolution
        self._radius = min(reach, psf_grid.norm_radius)
        self._mean_aperture = self._aperture(psf_grid.radii) / psf_grid.oversampling**2
        self._uncertainties: dict[Hashable, tuple[Array, float]] = {}
        self._lock = threading.Lock()

    def _aperture(self, radii: Array) -> Array:
        return (self._radius + 0.5 - radii).clip(0, 1)

    def phase_factors(self, stars: Array, radii: Array, in_aperture: Array) -> Array:
        """Return the factors (n,) that remove a spurious change of flux with the subpixel offset.

        A fitted PSF's sum over pixels can vary with that offset, and one image cannot constrain the
        variation, since each star's flux is free. A camera's prior does know it. Otherwise the sum
        of the rendered `stars` (n, pixels), at `radii` from their centres, is made constant.
        """
        if not self.own_prior:
            return np.ones(len(stars))
        return (stars * self._aperture(radii)).sum(1) / in_aperture

    def field_for(self, chip: int, x: float, y: float) -> Field:
        """Return the field without the stars that overlap a target."""
        field = self.field._without_stars_near(self.field.place(x, y, chip), self._overlap)
        if field is not self.field and not field.n_stars and self.own_prior:
            warn(
                f"the target at ({x:.1f}, {y:.1f}) is the only star, so the PSF is its own image: "
                "any companion or host galaxy will be absorbed into its flux; give camera= and "
                "filter=, or list other stars in stars="
            )
            return self.field
        return field

    def means(
        self, fields: list[Field], coords: Array, colours: Array, cache: dict[Any, Any]
    ) -> list[MeanPSF | None]:
        """Return each source's mean PSF, or None where no exposure of a mosaic covers it.

        The `cache` keeps the PSFs at the nodes of the lattice, for later calls.
        """
        keys, missing = [], defaultdict(list)
        for field, (chip, x, y), colour in zip(fields, coords.tolist(), colours, strict=True):
            shared = field is self.field and not self.follows_phase
            node = self._node(int(chip), x, y, *_MEAN_LATTICE) if shared else (x, y)
            key = (
                field,
                None if np.isnan(colour) else colour,
                field.place(node[0], node[1], int(chip)),
            )
            if key not in cache and key not in keys:
                missing[key[:2]].append(key[2])
            keys.append(key)
        found = {}
        for (field, colour), positions in missing.items():
            for position, images in zip(
                positions, self._evaluate(field, positions, colour), strict=True
            ):
                found[field, colour, position] = None if images is None else self._summarise(images)
        cache.update({key: psf for key, psf in found.items() if key[0] is self.field})
        return [found[key] if key in found else cache[key] for key in keys]

    def _evaluate(self, field: Field, positions: list[Position], colour: Any) -> list[Array | None]:
        """Evaluate mean PSFs as (1, 128, 128), or on a mosaic with their two derivatives."""
        if not self.follows_phase:
            return list(field.means(positions, colour)[:, None])
        psfs: list[Array | None] = [None] * len(positions)
        for index, (chip, x, y) in enumerate(positions):
            with suppress(InputError):
                steps = (0, 0), (_DRIFT_STEP, 0), (0, _DRIFT_STEP)
                means = field.means([Position(chip, x + dx, y + dy) for dx, dy in steps], colour)
                psfs[index] = np.concatenate([means[:1], (means[1:] - means[0]) / _DRIFT_STEP])
        return psfs

    def _summarise(self, images: Array) -> MeanPSF:
        shape = self.field.psf_grid.core_shape(images[0])
        in_aperture = float((images[0] * self._mean_aperture).sum())
        return MeanPSF(spline_coefficients(images), shape.fwhm if shape else np.nan, in_aperture)

    def uncertainty(
        self, field: Field, chip: int, x: float, y: float, colour: float
    ) -> tuple[Array, float]:
        """Return a target's `uncertainty_images`, and the fraction of its flux in `norm_radius`."""
        if self.follows_phase or (field is not self.field and field.n_stars < _FEW_STARS):
            return _uncertainty(field, chip, x, y, colour)
        node = self._node(chip, x, y, *_UNCERTAINTY_LATTICE)
        key = chip, *node, None if np.isnan(colour) else round(colour)
        with self._lock:
            if key not in self._uncertainties:
                self._uncertainties[key] = _uncertainty(self.field, *key)
            return self._uncertainties[key]

    def _node(
        self, chip: int, x: float, y: float, cells: int, max_cell: int
    ) -> tuple[float, float]:
        """Return the centre of the lattice cell that holds a position."""
        size = np.array(self.field.chips[chip].shape[::-1])
        count = np.maximum(cells, -(-size // max_cell))
        index = np.minimum((np.array([x, y]) + 0.5) * count // size, count - 1)
        node_x, node_y = ((index + 0.5) * size / count - 0.5).tolist()
        return node_x, node_y


def _uncertainty(field: Field, chip: int, x: float, y: float, colour: Any) -> tuple[Array, float]:
    draws = field.at(x, y, chip, colour=colour)
    return uncertainty_images(draws), draws.enclosed
