"""Photometry on cutouts: the pixels, listed neighbours and PSFs of each target of an image."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from weakref import proxy

import numpy as np
from astropy.table import Table

from pixelpsf.errors import InputError
from pixelpsf.field.base import Field
from pixelpsf.images.cutout import OUTLIER, Cutout
from pixelpsf.images.frame import Frame
from pixelpsf.images.status import Status
from pixelpsf.images.zero_points import ZeroPoint
from pixelpsf.numerics.threads import inference_context
from pixelpsf.photometry.cutout_fit import SAME_SOURCE, Measurement, measure_on_cutout
from pixelpsf.photometry.sources import UncertainPSF
from pixelpsf.psf.grid import PSFGrid

# In cutout sides from the target. A listed source within the first lights its cutout, and one
# within the second needs its PSF to be as right as the target's own.
_NEIGHBOUR_REACH, _CENTRAL_REACH = 0.75, 0.2
# In pixels: the finite difference that gives a mosaic's PSF's drift, and how far a source may move
# before its PSF is drizzled again.
_DRIFT_STEP, _MAX_MOVE = 0.02, 0.04
# Bounds on cost: listed neighbours in a fit, fits of a target on a mosaic, and PSFs in memory.
_MAX_NEIGHBOURS, _MAX_FITS, _CACHED_PSFS = 30, 4, 32


@dataclass(frozen=True, eq=False)
class PhotometryImage:
    """The pixels of a frame or a mosaic, as photometry reads them."""

    cut: Callable[[int, float, float, PSFGrid], Cutout | None]
    zero_points: dict[int, ZeroPoint]
    follows_phase: bool = False
    has_faded: Callable[[int, float, float], bool] = lambda *_: False
    frame: Frame | None = None

    @classmethod
    def from_frame(cls, frame: Frame, zero_points: dict[int, ZeroPoint]) -> "PhotometryImage":
        """Wrap a frame that is in memory."""

        def has_faded(number: int, x: float, y: float) -> bool:
            core = frame.chips[number].stamp((round(x) - 1, round(y) - 1), 3)
            cold, seen = core.mask == OUTLIER, np.isin(core.mask, (0, OUTLIER))
            # A dead pixel or column is as cold, but most of those beside it are not.
            return bool(cold.any() and np.median((core.data - core.sky + core.sky_rms)[seen]) < 0)

        def cut(number: int, x: float, y: float, psf_grid: PSFGrid) -> Cutout:
            corner = round(x) - psf_grid.cutout_centre, round(y) - psf_grid.cutout_centre
            chip = replace(frame.chips[number], negated=has_faded(number, x, y))
            return chip.cutout(corner, psf_grid.cutout_size)

        return cls(cut, zero_points, has_faded=has_faded, frame=frame)


class CutoutPhotometer:
    """Measures the targets of one image, each on its own cutout."""

    def __init__(self, field: Field, pixels: PhotometryImage, targets: Table) -> None:
        self.field, self.pixels = field, pixels
        self.chips, self.colours = targets["chip"].value, targets["colour"].value
        self.places = np.column_stack([targets["x"], targets["y"]]).astype(float)
        self._fitted_places: dict[int, tuple[float, float]] = {}
        # A cache of the bound method would keep this object in a reference cycle.
        self._cached_psf = lru_cache(_CACHED_PSFS)(partial(type(self)._psf_at, proxy(self)))

    @inference_context()
    def measure(self, target: int) -> Measurement:
        """Measure the row `target`. On a mosaic, fit again with PSFs at the fitted positions."""
        x, y = place = self.places[target]
        if self._psf(target) is None:
            return Measurement(Status.OFF_FRAME, place)
        cutout = self.pixels.cut(int(self.chips[target]), x, y, self.field.psf_grid)
        if cutout is None:
            return Measurement(Status.MASKED, place)
        members = self._group(target)
        try:
            for _ in range(_MAX_FITS):
                psf, *others = map(self._psf, members)
                assert psf is not None
                psfs = [psf, *(other or psf for other in others)]
                measurement = measure_on_cutout(cutout, self.places[members], psfs)
                if not (self.pixels.follows_phase and self._update_places(measurement, members)):
                    break
        except np.linalg.LinAlgError:
            return Measurement(Status.FAILED, place)
        if self.pixels.has_faded(int(self.chips[target]), x, y):
            return replace(measurement, flux=-measurement.flux)
        return measurement

    def _psf_at(self, source: int, x: float, y: float, drifting: bool) -> UncertainPSF | None:
        """Ask the field for a source's PSF at (x, y), and if `drifting` for its derivatives."""
        chip = int(self.chips[source])
        try:
            psf = UncertainPSF.from_draws(self.field.at(x, y, chip, colour=self.colours[source]))
            if not drifting:
                return psf
            steps = (0, 0), (_DRIFT_STEP, 0), (0, _DRIFT_STEP)
            means = self.field.means([self.field.place(x + dx, y + dy, chip) for dx, dy in steps])
        except InputError:  # None of a mosaic's exposures reaches there.
            return None
        return replace(psf, drift=(means[1:] - means[0]) / _DRIFT_STEP)

    def _psf(self, source: int) -> UncertainPSF | None:
        """Return a source's PSF where it was last fitted, or else where it is listed."""
        fitted = self._fitted_places.get(source)
        moved = fitted and self._cached_psf(source, *fitted, True)
        return moved or self._cached_psf(source, *self.places[source].tolist(), False)

    def _group(self, target: int) -> list[int]:
        """List the target, then the other listed sources that light its cutout, nearest first."""
        offsets = self.places - self.places[target]
        reach = _NEIGHBOUR_REACH * self.field.psf_grid.cutout_size
        near = np.flatnonzero((self.chips == self.chips[target]) & (np.abs(offsets) < reach).all(1))
        members = [target]
        for other in near[np.argsort(np.hypot(*offsets[near].T), kind="stable")].tolist():
            if np.hypot(*(offsets[members] - offsets[other]).T).min() > SAME_SOURCE:
                members.append(other)
        return members[: 1 + _MAX_NEIGHBOURS]

    def _update_places(self, measurement: Measurement, members: list[int]) -> bool:
        """Record where the central sources were fitted. Returns whether any has moved."""
        if (blend := measurement.blend) is None:
            return False
        psf_grid, moved = self.field.psf_grid, False
        for index, source in enumerate(members):
            place = blend.sources.places[index]
            x, y = (place + blend.cutout.corner).tolist()
            stale = math.dist((x, y), self._fitted_places.get(source, (np.inf, np.inf))) > _MAX_MOVE
            offset = np.abs(place - psf_grid.cutout_centre).max()
            if (
                blend.sources.free[index]
                and stale
                and offset < _CENTRAL_REACH * psf_grid.cutout_size
            ):
                self._fitted_places[source], moved = (x, y), True
        return moved
