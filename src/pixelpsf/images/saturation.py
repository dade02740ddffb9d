"""The ends of an image's range, where no header gives them: saturation, and a clipped sky."""

import numpy as np
from scipy import ndimage

from pixelpsf.images.image_file import row_blocks
from pixelpsf.psf.grid import Array

# The fraction of the ceiling's height that is trusted: a detector is seldom linear right up to it.
_LINEAR_FRACTION = 0.8
# In units of the sky's noise. No detector saturates this near to its sky.
MIN_SATURATION_SIGMA = 30
# Pixels are counted in bands of this fraction of the ceiling's height: one around it, and these
# below.
_BAND_WIDTH, _BANDS_BELOW = 0.1, 2.5
# A pile-up has this many times the pixels of a lower band, and this many more to allow for chance.
_PILE_UP_RATIO, _PILE_UP_MARGIN = 2, 3
# For each pixel of a pile-up, fewer than this many lie well above it.
_MAX_FRACTION_ABOVE = 0.25
# So many stars of a real field are never all alike.
_MIN_COPIES = 9
# Clipping a smaller fraction of the sky's pixels moves its mean by under 0.01 of its noise.
_MIN_CLIPPED_FRACTION = 0.02


def find_saturation(data: Array, good: Array, sky: float, noise: float) -> float | None:
    """Find the saturation level from bright pixels that pile up against a ceiling.

    An unsaturated star has about as many pixels in the top tenth of its height as in the next.

    Parameters
    ----------
    data, good : ndarray
        The image, and True at the pixels to use.
    sky, noise : float
        The sky's level and RMS, in the data's unit.

    Returns
    -------
    float or None
        A level somewhat under the ceiling, in the data's unit; None if there is no pile-up.
    """
    ceiling = -np.inf
    for block in row_blocks((len(data) - 1, data.shape[1])):
        # The lesser of two pixels, so that no hot pixel sets the ceiling.
        rows = slice(block.start, block.stop + 1)
        strip = np.where(good[rows], data[rows], -np.inf)
        ceiling = max(ceiling, np.minimum(strip[1:], strip[:-1]).max())
    height = float(ceiling) - sky
    if not height > MIN_SATURATION_SIGMA * noise:
        return None
    lowest = sky + (1 - (_BANDS_BELOW + 0.5) * _BAND_WIDTH) * height
    bright = good & (data > lowest)
    fractions = (data[bright] - sky) / height
    top = np.count_nonzero(np.abs(fractions - 1) < _BAND_WIDTH / 2)
    usual = np.count_nonzero(fractions < 1 - _BAND_WIDTH / 2) / _BANDS_BELOW
    # The core of a sharp star towers over its neighbours.
    flat = np.count_nonzero(fractions > 1 + 2 * _BAND_WIDTH) < _MAX_FRACTION_ABOVE * top
    if not flat or top <= _PILE_UP_RATIO * usual + _PILE_UP_MARGIN:
        return None
    # Copies of one star, as on a test grid, pile up too. Saturated stars differ in their area.
    areas = np.bincount(ndimage.label(bright)[0][bright])[1:]
    copies = len(areas) >= _MIN_COPIES and areas.max() <= 1.5 * np.median(areas)
    return None if copies else sky + _LINEAR_FRACTION * height


def clipped_fraction(values: Array) -> float:
    """The fraction of some pixels that pile up at the lowest value, if that cut off noise; or 0.

    Sparse photon counts pile up at zero too, but above it most of them are ones. Dead pixels do,
    but leave a gap below the sky.
    """
    above = values[values > values.min()].astype(float) - values.min()
    pile, (first, middle) = len(values) - len(above), np.quantile(above, (0.02, 0.5))
    cut_off = pile > _PILE_UP_RATIO * np.count_nonzero(above <= first) and first < 0.6 * middle
    fraction = pile / len(values)
    return fraction if cut_off and fraction > _MIN_CLIPPED_FRACTION else 0.0
