"""Judging each source's shape against what the frame's other stars predict at its place.

The sources are a mix of stars, whose shapes follow a Gaussian process over the frame, and others.
With no other star, the prediction is the prior's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np
from scipy import special, stats

from pixelpsf.conventions import Array
from pixelpsf.stars.candidates import TEXT
from pixelpsf.stars.vetting import Shape

# How far a source may be from a star, in sigma: larger, sharper, or elongated. Wider limits let in
# more of what is no star, and narrower ones lose stars.
_SIGMA, _RAY_SIGMA, _BLEND_SIGMA = 3.5, 4.55, 4.0
# A pair grows along one axis, so its elongation has at least this share of its size's significance.
_PAIR_ELONGATION = 0.7
# Faint galaxies outnumber faint stars, so noise excuses less of a source's size.
_EXCUSED = 0.75
# A background that peaks under a source with more than this share of its light is its host.
_MOST_HOST = 0.35
# Times the stars' usual misfit, since a prior that lacks some detail fits all of them poorly.
_POOR_FIT = 2.5
# With colour and brightness, a frame's stars differ in each term of their shape by at least this.
_LEAST_SCATTER = np.array([0.03, 0.025, 0.025, 0.012])
# Over the frame they change by at least this share of what the prior allows, on this many pixels.
_LEAST_CHANGE, _CHANGE_LENGTH = np.array([0.2, 0.6, 0.6, 0.2]), 500.0
# On a large frame, that length is its side over this.
_CHANGES_A_SIDE = 3
# The length across chips' numbers is so short that each chip changes by itself.
_CHIP_LENGTH = 1e-3
# The first group is this many times the least scatter wide, has this share of the best one's
# support, and takes in sources this alike. It need only be near, as the rounds refine it.
_FIRST_SCATTER, _FIRST_SUPPORT, _FIRST_LIKENESS = 1.5, 0.6, 0.05
# Sources are about as bright within this in log signal to noise. Their share of stars is iterated.
_LIKE_SNR, _SHARE_STEPS = 0.3, 20
# The terms of what is no star: their means and standard deviations.
_OTHERS = np.array([0.45, 0, 0, 0.7]), np.array([0.3, 0.15, 0.15, 0.6])
# Of a faint source being a star. It adds little to a field, while a galaxy would widen it.
_LEAST_CHANCE = 0.85
# Above this signal to noise, a source's own shape settles what it is.
_BRIGHT = 50.0
# With a lower share of stars among its sources, a frame is taken for a field of galaxies.
_USUAL_STAR_SHARE = 0.25
_ROUNDS = 6
# Saturation shows as stars this many sigma too large, if this many stars set the standard.
_BLUNT_SIGMA, _FEWEST_BELOW = 1.5, 5
# A halo or an elongation under this does not mark a galaxy, however small the change of size.
_SLIGHT_TERM = 0.1


def prior_verdict(shape: Shape) -> str:
    """What the prior alone makes of a source."""
    return _verdict(shape, np.zeros(4), shape.allowed, np.inf)


def _verdict(shape: Shape, expected: Array, width: Array, usual_misfit: float) -> str:
    size, plus, cross, halo = (shape.terms - expected) / np.hypot(shape.noise, width)
    if min(size, halo) < -_RAY_SIGMA and max(size, halo) < 0:
        return "cosmic_ray"
    if np.hypot(plus, cross) > max(_BLEND_SIGMA, _PAIR_ELONGATION * size):
        return "blend"
    larger = (shape.terms - expected) / np.hypot(_EXCUSED * shape.noise, width)
    host = shape.host[0] - expected[3] - 2 * shape.host[1] - 2 * width[3]
    if larger[[0, 3]].max() > _SIGMA or host > _MOST_HOST:
        return "extended"
    return "poor_fit" if shape.misfit > _POOR_FIT * usual_misfit else "ok"


def _first_guess(terms: Array, noise: Array, plausible: Array) -> Array:
    """The smallest large group of like shapes, as galaxies may outnumber the stars."""
    tolerance = np.hypot(noise, _FIRST_SCATTER * _LEAST_SCATTER)
    alike = plausible * np.exp(-np.square((terms[:, None] - terms) / tolerance).sum(2) / 4)
    support = plausible * (alike / tolerance[:, 0]).sum(1)
    centre = np.where(support >= _FIRST_SUPPORT * support.max(), terms[:, 0], np.inf).argmin()
    return alike[centre] > _FIRST_LIKENESS


def _left_out(values: Array, kernel: Array, variances: Array, stars: Array) -> tuple[Array, Array]:
    """The mean and variance of a Gaussian process at each source, given the other `stars`."""
    inverse = np.linalg.inv(kernel[np.ix_(stars, stars)] + np.diag(variances[stars]))
    weights = kernel[:, stars] @ inverse
    mean = weights @ values[stars]
    variance = kernel.diagonal() - (weights * kernel[:, stars]).sum(1)
    mean[stars] = values[stars] - inverse @ values[stars] / inverse.diagonal()
    variance[stars] = 1 / inverse.diagonal() - variances[stars]
    return mean, variance.clip(0)


def _star_shares(log_odds: Array, snr: Array) -> Array:
    """What share of the sources about as bright as each one are stars."""
    near = np.exp(-0.5 * (np.log(snr[:, None] / snr) / _LIKE_SNR) ** 2)
    share = np.full(len(snr), 0.5)
    for _ in range(_SHARE_STEPS):
        chances = special.expit(special.logit(share)[:, None] + log_odds)
        # Two stars are counted in advance, so that a few sources cannot outvote one.
        share = ((near * chances).sum(1) + 2) / (near.sum(1) + 2.5)
    return share


def _blunted(shapes: Sequence[Shape], larger: Array) -> list[int]:
    """The highest stars, for as long as they are too large: they saturate, whatever the level."""
    by_peak = sorted(range(len(shapes)), key=lambda index: -shapes[index].peak)
    size, plus, cross, halo = np.transpose([shape.terms for shape in shapes])
    unlike_galaxies = (
        index
        for index in by_peak
        if max(halo[index], np.hypot(plus, cross)[index]) < max(size[index], _SLIGHT_TERM)
    )
    run = list(takewhile(lambda index: larger[index] > _BLUNT_SIGMA, unlike_galaxies))
    return run if run and larger[run].max() > _BLUNT_SIGMA + 1 else []


@dataclass(frozen=True, eq=False)
class _Mixture:
    """For each source: whether it counts as a star, and its `chances` of being one; and the terms
    (n, 4) that the other stars lead one to expect of it, give or take `widths`."""

    stars: Array
    chances: Array
    expected: Array
    widths: Array


def _stacked(shapes: Sequence[Shape], *names: str) -> list[Array]:
    return [np.array([getattr(shape, name) for shape in shapes]) for name in names]


def _fit_mixture(shapes: Sequence[Shape], places: Array, plausible: Array) -> _Mixture:
    """Alternate between the stars' shapes over the frame, and which sources are stars."""
    terms, noise, allowed, snr = _stacked(shapes, "terms", "noise", "allowed", "snr")
    length = max(_CHANGE_LENGTH, np.ptp(places[:, 1:], axis=0).max() / _CHANGES_A_SIDE)
    gaps = (places[:, None] - places) / (_CHIP_LENGTH, length, length)
    nearness = np.exp(-0.5 * np.square(gaps).sum(2))
    prior_width = np.median(allowed[plausible], axis=0)
    stars, scatter = _first_guess(terms, noise, plausible), _LEAST_SCATTER
    for _ in range(_ROUNDS):
        precision = stars[:, None] / (noise**2 + scatter**2)
        spread = np.square(terms - np.average(terms, 0, precision)) - noise**2
        change = np.maximum(np.average(spread, 0, precision**2), (_LEAST_CHANGE * prior_width) ** 2)
        kernels = prior_width[:, None, None] ** 2 + change[:, None, None] * nearness
        variances = (noise**2 + scatter**2).T
        predictions = [
            _left_out(*parts, stars) for parts in zip(terms.T, kernels, variances, strict=True)
        ]
        expected, doubt = np.transpose(predictions, (1, 2, 0))
        weights = stars[:, None] / (noise**2 + doubt + scatter**2) ** 2
        unexplained = np.average((terms - expected) ** 2 - noise**2 - doubt, 0, weights)
        scatter = np.sqrt(np.maximum(unexplained, _LEAST_SCATTER**2))
        widths = np.sqrt(doubt + scatter**2)
        as_star = stats.norm.logpdf(terms - expected, 0, np.hypot(noise, widths))
        as_other = stats.t.logpdf(terms - expected, 4, _OTHERS[0], np.hypot(noise, _OTHERS[1]))
        # Halved, as the terms' errors are far from independent.
        log_odds = (as_star - as_other).sum(1) / 2
        shares = _star_shares(log_odds, snr)
        chances = special.expit(special.logit(shares) + log_odds)
        if not (likely := plausible & (chances > 0.5)).any():
            break
        stars = likely
    return _Mixture(stars, chances, expected, widths)


