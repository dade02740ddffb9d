"""The `Cutout` class, which holds one star's pixels, and the mask bits used by all images."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from astropy import units
from numpy.typing import ArrayLike
from scipy import sparse

from pixelpsf.errors import InputError, warn
from pixelpsf.images.correlation import INDEPENDENT, decorrelator
from pixelpsf.images.image_file import real_array
from pixelpsf.images.sky_noise import check_stated_variance
from pixelpsf.numerics.caching import cached_property
from pixelpsf.numerics.quantities import plain_coordinate, plain_number
from pixelpsf.psf.grid import FINE, OVERSAMPLINGS, PSF_SIZE, Array, PSFGrid
from pixelpsf.psf.layout import Position

_PSF_GRIDS = {(PSF_SIZE // n, PSF_SIZE // n): PSFGrid(n) for n in OVERSAMPLINGS}
# Side, in pixels, of the square around a star in which a user's variance is checked.
_NOISE_TEST_SIZE = 128
# Measuring the sky bias from inverse-variance weights needs this many adjacent pixel pairs, and
# this ratio of their median squared difference to the variance (0.9 if the variance is correct).
_MIN_PAIRS, _MIN_NOISE_RATIO = 50, 0.2

# Mask bits. Each records one reason for excluding a pixel.
FLAGGED = 1
SATURATED = 2
INVALID = 4
OFF_FRAME = 8
COSMIC_RAY = 16
NEIGHBOUR = 32
STRAY_LIGHT = 64
OUTLIER = 128


def extract_square(image: Array, corner: tuple[int, int], fill: float, size: int) -> Array:
    """Copy a `size` x `size` square from an image, with `fill` at pixels outside the image.

    `corner` is the 0-based (x, y) of the square's first pixel.
    """
    (x, y), (height, width) = corner, image.shape
    if 0 <= x <= width - size and 0 <= y <= height - size:
        return np.array(image[y : y + size, x : x + size])
    columns, rows = x + np.arange(size), y + np.arange(size)
    stamp = image[np.ix_(rows.clip(0, height - 1), columns.clip(0, width - 1))]
    stamp[(rows < 0) | (rows >= height)] = fill
    stamp[:, (columns < 0) | (columns >= width)] = fill
    return stamp


def _variance_unit_factor(data: Any, variance: Any) -> float:
    """Return the factor that converts the variance to the data's unit squared; 1 without units."""
    unit, variance_unit = (getattr(values, "unit", None) for values in (data, variance))
    if unit is None or variance_unit is None:
        return 1.0
    if not variance_unit.is_equivalent(unit**2):
        raise InputError(f"the variance is in '{variance_unit}', not the square of '{unit}'")
    return float(variance_unit.to(unit**2))


def _float_square(values: Any, shape: tuple[int, ...], corner: tuple[int, int], size: int) -> Array:
    """Copy a square from an image or scalar as float64, with NaN where masked or off the image."""
    mask = getattr(values, "mask", None)
    square = extract_square(np.broadcast_to(real_array(values), shape), corner, 0, size)
    mask = np.broadcast_to(False if mask is None else mask, shape)
    return np.where(extract_square(mask, corner, True, size), np.nan, square.astype(np.float64))


