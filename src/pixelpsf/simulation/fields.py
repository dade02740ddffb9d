"""True PSFs for simulations."""

import numpy as np
from scipy import signal

from pixelpsf.options.training import NORM_RADIUS
from pixelpsf.psf.raster import FINE, Array
from pixelpsf.simulation.frames import PSFField

# In pixels: about HST's first diffraction ring.
_RING_RADIUS, _RING_WIDTH = 1.6, 0.3


def defocused(field: PSFField, fraction: float) -> PSFField:
    """A field with a `fraction` of its light moved into a ring, much as a change of focus moves it.

    No prior is trained with this change, so it tests one on something that it has not seen.
    """
    near = FINE.offsets[np.abs(FINE.offsets) <= _RING_RADIUS + 2]
    ring = np.exp(-0.5 * ((np.hypot(near, 1.1 * near[:, None]) - _RING_RADIUS) / _RING_WIDTH) ** 2)

    def changed(chip: int, x: float, y: float) -> Array:
        psf = field(chip, x, y)
        spread = signal.fftconvolve(np.pad(psf, len(near) // 2, "edge"), ring / ring.sum(), "valid")
        return FINE.normalise(FINE.recentre((1 - fraction) * psf + fraction * spread), NORM_RADIUS)

    return changed
