"""The measurement of every listed target on one frame or mosaic."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from astropy.table import Table

from pixelpsf.errors import InputError
from pixelpsf.field.base import Field
from pixelpsf.images.cutout import OUTLIER, Cutout
from pixelpsf.images.frame import Frame
from pixelpsf.images.status import Status
from pixelpsf.images.zero_points import ZeroPoint
from pixelpsf.numerics.threads import inference_context
from pixelpsf.photometry.sources import UncertainPSF
from pixelpsf.photometry.target import SAME_SOURCE, Measurement, measure_target
from pixelpsf.psf.raster import Raster

# Those within this fraction of a side from the target must have their PSFs as right as its own.
_CENTRAL = 0.2
# Those within this fraction still light its cutout.
_REACH = 0.75
# The nearest are fitted with it, since each costs a PSF.
_MOST_COMPANIONS = 30
# In pixels: the step that gives a mosaic's PSF's drift, and how far that drift can be relied on.
_DRIFT_STEP, _STALE_PSF = 0.02, 0.04
_MOST_ASKINGS, _REMEMBERED_PSFS = 4, 32


@dataclass(frozen=True, eq=False)
class Pixels:
    """An image, as a measurement needs it.

    Attributes
    ----------
    cut : Callable[[int, float, float, Raster], Cutout or None]
        Gives the cutout around a (chip, x, y), or None where there are no usable pixels.
    follows_phase : bool
        Whether its field's PSF depends on where in a pixel the source is.
    has_faded : Callable[[int, float, float], bool]
        Whether the source at a (chip, x, y) is negative, as in a difference image. Its cutout is
        then mirrored about the sky.
    frame : Frame or None
        All of it, unless it is a mosaic.
    """

    cut: Callable[[int, float, float, Raster], Cutout | None]
    zero_points: dict[int, ZeroPoint]
    follows_phase: bool = False
    has_faded: Callable[[int, float, float], bool] = lambda *_: False
    frame: Frame | None = None

    @classmethod
    def of_frame(cls, frame: Frame, zero_points: dict[int, ZeroPoint]) -> "Pixels":
        def has_faded(number: int, x: float, y: float) -> bool:
            core = frame.chips[number].stamp((round(x) - 1, round(y) - 1), 3)
            cold, seen = core.mask == OUTLIER, np.isin(core.mask, (0, OUTLIER))
            # A dead pixel or column is as cold, but most of those beside it are not.
            return bool(cold.any() and np.median((core.data - core.sky + core.sky_rms)[seen]) < 0)

        def cut(number: int, x: float, y: float, raster: Raster) -> Cutout:
            corner = round(x) - raster.cutout_centre, round(y) - raster.cutout_centre
            chip = replace(frame.chips[number], negated=has_faded(number, x, y))
            return chip.cutout(corner, raster.cutout_size)

        return cls(cut, zero_points, has_faded=has_faded, frame=frame)


class Photometer:
    """Measures `targets` (`chip`, `x`, `y`, `colour`), all of which lie on the field's chips."""

    def __init__(self, field: Field, pixels: Pixels, targets: Table) -> None:
        self.field, self.pixels = field, pixels
        self.chips, self.colours = targets["chip"].value, targets["colour"].value
        self.places = np.column_stack([targets["x"], targets["y"]]).astype(float)
        self._found: dict[int, tuple[float, float]] = {}
        self._psf_at = lru_cache(_REMEMBERED_PSFS)(self._ask)

    @inference_context()
    def __call__(self, target: int) -> Measurement:
        x, y = place = self.places[target]
        if self._psf(target) is None:
            return Measurement(Status.OFF_FRAME, place)
        cutout = self.pixels.cut(int(self.chips[target]), x, y, self.field.raster)
        if cutout is None:
            return Measurement(Status.MASKED, place)
        members = self._members(target)
        try:
            for _ in range(_MOST_ASKINGS):
                measurement = self._measure(cutout, members)
                if not (self.pixels.follows_phase and self._follow(measurement, members)):
                    break
        except np.linalg.LinAlgError:
            return Measurement(Status.FAILED, place)
        if self.pixels.has_faded(int(self.chips[target]), x, y):
            return replace(measurement, flux=-measurement.flux)
        return measurement

    def _ask(self, source: int, x: float, y: float, drifting: bool) -> UncertainPSF | None:
        chip = int(self.chips[source])
        try:
            psf = UncertainPSF.of(self.field.at(x, y, chip, colour=self.colours[source]))
            if not drifting:
                return psf
            steps = (0, 0), (_DRIFT_STEP, 0), (0, _DRIFT_STEP)
            means = self.field.means([self.field.place(x + dx, y + dy, chip) for dx, dy in steps])
        except InputError:  # None of a mosaic's exposures reaches there.
            return None
        return replace(psf, drift=(means[1:] - means[0]) / _DRIFT_STEP)

    def _psf(self, source: int) -> UncertainPSF | None:
        found = self._found.get(source)
        moved = found and self._psf_at(source, *found, True)
        return moved or self._psf_at(source, *self.places[source].tolist(), False)

    def _members(self, target: int) -> list[int]:
        """The target, and then the other listed sources that light its cutout, nearest first."""
        offsets = self.places - self.places[target]
        reach = _REACH * self.field.raster.cutout_size
        near = np.flatnonzero((self.chips == self.chips[target]) & (np.abs(offsets) < reach).all(1))
        members = [target]
        for other in near[np.argsort(np.hypot(*offsets[near].T), kind="stable")].tolist():
            if np.hypot(*(offsets[members] - offsets[other]).T).min() > SAME_SOURCE:
                members.append(other)
        return members[: 1 + _MOST_COMPANIONS]

    def _measure(self, cutout: Cutout, members: list[int]) -> Measurement:
        psf, *others = map(self._psf, members)
        assert psf is not None
        return measure_target(cutout, self.places[members], [psf, *(o or psf for o in others)])

    def _follow(self, measurement: Measurement, members: list[int]) -> bool:
        """Ask for the central sources' PSFs where they were found. Returns whether any moved."""
        if (blend := measurement.blend) is None:
            return False
        raster, moved = self.field.raster, False
        for source, place, free in zip(
            members, blend.sources.places, blend.sources.free, strict=False
        ):
            x, y = (place + blend.cutout.corner).tolist()
            stale = math.dist((x, y), self._found.get(source, (np.inf, np.inf))) > _STALE_PSF
            central = np.abs(place - raster.cutout_centre).max() < _CENTRAL * raster.cutout_size
            if free and stale and central:
                self._found[source], moved = (x, y), True
        return moved
