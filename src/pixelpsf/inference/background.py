"""Models of the light under a star besides a flat sky: a smooth background, or faint sources.

Each model is a set of basis images whose weights have a Gaussian prior, with the amplitude that
maximises the Bayesian evidence. If a model raises the evidence enough, its images are added to the
likelihood's nuisance basis and so are marginalised.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.linear import LinearProblem
from pixelpsf.psf.grid import Array
from pixelpsf.psf.rendering import fading_weights

# The minimum gain in log evidence over a flat sky for accepting a smooth background. PSF wings that
# differ slightly from the prior can give a gain of several units, and must not be absorbed by the
# background.
_BACKGROUND_LOG_ODDS = 8.0
# The minimum gain in log evidence from adding faint sources (confusion) to the model. It is
# nearly 3 sigma of excess residual power, so an excess below `_SCREENING_SIGMA` is not fitted.
_CONFUSION_LOG_ODDS, _SCREENING_SIGMA = 4.0, 1.0
# The correlation lengths of the slope, broad-nebula and fine-nebula backgrounds, and the scale
# length of the galaxy background, all in units of the cutout's side.
_CORRELATION_LENGTHS, _GALAXY_LENGTH = (4, 0.25, 0.15), 0.375
# For speed, drop background modes below these fractions of the strongest one's variance and RMS.
_MIN_AXIS_VARIANCE, _MIN_MODE_RMS = 1e-5, 5e-3
# Confusion by faint sources is modelled as a square grid with this many sources per cutout side.
_SOURCES_PER_SIDE = 16


@cache
def smooth_field_basis(size: int, length: float) -> Array:
    """Build a basis for a smooth Gaussian random field that is zero at the central pixel.

    The field is a sum of three fields with squared-exponential kernels, whose correlation lengths
    are 1, 2 and 4 times `length` (in pixels). Their amplitudes are proportional to those lengths,
    as in a galaxy. Return orthogonal images (k, size, size) with N(0, 1) weights, strongest first.
    """
    axis, parts = np.arange(size), []
    for scale in length * 2.0 ** np.arange(3):
        variances, vectors = np.linalg.eigh(np.exp(-0.5 * ((axis[:, None] - axis) / scale) ** 2))
        kept = variances > _MIN_AXIS_VARIANCE * variances[-1]
        rows = (vectors * np.sqrt(variances.clip(0))).T[kept]
        parts.append(scale / length * np.kron(rows, rows))
    images = np.concatenate(parts)
    images -= images[:, size // 2 * (size + 1), None]
    powers, mixtures = np.linalg.eigh(images @ images.T)
    modes = mixtures.T[powers > _MIN_MODE_RMS**2 * powers[-1]][::-1] @ images
    return (modes * np.where(modes[:, :1] < 0, -1, 1)).reshape(-1, size, size)


@cache
def background_bases(size: int) -> tuple[Array, ...]:
    """Build the bases of four smooth backgrounds: slope, broad nebula, fine nebula and galaxy.

    Each basis is a stack of images (k, size, size) whose weights are standard normal. The galaxy is
    an exponential disc modulated by the fine nebula's random field.
    """
    slope, broad, fine = (smooth_field_basis(size, sides * size) for sides in _CORRELATION_LENGTHS)
    disc = np.exp(-np.hypot(*np.indices((size, size)) - size // 2) / (_GALAXY_LENGTH * size))
    rms = np.sqrt(np.square(fine).sum(0).mean())
    return slope, broad, fine, np.concatenate([disc * fine, [rms * (disc - 1)]])


def marginalise_background(problem: LinearProblem, screening: LinearProblem) -> Likelihood:
    """Return the star's likelihood, with a smooth background marginalised if one is detected.

    `problem` assumes a flat sky, and its likelihood is returned unchanged if there is no detection.
    `screening` is the same problem with fewer PSF modes, which rules out a background cheaply for
    most stars. If confusion by faint sources has a higher evidence than any smooth background, the
    confusion is marginalised first and the backgrounds are tested again.
    """
    likelihood, prior = problem.likelihood, problem.prior
    # Skip backgrounds whose correlation length is below the PSF's FWHM: they could mimic the star.
    lengths = np.append(_CORRELATION_LENGTHS, _CORRELATION_LENGTHS[-1]) * prior.cutout_size
    bases = background_bases(prior.cutout_size)[: np.count_nonzero(lengths > prior.fwhm)]
    # Screen with only the finest background, which can mimic the others. If it is not detected, it
    # would not be with more PSF modes, which leave smaller residuals.
    if not bases or screening.fit_extra_light(bases[-1])[1] < _BACKGROUND_LOG_ODDS / 2:
        return likelihood
    tested = problem.truncated if problem.truncated.has_enough_modes else problem
    tested = tested.with_heavy_tails()  # Otherwise an unusual PSF would pass for a background.
    log_odds, background = _select_basis(bases, tested)
    if log_odds < _BACKGROUND_LOG_ODDS:
        return likelihood
    # In a crowded field a smooth background would need so large an amplitude that it could absorb
    # the star, so compare it with a model of faint sources.
    confusion_log_odds, sources = _select_basis([_source_grid(problem)], tested)
    if confusion_log_odds > log_odds:
        likelihood = likelihood.with_nuisance(sources)
        confused = LinearProblem.around(likelihood, prior, problem.psf, problem.parameters)
        log_odds, background = _select_basis(bases, confused.truncated)
    return likelihood if log_odds < _BACKGROUND_LOG_ODDS else likelihood.with_nuisance(background)


def marginalise_confusion(problem: LinearProblem) -> Likelihood:
    """Return the star's likelihood, with undetected faint sources marginalised if there are any.

    In a crowded field, such sources would otherwise be mistaken for star-to-star PSF variation. The
    likelihood is unchanged if the evidence does not favour them or if it already has them.
    """
    likelihood, basis = problem.likelihood, problem.likelihood.nuisance_basis
    if basis is not None and len(basis) >= _SOURCES_PER_SIDE**2:
        return likelihood
    sources = _source_grid(problem)
    for tested in dict.fromkeys([problem.truncated, problem]):
        variance, log_odds = tested.with_heavy_tails().fit_extra_light(sources, _SCREENING_SIGMA)
        if log_odds < _CONFUSION_LOG_ODDS:
            return likelihood
    return likelihood.with_nuisance(np.sqrt(variance) * sources)


def _source_grid(problem: LinearProblem) -> Array:
    """Render images (k, size, size) of unit-flux stars on a grid that covers the cutout."""
    psf_grid = problem.prior.psf_grid
    size = psf_grid.cutout_size
    step = size // _SOURCES_PER_SIDE
    # The sources are whole pixels apart, so each is a slice of one double-size image of the PSF.
    weights = fading_weights(np.arange(2 * size - step) - (size - step + 0.5), (0,), psf_grid)[0]
    windows = sliding_window_view(weights @ problem.psf @ weights.T, (size, size))
    return windows[::step, ::step].reshape(-1, size, size)


def _select_basis(bases: Sequence[Array], problem: LinearProblem) -> tuple[float, Array]:
    """Return the best basis's log evidence relative to no extra light, and its scaled images."""
    variances, log_odds = zip(*map(problem.fit_extra_light, bases), strict=True)
    best = int(np.argmax(log_odds))
    return log_odds[best], np.sqrt(variances[best]) * bases[best]
