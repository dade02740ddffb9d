"""Measure how each source's size, ellipticity and halo differ from those of the PSF.

The estimates are linear, like SExtractor's SPREAD_MODEL. To first order, a Gaussian `G` of
covariance `σ²` changes by `σ² Σ Tij ∂i ∂j G` when the covariance becomes `σ² (1 + 2 T)`. The PSF's
second derivatives are therefore fitted together with the PSF, and their coefficients, the *shape
terms*, are the changes in log width.
"""

from dataclasses import dataclass

import numpy as np

from pixelpsf.images.cutout import COSMIC_RAY, SATURATED, STRAY_LIGHT
from pixelpsf.psf.grid import FWHM_PER_SIGMA, Array
from pixelpsf.scene.canvas import stamp_indices
from pixelpsf.scene.peaks import DETECTION_SIGMA, convolve
from pixelpsf.scene.psf_model import PSF
from pixelpsf.scene.scene import Scene

# Stars differ from the PSF in fine detail by this fraction of their light, which is added as noise.
MODEL_ERROR = 0.03
# The maximum number of pixels rejected per source. More outliers indicate a non-stellar shape.
_MAX_OUTLIERS = 2
_PIXELS_AT_ONCE = 2**19


@dataclass(frozen=True, eq=False)
class Shapes:
    """The measured shapes of n sources, and the quality of each measurement.

    The four terms are log size, e1, e2, and half the fraction of the light in a halo (such as a
    quasar's host galaxy), relative to the PSF. A cosmic ray has negative size and halo terms.
    """

    terms: Array  # (n, 4): log size, e1, e2 and halo. `errors` has the same shape.
    errors: Array
    chi2: Array  # The reduced chi-square of the shape fit.
    snr: Array  # The signal-to-noise ratio of the flux.
    outliers: Array  # (n, 2) flat canvas indices of the pixels rejected from the fit, or -1.
    saturated: Array  # The fraction of the source's light in saturated pixels.
    hit: Array  # The fraction of the source's light in pixels masked as cosmic rays.
    masked: Array  # The fraction of the source's light in pixels masked for any reason.


def _design(psf: PSF, coords: Array, half: int) -> Array:
    """Return the design matrices (n, pixels, 8): PSF, two gradients, sky and four shape terms."""
    orders = ((0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1))
    star, by_x, by_y, *curvatures = psf.stars(coords, half, orders)
    xx, yy, xy = (psf.resolution / FWHM_PER_SIGMA) ** 2 * np.array(curvatures)
    halo = 2 * (psf.blurred(psf.resolution).stars(coords, half)[0] - star)
    images = [star, by_x, by_y, np.full_like(star, star.max()), xx + yy, xx - yy, 2 * xy, halo]
    return np.stack(images, -1, dtype=np.float32).reshape(len(coords), -1, 8)


def _inverse(normal: Array) -> Array:
    """Invert normal matrices (n, k, k), with a ridge for sources that have few unmasked pixels."""
    return np.linalg.inv(normal + np.eye(normal.shape[-1]) * (1e-6 * normal + 1e-20))


def _fit(design: Array, weights: Array, light: Array) -> tuple[Array, Array, Array]:
    """Fit `_design` matrices by least squares, and return coefficients (n, 8), errors, residuals.

    The size and halo terms are nearly degenerate, so each is fitted without the other. The
    residuals are those of the fit without the halo.
    """
    weighted = (design * weights[..., None]).mT
    normal, gradient = (weighted @ design).astype(float), weighted @ light[..., None]
    values, errors = np.zeros((2, len(light), 8))
    for rows in ([0, 1, 2, 3, 7], [0, 1, 2, 3, 4, 5, 6]):
        inverse = _inverse(normal[:, rows][..., rows])
        values[:, rows] = (inverse @ gradient[:, rows])[..., 0]
        errors[:, rows] = np.sqrt(np.abs(inverse.diagonal(0, 1, 2)))
    return values, errors, light - (design[..., :7] @ values[:, :7, None].astype("f4"))[..., 0]


