"""Radial profiles of a frame's bright and saturated stars, which show the PSF's outer wings.

The profiles are taken from the data themselves, since a fitted sky absorbs part of a broad halo. A
star's wings are symmetric under a half turn, spikes included, while its neighbours are not.
"""

from collections.abc import Sequence

import numpy as np
from astropy.stats import mad_std
from astropy.table import Table
from scipy import ndimage

from pixelpsf.images.cutout import INVALID, OFF_FRAME, SATURATED
from pixelpsf.images.frame import Frame, Image, saturated_pixels
from pixelpsf.images.status import Status
from pixelpsf.psf.grid import Array
from pixelpsf.psf.growth import flux_within, growth_radii
from pixelpsf.scene.candidates import coords_of
from pixelpsf.scene.canvas import nearest_distances
from pixelpsf.scene.psf_model import PSF

# A star is used if its flux is this many times the noise of a pixel (at 4 samples per pixel). A
# halo of 5% that is twice as wide as the PSF's array then has a signal to noise of 2.
_MIN_FLUX = 2000.0
# To limit the run time: the numbers of saturated and of other stars, and the largest radius in
# pixels, which is halved for all but this many of the brightest.
_MAX_SATURATED, _MAX_UNSATURATED, _MAX_REACH, _N_WIDEST = 8, 24, 256, 3
# A profile ends where wings that fall as r^-3, with 5% of the light beyond the PSF's array, are
# this fraction of a pixel's noise.
_FAINTEST_WING = 0.005
# Each ring spans this many of the `growth_radii`. Half of a ring has this many sectors.
_RING_STEP, _SECTORS = 4, 8
# Light belongs to a neighbour if it exceeds the light opposite to it by this factor and this many
# sigma. The neighbour's mask is grown by this many FWHM.
_MAX_ASYMMETRY, _NEIGHBOUR_SIGMA, _MASK_GROWTH = 1.3, 3.0, 1.0
# Near the star, a ring needs this fraction of its light in usable pixels. Any ring needs this many
# sectors.
_MIN_USABLE, _MIN_SECTORS = 0.6, 3
# A smooth background differs between about this many independent directions around a star.
_INDEPENDENT_SECTORS = 3
# The variance between sectors exceeds that of the noise by up to this factor by chance.
_NOISE_MARGIN = 1.5
# Pixels of a saturated star are taken to be linear below this fraction of its highest value.
_LINEAR_FRACTION = 0.5
_COLUMNS = ("light", "error", "drift", "lopsided")


