"""Draw the report's figures: fits to stars, and maps of frames and mosaics."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from matplotlib.ticker import LogFormatter, MaxNLocator

from pixelpsf.analysis.survey import SurveyComparison
from pixelpsf.field.mosaic.model import Mosaic
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.status import Status
from pixelpsf.inference.goodness import goodness, normalised_residuals
from pixelpsf.inference.posterior import Posterior
from pixelpsf.psf.grid import Array
from pixelpsf.psf.plotting import (
    FONT_SIZE,
    TILE,
    Sheet,
    blank_figure,
    place_axes,
    to_log_rgba,
    to_rgba,
)
from pixelpsf.results.report.requested import RequestedPSF

# The residual images and histograms span plus or minus this many standard deviations.
_RESIDUAL_LIMIT = 5
# The probability density at the top of a histogram panel, and the maximum bar height as a fraction
# of the panel's height.
_TOP_DENSITY, _MAX_BAR_HEIGHT = 0.7, 0.72
# The lower limit of the logarithmic colour scale for a PSF's standard deviation / mean.
_MIN_RATIO = 0.005
# In display pixels: the figure width, a chip's maximum and minimum height, and margins for labels.
_WIDTH, _MAX_HEIGHT, _MIN_HEIGHT = 816, 560, 120
_LEFT, _BELOW, _PADDING = 72, 28, 24
# The level, as a fraction of the display range, at which the asinh stretch becomes logarithmic.
_SOFTENING = 0.05
_SHOWN_REJECTS = (Status.BLEND, Status.EXTENDED, Status.POOR_FIT, Status.SATURATED)
# The range of the difference between two PSFs, as a fraction of their peak.
_DIFFERENCE_LIMIT = 0.1
# Targets on a map are numbered only if there are at most this many; more labels would overlap.
_MAX_NUMBERED = 30


class Panel(NamedTuple):
    """One row of `fits_figure`: a star's cutout, and one method's model image and PSF for it."""

    label: str
    cutout: Cutout
    model: Array
    psf: Array


def fits_figure(panels: Sequence[Panel]) -> Figure:
    """Draw each fit's data, model, PSF, residuals and residual histogram (masked pixels grey)."""
    sampling = f"PSF at {panels[0].cutout.psf_grid.oversampling}x"
    titles = ("Data", "Model", sampling, f"Residual, ±{_RESIDUAL_LIMIT} sigma", "Central residuals")
    sheet = Sheet([panel.label for panel in panels], titles)
    for row, (_, cutout, model, psf) in enumerate(panels):
        noise = np.sqrt(np.median(cutout.variance[cutout.good]))
        black_level = np.median(cutout.light[cutout.good]) - 3 * noise
        peak = max((model - cutout.neighbours).max() - black_level, 10 * noise)
        for column, image in enumerate((np.where(cutout.good, cutout.data, np.nan), model)):
            sheet.show(row, column, to_log_rgba(image - black_level, peak, noise / peak))
        sheet.show(row, 2, to_log_rgba(psf, psf.max()))
        residuals = normalised_residuals(cutout, model)
        sheet.show(row, 3, to_rgba(0.5 + residuals / (2 * _RESIDUAL_LIMIT), "RdBu_r"))
        _histogram(sheet, row, 4, residuals[cutout.good & cutout.psf_grid.central])
        fit = goodness(cutout, model)
        text = f"χ²/pixel {fit['chi2_central'] / fit['n_central']:.2f}\nKS p {fit['ks_p']:.2g}"
        sheet.write(row, 4, (0.5, 0.86), text)
    for tick in (-4, 0, 4):
        sheet.write(len(panels) - 1, 4, (0.5 + tick / (2 * _RESIDUAL_LIMIT), -0.08), str(tick))
    return sheet.figure


