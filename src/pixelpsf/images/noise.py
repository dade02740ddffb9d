"""The noise model of every image.

    variance = sky_factor * sky + photon_factor * photons + (floor * light)² + (jitter * |∇light|)²

`sky` and `photons` come from the image's error map as far as it has them, and otherwise from its
pixels. Blank sky calibrates the first factor and the correlation, and stars the rest. Only a
resampled image has the last term: uneven weights move each pixel's centre a little, which matters
where the light is steep.
"""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
from scipy import ndimage, stats

from pixelpsf.images.background import ZERO_MESH, Mesh, Window
from pixelpsf.images.correlation import INDEPENDENT
from pixelpsf.images.disk_array import DiskArray
from pixelpsf.psf.grid import Array

# The stars change a gain from a header or an error map only if they differ by this many sigma.
_GAIN_CHANGE_SIGMA = 2.5
# The fraction that read noise typically adds to the variance of a sky.
_READ_NOISE_FRACTION = 0.15
# The standard error of the logarithm of the gain that the sky gives.
_SKY_GAIN_ERROR = 0.02
# The probability that the sky's level says little of the gain, as when it includes a bias; and the
# scale of that logarithm's error then.
_SKY_OUTLIER_PROBABILITY, _SKY_OUTLIER_SCALE = 0.3, 1.5
# A pixel below the sky loses at most this fraction of the sky's variance, so that some is left.
_MAX_VARIANCE_DEFICIT = 0.7


def squared_gradient(light: Array) -> Array:
    """Estimate |∇light|² as half the sum of each pixel's squared steps to its four neighbours.

    Parameters
    ----------
    light : ndarray
        (rows, columns), with the sky subtracted.

    Returns
    -------
    ndarray
        The same shape, in the light's unit squared per pixel².
    """
    return np.maximum(ndimage.laplace(light**2) / 2 - light * ndimage.laplace(light), 0)


class GainSource(StrEnum):
    """Where a gain comes from, in the report's words."""

    OPTION = "gain="
    GIVEN_MAP = "the given error map"
    MAP = "the error map"
    HEADER = "the header"
    GUESS = "a guess"
    STARS = "the stars"

    @property
    def width(self) -> float:
        """The prior standard deviation of the logarithm of a gain from this source."""
        return {GainSource.MAP: 0.25, GainSource.GIVEN_MAP: 0.25, GainSource.GUESS: 2.0}.get(
            self, 1.0
        )


