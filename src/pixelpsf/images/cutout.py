"""The `Cutout`, which holds one star's pixels, and the bits of every mask."""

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
# Pixels along the side of the square around a star on which a given variance is tested.
_NOISE_TEST_SIZE = 128
# The weighting bias is measured on at least this many pairs of pixels, and only if their squared
# differences are over this fraction of the variance. Noise as stated gives 0.9.
_MIN_PAIRS, _MIN_NOISE_RATIO = 50, 0.2

# Bits of a mask: why a pixel is left out.
FLAGGED = 1
SATURATED = 2
INVALID = 4
OFF_FRAME = 8
COSMIC_RAY = 16
NEIGHBOUR = 32
STRAY_LIGHT = 64
OUTLIER = 128


def extract_square(image: Array, corner: tuple[int, int], fill: float, size: int) -> Array:
    """Copy a square out of an image.

    Parameters
    ----------
    image : ndarray
        Indexed [y, x].
    corner : tuple[int, int]
        The 0-based (x, y) of the square's first pixel, which may be off the image.
    fill : float
        The value of pixels off the image.
    size : int
        The side in pixels.

    Returns
    -------
    ndarray
        (size, size), of the image's type.
    """
    columns, rows = (start + np.arange(size) for start in corner)
    height, width = image.shape
    stamp = image[np.ix_(rows.clip(0, height - 1), columns.clip(0, width - 1))]
    stamp[(rows < 0) | (rows >= height)] = fill
    stamp[:, (columns < 0) | (columns >= width)] = fill
    return stamp


def _variance_unit_factor(data: Any, variance: Any) -> float:
    """The factor that takes the variance to the data's unit squared, where both have units."""
    ours, theirs = (getattr(values, "unit", None) for values in (data, variance))
    if ours is None or theirs is None:
        return 1.0
    if not theirs.is_equivalent(ours**2):
        raise InputError(f"the variance is in '{theirs}', which is not the square of '{ours}'")
    return float(theirs.to(ours**2))


def _float_square(values: Any, shape: tuple[int, ...], corner: tuple[int, int], size: int) -> Array:
    """Copy a square of an image or of one number as float64, NaN where masked or off the image."""
    mask = getattr(values, "mask", None)
    square = extract_square(np.broadcast_to(real_array(values), shape), corner, 0, size)
    masked = extract_square(
        np.broadcast_to(False if mask is None else mask, shape), corner, True, size
    )
    return np.where(masked, np.nan, square.astype(np.float64))


