"""A chip's data-quality flags, small enough to keep. They tell which pixels a drizzle left out."""

from dataclasses import dataclass

import numpy as np

from pixelpsf.psf.raster import Array

# No exposure that is drizzled has larger chips.
MOST_PIXELS = 2**25
# The bit of a pixel that has no value, or that a mask of no known camera marks. It is "lost" in
# HST's flags, and "do not use" in JWST's.
UNUSABLE = 1


@dataclass(frozen=True, eq=False)
class FlagRuns:
    """The flags as runs along the rows: the flat index at which each `starts`, and its `values`."""

    starts: Array
    values: Array

    @classmethod
    def of(cls, plane: Array) -> "FlagRuns":
        flat = plane.ravel()
        starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
        return cls(starts.astype(np.uint32), flat[starts])

    def at(self, x: Array, y: Array, shape: tuple[int, int]) -> Array:
        """The flags of whole pixels of a chip of this shape; those off it are unusable."""
        inside = (x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0])
        flat = np.where(inside, y * shape[1] + x, 0).astype(np.uint32)
        return np.where(inside, self.values[self.starts.searchsorted(flat, "right") - 1], UNUSABLE)


NO_FLAGS = FlagRuns.of(np.zeros(1, np.uint32))
