"""Fluxes relative to an ensemble of steady stars (Honeycutt 1992).

    log flux[star, frame] = log brightness[star] + log transparency[frame] + noise

Each star's weight falls with its own scatter from frame to frame, so a variable counts little.
"""

import numpy as np

from pixelpsf.psf.raster import Array

# A star helps where its signal to noise is this high, so that its logarithm is nearly normal.
_LEAST_SNR = 10.0
_ROUNDS = 6
# The variances of a log flux that stars may have beyond their noise, and factors on that noise's.
_FLOORS, _FACTORS = np.append(0, np.geomspace(1e-7, 1, 60)), np.geomspace(0.25, 25, 41)
_FEWEST_FAINT = 10
# A star's own scatter is weighed against the others' as if those were this many frames.
_FRAMES_OF_THE_OTHERS = 4


def relative_fluxes(flux: Array, noise: Array, steady: Array) -> tuple[Array, Array, Array]:
    """Take each frame's transparency out of its fluxes. No star is compared with itself.

    Parameters
    ----------
    flux, noise : ndarray
        (stars, frames), with NaN where there is none. The errors leave out the PSF's, most of which
        a frame's stars share.
    steady : ndarray
        (stars,), whether each may serve for comparison.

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
    factor, excess, shifts = 1.0, np.zeros(len(flux)), np.zeros(flux.shape[1])
    with np.errstate(divide="ignore", invalid="ignore"):
        for _ in range(_ROUNDS):
            weights = 1 / (factor * variance + excess[:, None])
            for _ in range(_ROUNDS):
                left = logs - _mean(logs - shifts, weights, 1)[:, None]
                shifts = _mean(left, weights, 0)
            others = weights.sum(0) - weights
            others[others <= 1e-9 * weights] = np.nan
            without = ((weights * left).sum(0) - weights * left) / others
            squares = np.where(used, (left - without) ** 2, np.nan)
            floor, excess = _excess_variances(squares, factor * variance + 1 / others)
            factor = _noise_factor(squares, variance, floor + 1 / others)
        scale = np.exp(-without)
        corrected = flux * scale
        error = np.sqrt(factor * (noise * scale) ** 2 + corrected**2 * (floor + 1 / others))
        typical = np.ma.median(np.ma.masked_invalid(corrected), 1).filled(np.nan)[:, None]
        transparency = np.where(used.any(0), np.exp(shifts), np.nan)
        return (
            corrected / typical,
            error / np.abs(typical),
            transparency / np.nanmedian(transparency),
        )


def _mean(values: Array, weights: Array, axis: int) -> Array:
    return np.nan_to_num((weights * values).sum(axis) / weights.sum(axis))


def _typical_misfit(squares: Array, variance: Array) -> float:
    """The median star's chi-square, over the median that its variance predicts; 0 with no star."""
    freedom = np.isfinite(squares).sum(1) - 1
    chi2, freedom = np.nansum(squares / variance, 1)[freedom > 0], freedom[freedom > 0]
    # Wilson and Hilferty's median.
    return float(np.median(chi2 / freedom / (1 - 2 / (9 * freedom)) ** 3)) if len(chi2) else 0.0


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
