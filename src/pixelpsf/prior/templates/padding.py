"""Extending 101x101 templates to 128x128 samples with a power-law wing."""

import numpy as np
from scipy import fft

from pixelpsf.psf.grid import FINE, HALO_POWER, PSF_SIZE, Array, embed

# In pixels. Real grids end in ragged zeros 8 to 12 pixels out, so the wing takes over before that.
_BLEND_RADII = (8.0, 10.5)
_WING_FRACTION = np.sin(np.pi / 2 * np.interp(FINE.radii, _BLEND_RADII, (0, 1))) ** 2
# The wing has the template's mean level in this ring, just inside the blend, at its middle radius.
_ANCHOR_RING = (FINE.radii > 7) & (FINE.radii <= 8.5)
_ANCHOR_RADIUS = 7.75
# The wing's power-law index: from a diffraction halo to a library whose sky was over-subtracted.
_SLOPE_RANGE = (2.3, 4.5)
# The RMS of the wing's logarithm about that power law, and its spectrum; see `random_field`.
_WING_ROUGHNESS, _WING_INDEX, _WING_CUTOFF = 0.15, 3, 0.4


def random_field(
    rng: np.random.Generator, n: int, index: float, cutoff: float, step: float = 0.25
) -> Array:
    """Draw periodic Gaussian random fields of unit variance, with a power-law spectrum.

    The power is `(k² + 0.1²) ** (-index / 2) * exp(-2 (k / cutoff) ** 4)`.

    Parameters
    ----------
    rng : numpy.random.Generator
        Draws the fields.
    n : int
        How many.
    index : float
        The power falls as `k ** -index`.
    cutoff : float
        The frequency, in cycles per unit of length, beyond which it dies.
    step : float
        The samples' spacing in that unit. By default the unit is a pixel of 4 samples.

    Returns
    -------
    ndarray
        (n, 128, 128).
    """
    k = np.hypot(fft.fftfreq(PSF_SIZE, step)[:, None], fft.fftfreq(PSF_SIZE, step))
    amplitude = (k**2 + 0.1**2) ** (-index / 4) * np.exp(-((k / cutoff) ** 4))
    amplitude = (amplitude / np.sqrt(np.mean(amplitude**2))).astype(np.float32)
    white = fft.rfft2(rng.standard_normal((n, PSF_SIZE, PSF_SIZE), dtype=np.float32))
    return fft.irfft2(white * amplitude[:, : PSF_SIZE // 2 + 1])


def pad(
    templates: Array, rng: np.random.Generator | None = None, pattern: Array | None = None
) -> Array:
    """Extend library templates by blending their edges into a power-law wing.

    Parameters
    ----------
    templates : ndarray
        (n, 101, 101), with 4 samples per pixel and the centre at [50, 50].
    rng : numpy.random.Generator, optional
        With it, each wing has a random slope and is multiplied by a log-normal random field.
        Without it, each falls smoothly as the cube of the radius.
    pattern : ndarray, optional
        (n, 128, 128), a further factor on the wing, which carries diffraction spikes outwards.

    Returns
    -------
    ndarray
        (n, 128, 128), centred at [64, 64], and unchanged within 8 pixels.
    """
    inner = embed(templates).astype(np.float32)
    n = len(inner)
    log_radius = np.log(np.maximum(FINE.radii, 1) / _ANCHOR_RADIUS).astype(np.float32)
    log_wing = -HALO_POWER * log_radius
    if rng is not None:
        slope = rng.uniform(*_SLOPE_RANGE, (n, 1, 1)).astype(np.float32)
        roughness = _WING_ROUGHNESS * random_field(rng, n, _WING_INDEX, _WING_CUTOFF)
        log_wing = -slope * log_radius + roughness
    wing = inner[:, _ANCHOR_RING].mean(1)[:, None, None] * np.exp(log_wing)
    if pattern is not None:
        wing = wing * pattern
    return inner + _WING_FRACTION.astype(np.float32) * (wing - inner)
