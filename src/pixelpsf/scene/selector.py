"""Telling stars from galaxies, blends and cosmic rays, which the paper did by eye."""

from dataclasses import dataclass

import numpy as np

from pixelpsf.images.cutout import OFF_FRAME
from pixelpsf.images.status import TEXT, Status
from pixelpsf.psf.raster import Array
from pixelpsf.scene.canvas import stamps
from pixelpsf.scene.population import Population

# How far from the locus a star may be, in sigma. Ellipticity has two terms, and so more room.
_SIGMA, _ELLIPTICITY_SIGMA = 3.5, 4.0
# A pair grows along one axis, so its elongation has at least this fraction of its size's
# significance.
_PAIR_ELONGATION = 0.7
# Sources that are sharper by less than this, in log size, are odd stars and not cosmic rays.
_RAY_SIZE = 0.15
# A neighbour with this fraction of a star's flux makes a blend, unless any place has as much.
_BLEND = 0.04
# The fraction of a star's light that may be saturated, or under any other mask.
_MOST_SATURATED, _MOST_LOST = 0.75, 0.5
# Times the reduced chi-square of the stars that are as bright: twice their residuals.
_POOR_FIT = 4.0
# Below this signal to noise a source's own shape does not settle what it is. It then adds little to
# a field, while a galaxy would widen it, so it must have this chance of being a star.
_BRIGHT, _LEAST_CHANCE = 50.0, 0.85
_LEAST_SNR = 4.0
# Saturation shows as this many of the highest stars being this many sigma too large.
_FEWEST_BLUNT, _BLUNT_SIGMA = 3, 1.5


@dataclass(frozen=True)
class StarSelector:
    """Gives each source a `Status`, with limits that come from the stars' own scatter.

    Attributes
    ----------
    min_snr : float
        The signal to noise under which a source is `faint`.
    """

    min_snr: float

    def __call__(self, population: Population) -> Array:
        """The first reason that speaks against each of its sources, or else `ok`."""
        measures, locus = population.measures, population.locus
        changes = measures.terms - locus.expected
        scores = changes / np.hypot(measures.errors, locus.widths)
        size, halo, elongation = scores[:, 0], scores[:, 3], np.hypot(scores[:, 1], scores[:, 2])
        saturated, hit, lost = measures.lost.T
        larger = np.maximum(size, halo) > _SIGMA
        sharper = (np.minimum(size, halo) < -_SIGMA) & (np.maximum(size, halo) < 0)
        elongated = elongation > np.maximum(_ELLIPTICITY_SIGMA, _PAIR_ELONGATION * size)
        poor = measures.chi2 > _POOR_FIT * _usual_chi2(population)
        flat_topped = changes[:, 3] < changes[:, 0]
        crowding, usual_crowding = population.crowding
        unsure = (measures.snr < _BRIGHT) & (locus.chances < _LEAST_CHANCE)
        reasons = [
            (Status.SATURATED, (saturated > _MOST_SATURATED) | (saturated > 0) & larger),
            (Status.EDGE, _at_the_edge(population)),
            (Status.COSMIC_RAY, hit > _MOST_LOST),
            (Status.TOO_FEW_PIXELS, lost - saturated > _MOST_LOST),
            (Status.NO_STAR, measures.snr < _LEAST_SNR),
            (Status.COSMIC_RAY, sharper & (changes[:, 0] < -_RAY_SIZE)),
            (Status.FAINT, measures.snr < self.min_snr),
            (Status.SATURATED, _blunted(population, size, ~elongated & (~larger | flat_topped))),
            (Status.BLEND, elongated),
            (Status.EXTENDED, larger),
            (Status.BLEND, crowding > np.minimum(_BLEND + usual_crowding, 1)),
            (Status.POOR_FIT, poor | sharper),
            (Status.FAINT, unsure & (self.min_snr > 0)),
        ]
        statuses, conditions = zip(*reasons, strict=True)
        return np.select(conditions, statuses, Status.OK).astype(TEXT)


def _at_the_edge(population: Population) -> Array:
    """Whether some of the bright part of a source is off its chip."""
    scene, half = population.scene, population.scene.psf.reach(0)
    star = scene.psf.stars(population.places, half)[0]
    bright = star > star.max((1, 2), keepdims=True) / 5
    off = stamps(scene.canvas.mask, scene.positions[population.sources], half) & OFF_FRAME > 0
    return (off & bright).any((1, 2))


def _usual_chi2(population: Population) -> Array:
    """The stars', on a line in the logarithms of it and of the signal to noise; at least 1."""
    measures, stars = population.measures, population.locus.stars
    snr, chi2 = np.log(measures.snr.clip(1)), np.log(measures.chi2.clip(1))
    if not stars.any():
        return np.exp(chi2)
    groups = np.array_split(
        np.flatnonzero(stars)[np.argsort(-snr[stars])], _group_ends(stars.sum())
    )
    points = np.array([[np.median(snr[group]), np.median(chi2[group])] for group in groups])
    return np.exp(np.interp(snr, *points[::-1].T))


def _group_ends(count: int) -> Array:
    """Groups that double in size, since bright stars are few."""
    ends = 3 * (2 ** np.arange(1, 20) - 1)
    return ends[2 * ends <= count]


def _blunted(population: Population, size: Array, compact: Array) -> Array:
    """The highest sources, for as long as most are too large: they saturate, whatever the level."""
    flux = population.scene.flux[population.sources]
    highest = np.flatnonzero(compact)[np.argsort(-flux[compact])]
    votes = np.cumsum(np.where(size[highest] > _BLUNT_SIGMA, 1, -1))
    blunted = np.zeros(len(flux), bool)
    if votes.max(initial=0) >= _FEWEST_BLUNT and population.locus.stars.sum() > 3 * votes.argmax():
        blunted[highest[: votes.argmax() + 1]] = True
    return blunted & (size > _BLUNT_SIGMA)
