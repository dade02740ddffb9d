"""Drawing that training and results share. It leaves pyplot and its global state alone."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from pixelpsf.conventions import Array
from pixelpsf.files import PathLike, atomic_path

PANEL_INCHES = 1.55


def panel_grid(rows: int, columns: int) -> tuple[Figure, Array]:
    size = (PANEL_INCHES * columns + 0.4, PANEL_INCHES * rows + 0.4)
    figure = Figure(size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    return figure, axes


def show_log(axes: Axes, image: Array, peak: float, depth: float = 2e-5) -> AxesImage:
    """Show `depth * peak` to `peak` on a log scale; NaN (masked) pixels are grey."""
    axes.set_facecolor("0.6")
    scale = LogNorm(depth * peak, peak)
    return axes.imshow(np.maximum(image, depth * peak), "magma", scale, origin="lower")


def psf_rows(rows: dict[str, Array]) -> Figure:
    """A labelled row of PSFs for each entry, all on one log scale."""
    figure, grid = panel_grid(len(rows), max(map(len, rows.values())))
    peak = max(psfs.max() for psfs in rows.values())
    for row, (label, psfs) in zip(grid, rows.items(), strict=True):
        row[0].set_ylabel(label, fontsize=9)
        for axes, psf in zip(row, psfs, strict=False):
            show_log(axes, psf, peak)
    return figure


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format="png", dpi=100)
