"""The error of a predicted PSF, measured on held-out stars and corrected for their noise.

The PSF error is `|truth - prediction| / |truth|` over a star's pixels, after fitting position, flux
and sky. The residuals `r` of a star give an unbiased estimate of the squared error,

    (|r|² - trace(C)) / |star|²,

where `C` is the covariance of `r` due to sky, photon and read noise, without any error floor.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import ndimage, special

from pixelpsf.images.correlation import variance_of_sum
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.noise import squared_gradient
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.psf.grid import Array
from pixelpsf.psf.layout import Position
from pixelpsf.psf.rendering import render, star_jacobian

# Only pixels at or next to this fraction of the peak are compared. Fainter pixels add mostly noise.
_CORE_LEVEL = 0.02
# Residuals outside the core above this many sigma are defects, excluded from the sky variance.
_DEFECT_SIGMA = 4.0
# Median of the square of a standard normal variable.
_MEDIAN_SQUARE = special.chdtri(1, 0.5)
# Fractional PSF errors at which the posterior of the error is evaluated.
_ERROR_GRID = np.geomspace(1e-4, 1, 161)
# Fractional uncertainty of the noise variance.
_NOISE_ERROR = 0.07
# Fractional star-to-star scatter of the squared PSF error, as for χ² with 4 degrees of freedom.
_STAR_SCATTER = 0.7
# Degrees of freedom of Student's t. Heavy tails down-weight close pairs and a wrong expected error.
_DOF = 4
# Scatter of a field's true log error about the log error that the field's posterior predicts.
_EXPECTATION_SIGMA = 0.3


@dataclass(frozen=True)
class Misfit:
    """Residual statistics of a held-out star after fitting the predicted PSF."""

    position: Position  # In the chip's array, not on the whole detector.
    flux: float
    squared: float  # The squared fractional PSF error. Noise can make the estimate negative.
    squared_err: float  # The standard deviation of `squared` due to noise.
    noise: float  # The noise bias that was subtracted to obtain `squared`.
    width_excess: float  # The fraction by which the star is wider than the PSF.
    flux_excess: float  # The fraction by which the aperture flux exceeds the PSF-fit flux.


def measure_misfit(cutout: Cutout, psf: Array, floor: float = 0.0, jitter: float = 0.0) -> Misfit:
    """Fit a PSF (128, 128) to a held-out star, and measure the residuals.

    The noise terms `floor` (fractional) and `jitter` (pixels) are removed from the variance.
    """
    likelihood, psf_grid = Likelihood(cutout), cutout.psf_grid
    parameters = likelihood.fit(psf)
    columns = star_jacobian(psf, parameters, psf_grid=psf_grid)[..., :3]
    shape, light = columns[..., 2], likelihood.target - parameters[3]
    residual = light - parameters[2] * shape
    near = ndimage.maximum_filter(shape > _CORE_LEVEL * shape.max(), 3)
    used, around = near & cutout.good, ~near & cutout.good

    signal = np.where(cutout.good, light, parameters[2] * shape).clip(0)
    variance = cutout.variance - (floor * signal) ** 2 - jitter**2 * squared_gradient(signal)
    variance = np.fmax(variance, np.quantile(cutout.variance[cutout.good], 0.25))
    # Count unsubtracted faint sources as noise, measured where the star's light is weakest.
    if around.sum() > used.sum() / 2:
        around &= shape <= np.median(shape[around])
        squares = (residual[around] - np.median(residual[around])) ** 2
        typical = max(np.median(variance[around]), np.median(squares) / _MEDIAN_SQUARE)
        inliers = squares < _DEFECT_SIGMA**2 * typical
        variance += max(np.mean((squares - variance[around])[inliers]), 0)

    def variance_of(weights: Array) -> float:
        """Compute the variance of a weighted sum of the used pixels."""
        image = np.zeros(used.shape)
        image[used] = weights * np.sqrt(variance[used])
        return float(variance_of_sum(image, cutout.correlation))

    d_dy, d_dx = np.gradient(psf)
    radial = psf_grid.offsets * d_dx + psf_grid.offsets[:, None] * d_dy
    widened = render(radial, parameters[0], parameters[1], psf_grid=psf_grid)
    widened = -psf_grid.oversampling * widened
    fitted = np.linalg.qr(columns[used]).Q
    excess, widening = (v - fitted @ (v @ fitted) for v in (residual[used], widened[used]))
    flux = light[used] @ shape[used] / (shape[used] @ shape[used])
    norm = flux**2 * (shape[used] @ shape[used])
    noise = variance[used].sum() - sum(map(variance_of, fitted.T))
    width = widening / (widening @ widening) / flux
    aperture_excess = 1 / shape[used].sum() / flux - shape[used] * flux / norm
    scatter = np.linalg.norm(variance[used]) * np.linalg.norm(cutout.correlation)
    return Misfit(
        Position(cutout.chip, *cutout.centre),
        flux=float(flux),
        squared=float((excess @ excess - noise) / norm),
        squared_err=float(2**0.5 * scatter / norm),
        noise=float(noise / norm),
        width_excess=float(width @ excess),
        flux_excess=float(aperture_excess @ light[used]),
    )


def typical_error(
    misfits: Sequence[Misfit], expected: float | None = None, quantile: float = 0.5
) -> float:
    """Return a quantile of the posterior of the fractional PSF error at a typical position.

    `expected`, the error that the field's posterior predicts, centres the prior and dominates if
    the stars are faint. Without `expected`, the prior is uniform up to an error of 1.
    """
    squared, error, noise = np.array([(m.squared, m.squared_err, m.noise) for m in misfits]).T
    trials, steps = _ERROR_GRID[:, None, None] ** 2, np.linspace(-3, 3, 13)
    scale = np.sqrt(error**2 + (_STAR_SCATTER * trials) ** 2 + 2 * trials * error**2 / noise)
    bias = _NOISE_ERROR * steps[:, None] * noise
    excess = squared - trials - bias
    # Use a quasi-likelihood (Wedderburn 1974), since the full likelihood would favour small errors
    # for their small variance. The trial noise biases are compared at the best bias-free error.
    slopes = ((_DOF + 1) * excess / (_DOF * scale**2 + excess**2)).sum(2)
    log_l = scipy.integrate.cumulative_trapezoid(slopes, _ERROR_GRID**2, axis=0, initial=0)
    best = log_l[:, len(steps) // 2].argmax()
    log_l += scipy.stats.t.logpdf(excess[best] / scale[best], _DOF).sum(1) - log_l[best]
    log_p, logs = special.logsumexp(log_l - steps**2 / 2, 1), np.log(_ERROR_GRID)
    log_p += (
        scipy.stats.t.logpdf(logs, _DOF, np.log(expected), _EXPECTATION_SIGMA) if expected else logs
    )
    posterior = special.softmax(log_p)
    return float(np.exp(np.interp(quantile, posterior.cumsum() - posterior / 2, logs)))
