"""Photometry of many targets at once, on the scene of their frame.

All the sources and a smooth sky are fitted together under the field's mean PSF. Each target is then
measured on what the other sources leave of its pixels. Unlike the fit on a cutout, this has no
background of the target's own and no modes: an allowance for each pixel stands in for those.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from pixelpsf.field.base import Field
from pixelpsf.images.correlation import variance_of_sum
from pixelpsf.images.frame import Frame
from pixelpsf.images.status import Status
from pixelpsf.photometry.blend import SEARCH_RADIUS
from pixelpsf.photometry.cutout_fit import SAME_SOURCE, Measurement, target_status
from pixelpsf.psf.draws import PSFDraws
from pixelpsf.psf.grid import Array
from pixelpsf.scene.candidates import make_canvas
from pixelpsf.scene.canvas import stamps
from pixelpsf.scene.peaks import (
    DETECTION_SIGMA,
    convolve,
    mask_cosmic_rays,
    sharpness_limits,
    values_at,
)
from pixelpsf.scene.psf_model import PSF
from pixelpsf.scene.scene import DETECTION_ROUNDS, Scene

# The field is asked for its PSF at so many places along each side of a chip.
_GRID_NODES = 6
# So many of the brightest known sources tell how their fluxes have changed.
_SCALING_STARS = 50
# In the PSF's resolutions: the radius of the pixels that are fitted. No source is added so near to
# one that is known from another frame.
_FIT_RADIUS = 3.0
# The fractions of its light by which a pixel of the target, and of its neighbours, may be wrong.
_OWN_ERROR, _NEIGHBOURS_ERROR = 0.03, 0.05
_BATCH_SIZE = 500  # Targets; a bound on memory.
# Columns for light curves: the flux near the target, which uncertain wings do not change, and its
# photon noise.
CORE_FLUX, CORE_NOISE = "core", "core_noise"
NO_SOURCES = np.zeros((0, 4))


def scene_psf(field: Field, targets: Array) -> PSF:
    """Convert a field's mean to the quick form of PSF with which a scene draws its stars."""
    geometry = {n: field.chips[n] for n in sorted(set(map(int, targets[:, 0])))}
    steps = np.linspace(0, 1, _GRID_NODES)
    places = [
        (n, x * (chip.shape[1] - 1), y * (chip.shape[0] - 1))
        for n, chip in geometry.items()
        for x in steps
        for y in steps
    ]
    psfs = field.means([field.place(x, y, n) for n, x, y in places])
    psf = PSF.fitted_to(psfs, np.array(places), geometry, field.psf_grid)
    return replace(psf, n_stars=field.n_stars)


def fit_scene_around(
    frame: Frame, psf: PSF, places: Array, known: Array = NO_SOURCES
) -> tuple[Scene, Array]:
    """Fit a scene to the pixels around some targets, under a fixed PSF.

    It starts from the targets, so that listed sources stay apart however close they are.
    """
    canvas, positions = make_canvas(frame.with_star_noise(1, 0, 0), places, psf, len(places))
    mask_cosmic_rays(canvas, sharpness_limits(psf.mean, psf.psf_grid))
    scene = Scene.empty(canvas, psf, frame.typical_chip.noise.correlation)
    filtered = convolve(canvas.filled(), scene.matched_filter)
    flux = values_at(filtered, positions)
    seen = flux > DETECTION_SIGMA * np.linalg.norm(scene.matched_filter)
    fixed = _fit_known_sources(scene, filtered, known[np.isin(known[:, 0], places[:, 0])])
    tree = KDTree(fixed.positions)
    seen &= tree.query(positions)[0] > psf.resolution / 2
    # Further rounds would merge the known sources again, so to them those are part of the sky.
    scene = replace(scene, sky=fixed.sky + fixed.model).with_sources(positions[seen], flux[seen])
    scene = scene.without_duplicates().fit_step()
    for _ in range(DETECTION_ROUNDS):
        scene = scene.detect_and_fit(
            lambda peaks: tree.query(peaks)[0] > _FIT_RADIUS * psf.resolution
        )
    scene = scene.fit_step()
    scene = replace(scene, sky=scene.sky - fixed.model).with_sources(fixed.positions, fixed.flux)
    return scene, positions


def _fit_known_sources(empty: Scene, filtered: Array, known: Array) -> Scene:
    """Put the `known` sources in a scene, scale them to its matched-`filtered` image, and fit."""
    positions, which = empty.canvas.find_in_regions(known[:, :3])
    flux = known[which, 3]
    brightest = np.argsort(-flux)[:_SCALING_STARS]
    ratios = values_at(filtered, positions[brightest]) / flux[brightest]
    if not len(ratios) or (scale := np.median(ratios)) <= 0:
        return empty
    # Where regions overlap, a source is known once from each.
    twins = KDTree(positions).query_pairs(empty.psf.resolution / 4, output_type="ndarray")[:, 1]
    scene = empty.with_sources(np.delete(positions, twins, 0), scale * np.delete(flux, twins))
    return scene.with_sky().fit_step(prune=False).fit_step(prune=False)


def measure_on_scene(
    field: Field, frame: Frame, places: Array, known: Array = NO_SOURCES
) -> list[Measurement]:
    """Measure many targets on one fit of their frame's scene."""
    scene, positions = fit_scene_around(frame, scene_psf(field, places), places, known)
    sources = _match_sources(scene, positions)
    positions[sources >= 0] = scene.positions[sources[sources >= 0]]
    draws = field.at(places[0, 1], places[0, 2], int(places[0, 0]))
    slope, found = _variance_slope(scene), list[Measurement]()
    for start in range(0, len(places), _BATCH_SIZE):
        batch = slice(start, start + _BATCH_SIZE)
        found += _measure_batch(frame, scene, draws, positions[batch], sources[batch], slope)
    return found


