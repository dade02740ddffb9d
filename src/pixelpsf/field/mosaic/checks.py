"""What a mosaic's own stars and weight map show: its good bits, its registration, and our fit."""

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

# In the mosaic's pixels: the weight map is compared with the flags this far around each star, but
# for its core, where some weights follow the light.
_WEIGHT_REACH, _CORE_RADIUS = 32, 5
# Only the commonest values of the flags have pixels enough to tell.
_MAX_FLAG_VALUES = 12
# Pixels with under this fraction of the full weight are at an exposure's edge, and are left out.
_MIN_COVERAGE = 0.2
# Flags only take weight away, so a whole one lies a little above the median.
_FULL_WEIGHT_QUANTILE = 0.6
# A flag's fraction of lost weight must be this many sigma from a half, to be taken for 0 or for 1.
_FLAG_SIGMA = 3
# In input pixels. Residual shifts below this blur a PSF by less than stars can show.
_MIN_RESIDUAL_SHIFT = 0.04
# In FWHM: what centroids leave uncertain of a mosaic's shift, and what they cannot be off by.
_POSSIBLE_SHIFT, _CERTAIN_SHIFT = 0.025, 0.1
# A simpler registration is believed unless another leaves under this fraction of its chi-square.
_CHI2_RATIO = 0.9
# An error in proportion to the light, so that the brightest star does not decide everything.
NOISE_FLOOR = 0.01


def infer_good_bits(mosaic: Mosaic, flags: InputFlags, image: MosaicImage, places: Array) -> int:
    """Infer from a mosaic's weight map which data-quality bits its drizzle counted as good.

    Few headers record them, and pipelines keep hot pixels that AstroDrizzle by itself would not.
    The weight that the map lacks is regressed on the weight of the input pixels with each value of
    the flags. A slope of 0 means that those were kept, and a slope of 1 that they were dropped.

    Parameters
    ----------
    mosaic : Mosaic
        Its own good bits stand wherever the weight map cannot tell.
    flags : dict
        The inputs' data-quality flags, by frame and chip.
    image : MosaicImage
        Its open file.
    places : ndarray
        (n, 2) of 0-based (x, y), around which to look.

    Returns
    -------
    int
        The mask of good bits.
    """
    grid = OutputGrid(2 * _WEIGHT_REACH + 1, 1, mosaic.drizzling)
    axis = np.arange(-_WEIGHT_REACH, _WEIGHT_REACH + 1)
    windows, counts = [], Counter[int]()
    for x, y in places.round().astype(int).tolist():
        weights = image.weights(x, y, _WEIGHT_REACH)
        if weights is not None and (pixmaps := local_pixmaps(mosaic, x, y, _WEIGHT_REACH)):
            stamps = [grid.stamp(pixmap, flags) for pixmap in pixmaps]
            counts.update(np.concatenate([s.flags[s.flags > 0] for s in stamps]).tolist())
            windows.append((weights, stamps))
    values, rows = [value for value, _ in counts.most_common(_MAX_FLAG_VALUES)], []
    for weights, stamps in windows if values else ():
        parts = []
        for stamp in stamps:  # The weight of all its pixels, and of those with each value.
            selected = np.column_stack([stamp.flags >= 0, stamp.flags[:, None] == values])
            parts.append(stamp.pixmap.exposure.weight * grid.overlaps(stamp) @ selected)
        full, *flagged = grid.sum_cells(np.sum(parts, 0))
        usable = (full > _MIN_COVERAGE * full.max()) & np.isfinite(weights)
        usable &= np.hypot(axis, axis[:, None]) > _CORE_RADIUS
        ratio = weights[usable] / full[usable]
        if usable.any() and (usual := np.quantile(ratio, _FULL_WEIGHT_QUANTILE)) > 0:
            fractions = [part[usable] / full[usable] for part in flagged]
            rows.append([1 - ratio / usual, np.ones_like(ratio), *fractions])
    return _regress_flags(np.hstack(rows), values, mosaic.kept_flags) if rows else mosaic.kept_flags


