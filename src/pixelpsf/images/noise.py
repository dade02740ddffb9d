"""The per-pixel noise model used for all images.

    variance = sky_factor * sky + photon_factor * photons + (floor * light)² + (jitter * |∇light|)²

`light` is the sky-subtracted signal. The variances `sky` and `photons` come from the error map if
it includes them, and otherwise from the pixels. `sky_factor` and the pixel correlation are measured
on blank sky, and the other parameters on stars. `floor` is a fractional error, as from
flat-fielding. `jitter` applies only to resampled images, where uneven weights shift each pixel's
effective centre slightly, which matters where the gradient is steep.
"""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
import scipy
from scipy import ndimage

from pixelpsf.images.background import ZERO_MESH, Mesh, Window
from pixelpsf.images.correlation import INDEPENDENT
from pixelpsf.images.disk_array import DiskArray
from pixelpsf.psf.grid import Array

# Significance, in sigma, that the stars' measurement needs to override a header or error-map gain.
_GAIN_CHANGE_SIGMA = 2.5
# Typical ratio of the read-noise variance to the sky's photon variance.
_READ_NOISE_FRACTION = 0.15
# Standard error of the log gain estimated as the sky level divided by the sky variance.
_SKY_GAIN_ERROR = 0.02
# Probability that the gain estimated from the sky is an outlier (as when the sky includes a bias
# level), and the Cauchy scale of the error in log gain in that case.
_SKY_OUTLIER_PROBABILITY, _SKY_OUTLIER_SCALE = 0.3, 1.5
# Maximum fraction of the sky variance subtracted for a pixel below the sky, to keep it positive.
_MAX_VARIANCE_DEFICIT = 0.7


def squared_gradient(light: Array) -> Array:
    """Estimate |∇light|² as half the sum of each pixel's squared differences from 4 neighbours."""
    return np.maximum(ndimage.laplace(light**2) / 2 - light * ndimage.laplace(light), 0)


# The stars of a series overrule its frames' median gain at this significance, in sigma.
_POOLED_GAIN_SIGMA = 2.0


class GainSource(StrEnum):
    """The origin of a gain estimate. The values appear in messages and in the report."""

    OPTION = "gain="
    GIVEN_MAP = "the given error map"
    MAP = "the error map"
    HEADER = "the header"
    GUESS = "a guess"
    STARS = "the stars"

    @property
    def width(self) -> float:
        """The prior standard deviation of the log gain, for a gain from this source."""
        widths = {GainSource.MAP: 0.25, GainSource.GIVEN_MAP: 0.25, GainSource.GUESS: 2.0}
        return widths.get(self, 1.0)


