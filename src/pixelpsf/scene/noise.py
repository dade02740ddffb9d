"""Calibrate the signal-dependent noise of a frame by a joint fit to its best stars.

In a single star, noise cannot be separated from fine structure of the PSF, but that structure is
common to all stars. The pixels of each star are modelled with the covariance

    sky_factor sky + photon_factor photons + (floor light)² + (jitter gradient)² + scatter² A Aᵀ,

where `sky` and `photons` are the expected sky and photon variances, `light` is the star's image,
`floor` is a fractional error, and `jitter` is a position error in pixels. `A` renders the prior's
modes, and `scatter` scales each star's deviation from the PSF that all stars share, whose own
deviation from the prior mean is marginalised. The five variances are fitted by restricted maximum
likelihood, using average-information Newton steps (Gilmour, Thompson & Cullis 1995).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from pixelpsf.images.correlation import INDEPENDENT, resampled_covariance
from pixelpsf.images.frame import Frame
from pixelpsf.images.noise import GainSource
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.linear import LinearProblem
from pixelpsf.numerics.algebra import gram, inverse_from_cholesky, product
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.numerics.threads import thread_map
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array
from pixelpsf.scene.cutouts import Surroundings

# The number of stars in the noise fit if the gain is only a guess. Otherwise half as many are used.
MAX_NOISE_STARS = 48
# The maximum (fractional error floor, jitter in pixels) for an exposure, then for a resampled
# image. Larger values indicate that the prior does not fit, which the noise model must not hide.
_MAX_FLOORS = (0.04, 0.0), (0.1, 0.25)
# The half-width of the fitted core in FWHM, and its bounds in pixels. The noise model matters most
# in the core, and the many pixels of the wings would otherwise dominate the fit.
_CORE_FWHMS, _CORE_BOUNDS = 2.0, (5, 9)
# Normal priors on the logs of the five variances in the module docstring, in that order. The sigma
# of `photon_factor` (NaN here) is `GainSource.width`.
_PRIOR_MEAN = np.log([1.0, 1.0, 0.005**2, 0.01**2, 0.03**2])
_PRIOR_SIGMA = np.array([0.15, np.nan, 3.0, 3.0, 5.0])
# The variance of white noise added to resampled data and to its model, as a fraction of the pixel
# variance. Resampled noise has almost no power at the finest scales, where small errors in its
# model would otherwise dominate the fit.
_DITHER = 0.25
# The maximum number of Newton steps, and the maximum step in each log variance.
_MAX_STEPS, _STEP_LIMITS = 10, np.array([0.5, 1.5, 2.0, 2.0, 2.0])
# A combination of prior modes is dropped from the stars' shared PSF if its prior variance, summed
# over all stars' pixels in units of the noise variance, is below this value.
_MIN_INFORMATION = 0.01
# Above this many times the sky RMS, a pixel's noise is a small fraction of its signal.
_BRIGHT_SIGMA = 10.0
# The outlier threshold in sigma, the maximum number of new outliers per star and step (an outlier
# biases its neighbours), and the number of steps without rejection while the variances settle.
_OUTLIER_SIGMA, _OUTLIERS_PER_STEP, _WARM_UP_STEPS = 4.5, 3, 2
# A star is down-weighted if its likelihood favours more noise by more than this many sigma.
_NOISY_STAR_SIGMA = 2.0
# The fit stops when each step is below this fraction of its standard error, or this absolute size.
_RELATIVE_TOLERANCE, _TOLERANCE = 0.5, 0.03
# The error floor and jitter are used only if their joint log variance has an error below this.
_FLOOR_PRECISION = 0.4


def _expected_terms(terms: Array, light: Array, good: Array) -> Array:
    """Recompute the four `NoiseModel.terms` from the star's model image `light` in faint pixels.

    Terms computed from faint data correlate with each pixel's noise, which would bias the fit.
    """
    sky = ndimage.maximum_filter(terms[0], 3)
    level = min(_BRIGHT_SIGMA * np.sqrt(np.median(sky[good])), light[good].max() / 2)
    bright = good & (light > level)
    slope = np.median(terms[1, bright] / light[bright])
    modelled = [slope * light, light**2, 0 * light]
    return np.array([sky, *np.where(bright, terms[1:].clip(0), modelled)])


class _Star:
    """The linearised model of one star's core pixels, each divided by its standard deviation.

    `design` (pixels, modes) is the effect of one standard deviation of each prior mode, and `data`
    (pixels,) is the residual from the prior's mean PSF. `nuisance` is an orthonormal basis for
    changes of position, flux and sky. The covariance is a fitted sum of `components` (sky, photons,
    error floor, jitter and PSF scatter), plus `fixed` (from neighbours and added white noise) and
    `outlier_variance`.
    """

    def __init__(self, around: Surroundings, psf: Array, frame: Frame, prior: Prior) -> None:
        star = around.cutout(frame)
        terms = frame.chips[star.chip].stamp(star.corner, len(star.mask)).terms
        far = np.abs(prior.psf_grid.pixels) > np.clip(_CORE_FWHMS * prior.fwhm, *_CORE_BOUNDS)
        cutout = replace(star.masking(far | far[:, None]), correlation=INDEPENDENT)
        psf = prior.psf_grid.recentre(psf, prior.centring_window)
        psf = prior.psf_grid.normalise(psf, prior.norm_radius)
        # Linearise about the frame's PSF. A PSF fitted to this star would contain the star's noise,
        # which the flux parameter could then absorb.
        likelihood = Likelihood(cutout)
        parameters = likelihood.fit(psf)
        problem = LinearProblem.around(likelihood, prior, psf, parameters)
        # Drop the last two rows, which hold the prior on the position rather than pixels.
        self.design = (problem.design * problem.variances.sqrt())[:-2].cpu()
        self.data = problem.residuals_of(prior.mean_at(*cutout.detector_position))[:-2].cpu()
        self.nuisance = torch.linalg.qr(problem.marginalised[:-2].cpu())[0]

        good, scale = cutout.good, cutout.inverse_error[cutout.good]
        light = likelihood.model(psf, parameters) - parameters[3]
        terms = _expected_terms(terms, light.clip(0), good)
        sky, photons, jitter = (
            resampled_covariance(good, terms[k], star.correlation) for k in (0, 1, 3)
        )
        noises = np.outer(scale, scale) * [sky, photons, np.diag(terms[2, good]), jitter]
        self.components = torch.cat([torch.from_numpy(noises), gram(self.design)[None]])
        dither = _DITHER * (star.correlation.size > 1)
        self.data += dither**0.5 * RandomGenerator("dither", *cutout.detector_position)(len(scale))
        self.fixed = torch.from_numpy(np.diag((around.uncertainty[good] * scale) ** 2 + dither))
        self.outlier_variance = torch.zeros_like(self.data)

    def precision(self, variances: Tensor) -> Tensor:
        """Invert the pixels' covariance, with the star's position, flux and sky marginalised."""
        covariance = torch.tensordot(variances, self.components, 1) + self.fixed
        inverse = inverse_from_cholesky(
            torch.linalg.cholesky((covariance + self.outlier_variance.diag()).T)
        )
        free = inverse @ self.nuisance
        return inverse - free @ torch.linalg.solve(self.nuisance.T @ free, free.T)

    def update_outliers(self, weighted_residual: Tensor, precision: Tensor) -> None:
        """Inflate the variance of pixels that are far from their leave-one-out prediction."""
        variance = 1 / precision.diagonal().clamp(min=1e-12)
        squared = (weighted_residual * variance).square()
        outlying = squared > _OUTLIER_SIGMA**2 * (variance - self.outlier_variance).clamp(min=1e-3)
        worst = (weighted_residual**2 * variance).topk(_OUTLIERS_PER_STEP).indices
        newest = torch.zeros_like(outlying).scatter(0, worst, True)
        self.outlier_variance = squared * (outlying & (newest | (self.outlier_variance > 0)))


def _derivatives(stars: Sequence[_Star], variances: Tensor, robust: bool) -> tuple[Tensor, Tensor]:
    """Return the likelihood's gradient (5,) and average information (5, 5) in the log variances.

    If `robust`, update each star's outlier pixels and down-weight unusually noisy stars.
    """

    def normal_equations(star: _Star) -> tuple[Tensor, Tensor, Tensor]:
        precision = star.precision(variances)
        rows = product(precision, star.design)
        return precision, rows, product(rows.T, torch.column_stack([star.design, star.data]))

    precisions, weighted, terms = zip(*thread_map(normal_equations, stars), strict=True)
    normal = sum(terms[1:], terms[0])
    inverse = inverse_from_cholesky(torch.linalg.cholesky(normal[:, :-1] + torch.eye(len(normal))))
    shared = inverse @ normal[:, -1]

    def of_one_star(index: int) -> tuple[Tensor, Tensor]:
        star, rows = stars[index], weighted[index]
        weighted_residual = precisions[index] @ star.data - rows @ shared
        gain = product(rows, inverse)
        precision = precisions[index] - product(gain, rows.T)
        # The covariance of `weighted_residual` due to noise alone. It omits the term from the
        # shared PSF's deviation from the prior mean, which is too small to rely on.
        expected = precision - gram(gain)
        moved = star.components @ weighted_residual * variances[:, None]
        traces = star.components.flatten(1) @ expected.flatten()
        if robust:
            star.update_outliers(weighted_residual, precision)
        return (moved @ weighted_residual - traces * variances) / 2, moved @ precision @ moved.T / 2

    each = thread_map(of_one_star, range(len(stars)))
    gradients, informations = map(torch.stack, zip(*each, strict=True))
    # Down-weight noisy stars, so that one unmasked defect does not set the error floor for all.
    scores = (gradients / informations.diagonal(0, 1, 2).sqrt().clamp(min=1e-9)).amax(1)
    limit = _NOISY_STAR_SIGMA * scores.median().clamp(min=1)
    weights = (limit / scores.clamp(min=limit)) ** 2 if robust else torch.ones_like(scores)
    return weights @ gradients, torch.tensordot(weights, informations, 1)


def _maximise(
    stars: Sequence[_Star], logs: Array, sigma: Array, free: Array, first_step: int = 0
) -> tuple[Array, Array]:
    """Return the most probable log variances and their covariance. Variances not `free` are 0."""
    for step in range(first_step, _MAX_STEPS):
        variances = torch.from_numpy(np.exp(logs) * free)
        gradient, information = _derivatives(stars, variances, robust=step >= _WARM_UP_STEPS)
        covariance = np.linalg.inv(information.numpy() + np.diag(sigma**-2))
        move = covariance @ (gradient.numpy() - (logs - _PRIOR_MEAN) / sigma**2)
        # Limit the step: far from the optimum the information is underestimated, especially for
        # weakly constrained variances.
        logs = logs + np.tanh(move / _STEP_LIMITS) * _STEP_LIMITS
        small = np.maximum(_RELATIVE_TOLERANCE * np.sqrt(covariance.diagonal()), _TOLERANCE)
        if step > _WARM_UP_STEPS and (np.abs(move) < small).all():
            break
    return logs, covariance


def _fit_noise(
    stars: Sequence[_Star], resampled: bool, photon_sigma: float
) -> tuple[float, float, Array]:
    """Return the fitted photon-noise factor, the error of its logarithm, and (floor, jitter).

    `photon_sigma` is the prior standard deviation of that logarithm. The fractional error floor and
    the jitter are 0 unless they are significant.
    """
    # Keep only the few combinations of prior modes that measurably affect the stars' cores.
    information, mixtures = torch.linalg.eigh(gram(torch.cat([star.design for star in stars]).T))
    for star in stars:
        star.design = product(star.design, mixtures[:, information > _MIN_INFORMATION])
    sigma = np.nan_to_num(_PRIOR_SIGMA, nan=photon_sigma)
    free, floors = np.array([True, True, True, resampled, True]), slice(2, 4)
    # Start with a large star-to-star PSF scatter. From a small value, the fit would attribute the
    # PSF's spatial variation to noise and stay in that local optimum.
    start = np.append(_PRIOR_MEAN[:-1], 2 * np.log(0.5))
    logs, covariance = _maximise(stars, start, sigma, free)
    # The error floor and jitter are nearly degenerate, so test their best-constrained combination.
    if np.linalg.inv(covariance[floors, floors]).sum() < _FLOOR_PRECISION**-2:
        free[floors] = False
        logs, covariance = _maximise(stars, logs, sigma, free, _WARM_UP_STEPS)
    # Double the formal error for resampled images, whose aliasing patterns are not modelled.
    error = float(np.sqrt(covariance[1, 1])) * (1 + resampled)
    return float(np.exp(logs[1])), error, (np.exp(logs / 2) * free)[floors]


def fit_star_noise(frame: Frame, stars: Sequence[Surroundings], psfs: Array, prior: Prior) -> Frame:
    """Return the frame with its photon noise, error floor and jitter fitted to its best stars.

    `stars` are ordered best first, and `psfs` (n, 128, 128) are the scene's PSF at the first n
    stars. The prior's modes describe how the true PSF may differ. If the fit fails, the frame keeps
    its noise model and gains a note.
    """
    model = frame.typical_chip.noise
    count = MAX_NOISE_STARS // (1 if model.gain_source is GainSource.GUESS else 2)
    resampled = model.correlation.size > 1
    try:
        pairs = zip(stars[:count], psfs, strict=False)
        members = list(thread_map(lambda pair: _Star(*pair, frame, prior), pairs))
        factor, error, floors = _fit_noise(members, resampled, model.gain_source.width)
    except (ValueError, RuntimeError):  # numpy, scipy and torch raise these for a singular fit.
        note = "the noise was not calibrated on the stars, because their joint fit failed"
        return replace(frame, notes=(*frame.notes, note))
    floor, jitter = np.minimum(floors, _MAX_FLOORS[resampled]).tolist()
    if model.gain_source is GainSource.GUESS and frame.calibrates_noise:
        frame = replace(frame, star_gain=(float(model.gain / factor), float(error)))
    return frame.with_star_noise(model.posterior_photon_factor(factor, error), floor, jitter)
