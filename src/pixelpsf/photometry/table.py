"""The tables of targets and of measurements, and the columns that are derived from the fits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from pixelpsf.images.geometry import Geometry
from pixelpsf.images.status import Status
from pixelpsf.images.zero_points import ZeroPoint
from pixelpsf.photometry.relative import relative_fluxes
from pixelpsf.psf.grid import Array

# The signal to noise that defines `limiting_mag`.
_LIMITING_SNR = 5.0
_NOTES: dict[str, str] = {
    Status.OFF_FRAME: "it is not on this frame",
    Status.SATURATED: "its core is saturated",
    Status.MASKED: "its core is covered by flagged pixels or a cosmic ray",
    Status.FAILED: "the fit was singular",
    Status.NOT_MEASURED: "the frame could not be read",
}
# These columns are inputs to others, and the final table drops them. `core` is the flux within a
# small aperture, `core_noise` its photon noise, and `blank_err` the error of a flux of zero.
# `detection_err` is the flux's error without the term for unresolved companions.
WORKING_COLUMNS = ("core", "core_noise", "blank_err", "detection_err", "xy_correlation")
# The columns in their order, each with the value of a row that has no flux.
_BLANK: dict[str, Any] = {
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
    "filter": "",
    **dict.fromkeys(("fwhm", "bjd_tdb", "limiting_mag", "gain", *WORKING_COLUMNS), np.nan),
}


def target_table(coords: Array, **columns: Any) -> Table:
    """Make a table of targets at rows of (chip, x, y), with defaults for the other `columns`."""
    chip, x, y = coords[:, :3].T
    defaults: dict[str, Any] = {"row": np.arange(len(x)), "colour": np.nan, "forced": False}
    columns = {"chip": chip.astype(int), "x": x, "y": y, **defaults, **columns}
    return Table({name: np.broadcast_to(values, len(coords)) for name, values in columns.items()})


def has_flux(table: Table) -> Array:
    """Return which rows of a table of measurements have a flux."""
    return np.isin(table["status"], (Status.OK, Status.POOR_FIT))


def complete(table: Table) -> Table:
    """Give a table all the columns of a measurement. Rows with no flux keep only their position."""
    result, measured = {}, has_flux(table)
    for name, blank in _BLANK.items():
        values = table[name].value if name in table.colnames else np.full(len(table), blank)
        kept = measured | (name in ("row", "status", "chip", "x", "y"))
        result[name] = np.where(kept, values, blank).astype(type(blank))
    notes = zip(result["status"], result["note"], strict=True)
    result["note"] = np.array([_NOTES.get(status, note) for status, note in notes], str)
    return Table(result, copy=False)


def unfitted(targets: Table, status: Status) -> Table:
    """Make the measurements of some targets that have a `status` and a position, but no flux."""
    position = {name: targets[name] for name in ("row", "chip", "x", "y")}
    return complete(Table(position | {"status": np.full(len(targets), status)}))


def unmeasured(rows: Any, status: Status) -> Table:
    """Make the measurements of some row numbers that have a `status` but no position or flux."""
    return complete(Table({"row": np.array(rows, int), "status": np.full(len(rows), status)}))


def calibrate(
    table: Table, nominal: Table, geometry: Geometry, point: ZeroPoint, resampled: bool
) -> None:
    """Fill in the sky positions and the magnitudes of one chip's measurements, in place.

    `nominal` has the `x` and `y` at which the chip's WCS gives each row's true RA and Dec.
    """
    x, y, measured = nominal["x"].value, nominal["y"].value, has_flux(table)
    table["ra"], table["dec"] = geometry.to_sky(x, y)
    errors = np.column_stack([table["x_err"], table["y_err"]])
    correlations = np.where(np.eye(2), 1, table["xy_correlation"].value[:, None, None])
    to_sky = geometry.pixel_matrix(x, y) * errors[:, None] / 3600
    table["ra_err"], table["dec_err"] = (
        np.einsum("nab,nbc,nac->an", to_sky, correlations, to_sky) ** 0.5
    )

    area = np.ones(len(table)) if resampled else np.nan_to_num(geometry.pixel_area(x, y), nan=1)
    table["pixel_area"] = np.where(measured, area, np.nan)
    table["zero_point"] = np.where(measured, point.magnitude, np.nan)
    table["mag_system"] = np.where(measured, point.system, "none")
    flux = np.where((table["flux"] > 0) & np.isfinite(point.magnitude), table["flux"], np.nan)
    for name, value in {"mag": flux, "limiting_mag": _LIMITING_SNR * table["blank_err"]}.items():
        table[name] = point.magnitude - 2.5 * np.log10(value * area / table["enclosed"])
    table["mag_err"] = 2.5 / np.log(10) * table["flux_err"] / flux


def add_relative_fluxes(
    parts: Sequence[Table], keys: Sequence[Array], steady: Array | None
) -> None:
    """Fill in `relative_flux`, `relative_flux_err` and `transparency`, in place.

    `parts` are the measurements on each frame of one filter. In `keys`, the rows of one source have
    the same number on every frame. `steady` lists the comparison stars' keys; by default all are.
    """
    sources = np.unique(np.concatenate(keys))
    indices = [np.searchsorted(sources, each) for each in keys]
    flux, noise, x, y = np.full((4, len(sources), len(parts)), np.nan)
    trusted = np.zeros(flux.shape, bool)
    for frame, (part, at) in enumerate(zip(parts, indices, strict=True)):
        x[at, frame], y[at, frame] = part["x"], part["y"]
        flux[at, frame] = part["core"] * part["pixel_area"]
        noise[at, frame] = part["core_noise"] * part["pixel_area"]
        trusted[at, frame] = part["status"] == Status.OK
    if not (repeated := np.isfinite(flux).sum(1) > 1).any():
        return
    flux[~repeated] = np.nan
    is_steady = repeated if steady is None else np.isin(sources, steady)
    relative, error, transparency = relative_fluxes(
        flux, noise, is_steady, np.dstack([x, y]), trusted
    )
    for frame, (part, at) in enumerate(zip(parts, indices, strict=True)):
        part["relative_flux"], part["relative_flux_err"] = relative[at, frame], error[at, frame]
        part["transparency"] = transparency[frame]
