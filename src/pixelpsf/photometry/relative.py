"""Fluxes relative to an ensemble of steady stars (Honeycutt 1992).

    log flux[star, frame] = log brightness[star] + log transparency[frame](x, y) + noise

Each star's weight falls with its own scatter from frame to frame, so a variable counts little. A
frame's transparency is a constant, unless its stars show a quadratic, as passing cloud makes one.
"""

import numpy as np

from pixelpsf.inference.linear import max_evidence_variance
from pixelpsf.psf.grid import Array

# A star helps where its signal to noise is this high, so that its logarithm is nearly normal.
_MIN_SNR = 10.0
_ROUNDS = 6  # Of reweighting, and of alternating least squares within each.
# The variances of a log flux that stars may have beyond their noise, and factors on that noise's.
_FLOORS, _FACTORS = np.append(0, np.geomspace(1e-7, 1, 60)), np.geomspace(0.1, 25, 49)
_MIN_FAINT_STARS = 10  # With fewer, the noise is taken as it is stated.
# The log evidence that a transparency must gain by changing over the frame.
_LOG_ODDS = 4.0
# A star's own scatter is shrunk towards the ensemble's, which counts as this many frames.
_PRIOR_FRAMES = 4
# And a frame's towards the other frames', as this many stars. A median of so many errs by a half.
_PRIOR_STARS = 20


def relative_fluxes(
    flux: Array,
    noise: Array,
    steady: Array,
    positions: Array | None = None,
    trusted: Array | bool = True,
) -> tuple[Array, Array, Array]:
    """Take each frame's transparency out of its fluxes. No star is compared with itself.

    `flux`, its photon `noise` and `trusted` are (stars, frames), and `positions` adds (x, y). Only
    trusted fluxes of `steady` stars are compared. Returns each flux over the star's median, its
    error, and each frame's transparency.
    """
    used = steady[:, None] & trusted & (flux > _MIN_SNR * noise)
    used &= used.sum(1, keepdims=True) > 1
    if not used.any():
        return np.full_like(flux, np.nan), np.full_like(flux, np.nan), flux[0] * np.nan
    logs = np.log(np.where(used, flux, 1))
    variance = np.where(used, noise, np.inf) ** 2 / np.where(used, flux, 1) ** 2
    terms = _quadratic_terms(np.zeros((*flux.shape, 2)) if positions is None else positions)
    # The variance of a log flux is `quality[frame] * (factor * variance + excess[star])`, where no
    # star's excess is below the `floor`.
    factor, excess, shifts = 1.0, np.zeros(len(flux)), np.zeros(flux.shape)
    floor, quality = 0.0, np.ones(flux.shape[1])
    with np.errstate(divide="ignore", invalid="ignore"):
        for _ in range(_ROUNDS):
            weights = 1 / (quality * (factor * variance + excess[:, None]))
            for _ in range(_ROUNDS):
                left = logs - _weighted_mean(logs - shifts, weights, 1)[:, None]
                fits = list(map(_fit_transparency, left.T, weights.T, terms))
                shifts, spread = np.transpose(fits, (1, 2, 0))
            # The transparency at each star from the others alone, and its weight, by the leverage.
            free = np.where(weights * spread < 1 - 1e-9, 1 - weights * spread, np.nan)
            predicted, others = left - (left - shifts) / free, free / spread
            squares = np.where(used, (left - predicted) ** 2, np.nan)
            quality = _frame_factors(squares / (factor * variance + floor + 1 / others))
            floor, excess = _excess_variances(
                squares / quality, factor * variance + 1 / others / quality
            )
            factor = _noise_factor(squares / quality, variance, floor + 1 / others / quality)
        scale = np.exp(-predicted)
        corrected = flux * scale
        own = factor * (noise * scale) ** 2 + floor * corrected**2
        error = np.sqrt(quality * own + corrected**2 / others)
        # A star's median is that of its trusted fluxes, if it has any.
        ignored = ~np.isfinite(corrected) | (
            np.any(trusted & np.isfinite(corrected), 1, keepdims=True) > trusted
        )
        typical = np.ma.median(np.ma.array(corrected, mask=ignored), 1).filled(np.nan)[:, None]
        transparency = np.where(used.any(0), np.exp(_weighted_mean(shifts, weights, 0)), np.nan)
        transparency /= np.nanmedian(transparency)
        return corrected / typical, error / np.abs(typical), transparency