def _histogram(sheet: Sheet, row: int, column: int, residuals: Array) -> None:
    """Draw a histogram of normalised residuals, with the standard normal density overlaid."""
    limits = (-_RESIDUAL_LIMIT, _RESIDUAL_LIMIT)
    density, edges = np.histogram(residuals.clip(*limits), bins=25, range=limits, density=True)
    across = np.linspace(0, 1, len(edges))
    heights = np.pad(np.minimum(density / _TOP_DENSITY, _MAX_BAR_HEIGHT).repeat(2), 1)
    bars = np.column_stack(sheet.dots(row, column, across.repeat(2), heights))
    sheet.axes.add_artist(Polygon(bars, facecolor="tab:blue", alpha=0.6))
    normal = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    sheet.axes.plot(*sheet.dots(row, column, across, normal / _TOP_DENSITY), "k", linewidth=1)


def survey_figure(comparisons: Sequence[SurveyComparison]) -> Figure:
    """Draw each survey's PSF, ours, and their difference. The rows are numbered from 1."""
    titles = ("The survey's", "Inferred", f"Difference, ±{_DIFFERENCE_LIMIT:.0%}")
    sheet = Sheet([str(row + 1) for row in range(len(comparisons))], titles)
    for row, (survey, inferred, *_) in enumerate(comparisons):
        peak = np.nanmax(survey)
        for column, image in enumerate((survey, inferred)):
            sheet.show(row, column, to_log_rgba(image, peak))
        difference = (inferred - survey) / (2 * _DIFFERENCE_LIMIT * peak)
        sheet.show(row, 2, to_rgba(0.5 + difference, "RdBu_r"))
    return sheet.figure


def variance_figure(posteriors: dict[str, Posterior]) -> Figure:
    """Draw each star's posterior PSF: two draws, the mean, the standard deviation, std / mean."""
    titles = ("First draw", "Last draw", "Mean", "Standard deviation", "Std. dev. / mean")
    sheet = Sheet(list(posteriors), titles, spare=60)
    for row, posterior in enumerate(posteriors.values()):
        mean, std = posterior.psf.mean(0), posterior.psf.std(0)
        for column, image in enumerate((posterior.psf[0], posterior.psf[-1], mean, std)):
            sheet.show(row, column, to_log_rgba(image, mean.max()))
        fraction = std / np.maximum(mean, 1e-9)
        sheet.show(row, 4, to_log_rgba(fraction, 1, _MIN_RATIO, "viridis"))
    left, bottom = map(float, sheet.dots(0, len(titles), 0, 0))
    bar = place_axes(sheet.figure, left, bottom, 10, TILE)
    sheet.figure.colorbar(ScalarMappable(LogNorm(_MIN_RATIO, 1), "viridis"), bar, format="%g")
    bar.minorticks_off()
    return sheet.figure


def flux_figure(comparison: Table) -> Figure:
    """Plot each method's fluxes against the posterior fluxes, with a grey 1-sigma error band."""
    figure = blank_figure(_WIDTH, 550)
    top, bottom = (place_axes(figure, 90, low, 690, 230) for low in (300, 55))
    top.sharex(bottom)
    top.tick_params(which="both", labelbottom=False)
    posterior = comparison[(comparison["method"] == "posterior") & (comparison["flux"] > 0)]
    posterior.sort("flux")
    reference = dict(zip(posterior["id"], posterior["flux"], strict=True))
    band = 100 * np.asarray(posterior["flux_err"] / posterior["flux"])
    top.loglog(posterior["flux"], posterior["flux"], "k--", linewidth=1, label="posterior")
    bottom.set_xscale("log")
    bottom.fill_between(np.asarray(posterior["flux"]), -band, band, color="0.8")
    bottom.axhline(0, color="k", linestyle="--", linewidth=1)
    size = 5 if len(posterior) < 100 else 1.5
    methods = [name for name in dict.fromkeys(comparison["method"]) if name != "posterior"]
    for method, marker in zip(methods, "os^D", strict=False):
        part = comparison[
            (comparison["method"] == method) & np.isin(comparison["id"], posterior["id"])
        ]
        x, y = np.array([reference[id] for id in part["id"]]), np.asarray(part["flux"])
        top.plot(x, y, marker, markersize=size, label=method)
        bottom.plot(x, (100 * (y / x - 1)).clip(-30, 30), marker, markersize=size)
    for axis in (top.yaxis, bottom.xaxis):  # The default mathtext labels are slow to render.
        axis.set_major_formatter(LogFormatter())
        axis.set_minor_formatter(LogFormatter())
    unit = f" ({posterior['flux'].unit})" if posterior["flux"].unit else ""
    top.set_ylabel("Flux")
    top.legend(loc="upper left")
    bottom.set_xlabel(f"Posterior flux{unit}", parse_math=False)
    bottom.set_ylabel("Difference (%, clipped at ±30)")
    return figure


