"""Measure how each source differs from the scene's PSF: wider, sharper, elongated or otherwise.

These are linear estimates, as SExtractor's SPREAD_MODEL is. A Gaussian of covariance `σ² (1 + 2 T)`
is, to first order, that of `σ²` plus `σ² Σ Tij ∂i ∂j` of itself. So those derivatives of any PSF
are fitted beside it, and their weights are the changes of its log widths: its *shape terms*.
"""

from dataclasses import dataclass

import numpy as np

from pixelpsf.images.cutout import COSMIC_RAY, SATURATED, STRAY_LIGHT
from pixelpsf.psf.grid import FWHM_PER_SIGMA, Array
from pixelpsf.scene.canvas import stamp_indices
from pixelpsf.scene.peaks import DETECTION_SIGMA, convolve
from pixelpsf.scene.psf_model import PSF
from pixelpsf.scene.scene import Scene

# Stars differ in fine detail by this fraction of their light, which therefore counts as noise.
MODEL_ERROR = 0.03
# So many of a source's pixels may be outliers. More are a wrong shape, which must show.
_MAX_OUTLIERS = 2
_PIXELS_AT_ONCE = 2**19


@dataclass(frozen=True, eq=False)
class Shapes:
    """The measured shapes of n sources, and the quality of each measurement.

    Attributes
    ----------
    terms, errors : ndarray
        (n, 4) of log size, e1, e2, and half the fraction of the light that lies in a halo, as a
        quasar's host does. A cosmic ray's size and halo are negative.
    chi2 : ndarray
        The reduced chi-square that those terms leave.
    snr : ndarray
        The signal to noise of the flux.
    saturated, hit, masked : ndarray
        The fractions of the light that are saturated, under a cosmic ray, and under any mask.
    outliers : ndarray
        (n, 2) flat indices on the canvas of the pixels that were left out, or -1.
    """

    terms: Array
    errors: Array
    chi2: Array
    snr: Array
    outliers: Array
    saturated: Array
    hit: Array
    masked: Array


def _design(psf: PSF, places: Array, half: int) -> Array:
    """Build (n, pixels, 8): a star, its two slopes, a constant, and what each shape term adds."""
    orders = ((0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1))
    star, by_x, by_y, *curvatures = psf.stars(places, half, orders)
    xx, yy, xy = (psf.resolution / FWHM_PER_SIGMA) ** 2 * np.array(curvatures)
    halo = 2 * (psf.blurred(psf.resolution).stars(places, half)[0] - star)
    images = [star, by_x, by_y, np.full_like(star, star.max()), xx + yy, xx - yy, 2 * xy, halo]
    return np.stack(images, -1, dtype=np.float32).reshape(len(places), -1, 8)


def _fit(design: Array, weights: Array, light: Array) -> tuple[Array, Array, Array]:
    """Fit a `_design`, giving coefficients (n, 8), their errors, and the first seven's residual.

    Size and halo are nearly degenerate, so each is fitted without the other.
    """
    weighted = (design * weights[..., None]).mT
    normal, gradient = (weighted @ design).astype(float), weighted @ light[..., None]
    normal += np.eye(8) * (1e-6 * normal + 1e-20)
    values, errors = np.zeros((2, len(light), 8))
    for some in ([0, 1, 2, 3, 7], [0, 1, 2, 3, 4, 5, 6]):
        inverse = np.linalg.inv(normal[:, some][..., some])
        values[:, some] = (inverse @ gradient[:, some])[..., 0]
        errors[:, some] = np.sqrt(np.abs(inverse.diagonal(0, 1, 2)))
    return values, errors, light - (design[..., :7] @ values[:, :7, None].astype("f4"))[..., 0]


def _worst_outliers(design: Array, weights: Array, light: Array) -> tuple[Array, Array]:
    """Find the sources with a pixel that their other pixels cannot explain, and that pixel."""
    squares = weights * _fit(design, weights, light)[2] ** 2
    some = np.flatnonzero(squares.max(1) > (DETECTION_SIGMA / 2) ** 2)
    design, weights, light, each = design[some], weights[some], light[some], np.arange(len(some))
    leverage = np.square(np.linalg.qr(design[..., :7] * np.sqrt(weights)[..., None]).Q).sum(2)
    studentised = squares[some] / (1 - leverage).clip(0.05)
    worst, star = studentised.argmax(1), design[..., 0].clip(0)
    weights[each, worst] = 0
    # Where the others fit badly too, no one pixel is to blame.
    usual = (weights * _fit(design, weights, light)[2] ** 2 * star).sum(1) / star.sum(1)
    outlying = studentised[each, worst] > DETECTION_SIGMA**2 * usual.clip(1)
    return some[outlying], worst[outlying]


