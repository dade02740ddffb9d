"""How light adds to a frame's noise, as its best stars show together.

One star cannot tell noise from its PSF's detail, but many stars share the detail. Each star's
pixels have the covariance

    sky + photon_factor * photons + (floor * light)² + (jitter * steepness)² + own² A Aᵀ,

where `A` renders the base's modes, and all stars share one more deviation. These variances are
fitted by restricted maximum likelihood, with Newton steps on the average information.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from pixelpsf.images.correlation import INDEPENDENT, resampled_covariance
from pixelpsf.images.frame import Frame
from pixelpsf.images.noise import Gain
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.linear import LinearProblem
from pixelpsf.numerics.algebra import gram, inverse_from, product
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.numerics.threads import thread_map
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.raster import Array
from pixelpsf.scene.cutouts import Surroundings

# The noise is fitted to this many stars, or twice as many if nothing else tells the gain.
_STARS = 24
# The highest floor and jitter of an exposure, and of a resampled image. More is a prior that does
# not fit, which they must not hide.
_HIGHEST_FLOORS = (0.04, 0.0), (0.1, 0.25)
# Pixels this many FWHM from a star's centre are used, within these bounds. It is in the core that
# the noise matters, and the wings' many pixels must not outvote it.
_REACH, _REACH_BOUNDS = 2.0, (5, 9)
# Log-normal priors on the sky's factor, the photons', and the squares of the other three.
_TYPICAL = np.log([1.0, 1.0, 0.005**2, 0.01**2, 0.03**2])
# From a small `own`, the fit would take the PSF's change over the frame for noise, and stay there.
_START = np.append(_TYPICAL[:-1], 2 * np.log(0.5))
_WIDTHS = np.array([0.15, np.nan, 3.0, 3.0, 5.0])
_FLOORS = slice(2, 4)
# Resampled noise is all but absent at the finest scales, where the least error in its model would
# decide everything. This fraction of independent noise is added to the data, and allowed for.
_DITHER = 0.25
_STEPS = 10
# The longest step in each logarithm.
_STRIDES = np.array([0.5, 1.5, 2.0, 2.0, 2.0])
# Directions in which all of the stars together see less of the prior's variance than this, in units
# of the noise's, are left out of their shared deviation.
_UNSEEN = 0.01
# In the sky's sigma: from here a pixel's own fluctuation is a small part of its light.
_BRIGHT = 10.0
# One outlier makes its neighbours look like outliers too, so a step takes up only the worst few,
# and none until the variances have had some steps to become roughly right.
_OUTLIER_SIGMA, _OUTLIERS_PER_STEP, _ROUGH_STEPS = 4.5, 3, 2
# A star that asks for more noise by over this many sigma counts for less.
_ODD_STAR = 2.0
# The fit ends once every step is under this fraction of its error, or this small.
_SETTLED_FRACTION, _SETTLED = 0.5, 0.03
# A floor is taken up once its logarithm is known to this.
_FLOOR_PRECISION = 0.4


@dataclass(frozen=True, eq=False)
class StarNoise:
    """The noise terms that the stars calibrate.

    Attributes
    ----------
    photon_factor, photon_error : float
        What the photons' variance lacks, and its logarithm's error.
    floor, jitter : float
        Zero unless the stars demand them.
    """

    photon_factor: float
    photon_error: float
    floor: float
    jitter: float


def _without_noise(terms: Array, light: Array, good: Array) -> Array:
    """The noise's terms, with the model's `light` for the data's wherever that is faint.

    There the terms follow each pixel's own fluctuation, and would seem to explain it.
    """
    sky = ndimage.maximum_filter(terms[0], 3)
    bright = good & (light > min(_BRIGHT * np.sqrt(np.median(sky[good])), light[good].max() / 2))
    slope = np.median(terms[1, bright] / light[bright])
    return np.array(
        [sky, *np.where(bright, terms[1:].clip(0), [slope * light, light**2, 0 * light])]
    )


@dataclass(eq=False)
class _Star:
    """In units of each pixel's error.

    Attributes
    ----------
    parts : Tensor
        (5, pixels, pixels), the covariances whose factors are fitted.
    known : Tensor
        The covariance that the neighbours leave, and of the dither.
    ignored : Tensor
        Variance added to the pixels that are outliers.
    """

    design: Tensor
    data: Tensor
    nuisance: Tensor
    parts: Tensor
    known: Tensor
    ignored: Tensor

    @classmethod
    def of(cls, around: Surroundings, psf: Array, frame: Frame, prior: Prior) -> "_Star":
        star = around.cutout(frame)
        terms = frame.chips[star.chip].stamp(star.corner, len(star.mask)).terms
        reach = np.clip(_REACH * prior.fwhm, *_REACH_BOUNDS)
        far, correlation = np.abs(prior.raster.pixels) > reach, star.correlation
        cutout = replace(star.masking(far | far[:, None]), correlation=INDEPENDENT)
        psf = prior.raster.recentre(psf, prior.centring_window)
        psf = prior.raster.normalise(psf, prior.norm_radius)
        # Not about the star's own PSF: that has fitted its noise, and so then could its flux.
        parameters = Likelihood(cutout).fit(psf)
        problem = LinearProblem.around(Likelihood(cutout), prior, psf, parameters)
        light = problem.likelihood.model(psf, parameters) - parameters[3]
        terms = _without_noise(terms, light.clip(0), cutout.good)
        design = (problem.design * problem.variances.sqrt())[:-2].cpu()
        data = problem.beyond(prior.mean_at(*cutout.detector_position))[:-2].cpu()
        nuisance = torch.linalg.qr(problem.marginalised[:-2].cpu())[0]
        good, scale = cutout.good, cutout.inverse_error[cutout.good]
        sky, photons, jitter = (
            resampled_covariance(good, terms[k], correlation) for k in (0, 1, 3)
        )
        noises = np.outer(scale, scale) * [sky, photons, np.diag(terms[2, good]), jitter]
        parts = torch.cat([torch.from_numpy(noises), gram(design)[None]])
        dither = _DITHER * (correlation.size > 1)
        data += dither**0.5 * RandomGenerator("dither", *cutout.detector_position)(len(data))
        known = torch.from_numpy(np.diag((around.uncertainty[good] * scale) ** 2 + dither))
        return cls(design, data, nuisance, parts, known, torch.zeros_like(data))

    def precision(self, variances: Tensor) -> Tensor:
        """With the star's position, flux and sky marginalised."""
        covariance = torch.tensordot(variances, self.parts, 1) + self.known + self.ignored.diag()
        inverse = inverse_from(torch.linalg.cholesky(covariance.T))
        free = inverse @ self.nuisance
        return inverse - free @ torch.linalg.solve(self.nuisance.T @ free, free.T)

    def ignore_outliers(self, weighted_residual: Tensor, precision: Tensor) -> None:
        """Judge each pixel against what all others predict of it."""
        spread = 1 / precision.diagonal().clamp(min=1e-12)
        miss = (weighted_residual * spread).square()
        wild = miss > _OUTLIER_SIGMA**2 * (spread - self.ignored).clamp(min=1e-3)
        worst = (weighted_residual**2 * spread).topk(_OUTLIERS_PER_STEP).indices
        newest = torch.zeros_like(wild).scatter(0, worst, True)
        self.ignored = miss * (wild & (newest | (self.ignored > 0)))


