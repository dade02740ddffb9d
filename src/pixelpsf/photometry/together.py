"""Many targets at once: each on what the frame's scene leaves of its pixels."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pixelpsf.field.base import Field
from pixelpsf.images.correlation import variance_of_sum
from pixelpsf.images.frame import Frame
from pixelpsf.images.status import Status
from pixelpsf.photometry.blend import SEARCH
from pixelpsf.photometry.target import CORE, CORE_NOISE, SAME_SOURCE, Measurement, status_of
from pixelpsf.psf.model import PSF
from pixelpsf.psf.raster import Array
from pixelpsf.scene.candidates import canvas_for
from pixelpsf.scene.canvas import stamps
from pixelpsf.scene.peaks import SIGNIFICANT, least_flanks, mask_cosmic_rays, spread, values_at
from pixelpsf.scene.scene import ROUNDS, Scene

# The field is asked for its PSF at so many places along each side of a chip.
_NODES = 6
# So many of the brightest known sources tell how their fluxes have changed.
_SCALING_STARS = 50
# In the PSF's resolutions: the radius of the pixels that are fitted. No source is added so near to
# one that is known from another frame.
_REACH = 3.0
# The fractions of its light by which a pixel of the target, and of its neighbours, may be wrong.
_OWN_ERROR, _NEIGHBOURS_ERROR = 0.03, 0.05
_AT_ONCE = 500
NO_SOURCES = np.zeros((0, 4))


def scene_psf(field: Field, targets: Array) -> PSF:
    """A field's mean over the targets' chips, in the form that draws thousands of stars at once."""
    geometry = {n: field.chips[n] for n in sorted(set(map(int, targets[:, 0])))}
    steps = np.linspace(0, 1, _NODES)
    places = [
        (n, x * (chip.shape[1] - 1), y * (chip.shape[0] - 1))
        for n, chip in geometry.items()
        for x in steps
        for y in steps
    ]
    psfs = field.means([field.place(x, y, n) for n, x, y in places])
    psf = PSF.fitted_to(psfs, np.array(places), geometry, field.raster)
    return replace(psf, n_stars=field.n_stars)


def scene_around(
    frame: Frame, psf: PSF, places: Array, known: Array = NO_SOURCES
) -> tuple[Scene, Array]:
    """The scene of the pixels around (chip, x, y), and where those places are on its canvas.

    It starts from them, so that listed sources stay apart however close they are. It also starts
    from any rows of (chip, x, y, flux) that are `known` from another frame, so that a blend is
    divided alike in good seeing and in bad, as in ALLFRAME (Stetson 1994).
    """
    canvas, positions = canvas_for(frame.with_star_noise(1, 0, 0), places, psf, len(places))
    mask_cosmic_rays(canvas, least_flanks(psf.mean, psf.raster))
    scene = Scene.empty(canvas, psf, frame.typical_chip.noise.correlation)
    filtered = spread(canvas.filled(), scene.matched_filter)
    flux = values_at(filtered, positions)
    seen = flux > SIGNIFICANT * np.linalg.norm(scene.matched_filter)
    fixed = _carried_over(scene, filtered, known[np.isin(known[:, 0], places[:, 0])])
    tree = KDTree(fixed.positions)
    seen &= tree.query(positions)[0] > psf.resolution / 2
    # Further rounds would merge the known sources again, so to them those are part of the sky.
    scene = replace(scene, sky=fixed.sky + fixed.model).joined(positions[seen], flux[seen])
    scene = scene.without_twins().solved()
    for _ in range(ROUNDS):
        scene = scene.deepened(lambda peaks: tree.query(peaks)[0] > _REACH * psf.resolution)
    scene = scene.solved()
    scene = replace(scene, sky=scene.sky - fixed.model).joined(fixed.positions, fixed.flux)
    return scene, positions


def _carried_over(empty: Scene, filtered: Array, known: Array) -> Scene:
    """The `known` sources on a scene's canvas, with their fluxes scaled to it and then fitted."""
    positions, which = empty.canvas.everywhere(known[:, :3])
    flux = known[which, 3]
    brightest = np.argsort(-flux)[:_SCALING_STARS]
    ratios = values_at(filtered, positions[brightest]) / flux[brightest]
    if not len(ratios) or (scale := np.median(ratios)) <= 0:
        return empty
    # Where regions overlap, a source is known once from each.
    twins = KDTree(positions).query_pairs(empty.psf.resolution / 4, output_type="ndarray")[:, 1]
    scene = empty.joined(np.delete(positions, twins, 0), scale * np.delete(flux, twins))
    return scene.with_sky().solved(prune=False).solved(prune=False)


