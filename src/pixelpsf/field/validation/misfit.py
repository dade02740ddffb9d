"""Measure how wrong a predicted PSF is, beyond the photon noise of the stars that test it.

A PSF's error is `|truth - prediction| / |truth|` over a star's pixels, once position, flux and sky
have been fitted. A star's residuals `r` give an unbiased estimate of its square,

    (|r|² - trace(C)) / |star|²,

where `C` is the covariance that sky, photons and read noise give `r`. No floor is part of it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import integrate, ndimage, special, stats

from pixelpsf.images.correlation import variance_of_sum
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.noise import squared_gradient
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.psf.grid import Array
from pixelpsf.psf.rendering import render, star_jacobian

# Pixels next to those with this fraction of the peak are compared. The others add mostly noise.
_CORE_LEVEL = 0.02
# Beyond those pixels, residuals of more sigma are defects, and not the sky's scatter.
_DEFECT_SIGMA = 4.0
# The median of a squared unit normal.
_MEDIAN_SQUARE = stats.chi2.median(1)
# The grid on which the posterior of the error is computed.
_ERROR_GRID = np.geomspace(1e-4, 1, 161)
# How well the noise's variance is known, as a fraction of it.
_NOISE_ERROR = 0.07
# The squared error differs between stars by this fraction, as with four degrees of freedom.
_STAR_SCATTER = 0.7
# Student's degrees of freedom. With so few, a close pair or a wrong expectation counts little.
_DOF = 4
# The scatter of a field's true log error about the one that its posterior expects.
_EXPECTATION_SIGMA = 0.3


@dataclass(frozen=True)
class Misfit:
    """What a PSF leaves of one star that did not inform it.

    Attributes
    ----------
    place : tuple[int, float, float]
        (chip, x, y) in the chip's array.
    flux : float
        The star's flux.
    squared, squared_err : float
        The squared error, which noise can make negative, and its standard deviation from noise.
    noise : float
        What was subtracted from that for the noise.
    width_excess : float
        How much wider the star is than the PSF, as a fraction.
    flux_excess : float
        How much more of its light an aperture holds than the fit does, as a fraction.
    """

    place: tuple[int, float, float]
    flux: float
    squared: float
    squared_err: float
    noise: float
    width_excess: float
    flux_excess: float


def measure_misfit(cutout: Cutout, psf: Array, floor: float = 0.0, jitter: float = 0.0) -> Misfit:
    """Fit a PSF to a star that did not inform it, and measure what is left.

    Parameters
    ----------
    cutout : Cutout
        The star.
    psf : ndarray
        (128, 128) on the cutout's psf_grid.
    floor, jitter : float
        Those of the noise model. They are in the cutout's variance, and are taken out.

    Returns
    -------
    Misfit
        The squared error, and the differences in width and in flux.
    """
    likelihood, psf_grid = Likelihood(cutout), cutout.psf_grid
    parameters = likelihood.fit(psf)
    columns = star_jacobian(psf, parameters, psf_grid=psf_grid)[..., :3]
    shape, light = columns[..., 2], likelihood.target - parameters[3]
    residual = light - parameters[2] * shape
    near = ndimage.maximum_filter(shape > _CORE_LEVEL * shape.max(), 3)
    used, around = near & cutout.good, ~near & cutout.good

    seen = np.where(cutout.good, light, parameters[2] * shape).clip(0)
    variance = cutout.variance - (floor * seen) ** 2 - jitter**2 * squared_gradient(seen)
    variance = np.fmax(variance, np.quantile(cutout.variance[cutout.good], 0.25))
    # Faint sources that were not subtracted are noise too. They show where the star does least.
    if around.sum() > used.sum() / 2:
        around &= shape <= np.median(shape[around])
        squares = (residual[around] - np.median(residual[around])) ** 2
        usual = max(np.median(variance[around]), np.median(squares) / _MEDIAN_SQUARE)
        variance += max(
            np.mean((squares - variance[around])[squares < _DEFECT_SIGMA**2 * usual]), 0
        )

    def variance_of(weights: Array) -> float:
        """Compute the variance of a weighted sum of the used pixels."""
        image = np.zeros(used.shape)
        image[used] = weights * np.sqrt(variance[used])
        return float(variance_of_sum(image, cutout.correlation))

    up, across = np.gradient(psf)
    widened = psf_grid.offsets * across + psf_grid.offsets[:, None] * up
    widened = -psf_grid.oversampling * render(
        widened, parameters[0], parameters[1], psf_grid=psf_grid
    )
    fitted = np.linalg.qr(columns[used]).Q
    left, widening = (v - fitted @ (v @ fitted) for v in (residual[used], widened[used]))
    flux = light[used] @ shape[used] / (shape[used] @ shape[used])
    norm = flux**2 * (shape[used] @ shape[used])
    noise = variance[used].sum() - sum(map(variance_of, fitted.T))
    width = widening / (widening @ widening) / flux
    aperture_excess = 1 / shape[used].sum() / flux - shape[used] * flux / norm
    scatter = np.linalg.norm(variance[used]) * np.linalg.norm(cutout.correlation)
    return Misfit(
        (cutout.chip, *cutout.centre),
        flux=float(flux),
        squared=float((left @ left - noise) / norm),
        squared_err=float(2**0.5 * scatter / norm),
        noise=float(noise / norm),
        width_excess=float(width @ left),
        flux_excess=float(aperture_excess @ light[used]),
    )


def typical_error(
    misfits: Sequence[Misfit], expected: float | None = None, quantile: float = 0.5
) -> float:
    """Infer the PSF's error at a typical place from some stars, as a quantile of its posterior.

    Parameters
    ----------
    misfits : sequence of Misfit
        One for each star.
    expected : float or None
        The error that the field's own posterior expects. It decides where the stars are too faint
        to show one. Without it, every error up to 1 is as likely.
    quantile : float
        Between 0 and 1.

    Returns
    -------
    float
        The norm of the PSF's error over the PSF's own norm.
    """
    squared, error, noise = np.array([(m.squared, m.squared_err, m.noise) for m in misfits]).T
    tried, steps = _ERROR_GRID[:, None, None] ** 2, np.linspace(-3, 3, 13)
    scale = np.sqrt(error**2 + (_STAR_SCATTER * tried) ** 2 + 2 * tried * error**2 / noise)
    bias = _NOISE_ERROR * steps[:, None] * noise
    left = squared - tried - bias
    # A quasi-likelihood (Wedderburn 1974): the true one would favour small errors for their small
    # spread. The noise's biases are compared at the error that fits best without one.
    slopes = ((_DOF + 1) * left / (_DOF * scale**2 + left**2)).sum(2)
    each = integrate.cumulative_trapezoid(slopes, _ERROR_GRID**2, axis=0, initial=0)
    best = each[:, len(steps) // 2].argmax()
    each += stats.t.logpdf(left[best] / scale[best], _DOF).sum(1) - each[best]
    odds, logs = special.logsumexp(each - steps**2 / 2, 1), np.log(_ERROR_GRID)
    odds += stats.t.logpdf(logs, _DOF, np.log(expected), _EXPECTATION_SIGMA) if expected else logs
    posterior = special.softmax(odds)
    return float(np.exp(np.interp(quantile, posterior.cumsum() - posterior / 2, logs)))
