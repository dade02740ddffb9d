"""Finding where the pixels of one frame lie on another, and how the two grids are related."""

from typing import NamedTuple

import numpy as np

from pixelpsf.analysis.frame import FrameAnalysis
from pixelpsf.analysis.series import RegistrationError, Series
from pixelpsf.images.geometry import Geometry
from pixelpsf.photometry.table import target_table
from pixelpsf.psf.grid import Array
from pixelpsf.scene.candidates import coords_of


class Counterparts(NamedTuple):
    """The counterparts on a target frame of n positions."""

    coords: Array  # (n, 3): the nearest chip, x and y of the target.
    transforms: Array  # (n, 2, 2): from an offset (x, y) in the frame's pixels to the target's.


class Overlap:
    """The map from a frame to a target frame: by their WCS, or else by their stars.

    `notes` has a warning if the frames do not overlap, or if their relation is unknown.
    """

    def __init__(self, frame: FrameAnalysis, target: FrameAnalysis, series: Series) -> None:
        self.frame, self.target, self.notes = frame, target, list[str]()
        self._series: Series | None = None
        self._by_wcs = all(chip.wcs for chip in (*frame.chips.values(), *target.chips.values()))
        self._apart = self._by_wcs and not (_covers(frame, target) or _covers(target, frame))
        if self._apart:
            self.notes.append(
                f"it does not overlap {target.name} on the sky, so it is matched to the PSF at "
                "that frame's centre"
            )
        elif not self._by_wcs:
            self._series = Series(series.analysis, [frame.name, target.name], frame.name)
            try:
                self._series.transfer(target_table(np.zeros((0, 3))), target)
            except RegistrationError:
                self._series = None
                self.notes.append(
                    f"neither a WCS nor its stars show where it lies on {target.name}, so the two "
                    "are taken to have the same pixel grid"
                )

    def __call__(self, chip: int, x: Array, y: Array) -> Counterparts:
        """Locate positions on one of the frame's chips."""
        chips, numbers = self.target.chips, np.array(sorted(self.target.chips))
        if not self._by_wcs:
            return self._by_stars(chip, x, y)
        ours = self.frame.chips[chip]
        coords = np.tile([numbers[len(chips) // 2], 0.0, 0.0], (len(x), 1))
        coords[:, 1:] = chips[int(coords[0, 0])].middle
        ra, dec, nearest = *ours.to_sky(x, y), np.full(len(x), np.inf)
        for number in () if self._apart else numbers:
            exact = np.column_stack(chips[number].to_pixels(ra, dec))
            pixels = np.where(np.isnan(exact), np.transpose(chips[number].project(ra, dec)), exact)
            inside = _clipped(pixels, chips[number])
            closer = (distance := np.hypot(*(pixels - inside).T)) < nearest
            nearest[closer], coords[closer, 0] = distance[closer], number
            coords[closer, 1:] = inside[closer]
        transforms = ours.pixel_matrix(x, y)
        for number in np.unique(coords[:, 0]).astype(int):
            here = coords[:, 0] == number
            theirs = chips[number].pixel_matrix(*coords[here, 1:].T)
            transforms[here] = np.linalg.solve(theirs, transforms[here])
        return Counterparts(coords, transforms)

    def _by_stars(self, chip: int, x: Array, y: Array) -> Counterparts:
        def moved(dx: float, dy: float) -> Array:
            table = target_table(np.column_stack([np.full(len(x), chip), x + dx, y + dy]))
            return coords_of(self._series.transfer(table, self.target) if self._series else table)

        coords, chips = moved(0, 0), self.target.chips
        transforms = np.stack([moved(1, 0) - coords, moved(0, 1) - coords], -1)[:, 1:]
        coords[:, 0] = number = chip if chip in chips else min(chips)
        coords[:, 1:] = _clipped(coords[:, 1:], chips[number])
        return Counterparts(coords, transforms)


def _clipped(pixels: Array, chip: Geometry) -> Array:
    """Move positions (n, 2) to the nearest point of a chip."""
    return pixels.clip(0, np.subtract(chip.shape[::-1], 1))


def _covers(frame: FrameAnalysis, other: FrameAnalysis) -> bool:
    """Return whether a frame holds the centre, a corner or the middle of an edge of another."""
    fractions = np.reshape(np.indices((3, 3)) / 2, (2, -1))
    points = [
        chip.to_sky(*fractions * np.subtract(chip.shape[::-1], 1)[:, None])
        for chip in other.chips.values()
    ]
    ra, dec = np.concatenate(points, 1)
    return any(chip.contains(*chip.project(ra, dec)).any() for chip in frame.chips.values())
