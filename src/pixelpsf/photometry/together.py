"""Many targets at once: each on what the frame's scene leaves of its pixels."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from pixelpsf.field.base import Field
from pixelpsf.images.frame import Frame
from pixelpsf.images.status import Status
from pixelpsf.photometry.blend import SEARCH
from pixelpsf.photometry.target import CORE, CORE_NOISE, SAME_SOURCE, Measurement, status_of
from pixelpsf.psf.model import PSF
from pixelpsf.psf.raster import Array
from pixelpsf.scene.candidates import canvas_for
from pixelpsf.scene.canvas import stamps
from pixelpsf.scene.peaks import SIGNIFICANT, least_flanks, mask_cosmic_rays, spread, values_at
from pixelpsf.scene.scene import Scene

# The field is asked for its PSF at so many places along each side of a chip.
_NODES = 6
_ROUNDS = 3
# In the PSF's resolutions: the radius of the pixels that are fitted.
_REACH = 3.0
# The fractions of its light by which a pixel of the target, and of its neighbours, may be wrong.
_OWN_ERROR, _NEIGHBOURS_ERROR = 0.03, 0.05
_AT_ONCE = 500


def scene_psf(field: Field, chips: Array) -> PSF:
    """A field's mean over some of its chips, in the form that draws thousands of stars at once."""
    geometry, steps = {n: field.chips[n] for n in chips.tolist()}, np.linspace(0, 1, _NODES)
    places = [
        (n, x * (chip.shape[1] - 1), y * (chip.shape[0] - 1))
        for n, chip in geometry.items()
        for x in steps
        for y in steps
    ]
    psfs = field.means([field.place(x, y, n) for n, x, y in places])
    psf = PSF.fitted_to(psfs, np.array(places), geometry, field.raster)
    return replace(psf, n_stars=field.n_stars)


def scene_around(frame: Frame, psf: PSF, places: Array) -> tuple[Scene, Array]:
    """The scene of the pixels around (chip, x, y), and where those places are on its canvas.

    It starts from them, so that listed sources stay apart however close they are.
    """
    canvas, positions = canvas_for(frame, places, psf, len(places))
    mask_cosmic_rays(canvas, least_flanks(psf.mean, psf.raster))
    scene = Scene.empty(canvas, psf, frame.typical_chip.noise.correlation)
    flux = values_at(spread(canvas.filled(), scene.matched_filter), positions)
    seen = flux > SIGNIFICANT * np.linalg.norm(scene.matched_filter)
    scene = replace(scene, positions=positions[seen], flux=flux[seen], distinct=seen[seen])
    scene = scene.without_twins().solved()
    for _ in range(_ROUNDS):
        scene = scene.detected().solved().solved().with_sky()
    return scene.solved(), positions


def measure_together(field: Field, frame: Frame, places: Array) -> list[Measurement]:
    """Measure rows of (chip, x, y), all of which lie on the field's chips."""
    frame, chips = frame.with_star_noise(1, 0, 0), np.unique(places[:, 0]).astype(int)
    scene, positions = scene_around(frame, scene_psf(field, chips), places)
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
    return weights * images + fractions * (fractions * images).sum((2, 3), keepdims=True) / (
        total + 1e-30
    )


def _measured(
    frame: Frame,
    scene: Scene,
    positions: Array,
    sources: Array,
    photon_variance: float,
    psf_error: float,
    enclosed: float,
) -> list[Measurement]:
    canvas, psf, free = scene.canvas, scene.psf, sources >= 0
    radius = min(_REACH * psf.resolution, psf.raster.norm_radius)
    half, places = int(radius + 1), canvas.places(positions)
    x, y = np.arange(-half, half + 1) - (positions - np.rint(positions)).T[..., None]
    radii = np.hypot(x[:, None], y[..., None])
    residual, model, mask = (
        stamps(image, positions, half) for image in (scene.residual, scene.model, canvas.mask)
    )
    columns, own = psf.stars(places, half, ((0, 0), (1, 0), (0, 1))), np.zeros_like(model)
    own[free] = scene.images(sources[free], half)
    columns[1:] *= free[:, None, None]
    # The variance of the observed counts would favour pixels that fluctuated low.
    photons = photon_variance * model.clip(0)
    variance = stamps(canvas.sky_variance, positions, half).astype(float) + photons
    variance = variance + (_NEIGHBOURS_ERROR * (model - own).clip(0)) ** 2
    used, error = (mask == 0) & (radii < radius), (_OWN_ERROR * own * (radii < radius)) ** 2

    weighted = conserving_solve(columns, np.where(used, variance, 1e20), error) * used
    normal = np.einsum("anyx,bnyx->nab", weighted, columns)
    covariance = np.linalg.inv(normal + 1e-12 * np.eye(3))
    weights = np.einsum("nab,bnyx->anyx", covariance, weighted)
    flux, *moves = best = (weights * (residual + own)).sum((2, 3))
    scatter = weights[0] * np.sqrt(variance)
    noise = np.sqrt((scatter * ndimage.convolve(scatter, scene.correlation[None])).sum((1, 2)))
    errors = np.hypot(np.maximum(noise, covariance[:, 0, 0] ** 0.5), psf_error * flux)
    scale = np.where(free, np.maximum(flux, noise), np.inf)
    places[:, 1:] -= (np.array(moves) / scale).T.clip(-0.5, 0.5)
    core = (columns[0] * (radius + 0.5 - radii).clip(0, 1)).sum((1, 2)) * canvas.unit
    left = residual + own - np.einsum("an,anyx->nyx", best, columns)
    chi2, counts = (used * left**2 / (variance + error)).sum((1, 2)), used.sum((1, 2))
    skies, found = values_at(scene.sky, positions) * canvas.unit, []
    for n, (chip, *place) in enumerate(places):
        status = status_of(mask[n], columns[0, n], radii[n] / psf.resolution)
        if status != Status.OK:
            found.append(Measurement(status, np.array(place)))
            continue
        sky = skies[n] + frame.chips[int(chip)].sky.at(*places[n, 1:, None])[0]
        fit = {"sky": sky, "enclosed": enclosed, "chi2": chi2[n], "n_pixels": counts[n]}
        fit |= {"chi2_central": chi2[n], "n_central": counts[n]}
        fit |= {CORE: flux[n] * core[n], CORE_NOISE: noise[n] * core[n]}
        spread_of_place = covariance[n, 1:, 1:] / scale[n] ** 2 if free[n] else None
        total, total_err = flux[n] * canvas.unit, errors[n] * canvas.unit
        found.append(
            Measurement(status, np.array(place), spread_of_place, total, total_err, fit=fit)
        )
    return found
