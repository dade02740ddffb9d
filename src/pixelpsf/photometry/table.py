"""The rows of `measurements.ecsv`: which fit each target gets, and what it gives."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from astropy.table import Table

from pixelpsf.field.base import Field
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.status import Status
from pixelpsf.photometry.cutout_fit import Measurement
from pixelpsf.photometry.cutout_photometer import CutoutPhotometer, PhotometryImage
from pixelpsf.photometry.relative import relative_fluxes
from pixelpsf.photometry.scene_fit import CORE_FLUX, CORE_NOISE, NO_SOURCES, measure_on_scene
from pixelpsf.psf.grid import Array
from pixelpsf.scene.candidates import coords_of

Row = dict[str, float | int | bool | str]

# In cutout sides: the height of the strips in which targets are taken, for the cache of PSFs.
_STRIP_HEIGHT = 4
# Columns that light curves need of each frame, and that the final table drops.
LIGHT_CURVE_INPUTS = (CORE_FLUX, CORE_NOISE, "filter")
# A bound on cost: a run fits at most so many rows on cutouts, at about a second each.
_MAX_CUTOUT_FITS = 200
_NOTES: dict[str, str] = {
    Status.OFF_FRAME: "it is not on this frame",
    Status.SATURATED: "its core is saturated",
    Status.MASKED: "its core is under flags or a cosmic ray",
    Status.FAILED: "the fit was singular",
    Status.NOT_MEASURED: "the frame could not be read",
}
# The columns in their order, each with what a row that lacks it holds.
_BLANK: Row = {
    "row": 0,
    "status": "",
    "chip": -1,
    **dict.fromkeys(("x", "x_err", "y", "y_err", "ra", "ra_err", "dec", "dec_err"), np.nan),
    "held": False,
    **dict.fromkeys(("flux", "flux_err", "sky", "mag", "mag_err"), np.nan),
    "mag_system": "none",
    **dict.fromkeys(("zero_point", "pixel_area", "enclosed", "norm_radius", "chi2"), np.nan),
    "n_pixels": 0,
    "chi2_central": np.nan,
    "n_central": 0,
    **dict.fromkeys(("mjd", "relative_flux", "relative_flux_err", "transparency"), np.nan),
    "note": "",
    **dict.fromkeys((CORE_FLUX, CORE_NOISE), np.nan),
    "filter": "",
}


def measurement_table(rows: Sequence[Row]) -> Table:
    """Make a table of measurements, with every column and a note on each row that failed."""
    rows = sorted(rows, key=lambda row: row["row"])
    rows = [{"note": _NOTES.get(str(row["status"]), "")} | row for row in rows]
    table = Table()
    for name, blank in _BLANK.items():
        table[name] = np.array([row.get(name, blank) for row in rows], type(blank))
    return table


def add_relative_fluxes(parts: Sequence[Table], comparison: Array | None) -> None:
    """Fill in the columns `relative_flux`, `relative_flux_err` and `transparency`, in place."""
    rows = np.unique(np.concatenate([part["row"] for part in parts]))
    indices = [np.searchsorted(rows, part["row"]) for part in parts]
    flux, noise, x, y = np.full((4, len(rows), len(parts)), np.nan)
    for frame, (part, at) in enumerate(zip(parts, indices, strict=True)):
        x[at, frame], y[at, frame] = part["x"], part["y"]
        flux[at, frame] = part[CORE_FLUX] * part["pixel_area"]
        noise[at, frame] = part[CORE_NOISE] * part["pixel_area"]
    if not (repeated := np.isfinite(flux).sum(1) > 1).any():
        return
    flux[~repeated] = np.nan
    steady = repeated if comparison is None else comparison[rows]
    relative, error, transparency = relative_fluxes(flux, noise, steady, np.dstack([x, y]))
    for frame, (part, at) in enumerate(zip(parts, indices, strict=True)):
        part["relative_flux"], part["relative_flux_err"] = relative[at, frame], error[at, frame]
        part["transparency"] = transparency[frame]


def measure_rows(
    field: Field,
    pixels: PhotometryImage,
    targets: Table,
    resampled: bool,
    n_frames: int = 1,
    known: Array = NO_SOURCES,
) -> list[Row]:
    """Measure point sources' fluxes and positions on one image.

    Few targets, and all of a mosaic's, are fitted on cutouts, and many on the scene. A series needs
    the scene in any case, for the core fluxes that give its light curves.
    """
    listed = np.flatnonzero(targets["row"] >= 0)
    on_cutouts = pixels.frame is None or len(listed) * n_frames <= _MAX_CUTOUT_FITS
    found: dict[int, Measurement] = {}
    if pixels.frame is not None and (n_frames > 1 or not on_cutouts):
        found = dict(enumerate(measure_on_scene(field, pixels.frame, coords_of(targets), known)))
    # In strips, so that neighbours are measured while their PSFs are still at hand.
    strips = targets["y"] // (_STRIP_HEIGHT * field.psf_grid.cutout_size)
    order = np.lexsort((targets["x"][listed], strips[listed], targets["chip"][listed]))
    photometer = CutoutPhotometer(field, pixels, targets[listed])
    for index in order.tolist() if on_cutouts else ():
        measurement, row = photometer.measure(index), int(listed[index])
        of_scene = found[row].columns if row in found else {}
        found[row] = replace(measurement, columns=of_scene | measurement.columns, blend=None)

    rows = []
    for index, measurement in found.items():
        chip = int(targets["chip"][index])
        entry: Row = {"row": int(targets["row"][index]), "status": measurement.status, "chip": chip}
        entry |= _position_columns(measurement, field.chips[chip])
        if measurement.status == Status.OK:
            area = field.chips[chip].pixel_area(*measurement.place[:, None])[0]
            area, point = 1.0 if resampled or np.isnan(area) else area, pixels.zero_points[chip]
            entry |= {"pixel_area": area, "norm_radius": field.norm_radius}
            entry |= {"mag_system": point.system, "held": measurement.covariance is None}
            entry |= measurement.columns | _flux_columns(measurement, point.magnitude, area)
        rows.append(entry)
    return rows


def _position_columns(measurement: Measurement, geometry: Geometry) -> Row:
    """Give the position in pixels and in degrees, with its errors unless it was forced."""
    x, y = measurement.place[:, None]
    ra, dec = geometry.to_sky(x, y)
    row: Row = {"x": x[0], "y": y[0], "ra": ra[0], "dec": dec[0]}
    if (covariance := measurement.covariance) is not None:
        to_sky = geometry.pixel_matrix(x, y)[0] / 3600
        row["x_err"], row["y_err"] = np.sqrt(covariance.diagonal())
        row["ra_err"], row["dec_err"] = np.sqrt((to_sky @ covariance @ to_sky.T).diagonal())
    return row


def _flux_columns(measurement: Measurement, zero_point: float, pixel_area: float) -> Row:
    """Give the flux and, if that is positive and has a zero point, the total magnitude."""
    flux, enclosed = measurement.flux, measurement.columns["enclosed"]
    row: Row = {"flux": flux, "flux_err": measurement.flux_err, "zero_point": zero_point}
    if flux > 0 and np.isfinite(zero_point):
        row["mag"] = zero_point - 2.5 * np.log10(flux * pixel_area / enclosed)
        row["mag_err"] = 2.5 / np.log(10) * measurement.flux_err / flux
    return row