@dataclass(frozen=True, eq=False)
class Cutout:
    """The pixels around one star.

    They are 32x32, indexed [y, x], and the star lies within a pixel or so of [16, 16]. A prior for
    wide PSFs takes 64x64 or 128x128 instead, as its `cutout_size` says. Build one with
    `from_image`, or directly from arrays.

    Attributes
    ----------
    data, variance : ndarray
        In any one unit, and that squared.
    mask : ndarray
        Non-zero where a pixel is left out. Non-finite pixels, and those whose variance is not
        positive, are added to it.
    neighbours : ndarray
        The fitted light of other stars, which every model includes.
    corner : tuple
        The 0-based (x, y) in the chip's array of pixel [0, 0].
    chip : int
        The CCDCHIP.
    origin : tuple
        The (x, y) on the detector of the array's first pixel; non-zero for a subarray.
    exposure : str
        Names the exposure, so that stars at one position get different draws.
    correlation : ndarray
        Of the noise, at each lag [dy, dx] around the middle of an odd square.
    floor_variance : ndarray
        The part of `variance` that is independent all the same.
    colour : float or None
        The star's, in any one system for all stars and targets.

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
            raise InputError("a cutout's correlation must be an odd square, with 1 in the middle")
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

        It warns if the 128x128 pixels around the star scatter over 1.7 times, or under 0.3 times,
        as much as `variance` says, or if that rises with the light as a sigma does. This catches a
        sigma or a weight given as the variance, unless the sky's sigma is near 1.

        Parameters
        ----------
        data, variance : array_like
            Images indexed [y, x], in any one unit and its square. They may be masked, or
            Quantities.
        x, y : float
            The star's 0-based position.
        mask : array_like, optional
            Non-zero at bad pixels.
        size : int
            The side in pixels: the prior's `cutout_size`.

        Returns
        -------
        Cutout
            On chip 1. Neighbours are neither masked nor subtracted.

        Examples
        --------
        >>> pixelpsf.Cutout.from_image(data, variance, x=30.3, y=28.6).corner
        (14, 13)
        """
        x, y, size = (
            plain_coordinate("x", x),
            plain_coordinate("y", y),
            plain_number("size", size, units.pix),
        )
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
        """How the samples of a PSF lie on its pixels."""
        return _PSF_GRIDS[self.data.shape[0], self.data.shape[1]]

    raster = psf_grid  # The name that earlier releases used.

    @cached_property
    def linearisations(self) -> dict[Any, Any]:
        """A cache, by sampler and prior, of the fit about which its likelihood is linearised."""
        return {}

    @cached_property
    def good(self) -> Array:
        """True at the pixels that are not masked."""
        return self.mask == 0

    @cached_property
    def inverse_error(self) -> Array:
        """One over each pixel's standard deviation; zero where masked."""
        return self.good / np.sqrt(np.where(self.good, self.variance, 1))

    @cached_property
    def _good_pixels(self) -> tuple[Array, Array]:
        """The good pixels' flat indices, which are quicker than a mask, and inverse errors."""
        return np.flatnonzero(self.good), self.inverse_error[self.good]

    @cached_property
    def _decorrelator(self) -> sparse.csr_array | None:
        if self.correlation.size == 1:
            return None
        fractions = 1 - self.floor_variance[self.good] / self.variance[self.good]
        return decorrelator(self.good, self.correlation, fractions.clip(0, 1))

    def whiten(self, images: Array) -> Array:
        """Divide images by the noise, and undo its correlation.

        Parameters
        ----------
        images : ndarray
            (..., size, size).

        Returns
        -------
        ndarray
            Vectors over the good pixels, with independent unit noise.
        """
        places, weights = self._good_pixels
        vectors = images.reshape(*images.shape[:-2], self.good.size).take(places, -1)
        vectors = vectors * weights.astype(np.result_type(images, np.float32))
        if self._decorrelator is None:
            return vectors
        rows = vectors.reshape(-1, vectors.shape[-1])
        return (self._decorrelator.astype(rows.dtype, copy=False) @ rows.T).T.reshape(vectors.shape)

    @cached_property
    def light(self) -> Array:
        """The data less the neighbours, so the star and the sky alone; zero where masked."""
        return np.where(self.good, self.data - self.neighbours, 0)

    @cached_property
    def weighting_bias(self) -> float:
        """How far weighting by the variance pulls a fitted sky down.

        A variance computed from the observed counts favours pixels that fluctuated low. The bias
        is the slope of variance against data: one electron for a CCD, and zero for an exact
        variance map. Differences between adjacent pixels measure it.
        """
        pairs = self.good[:, 1:] & self.good[:, :-1]
        data, variance = (
            np.diff(np.where(self.good, values, 0))[pairs] for values in (self.data, self.variance)
        )
        if np.count_nonzero(data) < _MIN_PAIRS:
            return 0.0
        slope = np.median(variance[data != 0] / data[data != 0])
        # Without noise the slope is still there, but the bias is not.
        noise = np.median(np.abs(data)) ** 2 / np.median(self.variance[self.good])
        return float(max(slope, 0)) if noise > _MIN_NOISE_RATIO else 0.0

    @property
    def centre(self) -> tuple[int, int]:
        """(x, y) of the central pixel in the chip's array."""
        half = self.psf_grid.cutout_centre
        return self.corner[0] + half, self.corner[1] + half

    @property
    def detector_position(self) -> Position:
        """(chip, x, y) of the central pixel on the full detector."""
        return Position(self.chip, self.centre[0] + self.origin[0], self.centre[1] + self.origin[1])

    def masking(self, pixels: Array, bit: int = FLAGGED) -> "Cutout":
        """Leave out more pixels.

        Parameters
        ----------
        pixels : ndarray
            True at those to be left out.
        bit : int
            What is set in `mask` there.

        Returns
        -------
        Cutout
            A copy.
        """
        return replace(self, mask=self.mask | (pixels * bit).astype(np.uint8))
