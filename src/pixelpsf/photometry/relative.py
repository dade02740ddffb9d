"""Fluxes relative to an ensemble of steady stars (Honeycutt 1992).

    log flux[star, frame] = log brightness[star] + log transparency[frame](x, y) + noise

Each star's weight falls with its own scatter from frame to frame, so a variable counts little. A
frame's transparency is a constant, unless its stars show a quadratic, as passing cloud makes one.
"""

import numpy as np

from pixelpsf.inference.linear import likeliest_variance
from pixelpsf.psf.raster import Array

# A star helps where its signal to noise is this high, so that its logarithm is nearly normal.
_LEAST_SNR = 10.0
_ROUNDS = 6
# The variances of a log flux that stars may have beyond their noise, and factors on that noise's.
_FLOORS, _FACTORS = np.append(0, np.geomspace(1e-7, 1, 60)), np.geomspace(0.1, 25, 49)
_FEWEST_FAINT = 10
# The log evidence that a transparency must gain by changing over the frame.
_LOG_ODDS = 4.0
# A star's own scatter is weighed against the others' as if those were this many frames.
_FRAMES_OF_THE_OTHERS = 4
# And a frame's as if the other frames were this many stars. A median of so many errs by a half.
_STARS_OF_THE_OTHERS = 20


def relative_fluxes(
    flux: Array, noise: Array, steady: Array, places: Array | None = None
) -> tuple[Array, Array, Array]:
    """Take each frame's transparency out of its fluxes. No star is compared with itself.

    Parameters
    ----------
    flux, noise : ndarray
        (stars, frames), with NaN where there is none. The errors leave out the PSF's, most of which
        a frame's stars share.
    steady : ndarray
        (stars,), whether each may serve for comparison.
    places : ndarray, optional
        (stars, frames, 2) of (x, y). Without them each transparency is a constant.

    Returns
    -------
    relative
        (stars, frames), with a median of 1 for each star.
    error
        The same. It includes the comparison's, and steady stars' scatter beyond their noise.
    transparency
        (frames,), with a median of 1.
    """
    used = steady[:, None] & (flux > _LEAST_SNR * noise)
    used &= used.sum(1, keepdims=True) > 1
    if not used.any():
        return np.full_like(flux, np.nan), np.full_like(flux, np.nan), flux[0] * np.nan
    logs = np.log(np.where(used, flux, 1))
    variance = np.where(used, noise, np.inf) ** 2 / np.where(used, flux, 1) ** 2
    terms = _quadratic(np.zeros((*flux.shape, 2)) if places is None else places)
    factor, excess, shifts = 1.0, np.zeros(len(flux)), np.zeros(flux.shape)
    floor, quality = 0.0, np.ones(flux.shape[1])
    with np.errstate(divide="ignore", invalid="ignore"):
        for _ in range(_ROUNDS):
            weights = 1 / (quality * (factor * variance + excess[:, None]))
            for _ in range(_ROUNDS):
                left = logs - _mean(logs - shifts, weights, 1)[:, None]
                shifts, spread = np.transpose(
                    [*map(_transparency, left.T, weights.T, terms)], (1, 2, 0)
                )
            # What the other stars say at each one's place, by the fit's leverage.
            free = np.where(weights * spread < 1 - 1e-9, 1 - weights * spread, np.nan)
            without, others = left - (left - shifts) / free, free / spread
            squares = np.where(used, (left - without) ** 2, np.nan)
            quality = _frame_factors(squares / (factor * variance + floor + 1 / others))
            floor, excess = _excess_variances(
                squares / quality, factor * variance + 1 / others / quality
            )
            factor = _noise_factor(squares / quality, variance, floor + 1 / others / quality)
        scale = np.exp(-without)
        corrected = flux * scale
        own = factor * (noise * scale) ** 2 + floor * corrected**2
        error = np.sqrt(quality * own + corrected**2 / others)
        typical = np.ma.median(np.ma.masked_invalid(corrected), 1).filled(np.nan)[:, None]
        transparency = np.where(used.any(0), np.exp(_mean(shifts, weights, 0)), np.nan)
        transparency /= np.nanmedian(transparency)
        return corrected / typical, error / np.abs(typical), transparency


