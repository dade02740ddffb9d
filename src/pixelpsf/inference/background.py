"""Light under a star besides a flat sky: a smooth background, or a confusion of faint sources.

Each kind is a stack of images with normal weights. It joins a likelihood's nuisance basis, at the
amplitude with the most evidence, if it raises the evidence enough.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.linear import LinearProblem
from pixelpsf.psf.grid import Array
from pixelpsf.psf.rendering import fading_weights

# The log evidence that a background must add. Wings that are a little unlike the prior's can earn
# several units, and those belong to the PSF.
_BACKGROUND_LOG_ODDS = 8.0
# The same for confusion. That is an excess of nearly three sigma, so one under `_SCREENING_SIGMA`
# is not worth fitting.
_CONFUSION_LOG_ODDS, _SCREENING_SIGMA = 4.0, 1.0
# In cutout sides: the correlation lengths of a slope, a broad nebula and a fine one; and the scale
# length of a galaxy.
_CORRELATION_LENGTHS, _GALAXY_LENGTH = (4, 0.25, 0.15), 0.375
# Weaker modes only take time: fractions of the leading one's variance along an axis, and its RMS.
_MIN_AXIS_VARIANCE, _MIN_MODE_RMS = 1e-5, 5e-3
# Confusion is a square grid of sources; this many are two pixels apart in a cutout of 32.
_SOURCES_PER_SIDE = 16


@cache
def smooth_field_basis(size: int, length: float) -> Array:
    """Build a basis for a smooth Gaussian random field that is zero at the central pixel.

    The field sums three with squared-exponential kernels, at 1, 2 and 4 times `length`. Their
    amplitudes grow in proportion to that scale, as a galaxy's structure does.

    Parameters
    ----------
    size : int
        The cutout's side, in pixels.
    length : float
        The shortest correlation length, in pixels.

    Returns
    -------
    ndarray
        Orthogonal images (k, size, size) with unit normal weights, strongest first.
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
    """Build the bases of the four kinds of smooth background.

    Parameters
    ----------
    size : int
        The cutout's side, in pixels.

    Returns
    -------
    tuple of ndarray
        Images (k, size, size) with unit normal weights: of a slope, a broad nebula, a fine nebula,
        and a galaxy, which is an exponential disc with the fine nebula's structure.
    """
    slope, broad, fine = (
        smooth_field_basis(size, length * size) for length in _CORRELATION_LENGTHS
    )
    disc = np.exp(-np.hypot(*np.indices((size, size)) - size // 2) / (_GALAXY_LENGTH * size))
    rms = np.sqrt(np.square(fine).sum(0).mean())
    return slope, broad, fine, np.concatenate([disc * fine, [rms * (disc - 1)]])


def with_background(problem: LinearProblem, quick: LinearProblem) -> Likelihood:
    """Marginalise the smooth background that a star's pixels favour, if there is one.

    Confusion is marginalised first, if it explains the pixels better still.

    Parameters
    ----------
    problem : LinearProblem
        The star's, on a flat sky.
    quick : LinearProblem
        The same with few modes, which screens out most stars cheaply.

    Returns
    -------
    Likelihood
        With a nuisance basis; or the problem's own, if the sky is flat.
    """
    likelihood, prior = problem.likelihood, problem.prior
    # A background whose structure is no wider than the star could stand in for it.
    lengths = np.append(_CORRELATION_LENGTHS, _CORRELATION_LENGTHS[-1]) * prior.cutout_size
    kinds = background_bases(prior.cutout_size)[: np.count_nonzero(lengths > prior.fwhm)]
    # More modes leave a background less to explain, and the finest kind can mimic the others.
    if not kinds or quick.fit_extra_light(kinds[-1])[1] < _BACKGROUND_LOG_ODDS / 2:
        return likelihood
    judge = problem.truncated if problem.truncated.has_enough_modes else problem
    log_odds, background = _best_of(kinds, judge)
    if log_odds < _BACKGROUND_LOG_ODDS:
        return likelihood
    # To fit many faint sources, a background would grow until it could stand in for the star.
    confusion_log_odds, sources = _best_of([_source_grid(problem)], judge)
    if confusion_log_odds > log_odds:
        likelihood = likelihood.with_nuisance(sources)
        confused = LinearProblem.around(likelihood, prior, problem.psf, problem.parameters)
        log_odds, background = _best_of(kinds, confused.truncated)
    return likelihood if log_odds < _BACKGROUND_LOG_ODDS else likelihood.with_nuisance(background)


def with_confusion(problem: LinearProblem) -> Likelihood:
    """Marginalise faint sources that no mask or fit removed, if a star's pixels show them.

    In a crowded field they would otherwise pass for changes of the PSF from star to star.

    Parameters
    ----------
    problem : LinearProblem
        The star's.

    Returns
    -------
    Likelihood
        With a grid of sources in its nuisance basis; or the problem's own, if it needs none or
        has one already.
    """
    likelihood, basis = problem.likelihood, problem.likelihood.nuisance_basis
    if basis is not None and len(basis) >= _SOURCES_PER_SIDE**2:
        return likelihood
    sources = _source_grid(problem)
    for judge in dict.fromkeys([problem.truncated, problem]):
        variance, log_odds = judge.fit_extra_light(sources, _SCREENING_SIGMA)
        if log_odds < _CONFUSION_LOG_ODDS:
            return likelihood
    return likelihood.with_nuisance(np.sqrt(variance) * sources)


def _source_grid(problem: LinearProblem) -> Array:
    """Render stars of unit flux (k, size, size), on a grid that covers the cutout."""
    psf_grid = problem.prior.psf_grid
    size = psf_grid.cutout_size
    step = size // _SOURCES_PER_SIDE
    # The sources lie whole pixels apart, so each is a window on one image of twice the size.
    weights = fading_weights(np.arange(2 * size - step) - (size - step + 0.5), (0,), psf_grid)[0]
    windows = sliding_window_view(weights @ problem.psf @ weights.T, (size, size))
    return windows[::step, ::step].reshape(-1, size, size)


def _best_of(kinds: Sequence[Array], problem: LinearProblem) -> tuple[float, Array]:
    """Return the most log evidence that any kind of light adds, and its images at that size."""
    variances, log_odds = zip(*map(problem.fit_extra_light, kinds), strict=True)
    best = int(np.argmax(log_odds))
    return log_odds[best], np.sqrt(variances[best]) * kinds[best]
