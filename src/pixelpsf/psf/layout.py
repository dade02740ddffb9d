"""Where the ePSFs of a template grid lie on the detector."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pixelpsf.psf.grid import Array

# Two-chip grids stack CCDCHIP 1 on top of CCDCHIP 2, starting at this row.
UPPER_CHIP_ROW = 2048


class Position(NamedTuple):
    """A point on a chip, in 0-based pixels.

    A PSF field takes positions on the whole detector, which for a subarray differ from those in
    the stored array by `Geometry.origin`. Arrays of positions have the shape (n, 3).
    """

    chip: int
    x: float
    y: float


@dataclass(frozen=True)
class GridLayout:
    """The nodes of a rectangular grid of ePSFs. Plane `len(x) * iy + ix` lies at `(x[ix], y[iy])`.

    Attributes
    ----------
    x, y : tuple of float
        The nodes' 0-based columns and rows, in detector pixels.
    chips : int
        How many chips the grid is repeated for, one after another. Anderson's two-chip grids have
        1, since they stack both chips along `y`.
    """

    x: tuple[float, ...]
    y: tuple[float, ...]
    chips: int = 1

    def __len__(self) -> int:
        return len(self.x) * len(self.y) * self.chips

    @property
    def two_chips(self) -> bool:
        """Whether it stacks two chips: the middle row is listed once for each side of the gap."""
        half, odd = divmod(len(self.y), 2)
        return not odd and self.y[half] - self.y[half - 1] <= 1

    @property
    def detector(self) -> str | None:
        """The name of the HST camera that has this layout, or None if it is not recognised."""
        half = len(self.y) // 2
        if self.two_chips and self.x[-1] == 4095:
            # Most UVIS grids list the gap as two adjacent rows, and all have seven columns.
            uvis = self.y[half] != self.y[half - 1] or len(self.x) == 7
            return "WFC3/UVIS" if uvis else "ACS/WFC"
        return "WFC3/IR" if self.x[-1] == 1013 else None

    def nodes(self) -> list[Position]:
        """List each plane's (chip, x, y), in the 0-based pixels of its own chip."""
        nodes = []
        for row, y in enumerate(self.y):
            upper = self.two_chips and row >= len(self.y) // 2
            chip = 2 if self.two_chips and not upper else 1
            nodes += [(chip, x, y - UPPER_CHIP_ROW * upper) for x in self.x]
        return [Position(chip + n, x, y) for n in range(self.chips) for chip, x, y in nodes]

    def unit_positions(self) -> Array:
        """Give the planes' (x, y), shape (planes, 2), as fractions of the detector's size."""
        positions = np.stack(np.meshgrid(self.x, self.y), -1).reshape(-1, 2)
        return (positions - positions.min(0)) / np.maximum(np.ptp(positions, axis=0), 1)

    def weights(self, chip: int, x: float | Array, y: float | Array) -> Array:
        """Compute the weights that interpolate the planes bilinearly, never across the chip gap.

        Parameters
        ----------
        chip : int
            The CCDCHIP.
        x, y : float or ndarray
            0-based pixels on that chip, of one shape (...). Beyond the grid its edge continues.

        Returns
        -------
        ndarray
            (..., planes), summing to 1 along the last axis.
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


# The nodes of Anderson's ACS/WFC grids, which also serve files that list none.
ACS_WFC_LAYOUT = GridLayout(
    x=(-1, 511, 1023, 1535, 2167, 2799, 3191, 3583, 4095),
    y=(-1, 511, 1023, 1535, 2047, 2047, 2559, 3071, 3583, 4095),
)


def stacked_position(chip: int, x: float, y: float) -> tuple[float, float]:
    """Map a position to one plane that holds all chips, for methods that know of only one chip.

    Parameters
    ----------
    chip : int
        The CCDCHIP. Chip 1 lies above chip 2, as in Anderson's grids.
    x, y : float
        0-based pixels on that chip.

    Returns
    -------
    tuple of float
        The (x, y) in the common plane.
    """
    if chip > 2:  # No layout says where these lie, so they are only kept apart.
        return x + 2 * UPPER_CHIP_ROW * (chip - 2), y
    return x, y + UPPER_CHIP_ROW * (chip == 1)