def _variance_slope(scene: Scene) -> float:
    """Measure what one unit of light adds to a pixel's variance, which is the inverse gain."""
    canvas = scene.canvas
    lit = scene.good & (canvas.light > DETECTION_SIGMA)
    slopes = (canvas.variance - canvas.sky_variance)[lit] / canvas.light[lit]
    return float(np.median(slopes)) if len(slopes) else 0.0


def _match_sources(scene: Scene, positions: Array) -> Array:
    """Find each target's source, or -1. A source goes to the nearest target, and its duplicates."""
    reach = SEARCH_RADIUS * scene.psf.psf_grid.coarseness
    gaps, sources = KDTree(scene.positions).query(positions, distance_upper_bound=reach)
    least = np.full(len(scene.flux) + 1, np.inf)
    np.minimum.at(least, sources, gaps)
    return np.where(np.isfinite(gaps) & (gaps <= least[sources] + SAME_SOURCE), sources, -1)


def conserving_solve(images: Array, noise: Array, error: Array) -> Array:
    """Apply the inverse of a covariance `C` under which light moves but keeps its total.

    `C = diag(noise + error) - error error^T / sum(error)` is the covariance of independent errors
    whose sum is zero. So a fit tends to an aperture for a bright star, and to a matched filter for
    a faint one. It is inverted by Sherman and Morrison's formula.
    """
    weights = 1 / (noise + error)
    fractions, total = weights * error, (weights * error * noise).sum((1, 2), keepdims=True)
    moved = (fractions * images).sum((2, 3), keepdims=True) / (total + 1e-30)
    return weights * images + fractions * moved


def _measure_batch(
    frame: Frame, scene: Scene, draws: PSFDraws, positions: Array, sources: Array, slope: float
) -> Iterator[Measurement]:
    """Fit each target, by one linear step, to the scene's residual plus its own source.

    `positions` (n, 2) are on the canvas. A target whose index in `sources` (n,) is -1 is forced.
    `slope` is from `_variance_slope`, and the `draws` give the error of the PSF's height.
    """
    canvas, psf, free = scene.canvas, scene.psf, sources >= 0
    radius = min(_FIT_RADIUS * psf.resolution, psf.psf_grid.norm_radius)
    half, places = int(radius + 1), canvas.coords(positions)
    x, y = np.arange(-half, half + 1) - (positions - np.rint(positions)).T[..., None]
    radii = np.hypot(x[:, None], y[..., None])
    images = scene.residual, scene.model, canvas.mask, canvas.sky_variance
    residual, model, mask, sky_variance = (stamps(image, positions, half) for image in images)
    own = np.zeros_like(model)
    own[free] = scene.images(sources[free], half)
    # The variance of the observed counts would favour pixels that fluctuated low.
    photons = sky_variance.astype(float) + slope * model.clip(0)
    variance = photons + (_NEIGHBOURS_ERROR * (model - own).clip(0)) ** 2
    used, own_variance = (mask == 0) & (radii < radius), (_OWN_ERROR * own * (radii < radius)) ** 2

    # The unknowns (3, n) are the flux, and the flux times the moves against x and y.
    design = psf.stars(places, half, ((0, 0), (1, 0), (0, 1)))
    design[1:] *= free[:, None, None]
    weighted = conserving_solve(design, np.where(used, variance, 1e20), own_variance) * used
    covariance = np.linalg.inv(np.einsum("anyx,bnyx->nab", weighted, design) + 1e-12 * np.eye(3))
    weights = np.einsum("nab,bnyx->anyx", covariance, weighted)
    values = (weights * (residual + own)).sum((2, 3))
    left = residual + own - np.einsum("an,anyx->nyx", values, design)
    flux, chi2 = values[0], (used * left**2 / (variance + own_variance)).sum((1, 2))

    # The flux's error from photons alone; then with the neighbours', and with the PSF's.
    noise = np.sqrt(variance_of_sum(weights[0] * np.sqrt(photons), scene.correlation))
    error = np.sqrt(variance_of_sum(weights[0] * np.sqrt(variance), scene.correlation))
    error = np.maximum(error, covariance[:, 0, 0] ** 0.5)
    heights = np.tensordot(draws.psf, draws.image(), 2)
    error = np.hypot(error, float(heights.std() / heights.mean()) * flux)

    scale = np.where(free, np.maximum(flux, noise), np.inf)
    places[:, 1:] -= (values[1:] / scale).T.clip(-0.5, 0.5)
    core = (design[0] * (radius + 0.5 - radii).clip(0, 1)).sum((1, 2)) * canvas.unit
    fluxes, errors = flux * canvas.unit, error * canvas.unit
    skies = values_at(scene.sky, positions) * canvas.unit
    for n, place in enumerate(places[:, 1:]):
        if (status := target_status(mask[n], design[0, n], radii[n] / psf.resolution)) != Status.OK:
            yield Measurement(status, place)
            continue
        sky = skies[n] + frame.chips[int(places[n, 0])].sky.at(*place[:, None])[0]
        columns = {"sky": sky, "enclosed": draws.enclosed}
        columns |= dict.fromkeys(("chi2", "chi2_central"), chi2[n])
        columns |= dict.fromkeys(("n_pixels", "n_central"), used[n].sum())
        columns |= {CORE_FLUX: flux[n] * core[n], CORE_NOISE: noise[n] * core[n]}
        xy_covariance = covariance[n, 1:, 1:] / scale[n] ** 2 if free[n] else None
        yield Measurement(status, place, xy_covariance, fluxes[n], errors[n], columns=columns)
