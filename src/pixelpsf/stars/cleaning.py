"""Keeping neighbours and unflagged cosmic rays out of a star's cutout."""

from dataclasses import dataclass, replace

import numpy as np

from pixelpsf.conventions import Array, Raster
from pixelpsf.frames.cutout import NEIGHBOUR, STRAY_LIGHT, Cutout
from pixelpsf.frames.frame import Chip
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.linear import settle
from pixelpsf.inference.scene import Scene
from pixelpsf.prior.prior import Prior
from pixelpsf.stars.stamp import Stamp

# Stars this share of a side outside the cutout still light it, so they are fitted too.
CUTOUT_MARGIN = 0.25
# A stamp's distances in pixels are for stars up to this wide, and grow for wider ones.
_SHARP_FWHM = 2.2
# The first guess takes the sky from under the median, which stars raise, and the star from the
# pixels within this radius at 4x, which leaves most neighbours out.
_SKY_PERCENTILE, _LOCATING_RADIUS = 40, 7
# A little over half a pixel, so that a star on the border of two may stay in either.
_MOST_OFF_CENTRE = 0.55
# Fitting one round's neighbours can uncover more.
_NEIGHBOUR_ROUNDS = 3
# A neighbour is masked where it is over this many sigma: if its light is subtracted, and if not.
_SUBTRACTED_SIGMA, _UNSUBTRACTED_SIGMA = 3.0, 0.5
# A source whose own PSF is off the expected one by this share is no star.
_MOST_PSF_CHANGE = 0.5


@dataclass(frozen=True, eq=False)
class Cleaned:
    """A cutout, the fit of its surroundings, and its `NoiseModel.terms`."""

    cutout: Cutout
    scene: Scene
    terms: Array


def _locate(chip: Chip, x: float, y: float, psf: Array, raster: Raster) -> Scene:
    """The star within two pixels or so of a position, in the chip's coordinates."""
    size, half = raster.cutout_size, raster.cutout_centre
    patch = chip.stamp((round(x) - half, round(y) - half), size)
    good = patch.mask == 0
    sky = float(np.percentile(patch.data[good], _SKY_PERCENTILE)) if good.any() else 0.0
    # Even weights: with photon noise in them, a faint pixel beside the core would decide.
    even = Cutout(patch.data, np.full(good.shape, patch.sky_rms.max() ** 2), patch.mask)
    even = even.masking(raster.pixel_radii > _LOCATING_RADIUS * raster.coarseness)
    dx, dy, flux, _ = Likelihood(even, debias_sky=False).initial_parameters(psf)[:, None]
    return Scene(psf, raster, size, round(x) + dx, round(y) + dy, flux, sky)


def clean(chip: Chip, x: float, y: float, prior: Prior, psf: Array, subtract: bool) -> Cleaned:
    """Cut out the star near (x, y), with its neighbours fitted and stray light masked.

    `psf` is the one expected there. With `subtract` off, neighbours are only masked.
    """
    margin = round(CUTOUT_MARGIN * prior.cutout_size)
    size, inner = prior.cutout_size + 2 * margin, np.s_[..., margin:-margin, margin:-margin]
    scene, corner = replace(_locate(chip, x, y, psf, prior.raster), size=size), (0, 0)
    scale, correlation = max(1, scene.fwhm / _SHARP_FWHM), chip.noise.correlation
    for _ in range(2):  # Again if the fit moves the star to another pixel.
        x, y = scene.x[0] + corner[0], scene.y[0] + corner[1]
        corner = (round(x) - size // 2, round(y) - size // 2)
        patch = chip.stamp(corner, size)
        good = patch.mask == 0
        typical = np.median(patch.variance[good])
        data, variance = np.where(good, patch.data, 0), np.where(good, patch.variance, typical)
        stamp = Stamp(data, variance, good, prior, correlation, scale)
        start = np.array([[x - corner[0]], [y - corner[1]], [max(scene.flux[0], np.sqrt(typical))]])
        scene = stamp.fit(replace(scene, x=start[0], y=start[1], flux=start[2]), steps=4)
        if max(abs(scene.x[0] - size // 2), abs(scene.y[0] - size // 2)) <= _MOST_OFF_CENTRE:
            break
    scene = stamp.with_companion(scene)
    for _ in range(_NEIGHBOUR_ROUNDS):
        crowded = stamp.with_new_stars(scene)
        if crowded is scene:
            break
        scene = crowded

    def cut(scene: Scene) -> Cutout:
        neighbours = scene.images()[1:].sum(0)
        # The noise without the neighbour's own photons, which would excuse its brightest pixels.
        noise = np.sqrt(
            np.minimum(stamp.variance, typical + abs(scene.images()[0]) * chip.noise.photon_slope)
        )
        outshone = neighbours > (_SUBTRACTED_SIGMA if subtract else _UNSUBTRACTED_SIGMA) * noise
        found = NEIGHBOUR * outshone + STRAY_LIGHT * (stamp.foreign(scene) & ~outshone)
        return Cutout(
            patch.data[inner],
            patch.variance[inner],
            (patch.mask | (good * found).astype(np.uint8))[inner],
            neighbours[inner] * subtract,
            (corner[0] + margin, corner[1] + margin),
            chip.number,
            chip.geometry.origin,
            chip.exposure.rootname,
            correlation,
            chip.noise.floor_variance(patch.terms[inner]),
        )

    cutout = cut(scene)
    if cutout.neighbours.max() > np.sqrt(typical):
        # The neighbours share the target's PSF, which is closer to theirs than the prior's mean.
        own_psf, _ = settle(Likelihood(cutout), prior, cycles=1)
        if np.linalg.norm(own_psf - psf) < _MOST_PSF_CHANGE * np.linalg.norm(psf):
            scene = stamp.with_new_stars(stamp.fit(replace(scene, psf=np.maximum(own_psf, 0))))
            cutout = cut(scene)
    return Cleaned(cutout, scene, patch.terms[inner])
