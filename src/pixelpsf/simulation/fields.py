"""True PSFs for simulations."""

import numpy as np
from scipy import signal

from pixelpsf.options.training import NORM_RADIUS
from pixelpsf.psf.raster import FINE, Array
from pixelpsf.simulation.frames import PSFField

# In pixels: the radius and the sigma of a ring like HST's first diffraction ring.
_RING_RADIUS, _RING_WIDTH = 1.6, 0.3


def defocused(field: PSFField, fraction: float) -> PSFField:
    """Move some of a PSF's light into a ring, much as a change of focus does.

    No prior is trained with this change, so it tests one on something that it has not seen.

    Parameters
    ----------
    field : callable
        Gives the ePSF (128, 128), with 4 samples per pixel, at a (chip, x, y).
    fraction : float
        How much of the light to move.

    Returns
    -------
    callable
        The changed field, whose PSFs are centred and have unit flux within 10 pixels.
    """
    near = FINE.offsets[np.abs(FINE.offsets) <= _RING_RADIUS + 2]
    ring = np.exp(-0.5 * ((np.hypot(near, 1.1 * near[:, None]) - _RING_RADIUS) / _RING_WIDTH) ** 2)

    def changed(chip: int, x: float, y: float) -> Array:
        psf = field(chip, x, y)
        spread = signal.fftconvolve(np.pad(psf, len(near) // 2, "edge"), ring / ring.sum(), "valid")
        return FINE.normalise(FINE.recentre((1 - fraction) * psf + fraction * spread), NORM_RADIUS)

    return changed
