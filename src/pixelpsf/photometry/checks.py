"""Checks on the fit of each target, which turn a doubtful flux into the status `poor_fit`.

A residual is a fault if it is statistically significant and also large enough to matter. Bright
stars always show significant residuals, since no PSF is exact.
"""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from pixelpsf.images.cutout import SATURATED
from pixelpsf.images.status import Status
from pixelpsf.photometry.fit import GroupFit
from pixelpsf.psf.grid import Array

# The significance, in sigma, at which a pattern in the residuals is accepted as real.
_SIGNIFICANCE = 5.0
# A real pattern is a fault if fitting it would change the flux by more than this fraction.
_MAX_FLUX_CHANGE = 0.05
# The largest acceptable norm of the residuals in the core, beyond noise, relative to the model's.
# This multiple of the image's own fractional pixel error is added to it in quadrature.
_MAX_MISFIT, _PIXEL_ERRORS = 0.12, 2.5
# Lines are sought at this many angles, out to this many PSF widths from the target, and each needs
# this many samples on the image.
_LINE_ANGLES, LINE_REACH, _MIN_LINE_SAMPLES = 32, 8, 8
# All samples along a line but one must reach this fraction of their median. The line is a fault if
# it could change the flux by more than its error, and by more than the second fraction.
_MIN_LINE_LEVEL, _MAX_LINE_EFFECT = 0.6, 0.01
# A position has run to its limit once it has moved by this fraction of the search radius.
_MAX_SHIFT = 0.95
# A target is masked unless this fraction of its squared light falls on usable pixels.
_MIN_UNMASKED_FRACTION = 0.15


def check_fit(fit: GroupFit, known_faults: list[str]) -> tuple[Array, list[str]]:
    """Return each target's status, and the reasons for the status `poor_fit`.

    `known_faults` has a reason for each target that was found before the fit, or else "".
    """
    stamps, setting, flux = fit.stamps, fit.setting, fit.flux[:, 0]
    shift = np.hypot(*(fit.positions - stamps.listed)[:, 0].T)
    flux_err = np.sqrt(fit.covariance[:, 0, 0])
    size, size_effect = _size_test(fit)
    resized = fit.free[:, 0] & (np.abs(size) > _SIGNIFICANCE)
    resized &= np.abs(size_effect) > _MAX_FLUX_CHANGE * np.abs(flux)
    max_misfit = np.hypot(_MAX_MISFIT, _PIXEL_ERRORS * setting.pixel_error)
    faults = {
        "the position ran to the limit of the search: the listed position is wrong, the source "
        "moves, or the fit slid onto a neighbour": shift > _MAX_SHIFT * stamps.search_radius,
        "a line, such as a satellite trail, crosses the source": _crossed_by_line(fit, flux_err),
        "the source is more extended than the PSF": resized & (size > 0),
        "the source is sharper than the PSF, like a cosmic ray": resized & (size < 0),
        "the model does not fit the pixels of the core": _misfit(fit) > max_misfit,
    }
    notes = [
        "; ".join(filter(None, [known, *(fault for fault in faults if faults[fault][n])]))
        for n, known in enumerate(known_faults)
    ]

    near = fit.distances < setting.width
    saturated = (near & (stamps.mask.reshape(near.shape) & SATURATED > 0)).any(1)
    squares = np.square(fit.star)
    masked = (squares * fit.good).sum(1) <= _MIN_UNMASKED_FRACTION * squares.sum(1)
    failed = ~np.isfinite(flux + flux_err)
    conditions = [saturated, masked, failed, np.array(notes, bool)]
    statuses = [Status.SATURATED, Status.MASKED, Status.FAILED, Status.POOR_FIT]
    return np.select(conditions, statuses, Status.OK), notes


def _size_test(fit: GroupFit) -> tuple[Array, Array]:
    """Test whether each source is wider (positive) or narrower (negative) than the PSF."""
    star = fit.own.reshape(fit.stamps.light.shape)
    blurred = ndimage.gaussian_filter(star, (0, *[max(fit.setting.width / 3, 0.6)] * 2))
    significance, effect = fit.test((blurred - star).reshape(len(star), 1, -1))
    return significance[:, 0], effect[:, 0]


@lru_cache(4)
def _line_samples(width: float, half: int) -> Array:
    """Return flat stamp indices (lines, 3, samples): along each trial line and its two flanks."""
    steps = np.arange(1.5, LINE_REACH - 1.4)
    along = np.concatenate([-steps, steps])
    across = np.linspace(-1, 1, 5)[:, None, None] + np.array([0, -1.5, 1.5])[:, None]
    turns = np.exp(1j * np.pi * np.arange(_LINE_ANGLES) / _LINE_ANGLES)[:, None, None, None]
    points = (width * turns * (along + 1j * across)).reshape(-1, 3, len(along))
    x, y = np.rint([points.real, points.imag]).astype(int).clip(-half, half) + half
    return y * (2 * half + 1) + x


def _crossed_by_line(fit: GroupFit, flux_err: Array) -> Array:
    """Test whether a straight ridge of light passes through each target.

    The scene represents a trail as a chain of stars, so the test uses the image with only the
    target subtracted. Unlike stars that happen to line up, a trail is bright all along its length.
    """
    images, width, n = fit.stamps.surroundings, fit.setting.width, len(flux_err)
    sigma = width / 3
    smooth = ndimage.gaussian_filter(np.nan_to_num(images), (0, sigma, sigma), truncate=2)
    smooth[np.isnan(images)] = np.nan
    samples = smooth.reshape(n, -1)[:, _line_samples(width, images.shape[-1] // 2)]
    ridge = np.sort(samples[:, :, 0] - (samples[:, :, 1] + samples[:, :, 2]) / 2)
    count = np.isfinite(ridge).sum(-1)
    typical = np.take_along_axis(ridge, (count[..., None] - 1).clip(0) // 2, -1)[..., 0]
    # The noise of a Gaussian-smoothed pixel, less the mean of two others.
    variance = np.median(fit.photons, 1) * fit.setting.correlation.sum()
    noise = np.sqrt(1.5 * variance / max(4 * np.pi * sigma**2, 1))[:, None]
    spread = np.sort(np.abs(ridge).reshape(n, -1))[np.arange(n), count.sum(1) // 2] * 1.48
    noise = np.fmax(noise, spread[:, None])
    real = (typical * np.sqrt(count) > 1.25 * _SIGNIFICANCE * noise) & (count >= _MIN_LINE_SAMPLES)
    uniform = ridge[..., 1] > _MIN_LINE_LEVEL * typical - noise / 2
    effect = 2 * typical / fit.star.max(1, keepdims=True)
    matters = effect > np.maximum(flux_err, _MAX_LINE_EFFECT * np.abs(fit.flux[:, 0]))[:, None]
    return (real & uniform & matters).any(1)


def _misfit(fit: GroupFit) -> Array:
    """Measure any significant excess of residuals in the core, relative to the target's norm."""
    core, variance = fit.core, fit.noise / fit.setting.correlation.sum()
    squares, count = fit.residual**2 * core, core.sum(1)
    significant = (squares / variance).sum(1) > count + _SIGNIFICANCE * np.sqrt(
        2 * count * np.square(fit.setting.correlation).sum()
    )
    excess = (squares - core * variance).sum(1).clip(0)
    return significant * np.sqrt(excess / (np.square(fit.own * core).sum(1) + 1e-30))
