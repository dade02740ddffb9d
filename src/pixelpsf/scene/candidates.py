"""A frame's candidates for stars, and the regions of it that are worth a fit."""

import numpy as np
from astropy.table import Table, vstack

from pixelpsf.images.cutout import COSMIC_RAY, STRAY_LIGHT
from pixelpsf.images.frame import Frame
from pixelpsf.images.status import TEXT, Status
from pixelpsf.options.sampling import Selection
from pixelpsf.psf.model import PSF
from pixelpsf.psf.raster import Array
from pixelpsf.scene.canvas import Canvas, owned, squares_around, stamps, tiles, whole_chips
from pixelpsf.scene.peaks import highest_peaks, iraf_peaks, mask_cosmic_rays, values_at
from pixelpsf.scene.scene import Scene

# A peak's height is that of bins in which a star is at most this many wide.
_WIDEST_BINNED = 3.0
# The square that is fitted around a candidate, in cutouts. Stars outside a cutout still light it.
_SQUARE = 1.5
# A frame of more pixels is fitted only around its best candidates.
MOST_FITTED_PIXELS = 2_500_000


def _table(places: Array, status: Array | str, **columns: Array | float) -> Table:
    chip, x, y = places.T.astype(float)
    values = {"chip": chip.astype(int), "x": x, "y": y, "status": np.array(status, TEXT)}
    values |= {"note": np.array("", TEXT), "flux": np.nan, "sky": np.nan}
    values |= {"snr": 0.0, "priority": 0.0} | columns  # type: ignore[operator]
    return Table({name: np.broadcast_to(v, len(places)).copy() for name, v in values.items()})


def places_of(candidates: Table) -> Array:
    return np.column_stack([candidates[name] for name in ("chip", "x", "y")]).astype(float)


def detected(frame: Frame, psf: PSF, flanks: Array, selection: Selection) -> Table:
    """Every peak of a frame. All but its cosmic rays are `not_selected`, until they are fitted."""
    parts, fwhm = [], psf.raster.fwhm(psf.mean)
    least_flux = selection.threshold / max(1, fwhm / _WIDEST_BINNED) / psf.mean.max()
    for canvas, own in tiles(frame):
        mask_cosmic_rays(canvas, flanks)
        noise, hit = np.sqrt(canvas.sky_variance), canvas.mask & (COSMIC_RAY | STRAY_LIGHT) > 0
        scene = Scene.empty(canvas, psf, frame.typical_chip.noise.correlation)
        if selection.finder == "iraf":
            peaks = iraf_peaks(canvas.filled() / noise, selection.threshold, fwhm)
            flux = values_at(canvas.light, peaks) / psf.mean.max()
            snr = flux / values_at(noise, peaks) * np.linalg.norm(psf.kernel())
        else:
            peaks, flux, snr = scene.new_sources()
            high = flux > least_flux * values_at(noise, peaks)
            peaks, flux, snr = peaks[high], flux[high], snr[high]
        # What a mask leaves of a cosmic ray can outshine a star, but deserves its fit less.
        priority = snr / (1 + stamps(hit, peaks, 2).sum((1, 2)))
        rays = highest_peaks(hit * canvas.light / noise, selection.threshold, 2)
        columns = {"flux": flux * canvas.unit, "snr": snr, "priority": priority}
        table = vstack(
            [
                _table(canvas.places(peaks), Status.NOT_SELECTED, **columns),
                _table(canvas.places(rays), Status.COSMIC_RAY),
            ]
        )
        parts.append(table[owned(places_of(table), own)])
    table = vstack(parts)
    return table[np.lexsort((table["x"], table["y"], table["chip"]))]


def from_list(frame: Frame, listed: Table) -> Table:
    """The candidates of a table of `chip`, `x` and `y`."""
    table = _table(places_of(listed), Status.OFF_FRAME)
    for number, chip in frame.geometry.items():
        on_chip = (table["chip"] == number) & chip.contains(table["x"], table["y"])
        table["status"][on_chip] = Status.NOT_SELECTED
    if "colour" in listed.colnames and np.isfinite(listed["colour"]).any():
        table["colour"] = listed["colour"]
    return table


def canvas_for(frame: Frame, places: Array, psf: PSF, fewest: int) -> tuple[Canvas, Array]:
    """The whole frame, or squares around the first `places` if those have fewer pixels.

    Returns it, and the positions on it of the places that it holds, of which there are at least
    `fewest`.
    """
    side, gap = round(_SQUARE * psf.raster.cutout_size), psf.raster.cutout_centre
    first = places[: max(fewest, MOST_FITTED_PIXELS // (side + gap) ** 2)]
    pixels = sum(chip.data.size for chip in frame.chips.values())
    if pixels <= max(
        len(first) * (side + gap) ** 2, MOST_FITTED_PIXELS * (len(first) < len(places))
    ):
        canvas = Canvas.of(frame, whole_chips(frame), gap)
        return canvas, canvas.positions(places, (places[:, :1] == list(frame.chips)).argmax(1))
    canvas = Canvas.of(frame, squares_around(first, side), gap)
    return canvas, canvas.positions(first, np.arange(len(first)))
