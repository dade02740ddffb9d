"""The figures of a run's stars."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from matplotlib.ticker import LogFormatter

from pixelpsf.images.cutout import Cutout
from pixelpsf.inference.goodness import goodness, normalised_residuals
from pixelpsf.inference.posterior import Posterior
from pixelpsf.psf.plotting import TILE, Sheet, blank, coloured, log_coloured, place_axes
from pixelpsf.psf.raster import Array

_RESIDUAL_LIMIT = 5
_BINS = 25
# The density at the top of a histogram's tile, and the fraction of its height that bars may reach.
_TOP_DENSITY, _BAR_ROOM = 0.7, 0.72
_LEAST_FRACTION = 0.005


class Panel(NamedTuple):
    """One row of a figure: a method's fit to a star."""

    label: str
    cutout: Cutout
    model: Array
    psf: Array


def fits_figure(panels: Sequence[Panel]) -> Figure:
    """Data, model, PSF, residuals and their central histogram. Masked pixels are grey."""
    sampling = f"PSF at {panels[0].cutout.raster.oversampling}x"
    titles = ("Data", "Model", sampling, f"Residual, ±{_RESIDUAL_LIMIT} sigma", "Central residuals")
    sheet = Sheet([panel.label for panel in panels], titles)
    for row, (_, cutout, model, psf) in enumerate(panels):
        noise = np.sqrt(np.median(cutout.variance[cutout.good]))
        floor = np.median(cutout.light[cutout.good]) - 3 * noise
        peak = max((model - cutout.neighbours).max() - floor, 10 * noise)
        for column, image in enumerate((np.where(cutout.good, cutout.data, np.nan), model)):
            sheet.show(row, column, log_coloured(image - floor, peak, noise / peak))
        sheet.show(row, 2, log_coloured(psf, psf.max()))
        residuals = normalised_residuals(cutout, model)
        sheet.show(row, 3, coloured(0.5 + residuals / (2 * _RESIDUAL_LIMIT), "RdBu_r"))
        _histogram(sheet, row, 4, residuals[cutout.good & cutout.raster.central])
        fit = goodness(cutout, model)
        text = f"χ²/pixel {fit['chi2_central'] / fit['n_central']:.2f}\nKS p {fit['ks_p']:.2g}"
        sheet.write(row, 4, (0.5, 0.86), text)
    for tick in (-4, 0, 4):
        sheet.write(len(panels) - 1, 4, (0.5 + tick / (2 * _RESIDUAL_LIMIT), -0.08), str(tick))
    return sheet.figure


def _histogram(sheet: Sheet, row: int, column: int, residuals: Array) -> None:
    """Beside the unit normal that noise alone would give."""
    limits = (-_RESIDUAL_LIMIT, _RESIDUAL_LIMIT)
    density, edges = np.histogram(residuals.clip(*limits), _BINS, limits, density=True)
    across = np.linspace(0, 1, len(edges))
    heights = np.pad(np.minimum(density / _TOP_DENSITY, _BAR_ROOM).repeat(2), 1)
    bars = np.column_stack(sheet.dots(row, column, across.repeat(2), heights))
    sheet.axes.add_artist(Polygon(bars, facecolor="tab:blue", alpha=0.6))
    normal = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    sheet.axes.plot(*sheet.dots(row, column, across, normal / _TOP_DENSITY), "k", linewidth=1)


def variance_figure(posteriors: dict[str, Posterior]) -> Figure:
    """Two draws, and the mean, standard deviation and fractional deviation of all."""
    titles = ("One draw", "Another", "Mean", "Standard deviation", "Over the mean")
    sheet = Sheet(list(posteriors), titles, spare=60)
    for row, posterior in enumerate(posteriors.values()):
        mean, spread = posterior.psf.mean(0), posterior.psf.std(0)
        for column, image in enumerate((posterior.psf[0], posterior.psf[-1], mean, spread)):
            sheet.show(row, column, log_coloured(image, mean.max()))
        fraction = spread / np.maximum(mean, 1e-9)
        sheet.show(row, 4, log_coloured(fraction, 1, _LEAST_FRACTION, "viridis"))
    left, bottom = map(float, sheet.dots(0, len(titles), 0, 0))
    bar = place_axes(sheet.figure, left, bottom, 10, TILE)
    sheet.figure.colorbar(ScalarMappable(LogNorm(_LEAST_FRACTION, 1), "viridis"), bar, format="%g")
    bar.minorticks_off()
    return sheet.figure


def flux_figure(comparison: Table) -> Figure:
    """Each method's flux against the posterior's, with the posterior's own error as a band."""
    figure = blank(816, 550)
    top, bottom = (place_axes(figure, 90, low, 690, 230) for low in (300, 55))
    top.sharex(bottom)
    top.tick_params(which="both", labelbottom=False)
    ours = comparison[(comparison["method"] == "posterior") & (comparison["flux"] > 0)]
    ours.sort("flux")
    reference = dict(zip(ours["id"], ours["flux"], strict=True))
    band = 100 * np.asarray(ours["flux_err"] / ours["flux"])
    top.loglog(ours["flux"], ours["flux"], "k--", linewidth=1, label="posterior")
    bottom.set_xscale("log")
    bottom.fill_between(np.asarray(ours["flux"]), -band, band, color="0.8")
    bottom.axhline(0, color="k", linestyle="--", linewidth=1)
    size = 5 if len(ours) < 100 else 1.5
    methods = [name for name in dict.fromkeys(comparison["method"]) if name != "posterior"]
    for method, marker in zip(methods, "os^D", strict=False):
        part = comparison[(comparison["method"] == method) & np.isin(comparison["id"], ours["id"])]
        x, y = np.array([reference[id] for id in part["id"]]), np.asarray(part["flux"])
        top.plot(x, y, marker, markersize=size, label=method)
        bottom.plot(x, (100 * (y / x - 1)).clip(-30, 30), marker, markersize=size)
    for axis in (top.yaxis, bottom.xaxis):  # The usual labels are typeset, which is slow.
        axis.set_major_formatter(LogFormatter())
        axis.set_minor_formatter(LogFormatter())
    unit = f" ({ours['flux'].unit})" if ours["flux"].unit else ""
    top.set_ylabel("Flux")
    top.legend(loc="upper left")
    bottom.set_xlabel(f"Posterior flux{unit}", parse_math=False)
    bottom.set_ylabel("Difference (%, cut at ±30)")
    return figure
