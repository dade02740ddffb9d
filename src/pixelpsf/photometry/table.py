"""Measurements as rows of a table, on the sky and in magnitudes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from astropy.table import Table

from pixelpsf.field.base import Field
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.status import Status
from pixelpsf.photometry.image import Photometer, Pixels
from pixelpsf.photometry.relative import relative_fluxes
from pixelpsf.photometry.target import CORE, CORE_NOISE, Measurement
from pixelpsf.photometry.together import NO_SOURCES, measure_together
from pixelpsf.psf.raster import Array
from pixelpsf.scene.candidates import places_of

Row = dict[str, float | int | bool | str]

# In cutouts: the height of the strips in which targets are taken.
_STRIP = 4
# Only a run's parts have these columns.
WORKING = (CORE, CORE_NOISE, "filter")
# A run fits at most so many rows one by one, each with a background of its own, at about a second.
_MOST_ALONE = 200
_REASONS: dict[str, str] = {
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
    **dict.fromkeys((CORE, CORE_NOISE), np.nan),
    "filter": "",
}


def as_table(rows: Sequence[Row]) -> Table:
    """With all of the columns, in the order of `row`."""
    rows = sorted(rows, key=lambda row: row["row"])
    rows = [{"note": _REASONS.get(str(row["status"]), "")} | row for row in rows]
    return Table(
        {
            name: np.array([row.get(name, blank) for row in rows], type(blank))
            for name, blank in _BLANK.items()
        }
    )


def with_relative_fluxes(parts: Sequence[Table], comparison: Array | None) -> None:
    """Fill in those of frames in one filter.

    `comparison` says which of the user's rows serve. Without it all do, the negative ones too.
    """
    rows = np.unique(np.concatenate([part["row"] for part in parts]))
    places = [np.searchsorted(rows, part["row"]) for part in parts]
    flux, noise, x, y = np.full((4, len(rows), len(parts)), np.nan)
    for frame, (part, at) in enumerate(zip(parts, places, strict=True)):
        x[at, frame], y[at, frame] = part["x"], part["y"]
        flux[at, frame], noise[at, frame] = (
            part[n] * part["pixel_area"] for n in (CORE, CORE_NOISE)
        )
    if not (repeated := np.isfinite(flux).sum(1) > 1).any():
        return
    flux[~repeated] = np.nan
    steady = repeated if comparison is None else comparison[rows]
    relative, error, transparency = relative_fluxes(flux, noise, steady, np.dstack([x, y]))
    for frame, (part, at) in enumerate(zip(parts, places, strict=True)):
        part["relative_flux"], part["relative_flux_err"] = relative[at, frame], error[at, frame]
        part["transparency"] = transparency[frame]


def measure_rows(
    field: Field,
    pixels: Pixels,
    targets: Table,
    resampled: bool,
    n_frames: int = 1,
    known: Array = NO_SOURCES,
) -> list[Row]:
    """Measure point sources' fluxes and positions on one image.

    Parameters
    ----------
    field : Field
        The image's PSF.
    pixels : Pixels
        The image.
    targets : Table
        With `row`, `chip`, 0-based `x` and `y`, and `colour`; all on the field's chips. Those with
        a negative `row` only serve for comparison.
    resampled : bool
        Whether the image's pixels all have one area.
    n_frames : int
        On how many frames each is to be measured.
    known : ndarray
        Rows of (chip, x, y, flux) of the sources that a series' reference shows.

    Returns
    -------
    list of dict
        Rows of `measurements.ecsv`.
    """
    listed = np.flatnonzero(targets["row"] >= 0)
    few = pixels.frame is None or len(listed) * n_frames <= _MOST_ALONE
    found: dict[int, Measurement] = {}
    if pixels.frame is not None and (n_frames > 1 or not few):
        found = dict(enumerate(measure_together(field, pixels.frame, places_of(targets), known)))
    # In strips, so that neighbours are measured while their PSFs are still at hand.
    strips = targets["y"] // (_STRIP * field.raster.cutout_size)
    order = np.lexsort((targets["x"][listed], strips[listed], targets["chip"][listed]))
    photometer = Photometer(field, pixels, targets[listed])
    for index in order.tolist() if few else ():
        alone, row = photometer(index), int(listed[index])
        fit = (found[row].fit if row in found else {}) | alone.fit
        found[row] = replace(alone, fit=fit, blend=None)

    rows = []
    for index, measurement in found.items():
        chip = int(targets["chip"][index])
        entry: Row = {"row": int(targets["row"][index]), "status": measurement.status, "chip": chip}
        entry |= _position(measurement, field.chips[chip])
        if measurement.status == Status.OK:
            area = field.chips[chip].pixel_area(*measurement.place[:, None])[0]
            area, point = 1.0 if resampled or np.isnan(area) else area, pixels.zero_points[chip]
            entry |= {"pixel_area": area, "norm_radius": field.norm_radius}
            entry |= {"mag_system": point.system, "held": measurement.covariance is None}
            entry |= measurement.fit | _brightness(measurement, point.magnitude, area)
        rows.append(entry)
    return rows


def _position(measurement: Measurement, geometry: Geometry) -> Row:
    x, y = measurement.place[:, None]
    values = dict(zip(("x", "y", "ra", "dec"), (x, y, *geometry.to_sky(x, y)), strict=True))
    if (covariance := measurement.covariance) is not None:
        to_sky = geometry.pixel_matrix(x, y)[0] / 3600
        variances = np.append(covariance.diagonal(), (to_sky @ covariance @ to_sky.T).diagonal())
        values |= zip([f"{name}_err" for name in values], variances[:, None] ** 0.5, strict=True)
    return {name: float(value[0]) for name, value in values.items()}


def _brightness(measurement: Measurement, zero_point: float, pixel_area: float) -> Row:
    flux, enclosed = measurement.flux, measurement.fit["enclosed"]
    row: Row = {"flux": flux, "flux_err": measurement.flux_err, "zero_point": zero_point}
    if flux > 0 and np.isfinite(zero_point):
        row["mag"] = zero_point - 2.5 * np.log10(flux * pixel_area / enclosed)
        row["mag_err"] = 2.5 / np.log(10) * measurement.flux_err / flux
    return row
