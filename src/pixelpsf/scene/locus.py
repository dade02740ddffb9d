"""Fit the stellar locus: the shape that an image's stars share, which varies slowly with position.

Each of a star's t shape terms (log size, ellipticities and optionally halo) is modelled as
`mean + functions(x, y) @ weights + scatter + noise`. This is a Gaussian process whose amplitude
and scatter maximise the evidence (Rasmussen & Williams 2006, chapter 5). Non-stellar sources follow
a broad distribution. Sources are assigned to the two classes by expectation-maximisation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from pixelpsf.psf.grid import Array
from pixelpsf.scene.canvas import separate_chips

# The maximum number of spatial basis functions of the stellar locus: a quartic on one chip.
LOCUS_FUNCTIONS = 14
# Trial values, in log width, of the spatial variation (amplitude) of the stars' shape and of its
# star-to-star scatter. The minimum scatter is that caused by colour and brightness alone.
_AMPLITUDES, _SCATTERS = np.geomspace(0.004, 0.3, 7), np.geomspace(0.008, 0.08, 6)
# Log-normal priors on `_SCATTERS` and `_AMPLITUDES`, which dominate when there are few stars.
_LOG_PRIOR = np.add.outer(
    -0.5 * (np.log(_SCATTERS / 0.012) / 0.7) ** 2,
    -0.5 * (np.log(_AMPLITUDES / 0.015) / 1.3) ** 2,
)
_LOG_PRIOR -= special.logsumexp(_LOG_PRIOR)
_MAX_ITERATIONS = 6
# The locus also follows the mean residual of this many neighbouring stars, if the stars' residuals
# correlate with that mean by more than this many sigma.
_N_NEIGHBOURS, _LOCAL_SIGMA = 5, 4.0
# The minimum number of stars for measuring shape variation on scales below the smooth locus's.
_MIN_LOCAL_STARS = 4 * LOCUS_FUNCTIONS
# The log likelihood ratio at which a source's agreement with its neighbours is not by chance.
_ALIKE_LOG_RATIO = 4.0


@dataclass(frozen=True, eq=False)
class Locus:
    """The stellar shape predicted at each of n sources, and which of the sources are stars."""

    stars: Array  # (n,) booleans that mark the sources to which the locus was fitted.
    probabilities: Array  # (n,) probabilities of being a star, given the star fraction at that S/N.
    expected: Array  # (n, t): the t shape terms, such as log size, predicted by the other stars.
    widths: Array  # (n, t) standard deviations of that prediction, excluding measurement noise.
    amplitude: float  # The variation of size and ellipticity over the frame, in log width.
    log_odds: float  # The log odds that this group of stars exists, against there being no stars.


def normal_logpdf(offsets: Array, variances: Array) -> Array:
    """Sum the log densities of independent zero-mean normals along the last axis."""
    return -0.5 * (offsets**2 / variances + np.log(2 * np.pi * variances)).sum(-1)


def _regress(
    values: Array, errors: Array, design: Array, stars: Array, mean_sigma: float
) -> tuple[Array, Array, float, float]:
    """Fit one shape term, such as log size, as a smooth function of the stars' positions.

    Return the sources' leave-one-out means and variances, the spatial amplitude of maximum
    evidence, and the log evidence marginalised over that amplitude and the star-to-star scatter.
    """
    rows, observed = design[stars], values[stars]
    weights = 1 / (errors[stars] ** 2 + _SCATTERS[:, None] ** 2)
    priors = np.where(np.arange(design.shape[1]), _AMPLITUDES[:, None], mean_sigma) ** -2.0
    normal = (rows.T * weights[:, None] @ rows)[:, None] + priors[..., None] * np.eye(len(rows.T))
    gradient = (weights * observed @ rows)[:, None, :, None]
    means = np.linalg.solve(normal, gradient)
    evidence = _LOG_PRIOR + 0.5 * (
        (gradient * means).sum((2, 3))
        + (np.log(weights / (2 * np.pi)) - weights * observed**2).sum(1)[:, None]
        + np.log(priors).sum(1)
        - np.linalg.slogdet(normal)[1]
    )
    best = np.unravel_index(evidence.argmax(), evidence.shape)
    mean = design @ means[best][:, 0]
    variance = (design @ np.linalg.inv(normal[best]) * design).sum(1)
    leverage = np.minimum(variance[stars] * weights[best[0]], 1 - 1e-9)
    mean[stars] = (mean[stars] - leverage * observed) / (1 - leverage)
    variance[stars] /= 1 - leverage
    total = float(np.logaddexp.reduce(evidence, None))
    return mean, variance + _SCATTERS[best[0]] ** 2, float(_AMPLITUDES[best[1]]), total


def _neighbours(coords: Array, among: Array) -> tuple[Array, Array]:
    """Find each source's nearest others `among` some sources, and say which are on its chip."""
    points, members = separate_chips(coords), np.flatnonzero(among)
    near = members[KDTree(points[members]).query(points, _N_NEIGHBOURS + 1)[1]]
    return near, (near != np.arange(len(near))[:, None]) & (coords[near, 0] == coords[:, :1])


