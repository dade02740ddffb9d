"""How each source differs from the scene's PSF: wider, sharper, elongated or otherwise.

These are linear estimates, as SExtractor's SPREAD_MODEL is. A Gaussian of covariance `σ² (1 + 2 T)`
is, to first order, that of `σ²` plus `σ² Σ Tij ∂i ∂j` of itself. So those derivatives of any PSF
are fitted beside it, and their weights are the changes of its log widths.
"""

from dataclasses import dataclass, replace

import numpy as np

from pixelpsf.images.cutout import COSMIC_RAY, SATURATED, STRAY_LIGHT
from pixelpsf.psf.model import PSF
from pixelpsf.psf.raster import FWHM_PER_SIGMA, Array
from pixelpsf.scene.canvas import pixels_around
from pixelpsf.scene.peaks import SIGNIFICANT, spread
from pixelpsf.scene.scene import Scene

# This fraction of a star's light counts as noise, so that fine detail is not a change of its shape.
_FLOOR = 0.03
# So many of a source's pixels may be outliers. More are a wrong shape, which must show.
_MOST_OUTLIERS = 2
# The kinds of mask whose fraction of a source's light is told.
LOSSES = (SATURATED, COSMIC_RAY | STRAY_LIGHT, 0xFF)
_PIXELS_AT_ONCE = 2**19


@dataclass(frozen=True, eq=False)
class Measures:
    """Of n sources.

    Attributes
    ----------
    terms, errors : ndarray
        (n, 4) log size, e1, e2; and half the fraction of the light that lies in a halo, as a
        quasar's host does. A cosmic ray's size and halo are negative.
    chi2 : ndarray
        The reduced chi-square that those leave.
    snr : ndarray
        Of the flux.
    lost : ndarray
        (n, 3) the fraction of the light that is under each of `LOSSES`.
    outliers : ndarray
        (n, 2) flat indices on the canvas of the pixels that were left out, or -1.
    """

    terms: Array
    errors: Array
    chi2: Array
    snr: Array
    lost: Array
    outliers: Array


def _columns(psf: PSF, places: Array, half: int) -> Array:
    """(n, pixels, 8): a star, its slopes, a constant, and what each term adds."""
    orders = ((0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1))
    star, by_x, by_y, *curvatures = psf.stars(places, half, orders)
    xx, yy, xy = (psf.resolution / FWHM_PER_SIGMA) ** 2 * np.array(curvatures)
    halo = 2 * (psf.blurred(psf.resolution).stars(places, half)[0] - star)
    images = [star, by_x, by_y, np.full_like(star, star.max()), xx + yy, xx - yy, 2 * xy, halo]
    return np.stack(images, -1, dtype=np.float32).reshape(len(places), -1, 8)


def _fit(columns: Array, weights: Array, light: Array) -> tuple[Array, Array, Array]:
    """The weights (n, 8) of the columns, their errors, and what the first seven leave.

    Beside the size neither it nor the halo would be known, so the halo is fitted without it.
    """
    weighted = (columns * weights[..., None]).mT
    normal, gradient = (weighted @ columns).astype(float), weighted @ light[..., None]
    normal += np.eye(8) * (1e-6 * normal + 1e-20)
    values, errors = np.zeros((2, len(light), 8))
    for some in ([0, 1, 2, 3, 7], [0, 1, 2, 3, 4, 5, 6]):
        inverse = np.linalg.inv(normal[:, some][..., some])
        values[:, some] = (inverse @ gradient[:, some])[..., 0]
        errors[:, some] = np.sqrt(np.abs(inverse.diagonal(0, 1, 2)))
    return values, errors, light - (columns[..., :7] @ values[:, :7, None].astype("f4"))[..., 0]