@dataclass(frozen=True)
class NoiseSummary:
    """What was read of an image's noise, and what was inferred.

    Attributes
    ----------
    source, mask_source : str
        The error map and the mask that it came with, if any.
    sky_rms : float
        Of one pixel, in the data's unit.
    sky_factor : float or None
        The sky's variance over the error map's; None without a map of known scale.
    gain : float
        Electrons for one unit of the data.
    gain_source : str
        Where the gain comes from.
    floor : float
        The scatter in proportion to the light.
    jitter : float
        The scatter of a resampled pixel's centre, in pixels.
    correlation : float
        Between adjacent pixels.
    saturation : float or None
        The level above which pixels are masked, in the data's unit.
    """

    source: str
    mask_source: str
    sky_rms: float
    sky_factor: float | None
    gain: float
    gain_source: str
    floor: float
    jitter: float
    correlation: float
    saturation: float | None

    def __str__(self) -> str:
        read = " and ".join(filter(None, (self.source, self.mask_source))) or "no error map or mask"
        factor = f" ({self.sky_factor:.2f} times the map's variance)" if self.sky_factor else ""
        inferred = [f"a sky RMS of {self.sky_rms:.3g}{factor}", f"a floor of {self.floor:.1%}"]
        if self.correlation:
            inferred.append(f"a correlation of {self.correlation:.2f} between adjacent pixels")
        if self.jitter:
            inferred.append(f"a jitter of {self.jitter:.2g} pixel")
        level = f" Saturated above {self.saturation:.4g}." if self.saturation else ""
        return (
            f"Read {read}. Inferred {', '.join(inferred)}. One unit of the results is "
            f"{self.gain:.3g} electrons, from {self.gain_source}.{level}"
        )


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """One chip's noise, by the equation at the top of this module.

    Reading sets the first four attributes, and calibration the others. Variances are in the square
    of the data's unit.

    Attributes
    ----------
    stated : ndarray, DiskArray or None
        The error map as a variance, indexed [y, x] and NaN where invalid; or the CCD equation's.
    relative : bool
        Whether that map is a weight, and so right only up to a factor.
    source : str
        Where the map came from, such as "ERR"; "" if there is none.
    stated_gain : float or None
        Electrons for one unit of the data, as the header or the options claim.
    level : Mesh
        The sky's variance before `sky_factor`.
    has_photons : bool
        Whether `stated` rises with the light.
    slope : float
        The variance that a unit of light adds, before `photon_factor`.
    sky_factor, photon_factor : float
        The calibration of the sky's and of the photons' variance.
    floor : float
        The scatter in proportion to the light.
    jitter : float
        The scatter of a resampled pixel's centre, in pixels.
    correlation : ndarray
        The coefficient at each lag [dy, dx] around the middle of an odd square.
    gain_source : GainSource
        Where the gain comes from.
    sky_gain : float or None
        The gain if all of the sky's noise were its photons', where it was not subtracted.
    """

    stated: Array | DiskArray | None = None
    relative: bool = False
    source: str = ""
    stated_gain: float | None = None
    level: Mesh = ZERO_MESH
    has_photons: bool = False
    slope: float = 0.0
    sky_factor: float = 1.0
    photon_factor: float = 1.0
    floor: float = 0.0
    jitter: float = 0.0
    correlation: Array = field(default_factory=lambda: INDEPENDENT)
    gain_source: GainSource = GainSource.GUESS
    sky_gain: float | None = None

    @property
    def sky_rms(self) -> float:
        """The typical standard deviation of a pixel of blank sky, in the data's unit."""
        return float(np.sqrt(self.sky_factor * np.median(self.level.values)))

    @property
    def gain(self) -> float:
        """Electrons per unit. Resampling moves part of a pixel's variance into covariances."""
        return 1 / (self.photon_factor * self.slope * float(self.correlation.sum()))

    def posterior_photon_factor(self, measured: float, error: float) -> float:
        """Weigh the stars' measurement of the photon noise against what was known of the gain.

        A stated gain changes only if the stars differ significantly. A guessed one takes the median
        of the posterior whose prior is the gain that the sky's level gives.

        Parameters
        ----------
        measured : float
            The factor on the photons' variance that the stars show.
        error : float
            The standard error of its logarithm.

        Returns
        -------
        float
            The factor to apply.
        """
        if self.gain_source is not GainSource.GUESS:
            return measured if abs(np.log(measured)) > _GAIN_CHANGE_SIGMA * error else 1.0
        if self.sky_gain is None:
            return measured
        # Mostly the sky's photons outweigh the read noise, so the gain is a little above theirs.
        logs = np.log(measured) + error * np.linspace(-5, 5, 2001)
        above = np.log(self.gain / self.sky_gain) - logs
        shape = _READ_NOISE_FRACTION / _SKY_GAIN_ERROR
        inlier = stats.exponnorm.pdf(above, shape, scale=_SKY_GAIN_ERROR)
        outlier = stats.cauchy.pdf(above, scale=_SKY_OUTLIER_SCALE)
        prior = (1 - _SKY_OUTLIER_PROBABILITY) * inlier + _SKY_OUTLIER_PROBABILITY * outlier
        posterior = prior * stats.norm.pdf(logs, np.log(measured), error)
        return float(np.exp(np.quantile(logs, 0.5, weights=posterior, method="inverted_cdf")))

    def terms(self, window: Window, excess: Array) -> Array:
        """Evaluate the model's four terms on a window of the chip.

        Parameters
        ----------
        window : tuple[slice, slice]
            Rows and columns.
        excess : ndarray
            The window's data less its sky.

        Returns
        -------
        ndarray
            (4, rows, columns): the sky's variance, the photons', light² and |∇light|².
        """
        level = self.level.over(window)
        sky = level if self.stated is None else self.stated[window].astype(np.float64)
        if self.has_photons:
            sky, photons = np.minimum(sky, level), np.maximum(sky - level, 0)
        else:
            # Where a weight map is shallower, a unit of light is fewer photons.
            depth = 1 if self.stated is None else sky / np.median(self.level.values)
            # They follow the noise too, as in HST's ERR, whose pull on the sky a cutout undoes.
            least = -_MAX_VARIANCE_DEFICIT * sky * self.sky_factor / self.photon_factor
            photons = np.maximum(self.slope * depth * excess, least)
        detected = ndimage.uniform_filter(excess, 3) > np.sqrt(self.sky_factor * level)
        light = np.maximum(excess, 0) * detected
        steps = squared_gradient(light) if self.correlation.size > 1 else np.zeros_like(light)
        return np.array([self.sky_factor * sky, self.photon_factor * photons, light**2, steps])

    def floor_variance(self, terms: Array) -> Array:
        """The floor's part of `terms`, which is uncorrelated even in a resampled image."""
        return self.floor**2 * terms[2]

    def variance(self, terms: Array) -> Array:
        """Sum `terms` (4, rows, columns) to each pixel's variance."""
        return terms[0] + terms[1] + self.floor_variance(terms) + self.jitter**2 * terms[3]
