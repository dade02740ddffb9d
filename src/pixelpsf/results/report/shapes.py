"""Draw the figures of `star_shapes.ecsv`, and the curves of growth of a matched image."""

import math

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from pixelpsf.field.validation.rho import rho_statistics
from pixelpsf.images.geometry import Geometry
from pixelpsf.psf.grid import Array
from pixelpsf.psf.plotting import FONT_SIZE, blank_figure, place_axes

# The number of bins of magnitude or of separation, and the fewest stars in a bin of magnitude.
_BINS, _STARS_PER_BIN = 8, 8
# The distance between the corners of adjacent chips on a map, in chip sizes.
_CHIP_PITCH = 1.06


def residuals(shapes: Table) -> dict[str, Array]:
    """Return each star's fractional excess of size and its excess ellipticities, by title."""
    return {
        "(T - T_psf) / T": np.asarray(1 - shapes["T_psf"] / shapes["T"]),
        "e1 - e1_psf": np.asarray(shapes["e1"] - shapes["e1_psf"]),
        "e2 - e2_psf": np.asarray(shapes["e2"] - shapes["e2_psf"]),
    }


def _two_panels(x_label: str, y_labels: tuple[str, str]) -> tuple[Figure, Axes, Axes]:
    figure = blank_figure(900, 320)
    left, right = (place_axes(figure, x, 45, 355, 260) for x in (80, 525))
    for axes, label in zip((left, right), y_labels, strict=True):
        axes.set_xlabel(x_label, size=FONT_SIZE)
        axes.set_ylabel(label, size=FONT_SIZE)
    return figure, left, right


def size_figure(shapes: Table) -> Figure:
    """Plot the sizes of the stars and their PSFs against magnitude, and the binned residuals."""
    name, excess = next(iter(residuals(shapes).items()))
    figure, left, right = _two_panels("-2.5 log10(flux)", ("T (square pixels)", name))
    magnitudes, size = -2.5 * np.log10(shapes["flux"].value), 5 if len(shapes) < 300 else 2
    left.plot(magnitudes, shapes["T"], ".", ms=size, color="k", label="star")
    left.plot(magnitudes, shapes["T_psf"], ".", ms=size, color="tab:red", label="PSF")
    left.legend(loc="lower left", fontsize=FONT_SIZE, ncols=2)
    left.margins(y=0.15)
    right.axhline(0, color="grey", lw=0.5)
    right.plot(magnitudes, excess, ".", ms=size, color="0.6")
    count = np.clip(len(shapes) // _STARS_PER_BIN, 1, _BINS)
    bins = np.array_split(np.argsort(magnitudes), count)
    points = [
        (magnitudes[b].mean(), excess[b].mean(), excess[b].std() / len(b) ** 0.5) for b in bins
    ]
    middles, means, errors = np.transpose(points)
    right.errorbar(middles, means, errors, fmt="o", ms=4)
    return figure


def shape_maps(shapes: Table, chips: dict[int, Geometry]) -> Figure:
    """Colour the stars by their PSF's FWHM and by their residuals. Chips are laid out in rows."""
    rows, columns = np.max([chip.shape for chip in chips.values()], 0)
    across = min(math.ceil(math.sqrt(len(chips) * rows / columns)), len(chips))
    corners = {
        number: _CHIP_PITCH * np.array([index % across * columns, -(index // across) * rows])
        for index, number in enumerate(sorted(chips))
    }
    x, y = np.add([shapes["x"], shapes["y"]], np.transpose([corners[n] for n in shapes["chip"]]))
    figure, area = blank_figure(900, 720), np.clip(3e4 / len(shapes), 4, 90)
    maps = {"FWHM of the PSF (pixels)": shapes["fwhm_psf"].value} | residuals(shapes)
    for index, (title, values) in enumerate(maps.items()):
        left, bottom = 55 + 450 * (index % 2), 385 - 355 * (index // 2)
        axes, limit = place_axes(figure, left, bottom, 305, 305), np.percentile(abs(values), 95)
        colours, norm = ("coolwarm", CenteredNorm(0, float(limit))) if index else ("viridis", None)
        points = axes.scatter(x, y, area, values, cmap=colours, norm=norm, linewidths=0)
        figure.colorbar(points, place_axes(figure, left + 315, bottom, 10, 305))
        for number, (x0, y0) in corners.items():
            axes.add_patch(Rectangle((x0, y0), *chips[number].shape[::-1], fill=False, ec="0.6"))
            if len(chips) > 1:
                axes.text(x0, y0, str(number), size=FONT_SIZE - 2, va="bottom", color="0.3")
        axes.set_title(title, size=FONT_SIZE + 1, y=1)
        axes.set_aspect("equal")
        axes.set_axis_off() if len(chips) > 1 else axes.locator_params(nbins=4)
    return figure


def rho_figure(shapes: Table, chips: dict[int, Geometry]) -> Figure:
    """Plot the rho statistics, from about the stars' mean spacing to the size of a chip."""
    chip = next(iter(chips.values()))
    spacing = np.sqrt(np.prod(chip.shape) * len(chips) / len(shapes))
    edges = np.geomspace(min(spacing / 2, max(chip.shape) / 10), max(chip.shape), _BINS + 1)
    unit, scale = ("arcmin", chip.pixel_scale / 60) if chip.pixel_scale else ("pixels", 1)
    figure, left, right = _two_panels(f"Separation ({unit})", ("|rho|", "|rho|"))
    for index, (values, errors) in enumerate(zip(*rho_statistics(shapes, edges), strict=True)):
        axes, colour = right if index in (1, 4) else left, f"C{index}"
        middles = scale * np.sqrt(edges[1:] * edges[:-1]) * 1.03**index
        axes.errorbar(
            middles, abs(values), errors, None, "o-", lw=0.8, c=colour, label=f"rho{index + 1}"
        )
        axes.plot(middles[values < 0], -values[values < 0], "o", c=colour, mfc="w", zorder=3)
    for axes in (left, right):
        axes.set(xscale="log", yscale="log")
        axes.legend(loc="upper right", fontsize=FONT_SIZE)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        for axis in (axes.xaxis, axes.yaxis):  # The default mathtext labels are slow to render.
            axis.set(major_formatter=FormatStrFormatter("%g"), minor_formatter=NullFormatter())
    return figure


def growth_figure(growth: Table) -> Figure:
    """Plot the stars' curves of growth before and after matching, and their ratio to the target."""
    labels = "Flux over that in the largest aperture", "Excess over the target (%)"
    figure, left, right = _two_panels("Radius (pixels)", labels)
    radii, excess, scatter = growth["radius"], growth["ratio"] - 1, growth["ratio_scatter"]
    left.plot(radii, growth["before"], "s-", ms=3, color="0.6", label="stars before")
    left.plot(radii, growth["after"], "o", ms=5, label="stars after")
    left.plot(radii, growth["target"], "k-", lw=1, label="target PSF")
    left.legend(loc="lower right", fontsize=FONT_SIZE)
    right.axhline(0, color="k", lw=1)
    right.fill_between(radii, 100 * (excess - scatter), 100 * (excess + scatter), alpha=0.25)
    right.plot(radii, 100 * excess, "o-", ms=4)
    return figure
