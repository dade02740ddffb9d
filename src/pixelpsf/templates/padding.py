"""Extending 101x101 templates to the whole PSF grid."""

import numpy as np
from scipy import fft

from pixelpsf.psf.raster import FINE, HALO_POWER, PSF_SIZE, Array, embed

# Real grids end in ragged zeros from 8 to 12 pixels out, so the wing takes over before that.
_BLEND_RADII = (8.0, 10.5)
# It has the template's level in this ring.
_ANCHOR_RING = (FINE.radii > 7) & (FINE.radii <= 8.5)
_ANCHOR_RADIUS = 7.75
# From a diffraction halo to a library whose sky was over-subtracted.
_SLOPE_RANGE = (2.3, 4.5)
# The RMS of the wing's logarithm, and its spectrum; see `random_field`.
_WING_ROUGHNESS, _WING_INDEX, _WING_CUTOFF = 0.15, 3, 0.4

_RAMP = np.clip((FINE.radii - _BLEND_RADII[0]) / (_BLEND_RADII[1] - _BLEND_RADII[0]), 0, 1)
_WING_FRACTION = (np.sin(np.pi / 2 * _RAMP) ** 2).astype(np.float32)
_LOG_RADIUS = np.log(np.maximum(FINE.radii, 1) / _ANCHOR_RADIUS).astype(np.float32)


def random_field(
    rng: np.random.Generator, n: int, index: float, cutoff: float, step: float = 0.25
) -> Array:
    """Unit-variance Gaussian fields (n, 128, 128) with power `k**-index`.

    The power is flat on scales above 10 units and dies beyond `cutoff` cycles per unit. Samples are
    `step` units apart, so that at 4x the unit is by default a pixel.
    """
    k = np.hypot(fft.fftfreq(PSF_SIZE, step)[:, None], fft.fftfreq(PSF_SIZE, step))
    amplitude = (k**2 + 0.1**2) ** (-index / 4) * np.exp(-((k / cutoff) ** 4))
    amplitude = (amplitude / np.sqrt(np.mean(amplitude**2))).astype(np.float32)
    white = fft.rfft2(rng.standard_normal((n, PSF_SIZE, PSF_SIZE), dtype=np.float32))
    return fft.irfft2(white * amplitude[:, : PSF_SIZE // 2 + 1])


def pad(
    templates: Array, rng: np.random.Generator | None = None, pattern: Array | None = None
) -> Array:
    """Blend templates (n, 101, 101) into a power-law wing, giving (n, 128, 128).

    With `rng` the wing has a random slope and is multiplied by a log-normal random field; without,
    it is smooth. `pattern` multiplies the wing too, to carry diffraction spikes outwards.
    """
    inner = embed(templates).astype(np.float32)
    n = len(inner)
    log_wing = -HALO_POWER * _LOG_RADIUS
    if rng is not None:
        slope = rng.uniform(*_SLOPE_RANGE, (n, 1, 1)).astype(np.float32)
        log_wing = -slope * _LOG_RADIUS + _WING_ROUGHNESS * random_field(
            rng, n, _WING_INDEX, _WING_CUTOFF
        )
    wing = inner[:, _ANCHOR_RING].mean(1)[:, None, None] * np.exp(log_wing)
    if pattern is not None:
        wing = wing * pattern
    return inner + _WING_FRACTION * (wing - inner)


def smooth_psf(template: Array, norm_radius: float) -> Array:
    """One template as a PSF on our grid: smoothly padded, unit flux within `norm_radius`."""
    return FINE.normalise(pad(template[None])[0].astype(np.float64), norm_radius)