def _alike(
    residuals: Array, variances: Array, coords: Array, eligible: Array, as_other: Array
) -> Array:
    """Mark the sources that share one shape with most of their neighbours, as galaxies do not.

    These are stars even if they lie far from the smooth locus, as on a chip that is out of focus.
    """
    near, valid = _neighbours(coords, eligible)
    pairs = residuals[:, None] - residuals[near], variances[:, None] + variances[near]
    agree = valid & (normal_logpdf(*pairs) > as_other[:, None] + _ALIKE_LOG_RATIO)
    plausible = np.abs(residuals[:, :3]).max(1) < _AMPLITUDES[-1]
    return eligible & plausible & (agree.sum(1) > _N_NEIGHBOURS / 2)


def _local_offsets(
    residuals: Array, variances: Array, coords: Array, stars: Array, alike: Array
) -> Array:
    """Predict each source's residual (n, t) from the smooth locus, by those of the nearest stars.

    Patchy seeing, a coadd's seams and steps between chips are too fine for the smooth functions.
    The neighbours include the `alike` sources. Their weighted mean is scaled by its regression
    coefficient on the residuals of the `stars` alone, so that artefacts cannot confirm each other.
    """
    near, valid = _neighbours(coords, stars | alike)
    weights = valid[..., None] / variances[near]
    means = (weights * residuals[near]).sum(1) / (weights.sum(1) + 1e-30)
    overlap, norm = ((means * a / variances)[stars].sum(0) for a in (residuals, means))
    return means * (overlap > _LOCAL_SIGMA * np.sqrt(norm)) * (overlap / (norm + 1e-30)).clip(0, 1)


def fit_locus(
    terms: Array,
    errors: Array,
    snr: Array,
    coords: Array,
    functions: Array,
    start: Array,
    eligible: Array,
    others: Callable[[Array, Array], Array],
    mean_sigma: Array,
) -> Locus:
    """Fit the stellar locus by expectation-maximisation. The result may contain no stars.

    `terms` and `errors` hold t shape terms of n sources. The first three terms are log size and the
    ellipticities e1 and e2, expressed as half the log of an axis ratio so that all three scale like
    a log width. `mean_sigma` (t,) is the prior standard deviation of the stars' mean terms about
    zero. `functions` (n, k) are smooth functions of position, evaluated at the sources' `coords`.

    The boolean arrays `start` and `eligible` mark the initial stars and the sources that may become
    stars. The fraction of stars is fitted separately in each factor of two in `snr`. `others` maps
    (n, t) offsets from the locus and their variances to the non-stellar log density.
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
        residuals, total = terms - expected, variances + errors**2
        if stars.sum() >= _MIN_LOCAL_STARS:
            alike = _alike(residuals, total, coords, eligible, others(residuals, total))
            expected = expected + _local_offsets(residuals, total, coords, stars, alike)
        offsets = terms - expected
        as_star, as_other = normal_logpdf(offsets, total), others(offsets, total)
        fractions = np.full(len(counts), 0.5)
        for _ in range(10):
            probabilities = special.expit(special.logit(fractions[octaves]) + as_star - as_other)
            fractions = (np.bincount(octaves, eligible * probabilities) + 1) / (counts + 2)
        likely = eligible & (probabilities > 0.5)
        if iteration == _MAX_ITERATIONS - 1 or (likely == stars).all():
            break
        stars = likely
    # The prior probability of this set of stars, under a uniform prior on the fraction of stars.
    log_prior = special.betaln(stars.sum() + 1, eligible.sum() - stars.sum() + 1)
    log_odds = float(evidences.sum() - as_other[stars].sum() + log_prior)
    return Locus(stars, probabilities, expected, np.sqrt(variances), amplitudes[:3].max(), log_odds)