def _outliers(columns: Array, weights: Array, light: Array) -> tuple[Array, Array]:
    """The sources that have a pixel which their others cannot account for, and that pixel."""
    squares = weights * _fit(columns, weights, light)[2] ** 2
    some = np.flatnonzero(squares.max(1) > (SIGNIFICANT / 2) ** 2)
    columns, weights, light, each = columns[some], weights[some], light[some], np.arange(len(some))
    leverage = np.square(np.linalg.qr(columns[..., :7] * np.sqrt(weights)[..., None]).Q).sum(2)
    misses = squares[some] / (1 - leverage).clip(0.05)
    worst, star = misses.argmax(1), columns[..., 0].clip(0)
    weights[each, worst] = 0
    # Where the others fit badly too, no one pixel is to blame.
    usual = (weights * _fit(columns, weights, light)[2] ** 2 * star).sum(1) / star.sum(1)
    wild = misses[each, worst] > SIGNIFICANT**2 * usual.clip(1)
    return some[wild], worst[wild]


def terms_of(psf: PSF, changes: Array) -> Array:
    """The terms (k, 4) that a bright star shows for changes (k, 128, 128) of a PSF's mean."""
    half, centre = psf.reach(3), np.array([[1, 0.25, 0.25]])
    columns = _columns(PSF(psf.raster, psf.basis[:1]), centre, half)
    along = psf.raster.cubic_weights(np.arange(-half, half + 1) - 0.25)
    light = (along @ changes @ along.T).reshape(len(changes), -1)
    weights = 1 / (columns[..., 0].clip(0) + 0.02 * psf.mean.max())
    return _fit(columns.repeat(len(light), 0), weights, light)[0][:, 4:]


def measure_shapes(scene: Scene, sources: Array, first: PSF) -> Measures:
    """Measure some of a scene's sources.

    Each is seen with the other distinct sources subtracted. Its terms are those against the
    scene's PSF, plus those of that PSF against the `first`, so that no star vouches for itself.
    """
    psf, half = scene.psf, scene.psf.reach(3)
    left = scene.residual + scene.good * scene.only(~scene.distinct).model
    canvas, filtered, parts = scene.canvas, spread(left, scene.matched_filter), []
    correlated, confused = (scene.noise_factor(filtered, fraction) ** 2 for fraction in (0, 1))
    total = correlated * canvas.variance + (confused - correlated) * canvas.sky_variance
    for some in np.array_split(sources, 1 + len(sources) * 4 * half**2 // _PIXELS_AT_ONCE):
        pixels = pixels_around(left.shape, scene.positions[some], half).reshape(len(some), -1)
        residual, model, variance, noise, mask = (
            image.take(pixels) for image in (left, scene.model, canvas.variance, total, canvas.mask)
        )
        columns, flux = _columns(psf, scene.places[some], half), scene.flux[some, None].astype("f4")
        star = columns[..., 0].clip(0)
        light = residual + flux * star * scene.distinct[some, None]
        weights = (mask == 0) / (variance + (_FLOOR * model) ** 2)
        outliers = np.full((len(some), _MOST_OUTLIERS), -1)
        for outlier in outliers.T:
            wild, worst = _outliers(columns, weights, light)
            weights[wild, worst], outlier[wild] = 0, pixels[wild, worst]
        values, errors, misfit = _fit(columns, weights, light)
        near = (weights > 0) & (star > 0.01 * star.max())
        chi2 = (weights * misfit**2 * near).sum(1) / near.sum(1).clip(1)
        snr = flux[:, 0] * np.sqrt(((mask == 0) * star**2 / noise).sum(1))
        # The fit's errors, had it known of the correlation and the confusion.
        fractions = weights * columns[..., 4] ** 2 + 1e-30
        factor = np.sqrt(np.average(1 + weights * (noise - variance), 1, fractions))[:, None]
        hidden = np.bitwise_and.outer(mask, LOSSES) > 0
        lost = np.einsum("np,npk->nk", star, hidden) / star.sum(1, keepdims=True)
        lost = ((lost - [0, 0, 1 - canvas.coverage]) / canvas.coverage).clip(0, 1)
        terms, errors = values[:, 4:] / flux, factor * errors[:, 4:] / flux
        parts.append((terms, errors, chi2, snr, lost, outliers))
    measures = Measures(*map(np.concatenate, zip(*parts, strict=True)))
    changes = psf.basis.copy()
    changes[: len(first.basis)] -= first.basis
    offsets = psf.functions(scene.places[sources]) @ terms_of(psf, changes)
    return replace(measures, terms=measures.terms + offsets)
