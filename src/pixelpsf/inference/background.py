"""Sky that is not flat: a slope, a galaxy or a nebula under the star."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from pixelpsf.inference.confusion import crowd
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.linear import LinearProblem, settle
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.raster import Array

# The sky is taken to be flat unless a background raises the log evidence by this much. Wings that
# are a little unlike the prior's can earn several units, and those belong to the PSF.
_LOG_ODDS = 8.0
# More modes leave a background less to explain, and the finest kind can mimic the others. So if it
# gains less than this beside the leading modes alone, nothing more is tried.
_PROMISING = _LOG_ODDS / 2
# How many of `backgrounds` there are up to each.
FLAT, BROAD, ANY = 0, 2, 4
# In cutouts' sides.
_LENGTHS, _GALAXY_LENGTH = (4, 0.25, 0.15), 0.375
# Weaker modes only take time: fractions of the leading one's variance along an axis, and of its
# RMS.
_LEAST_AXIS_FRACTION, _LEAST_FRACTION = 1e-5, 5e-3


@cache
def smooth_fields(size: int, length: float) -> Array:
    """Images (k, size, size) whose sum, with unit normal weights, is a smooth random field.

    It has structure from `length` pixels up, growing in proportion to the scale as a galaxy's
    does, and is zero at the central pixel, which leaves that to the sky.
    """
    axis, parts = np.arange(size), []
    for scale in length * 2.0 ** np.arange(3):
        variances, vectors = np.linalg.eigh(np.exp(-0.5 * ((axis[:, None] - axis) / scale) ** 2))
        rows = (vectors * np.sqrt(variances.clip(0))).T[
            variances > _LEAST_AXIS_FRACTION * variances[-1]
        ]
        parts.append(scale / length * (rows[:, None, :, None] * rows[:, None]).reshape(-1, size**2))
    images = np.concatenate(parts)
    images -= images[:, size // 2 * (size + 1), None]
    squares, mixtures = np.linalg.eigh(images @ images.T)
    modes = mixtures.T[squares > _LEAST_FRACTION**2 * squares[-1]][::-1] @ images
    return (modes * np.where(modes[:, :1] < 0, -1, 1)).reshape(-1, size, size)


@cache
def backgrounds(size: int) -> tuple[Array, ...]:
    """A slope, a broad nebula, a fine one, and a galaxy, which is roughest by the star."""
    slope, broad, fine = (smooth_fields(size, fraction * size) for fraction in _LENGTHS)
    halo = np.exp(-np.hypot(*np.indices((size, size)) - size // 2) / (_GALAXY_LENGTH * size))
    level = np.sqrt(np.square(fine).sum(0).mean())
    return slope, broad, fine, np.concatenate([halo * fine, [level * (halo - 1)]])


def linearise(
    likelihood: Likelihood, prior: Prior, cycles: int, rank: int | None = None, kinds: int = ANY
) -> LinearProblem:
    """The star's linear problem, with the background that its surroundings show marginalised.

    Only the smoothest `kinds` of background are considered.
    """
    psf, parameters, last = settle(likelihood, prior, cycles)
    problem = LinearProblem.around(likelihood, prior, psf, parameters, rank)
    # A field whose structure is no wider than the star could stand in for it.
    lengths = np.append(_LENGTHS, _LENGTHS[-1])[:kinds] * prior.cutout_size
    fields = backgrounds(prior.cutout_size)[: np.count_nonzero(lengths > prior.fwhm)]
    if not fields or (last or problem.rough).likely_variance(fields[-1])[1] < _PROMISING:
        return problem
    judge = problem.rough if problem.rough.suffices else problem
    gain, smooth = _likeliest(judge, fields)
    if gain < _LOG_ODDS:
        return problem
    # To fit a crowd, a smooth field would grow until it could stand in for the star.
    crowd_gain, sources = _likeliest(judge, [crowd(problem)]) if kinds == ANY else (0, smooth)
    if crowd_gain > gain:
        likelihood = likelihood.under(sources)
        in_a_crowd = LinearProblem.around(likelihood, prior, psf, parameters)
        gain, smooth = _likeliest(in_a_crowd.rough, fields)
    if gain >= _LOG_ODDS:
        likelihood = likelihood.under(smooth)
    psf, parameters, _ = settle(likelihood, prior, cycles, parameters)
    return LinearProblem.around(likelihood, prior, psf, parameters, rank)


def _likeliest(problem: LinearProblem, kinds: Sequence[Array]) -> tuple[float, Array]:
    """The most log evidence that any kind of extra light adds, and its images at that amplitude."""
    variances, gains = zip(*map(problem.likely_variance, kinds), strict=True)
    best = int(np.argmax(gains))
    return gains[best], np.sqrt(variances[best]) * kinds[best]
