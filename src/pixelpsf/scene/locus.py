"""The stellar locus: the shape that an image's stars share, which changes slowly over it.

Each term of a star's shape is `mean + functions(place) @ weights + scatter + noise`, a Gaussian
process whose amplitude and scatter the evidence sets (Rasmussen & Williams 2006, chapter 5). Other
sources follow a broad density. Which are which is found by expectation-maximisation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from pixelpsf.psf.raster import Array

# The log density (n,) of sources' terms, from their offsets (n, t) from the locus and the variances
# of those.
Density = Callable[[Array, Array], Array]

# What is tried, in the logarithm of a width. Colour and brightness alone give the least scatter.
_AMPLITUDES, _SCATTERS = np.geomspace(0.004, 0.3, 7), np.geomspace(0.008, 0.08, 6)
# Their log-normal priors, which decide while the stars are few.
_LOG_PRIOR = np.add.outer(
    stats.norm.logpdf(np.log(_SCATTERS / 0.012), 0, 0.7),
    stats.norm.logpdf(np.log(_AMPLITUDES / 0.015), 0, 1.3),
)
_LOG_PRIOR -= special.logsumexp(_LOG_PRIOR)
_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Shapes:
    """Of n sources.

    Attributes
    ----------
    terms, errors : ndarray
        (n, t). The first three are the log of a size, and ellipticities e1 and e2 as half of the
        log of an axis ratio, so that all change alike with a width.
    functions : ndarray
        (n, k), smooth functions of each one's place.
    snr : ndarray
        (n,) signal to noise.
    """

    terms: Array
    errors: Array
    functions: Array
    snr: Array

    @property
    def octaves(self) -> Array:
        """Sources of one octave are about as bright."""
        return np.log2(self.snr.clip(1)).astype(int)


@dataclass(frozen=True, eq=False)
class Locus:
    """The stellar locus: the shape that stars have at each place, and their scatter about it.

    Attributes
    ----------
    stars : ndarray
        (n,) which sources define it.
    chances : ndarray
        (n,) of each being a star, given how many as bright are.
    expected, widths : ndarray
        (n, t), what the other stars predict of each, give or take, without noise.
    amplitude : float
        Of the change in size and ellipticity over the frame.
    log_odds : float
        That there are such stars, against there being none.
    """

    stars: Array
    chances: Array
    expected: Array
    widths: Array
    amplitude: float
    log_odds: float


def log_normal(offsets: Array, variances: Array) -> Array:
    """Of independent terms along the last axis."""
    return -0.5 * (offsets**2 / variances + np.log(2 * np.pi * variances)).sum(-1)


def _regress(
    values: Array, errors: Array, design: Array, stars: Array, allowed: float
) -> tuple[Array, Array, float, float]:
    """One term's leave-one-out means and variances, its amplitude, and its log evidence."""
    rows, seen = design[stars], values[stars]
    weights = 1 / (errors[stars] ** 2 + _SCATTERS[:, None] ** 2)
    priors = np.where(np.arange(design.shape[1]), _AMPLITUDES[:, None], allowed) ** -2.0
    normal = (rows.T * weights[:, None] @ rows)[:, None] + priors[..., None] * np.eye(
        priors.shape[1]
    )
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
    total = float(special.logsumexp(evidence))
    return mean, variance + _SCATTERS[best[0]] ** 2, float(_AMPLITUDES[best[1]]), total


def fit_locus(
    shapes: Shapes, start: Array, eligible: Array, others: Density, allowed: Array
) -> Locus:
    """Find the locus that some first stars lead to.

    Parameters
    ----------
    shapes : Shapes
    start, eligible : ndarray
        (n,) which sources are stars at first, and which may become so.
    others : Density
        Of the sources that are no stars.
    allowed : ndarray
        (t,) the standard deviation about zero of the stars' mean terms.
    """
    design = np.column_stack([np.ones(len(start)), shapes.functions])
    octaves, stars = shapes.octaves, start & eligible
    counts = np.bincount(octaves, eligible)
    for round_ in range(_ROUNDS):
        fits = [
            _regress(values, errors, design, stars, width)
            for values, errors, width in zip(shapes.terms.T, shapes.errors.T, allowed, strict=True)
        ]
        expected, variances, amplitudes, evidences = (
            np.array(p).T for p in zip(*fits, strict=True)
        )
        offsets, total = shapes.terms - expected, variances + shapes.errors**2
        as_star, as_other = log_normal(offsets, total), others(offsets, total)
        fractions = np.full(len(counts), 0.5)
        for _ in range(10):
            chances = special.expit(special.logit(fractions[octaves]) + as_star - as_other)
            fractions = (np.bincount(octaves, eligible * chances) + 1) / (counts + 2)
        likely = eligible & (chances > 0.5)
        if round_ == _ROUNDS - 1 or (likely == stars).all():
            break
        stars = likely
    n_stars = stars.sum()
    choices = special.betaln(n_stars + 1, eligible.sum() - n_stars + 1)
    log_odds = float(evidences.sum() - as_other[stars].sum() + choices)
    return Locus(stars, chances, expected, np.sqrt(variances), amplitudes[:3].max(), log_odds)
