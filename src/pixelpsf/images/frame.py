"""An exposure in memory: a `Frame`, which holds one `Image` per chip."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from pixelpsf.images.background import ZERO_MESH, Mesh, Window
from pixelpsf.images.cutout import INVALID, OFF_FRAME, OUTLIER, SATURATED, Cutout
from pixelpsf.images.data_quality import Flagged, RunLengthFlags
from pixelpsf.images.disk_array import DiskArray
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.header import Cards
from pixelpsf.images.noise import GainSource, NoiseModel, NoiseSummary
from pixelpsf.psf.grid import Array

# Pixels more than this many standard deviations below the sky are masked as cold pixels.
_COLD_PIXEL_SIGMA = 5.5
# Warn if the gain measured from the stars differs from a fixed gain by this much in natural log.
_REPORTED_LOG_GAIN = 0.5
# Maximum side in pixels of one chip's thumbnail, and of all of a frame's thumbnails tiled together.
_PREVIEW_SIZE, _TOTAL_PREVIEW_SIZE = 512, 1024


def saturated_pixels(data: Array, level: float) -> Array:
    """Mark the pixels above a level, and those that they enclose: a saturated core may dip."""
    above = data > level
    if np.count_nonzero(above) >= 4:
        labels, _ = ndimage.label(above, np.ones((3, 3)))
        for window in ndimage.find_objects(labels):
            if min(above[window].shape) > 2:
                above[window] = ndimage.binary_fill_holes(above[window])
    return above


@dataclass(frozen=True, eq=False)
class Patch:
    """A rectangular region of an `Image`, with the sky and noise evaluated at every pixel."""

    data: Array
    sky: Array
    sky_rms: Array
    terms: Array  # The noise model's components, (4, rows, columns); see `NoiseModel.terms`.
    variance: Array
    mask: Array  # The image's mask, plus the saturated and cold pixels.


@dataclass(frozen=True, eq=False)
class Image:
    """One chip's pixels, mask and noise model. To save memory, variance is computed by `patch`."""

    number: int  # The chip number, such as CCDCHIP.
    data: Array | DiskArray  # float32, indexed [y, x], in the exposure's `unit`.
    mask: Array | DiskArray  # uint8 bits from `images.cutout`. `patch` applies `saturation`.
    noise: NoiseModel
    saturation: float | None  # The level above which pixels are masked, in the data's unit.
    geometry: Geometry
    sky: Mesh = ZERO_MESH
    rootname: str = ""  # The exposure's name, which is copied to each cutout.
    mask_source: str = ""  # The origin of the flags, such as "DQ"; "" if there are none.
    flagged: tuple[Flagged, ...] = ()  # The brightest pixels masked by each DQ or mask array.
    confusion: float = 0.0  # The RMS about `sky`, which far exceeds the noise in a crowded field.
    cell: Array | None = None  # For a colour sensor, a (2, 2) array that is True at pixels in use.
    active_bits: int = 0xFF  # The bits of `mask` that are applied; the others are ignored.
    factor: float = 1.0  # `data` is this multiple of the stored values.
    cards: Cards = field(default_factory=Cards)  # The chip's header, merged with the primary one.

    def map_pixels(self, function: Callable[[Any], Any]) -> "Image":
        """Return a copy with a function applied to the data, the mask and the stated variance."""
        stated = None if self.noise.stated is None else function(self.noise.stated)
        noise = replace(self.noise, stated=stated)
        return replace(self, data=function(self.data), mask=function(self.mask), noise=noise)

    def _mask(self, window: Window) -> Array:
        """Return a window of the mask, with a colour sensor's unused pixels marked INVALID."""
        mask = self.mask[window] & self.active_bits
        if self.cell is not None:
            rows, columns = (np.arange(pixels.start, pixels.stop) % 2 for pixels in window)
            mask[~self.cell[np.ix_(rows, columns)]] = INVALID
        return mask

    def patch(self, window: Window) -> Patch:
        """Evaluate the sky, variance and mask in a (rows, columns) window inside the chip."""
        data, mask = self.data[window].astype(np.float64), self._mask(window)
        sky, valid = self.sky.over(window), mask & INVALID == 0
        excess = np.where(valid, data - sky, 0)
        with np.errstate(invalid="ignore"):
            terms = np.where(valid, self.noise.terms(window, excess), 0)
        variance = self.noise.variance(terms)
        smooth_variance = self.noise.sky_factor * self.noise.level.over(window)
        sky_rms = np.sqrt(np.maximum(terms[0], smooth_variance))
        scatter = np.maximum(np.sqrt(variance), np.maximum(sky_rms, self.confusion))
        mask[(excess < -_COLD_PIXEL_SIGMA * scatter) & (mask == 0)] = OUTLIER
        if self.saturation is not None:
            mask[valid & saturated_pixels(data, self.saturation)] |= SATURATED
        return Patch(data, sky, sky_rms, terms, variance, mask)

    def stamp(self, corner: tuple[int, int], width: int, height: int | None = None) -> Patch:
        """Return a `Patch` that may extend off the chip, where it is zero and masked OFF_FRAME.

        `corner` is the 0-based (x, y) of its first pixel. `height` defaults to `width`.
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
        """Return a square `Cutout` whose first pixel is at the 0-based (x, y) `corner`.

        `size` is 32, 64 or 128 pixels. The sky and neighbouring sources remain in the data.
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
    """One exposure, with an `Image` for each chip."""

    exposure: Exposure
    chips: dict[int, Image]  # Keyed by chip number, in ascending order.
    calibrates_noise: bool = True  # Whether the noise model may be adjusted to fit the stars.
    notes: tuple[str, ...] = ()  # Warnings for the user.
    usable_bits: int = 0  # The DQ bits that `usable_dq=` lists as harmless.
    # DQ flags by chip, kept if the frame may be an input to a drizzled mosaic.
    flags: dict[int, RunLengthFlags] = field(default_factory=dict)
    # If nothing states the gain: the gain that the stars alone give, and the error of its log.
    star_gain: tuple[float, float] | None = None
    survey_psf: Array | None = (
        None  # The PSF that the file gives for the first chip, on its pixels.
    )

    @property
    def geometry(self) -> dict[int, Geometry]:
        """The geometry of each chip, keyed by chip number."""
        return {number: chip.geometry for number, chip in self.chips.items()}

    @property
    def coverage(self) -> float:
        """The fraction of pixels in use: 1, except for a single colour of a colour sensor."""
        cell = self.typical_chip.cell
        return 1.0 if cell is None else float(cell.mean())

    def previews(self) -> dict[int, Array]:
        """Return a binned thumbnail of each chip, keyed by chip number."""
        size = min(_PREVIEW_SIZE, int(_TOTAL_PREVIEW_SIZE / len(self.chips) ** 0.5) + 1)
        return {number: chip.preview(size) for number, chip in self.chips.items()}

    def with_star_noise(self, photon_factor: float, floor: float, jitter: float) -> "Frame":
        """Return a copy of the frame with the noise parameters that were fitted to its stars.

        `photon_factor` multiplies the photon variance; `floor` and `jitter` replace the values in
        each `NoiseModel`. A user's gain or error map is kept, with a warning if the stars disagree.
        """
        source, notes = self.typical_chip.noise.gain_source, self.notes
        if source in (GainSource.OPTION, GainSource.GIVEN_MAP) or not self.calibrates_noise:
            if abs(np.log(photon_factor)) > _REPORTED_LOG_GAIN:
                notes += (
                    f"the stars' photon noise is {photon_factor:.2g} times the variance that "
                    f"{source} gives; the errors were kept, and may be wrong",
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
        """The chip with the median sky noise, ignoring blank chips."""
        chips = sorted(self.chips.values(), key=lambda chip: chip.noise.sky_rms)
        chips = [chip for chip in chips if chip.noise.sky_rms > 0] or chips
        return chips[len(chips) // 2]

    def noise_summary(self) -> NoiseSummary:
        """Summarise the noise of the median-noise chip, for the results and the report."""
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