def _quadratic(places: Array) -> Array:
    """The terms (frames, stars, 5) of a polynomial over the stars' field, less its constant."""
    known = np.ma.masked_invalid(places)
    x, y = ((known - known.mean(0)) / known.std()).filled(0).T
    return np.stack([x, y, x * x / 2, x * y / 2, y * y / 2], -1)


def _transparency(logs: Array, weights: Array, terms: Array) -> tuple[Array, Array]:
    """One frame's log transparency at each star, and its variance."""
    level, terms = _mean(logs, weights, 0), terms - _mean(terms, weights[:, None], 0)
    fitted, variance = np.full(len(logs), level), np.full(len(logs), 1 / weights.sum())
    normal = terms.T * weights @ terms
    if normal.any():
        size, gain, slopes = likeliest_variance(normal, weights * logs @ terms)
        if gain > _LOG_ODDS:
            covariance = np.linalg.inv(normal + np.eye(len(normal)) / size)
            return fitted + terms @ slopes, variance + (terms @ covariance * terms).sum(1)
    return fitted, variance


def _mean(values: Array, weights: Array, axis: int) -> Array:
    return np.nan_to_num((weights * values).sum(axis) / weights.sum(axis))


def _typical_misfit(squares: Array, variance: Array) -> float:
    """The median star's chi-square, over the median that its variance predicts; 0 with no star."""
    freedom = np.isfinite(squares).sum(1) - 1
    chi2, freedom = np.nansum(squares / variance, 1)[freedom > 0], freedom[freedom > 0]
    # Wilson and Hilferty's median.
    return float(np.median(chi2 / freedom / (1 - 2 / (9 * freedom)) ** 3)) if len(chi2) else 0.0


def _frame_factors(chi2: Array) -> Array:
    """How many times the usual variance each frame's stars show, from each one's squared sigmas."""
    medians = np.ma.median(np.ma.masked_invalid(chi2), 0).filled(np.nan)
    if not (medians > 0).any():
        return np.ones(len(medians))
    count = np.isfinite(chi2).sum(0)
    ratios = np.where(medians > 0, medians / np.median(medians[medians > 0]), 1)
    return ratios ** (count / (count + _STARS_OF_THE_OTHERS))


def _half(variance: Array, brighter: bool) -> Array:
    best = np.fmin.reduce(variance, 1)
    middle = np.median(best[np.isfinite(best)]) if np.isfinite(best).any() else np.nan
    return best <= middle if brighter else best > middle


def _noise_factor(squares: Array, variance: Array, others: Array) -> float:
    """By how much the fainter stars' variance exceeds their noise's, as it does in a crowd."""
    faint = _half(variance, brighter=False)
    if np.isfinite(squares[faint]).any(1).sum() < _FEWEST_FAINT:
        return 1.0
    misfits = [_typical_misfit(squares[faint], (f * variance + others)[faint]) for f in _FACTORS]
    return float(_FACTORS[np.greater(misfits, 1)[:-1].sum()])


def _excess_variances(squares: Array, variance: Array) -> tuple[float, Array]:
    """That at which the brighter stars scatter as they should; and each star's own."""
    bright, count = _half(variance, brighter=True), np.isfinite(squares).sum(1)
    misfits = [_typical_misfit(squares[bright], variance[bright] + f) for f in _FLOORS]
    floor = _FLOORS[np.greater(misfits, 1)[:-1].sum()]
    chi2 = np.array([np.nansum(squares / (variance + f), 1) for f in _FLOORS[:-1]])
    own = _FLOORS[(chi2 > np.maximum(count - 1, 1)).sum(0)]
    blended = (count * own + _FRAMES_OF_THE_OTHERS * floor) / (count + _FRAMES_OF_THE_OTHERS)
    return float(floor), np.maximum(blended, floor)