def _keep_what_is_seen(stars: Sequence[_Star]) -> None:
    """Turn the designs to the few mixtures of modes that show in the stars' cores."""
    strengths, mixtures = torch.linalg.eigh(gram(torch.cat([star.design for star in stars]).T))
    seen = mixtures[:, strengths > _UNSEEN]
    for star in stars:
        star.design = product(star.design, seen)


def _step(stars: Sequence[_Star], variances: Tensor, clip: bool) -> tuple[Tensor, Tensor]:
    """The gradient and information of the log variances."""

    def alone(star: _Star) -> tuple[Tensor, Tensor, Tensor]:
        precision = star.precision(variances)
        rows = product(precision, star.design)
        return precision, rows, product(rows.T, torch.column_stack([star.design, star.data]))

    precisions, weighted, terms = zip(*thread_map(alone, stars), strict=True)
    normal = sum(terms[1:], terms[0])
    inverse = inverse_from(torch.linalg.cholesky(normal[:, :-1] + torch.eye(len(normal))))
    shared = inverse @ normal[:, -1]

    def among_all(index: int) -> tuple[Tensor, Tensor]:
        star, rows = stars[index], weighted[index]
        weighted_residual = precisions[index] @ star.data - rows @ shared
        gain = product(rows, inverse)
        precision = precisions[index] - product(gain, rows.T)
        # What noise alone makes of `weighted_residual`. The PSF's own detail is too small a part to
        # count on.
        expected = precision - gram(gain)
        moved = star.parts @ weighted_residual * variances[:, None]
        traces = star.parts.flatten(1) @ expected.flatten()
        if clip:
            star.ignore_outliers(weighted_residual, precision)
        return (moved @ weighted_residual - traces * variances) / 2, moved @ precision @ moved.T / 2

    each = thread_map(among_all, range(len(stars)))
    gradients, informations = map(torch.stack, zip(*each, strict=True))
    # One star with an unmasked defect would otherwise set the floor of all.
    scores = (gradients / informations.diagonal(0, 1, 2).sqrt().clamp(min=1e-9)).amax(1)
    usual = _ODD_STAR * scores.median().clamp(min=1)
    weights = (usual / scores.clamp(min=usual)) ** 2 if clip else torch.ones_like(scores)
    return weights @ gradients, torch.tensordot(weights, informations, 1)


