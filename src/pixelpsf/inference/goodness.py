"""How well a model fits a cutout. Every method is scored by this one function."""

import numpy as np
from scipy import special, stats

from pixelpsf.images.cutout import Cutout
from pixelpsf.psf.raster import Array


def normalised_residuals(cutout: Cutout, models: Array) -> Array:
    """(data - model) / error, with NaN at masked pixels."""
    return (np.where(cutout.good, cutout.data, np.nan) - models) * cutout.inverse_error


def goodness(cutout: Cutout, models: Array) -> dict[str, float]:
    """Fit statistics of one model (size, size), or of draws (n, size, size).

    Chi-square and log-likelihood are averaged over draws, as a draw should fit to the noise where
    the mean model overfits. `ks_p` is that of the draw with the median KS statistic.
    """
    residuals = normalised_residuals(cutout, models.reshape(-1, *models.shape[-2:]))
    every, central = residuals[:, cutout.good], residuals[:, cutout.good & cutout.raster.central]
    chi2 = float(np.square(every).sum(1).mean())
    n = central.shape[1]
    gaps = special.ndtr(np.sort(central, axis=1)) - np.arange(n) / n
    statistic = np.median(np.maximum(gaps, 1 / n - gaps).max(1))
    normalisation = np.log(2 * np.pi * cutout.variance[cutout.good]).sum()
    return {
        "chi2": chi2,
        "n_pixels": every.shape[1],
        "chi2_central": float(np.square(central).sum(1).mean()),
        "n_central": n,
        "log_likelihood": float(-0.5 * (chi2 + normalisation)),
        "ks_p": float(stats.kstwo.sf(statistic, n)),
    }