def frame_figure(dataset: CutoutDataset, catalog: Table, targets: Sequence[RequestedPSF]) -> Figure:
    """Draw each chip's image with its stars circled. CCDCHIP 1 is on top, as on the detector."""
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


def mosaic_figure(mosaic: Mosaic, targets: Sequence[RequestedPSF]) -> Figure:
    """Draw each exposure's footprint in mosaic pixels, dashed if the exposure was not an input."""
    figure, (axes,) = _grid(1, mosaic.geometry.shape)
    axes.fill(*_outline(mosaic.geometry), facecolor="none", edgecolor="0.3")
    for exposure in mosaic.inputs:
        chips = [
            np.column_stack(mosaic.geometry.project(*chip.to_sky(*_outline(chip))))
            for chip in exposure.chips.values()
        ]
        fill, line = ("none", "--") if exposure.missing else (("tab:blue", 0.12), "-")
        axes.add_collection(PolyCollection(chips, fc=fill, ec="tab:blue", ls=line, lw=0.8))
    x, y = np.reshape([(star.x, star.y) for star in mosaic.stars], (-1, 2)).T
    _mark(axes, x, y, targets)
    axes.set(aspect="equal", ylabel="Mosaic y (pixels)")
    return figure


def _grid(count: int, shape: tuple[int, int]) -> tuple[Figure, list[Axes]]:
    """Create a figure with one axes for each of `count` chips, whose `shape` is (rows, columns)."""
    across = math.ceil(math.sqrt(count)) if count > 2 else 1
    down = math.ceil(count / across)
    width = max(_WIDTH / across - _LEFT - _PADDING, _MIN_HEIGHT)
    height = float(np.clip(width * shape[0] / shape[1], _MIN_HEIGHT, _MAX_HEIGHT))
    step_x, step_y = width + _LEFT + _PADDING, height + _BELOW + _PADDING
    figure, grid = blank_figure(across * step_x, down * step_y), []
    for row, column in (divmod(index, across) for index in range(count)):
        left, bottom = _LEFT + column * step_x, _BELOW + (down - 1 - row) * step_y
        grid.append(place_axes(figure, left, bottom, width, height))
        for axis in (grid[-1].xaxis, grid[-1].yaxis):
            axis.set_major_locator(MaxNLocator(max(6 // across, 2), steps=[1, 2, 5], integer=True))
    return figure, grid


def _stretched(preview: Array) -> Array:
    """Convert an image to grey RGBA, with an asinh stretch from its 5th to 99.9th percentile."""
    preview = np.where(np.isfinite(preview), preview, np.nan).astype(float)
    known = preview[np.isfinite(preview)]
    low, high = np.percentile(known if known.size else 0, [5, 99.9])
    fractions = (preview - low) / (high - low or 1)
    return to_rgba(np.arcsinh(fractions / _SOFTENING) / np.arcsinh(1 / _SOFTENING), "gray_r")


def _outline(chip: Geometry) -> tuple[Array, Array]:
    """Return x and y of points along a chip's edge, four per side so as to trace distortion."""
    rows, columns = chip.shape
    perimeter = np.linspace(0, 4, 17)
    x = np.interp(perimeter, range(5), [0, columns, columns, 0, 0])
    y = np.interp(perimeter, range(5), [0, 0, rows, rows, 0])
    return x - 0.5, y - 0.5


def _mark(axes: Axes, x: Array, y: Array, targets: Sequence[RequestedPSF]) -> None:
    """Circle the stars at (x, y), and put a cross on each target."""
    axes.scatter(x, y, 260 if len(x) < 100 else 60, "none", edgecolors="tab:red")
    axes.plot([t.x for t in targets], [t.y for t in targets], "X", c="green", mec="w", ms=9)
    for each in targets if len(targets) <= _MAX_NUMBERED else ():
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
