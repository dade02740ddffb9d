"""The roll angles of a mosaic's exposures, from the diffraction spikes of its bright stars."""

import numpy as np
from astropy.stats import mad_std
from astropy.table import Table
from scipy import fft, ndimage

from pixelpsf.images.frame import Frame, Image
from pixelpsf.prior.templates.halo import Halo, Rolls
from pixelpsf.psf.grid import Array
from pixelpsf.scene.profiles import surroundings
from pixelpsf.scene.psf_model import PSF

# The angles in degrees at which stars are sampled. A diffraction pattern repeats after a half turn.
_ANGLES = np.arange(0, 180, 0.5)
# Stars are sampled on this many circles, from this many FWHM to this many array half widths.
_N_CIRCLES, _INNER_FWHM, _OUTER_RADIUS = 48, 3.0, 5.0
# The number of stars that are used, of which saturated ones come first.
_MAX_STARS = 6
# The model's error at each sample, as a fraction of its mean on that circle.
_MODEL_ERROR = 0.5
# A roll angle needs this significance against the noise, and this much against the scatter of the
# match at other angles, which the mirrors' speckles cause.
_NOISE_SIGMA, _SPECKLE_SIGMA = 6.0, 5.0
# The maximum number of roll angles, and the least difference between them in degrees.
_MAX_ROLLS, _MIN_SEPARATION = 4, 3.0


def find_rolls(frame: Frame, stars: Table, psf: PSF, halo: Halo) -> Rolls:
    """Match the model's spikes to those of the `bright_stars`. Return no angle if they show none.

    In polar coordinates a rotation is a shift, so the least-squares amplitude of the model at every
    angle follows from one cross-correlation. Angles are added one at a time, as in CLEAN.
    """
    radii = np.geomspace(
        _INNER_FWHM * psf.resolution, _OUTER_RADIUS * psf.psf_grid.cutout_centre, _N_CIRCLES
    )
    x, y = (
        radii[:, None]
        * np.array([np.cos(np.radians(_ANGLES)), np.sin(np.radians(_ANGLES))])[:, None]
    )
    model = halo.at_roll(0, x, y)
    spectrum = fft.rfft(model - model.mean(1, keepdims=True))
    # The samples are closer than the pixels, so each counts as a fraction of an independent one.
    areas = radii * np.gradient(radii) * np.radians(_ANGLES[1])
    match, overlap = np.zeros((2, len(_ANGLES)))
    for star in stars[:_MAX_STARS]:
        chip = frame.chips[star["chip"]]
        data, flux, noise = _on_circles(chip, star, x, y, model)
        weights = np.minimum(areas / chip.noise.correlation.sum(), 1)
        weights /= noise**2 + (_MODEL_ERROR * flux * model.mean(1)) ** 2 + 1e-300
        match += flux * fft.irfft(weights @ (fft.rfft(data) * spectrum.conj()))
        overlap += flux**2 * fft.irfft(weights @ np.abs(spectrum) ** 2)
    if overlap[0] <= 0:
        return ()

    found, left, rolls = list[int](), match, Rolls()
    for _ in range(_MAX_ROLLS):
        gaps = np.abs((_ANGLES[:, None] - _ANGLES[found] + 90) % 180 - 90)
        found.append(int(np.where((gaps > _MIN_SEPARATION).all(1), left, -np.inf).argmax()))
        shifted = np.array([np.roll(overlap, index) for index in found])
        covariance = np.linalg.inv(shifted[:, found])
        amounts = covariance @ match[found]
        left = match - amounts @ shifted
        speckle = _SPECKLE_SIGMA * left.std() / overlap[0]
        # An angle may become significant only once the next one is fitted too.
        if (amounts > np.maximum(_NOISE_SIGMA * np.diag(covariance) ** 0.5, speckle)).all():
            fractions = amounts / amounts.sum()
            rolls = tuple(zip(_ANGLES[found].tolist(), fractions.tolist(), strict=True))
    return rolls


def _on_circles(
    chip: Image, star: Table.Row, x: Array, y: Array, model: Array
) -> tuple[Array, float, float]:
    """Return a star at offsets (circles, angles) less each circle's mean, its flux and noise."""
    half = int(x.max()) + 2
    light, good = surroundings(chip, star, half)
    centre = np.array([star[k] - round(star[k]) + half for k in "yx"])[:, None, None]
    sides = [centre + sign * np.array([y, x]) for sign in (1, -1)]
    one, other = (ndimage.map_coordinates(light, side, order=1, output=float) for side in sides)
    usable = ndimage.map_coordinates(good.astype("f4"), sides[0], order=1) > 0.99
    if not usable.any():
        return 0 * model, 0.0, 0.0
    noise = float(mad_std((one - other)[usable])) / 2
    # Where the two sides differ by more than the noise, the brighter one holds a neighbour.
    data = np.ma.array(
        np.minimum((one + other) / 2, np.minimum(one, other) + 2 * noise), mask=~usable
    )
    # The medians of the circles give the flux, which is not known for a saturated star.
    levels, expected = np.ma.median(data, 1), np.median(model, 1)
    design = np.column_stack([expected, expected**0])[~np.ma.getmaskarray(levels)]
    flux = max(float(np.linalg.lstsq(design, levels.compressed())[0][0]), 0)
    data = np.ma.minimum(data - levels[:, None], 2 * flux * model.max(1, keepdims=True) + 3 * noise)
    return (data - data.mean(1, keepdims=True)).filled(0), flux, noise
