"""Calibrate how light adds to a frame's noise, on its best stars together.

One star cannot tell noise from its PSF's detail, but many stars share the detail. Each star's
pixels have the covariance

    sky_factor sky + photon_factor photons + (floor light)² + (jitter steepness)² + own² A Aᵀ,

where `A` renders the prior's modes, and all stars share one more deviation of the PSF. The five
variances are fitted by restricted maximum likelihood, with Newton steps on the average information
(Gilmour, Thompson & Cullis 1995).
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
from pixelpsf.numerics.algebra import gram, inverse_from, product
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.numerics.threads import thread_map
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array
from pixelpsf.scene.cutouts import Surroundings

# The noise is fitted to this many stars if nothing else tells the gain, and otherwise to half.
MAX_NOISE_STARS = 48
# The highest (floor, jitter) of an exposure, and of a resampled image. More is a prior that does
# not fit, which they must not hide.
_MAX_FLOORS = (0.04, 0.0), (0.1, 0.25)
# Pixels this many FWHM from a star's centre are used, within these bounds in pixels. It is in the
# core that the noise matters, and the wings' many pixels must not outvote it.
_REACH, _REACH_BOUNDS = 2.0, (5, 9)
# Normal priors on the five log variances. The photons' width depends on what tells the gain.
_PRIOR_MEAN = np.log([1.0, 1.0, 0.005**2, 0.01**2, 0.03**2])
_PRIOR_SIGMA = np.array([0.15, np.nan, 3.0, 3.0, 5.0])
# Resampled noise is all but absent at the finest scales, where the least error in its model would
# decide everything. This fraction of independent noise is added to the data, and allowed for.
_DITHER = 0.25
# The most Newton steps, and the longest in each log variance.
_MAX_STEPS, _STEP_LIMITS = 10, np.array([0.5, 1.5, 2.0, 2.0, 2.0])
# Directions in which all of the stars together see less of the prior's variance than this, in units
# of the noise's, are left out of their shared deviation.
_MIN_INFORMATION = 0.01
# In the sky's sigma: from here a pixel's own fluctuation is a small part of its light.
_BRIGHT_SIGMA = 10.0
# One outlier makes its neighbours look like outliers too, so a step takes up only the worst few,
# and none until the variances have had some steps to become roughly right.
_OUTLIER_SIGMA, _OUTLIERS_PER_STEP, _WARM_UP_STEPS = 4.5, 3, 2
# A star that asks for more noise by over this many sigma counts for less.
_ODD_STAR_SIGMA = 2.0
# The fit ends once every step is under this fraction of its error, or this small.
_RELATIVE_TOLERANCE, _TOLERANCE = 0.5, 0.03
# A floor is taken up once its log variance is known to this.
_FLOOR_PRECISION = 0.4


def _expected_terms(terms: Array, light: Array, good: Array) -> Array:
    """Recompute the noise model's terms from the model's `light`, wherever that is faint.

    There the data's terms follow each pixel's own fluctuation, and would seem to explain it.
    """
    sky = ndimage.maximum_filter(terms[0], 3)
    level = min(_BRIGHT_SIGMA * np.sqrt(np.median(sky[good])), light[good].max() / 2)
    bright = good & (light > level)
    slope = np.median(terms[1, bright] / light[bright])
    modelled = [slope * light, light**2, 0 * light]
    return np.array([sky, *np.where(bright, terms[1:].clip(0), modelled)])


class _Star:
    """The linear model of one star's core, in units of each pixel's error.

    Attributes
    ----------
    design : Tensor
        (pixels, modes), what one standard deviation of each of the prior's modes adds.
    data : Tensor
        (pixels,), what the prior's mean PSF leaves.
    nuisance : Tensor
        Orthonormal columns for the star's position, flux and sky.
    components : Tensor
        (5, pixels, pixels), the covariances whose factors are fitted.
    fixed : Tensor
        The covariance that the neighbours leave, and that of the dither.
    outlier_variance : Tensor
        (pixels,), added to the pixels that are outliers.
    """

    def __init__(self, around: Surroundings, psf: Array, frame: Frame, prior: Prior) -> None:
        star = around.cutout(frame)
        terms = frame.chips[star.chip].stamp(star.corner, len(star.mask)).terms
        far = np.abs(prior.psf_grid.pixels) > np.clip(_REACH * prior.fwhm, *_REACH_BOUNDS)
        cutout = replace(star.masking(far | far[:, None]), correlation=INDEPENDENT)
        psf = prior.psf_grid.recentre(psf, prior.centring_window)
        psf = prior.psf_grid.normalise(psf, prior.norm_radius)
        # Not about the star's own PSF: that has fitted its noise, and so then could its flux.
        likelihood = Likelihood(cutout)
        parameters = likelihood.fit(psf)
        problem = LinearProblem.around(likelihood, prior, psf, parameters)
        # The last two rows are the prior on the position, and no pixels.
        self.design = (problem.design * problem.variances.sqrt())[:-2].cpu()
        self.data = problem.beyond(prior.mean_at(*cutout.detector_position))[:-2].cpu()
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
        inverse = inverse_from(torch.linalg.cholesky((covariance + self.outlier_variance.diag()).T))
        free = inverse @ self.nuisance
        return inverse - free @ torch.linalg.solve(self.nuisance.T @ free, free.T)

    def update_outliers(self, weighted_residual: Tensor, precision: Tensor) -> None:
        """Inflate the variance of pixels that are far from what all others predict of them."""
        variance = 1 / precision.diagonal().clamp(min=1e-12)
        squared = (weighted_residual * variance).square()
        outlying = squared > _OUTLIER_SIGMA**2 * (variance - self.outlier_variance).clamp(min=1e-3)
        worst = (weighted_residual**2 * variance).topk(_OUTLIERS_PER_STEP).indices
        newest = torch.zeros_like(outlying).scatter(0, worst, True)
        self.outlier_variance = squared * (outlying & (newest | (self.outlier_variance > 0)))


def _derivatives(stars: Sequence[_Star], variances: Tensor, robust: bool) -> tuple[Tensor, Tensor]:
    """Compute the likelihood's gradient (5,) and average information (5, 5) in the log variances.

    If `robust`, the stars' outliers are updated, and odd stars count for less.
    """

    def normal_equations(star: _Star) -> tuple[Tensor, Tensor, Tensor]:
        precision = star.precision(variances)
        rows = product(precision, star.design)
        return precision, rows, product(rows.T, torch.column_stack([star.design, star.data]))

    precisions, weighted, terms = zip(*thread_map(normal_equations, stars), strict=True)
    normal = sum(terms[1:], terms[0])
    inverse = inverse_from(torch.linalg.cholesky(normal[:, :-1] + torch.eye(len(normal))))
    shared = inverse @ normal[:, -1]

    def of_one_star(index: int) -> tuple[Tensor, Tensor]:
        star, rows = stars[index], weighted[index]
        weighted_residual = precisions[index] @ star.data - rows @ shared
        gain = product(rows, inverse)
        precision = precisions[index] - product(gain, rows.T)
        # The covariance that noise alone gives `weighted_residual`. The PSF's own detail is too
        # small a part to count on.
        expected = precision - gram(gain)
        moved = star.components @ weighted_residual * variances[:, None]
        traces = star.components.flatten(1) @ expected.flatten()
        if robust:
            star.update_outliers(weighted_residual, precision)
        return (moved @ weighted_residual - traces * variances) / 2, moved @ precision @ moved.T / 2

    each = thread_map(of_one_star, range(len(stars)))
    gradients, informations = map(torch.stack, zip(*each, strict=True))
    # One star with an unmasked defect would otherwise set the floor of all.
    scores = (gradients / informations.diagonal(0, 1, 2).sqrt().clamp(min=1e-9)).amax(1)
    usual = _ODD_STAR_SIGMA * scores.median().clamp(min=1)
    weights = (usual / scores.clamp(min=usual)) ** 2 if robust else torch.ones_like(scores)
    return weights @ gradients, torch.tensordot(weights, informations, 1)


def _maximise(
    stars: Sequence[_Star], logs: Array, sigma: Array, free: Array, first_step: int = 0
) -> tuple[Array, Array]:
    """Find the most probable log variances and their covariance. Variances not `free` are zero."""
    for step in range(first_step, _MAX_STEPS):
        variances = torch.from_numpy(np.exp(logs) * free)
        gradient, information = _derivatives(stars, variances, robust=step >= _WARM_UP_STEPS)
        covariance = np.linalg.inv(information.numpy() + np.diag(sigma**-2))
        move = covariance @ (gradient.numpy() - (logs - _PRIOR_MEAN) / sigma**2)
        # Far from the best fit the information is too small, most of all for what hardly shows.
        logs = logs + np.tanh(move / _STEP_LIMITS) * _STEP_LIMITS
        small = np.maximum(_RELATIVE_TOLERANCE * np.sqrt(covariance.diagonal()), _TOLERANCE)
        if step > _WARM_UP_STEPS and (np.abs(move) < small).all():
            break
    return logs, covariance


def _fit_noise(
    stars: Sequence[_Star], resampled: bool, photon_sigma: float
) -> tuple[float, float, Array]:
    """Fit the photon factor, its logarithm's error, and (floor, jitter), which are 0 unless needed.

    `photon_sigma` is the prior standard deviation of that logarithm.
    """
    # Only a few mixtures of the modes show in the stars' cores.
    information, mixtures = torch.linalg.eigh(gram(torch.cat([star.design for star in stars]).T))
    for star in stars:
        star.design = product(star.design, mixtures[:, information > _MIN_INFORMATION])
    sigma = np.nan_to_num(_PRIOR_SIGMA, nan=photon_sigma)
    free, floors = np.array([True, True, True, resampled, True]), slice(2, 4)
    # From a small `own`, the fit would take the PSF's change over the frame for noise, and stay.
    start = np.append(_PRIOR_MEAN[:-1], 2 * np.log(0.5))
    logs, covariance = _maximise(stars, start, sigma, free)
    # The two floors are much alike, so it is the best known mix of them that must be significant.
    if np.linalg.inv(covariance[floors, floors]).sum() < _FLOOR_PRECISION**-2:
        free[floors] = False
        logs, covariance = _maximise(stars, logs, sigma, free, _WARM_UP_STEPS)
    # Aliasing has patterns that none of the terms follows, so there the formal error is too small.
    error = float(np.sqrt(covariance[1, 1])) * (1 + resampled)
    return float(np.exp(logs[1])), error, (np.exp(logs / 2) * free)[floors]


def fit_star_noise(frame: Frame, stars: Sequence[Surroundings], psfs: Array, prior: Prior) -> Frame:
    """Fit a frame's photon noise, error floor and jitter to its best stars.

    Parameters
    ----------
    frame : Frame
        With the noise that its sky and its header suggest.
    stars : sequence of Surroundings
        Its stars, best first.
    psfs : ndarray
        (n, 128, 128), the scene's PSF at the first n stars.
    prior : Prior
        Its modes say how the true PSF may differ.

    Returns
    -------
    Frame
        With the calibrated noise, or with a note if the fit failed.
    """
    model = frame.typical_chip.noise
    count = MAX_NOISE_STARS // (1 if model.gain_source is GainSource.GUESS else 2)
    resampled = model.correlation.size > 1
    try:
        pairs = zip(stars[:count], psfs, strict=False)
        members = list(thread_map(lambda pair: _Star(*pair, frame, prior), pairs))
        factor, error, floors = _fit_noise(members, resampled, model.gain_source.width)
    except (ValueError, RuntimeError):  # How numpy, scipy and torch report a singular fit.
        note = "the stars could not be fitted together, so they did not calibrate the noise"
        return replace(frame, notes=(*frame.notes, note))
    floor, jitter = np.minimum(floors, _MAX_FLOORS[resampled]).tolist()
    return frame.with_star_noise(model.posterior_photon_factor(factor, error), floor, jitter)
