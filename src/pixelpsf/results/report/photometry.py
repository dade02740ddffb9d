"""Draw the figures of the photometry: light curves, and the recovery of artificial stars."""

from pathlib import Path

import numpy as np
from astropy.table import Table
from scipy.stats import binned_statistic

from pixelpsf.images.status import Status
from pixelpsf.psf.plotting import FONT_SIZE, blank_figure, place_axes, save_figure

# Maximum number of light curves to plot. Thousands of them would take minutes.
_MAX_LIGHT_CURVES = 200
# The number of artificial stars in each bin of flux, and the maximum number of bins.
_STARS_PER_BIN, _MAX_BINS = 15, 16


def write_light_curves(measurements: Table, folder: Path) -> None:
    """Write `light_curve_<row>.png` for each target with relative fluxes in `measurements.ecsv`.

    Rows that share a name make one curve. Any existing light curves in `folder` are deleted first.
    """
    for stale in folder.glob("light_curve_*.png"):
        stale.unlink()
    if not len(measured := measurements[np.isfinite(measurements["relative_flux"])]):
        return
    titles = [f"Row {row}" for row in measured["row"]]
    if "name" in measured.colnames:
        titles = [name or title for name, title in zip(measured["name"], titles, strict=True)]
    for title in list(dict.fromkeys(titles))[:_MAX_LIGHT_CURVES]:
        curve, figure = measured[np.equal(titles, title)], blank_figure(640, 320)
        axes, times = place_axes(figure, 85, 45, 540, 250), curve["mjd"].value
        if np.isfinite(times).all():
            times, label = times - int(times.min()), f"MJD - {int(times.min())} (UTC)"
        else:
            times, label = np.arange(len(curve)), "Frame"
        flux, error, poor = (
            curve["relative_flux"],
            curve["relative_flux_err"],
            curve["status"] != Status.OK,
        )
        for band in np.unique(curve["filter"]):
            shown = ~poor & (curve["filter"] == band)
            axes.errorbar(times[shown], flux[shown], error[shown], fmt="o", ms=3)
        if poor.any():
            axes.plot(times[poor], flux[poor], "x", color="red", label="poor fit")
            axes.legend(fontsize=FONT_SIZE)
        axes.set_xlabel(label, size=FONT_SIZE)
        axes.set_ylabel("Relative flux", size=FONT_SIZE)
        axes.set_title(title, size=FONT_SIZE, parse_math=False)
        save_figure(figure, folder / f"light_curve_{curve['row'][0]}.png")


def write_completeness(stars: Table, folder: Path) -> None:
    """Write `artificial_stars.png`: the completeness and the bias against the true flux."""
    true, found = stars["flux_true"].value, stars["recovered"].value
    errors = 100 * (stars["flux"].value / true - 1)
    n_bins = int(np.clip(len(true) // _STARS_PER_BIN, 1, _MAX_BINS))
    completeness, edges, _ = binned_statistic(np.log(true), found, "mean", n_bins)
    centres, figure = np.exp((edges[1:] + edges[:-1]) / 2), blank_figure(900, 320)
    left, right = (place_axes(figure, x, 45, 350, 250) for x in (75, 530))
    left.plot(centres, 100 * completeness, "o-", ms=3)
    left.set_ylim(-3, 103)
    right.axhline(0, color="grey", lw=0.5)
    if found.any():
        bias = binned_statistic(np.log(true[found]), errors[found], "median", edges).statistic
        right.plot(true[found], errors[found], ".", ms=2, color="grey")
        right.plot(centres, bias, "o-", ms=3)
    unit = f" ({stars['flux_true'].unit})" if stars["flux_true"].unit else ""
    for axes, label in (left, "Recovered (%)"), (right, "Flux error and its median (%)"):
        axes.set_xscale("log")
        axes.set_xlabel(f"True flux{unit}", size=FONT_SIZE, parse_math=False)
        axes.set_ylabel(label, size=FONT_SIZE)
    save_figure(figure, folder / "artificial_stars.png")
