"""Goodness-of-fit statistics for a model of a cutout, shared by all methods of fitting a star."""

import numpy as np
import scipy
from scipy import special

from pixelpsf.images.cutout import Cutout
from pixelpsf.psf.grid import Array


def normalised_residuals(cutout: Cutout, models: Array) -> Array:
    """Return `(data - model) / error` for models (..., size, size), with NaN at masked pixels."""
    return (np.where(cutout.good, cutout.data, np.nan) - models) * cutout.inverse_error


def goodness(cutout: Cutout, models: Array) -> dict[str, float]:
    """Compute fit statistics for one model (size, size) or for posterior draws (n, size, size).

    The statistics are averaged over the draws, because each draw should fit at the noise level
    whereas the mean of the draws overfits. `chi2`, `n_pixels` and `log_likelihood` cover all
    unmasked pixels, and `chi2_central` and `n_central` the central ninth of the cutout. `ks_p` is
    the Kolmogorov-Smirnov p-value of the central residuals against a standard normal, computed from
    the median KS statistic of the draws.
    """
    residuals = normalised_residuals(cutout, models.reshape(-1, *models.shape[-2:]))
    unmasked = residuals[:, cutout.good]
    central = residuals[:, cutout.good & cutout.psf_grid.central]
    chi2 = float(np.square(unmasked).sum(1).mean())
    n = central.shape[1]
    gaps = special.ndtr(np.sort(central, axis=1)) - np.arange(n) / n
    statistic = np.median(np.maximum(gaps, 1 / n - gaps).max(1))
    normalisation = np.log(2 * np.pi * cutout.variance[cutout.good]).sum()
    return {
        "chi2": chi2,
        "n_pixels": unmasked.shape[1],
        "chi2_central": float(np.square(central).sum(1).mean()),
        "n_central": n,
        "log_likelihood": float(-0.5 * (chi2 + normalisation)),
        "ks_p": float(scipy.stats.kstwo.sf(statistic, n)),
    }
