"""Drawing that training and results share. It leaves pyplot and its global state alone.

Layouts are fixed, and lengths are in dots: a layout engine would draw every figure twice.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure

from pixelpsf.io.files import PathLike, atomic_path
from pixelpsf.psf.raster import PSF_SIZE, Array

DPI = 100
TILE = PSF_SIZE
FONT_SIZE = 9
# The faintest part of a PSF that is shown, over its peak.
PSF_DEPTH = 2e-5
_GAP, _MARGIN = 12, 26
_MASKED = "0.6"
# Of 9. Harder packing takes longer than the drawing.
_COMPRESSION = 3


def blank(width: float, height: float) -> Figure:
    return Figure((width / DPI, height / DPI), DPI)


def place_axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    across, up = figure.bbox.size
    axes = figure.add_axes((left / across, bottom / up, width / across, height / up))
    axes.tick_params(which="both", labelsize=FONT_SIZE)
    return axes


def coloured(fractions: Array, colours: str) -> Array:
    """Values from 0 to 1 as RGBA; NaN (masked) pixels are grey."""
    return colormaps[colours].with_extremes(bad=_MASKED)(fractions, bytes=True)


def log_coloured(
    image: Array, peak: float, depth: float = PSF_DEPTH, colours: str = "magma"
) -> Array:
    """`depth * peak` to `peak` on a log scale."""
    return coloured(1 - np.log(np.maximum(image / peak, depth)) / np.log(depth), colours)


class _Tile(Artist):
    """Colours that go straight onto the dots, without the resampling that makes `imshow` slow."""

    def __init__(self, left: float, bottom: float, colours: Array) -> None:
        super().__init__()
        nearest = np.arange(TILE) * len(colours) // TILE
        self.corner, self.colours = (left, bottom), colours.take(nearest, 0).take(nearest, 1)

    def draw(self, renderer: RendererBase) -> None:
        renderer.draw_image(renderer.new_gc(), *self.corner, self.colours)


class Sheet:
    """Labelled rows of square tiles. They share one Axes, as making one costs more than a tile."""

    def __init__(self, labels: Sequence[str], titles: Sequence[str], spare: int = 0) -> None:
        """`spare` dots are left free on the right."""
        self.rows = len(labels)
        width = _MARGIN + len(titles) * (TILE + _GAP) + spare
        height = 2 * _MARGIN + self.rows * (TILE + _GAP) - _GAP
        self.figure = blank(width, height)
        self.axes = place_axes(self.figure, 0, 0, width, height)
        self.axes.set(xlim=(0, width), ylim=(0, height), autoscale_on=False)
        self.axes.set_axis_off()
        for row, label in enumerate(labels):
            self.write(row, 0, (-0.08, 0.5), label, rotation=90)
        for column, title in enumerate(titles):
            self.write(0, column, (0.5, 1.07), title)

    def dots(
        self, row: int, column: int, x: Array | float, y: Array | float
    ) -> tuple[Array, Array]:
        """Where a point of a tile is, given as fractions of its side from its lower left corner."""
        left, bottom = _MARGIN + (TILE + _GAP) * np.array([column, self.rows - 1 - row])
        return left + TILE * x, bottom + TILE * y

    def show(self, row: int, column: int, colours: Array) -> None:
        left, bottom = map(float, self.dots(row, column, 0, 0))
        self.figure.add_artist(_Tile(left, bottom, colours))

    def write(
        self, row: int, column: int, at: tuple[float, float], text: str, rotation: float = 0
    ) -> None:
        x, y = map(float, self.dots(row, column, *at))
        self.axes.text(x, y, text, size=FONT_SIZE, ha="center", va="center", rotation=rotation)


def psf_rows(rows: dict[str, Array], titles: Sequence[str] = ()) -> Figure:
    """A labelled row of PSFs for each entry, all on one log scale."""
    sheet = Sheet(list(rows), titles or [""] * max(map(len, rows.values())))
    peak = max(psfs.max() for psfs in rows.values())
    for row, psfs in enumerate(rows.values()):
        for column, psf in enumerate(psfs):
            sheet.show(row, column, log_coloured(psf, peak))
    return sheet.figure


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format="png", dpi=DPI, pil_kwargs={"compress_level": _COMPRESSION})
