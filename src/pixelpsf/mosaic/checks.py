"""What the mosaic's own pixels say of how it was made, and of our PSFs."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.flags import UNUSABLE
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.mosaic.drops import DropGrid
from pixelpsf.mosaic.field import MosaicField
from pixelpsf.mosaic.image import MosaicImage
from pixelpsf.mosaic.landing import Flags, landings
from pixelpsf.mosaic.model import Mosaic, Registration, StarCheck
from pixelpsf.psf.raster import Array, Raster

# The weight map is compared with the flags this many pixels around each star, but for its core,
# where some weights follow the light.
_WEIGHT_REACH, _CORE = 32, 5
# Only the commonest values of the flags have pixels enough to tell.
_MOST_KINDS = 12
# Pixels with under this fraction of the full weight are at an exposure's edge, and are left out.
_LEAST_COVERED = 0.2
# Flags only take weight away, so a whole one lies a little above the median.
_WHOLE_QUANTILE = 0.6
# A flag's fraction of lost weight must be this many sigma from a half, to be taken for 0 or for 1.
_SURE = 3
# In the exposures' pixels. Slips below this blur a PSF by less than stars can show.
_TELLING_SLIP = 0.04
# In FWHM: what centroids leave uncertain of a mosaic's shift, and what they cannot be off by.
_NO_SHIFT, _SURE_SHIFT = 0.025, 0.1
# A simpler history of the mosaic is believed unless another leaves under this fraction of its
# misfit.
_CONVINCING = 0.9
# An error in proportion to the light, so that the brightest star does not decide everything.
FLOOR = 0.01


def kept_flags(mosaic: Mosaic, flags: Flags, image: MosaicImage, places: Array) -> int:
    """The bits that did not keep a pixel out of the mosaic, where its weight map can tell.

    Few headers record them, and pipelines keep hot pixels that AstroDrizzle by itself would not.
    """
    canvas = DropGrid(2 * _WEIGHT_REACH + 1, 1, mosaic.drizzling)
    axis = np.arange(-_WEIGHT_REACH, _WEIGHT_REACH + 1)
    windows, counts = [], Counter[int]()
    for x, y in places.round().astype(int).tolist():
        if (weights := image.weights(x, y, _WEIGHT_REACH)) is not None:
            found = landings(mosaic, x, y, _WEIGHT_REACH)
            stamps = [(each.layer.weight, each.stamp(canvas, flags)) for each in found]
            counts.update(v for _, stamp in stamps for v in stamp.flags[stamp.flags > 0].tolist())
            windows += [(weights, stamps)] * bool(stamps)
    kinds, rows = [kind for kind, _ in counts.most_common(_MOST_KINDS)], []
    for weights, stamps in windows if kinds else ():
        parts = (
            w * s.drops(canvas) @ np.column_stack([s.flags >= 0, s.flags[:, None] == kinds])
            for w, s in stamps
        )
        full, *flagged = canvas.gather(np.sum(list(parts), 0))
        usable = (full > _LEAST_COVERED * full.max()) & np.isfinite(weights)
        usable &= np.hypot(axis, axis[:, None]) > _CORE
        ratio = weights[usable] / full[usable]
        if usable.any() and (usual := np.quantile(ratio, _WHOLE_QUANTILE)) > 0:
            fractions = [part[usable] / full[usable] for part in flagged]
            rows.append([1 - ratio / usual, np.ones_like(ratio), *fractions])
    return _by_regression(np.hstack(rows), kinds, mosaic.kept_flags) if rows else mosaic.kept_flags


def _by_regression(rows: Array, kinds: list[int], kept: int) -> int:
    """`rows` are the weight that is missing, a constant, and that of each kind of flagged pixel."""
    missing, design = rows[0], rows[1:].T
    inverse = np.linalg.inv(design.T @ design + 1e-9 * np.eye(design.shape[1]))
    fractions = inverse @ design.T @ missing
    errors = np.std(missing - design @ fractions) * np.sqrt(inverse.diagonal())
    for kind, fraction, error in zip(kinds, fractions[1:], errors[1:], strict=True):
        if abs(fraction) + _SURE * error < 0.5 and not kind & UNUSABLE:
            kept |= kind
        elif abs(fraction - 1) + _SURE * error < 0.5 and kind.bit_count() == 1:
            kept &= ~kind
    return kept


def cut_stars(
    mosaic: Mosaic, image: MosaicImage, places: Array, raster: Raster
) -> list[tuple[Cutout, Array]]:
    """The mosaic's cutout at each place where its noise can be measured, and that place."""
    stars, size = [], raster.cutout_size
    for place in places:
        x, y = place
        with suppress(InputError):
            frame, first = image.around(x, y, 3 * size // 2, exposed_time(mosaic, x, y))
            chip = frame.with_star_noise(photon_factor=1, floor=FLOOR, jitter=0).typical_chip
            corner = place.round().astype(int) - raster.cutout_centre
            cutout = chip.cutout(tuple((corner - first).tolist()), size)
            stars.append((replace(cutout, corner=tuple(corner.tolist())), place))
    return stars


def exposed_time(mosaic: Mosaic, x: float, y: float) -> float | None:
    """Seconds, at a place of the mosaic."""
    return sum(each.layer.time or 0 for each in landings(mosaic, x, y)) or None


def check_stars(
    field: MosaicField, stars: list[tuple[Cutout, Array]], unseen: bool
) -> list[StarCheck]:
    """Each star fitted with the field's PSF at its place; if `unseen`, without its own help."""
    checks = []
    for cutout, place in stars:
        with suppress(InputError):
            psf, likelihood = field.expected(place[0], place[1], unseen), Likelihood(cutout)
            parameters = likelihood.fit(psf)
            model, central = likelihood.model(psf, parameters), cutout.good & cutout.raster.central
            left = np.where(central, cutout.data - model, 0)
            chi2 = np.square(left * cutout.inverse_error).sum() / central.sum()
            residual = np.linalg.norm(left) / np.linalg.norm((model - parameters[3])[central])
            x, y = cutout.centre + parameters[:2]
            checks.append(
                StarCheck(cutout, model, psf, *map(float, (x, y, parameters[2], chi2, residual)))
            )
    return checks


def register(field: MosaicField, stars: list[tuple[Cutout, Array]], fwhm: float) -> Mosaic:
    """The mosaic with the registration that fits its stars best. `fwhm` is in its pixels."""
    mosaic = field.mosaic
    shifted = replace(mosaic, registration=Registration.SHIFTED)
    found = [(each, place) for _, place in stars for each in landings(shifted, *place)]
    slip = max((np.hypot(*each.lead) for each, _ in found), default=0)
    offsets = [each.layer.alignment.offset(place) for each, place in found] or [np.zeros(2)]
    shift = np.hypot(*np.mean(offsets, 0)) / fwhm
    possible = {
        Registration.SAME: shift < _SURE_SHIFT,
        Registration.SHIFTED: shift > _NO_SHIFT,
        Registration.REALIGNED: slip > _TELLING_SLIP,
    }
    histories = [replace(mosaic, registration=kind) for kind, may in possible.items() if may]
    if [each.registration for each in histories] == [Registration.SAME]:
        return mosaic
    best, least = mosaic, np.inf
    for history in histories:
        checks = check_stars(replace(field, mosaic=history), stars, False)
        if checks and history.registration is not Registration.SAME:
            history, places = _recentred(history, checks, stars)
            checks = check_stars(replace(field, mosaic=history), places, False)
        misfit = np.exp(np.log([c.chi2 for c in checks]).mean()) if checks else np.inf
        if misfit < _CONVINCING * least:
            best, least = history, misfit
    return best


def _recentred(
    mosaic: Mosaic, checks: list[StarCheck], stars: list[tuple[Cutout, Array]]
) -> tuple[Mosaic, list[tuple[Cutout, Array]]]:
    """With the stars where fits of the PSF put them, which is better than their centroids do."""
    places = dict(stars)
    moves = [(check.x, check.y) - places[check.cutout] for check in checks]
    move = np.average(moves, 0, [1 / check.residual**2 for check in checks])
    layers = [replace(layer, alignment=layer.alignment.moved(move)) for layer in mosaic.layers]
    return replace(mosaic, layers=layers), [(cutout, place + move) for cutout, place in stars]
