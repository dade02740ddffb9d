"""Plots of PSFs, and figure helpers shared by training and the report.

The helpers do not use pyplot or its global state. Layouts are fixed, because a layout engine would
draw every figure twice. Lengths are in dots, which are the pixels of the saved figure.
"""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from scipy import ndimage

from pixelpsf.io.files import PathLike, atomic_path
from pixelpsf.psf.grid import PSF_SIZE, Array, PSFGrid, Shape

DPI = 100
# The side of one image tile in dots (figure pixels), with one dot per PSF sample.
TILE = PSF_SIZE
FONT_SIZE = 9
# The lower end of the logarithmic colour scale, as a fraction of the PSF's peak.
PSF_DEPTH = 2e-5
# In figure pixels: the gap between image tiles, and the margin around the grid of tiles.
_GAP, _MARGIN = 12, 26
# In figure pixels: the side of a panel, and the space for labels to its left and below it.
_SIDE, _LEFT, _BELOW = 200, 52, 44
_DECADES = ("1", "0.1", "0.01", "1e-3", "1e-4", "1e-5", "1e-6")


def blank_figure(width: float, height: float) -> Figure:
    """Return an empty figure with this width and height in figure pixels."""
    return Figure((width / DPI, height / DPI), DPI)


def place_axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Add axes to a figure, at a box given in figure pixels from the lower left corner."""
    across, up = figure.bbox.size
    axes = figure.add_axes((left / across, bottom / up, width / across, height / up))
    axes.tick_params(which="both", labelsize=FONT_SIZE)
    return axes


def to_rgba(fractions: Array, colours: str) -> Array:
    """Map values from 0 to 1 to RGBA bytes (..., 4), by a named colour map. NaN is grey."""
    return colormaps[colours].with_extremes(bad="0.6")(fractions, bytes=True)


def to_log_rgba(
    image: Array, peak: float, depth: float = PSF_DEPTH, colours: str = "magma"
) -> Array:
    """Map values from `depth * peak` to `peak` to RGBA bytes (..., 4), on a log scale."""
    return to_rgba(1 - np.log(np.maximum(image / peak, depth)) / np.log(depth), colours)


class _Tile(Artist):
    """An RGBA image drawn directly onto the figure, avoiding the slow resampling of `imshow`."""

    def __init__(self, left: float, bottom: float, colours: Array) -> None:
        super().__init__()
        nearest = np.arange(TILE) * len(colours) // TILE
        self.corner, self.colours = (left, bottom), colours.take(nearest, 0).take(nearest, 1)

    def draw(self, renderer: RendererBase) -> None:
        renderer.draw_image(renderer.new_gc(), *self.corner, self.colours)


class Sheet:
    """A figure with a grid of square image tiles, which share one Axes because Axes are slow.

    `labels` name the rows from the top, and `titles` name the columns from the left. `spare` is the
    width in figure pixels to leave free on the right.
    """

    def __init__(self, labels: Sequence[str], titles: Sequence[str], spare: int = 0) -> None:
        self.rows = len(labels)
        width = _MARGIN + len(titles) * (TILE + _GAP) + spare
        height = 2 * _MARGIN + self.rows * (TILE + _GAP) - _GAP
        self.figure = blank_figure(width, height)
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
        """Convert (x, y) in fractions of a tile, from its lower left corner, to figure pixels."""
        left, bottom = _MARGIN + (TILE + _GAP) * np.array([column, self.rows - 1 - row])
        return left + TILE * x, bottom + TILE * y

    def show(self, row: int, column: int, colours: Array) -> None:
        """Fill a tile with a square RGBA image, whose first row is at the bottom."""
        left, bottom = map(float, self.dots(row, column, 0, 0))
        self.figure.add_artist(_Tile(left, bottom, colours))

    def write(
        self, row: int, column: int, at: tuple[float, float], text: str, rotation: float = 0
    ) -> None:
        """Centre text on `at`, an (x, y) in fractions of a tile from its lower left corner."""
        x, y = map(float, self.dots(row, column, *at))
        self.axes.text(x, y, text, size=FONT_SIZE, ha="center", va="center", rotation=rotation)


def plot_psf_rows(rows: dict[str, Array], titles: Sequence[str] = ()) -> Figure:
    """Plot labelled rows of PSFs (n, 128, 128) on one log scale, with optional column titles."""
    sheet = Sheet(list(rows), titles or [""] * max(map(len, rows.values())))
    peak = max(psfs.max() for psfs in rows.values())
    for row, psfs in enumerate(rows.values()):
        for column, psf in enumerate(psfs):
            sheet.show(row, column, to_log_rgba(psf, peak))
    return sheet.figure


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure as a PNG file, atomically."""
    with atomic_path(path) as scratch:
        # A higher compression level would take longer than drawing the figure.
        figure.savefig(scratch, format="png", dpi=DPI, pil_kwargs={"compress_level": 3})


