"""How well a model fits a cutout. Every method is scored by this one function."""

import numpy as np
from scipy import special, stats

from pixelpsf.images.cutout import Cutout
from pixelpsf.psf.grid import Array


def normalised_residuals(cutout: Cutout, models: Array) -> Array:
    """Compute `(data - model) / error` at each pixel.

    Parameters
    ----------
    cutout : Cutout
        The star's pixels.
    models : ndarray
        The expected data (..., size, size).

    Returns
    -------
    ndarray
        (..., size, size), with NaN at masked pixels.
    """
    return (np.where(cutout.good, cutout.data, np.nan) - models) * cutout.inverse_error


def goodness(cutout: Cutout, models: Array) -> dict[str, float]:
    """Compute the fit statistics of a model of a cutout, or of posterior draws of one.

    They are averaged over the draws, since a draw should fit to the noise where the mean overfits.

    Parameters
    ----------
    cutout : Cutout
        The star's pixels.
    models : ndarray
        The expected data: (size, size), or draws (n, size, size).

    Returns
    -------
    dict
        `chi2`, `n_pixels` and `log_likelihood` over the unmasked pixels; `chi2_central` and
        `n_central` over the central ninth; and `ks_p`, the Kolmogorov-Smirnov p-value of the
        central residuals against a unit normal, for the median statistic of the draws.
    """
    residuals = normalised_residuals(cutout, models.reshape(-1, *models.shape[-2:]))
    unmasked, central = (
        residuals[:, cutout.good],
        residuals[:, cutout.good & cutout.psf_grid.central],
    )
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
        "ks_p": float(stats.kstwo.sf(statistic, n)),
    }
