"""The figures of a run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from astropy.table import Table
from astropy.visualization import AsinhStretch, ImageNormalize
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy import stats

from pixelpsf.conventions import Array
from pixelpsf.frames.cutout import Cutout
from pixelpsf.frames.dataset import CutoutDataset
from pixelpsf.inference.goodness import goodness, normalised_residuals
from pixelpsf.inference.posterior import Posterior
from pixelpsf.plotting import panel_grid, show_log

_RESIDUAL_LIMIT = 5
_LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}


@dataclass(frozen=True, eq=False)
class Panel:
    """One row of a figure: a method's fit to a star."""

    label: str
    cutout: Cutout
    model: Array
    psf: Array


def _title_columns(row: Sequence[Axes], titles: Sequence[str]) -> None:
    for axes, title in zip(row, titles, strict=True):
        axes.set_title(title, fontsize=9)


def fits_figure(panels: Sequence[Panel]) -> Figure:
    """Data, model, PSF, residuals and their central histogram. Masked pixels are grey."""
    figure, grid = panel_grid(len(panels), 5)
    psf = f"PSF at {panels[0].cutout.raster.oversampling}x"
    _title_columns(grid[0], ("Data", "Model", psf, "Residual, ±5 sigma", "Central residuals"))
    edges = np.linspace(-_RESIDUAL_LIMIT, _RESIDUAL_LIMIT, 26)
    for row, panel in zip(grid, panels, strict=True):
        cutout = panel.cutout
        noise = np.sqrt(np.median(cutout.variance[cutout.good]))
        floor = np.median(cutout.light[cutout.good]) - 3 * noise
        peak = max((panel.model - cutout.neighbours).max() - floor, 10 * noise)
        row[0].set_ylabel(panel.label, fontsize=9)
        show_log(row[0], np.where(cutout.good, cutout.data - floor, np.nan), peak, noise / peak)
        show_log(row[1], panel.model - floor, peak, noise / peak)
        show_log(row[2], panel.psf, panel.psf.max())
        residuals = normalised_residuals(cutout, panel.model)
        row[3].set_facecolor("0.6")
        row[3].imshow(residuals, "RdBu_r", vmin=edges[0], vmax=edges[-1], origin="lower")
        central = residuals[cutout.good & cutout.raster.central].clip(edges[0], edges[-1])
        row[4].hist(
            central, edges, density=True, histtype="stepfilled", color="tab:blue", alpha=0.6
        )
        row[4].plot(edges, stats.norm.pdf(edges), "k", linewidth=1)
        fit = goodness(cutout, panel.model)
        text = f"χ²/pixel {fit['chi2_central'] / fit['n_central']:.2f}\nKS p {fit['ks_p']:.2g}"
        row[4].text(
            0.04, 0.96, text, transform=row[4].transAxes, va="top", fontsize=8, bbox=_LABEL_BOX
        )
        row[4].set(ylim=(0, 0.7), box_aspect=1)
    grid[-1, 4].set_xticks([-4, 0, 4])
    return figure


def variance_figure(posteriors: dict[str, Posterior]) -> Figure:
    """Two draws, and the mean, standard deviation and fractional deviation of all."""
    figure, grid = panel_grid(len(posteriors), 5)
    _title_columns(grid[0], ("One draw", "Another", "Mean", "Standard deviation", "Over the mean"))
    for row, (label, posterior) in zip(grid, posteriors.items(), strict=True):
        mean, spread = posterior.psf.mean(0), posterior.psf.std(0)
        row[0].set_ylabel(label, fontsize=9)
        for axes, image in zip(
            row, (posterior.psf[0], posterior.psf[-1], mean, spread), strict=False
        ):
            show_log(axes, image, mean.max())
        fraction = (spread / np.maximum(mean, 1e-9)).clip(0.005, 1)
        image = row[4].imshow(fraction, "viridis", LogNorm(0.005, 1), origin="lower")
    figure.colorbar(image, ax=grid[:, 4], format="%g")
    return figure


def frame_figure(dataset: CutoutDataset, catalog: Table) -> Figure:
    """Each chip with its stars circled; CCDCHIP 1 is on top, as on the detector."""
    rows, columns = next(iter(dataset.geometry.values())).shape
    across = int(np.ceil(np.sqrt(len(dataset.geometry)))) if len(dataset.geometry) > 2 else 1
    down = -(-len(dataset.geometry) // across)
    height = float(np.clip(7.5 * rows / columns, 1.5, 7)) / across
    figure = Figure((8, height * down + 0.5), layout="constrained")
    for place, (chip, geometry) in enumerate(sorted(dataset.geometry.items()), 1):
        axes = figure.add_subplot(down, across, place)
        preview = np.ma.masked_invalid(dataset.previews[chip].astype(float))
        low, high = np.percentile(preview.compressed() if preview.count() else 0, [5, 99.9])
        scale = ImageNormalize(
            vmin=low, vmax=high if high > low else low + 1, stretch=AsinhStretch(0.05)
        )
        extent = (-0.5, geometry.shape[1] - 0.5, -0.5, geometry.shape[0] - 0.5)
        axes.set_facecolor("lavender")
        axes.imshow(preview, "gray_r", scale, origin="lower", extent=extent)
        here = catalog[catalog["chip"] == chip]
        stars = here[here["status"] == "ok"]
        others = here[np.isin(here["status"], ("blend", "extended", "poor_fit", "saturated"))]
        axes.scatter(
            stars["x"],
            stars["y"],
            260 if len(stars) < 100 else 60,
            facecolors="none",
            edgecolors="tab:red",
        )
        axes.scatter(
            others["x"],
            others["y"],
            60 if len(others) < 200 else 12,
            "none",
            marker="s",
            edgecolors="tab:blue",
            linewidths=0.6,
        )
        axes.set(xlim=extent[:2], ylim=extent[2:], ylabel=f"Chip {chip}")
    return figure


def flux_figure(comparison: Table) -> Figure:
    """Each method's flux against the posterior's, with the posterior's own error as a band."""
    figure = Figure((8, 5.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    ours = comparison[(comparison["method"] == "posterior") & (comparison["flux"] > 0)]
    ours.sort("flux")
    reference = dict(zip(ours["id"], ours["flux"], strict=True))
    band = 100 * np.asarray(ours["flux_err"] / ours["flux"])
    top.loglog(ours["flux"], ours["flux"], "k--", linewidth=1, label="posterior")
    bottom.fill_between(np.asarray(ours["flux"]), -band, band, color="0.8")
    bottom.axhline(0, color="k", linestyle="--", linewidth=1)
    size = 5 if len(ours) < 100 else 1.5
    methods = [name for name in dict.fromkeys(comparison["method"]) if name != "posterior"]
    for method, marker in zip(methods, "os^D", strict=False):
        part = comparison[(comparison["method"] == method) & np.isin(comparison["id"], ours["id"])]
        x, y = np.array([reference[id] for id in part["id"]]), np.asarray(part["flux"])
        top.plot(x, y, marker, markersize=size, label=method)
        bottom.plot(x, (100 * (y / x - 1)).clip(-30, 30), marker, markersize=size)
    unit = f" ({ours['flux'].unit})" if ours["flux"].unit else ""
    top.set_ylabel(f"Flux{unit}", parse_math=False)
    top.legend()
    bottom.set_xlabel(f"Posterior flux{unit}", parse_math=False)
    bottom.set_ylabel("Difference (%, cut at ±30)")
    return figure