def measure_together(
    field: Field, frame: Frame, places: Array, known: Array = NO_SOURCES
) -> list[Measurement]:
    """Measure rows of (chip, x, y) on the field's chips. `known` is as in `scene_around`."""
    scene, positions = scene_around(frame, scene_psf(field, places), places, known)
    sources = _sources_of(scene, positions)
    positions[sources >= 0] = scene.positions[sources[sources >= 0]]
    draws = field.at(places[0, 1], places[0, 2], int(places[0, 0]))
    heights = np.tensordot(draws.psf, draws.image(), 2)
    psf_error, found = float(heights.std() / heights.mean()), list[Measurement]()
    of_frame = _photon_variance(scene), psf_error, draws.enclosed
    for start in range(0, len(places), _AT_ONCE):
        some = slice(start, start + _AT_ONCE)
        found += _measured(frame, scene, positions[some], sources[some], *of_frame)
    return found


def _photon_variance(scene: Scene) -> float:
    """What one unit of light adds to a pixel's variance."""
    canvas = scene.canvas
    lit = scene.good & (canvas.light > SIGNIFICANT)
    slopes = (canvas.variance - canvas.sky_variance)[lit] / canvas.light[lit]
    return float(np.median(slopes)) if len(slopes) else 0.0


def _sources_of(scene: Scene, positions: Array) -> Array:
    """Each target's source, or -1. A source belongs to the nearest, and to those at its place."""
    reach = SEARCH * scene.psf.raster.coarseness
    gaps, sources = KDTree(scene.positions).query(positions, distance_upper_bound=reach)
    least = np.full(len(scene.flux) + 1, np.inf)
    np.minimum.at(least, sources, gaps)
    return np.where(np.isfinite(gaps) & (gaps <= least[sources] + SAME_SOURCE), sources, -1)


def conserving_solve(images: Array, noise: Array, error: Array) -> Array:
    """`C^-1 images`, where light may move between pixels but keeps its total.

    `C = diag(noise + error) - error error^T / sum(error)` is the covariance of independent errors
    whose sum is zero. So a fit tends to an aperture for a bright star, and to a matched filter for
    a faint one. It is inverted by Sherman and Morrison's formula.

    Parameters
    ----------
    images : ndarray
        (k, n, size, size).
    noise, error : ndarray
        Variances (n, size, size). A masked pixel's noise is huge.
    """
    weights = 1 / (noise + error)
    fractions, total = weights * error, (weights * error * noise).sum((1, 2), keepdims=True)
    moved = (fractions * images).sum((2, 3), keepdims=True) / (total + 1e-30)
    return weights * images + fractions * moved


class _Fits(NamedTuple):
    """Of n targets, in the canvas's unit.

    Attributes
    ----------
    values : ndarray
        (3, n) of the flux, and of that times the moves against x and y.
    covariance : ndarray
        (n, 3, 3).
    noise : ndarray
        The flux's error from photons alone.
    error : ndarray
        With that of the PSF's shape and of the neighbours.
    core : ndarray
        The fraction of the flux on the fitted pixels.
    """

    statuses: list[str]
    values: Array
    covariance: Array
    noise: Array
    error: Array
    core: Array
    chi2: Array
    n_pixels: Array


