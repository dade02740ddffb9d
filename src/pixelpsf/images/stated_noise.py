"""Whether pixels scatter as their variance says, where nothing will calibrate it."""

import numpy as np

from pixelpsf.images.scatter import FEWEST_PIXELS, sky_scatter
from pixelpsf.psf.raster import Array

# How far an honest variance may be under and over the pixels' own. Drizzle's weights overstate
# that of one pixel, since they count what it shares with its neighbours.
_UNDERSTATED, _OVERSTATED = 3.0, 10.0
# Of `_crookedness`: what passes for a line, a telling ratio of two, and what float32 can cause.
_STRAIGHT, _STRAIGHTER, _ROUNDING = 0.02, 10.0, 1e-6


def noise_warning(data: Array, variance: Array) -> str | None:
    """What is wrong with the variance of some pixels, NaN where masked; None if nothing shows."""
    good = np.isfinite(data) & np.isfinite(variance) & (variance > 0)
    if np.count_nonzero(good) < FEWEST_PIXELS or not np.ptp(data[good]):
        return None
    # Photon noise makes a variance a straight line in the light, and a sigma its square root.
    as_variance, as_sigma = (_crookedness(data[good], variance[good] ** n) for n in (1, 2))
    if as_sigma < _STRAIGHT and as_variance > max(_STRAIGHTER * as_sigma, _ROUNDING):
        return "the noise is not as stated: the variance rises with the light as a sigma; square it"
    scaled = (data - np.median(data[good])) / np.sqrt(np.where(good, variance, np.nan))
    ratio, _ = sky_scatter([scaled], resampled=None) or (0, None)
    # A crowd can scatter any pixels more than their noise does.
    too_noisy = ratio > _UNDERSTATED and as_variance >= min(_STRAIGHT, as_sigma)
    if not (too_noisy or _ROUNDING**2 < ratio < 1 / _OVERSTATED):
        return None
    return (
        f"the noise is not as stated: the pixels scatter {np.sqrt(ratio):.2g} times as much as "
        "the variance says. If that is a sigma, square it; if a weight, invert it"
    )


def _crookedness(light: Array, values: Array) -> float:
    """The fraction of the values' variation that no rising line in the light accounts for."""
    return 1 - max(np.corrcoef(light, values)[0, 1], 0) ** 2 if np.ptp(values) else 1.0
