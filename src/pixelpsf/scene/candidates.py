"""List a frame's candidates for stars, and choose the regions of it that are worth a fit."""

import warnings

import numpy as np
from astropy.table import Table, vstack
from photutils.detection import IRAFStarFinder
from photutils.utils import NoDetectionsWarning

from pixelpsf.images.cutout import COSMIC_RAY, STRAY_LIGHT
from pixelpsf.images.frame import Frame
from pixelpsf.images.status import STATUS_DTYPE, Status
from pixelpsf.psf.grid import Array
from pixelpsf.scene.canvas import Canvas, squares_around, stamps, tiles, whole_chips, within
from pixelpsf.scene.options import Selection
from pixelpsf.scene.peaks import local_maxima, mask_cosmic_rays, values_at
from pixelpsf.scene.psf_model import PSF
from pixelpsf.scene.scene import Scene

# In pixels. For wider stars, the threshold applies to bins in which they would have this FWHM.
_BINNED_FWHM = 3.0
# In cutouts, the side of the square fitted around a candidate. Stars outside a cutout light it too.
_SQUARE_SIDE = 1.5
# This bounds the time: a frame of more pixels is fitted only around its best candidates.
MAX_FITTED_PIXELS = 2_500_000


def _candidate_table(places: Array, status: str, **measured: Array) -> Table:
    """Start a table of candidates at some (chip, x, y), with defaults for what is not measured."""
    chip, x, y = places.T.astype(float)
    columns = {"chip": chip.astype(int), "x": x, "y": y, "status": np.array(status, STATUS_DTYPE)}
    columns |= {"note": np.array("", STATUS_DTYPE), "flux": np.nan, "sky": np.nan}
    columns |= {"snr": 0.0, "priority": 0.0, **measured}
    return Table({name: np.full(len(places), values) for name, values in columns.items()})


def places_of(candidates: Table) -> Array:
    """Return a table's `chip`, `x` and `y` columns as an (n, 3) array of floats."""
    return np.column_stack([candidates[name] for name in ("chip", "x", "y")]).astype(float)


def _iraf_peaks(image: Array, threshold: float, fwhm: float) -> Array:
    """Find (x, y) with the paper's finder. Its shape cuts are off, as they give no reason."""
    finder = IRAFStarFinder(
        threshold, max(fwhm, 1.5), min_separation=3, sharpness_range=None, roundness_range=None
    )
    with warnings.catch_warnings(action="ignore", category=NoDetectionsWarning):
        found = finder(image)
    return np.column_stack([found["x_centroid"], found["y_centroid"]] if found else [[], []])


def detect_candidates(frame: Frame, psf: PSF, limits: Array, selection: Selection) -> Table:
    """Detect every peak of a frame, one tile at a time.

    Parameters
    ----------
    frame : Frame
        The pixels.
    psf : PSF
        The first PSF, for the matched filter.
    limits : ndarray
        The sharpness limits that tell cosmic rays, from `sharpness_limits`.
    selection : Selection
        The finder and its threshold.

    Returns
    -------
    Table
        Sorted by `chip`, `y` and `x`. The `status` is `cosmic_ray`, or else `not_selected`. The
        `flux` is rough, and sources of a high `priority` deserve to be fitted first.
    """
    parts, fwhm = [], psf.psf_grid.fwhm(psf.mean)
    min_flux = selection.threshold / max(1, fwhm / _BINNED_FWHM) / psf.mean.max()
    for canvas, corners in tiles(frame):
        mask_cosmic_rays(canvas, limits)
        noise, hit = np.sqrt(canvas.sky_variance), canvas.mask & (COSMIC_RAY | STRAY_LIGHT) > 0
        if selection.finder == "iraf":
            peaks = _iraf_peaks(canvas.filled() / noise, selection.threshold, fwhm)
            flux = values_at(canvas.light, peaks) / psf.mean.max()
            snr = flux / values_at(noise, peaks) * np.linalg.norm(psf.kernel())
        else:
            scene = Scene.empty(canvas, psf, frame.typical_chip.noise.correlation)
            peaks, flux, snr = scene.detect_sources()
            high = flux > min_flux * values_at(noise, peaks)
            peaks, flux, snr = peaks[high], flux[high], snr[high]
        # What a mask leaves of a cosmic ray can outshine a star, but deserves its fit less.
        priority = snr / (1 + stamps(hit, peaks, 2).sum((1, 2)))
        rays = local_maxima(hit * canvas.light / noise, selection.threshold, 2)
        columns = {"flux": flux * canvas.unit, "snr": snr, "priority": priority}
        sources = _candidate_table(canvas.places(peaks), Status.NOT_SELECTED, **columns)
        table = vstack([sources, _candidate_table(canvas.places(rays), Status.COSMIC_RAY)])
        parts.append(table[within(places_of(table), corners)])
    table = vstack(parts)
    return table[np.lexsort((table["x"], table["y"], table["chip"]))]


def listed_candidates(frame: Frame, listed: Table) -> Table:
    """Make candidates of a table of `chip`, `x`, `y` and perhaps `colour`, in its order."""
    table = _candidate_table(places_of(listed), Status.OFF_FRAME)
    for number, chip in frame.geometry.items():
        on_chip = (table["chip"] == number) & chip.contains(table["x"], table["y"])
        table["status"][on_chip] = Status.NOT_SELECTED
    if "colour" in listed.colnames and np.isfinite(listed["colour"]).any():
        table["colour"] = listed["colour"]
    return table


def make_canvas(frame: Frame, places: Array, psf: PSF, fewest: int) -> tuple[Canvas, Array]:
    """Lay out the whole frame, or squares around the first places if that takes fewer pixels.

    Parameters
    ----------
    frame : Frame
        The pixels.
    places : ndarray
        (n, 3) of 0-based (chip, x, y), most important first.
    psf : PSF
        Its psf_grid sets the size of the squares.
    fewest : int
        The canvas holds at least this many of the places, whatever that costs.

    Returns
    -------
    canvas : Canvas
        The pixels to fit.
    positions : ndarray
        (m, 2), the (x, y) on it of the first m places.
    """
    side, gap = round(_SQUARE_SIDE * psf.psf_grid.cutout_size), psf.psf_grid.cutout_centre
    first = places[: max(fewest, MAX_FITTED_PIXELS // (side + gap) ** 2)]
    budget = max(len(first) * (side + gap) ** 2, MAX_FITTED_PIXELS * (len(first) < len(places)))
    if sum(chip.data.size for chip in frame.chips.values()) <= budget:
        canvas = Canvas.from_regions(frame, whole_chips(frame), gap)
        return canvas, canvas.positions(places, (places[:, :1] == list(frame.chips)).argmax(1))
    canvas = Canvas.from_regions(frame, squares_around(first, side), gap)
    return canvas, canvas.positions(first, np.arange(len(first)))
