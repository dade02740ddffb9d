"""List the candidate stars of a frame, and choose which regions of the frame to fit."""

import warnings

import numpy as np
from astropy.table import Table, vstack

from pixelpsf.images.cutout import COSMIC_RAY, STRAY_LIGHT
from pixelpsf.images.frame import Frame
from pixelpsf.images.status import STATUS_DTYPE, Status
from pixelpsf.psf.grid import Array
from pixelpsf.scene.canvas import Canvas, squares_around, stamps, tiles, whole_chips, within
from pixelpsf.scene.options import Selection
from pixelpsf.scene.peaks import local_maxima, mask_cosmic_rays, values_at
from pixelpsf.scene.psf_model import PSF
from pixelpsf.scene.scene import Scene

# For stars with a larger FWHM (pixels), the detection threshold is as if binned to this FWHM.
_BINNED_FWHM = 3.0
# The side of the square fitted around a candidate, in cutout widths. It exceeds 1 because sources
# outside a cutout also add light to the cutout.
_SQUARE_SIDE = 1.5
# For speed, a frame with more pixels than this is fitted only around its best candidates.
MAX_FITTED_PIXELS = 2_500_000


def _candidate_table(coords: Array, status: str, **measured: Array) -> Table:
    """Create a table of candidates at rows of (chip, x, y), with defaults in unmeasured columns."""
    chip, x, y = coords.T.astype(float)
    columns = {"chip": chip.astype(int), "x": x, "y": y, "status": np.array(status, STATUS_DTYPE)}
    columns |= {"note": np.array("", STATUS_DTYPE), "flux": np.nan, "sky": np.nan}
    columns |= {"snr": 0.0, "priority": 0.0, **measured}
    return Table({name: np.full(len(coords), values) for name, values in columns.items()})


def coords_of(candidates: Table) -> Array:
    """Return a table's `chip`, `x` and `y` columns as an (n, 3) array of floats."""
    return np.column_stack([candidates[name] for name in ("chip", "x", "y")]).astype(float)


def _iraf_peaks(image: Array, threshold: float, fwhm: float) -> Array:
    """Return the (x, y) of the peaks found by IRAFStarFinder, the finder of Stone et al."""
    from photutils.detection import IRAFStarFinder  # photutils is slow to import.
    from photutils.utils import NoDetectionsWarning

    # The shape cuts are disabled, because they drop sources without recording a reason.
    finder = IRAFStarFinder(
        threshold, max(fwhm, 1.5), min_separation=3, sharpness_range=None, roundness_range=None
    )
    with warnings.catch_warnings(action="ignore", category=NoDetectionsWarning):
        found = finder(image)
    return np.column_stack([found["x_centroid"], found["y_centroid"]] if found else [[], []])


def detect_candidates(frame: Frame, psf: PSF, limits: Array, selection: Selection) -> Table:
    """Detect all peaks of a frame, one tile at a time, and return them sorted by chip, y and x.

    The `limits` from `sharpness_limits` identify cosmic rays, which get the status `cosmic_ray`;
    other peaks get `not_selected`. `flux` is approximate, and `priority` sets the fitting order.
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
        # Partly masked cosmic rays can be brighter than stars, so rank them lower.
        priority = snr / (1 + stamps(hit, peaks, 2).sum((1, 2)))
        rays = local_maxima(hit * canvas.light / noise, selection.threshold, 2)
        columns = {"flux": flux * canvas.unit, "snr": snr, "priority": priority}
        sources = _candidate_table(canvas.coords(peaks), Status.NOT_SELECTED, **columns)
        table = vstack([sources, _candidate_table(canvas.coords(rays), Status.COSMIC_RAY)])
        parts.append(table[within(coords_of(table), corners)])
    table = vstack(parts)
    return table[np.lexsort((table["x"], table["y"], table["chip"]))]


def listed_candidates(frame: Frame, listed: Table) -> Table:
    """Convert a star list (`chip`, `x`, `y`, optional `colour`) to candidates, in list order."""
    table = _candidate_table(coords_of(listed), Status.OFF_FRAME)
    for number, chip in frame.geometry.items():
        on_chip = (table["chip"] == number) & chip.contains(table["x"], table["y"])
        table["status"][on_chip] = Status.NOT_SELECTED
    if "colour" in listed.colnames and np.isfinite(listed["colour"]).any():
        table["colour"] = listed["colour"]
    return table


def make_canvas(frame: Frame, coords: Array, psf: PSF, min_count: int) -> tuple[Canvas, Array]:
    """Copy the pixels to fit into one array: the frame, or squares around `coords` if smaller.

    `coords` are (n, 3) rows of (chip, x, y), most important first. The canvas covers the first m of
    them, and at least `min_count` even if that exceeds `MAX_FITTED_PIXELS`. Return the canvas and
    the (m, 2) positions of those rows on it.
    """
    side, gap = round(_SQUARE_SIDE * psf.psf_grid.cutout_size), psf.psf_grid.cutout_centre
    first = coords[: max(min_count, MAX_FITTED_PIXELS // (side + gap) ** 2)]
    budget = max(len(first) * (side + gap) ** 2, MAX_FITTED_PIXELS * (len(first) < len(coords)))
    if sum(chip.data.size for chip in frame.chips.values()) <= budget:
        canvas = Canvas.from_regions(frame, whole_chips(frame), gap)
        return canvas, canvas.positions(coords, (coords[:, :1] == list(frame.chips)).argmax(1))
    canvas = Canvas.from_regions(frame, squares_around(first, side), gap)
    return canvas, canvas.positions(first, np.arange(len(first)))
