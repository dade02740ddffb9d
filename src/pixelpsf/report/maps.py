"""Where stars and requested PSFs lie: on a frame's chips, or on a mosaic's exposures."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.status import Status
from pixelpsf.mosaic.model import Mosaic
from pixelpsf.psf.plotting import FONT_SIZE, blank, coloured, place_axes
from pixelpsf.psf.raster import Array
from pixelpsf.report.requested import Request

# In dots: a map's width, its greatest and least height, and the room around a chip for labels.
_WIDTH, _TALLEST, _LOWEST = 816, 560, 120
_LEFT, _BELOW, _BEYOND = 72, 28, 24
# Where the stretch turns from linear to logarithmic, as a fraction of its range.
_SOFTENING = 0.05
_SHOWN_REJECTS = (Status.BLEND, Status.EXTENDED, Status.POOR_FIT, Status.SATURATED)
# More numbers than this would hide each other.
_MOST_NUMBERED = 30


def frame_figure(dataset: CutoutDataset, catalog: Table, targets: Sequence[Request] = ()) -> Figure:
    """Each chip with its stars circled; CCDCHIP 1 is on top, as on the detector."""
    chips = sorted(dataset.geometry.items())
    figure, grid = _grid(len(chips), chips[0][1].shape)
    for axes, (chip, geometry) in zip(grid, chips, strict=True):
        extent = (-0.5, geometry.shape[1] - 0.5, -0.5, geometry.shape[0] - 0.5)
        axes.imshow(_stretched(dataset.previews[chip]), origin="lower", extent=extent)
        here = catalog[catalog["chip"] == chip]
        stars = here[here["status"] == Status.OK]
        others = here[np.isin(here["status"], _SHOWN_REJECTS)]
        size = 60 if len(others) < 200 else 12
        axes.scatter(others["x"], others["y"], size, "none", marker="s", ec="tab:blue", lw=0.6)
        _mark(axes, stars["x"], stars["y"], [each for each in targets if each.chip == chip])
        axes.set(xlim=extent[:2], ylim=extent[2:], ylabel=f"Chip {chip}")
    return figure


def mosaic_figure(mosaic: Mosaic, targets: Sequence[Request]) -> Figure:
    """The exposures' footprints in the mosaic's pixels. Those that the run lacks are dashed."""
    figure, (axes,) = _grid(1, mosaic.geometry.shape)
    axes.fill(*_outline(mosaic.geometry), facecolor="none", edgecolor="0.3")
    for layer in mosaic.layers:
        chips = [
            np.column_stack(mosaic.geometry.project(*chip.to_sky(*_outline(chip))))
            for chip in layer.chips.values()
        ]
        fill, line = ("none", "--") if layer.missing else (("tab:blue", 0.12), "-")
        axes.add_collection(PolyCollection(chips, fc=fill, ec="tab:blue", ls=line, lw=0.8))
    _mark(axes, [star.x for star in mosaic.stars], [star.y for star in mosaic.stars], targets)
    axes.set(aspect="equal", ylabel="Mosaic's pixels")
    return figure


def _grid(count: int, shape: tuple[int, int]) -> tuple[Figure, list[Axes]]:
    across = int(np.ceil(np.sqrt(count))) if count > 2 else 1
    down = -(-count // across)
    width = max(_WIDTH / across - _LEFT - _BEYOND, _LOWEST)
    height = float(np.clip(width * shape[0] / shape[1], _LOWEST, _TALLEST))
    step_x, step_y = width + _LEFT + _BEYOND, height + _BELOW + _BEYOND
    figure, grid = blank(across * step_x, down * step_y), []
    for row, column in (divmod(place, across) for place in range(count)):
        left, bottom = _LEFT + column * step_x, _BELOW + (down - 1 - row) * step_y
        grid.append(place_axes(figure, left, bottom, width, height))
        for axis in (grid[-1].xaxis, grid[-1].yaxis):
            axis.set_major_locator(MaxNLocator(max(6 // across, 2), steps=[1, 2, 5], integer=True))
    return figure, grid


def _stretched(preview: Array) -> Array:
    preview = np.where(np.isfinite(preview), preview, np.nan).astype(float)
    known = preview[np.isfinite(preview)]
    low, high = np.percentile(known if known.size else 0, [5, 99.9])
    fractions = (preview - low) / (high - low or 1)
    return coloured(np.arcsinh(fractions / _SOFTENING) / np.arcsinh(1 / _SOFTENING), "gray_r")


def _outline(chip: Geometry) -> tuple[Array, Array]:
    """Points around an array, enough to follow its distortion."""
    rows, columns = chip.shape
    way = np.linspace(0, 4, 17)
    x = np.interp(way, range(5), [0, columns, columns, 0, 0])
    y = np.interp(way, range(5), [0, 0, rows, rows, 0])
    return x - 0.5, y - 0.5


def _mark(axes: Axes, x: Sequence[float], y: Sequence[float], targets: Sequence[Request]) -> None:
    """Circle the stars at (x, y), and put a cross on each target."""
    axes.scatter(x, y, 260 if len(x) < 100 else 60, "none", edgecolors="tab:red")
    axes.plot([t.x for t in targets], [t.y for t in targets], "X", c="green", mec="w", ms=9)
    for each in targets if len(targets) <= _MOST_NUMBERED else ():
        axes.annotate(
            str(each.row),
            (each.x, each.y),
            (0, 6),
            textcoords="offset points",
            ha="center",
            color="darkgreen",
            size=FONT_SIZE,
            weight="bold",
        )