def _maximise(
    stars: Sequence[_Star], logs: Array, widths: Array, free: Array, first_step: int = 0
) -> tuple[Array, Array]:
    """The log variances and their covariance. Those not `free` are zero."""
    for step in range(first_step, _STEPS):
        variances = torch.from_numpy(np.exp(logs) * free)
        gradient, information = _step(stars, variances, clip=step >= _ROUGH_STEPS)
        covariance = np.linalg.inv(information.numpy() + np.diag(widths**-2))
        move = covariance @ (gradient.numpy() - (logs - _TYPICAL) / widths**2)
        # Far from the best fit the information is too small, most of all for what hardly shows.
        logs = logs + np.tanh(move / _STRIDES) * _STRIDES
        small = np.maximum(_SETTLED_FRACTION * np.sqrt(covariance.diagonal()), _SETTLED)
        if step > _ROUGH_STEPS and (np.abs(move) < small).all():
            break
    return logs, covariance


def _fit_noise(members: Sequence[_Star], resampled: bool, photon_width: float) -> StarNoise:
    """`photon_width` is the prior width of that factor's logarithm."""
    _keep_what_is_seen(members)
    widths = np.where(np.isnan(_WIDTHS), photon_width, _WIDTHS)
    free = np.array([True, True, True, resampled, True])
    logs, covariance = _maximise(members, _START, widths, free)
    # The two floors are much alike, so it is the best known mix of them that must be significant.
    if np.linalg.inv(covariance[_FLOORS, _FLOORS]).sum() < _FLOOR_PRECISION**-2:
        free[_FLOORS] = False
        logs, covariance = _maximise(members, logs, widths, free, _ROUGH_STEPS)
    floor, jitter = (np.exp(logs / 2) * free)[_FLOORS].tolist()
    # Aliasing has patterns that none of the terms follows, so there the formal error is too small.
    factor, error = float(np.exp(logs[1])), float(np.sqrt(covariance[1, 1])) * (1 + resampled)
    return StarNoise(factor, error, floor, jitter)


def with_star_noise(
    frame: Frame, stars: Sequence[Surroundings], psfs: Array, prior: Prior
) -> Frame:
    """The frame with the noise that its stars show: best first, and each with its expected PSF."""
    model = frame.typical_chip.noise
    count = _STARS * (2 if model.gain_source is Gain.GUESS else 1)
    try:
        pairs = zip(stars[:count], psfs, strict=False)
        members = list(thread_map(lambda pair: _Star.of(*pair, frame, prior), pairs))
        found = _fit_noise(members, model.correlation.size > 1, model.gain_source.width)
    except (ValueError, RuntimeError):  # How numpy, scipy and torch report a singular fit.
        note = "the stars could not be fitted together, so they did not calibrate the noise"
        return replace(frame, notes=(*frame.notes, note))
    factor = model.likely_factor(found.photon_factor, found.photon_error)
    floors = np.minimum([found.floor, found.jitter], _HIGHEST_FLOORS[model.correlation.size > 1])
    return frame.with_star_noise(factor, *floors.tolist())