def _regress_flags(rows: Array, values: list[int], good_bits: int) -> int:
    """Correct `good_bits` by `rows` of the missing weight, of ones, and of each value's weight."""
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
    mosaic: Mosaic, image: MosaicImage, places: Array, psf_grid: PSFGrid
) -> list[StarCutout]:
    """Cut out stars from a mosaic, each with the noise that is measured around it.

    Parameters
    ----------
    mosaic : Mosaic
        For the exposure time at each star.
    image : MosaicImage
        Its open file.
    places : ndarray
        (n, 2) of 0-based (x, y) on the mosaic.
    psf_grid : PSFGrid
        Which sets the cutouts' size.

    Returns
    -------
    list of tuple
        Each cutout with its place, but for any whose noise cannot be measured.
    """
    stars, size = [], psf_grid.cutout_size
    for place in places:
        x, y = place
        with suppress(InputError):
            frame, first = image.around(x, y, 3 * size // 2, exposure_time_at(mosaic, x, y))
            chip = frame.with_star_noise(photon_factor=1, floor=NOISE_FLOOR, jitter=0).typical_chip
            corner = place.round().astype(int) - psf_grid.cutout_centre
            cutout = chip.cutout(tuple((corner - first).tolist()), size)
            stars.append((replace(cutout, corner=tuple(corner.tolist())), place))
    return stars


def exposure_time_at(mosaic: Mosaic, x: float, y: float) -> float | None:
    """Sum the seconds of the inputs that cover a pixel of the mosaic; None if none is known."""
    return sum(each.exposure.time or 0 for each in local_pixmaps(mosaic, x, y)) or None


def check_stars(field: MosaicField, stars: list[StarCutout], unseen: bool) -> list[StarCheck]:
    """Fit each of a mosaic's stars with the field's mean PSF at its position.

    Parameters
    ----------
    field : MosaicField
        The mosaic's PSF.
    stars : list of tuple
        From `cut_stars`.
    unseen : bool
        Whether each star is first left out of the inputs' fields.

    Returns
    -------
    list of StarCheck
        For the stars that could be fitted.
    """
    checks = []
    for cutout, place in stars:
        with suppress(InputError):
            psf, likelihood = field.expected(place[0], place[1], unseen), Likelihood(cutout)
            parameters = likelihood.fit(psf)
            model, central = (
                likelihood.model(psf, parameters),
                cutout.good & cutout.psf_grid.central,
            )
            left = np.where(central, cutout.data - model, 0)
            chi2 = np.square(left * cutout.inverse_error).sum() / central.sum()
            residual = np.linalg.norm(left) / np.linalg.norm((model - parameters[3])[central])
            x, y = cutout.centre + parameters[:2]
            numbers = map(float, (x, y, parameters[2], chi2, residual))
            checks.append(StarCheck(cutout, model, psf, *numbers))
    return checks


def choose_registration(field: MosaicField, stars: list[StarCutout], fwhm: float) -> Mosaic:
    """Choose the `Registration` under which our PSFs fit a mosaic's stars best.

    Parameters
    ----------
    field : MosaicField
        Of a mosaic whose inputs have their alignments.
    stars : list of tuple
        From `cut_stars`.
    fwhm : float
        The PSF's, in the mosaic's pixels.

    Returns
    -------
    Mosaic
        The field's, with that registration. Those that the alignments rule out are not tried.
    """
    mosaic = field.mosaic
    shifted = replace(mosaic, registration=Registration.SHIFTED)
    found = [(each, place) for _, place in stars for each in local_pixmaps(shifted, *place)]
    residual_shift = max((np.hypot(*each.input_shift) for each, _ in found), default=0)
    offsets = [each.exposure.alignment.offset(place) for each, place in found] or [np.zeros(2)]
    shift = np.hypot(*np.mean(offsets, 0)) / fwhm
    possible = {
        Registration.SAME: shift < _CERTAIN_SHIFT,
        Registration.SHIFTED: shift > _POSSIBLE_SHIFT,
        Registration.REALIGNED: residual_shift > _MIN_RESIDUAL_SHIFT,
    }
    registrations = [registration for registration in possible if possible[registration]]
    if registrations == [Registration.SAME]:
        return mosaic
    best, least = mosaic, np.inf
    for registration in registrations:
        trial = replace(mosaic, registration=registration)
        checks = check_stars(replace(field, mosaic=trial), stars, False)
        if checks and registration is not Registration.SAME:
            trial, moved = _recentre(trial, checks, stars)
            checks = check_stars(replace(field, mosaic=trial), moved, False)
        chi2 = np.exp(np.log([check.chi2 for check in checks]).mean()) if checks else np.inf
        if chi2 < _CHI2_RATIO * least:
            best, least = trial, chi2
    return best


def _recentre(
    mosaic: Mosaic, checks: list[StarCheck], stars: list[StarCutout]
) -> tuple[Mosaic, list[StarCutout]]:
    """Move the stars and the alignments by the mean offset of the PSF fits from the centroids."""
    places = dict(stars)
    moves = [(check.x, check.y) - places[check.cutout] for check in checks]
    move = np.average(moves, 0, [1 / check.residual**2 for check in checks])
    inputs = [replace(each, alignment=each.alignment.moved(move)) for each in mosaic.inputs]
    return replace(mosaic, inputs=inputs), [(cutout, place + move) for cutout, place in stars]