def bright_stars(frame: Frame, candidates: Table, psf: PSF) -> Table:
    """Select the candidates whose wings can be measured, and find the centres of saturated ones.

    The result has `chip`, `x`, `y`, `saturated`, and the radius `reach` of each star's profile.
    """
    half, status = psf.psf_grid.cutout_centre, candidates["status"]
    flux = candidates["flux"].value / (frame.typical_chip.noise.sky_rms or np.inf)
    saturated = (status == Status.SATURATED) | (candidates["note"] == Status.SATURATED)
    stellar = np.isin(status, (Status.OK, Status.NOT_SELECTED)) & (candidates["note"] == "")
    stellar &= np.isfinite(candidates["sky"])  # Only the candidates that were fitted.
    usable = (saturated | stellar) & (flux > _MIN_FLUX * psf.psf_grid.coarseness)
    coords, rows = coords_of(candidates), list[int]()
    for kind, limit in ((saturated, _MAX_SATURATED), (~saturated, _MAX_UNSATURATED)):
        limit += len(rows)
        for row in sorted(np.flatnonzero(usable & kind), key=lambda row: -flux[row]):
            if len(rows) == limit:
                break
            # The scene may divide a saturated star into several sources.
            if nearest_distances(coords[[row]], coords[rows])[0] > half:
                rows.append(int(row))
    stars = candidates["chip", "x", "y"][rows]
    reach = np.cbrt(0.05 * half * flux[rows] / (2 * np.pi * _FAINTEST_WING))
    stars["saturated"] = saturated[rows]
    widest = np.where(np.arange(len(rows)) < _N_WIDEST, _MAX_REACH, _MAX_REACH // 2)
    stars["reach"] = reach.clip(2 * half, widest).astype(int)
    for star in stars:
        if star["saturated"]:
            star["x"], star["y"] = _centre_of_wings(frame.chips[star["chip"]], star, half)
    return stars


def surroundings(
    chip: Image, star: Table.Row, half: int, others: Sequence[Table.Row] = ()
) -> tuple[Array, Array]:
    """Return the light on a square around a star's pixel, less a flat sky, and its good pixels.

    The wings of the `others`, which are rows of `measure_profiles`, are subtracted. A pixel is good
    only if the pixel opposite to it is too, so that a slope of the sky cancels.
    """
    x, y, axis = round(star["x"]), round(star["y"]), np.arange(-half, half + 1, dtype="f4")
    data, mask = _pixels(chip, (x - half, y - half), 2 * half + 1)
    light, bad = data - np.float32(np.median(chip.sky.at(x + axis, y + axis))), mask > 0
    for other in others:
        valid, edges = np.isfinite(other["light"]), other["edges"]
        along_x, along_y = axis + np.float32(x - other["x"]), axis + np.float32(y - other["y"])
        nearest = np.hypot(np.abs(along_x).min(), np.abs(along_y).min())
        if other["chip"] == star["chip"] and nearest < edges[1:][valid].max(initial=0):
            wings = np.maximum.accumulate(other["light"][valid][::-1])[::-1]
            squares = along_x**2 + along_y[:, None] ** 2
            light -= np.interp(squares, (edges[1:] * edges[:-1])[valid], wings - wings[-1])
    light[mask & (INVALID | OFF_FRAME) > 0] = 0
    nonlinear = mask & SATURATED > 0
    core = np.s_[half - 4 : half + 5, half - 4 : half + 5]
    if star["saturated"] and not nonlinear[core].any():  # No flag or header gives the level.
        nonlinear |= light > _LINEAR_FRACTION * light[core].max()
    if nonlinear.any():  # Charge spills into the pixels beside a saturated one.
        bad |= ndimage.maximum_filter(nonlinear, 3)
    return light, ~(bad | bad[::-1, ::-1])


def _remove_slope(light: Array, good: Array) -> None:
    """Subtract the sky's slopes in place. Each is the median of estimates from opposite pixels."""
    half = len(light) // 2
    axis = np.arange(-half, half + 1, dtype="f4")
    for values, usable in ((light, good), (light.T, good.T)):
        strip = np.s_[half - half // 4 : half + half // 4 : 2, : half // 2 : 2]
        slopes = (values[strip] - values[::-1, ::-1][strip]) / (2 * axis[strip[1]])
        values -= axis * (np.median(slopes[usable[strip]]) if usable[strip].any() else 0)


def _pixels(chip: Image, corner: tuple[int, int], side: int) -> tuple[Array, Array]:
    """Cut out a square's data and mask. `Image.stamp` would spend longer on their variance."""
    ends = np.array([corner[::-1], np.add(corner[::-1], side)])
    inside = ends.clip(0, chip.data.shape)
    window, margins = tuple(slice(*span) for span in inside.T), np.abs(inside - ends).T
    data = np.pad(chip.data[window].astype(np.float32), margins)
    mask = np.pad(chip.mask[window] & chip.active_bits, margins, constant_values=OFF_FRAME)
    if chip.cell is not None:
        columns, rows = (np.add.outer(corner, np.arange(side))) % 2
        mask[~chip.cell[np.ix_(rows, columns)]] = INVALID
    mask[saturated_pixels(data, chip.saturation or np.inf)] |= SATURATED
    return data, mask


def _centre_of_wings(chip: Image, star: Table.Row, half: int) -> Array:
    """Return the (x, y) to which the gradients of a star's wings point (Parthasarathy 2012)."""
    light, good = surroundings(chip, star, half)
    y, x = np.nonzero(ndimage.minimum_filter(good, 3, mode="constant"))
    slope_y, slope_x = (ndimage.sobel(light, axis)[y, x] for axis in (0, 1))
    size = np.hypot(slope_x, slope_y).clip(1e-30).astype(float)
    normals = np.column_stack([slope_y, -slope_x]) / size[:, None]
    offsets, centre = (normals * (np.column_stack([x, y]) - half)).sum(1), np.zeros(2)
    for tolerance in (4, 2, 1, 0.5):  # In pixels. The gradients of neighbours miss the centre.
        roots = np.sqrt(size / (1 + ((offsets - normals @ centre) / tolerance) ** 2))
        centre = np.linalg.lstsq(roots[:, None] * normals, roots * offsets)[0]
    return np.rint([star["x"], star["y"]]) + centre.clip(-half / 2, half / 2)


def measure_profiles(frame: Frame, stars: Table, psf: PSF) -> Table | None:
    """Measure the `bright_stars` in rings, of which the first is the core. None if there are none.

    The result has each star's `chip`, `x`, `y` and `saturated`, and these arrays:

    - `edges`, the radii in pixels that bound the rings, beginning with 0;
    - `light`, each ring's mean over an unknown sky, in the frame's unit, or NaN;
    - `error`, the standard deviation of `light` from the noise of the sky;
    - `drift`, that of the background's change from each ring to the next one out;
    - `lopsided`, the RMS of the light that changes sign under a half turn, beyond the noise.

    `curvature` is the standard deviation of the coefficient of r² in the sky around the star.
    """
    if not len(stars):
        return None
    radii = growth_radii(psf.psf_grid)
    radii = radii[(radii >= psf.radius + psf.resolution) & (radii <= _MAX_REACH)]
    edges = np.append(0, radii[::_RING_STEP])
    table = stars["chip", "x", "y", "saturated"]
    table["edges"] = np.tile(edges, (len(stars), 1))
    table["curvature"] = [_sky_curvature(frame.chips[star["chip"]], star) for star in stars]
    table["curvature"] = np.hypot(table["curvature"], np.median(table["curvature"]))
    for name in _COLUMNS:
        table[name] = np.zeros((len(stars), len(edges) - 1))
    for index, shape in enumerate(psf.at(coords_of(stars))):
        # The halos of saturated stars, which come first, would curve the sky of the others.
        star, others = stars[index], [row for row in table[:index] if row["saturated"]]
        chip, row = frame.chips[star["chip"]], table[index]
        pixels = surroundings(chip, star, int(star["reach"]), others)
        own = PSF(psf.psf_grid, shape[None])
        for name, values in zip(_COLUMNS, _profile(chip, star, *pixels, own, edges), strict=True):
            row[name] = values
    return table


def _sky_curvature(chip: Image, star: Table.Row) -> float:
    """Estimate the size of the round part of the sky's curvature near a star.

    That part cannot be told from the star's halo. So it is taken to be like the saddle part near
    the star, and like the round part over the whole chip, which vignetting causes.
    """

    def coefficients(middle: Array, half: Array | float) -> Array:
        x, y = ((np.indices((9, 9)).reshape(2, -1).T / 4 - 1) * half).T
        inside = chip.geometry.contains(x + middle[0], y + middle[1])
        design = np.column_stack([x * x + y * y, x * x - y * y, 2 * x * y, x, y, x**0])
        return np.linalg.lstsq(design[inside], chip.sky.at(x + middle[0], y + middle[1])[inside])[0]

    near = coefficients(np.array([star["x"], star["y"]]), max(star["reach"], 2 * max(chip.sky.box)))
    middle = np.array(chip.geometry.middle)
    return float(np.linalg.norm([*near[1:3], coefficients(middle, middle)[0]]))


def _profile(
    chip: Image, star: Table.Row, light: Array, good: Array, psf: PSF, edges: Array
) -> Array:
    """Return a star's `_COLUMNS` in each ring, given its rough PSF."""
    half, n_rings = len(light) // 2, len(edges) - 1
    x, y = (np.arange(-half, half + 1, dtype="f4") + round(star[k]) - star[k] for k in "xy")
    x, y = x.astype("f4"), y.astype("f4")[:, None]
    radii = np.sqrt(x * x + y * y)
    ring = np.searchsorted(edges[1:], radii)
    _remove_slope(light, good)
    good &= ~_neighbours(light, good, psf.resolution) | (ring == 0)
    sector = (np.arctan2(y, x) * np.float32(_SECTORS / np.pi) + _SECTORS).astype(int)
    cell = (2 * _SECTORS * ring + sector.clip(max=2 * _SECTORS - 1)).ravel()

    def sums(image: Array) -> Array:
        """Sum an image in each sector, as (the two halves, rings, sectors)."""
        totals = np.bincount(cell, image.ravel(), (n_rings + 1) * 2 * _SECTORS)
        return totals.reshape(-1, 2, _SECTORS)[:-1].swapaxes(0, 1)

    # Near the star, a ring's mean depends on where its usable pixels lie. The ratio of the data to
    # the rough PSF on those pixels does not.
    template, means = _template(psf, x, y[:, 0], edges)
    data, expected, count = sums(light * good), sums(template * good), sums(good).sum(0)
    with np.errstate(invalid="ignore", divide="ignore"):
        one, other = np.ma.masked_invalid(means[:, None] * data / expected)
        mean = means * data.sum((0, 2)) / expected.sum((0, 2))
        variances = chip.noise.sky_rms**2 * max(chip.noise.correlation.sum(), 1) / count
        error = (1 / variances).sum(1) ** -0.5
        usable = expected.sum((0, 2)) / sums(template).sum((0, 2))
    sectors, coverage = (one + other) / 2, 1 if chip.cell is None else chip.cell.mean()
    valid = (sectors.count(1) >= _MIN_SECTORS) & (edges[1:] <= half)
    valid &= (usable > _MIN_USABLE * coverage) | (means == means[-1])
    valid[0] &= not star["saturated"]

    # The sectors differ by noise, and by the structure of the background.
    noise = np.ma.array(_NOISE_MARGIN * variances, mask=sectors.mask)
    steps = np.ma.diff(sectors, axis=0, append=sectors[-1:])
    drift = (steps.var(1, ddof=1) - (noise + np.roll(noise, -1, 0)).mean(1)) / _INDEPENDENT_SECTORS
    lopsided = (((one - other) / 2) ** 2 - noise).mean(1)
    structure = np.sqrt([drift.filled(0).clip(0), lopsided.filled(0).clip(0)])
    structure[:, 0] = 0  # The core's sectors differ by the error of the rough PSF, which cancels.
    return np.array([np.where(valid, mean, np.nan), error, *structure])


def _template(psf: PSF, x: Array, y: Array, edges: Array) -> tuple[Array, Array]:
    """Return a PSF whose noisy outskirts are flattened, at offsets in pixels and as ring means."""
    psf_grid = psf.psf_grid
    level = max(psf.mean[psf_grid.radii > 0.7 * psf_grid.cutout_centre].max(), 1e-9)
    excess = (psf.mean - level).clip(0)
    middle = slice(len(x) // 2 - psf_grid.cutout_centre, len(x) // 2 + psf_grid.cutout_centre + 1)
    image = np.full((len(y), len(x)), level, np.float32)
    rows, columns = psf_grid.cubic_weights([y[middle], x[middle]])
    image[middle, middle] += (rows @ excess @ columns.T).clip(0)
    flux = np.diff(flux_within(excess[None], edges, psf_grid.oversampling)[0])
    return image, level + flux / np.diff(np.pi * edges**2)


def _neighbours(light: Array, good: Array, fwhm: float) -> Array:
    """Return a symmetric mask of the light that has no counterpart opposite to the central star."""
    smooth = ndimage.uniform_filter(light * good, 2 * round(fwhm / 2) + 1)
    sample = (smooth - smooth[::-1, ::-1])[::3, ::3][good[::3, ::3]]
    noise = mad_std(sample) / np.sqrt(2) if len(sample) else 0
    # The maximum allows for the star's offset from the central pixel.
    opposite = ndimage.maximum_filter(smooth, 3)[::-1, ::-1]
    found = smooth > np.maximum(opposite, _MAX_ASYMMETRY * opposite) + _NEIGHBOUR_SIGMA * noise
    return ndimage.maximum_filter(found | found[::-1, ::-1], 2 * round(_MASK_GROWTH * fwhm) + 1)
