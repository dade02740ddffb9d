"""A picture of each target that was measured on several frames."""

from pathlib import Path

import numpy as np
from astropy.table import Table

from pixelpsf.psf.plotting import FONT_SIZE, blank, place_axes, save_figure

# A catalogue of thousands would take minutes to draw.
_MOST_CURVES = 200


def write_light_curves(measurements: Table, folder: Path) -> None:
    for stale in folder.glob("light_curve_*.png"):
        stale.unlink()
    if not len(measured := measurements[np.isfinite(measurements["relative_flux"])]):
        return
    for curve in measured.group_by("row").groups[:_MOST_CURVES].groups:
        figure, row = blank(640, 320), curve["row"][0]
        axes, times = place_axes(figure, 85, 45, 540, 250), curve["mjd"].value
        if np.isfinite(times).all():
            times, label = times - int(times.min()), f"MJD - {int(times.min())} (UTC)"
        else:
            times, label = np.arange(len(curve)), "Frame"
        axes.errorbar(times, curve["relative_flux"], curve["relative_flux_err"], fmt="o", ms=3)
        axes.set_xlabel(label, size=FONT_SIZE)
        axes.set_ylabel("Relative flux", size=FONT_SIZE)
        axes.set_title(f"Row {row}", size=FONT_SIZE)
        save_figure(figure, folder / f"light_curve_{row}.png")
