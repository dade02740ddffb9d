"""Use of a mosaic's stars and weight map to infer its drizzle settings and to test its PSF."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.field.mosaic.drizzler import InputFlags, OutputGrid
from pixelpsf.field.mosaic.field import MosaicField
from pixelpsf.field.mosaic.image import MosaicImage
from pixelpsf.field.mosaic.model import Mosaic, Registration, StarCheck
from pixelpsf.field.mosaic.pixmap import local_pixmaps
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.data_quality import UNUSABLE
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.psf.grid import Array, PSFGrid

# A star's cutout, and its (x, y) in the mosaic's 0-based pixels.
StarCutout = tuple[Cutout, Array]

# Half width, in mosaic pixels, of the window in which the weight map is compared with the flags,
# and radius of the star's core, which is excluded because some weights depend on the flux.
_WEIGHT_REACH, _CORE_RADIUS = 32, 5
# Number of the most common data-quality values that are tested. Rarer values have too few pixels.
_MAX_FLAG_VALUES = 12
# Pixels below this fraction of the maximum weight lie at an exposure's edge and are excluded.
_MIN_COVERAGE = 0.2
# Quantile that estimates the weight of unflagged pixels. Flags only reduce weight, so it is > 0.5.
_FULL_WEIGHT_QUANTILE = 0.6
# Minimum distance, in sigma, of a flag's regression slope from 0.5, to classify it as 0 or 1.
_FLAG_SIGMA = 3
# Minimum residual shift, in input pixels, whose blurring of the PSF is detectable in the stars.
_MIN_RESIDUAL_SHIFT = 0.04
# Mean WCS offsets, in FWHM, above which a global shift of the mosaic is possible, and certain.
_POSSIBLE_SHIFT, _CERTAIN_SHIFT = 0.025, 0.1
# A more complex registration must reduce the chi-square below this fraction of a simpler one's.
_CHI2_RATIO = 0.9
# Fractional error added to each pixel's flux, which limits the weight of the brightest star.
NOISE_FLOOR = 0.01


def infer_good_bits(mosaic: Mosaic, flags: InputFlags, image: MosaicImage, positions: Array) -> int:
    """Infer from a mosaic's weight map the mask of data-quality bits that the drizzle kept.

    Few headers record the mask, and pipelines keep hot pixels that AstroDrizzle by default drops.
    Around each mosaic position (n, 2), the missing weight is regressed on the weight of the input
    pixels with each flag value. A slope of 0 means that the pixels were kept, and 1 that they were
    dropped. Bits without a clear result keep their value in `mosaic.kept_flags`.
    """
    grid = OutputGrid(2 * _WEIGHT_REACH + 1, 1, mosaic.drizzling)
    axis = np.arange(-_WEIGHT_REACH, _WEIGHT_REACH + 1)
    windows, counts = [], Counter[int]()
    for x, y in positions.round().astype(int).tolist():
        weights = image.weights(x, y, _WEIGHT_REACH)
        if weights is not None and (pixmaps := local_pixmaps(mosaic, x, y, _WEIGHT_REACH)):
            stamps = [grid.stamp(pixmap, flags) for pixmap in pixmaps]
            counts.update(np.concatenate([s.flags[s.flags > 0] for s in stamps]).tolist())
            windows.append((weights, stamps))
    values, rows = [value for value, _ in counts.most_common(_MAX_FLAG_VALUES)], []
    for weights, stamps in windows if values else ():
        parts = []
        for stamp in stamps:  # Sum the weight of all pixels, and of those with each flag value.
            selected = np.column_stack([stamp.flags >= 0, stamp.flags[:, None] == values])
            parts.append(stamp.pixmap.exposure.weight * grid.overlaps(stamp) @ selected)
        full, *flagged = grid.sum_cells(np.sum(parts, 0))
        usable = (full > _MIN_COVERAGE * full.max()) & np.isfinite(weights)
        usable &= np.hypot(axis, axis[:, None]) > _CORE_RADIUS
        ratio = weights[usable] / full[usable]
        if usable.any() and (typical := np.quantile(ratio, _FULL_WEIGHT_QUANTILE)) > 0:
            fractions = [part[usable] / full[usable] for part in flagged]
            rows.append([1 - ratio / typical, np.ones_like(ratio), *fractions])
    return _regress_flags(np.hstack(rows), values, mosaic.kept_flags) if rows else mosaic.kept_flags


def _regress_flags(rows: Array, values: list[int], good_bits: int) -> int:
    """Update `good_bits` by regressing `rows[0]` (missing weight) on ones and flagged weights."""
    missing, design = rows[0], rows[1:].T
    inverse = np.linalg.inv(design.T @ design + 1e-9 * np.eye(design.shape[1]))
    slopes = inverse @ design.T @ missing
    errors = np.std(missing - design @ slopes) * np.sqrt(inverse.diagonal())
    for value, slope, error in zip(values, slopes[1:], errors[1:], strict=True):
        if abs(slope) + _FLAG_SIGMA * error < 0.5 and not value & UNUSABLE:
            good_bits |= value
        elif abs(slope - 1) + _FLAG_SIGMA * error < 0.5 and value.bit_count() == 1:
            good_bits &= ~value
    return good_bits


def cut_stars(
    mosaic: Mosaic, image: MosaicImage, positions: Array, psf_grid: PSFGrid
) -> list[StarCutout]:
    """Cut out stars at 0-based mosaic positions (n, 2), skipping any with unmeasurable noise."""
    stars, size = [], psf_grid.cutout_size
    for position in positions:
        x, y = position
        with suppress(InputError):
            frame, origin = image.around(x, y, 3 * size // 2, exposure_time_at(mosaic, x, y))
            chip = frame.with_star_noise(photon_factor=1, floor=NOISE_FLOOR, jitter=0).typical_chip
            corner = position.round().astype(int) - psf_grid.cutout_centre
            cutout = chip.cutout(tuple((corner - origin).tolist()), size)
            stars.append((replace(cutout, corner=tuple(corner.tolist())), position))
    return stars


def exposure_time_at(mosaic: Mosaic, x: float, y: float) -> float | None:
    """Return the total exposure time in seconds at a mosaic position, or None if unknown."""
    return sum(each.exposure.time or 0 for each in local_pixmaps(mosaic, x, y)) or None


def check_stars(field: MosaicField, stars: list[StarCutout], unseen: bool) -> list[StarCheck]:
    """Fit each star of a mosaic with the mean PSF at its position, skipping fits that fail.

    If `unseen` is true, each star is first left out of the inputs' fields.
    """
    checks = []
    for cutout, (x, y) in stars:
        with suppress(InputError):
            psf, likelihood = field.expected(x, y, unseen), Likelihood(cutout)
            parameters = likelihood.fit(psf)
            model = likelihood.model(psf, parameters)
            central = cutout.good & cutout.psf_grid.central
            misfit = np.where(central, cutout.data - model, 0)
            chi2 = np.square(misfit * cutout.inverse_error).sum() / central.sum()
            residual = np.linalg.norm(misfit) / np.linalg.norm((model - parameters[3])[central])
            position = cutout.centre + parameters[:2]
            numbers = map(float, (*position, parameters[2], chi2, residual))
            # Only what a mosaic's file stores is kept, so that it gives the same verdict later.
            stored = Cutout(cutout.data, cutout.variance, cutout.mask, corner=cutout.corner)
            checks.append(StarCheck(stored, model, psf, *numbers))
    return checks


def choose_registration(field: MosaicField, stars: list[StarCutout], fwhm: float) -> Mosaic:
    """Return the field's mosaic with the `Registration` whose PSFs fit the stars best."""
    mosaic = field.mosaic
    shifted = replace(mosaic, registration=Registration.SHIFTED)
    found = [(each, xy) for _, xy in stars for each in local_pixmaps(shifted, *xy)]
    residual_shift = max((np.hypot(*each.input_shift) for each, _ in found), default=0)
    offsets = [each.exposure.alignment.offset(xy) for each, xy in found] or [np.zeros(2)]
    shift = np.hypot(*np.mean(offsets, 0)) / fwhm
    # Try only the registrations that the measured alignments allow. `fwhm` is in mosaic pixels.
    possible = {
        Registration.SAME: shift < _CERTAIN_SHIFT,
        Registration.SHIFTED: shift > _POSSIBLE_SHIFT,
        Registration.REALIGNED: residual_shift > _MIN_RESIDUAL_SHIFT,
    }
    registrations = [registration for registration in possible if possible[registration]]
    if registrations == [Registration.SAME]:
        return mosaic
    best, best_chi2 = mosaic, np.inf
    for registration in registrations:
        trial = replace(mosaic, registration=registration)
        checks = check_stars(replace(field, mosaic=trial), stars, False)
        if checks and registration is not Registration.SAME:
            trial, moved = _recentre(trial, checks, stars)
            checks = check_stars(replace(field, mosaic=trial), moved, False)
        chi2 = np.exp(np.log([check.chi2 for check in checks]).mean()) if checks else np.inf
        if chi2 < _CHI2_RATIO * best_chi2:
            best, best_chi2 = trial, chi2
    return best


def _recentre(
    mosaic: Mosaic, checks: list[StarCheck], stars: list[StarCutout]
) -> tuple[Mosaic, list[StarCutout]]:
    """Move the stars and the alignments by the mean offset of the PSF fits from the centroids."""
    positions = {cutout.corner: position for cutout, position in stars}
    moves = [(check.x, check.y) - positions[check.cutout.corner] for check in checks]
    move = np.average(moves, 0, [1 / check.residual**2 for check in checks])
    inputs = [replace(each, alignment=each.alignment.moved(move)) for each in mosaic.inputs]
    return replace(mosaic, inputs=inputs), [(cutout, xy + move) for cutout, xy in stars]