def _quadratic_terms(positions: Array) -> Array:
    """Evaluate the terms (frames, stars, 5) of a quadratic over the field, less its constant."""
    known = np.ma.masked_invalid(positions)
    x, y = ((known - known.mean(0)) / known.std()).filled(0).T
    return np.stack([x, y, x * x / 2, x * y / 2, y * y / 2], -1)


def _fit_transparency(logs: Array, weights: Array, terms: Array) -> tuple[Array, Array]:
    """Fit one frame's log transparency. Returns its value at each star, and its variance."""
    level = _weighted_mean(logs, weights, 0)
    terms = terms - _weighted_mean(terms, weights[:, None], 0)
    fitted, variance = np.full(len(logs), level), np.full(len(logs), 1 / weights.sum())
    normal = terms.T * weights @ terms
    if normal.any():
        size, gain, slopes = max_evidence_variance(normal, weights * logs @ terms)
        if gain > _LOG_ODDS:
            covariance = np.linalg.inv(normal + np.eye(len(normal)) / size)
            return fitted + terms @ slopes, variance + (terms @ covariance * terms).sum(1)
    return fitted, variance


def _weighted_mean(values: Array, weights: Array, axis: int) -> Array:
    return np.nan_to_num((weights * values).sum(axis) / weights.sum(axis))


def _median_chi2(squares: Array, variance: Array) -> float:
    """Return the median star's chi-square over its expected median, or 0 if there is no star."""
    freedom = np.isfinite(squares).sum(1) - 1
    chi2, freedom = np.nansum(squares / variance, 1)[freedom > 0], freedom[freedom > 0]
    # The median of a chi-square distribution, after Wilson and Hilferty (1931).
    return float(np.median(chi2 / freedom / (1 - 2 / (9 * freedom)) ** 3)) if len(chi2) else 0.0


def _frame_factors(chi2: Array) -> Array:
    """Estimate each frame's variance over the usual one, from squared sigmas (stars, frames)."""
    medians = np.ma.median(np.ma.masked_invalid(chi2), 0).filled(np.nan)
    if not (medians > 0).any():
        return np.ones(len(medians))
    count = np.isfinite(chi2).sum(0)
    ratios = np.where(medians > 0, medians / np.median(medians[medians > 0]), 1)
    return ratios ** (count / (count + _PRIOR_STARS))


def _half_of_stars(variance: Array, brighter: bool) -> Array:
    """Mark the brighter or fainter half of the stars, by their least `variance` on any frame."""
    best = np.fmin.reduce(variance, 1)
    middle = np.median(best[np.isfinite(best)]) if np.isfinite(best).any() else np.nan
    return best <= middle if brighter else best > middle


def _noise_factor(squares: Array, variance: Array, others: Array) -> float:
    """Find the factor on the noise's variance that fits the fainter stars. Crowding raises it."""
    faint = _half_of_stars(variance, brighter=False)
    if np.isfinite(squares[faint]).any(1).sum() < _MIN_FAINT_STARS:
        return 1.0
    ratios = [_median_chi2(squares[faint], (f * variance + others)[faint]) for f in _FACTORS]
    return float(_FACTORS[np.greater(ratios, 1)[:-1].sum()])


def _excess_variances(squares: Array, variance: Array) -> tuple[float, Array]:
    """Find the extra variance that fits the brighter stars' scatter, and each star's own."""
    bright, count = _half_of_stars(variance, brighter=True), np.isfinite(squares).sum(1)
    ratios = [_median_chi2(squares[bright], variance[bright] + f) for f in _FLOORS]
    floor = _FLOORS[np.greater(ratios, 1)[:-1].sum()]
    chi2 = np.array([np.nansum(squares / (variance + f), 1) for f in _FLOORS[:-1]])
    own = _FLOORS[(chi2 > np.maximum(count - 1, 1)).sum(0)]
    blended = (count * own + _PRIOR_FRAMES * floor) / (count + _PRIOR_FRAMES)
    return float(floor), np.maximum(blended, floor)