def shape_terms(psf: PSF, changes: Array) -> Array:
    """Measure the terms (k, 4) that a bright star shows for changes (k, 128, 128) of a PSF."""
    half, centre = psf.reach(3), np.array([[1, 0.25, 0.25]])
    design = _design(PSF(psf.psf_grid, psf.basis[:1]), centre, half)
    along = psf.psf_grid.cubic_weights(np.arange(-half, half + 1) - 0.25)
    light = (along @ changes @ along.T).reshape(len(changes), -1)
    weights = 1 / (design[..., 0].clip(0) + 0.02 * psf.mean.max())
    return _fit(design.repeat(len(light), 0), weights, light)[0][:, 4:]


def measure_shapes(scene: Scene, sources: Array, first: PSF) -> Shapes:
    """Measure the shapes of some sources, each with the other distinct sources subtracted.

    Parameters
    ----------
    scene : Scene
        The fitted scene.
    sources : ndarray
        (n,) indices of its sources.
    first : PSF
        The PSF to which the terms refer. They are those against the scene's PSF, plus those of
        that PSF against this one, so that no star vouches for itself.

    Returns
    -------
    Shapes
        In the order of `sources`.
    """
    psf, half = scene.psf, scene.psf.reach(3)
    left = scene.residual + scene.good * scene.subset(~scene.distinct).model
    canvas, filtered, parts = scene.canvas, convolve(left, scene.matched_filter), []
    correlated, confused = (scene.noise_factor(filtered, fraction) ** 2 for fraction in (0, 1))
    total = correlated * canvas.variance + (confused - correlated) * canvas.sky_variance
    for some in np.array_split(sources, 1 + len(sources) * 4 * half**2 // _PIXELS_AT_ONCE):
        pixels = stamp_indices(left.shape, scene.positions[some], half).reshape(len(some), -1)
        residual, model, variance, noise, mask = (
            image.take(pixels) for image in (left, scene.model, canvas.variance, total, canvas.mask)
        )
        design, flux = _design(psf, scene.places[some], half), scene.flux[some, None].astype("f4")
        star = design[..., 0].clip(0)
        light = residual + flux * star * scene.distinct[some, None]
        weights = (mask == 0) / (variance + (MODEL_ERROR * model) ** 2)
        outliers = np.full((len(some), _MAX_OUTLIERS), -1)
        for outlier in outliers.T:
            which, worst = _worst_outliers(design, weights, light)
            weights[which, worst], outlier[which] = 0, pixels[which, worst]
        values, errors, misfit = _fit(design, weights, light)
        near = (weights > 0) & (star > 0.01 * star.max())
        chi2 = (weights * misfit**2 * near).sum(1) / near.sum(1).clip(1)
        snr = flux[:, 0] * np.sqrt(((mask == 0) * star**2 / noise).sum(1))
        # The fit's errors, had it known of the correlation and the confusion.
        information = weights * design[..., 4] ** 2 + 1e-30
        factor = np.sqrt(np.average(1 + weights * (noise - variance), 1, information))[:, None]
        hidden = np.bitwise_and.outer(mask, (SATURATED, COSMIC_RAY | STRAY_LIGHT, 0xFF)) > 0
        lost = np.einsum("np,npk->nk", star, hidden) / star.sum(1, keepdims=True)
        lost = ((lost - [0, 0, 1 - canvas.coverage]) / canvas.coverage).clip(0, 1)
        terms, errors = values[:, 4:] / flux, factor * errors[:, 4:] / flux
        parts.append((terms, errors, chi2, snr, outliers, *lost.T))
    terms, *others = map(np.concatenate, zip(*parts, strict=True))
    changes = psf.basis.copy()
    changes[: len(first.basis)] -= first.basis
    return Shapes(terms + psf.functions(scene.places[sources]) @ shape_terms(psf, changes), *others)
