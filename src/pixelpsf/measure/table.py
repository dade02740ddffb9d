"""Measurements as rows of a table, on the sky and in magnitudes."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Table

from pixelpsf.field.base import Field
from pixelpsf.frames.geometry import Geometry
from pixelpsf.inference.goodness import goodness
from pixelpsf.measure.image import Photometer, Pixels
from pixelpsf.measure.target import Measurement

Row = dict[str, float | int | bool | str]

# In cutouts: the height of the strips in which targets are taken.
_STRIP = 4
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
}


def as_table(rows: Sequence[Row]) -> Table:
    """With all of the columns, in the order of `row`."""
    rows = sorted(rows, key=lambda row: row["row"])
    return Table(
        {
            name: np.array([row.get(name, blank) for row in rows], type(blank))
            for name, blank in _BLANK.items()
        }
    )


def measure_rows(field: Field, pixels: Pixels, targets: Table, resampled: bool) -> list[Row]:
    """For `targets` (`row`, `chip`, `x`, `y`, `colour`) that lie on the field's chips."""
    photometer, rows = Photometer(field, pixels, targets), []
    # In strips, so that neighbours are measured while their PSFs are still at hand.
    strips = targets["y"] // (_STRIP * field.raster.cutout_size)
    for index in np.lexsort((targets["x"], strips, targets["chip"])).tolist():
        measurement, chip = photometer(index), int(targets["chip"][index])
        row: Row = {"row": int(targets["row"][index]), "status": measurement.status, "chip": chip}
        row |= _position(measurement, field.chips[chip])
        if measurement.blend is not None:
            area = field.chips[chip].pixel_area(*measurement.place[:, None])[0]
            area, point = 1.0 if resampled or np.isnan(area) else area, pixels.zero_points[chip]
            row |= {
                "pixel_area": area,
                "norm_radius": field.norm_radius,
                "mag_system": point.system,
            }
            row |= _fit(measurement) | _magnitude(measurement, point.magnitude, area)
        rows.append(row)
    return rows


def _position(measurement: Measurement, geometry: Geometry) -> Row:
    x, y = measurement.place[:, None]
    values = dict(zip(("x", "y", "ra", "dec"), (x, y, *geometry.to_sky(x, y)), strict=True))
    if (covariance := measurement.covariance) is not None:
        to_sky = geometry.pixel_matrix(x, y)[0] / 3600
        variances = np.append(covariance.diagonal(), (to_sky @ covariance @ to_sky.T).diagonal())
        values |= zip([f"{name}_err" for name in values], variances[:, None] ** 0.5, strict=True)
    return {name: float(value[0]) for name, value in values.items()}


def _fit(measurement: Measurement) -> Row:
    blend = measurement.blend
    assert blend is not None
    (light, sky), middle = blend.parts(), blend.cutout.raster.cutout_centre
    return goodness(blend.likelihood.cutout, light + sky) | {
        "held": measurement.covariance is None,
        "flux": measurement.flux,
        "flux_err": measurement.flux_err,
        "sky": sky[middle, middle],
    }


def _magnitude(measurement: Measurement, zero_point: float, pixel_area: float) -> Row:
    assert measurement.blend is not None
    flux, enclosed = measurement.flux, measurement.blend.psf.enclosed
    row: Row = {"zero_point": zero_point, "enclosed": enclosed}
    if flux > 0 and np.isfinite(zero_point):
        row["mag"] = zero_point - 2.5 * np.log10(flux * pixel_area / enclosed)
        row["mag_err"] = 2.5 / np.log(10) * measurement.flux_err / flux
    return row
