"""The detector positions of the ePSFs in a grid of PSF templates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pixelpsf.psf.grid import Array

# In two-chip template grids, CCDCHIP 1 lies above CCDCHIP 2 and starts at this row.
UPPER_CHIP_ROW = 2048


class Position(NamedTuple):
    """A point on a chip, in 0-based pixels. Arrays of positions have the shape (n, 3).

    A PSF field takes full-detector positions. For a subarray, these differ from positions in the
    stored array by the subarray's offset, `Geometry.origin`.
    """

    chip: int
    x: float
    y: float


@dataclass(frozen=True)
class GridLayout:
    """The nodes of a rectangular grid of ePSFs. Plane `len(x) * iy + ix` lies at `(x[ix], y[iy])`.

    `x` and `y` are 0-based detector pixels. The grid is repeated for `chips` consecutive chips.
    Anderson's two-chip grids have `chips=1`, because they stack both chips along `y`.
    """

    x: tuple[float, ...]
    y: tuple[float, ...]
    chips: int = 1

    def __len__(self) -> int:
        return len(self.x) * len(self.y) * self.chips

    @property
    def two_chips(self) -> bool:
        """Whether the grid stacks two chips, shown by a middle row on each side of the chip gap."""
        half, odd = divmod(len(self.y), 2)
        return not odd and self.y[half] - self.y[half - 1] <= 1

    @property
    def detector(self) -> str | None:
        """The name of the HST camera that has this layout, or None if it is not recognised."""
        half = len(self.y) // 2
        if self.two_chips and self.x[-1] == 4095:
            # UVIS grids have seven columns, and most have distinct rows on either side of the gap.
            uvis = self.y[half] != self.y[half - 1] or len(self.x) == 7
            return "WFC3/UVIS" if uvis else "ACS/WFC"
        return "WFC3/IR" if self.x[-1] == 1013 else None

    def nodes(self) -> list[Position]:
        """Return the (chip, x, y) of each ePSF in the grid, in 0-based pixels of its chip."""
        nodes = []
        for row, y in enumerate(self.y):
            upper = self.two_chips and row >= len(self.y) // 2
            chip = 2 if self.two_chips and not upper else 1
            nodes += [(chip, x, y - UPPER_CHIP_ROW * upper) for x in self.x]
        return [Position(chip + n, x, y) for n in range(self.chips) for chip, x, y in nodes]

    def unit_positions(self) -> Array:
        """Return the (x, y) of each ePSF in the grid, (planes, 2), scaled to the range 0 to 1."""
        positions = np.stack(np.meshgrid(self.x, self.y), -1).reshape(-1, 2)
        return (positions - positions.min(0)) / np.maximum(np.ptp(positions, axis=0), 1)

    def weights(self, chip: int, x: float | Array, y: float | Array) -> Array:
        """Return the (..., planes) weights that interpolate the ePSFs bilinearly within one chip.

        `x` and `y` are 0-based pixels on the CCDCHIP `chip`, and have the same shape. Beyond the
        grid, the edge ePSFs are used. The weights sum to 1.
        """
        rows = np.arange(len(self.y))
        if self.two_chips:
            lower, upper = np.split(rows, 2)
            rows, y = (upper, y + UPPER_CHIP_ROW) if chip == 1 else (lower, y)
        along_y = np.zeros((*np.shape(y), len(self.y), 1))
        along_y[..., rows, 0] = _linear_weights(np.array(self.y)[rows], y)
        weights = along_y * _linear_weights(np.array(self.x), x)[..., None, :]
        on_chip = np.arange(self.chips) == np.clip(chip - 1, 0, self.chips - 1)
        return (on_chip[:, None, None] * weights[..., None, :, :]).reshape(*np.shape(x), len(self))


def _linear_weights(nodes: Array, position: float | Array) -> Array:
    """Compute the weights (..., nodes) of linear interpolation along one axis."""
    return np.stack([np.interp(position, nodes, unit) for unit in np.eye(len(nodes))], -1)


# The nodes of Anderson's ACS/WFC grids, also the default for files that list no nodes.
ACS_WFC_LAYOUT = GridLayout(
    x=(-1, 511, 1023, 1535, 2167, 2799, 3191, 3583, 4095),
    y=(-1, 511, 1023, 1535, 2047, 2047, 2559, 3071, 3583, 4095),
)


def stacked_position(chip: int, x: float, y: float) -> tuple[float, float]:
    """Map 0-based chip (x, y) to one plane with chip 1 above chip 2, for single-chip methods."""
    if chip > 2:  # The true layout of further chips is unknown, so only keep them from overlapping.
        return x + 2 * UPPER_CHIP_ROW * (chip - 2), y
    return x, y + UPPER_CHIP_ROW * (chip == 1)
