"""An exposure in memory: a `Frame`, which has an `Image` for each chip."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pixelpsf.images.background import ZERO_MESH, Mesh, Window
from pixelpsf.images.cutout import INVALID, OFF_FRAME, OUTLIER, SATURATED, Cutout
from pixelpsf.images.data_quality import Flagged, RunLengthFlags
from pixelpsf.images.disk_array import DiskArray
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.noise import GainSource, NoiseModel, NoiseSummary
from pixelpsf.psf.grid import Array

# No noise takes a pixel this many standard deviations below the sky.
_COLD_PIXEL_SIGMA = 5.5
# A stated gain gets a note if its logarithm is this far from what the stars show.
_REPORTED_LOG_GAIN = 0.5
# Pixels along the side of one chip's preview, and of all of a frame's together.
_PREVIEW_SIZE, _TOTAL_PREVIEW_SIZE = 512, 1024


@dataclass(frozen=True, eq=False)
class Patch:
    """A window of an `Image`, with its sky and noise evaluated at every pixel.

    Attributes
    ----------
    data, sky, sky_rms, variance : ndarray
        (rows, columns), in the data's unit or its square.
    terms : ndarray
        (4, rows, columns), from `NoiseModel.terms`.
    mask : ndarray
        The image's, with saturated and cold pixels added.
    """

    data: Array
    sky: Array
    sky_rms: Array
    terms: Array
    variance: Array
    mask: Array


@dataclass(frozen=True, eq=False)
class Image:
    """One chip's pixels, mask and noise. To spare memory, the variance is made a `Patch` at a time.

    Attributes
    ----------
    number : int
        The chip's, such as its CCDCHIP.
    data : ndarray or DiskArray
        float32, indexed [y, x], in the exposure's `unit`.
    mask : ndarray or DiskArray
        uint8, with the bits that `images.cutout` defines. Saturation by level is not in it.
    noise : NoiseModel
        Its variance and correlation.
    saturation : float or None
        The level above which pixels are masked, in the data's unit.
    geometry : Geometry
        Where it lies on the detector and on the sky.
    sky : Mesh
        The background, in the data's unit.
    rootname : str
        The exposure's, which its cutouts carry.
    mask_source : str
        Where the flags came from, such as "DQ"; "" if there are none.
    flagged : tuple[Flagged, ...]
        The brightest pixels that each plane of flags masked.
    confusion : float
        The RMS about `sky`, which in a crowded field is far more than the noise.
    cell : ndarray or None
        Of a colour sensor, which of each 2x2 pixels are used. The others are invalid.
    active_bits : int
        The bits of `mask` that count.
    negated : bool
        Whether its light is mirrored about the sky, as a source that has faded needs.
    """

    number: int
    data: Array | DiskArray
    mask: Array | DiskArray
    noise: NoiseModel
    saturation: float | None
    geometry: Geometry
    sky: Mesh = ZERO_MESH
    rootname: str = ""
    mask_source: str = ""
    flagged: tuple[Flagged, ...] = ()
    confusion: float = 0.0
    cell: Array | None = None
    active_bits: int = 0xFF
    negated: bool = False

    def map_pixels(self, function: Callable[[Any], Any]) -> "Image":
        """Return a copy with a function applied to the data, the mask and the stated variance."""
        stated = None if self.noise.stated is None else function(self.noise.stated)
        noise = replace(self.noise, stated=stated)
        return replace(self, data=function(self.data), mask=function(self.mask), noise=noise)

    def _mask(self, window: Window) -> Array:
        """Read a window of the mask, in which a colour sensor's unused pixels are invalid."""
        mask = self.mask[window] & self.active_bits
        if self.cell is not None:
            rows, columns = (np.arange(pixels.start, pixels.stop) % 2 for pixels in window)
            mask[~self.cell[np.ix_(rows, columns)]] = INVALID
        return mask

    def patch(self, window: Window) -> Patch:
        """Evaluate the sky, the variance and the mask on a window that lies within the chip.

        Parameters
        ----------
        window : tuple[slice, slice]
            Rows and columns, each with its start and stop.

        Returns
        -------
        Patch
            In float64.
        """
        stored, mask = self.data[window].astype(np.float64), self._mask(window)
        sky, valid = self.sky.over(window), mask & INVALID == 0
        data = 2 * sky - stored if self.negated else stored
        excess = np.where(valid, data - sky, 0)
        with np.errstate(invalid="ignore"):
            terms = np.where(valid, self.noise.terms(window, excess), 0)
        variance = self.noise.variance(terms)
        smooth_variance = self.noise.sky_factor * self.noise.level.over(window)
        sky_rms = np.sqrt(np.maximum(terms[0], smooth_variance))
        scatter = np.maximum(np.sqrt(variance), np.maximum(sky_rms, self.confusion))
        mask[(excess < -_COLD_PIXEL_SIGMA * scatter) & (mask == 0)] = OUTLIER
        if self.saturation is not None:
            mask[valid & (stored > self.saturation)] |= SATURATED
        return Patch(data, sky, sky_rms, terms, variance, mask)

    def stamp(self, corner: tuple[int, int], width: int, height: int | None = None) -> Patch:
        """Take a `patch` that may reach off the chip.

        Parameters
        ----------
        corner : tuple[int, int]
            The 0-based (x, y) of its first pixel.
        width, height : int
            In pixels. By default it is a square.

        Returns
        -------
        Patch
            Off the chip it is zero, and masked as OFF_FRAME.
        """
        ends = np.array([corner[::-1], np.add(corner[::-1], (height or width, width))])
        inside = ends.clip(0, self.data.shape)
        rows, columns = (slice(*span) for span in inside.T.tolist())
        margins, patch = np.abs(inside - ends).T.tolist(), self.patch((rows, columns))
        if not np.any(margins):
            return patch

        def padded(name: str, values: Array) -> Array:
            widths = [(0, 0)] * (values.ndim - 2) + margins
            return np.pad(values, widths, constant_values=OFF_FRAME if name == "mask" else 0)

        return Patch(**{name: padded(name, values) for name, values in vars(patch).items()})

    def preview(self, size: int) -> Array:
        """Bin the image down to at most `size` pixels a side. Bins with no valid pixel are NaN."""
        step = max(1 if self.cell is None else 2, -(-max(self.data.shape) // size))
        step = min(step, *self.data.shape)
        rows, columns = (side // step for side in self.data.shape)
        window = slice(0, rows * step), slice(0, columns * step)
        blocks, flags = (
            image.reshape(rows, step, columns, step)
            for image in (self.data[window], self._mask(window))
        )
        valid = flags & INVALID == 0
        with np.errstate(invalid="ignore"):
            return (blocks.sum((1, 3), where=valid) / valid.sum((1, 3))).astype(np.float32)

    def cutout(self, corner: tuple[int, int], size: int) -> Cutout:
        """Cut out a square, with no neighbour fitted or masked.

        Parameters
        ----------
        corner : tuple[int, int]
            The 0-based (x, y) of its first pixel.
        size : int
            Its side in pixels: 32, 64 or 128.

        Returns
        -------
        Cutout
            With the sky still in its data.
        """
        patch = self.stamp(corner, size)
        return Cutout(
            data=patch.data,
            variance=patch.variance,
            mask=patch.mask,
            corner=corner,
            chip=self.number,
            origin=self.geometry.origin,
            exposure=self.rootname,
            correlation=self.noise.correlation,
            floor_variance=self.noise.floor_variance(patch.terms),
        )


@dataclass(frozen=True, eq=False)
class Frame:
    """One exposure: an `Image` for each of its chips.

    Attributes
    ----------
    exposure : Exposure
        What its header says.
    chips : dict[int, Image]
        By chip number, in rising order.
    calibrates_noise : bool
        Whether the stars may change the noise.
    notes : tuple[str, ...]
        What the user should know about it.
    usable_bits : int
        The flags that `usable_dq=` told us to ignore.
    flags : dict[int, RunLengthFlags]
        Each chip's data-quality flags, if the frame may be drizzled into a mosaic.
    """

    exposure: Exposure
    chips: dict[int, Image]
    calibrates_noise: bool = True
    notes: tuple[str, ...] = ()
    usable_bits: int = 0
    flags: dict[int, RunLengthFlags] = field(default_factory=dict)

    @property
    def geometry(self) -> dict[int, Geometry]:
        """Each chip's geometry, by its number."""
        return {number: chip.geometry for number, chip in self.chips.items()}

    @property
    def coverage(self) -> float:
        """The fraction of its pixels that are used: one, unless it is a colour sensor's."""
        cell = self.typical_chip.cell
        return 1.0 if cell is None else float(cell.mean())

    def previews(self) -> dict[int, Array]:
        """Make a small picture of each chip, by its number."""
        size = min(_PREVIEW_SIZE, int(_TOTAL_PREVIEW_SIZE / len(self.chips) ** 0.5) + 1)
        return {number: chip.preview(size) for number, chip in self.chips.items()}

    def with_star_noise(self, photon_factor: float, floor: float, jitter: float) -> "Frame":
        """Apply the noise that the stars show to every chip.

        What the user stated stays, with a note if the stars disagree.

        Parameters
        ----------
        photon_factor : float
            Multiplies the photons' variance.
        floor, jitter : float
            Replace those of each `NoiseModel`.

        Returns
        -------
        Frame
            A copy, which shares the pixels.
        """
        source, notes = self.typical_chip.noise.gain_source, self.notes
        if source in (GainSource.OPTION, GainSource.GIVEN_MAP) or not self.calibrates_noise:
            if abs(np.log(photon_factor)) > _REPORTED_LOG_GAIN:
                notes += (
                    f"the stars' light adds {photon_factor:.2g} times the variance that {source} "
                    "gives; the errors were kept, and may be wrong",
                )
            photon_factor = 1.0
        if not self.calibrates_noise:
            floor = jitter = 0.0

        chips = {}
        for number, chip in self.chips.items():
            noise = replace(chip.noise, floor=floor, jitter=jitter)
            if photon_factor != 1:
                factor = noise.photon_factor * photon_factor
                noise = replace(noise, photon_factor=factor, gain_source=GainSource.STARS)
            chips[number] = replace(chip, noise=noise)
        return replace(self, chips=chips, notes=notes)

    @cached_property
    def typical_chip(self) -> Image:
        """Of the chips that are not blank, the one with the median noise."""
        chips = sorted(self.chips.values(), key=lambda chip: chip.noise.sky_rms)
        chips = [chip for chip in chips if chip.noise.sky_rms > 0] or chips
        return chips[len(chips) // 2]

    def noise_summary(self) -> NoiseSummary:
        """Summarise the typical chip's noise, for the results and the report."""
        chip = self.typical_chip
        noise, middle = chip.noise, len(chip.noise.correlation) // 2
        adjacent = noise.correlation[[middle, middle - 1], [middle - 1, middle]].mean()
        return NoiseSummary(
            source=noise.source,
            mask_source=chip.mask_source,
            sky_rms=noise.sky_rms,
            sky_factor=None if noise.stated is None or noise.relative else noise.sky_factor,
            gain=noise.gain,
            gain_source=str(noise.gain_source),
            floor=noise.floor,
            jitter=noise.jitter,
            correlation=float(adjacent) if middle else 0.0,
            saturation=chip.saturation,
        )
