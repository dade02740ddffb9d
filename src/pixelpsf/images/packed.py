"""Compact storage for the cutouts of the many stars that only the PSF field uses."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from astropy.io import fits

from pixelpsf.images.cutout import Cutout
from pixelpsf.psf.grid import Array

# The FITS extension that holds the cutouts.
EXTENSION = "FIELD_STARS"


@dataclass(frozen=True, eq=False)
class PackedCutouts(Mapping[int, Cutout]):
    """Cutouts by row of the candidate table, in a third of the memory. Each is unpacked when used.

    The pixels are in single precision, with the neighbours already subtracted. `records` holds
    standard deviations, since the variances of very small units would underflow.
    """

    records: Array = field(default_factory=lambda: np.zeros(0, [("row", int)]))
    exposure: str = ""

    @classmethod
    def of(cls, cutouts: Mapping[int, Cutout], exposure: str) -> "PackedCutouts":
        """Pack some cutouts of one exposure."""
        if not cutouts:
            return cls()
        shape = next(iter(cutouts.values())).data.shape
        # FITS tables drop axes of length 1, so the correlation has at least three lags a side.
        side = max(3, *(len(cutout.correlation) for cutout in cutouts.values()))
        columns = [("row", "i8"), ("chip", "i8"), ("corner", "i8", 2), ("origin", "f8", 2)]
        planes = [(name, "f4", shape) for name in ("light", "sigma", "floor_sigma")]
        dtype = [*columns, *planes, ("mask", "u1", shape), ("correlation", "f8", (side, side))]
        records = np.zeros(len(cutouts), dtype)
        for index, (row, star) in enumerate(cutouts.items()):
            sigmas = np.sqrt(np.where(star.good, [star.variance, star.floor_variance], 0))
            correlation = np.pad(star.correlation, (side - len(star.correlation)) // 2)
            place = row, star.chip, star.corner, star.origin
            records[index] = *place, star.light, *sigmas, star.mask, correlation
        return cls(records, exposure)

    @classmethod
    def read(cls, hdus: fits.HDUList, exposure: str) -> "PackedCutouts":
        """Read the cutouts of a dataset's file, which may have none."""
        return cls(np.array(hdus[EXTENSION].data), exposure) if EXTENSION in hdus else cls()

    def hdus(self) -> list[fits.BinTableHDU]:
        """Make the extension for a dataset's file, unless there are no cutouts."""
        return [fits.BinTableHDU(self.records.copy(), name=EXTENSION)] if len(self) else []

    @cached_property
    def _indices(self) -> dict[int, int]:
        return {row: index for index, row in enumerate(self.records["row"].tolist())}

    def __len__(self) -> int:
        return len(self.records)

    def __iter__(self) -> Iterator[int]:
        return iter(self._indices)

    def __contains__(self, row: object) -> bool:
        return row in self._indices

    def __getitem__(self, row: int) -> Cutout:
        record = self.records[self._indices[row]]
        correlation = record["correlation"]
        return Cutout(
            record["light"],
            np.square(record["sigma"], dtype=float),
            record["mask"],
            corner=tuple(record["corner"].tolist()),
            chip=int(record["chip"]),
            origin=tuple(record["origin"].tolist()),
            exposure=self.exposure,
            correlation=correlation if np.count_nonzero(correlation) > 1 else np.ones((1, 1)),
            floor_variance=np.square(record["floor_sigma"], dtype=float),
        )