@dataclass(frozen=True, eq=False)
class Cutout:
    """The pixels around one star.

    The arrays are 32x32, indexed [y, x], with the star within about a pixel of [16, 16]. Priors for
    wide PSFs require 64x64 or 128x128 instead; see the prior's `cutout_size`. Build a cutout with
    `from_image`, or directly from arrays.

    Attributes
    ----------
    data, variance : ndarray
        The pixel values in any unit, and their variance in the square of that unit.
    mask : ndarray
        Non-zero at excluded pixels. Pixels that are not finite, or whose variance is not positive,
        are masked automatically.
    neighbours : ndarray
        The fitted image of neighbouring stars, which is added to every model of the data.
    corner : tuple
        The 0-based (x, y) position of the cutout's pixel [0, 0] in the chip's array.
    chip : int
        The chip number, such as the header's CCDCHIP.
    origin : tuple
        The (x, y) detector position of the chip array's first pixel; non-zero for a subarray.
    exposure : str
        The exposure's name. It seeds the sampler, so stars at one position get different draws.
    correlation : ndarray
        The noise correlation at each lag [dy, dx], as an odd-sized square centred on zero lag.
    floor_variance : ndarray
        The part of `variance` that is uncorrelated between pixels, even in a resampled image.
    colour : float or None
        The star's colour index. All stars and targets must use the same photometric system.

    Examples
    --------
    >>> pixelpsf.Cutout(data[:32, :32], variance[:32, :32], corner=(0, 0)).centre
    (16, 16)
    """

    data: Array
    variance: Array
    mask: Array = field(default_factory=lambda: np.zeros((), np.uint8))
    neighbours: Array = field(default_factory=lambda: np.zeros(()))
    corner: tuple[int, int] = (0, 0)
    chip: int = 1
    origin: tuple[float, float] = (0.0, 0.0)
    exposure: str = ""
    correlation: Array = field(default_factory=lambda: INDEPENDENT)
    floor_variance: Array = field(default_factory=lambda: np.zeros(()))
    colour: float | None = None

    def __post_init__(self) -> None:
        if (shape := np.shape(self.data)) not in _PSF_GRIDS:
            raise InputError(
                f"a cutout's data must have shape {' or '.join(map(str, _PSF_GRIDS))}, not {shape}"
            )
        for name in ("variance", "mask", "neighbours", "floor_variance"):
            if (other := np.shape(getattr(self, name))) != shape and (other or name == "variance"):
                raise InputError(f"a cutout's {name} must have shape {shape}, not {other}")
        data, variance = (
            _float_square(a, shape, (0, 0), shape[0]) for a in (self.data, self.variance)
        )
        variance *= _variance_unit_factor(self.data, self.variance)
        mask = np.broadcast_to(self.mask, shape)
        mask = mask.copy() if mask.dtype == np.uint8 else (mask != 0).astype(np.uint8)
        invalid = ~(np.isfinite(data) & np.isfinite(variance) & (variance > 0))
        mask[invalid & (mask == 0)] = INVALID
        arrays = {"data": data, "variance": variance, "mask": mask}
        for name in ("neighbours", "floor_variance"):
            arrays[name] = np.broadcast_to(getattr(self, name), shape).astype(np.float64)
        arrays["correlation"] = correlation = np.array(self.correlation, np.float64, ndmin=2)
        half = len(correlation) // 2
        if correlation.shape != (2 * half + 1, 2 * half + 1) or correlation[half, half] != 1:
            raise InputError("a cutout's correlation must be an odd-sized square with 1 at centre")
        for name, array in arrays.items():
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    @classmethod
    def from_image(
        cls,
        data: ArrayLike,
        variance: ArrayLike,
        x: float,
        y: float,
        mask: ArrayLike | None = None,
        size: int = FINE.cutout_size,
    ) -> "Cutout":
        """Cut one star out of an image.

        A warning is issued if the scatter of the 128x128 pixels around the star is over 1.7 or
        under 0.3 times `sqrt(variance)`, or if `variance` grows as the square root of the signal.
        This detects a sigma or weight map given as the variance, unless the sky RMS is near 1.

        Parameters
        ----------
        data, variance : array_like
            The image and its variance, indexed [y, x]. Masked arrays and Quantities are accepted.
        x, y : float
            The star's 0-based position.
        mask : array_like, optional
            Non-zero at bad pixels.
        size : int
            The cutout's side in pixels, which must equal the prior's `cutout_size`.

        Returns
        -------
        Cutout
            The cutout, with `chip=1`. Neighbouring stars are neither masked nor subtracted.

        Examples
        --------
        >>> pixelpsf.Cutout.from_image(data, variance, x=30.3, y=28.6).corner
        (14, 13)
        """
        x, y = plain_coordinate("x", x), plain_coordinate("y", y)
        size = plain_number("size", size, units.pix)
        shape, bad = real_array(data).shape, False if mask is None else mask
        if len(shape) != 2 or any(real_array(a).shape not in (shape, ()) for a in (variance, bad)):
            raise InputError("data must be a 2-D image, and variance and mask of the same shape")
        if not (-0.5 <= x < shape[1] - 0.5 and -0.5 <= y < shape[0] - 0.5):
            raise InputError(f"({x}, {y}) lies outside the {shape[1]}x{shape[0]} image")
        if size not in (sizes := [side for side, _ in _PSF_GRIDS]):
            raise InputError(f"size must be one of {sorted(sizes)}, not {size!r}")

        def around(side: int) -> tuple[Array, Array, Array, tuple[int, int]]:
            corner = (round(x) - side // 2, round(y) - side // 2)
            values, variances, flags = (
                _float_square(plane, shape, corner, side) for plane in (data, variance, bad)
            )
            reasons = np.where(flags != 0, FLAGGED, 0).astype(np.uint8)
            reasons[extract_square(np.broadcast_to(False, shape), corner, True, side)] = OFF_FRAME
            return values, variances * _variance_unit_factor(data, variance), reasons, corner

        values, variances, reasons, _ = around(_NOISE_TEST_SIZE)
        if warning := check_stated_variance(np.where(reasons, np.nan, values), variances):
            warn(warning)
        values, variances, reasons, corner = around(int(size))
        return cls(values, variances, reasons, corner=corner)

    @property
    def psf_grid(self) -> PSFGrid:
        """The grid on which PSFs for this cutout are sampled. The cutout's size determines it."""
        return _PSF_GRIDS[self.data.shape[0], self.data.shape[1]]

    raster = psf_grid  # An alias, for backward compatibility.

    @cached_property
    def linearisations(self) -> dict[Any, Any]:
        """A cache of the fits about which the likelihood is linearised, by sampler and prior."""
        return {}

    @cached_property
    def good(self) -> Array:
        """A boolean image that is True at the unmasked pixels."""
        return self.mask == 0

    @cached_property
    def inverse_error(self) -> Array:
        """One over each pixel's standard deviation; zero where masked."""
        return self.good / np.sqrt(np.where(self.good, self.variance, 1))

    @cached_property
    def _good_pixels(self) -> tuple[Array, Array]:
        """The good pixels' flat indices (faster to apply than a mask) and their inverse errors."""
        return np.flatnonzero(self.good), self.inverse_error[self.good]

    @cached_property
    def _decorrelator(self) -> sparse.csr_array | None:
        if self.correlation.size == 1:
            return None
        fractions = 1 - self.floor_variance[self.good] / self.variance[self.good]
        return decorrelator(self.good, self.correlation, fractions.clip(0, 1))

    def whiten(self, images: Array) -> Array:
        """Divide images by this cutout's pixel errors, and remove the noise correlation.

        Parameters
        ----------
        images : ndarray
            Images of shape (..., size, size).

        Returns
        -------
        ndarray
            Shape (..., number of good pixels). The noise is independent, with unit variance.
        """
        indices, weights = self._good_pixels
        vectors = images.reshape(*images.shape[:-2], self.good.size).take(indices, -1)
        vectors = vectors * weights.astype(np.result_type(images, np.float32))
        if self._decorrelator is None:
            return vectors
        rows = vectors.reshape(-1, vectors.shape[-1])
        return (self._decorrelator.astype(rows.dtype, copy=False) @ rows.T).T.reshape(vectors.shape)

    @cached_property
    def light(self) -> Array:
        """The data with the neighbours subtracted, leaving the star and sky; zero where masked."""
        return np.where(self.good, self.data - self.neighbours, 0)

    @cached_property
    def weighting_bias(self) -> float:
        """The amount, in the data's unit, by which inverse-variance weights bias the sky low.

        A variance computed from the observed counts gives more weight to pixels that fluctuated
        low. The bias equals the slope of variance against data: one electron for a CCD, and zero
        for an exact variance map. The slope is measured from differences between adjacent pixels.
        """
        pairs = self.good[:, 1:] & self.good[:, :-1]
        data, variance = (
            np.diff(np.where(self.good, values, 0))[pairs] for values in (self.data, self.variance)
        )
        if np.count_nonzero(data) < _MIN_PAIRS:
            return 0.0
        slope = np.median(variance[data != 0] / data[data != 0])
        # Noiseless data have the same slope of variance against data, but no bias.
        noise = np.median(np.abs(data)) ** 2 / np.median(self.variance[self.good])
        return float(max(slope, 0)) if noise > _MIN_NOISE_RATIO else 0.0

    @property
    def centre(self) -> tuple[int, int]:
        """The 0-based (x, y) of the cutout's central pixel in the chip's array."""
        half = self.psf_grid.cutout_centre
        return self.corner[0] + half, self.corner[1] + half

    @property
    def detector_position(self) -> Position:
        """The (chip, x, y) of the cutout's central pixel on the full detector."""
        return Position(self.chip, self.centre[0] + self.origin[0], self.centre[1] + self.origin[1])

    def masking(self, pixels: Array, bit: int = FLAGGED) -> "Cutout":
        """Return a copy of the cutout with additional pixels masked.

        Parameters
        ----------
        pixels : ndarray
            True at the pixels to mask.
        bit : int
            The mask bit to set at those pixels.

        Returns
        -------
        Cutout
            The new cutout. The original is unchanged.
        """
        return replace(self, mask=self.mask | (pixels * bit).astype(np.uint8))
