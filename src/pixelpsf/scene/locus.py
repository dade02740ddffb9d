"""The stellar locus: the shape that an image's stars share, which changes slowly over it.

Each shape term of a star is `mean + functions(place) @ weights + scatter + noise`, a Gaussian
process whose amplitude and scatter the evidence sets (Rasmussen & Williams 2006, chapter 5). Other
sources follow a broad density. Which are which is found by expectation-maximisation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from pixelpsf.psf.grid import Array

# The locus varies over a frame as at most this many functions: all quartics of one chip.
LOCUS_FUNCTIONS = 14
# The values that are tried, in log width. Colour and brightness alone give the least scatter.
_AMPLITUDES, _SCATTERS = np.geomspace(0.004, 0.3, 7), np.geomspace(0.008, 0.08, 6)
# Their log-normal priors, which decide while the stars are few.
_LOG_PRIOR = np.add.outer(
    stats.norm.logpdf(np.log(_SCATTERS / 0.012), 0, 0.7),
    stats.norm.logpdf(np.log(_AMPLITUDES / 0.015), 0, 1.3),
)
_LOG_PRIOR -= special.logsumexp(_LOG_PRIOR)
_MAX_ITERATIONS = 6


@dataclass(frozen=True, eq=False)
class Locus:
    """The shape that stars have at each of n sources' places, and which sources have it.

    Attributes
    ----------
    stars : ndarray
        (n,), which sources define the locus.
    probabilities : ndarray
        (n,), that each source is a star, given how many of like brightness are.
    expected, widths : ndarray
        (n, t), the mean and standard deviation that the other stars predict for each source's
        shape terms, without its noise.
    amplitude : float
        How much size and ellipticity change over the frame, in log width.
    log_odds : float
        That there are such stars, against there being none.
    """

    stars: Array
    probabilities: Array
    expected: Array
    widths: Array
    amplitude: float
    log_odds: float


def normal_logpdf(offsets: Array, variances: Array) -> Array:
    """Sum the log densities of independent zero-mean normals along the last axis."""
    return -0.5 * (offsets**2 / variances + np.log(2 * np.pi * variances)).sum(-1)


def _regress(
    values: Array, errors: Array, design: Array, stars: Array, mean_sigma: float
) -> tuple[Array, Array, float, float]:
    """Fit one shape term of the stars, at the amplitude and scatter with the most evidence.

    Returns every source's leave-one-out mean and variance, that amplitude, and the log evidence
    summed over all amplitudes and scatters.
    """
    rows, seen = design[stars], values[stars]
    weights = 1 / (errors[stars] ** 2 + _SCATTERS[:, None] ** 2)
    priors = np.where(np.arange(design.shape[1]), _AMPLITUDES[:, None], mean_sigma) ** -2.0
    normal = (rows.T * weights[:, None] @ rows)[:, None] + priors[..., None] * np.eye(len(rows.T))
    gradient = (weights * seen @ rows)[:, None, :, None]
    means = np.linalg.solve(normal, gradient)
    evidence = _LOG_PRIOR + 0.5 * (
        (gradient * means).sum((2, 3))
        + (np.log(weights / (2 * np.pi)) - weights * seen**2).sum(1)[:, None]
        + np.log(priors).sum(1)
        - np.linalg.slogdet(normal)[1]
    )
    best = np.unravel_index(evidence.argmax(), evidence.shape)
    mean = design @ means[best][:, 0]
    variance = (design @ np.linalg.inv(normal[best]) * design).sum(1)
    leverage = np.minimum(variance[stars] * weights[best[0]], 1 - 1e-9)
    mean[stars] = (mean[stars] - leverage * seen) / (1 - leverage)
    variance[stars] /= 1 - leverage
    total = float(np.logaddexp.reduce(evidence, None))
    return mean, variance + _SCATTERS[best[0]] ** 2, float(_AMPLITUDES[best[1]]), total


def fit_locus(
    terms: Array,
    errors: Array,
    snr: Array,
    functions: Array,
    start: Array,
    eligible: Array,
    others: Callable[[Array, Array], Array],
    mean_sigma: Array,
) -> Locus:
    """Find the stellar locus that some first stars lead to.

    Parameters
    ----------
    terms, errors : ndarray
        (n, t), the sources' shapes. The first three are the log of a size, and the ellipticities e1
        and e2 as half of the log of an axis ratio, so that all change alike with a width.
    snr : ndarray
        (n,) signals to noise. The fraction of stars is fitted in each factor of two of it.
    functions : ndarray
        (n, k), smooth functions of each source's place.
    start, eligible : ndarray
        (n,), which sources are stars at first, and which may become so.
    others : callable
        The log density (n,) of sources that are no stars, given their offsets (n, t) from the locus
        and the variances of those.
    mean_sigma : ndarray
        (t,), the prior standard deviation about zero of the stars' mean terms.

    Returns
    -------
    Locus
        It may have no stars.
    """
    design = np.column_stack([np.ones(len(start)), functions])
    octaves, stars = np.log2(snr.clip(1)).astype(int), start & eligible
    counts = np.bincount(octaves, eligible)
    for iteration in range(_MAX_ITERATIONS):
        fits = [
            _regress(terms[:, term], errors[:, term], design, stars, sigma)
            for term, sigma in enumerate(mean_sigma)
        ]
        expected, variances, amplitudes, evidences = map(np.transpose, zip(*fits, strict=True))
        offsets, total = terms - expected, variances + errors**2
        as_star, as_other = normal_logpdf(offsets, total), others(offsets, total)
        fractions = np.full(len(counts), 0.5)
        for _ in range(10):
            probabilities = special.expit(special.logit(fractions[octaves]) + as_star - as_other)
            fractions = (np.bincount(octaves, eligible * probabilities) + 1) / (counts + 2)
        likely = eligible & (probabilities > 0.5)
        if iteration == _MAX_ITERATIONS - 1 or (likely == stars).all():
            break
        stars = likely
    # The prior of this choice of members, if any fraction of stars is as likely.
    log_prior = special.betaln(stars.sum() + 1, eligible.sum() - stars.sum() + 1)
    log_odds = float(evidences.sum() - as_other[stars].sum() + log_prior)
    return Locus(stars, probabilities, expected, np.sqrt(variances), amplitudes[:3].max(), log_odds)