def _worst_outliers(design: Array, weights: Array, light: Array) -> tuple[Array, Array]:
    """Return the indices of the sources that have an outlier pixel, and each one's worst pixel."""
    squares = weights * _fit(design, weights, light)[2] ** 2
    rows = np.flatnonzero(squares.max(1) > (DETECTION_SIGMA / 2) ** 2)
    design, weights, light, each = design[rows], weights[rows], light[rows], np.arange(len(rows))
    whitened = design[..., :7] * np.sqrt(weights, dtype=float)[..., None]
    leverage = (whitened @ _inverse(whitened.mT @ whitened) * whitened).sum(2)
    studentised = squares[rows] / (1 - leverage).clip(0.05)
    worst, star = studentised.argmax(1), design[..., 0].clip(0)
    weights[each, worst] = 0
    # Scale the threshold by the other pixels' chi-square, so that a poor fit is not an outlier.
    chi2_rest = (weights * _fit(design, weights, light)[2] ** 2 * star).sum(1) / star.sum(1)
    outlying = studentised[each, worst] > DETECTION_SIGMA**2 * chi2_rest.clip(1)
    return rows[outlying], worst[outlying]


def shape_terms(psf: PSF, changes: Array) -> Array:
    """Return the (log size, e1, e2, halo) that k PSF changes (k, 128, 128) give a bright star."""
    half, centre = psf.reach(3), np.array([[1, 0.25, 0.25]])
    design = _design(PSF(psf.psf_grid, psf.basis[:1]), centre, half)
    along = psf.psf_grid.cubic_weights(np.arange(-half, half + 1) - 0.25)
    light = (along @ changes @ along.T).reshape(len(changes), -1)
    weights = 1 / (design[..., 0].clip(0) + 0.02 * psf.mean.max())
    return _fit(design.repeat(len(light), 0), weights, light)[0][:, 4:]


def measure_shapes(scene: Scene, sources: Array, first: PSF) -> Shapes:
    """Measure the shapes of the scene's `sources` (indices), with their neighbours subtracted.

    Possibly spurious neighbours are not subtracted. Each shape is measured against the scene's PSF,
    and the shape of that PSF relative to the initial PSF `first` is then added. This keeps a star
    from appearing stellar only because the scene's PSF was fitted to it.
    """
    psf, half = scene.psf, scene.psf.reach(3)
    excess = scene.residual + scene.good * scene.subset(~scene.distinct).model
    canvas, filtered, parts = scene.canvas, convolve(excess, scene.matched_filter), []
    correlated, confused = (scene.noise_factor(filtered, fraction) ** 2 for fraction in (0, 1))
    total = correlated * canvas.variance + (confused - correlated) * canvas.sky_variance
    for rows in np.array_split(sources, 1 + len(sources) * 4 * half**2 // _PIXELS_AT_ONCE):
        pixels = stamp_indices(excess.shape, scene.positions[rows], half).reshape(len(rows), -1)
        residual, model, variance, noise, mask = (
            image.take(pixels)
            for image in (excess, scene.model, canvas.variance, total, canvas.mask)
        )
        design, flux = _design(psf, scene.coords[rows], half), scene.flux[rows, None].astype("f4")
        star = design[..., 0].clip(0)
        light = residual + flux * star * scene.distinct[rows, None]
        weights = (mask == 0) / (variance + (MODEL_ERROR * model) ** 2)
        outliers = np.full((len(rows), _MAX_OUTLIERS), -1)
        for outlier in outliers.T:
            which, worst = _worst_outliers(design, weights, light)
            weights[which, worst], outlier[which] = 0, pixels[which, worst]
        values, errors, misfit = _fit(design, weights, light)
        near = (weights > 0) & (star > 0.01 * star.max())
        chi2 = (weights * misfit**2 * near).sum(1) / near.sum(1).clip(1)
        snr = flux[:, 0] * np.sqrt(((mask == 0) * star**2 / noise).sum(1))
        # Scale the formal errors to account for correlated noise and confusion noise.
        information = weights * design[..., 4] ** 2 + 1e-30
        factor = np.sqrt(np.average(1 + weights * (noise - variance), 1, information))[:, None]
        hidden = np.bitwise_and.outer(mask, (SATURATED, COSMIC_RAY | STRAY_LIGHT, 0xFF)) > 0
        fractions = np.einsum("np,npk->nk", star, hidden) / star.sum(1, keepdims=True)
        fractions = ((fractions - [0, 0, 1 - canvas.coverage]) / canvas.coverage).clip(0, 1)
        terms, errors = values[:, 4:] / flux, factor * errors[:, 4:] / flux
        parts.append((terms, errors, chi2, snr, outliers, *fractions.T))
    terms, *others = map(np.concatenate, zip(*parts, strict=True))
    changes = psf.basis.copy()
    changes[: len(first.basis)] -= first.basis
    return Shapes(terms + psf.functions(scene.coords[sources]) @ shape_terms(psf, changes), *others)