@dataclass(frozen=True)
class NoiseSummary:
    """A summary of an image's noise model, for the results and the report."""

    source: str  # The name of the error map, or "".
    mask_source: str  # The name of the mask, or "".
    sky_rms: float  # Per pixel, in the data's unit.
    sky_factor: float | None  # Measured / stated sky variance; None without an absolute error map.
    gain: float  # Electrons per data unit.
    gain_source: str
    floor: float  # The noise that is proportional to the signal, as a fraction of it.
    jitter: float  # The RMS shift of a resampled pixel's centre, in pixels.
    correlation: float  # The noise correlation coefficient of adjacent pixels.
    saturation: float | None  # The level above which pixels are masked, in the data's unit.

    def __str__(self) -> str:
        read = " and ".join(filter(None, (self.source, self.mask_source))) or "no error map or mask"
        factor = f" ({self.sky_factor:.2f} times the map's variance)" if self.sky_factor else ""
        inferred = [f"a sky RMS of {self.sky_rms:.3g}{factor}", f"a {self.floor:.1%} error floor"]
        if self.correlation:
            inferred.append(f"a correlation of {self.correlation:.2f} between adjacent pixels")
        if self.jitter:
            inferred.append(f"a resampling jitter of {self.jitter:.2g} pixel")
        level = f" Saturated above {self.saturation:.4g}." if self.saturation else ""
        return (
            f"Read {read}. Inferred {', '.join(inferred)}. The gain is "
            f"{self.gain:.3g} electrons per unit of the results, from {self.gain_source}.{level}"
        )


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """One chip's noise model, following the equation in the module docstring.

    `reading` sets the first four fields and calibration the rest. Variances are in data units².
    """

    # The variance from the error map or the CCD equation, indexed [y, x]; NaN where invalid.
    stated: Array | DiskArray | None = None
    relative: bool = False  # Whether `stated` comes from a weight map, and so has an unknown scale.
    source: str = ""  # The name of the error map, such as "ERR"; "" if there is none.
    stated_gain: float | None = None  # Electrons per data unit, from the header or the options.
    level: Mesh = ZERO_MESH  # The sky variance, before scaling by `sky_factor`.
    has_photons: bool = False  # Whether `stated` includes the photon noise of sources.
    slope: float = 0.0  # The variance per unit signal, before scaling by `photon_factor`.
    sky_factor: float = 1.0
    photon_factor: float = 1.0
    floor: float = 0.0  # The noise that is proportional to the signal, as a fraction of it.
    jitter: float = 0.0  # The RMS shift of a resampled pixel's centre, in pixels.
    correlation: Array = field(default_factory=lambda: INDEPENDENT)  # Coefficients by lag [dy, dx].
    gain_source: GainSource = GainSource.GUESS
    sky_gain: float | None = None  # Sky level / sky variance; None if the sky was subtracted.

    @property
    def sky_rms(self) -> float:
        """The typical standard deviation of a pixel of blank sky, in the data's unit."""
        return float(np.sqrt(self.sky_factor * np.median(self.level.values)))

    @property
    def gain(self) -> float:
        """Electrons per data unit, allowing for variance that resampling moved to covariances."""
        return 1 / (self.photon_factor * self.slope * float(self.correlation.sum()))

    def posterior_photon_factor(self, measured: float, error: float) -> float:
        """Return the factor on the photon variance, combining the stars' estimate with the prior.

        `measured` is the factor fitted to the stars, and `error` the standard error of its log. A
        stated gain changes only if the difference is significant. For a guessed gain, the result is
        the posterior median under a prior centred on `sky_gain`.
        """
        if self.gain_source is not GainSource.GUESS:
            return measured if abs(np.log(measured)) > _GAIN_CHANGE_SIGMA * error else 1.0
        if self.sky_gain is None:
            return measured
        # Sky photon noise usually dominates read noise, so the true gain is just above `sky_gain`.
        logs = np.log(measured) + error * np.linspace(-5, 5, 2001)
        above = np.log(self.gain / self.sky_gain) - logs
        shape = _READ_NOISE_FRACTION / _SKY_GAIN_ERROR
        inlier = scipy.stats.exponnorm.pdf(above, shape, scale=_SKY_GAIN_ERROR)
        outlier = scipy.stats.cauchy.pdf(above, scale=_SKY_OUTLIER_SCALE)
        prior = (1 - _SKY_OUTLIER_PROBABILITY) * inlier + _SKY_OUTLIER_PROBABILITY * outlier
        posterior = prior * scipy.stats.norm.pdf(logs, np.log(measured), error)
        return float(np.exp(np.quantile(logs, 0.5, weights=posterior, method="inverted_cdf")))

    def terms(self, window: Window, excess: Array) -> Array:
        """Return the (4, rows, columns) stack of sky variance, photon variance, light², |∇light|².

        `excess` is the sky-subtracted data in `window`.
        """
        level = self.level.over(window)
        sky = level if self.stated is None else self.stated[window].astype(np.float64)
        if self.has_photons:
            sky, photons = np.minimum(sky, level), np.maximum(sky - level, 0)
        else:
            # Where the weight map shows less depth, the same signal corresponds to fewer photons.
            depth = 1 if self.stated is None else sky / np.median(self.level.values)
            # As in HST's ERR, the photon term follows the noisy data, even below the sky.
            # `Cutout.weighting_bias` corrects the resulting bias of the sky.
            lower_limit = -_MAX_VARIANCE_DEFICIT * sky * self.sky_factor / self.photon_factor
            photons = np.maximum(self.slope * depth * excess, lower_limit)
        detected = ndimage.uniform_filter(excess, 3) > np.sqrt(self.sky_factor * level)
        light = np.maximum(excess, 0) * detected
        steps = squared_gradient(light) if self.correlation.size > 1 else np.zeros_like(light)
        return np.array([self.sky_factor * sky, self.photon_factor * photons, light**2, steps])

    def floor_variance(self, terms: Array) -> Array:
        """Return the variance `(floor * light)²`, which is uncorrelated even after resampling."""
        return self.floor**2 * terms[2]

    def variance(self, terms: Array) -> Array:
        """Combine the (4, rows, columns) output of `terms` into each pixel's total variance."""
        return terms[0] + terms[1] + self.floor_variance(terms) + self.jitter**2 * terms[3]


def pooled_gain(gains: Array, star_gains: Array, errors: Array) -> float:
    """Combine the inferred gains of several frames from one camera.

    Each of `gains` is drawn towards the gain that the sky's level suggests, which is wrong on all
    frames alike if they have a bias level. `star_gains` come from the stars alone, and `errors` are
    those of their logs. The median of `gains` is kept unless the stars together reject it. Their
    logs are averaged with random effects (DerSimonian & Laird 1986).
    """
    # If its stars do not constrain a frame's gain, the fit only returns the guess that it began
    # with.
    if not (informed := errors < GainSource.GUESS.width / 2).any():
        return float(np.median(gains))
    logs, errors = np.log(star_gains[informed]), errors[informed]
    weights = errors**-2
    excess = weights @ (logs - np.average(logs, weights=weights)) ** 2 - (len(logs) - 1)
    scale = weights.sum() - weights @ weights / weights.sum()
    weights = 1 / (errors**2 + (max(excess, 0) / scale if len(logs) > 1 else 0))
    mean, median = np.average(logs, weights=weights), np.median(np.log(gains))
    rejected = abs(mean - median) > _POOLED_GAIN_SIGMA / np.sqrt(weights.sum())
    return float(np.exp(mean if rejected else median))