@dataclass(frozen=True, eq=False)
class Portrait:
    """The data for a plot of one PSF and its uncertainty."""

    place: str  # A description of the position at which the PSF applies.
    draws: Array  # (n, side, side) posterior draws, centred on sample `side // 2`.
    oversampling: int  # Samples per pixel.
    pixel_scale: float | None = None  # Arcsec per pixel, if known.
    whole: Array | None = None  # The full mean PSF at one sample per pixel, if `draws` is cropped.

    @cached_property
    def mean(self) -> Array:
        """The draws' mean, (side, side)."""
        return self.draws.mean(0, dtype=float)

    @cached_property
    def spread(self) -> Array | None:
        """The draws' standard deviation (side, side); None for a single draw."""
        return self.draws.std(0, ddof=1) if len(self.draws) > 1 else None

    @property
    def uncertainty(self) -> float | None:
        """The maximum standard deviation divided by the PSF's peak; None for a single draw."""
        return None if self.spread is None else float(self.spread.max() / self.mean.max())

    @cached_property
    def shape(self) -> Shape | None:
        """The mean PSF's FWHM and ellipticity; None if its core reaches the array's edge."""
        return PSFGrid(self.oversampling).core_shape(self.mean)

    def figure(self) -> Figure:
        """Draw the mean, the standard deviation and their radial profiles, on one log scale."""
        peak, tiles = self.mean.max(), []
        for title, image in (("PSF", self.mean), ("Standard deviation", self.spread)):
            if image is not None:
                tiles.append((title, to_log_rgba(image, peak), self.oversampling))
        if self.whole is not None:
            tiles.append(("Full PSF", to_log_rgba(self.whole, self.whole.max()), 1))
        step = _LEFT + _SIDE
        figure = blank_figure(len(tiles) * step + step + 80, _BELOW + _SIDE + 28)
        for column, (title, colours, oversampling) in enumerate(tiles):
            axes = place_axes(figure, column * step + _LEFT, _BELOW, _SIDE, _SIDE)
            low, high = (np.array([0, len(colours)]) - len(colours) // 2 - 0.5) / oversampling
            axes.imshow(colours, origin="lower", extent=(low, high, low, high))
            _label(axes, title, "Pixels")
        self._profile(place_axes(figure, len(tiles) * step + _LEFT + 8, _BELOW, _SIDE + 56, _SIDE))
        return figure

    def png(self) -> bytes:
        """Return the plot of the PSF as the bytes of a PNG file."""
        self.figure().savefig(stream := io.BytesIO(), format="png")
        return stream.getvalue()

    def _profile(self, axes: Axes) -> None:
        reach = len(self.mean) // 2
        offsets = np.arange(len(self.mean)) - reach
        rings, shown = np.hypot(offsets, offsets[:, None]).round().astype(int), np.arange(reach + 1)
        for label, image in (("PSF", self.mean), ("Standard deviation", self.spread)):
            if image is not None:
                profile = ndimage.mean(image, rings, shown) / self.mean.max()
                decades = np.log10(np.maximum(profile, PSF_DEPTH**2))
                axes.plot(shown / self.oversampling, decades, label=label)
        axes.set_yticks(-np.arange(len(_DECADES)), _DECADES)
        axes.set(xlim=(0, reach / self.oversampling), ylim=(1 - len(_DECADES), 0.2))
        axes.legend(loc="upper right", fontsize=FONT_SIZE, frameon=False)
        _label(axes, "Radial profile / peak", "Radius in pixels")


def _label(axes: Axes, title: str, x_label: str) -> None:
    axes.set_title(title, fontsize=FONT_SIZE + 1, y=1)
    axes.set_xlabel(x_label, fontsize=FONT_SIZE)
    axes.locator_params("x", nbins=4)