def locus_verdicts(shapes: Sequence[Shape], places: Array) -> list[str]:
    """For sources at `places` (n, 3) of (chip, x, y): "ok", or why each is no star."""
    alone = np.array([prior_verdict(shape) for shape in shapes], TEXT)
    if "ok" not in alone.tolist():
        return alone.tolist()
    mixture = _fit_mixture(shapes, places, alone == "ok")
    terms, noise, snr, misfit = _stacked(shapes, "terms", "noise", "snr", "misfit")
    usual_misfit = max(1.0, float(np.median(misfit[mixture.stars])))
    sources = zip(shapes, mixture.expected, mixture.widths, strict=True)
    among_others = np.array([_verdict(*source, usual_misfit) for source in sources])
    verdicts = np.where(among_others == "ok", alone, among_others)
    if np.count_nonzero(mixture.stars) >= _FEWEST_BELOW:
        larger = (terms - mixture.expected) / np.hypot(noise, mixture.widths)
        verdicts[_blunted(shapes, larger[:, 0])] = "saturated"
    # Among galaxies, faint points may be unresolved ones, unless a bright star vouches for them.
    kept, bright = verdicts == "ok", snr >= _BRIGHT
    vouched = (kept & bright).any() or kept.mean() >= _USUAL_STAR_SHARE
    verdicts[kept & ~bright & ~(vouched & (mixture.chances >= _LEAST_CHANCE))] = "faint"
    return verdicts.tolist()
