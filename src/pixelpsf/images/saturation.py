"""The ends of an image's range, where no header gives them: saturation, and a clipped sky."""

import numpy as np

from pixelpsf.psf.raster import Array

# A detector is seldom linear right up to its ceiling.
_TRUSTED_FRACTION = 0.8
# In units of the sky's noise. No detector saturates this near to its sky.
LOWEST_CEILING = 30
# Pixels are counted in bands of this fraction of the ceiling's height: one around it, and these
# below.
_BAND, _BANDS_BELOW = 0.1, 2.5
# A pile has this many times the pixels of a lower band, and this many more than chance might add.
_PILE, _BY_CHANCE = 2, 3
# For each of its pixels, fewer than this many lie well above it.
_MOST_ABOVE = 0.25
_ROWS_AT_ONCE = 512
# Clipping fewer of the sky's pixels moves its mean by under a hundredth of its noise.
_LEAST_CLIPPED = 0.02


def saturation_level(data: Array, good: Array, sky: float, noise: float) -> float | None:
    """A level just under the image's ceiling, if bright pixels pile up against one.

    An unsaturated star has about as many pixels in the top tenth of its height as in the next.
    """
    ceiling, strips = -np.inf, range(0, len(data) - 1, _ROWS_AT_ONCE)
    for start in strips:
        # The lesser of two pixels, so that no hot pixel sets the ceiling.
        rows = np.s_[start : start + _ROWS_AT_ONCE + 1]
        strip = np.where(good[rows], data[rows], -np.inf)
        ceiling = max(ceiling, np.minimum(strip[1:], strip[:-1]).max())
    height = float(ceiling) - sky
    if not height > LOWEST_CEILING * noise:
        return None
    lowest = sky + (1 - (_BANDS_BELOW + 0.5) * _BAND) * height
    fractions = (data[good & (data > lowest)] - sky) / height
    top = np.count_nonzero(np.abs(fractions - 1) < _BAND / 2)
    usual = np.count_nonzero(fractions < 1 - _BAND / 2) / _BANDS_BELOW
    # The core of a sharp star towers over its neighbours.
    flat = np.count_nonzero(fractions > 1 + 2 * _BAND) < _MOST_ABOVE * top
    return sky + _TRUSTED_FRACTION * height if flat and top > _PILE * usual + _BY_CHANCE else None


def clipped_fraction(values: Array) -> float:
    """The fraction of some pixels that pile up at the lowest value, if that cut off noise; or 0.

    Sparse photon counts pile up at zero too, but above it most of them are ones. Dead pixels do,
    but leave a gap below the sky.
    """
    above = values[values > values.min()].astype(float) - values.min()
    pile, (first, middle) = len(values) - len(above), np.quantile(above, (0.02, 0.5))
    cut_off = pile > _PILE * np.count_nonzero(above <= first) and first < 0.6 * middle
    fraction = pile / len(values)
    return fraction if cut_off and fraction > _LEAST_CLIPPED else 0.0