def _fit(scene: Scene, positions: Array, sources: Array, photon_variance: float) -> _Fits:
    """Each target on what the scene's other sources leave. One with no source is forced."""
    canvas, psf, free = scene.canvas, scene.psf, sources >= 0
    radius = min(_REACH * psf.resolution, psf.raster.norm_radius)
    half = int(radius + 1)
    x, y = np.arange(-half, half + 1) - (positions - np.rint(positions)).T[..., None]
    radii = np.hypot(x[:, None], y[..., None])
    images = scene.residual, scene.model, canvas.mask, canvas.sky_variance
    residual, model, mask, sky = (stamps(image, positions, half) for image in images)
    columns = psf.stars(canvas.places(positions), half, ((0, 0), (1, 0), (0, 1)))
    columns[1:] *= free[:, None, None]
    own = np.zeros_like(model)
    own[free] = scene.images(sources[free], half)
    # The variance of the observed counts would favour pixels that fluctuated low.
    photons = sky.astype(float) + photon_variance * model.clip(0)
    variance = photons + (_NEIGHBOURS_ERROR * (model - own).clip(0)) ** 2
    used, error = (mask == 0) & (radii < radius), (_OWN_ERROR * own * (radii < radius)) ** 2

    weighted = conserving_solve(columns, np.where(used, variance, 1e20), error) * used
    covariance = np.linalg.inv(np.einsum("anyx,bnyx->nab", weighted, columns) + 1e-12 * np.eye(3))
    weights = np.einsum("nab,bnyx->anyx", covariance, weighted)
    values = (weights * (residual + own)).sum((2, 3))
    left = residual + own - np.einsum("an,anyx->nyx", values, columns)

    def flux_error(variance: Array) -> Array:
        return np.sqrt(variance_of_sum(weights[0] * np.sqrt(variance), scene.correlation))

    return _Fits(
        statuses=list(map(status_of, mask, columns[0], radii / psf.resolution)),
        values=values,
        covariance=covariance,
        noise=flux_error(photons),
        error=np.maximum(flux_error(variance), covariance[:, 0, 0] ** 0.5),
        core=(columns[0] * (radius + 0.5 - radii).clip(0, 1)).sum((1, 2)),
        chi2=(used * left**2 / (variance + error)).sum((1, 2)),
        n_pixels=used.sum((1, 2)),
    )


def _measured(
    frame: Frame,
    scene: Scene,
    positions: Array,
    sources: Array,
    photon_variance: float,
    psf_error: float,
    enclosed: float,
) -> Iterator[Measurement]:
    fits, unit = _fit(scene, positions, sources, photon_variance), scene.canvas.unit
    places, flux, free = scene.canvas.places(positions), fits.values[0], sources >= 0
    scale = np.where(free, np.maximum(flux, fits.noise), np.inf)
    places[:, 1:] -= (fits.values[1:] / scale).T.clip(-0.5, 0.5)
    skies, errors = values_at(scene.sky, positions) * unit, np.hypot(fits.error, psf_error * flux)
    for n, (status, place) in enumerate(zip(fits.statuses, places[:, 1:], strict=True)):
        if status != Status.OK:
            yield Measurement(status, place)
            continue
        sky = skies[n] + frame.chips[int(places[n, 0])].sky.at(*place[:, None])[0]
        fit = {"sky": sky, "enclosed": enclosed, "chi2": fits.chi2[n], "n_pixels": fits.n_pixels[n]}
        fit |= {"chi2_central": fit["chi2"], "n_central": fit["n_pixels"]}
        core = fits.core[n] * unit
        fit |= {CORE: flux[n] * core, CORE_NOISE: fits.noise[n] * core}
        covariance = fits.covariance[n, 1:, 1:] / scale[n] ** 2 if free[n] else None
        yield Measurement(status, place, covariance, flux[n] * unit, errors[n] * unit, fit=fit)
