"""Extending 101x101 templates to 128x128 samples with a power-law wing."""

import numpy as np
from scipy import fft

from pixelpsf.psf.grid import FINE, HALO_POWER, PSF_SIZE, Array, embed

# The radii, in pixels, over which a template blends into the power-law wing. Library ePSFs drop
# irregularly to zero at 8 to 12 pixels.
_BLEND_RADII = (8.0, 10.5)
_WING_FRACTION = np.sin(np.pi / 2 * np.interp(FINE.radii, _BLEND_RADII, (0, 1))) ** 2
# The power-law wing is scaled to the template's mean in this annulus, at its middle radius.
_ANCHOR_RING = (FINE.radii > 7) & (FINE.radii <= 8.5)
_ANCHOR_RADIUS = 7.75
# The range of the wing's power-law index, from a diffraction halo to an over-subtracted sky.
_SLOPE_RANGE = (2.3, 4.5)
# The RMS of ln(wing) about the power law, and the spectral index and cutoff of that scatter.
_WING_ROUGHNESS, _WING_INDEX, _WING_CUTOFF = 0.15, 3, 0.4


def random_field(
    rng: np.random.Generator, n: int, index: float, cutoff: float, step: float = 0.25
) -> Array:
    """Draw periodic Gaussian random fields (n, 128, 128) with unit variance.

    The power spectrum is `(k² + 0.1²) ** (-index / 2) * exp(-2 (k / cutoff) ** 4)`. `k` is in
    cycles per unit length, and samples are `step` units apart. The default unit is 4 samples.
    """
    k = np.hypot(fft.fftfreq(PSF_SIZE, step)[:, None], fft.fftfreq(PSF_SIZE, step))
    amplitude = (k**2 + 0.1**2) ** (-index / 4) * np.exp(-((k / cutoff) ** 4))
    amplitude = (amplitude / np.sqrt(np.mean(amplitude**2))).astype(np.float32)
    white = fft.rfft2(rng.standard_normal((n, PSF_SIZE, PSF_SIZE), dtype=np.float32))
    return fft.irfft2(white * amplitude[:, : PSF_SIZE // 2 + 1])


def pad(
    templates: Array, rng: np.random.Generator | None = None, pattern: Array | None = None
) -> Array:
    """Extend 4x oversampled templates (n, 101, 101) to (n, 128, 128) with a power-law wing.

    The centre moves from [50, 50] to [64, 64], and samples within 8 pixels are unchanged. With
    `rng`, each wing has a random slope and log-normal scatter; otherwise it falls as `r ** -3`.
    `pattern` (n, 128, 128) multiplies the wing, to extend diffraction spikes outwards.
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
