"""An image in memory, with its sky and its noise."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pixelpsf.images.cutout import INVALID, OFF_FRAME, OUTLIER, SATURATED, Cutout
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.flags import FlagRuns
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.masks import Flagged
from pixelpsf.images.mesh import Mesh, Window
from pixelpsf.images.noise import Gain, NoiseModel, NoiseSummary
from pixelpsf.images.spilling import Stored
from pixelpsf.psf.raster import Array

# No noise takes a pixel this many standard deviations below the sky.
_COLD = 5.5
# A stated gain is remarked on if its logarithm is this far from what the stars show.
_NOTEWORTHY = 0.5
# The side of a chip's preview, and of all of a frame's together.
_PREVIEW_SIZE, _PREVIEWS_SIZE = 512, 1024


@dataclass(frozen=True, eq=False)
class Patch:
    """Some of a chip's pixels. `terms` are those of `NoiseModel.terms`."""

    data: Array
    sky: Array
    sky_rms: Array
    terms: Array
    variance: Array
    mask: Array


@dataclass(frozen=True, eq=False)
class Image:
    """One chip's pixels. Its variance is worked out a patch at a time, to spare memory.

    Attributes
    ----------
    confusion : float
        The scatter about its `sky`, which in a crowd is far more than the noise.
    cell : ndarray or None
        Of a colour sensor, which of each 2x2 pixels are used. The others are invalid.
    heeded : int
        The bits of `mask` that count.
    negated : bool
        Whether its light is mirrored about the sky, as a source that has faded needs.
    """

    number: int
    data: Stored
    mask: Stored
    sky: Mesh
    noise: NoiseModel
    saturation: float | None
    geometry: Geometry
    exposure: Exposure
    flagged: tuple[Flagged, ...] = ()
    confusion: float = 0.0
    cell: Array | None = None
    heeded: int = 0xFF
    negated: bool = False

    def _mask(self, window: Window) -> Array:
        mask = self.mask[window] & self.heeded
        if self.cell is not None:
            rows, columns = (np.arange(pixels.start, pixels.stop) % 2 for pixels in window)
            mask[~self.cell[np.ix_(rows, columns)]] = INVALID
        return mask

    def patch(self, window: Window) -> Patch:
        stored, mask = self.data[window].astype(np.float64), self._mask(window)
        sky, valid = self.sky.over(window), mask & INVALID == 0
        data = 2 * sky - stored if self.negated else stored
        excess = np.where(valid, data - sky, 0)
        with np.errstate(invalid="ignore"):
            terms = np.where(valid, self.noise.terms(window, excess), 0)
        variance = self.noise.variance(terms)
        sky_rms = np.sqrt(
            np.maximum(terms[0], self.noise.sky_factor * self.noise.level.over(window))
        )
        scatter = np.maximum(np.sqrt(variance), np.maximum(sky_rms, self.confusion))
        mask[(excess < -_COLD * scatter) & (mask == 0)] = OUTLIER
        if self.saturation is not None:
            mask[valid & (stored > self.saturation)] |= SATURATED
        return Patch(data, sky, sky_rms, terms, variance, mask)

    def stamp(self, corner: tuple[int, int], width: int, height: int | None = None) -> Patch:
        """The pixels from (x, y) `corner` on; by default a square. They may reach off the chip."""
        ends = np.array([corner[::-1], np.add(corner[::-1], (height or width, width))])
        inside = ends.clip(0, self.data.shape)
        rows, columns = (slice(*span) for span in inside.T.tolist())
        margins, patch = np.abs(inside - ends).T.tolist(), self.patch((rows, columns))
        if not np.any(margins):
            return patch

        def padded(name: str, values: Array) -> Array:
            widths = [(0, 0)] * (values.ndim - 2) + margins
            return np.pad(values, widths, constant_values=OFF_FRAME * (name == "mask"))

        return Patch(**{name: padded(name, values) for name, values in vars(patch).items()})

    def preview(self, size: int) -> Array:
        """Block means, at most `size` a side. Blocks with no valid pixel are NaN."""
        step = max(1 + (self.cell is not None), -(-max(self.data.shape) // size))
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
        """The same square as it is, with no neighbour fitted or masked."""
        patch = self.stamp(corner, size)
        return Cutout(
            data=patch.data,
            variance=patch.variance,
            mask=patch.mask,
            corner=corner,
            chip=self.number,
            origin=self.geometry.origin,
            exposure=self.exposure.rootname,
            correlation=self.noise.correlation,
            floor_variance=self.noise.floor_variance(patch.terms),
        )


@dataclass(frozen=True, eq=False)
class Frame:
    """One exposure: an `Image` for each of its chips.

    Attributes
    ----------
    noise_source, mask_source : str
        The error map and mask that were read, if any.
    calibrates_noise : bool
        Whether the stars may change the noise.
    notes : tuple[str, ...]
        What the user should know about it.
    usable_bits : int
        The flags that the user had us ignore.
    flags : dict[int, FlagRuns]
        Each chip's, if it is an exposure.
    """

    exposure: Exposure
    chips: dict[int, Image]
    noise_source: str = ""
    mask_source: str = ""
    calibrates_noise: bool = True
    notes: tuple[str, ...] = ()
    usable_bits: int = 0
    flags: dict[int, FlagRuns] = field(default_factory=dict)

    @property
    def geometry(self) -> dict[int, Geometry]:
        return {number: chip.geometry for number, chip in self.chips.items()}

    @property
    def coverage(self) -> float:
        """The fraction of its pixels that are used: one, unless it is a colour sensor's."""
        cell = self.typical_chip.cell
        return 1.0 if cell is None else float(cell.mean())

    def previews(self) -> dict[int, Array]:
        size = min(_PREVIEW_SIZE, int(_PREVIEWS_SIZE / len(self.chips) ** 0.5) + 1)
        return {number: chip.preview(size) for number, chip in self.chips.items()}

    def with_star_noise(self, photon_factor: float, floor: float, jitter: float) -> "Frame":
        """The frame with its photons' variance multiplied by a factor, and with these floors.

        What the user stated stays, with a note if the stars disagree.
        """
        source, notes = self.typical_chip.noise.gain_source, self.notes
        if source in (Gain.OPTION, Gain.GIVEN_MAP) or not self.calibrates_noise:
            if abs(np.log(photon_factor)) > _NOTEWORTHY:
                notes += (
                    f"the stars' light adds {photon_factor:.2g} times the variance that {source} "
                    "gives; the errors were kept, and may be wrong",
                )
            photon_factor = 1.0
        if not self.calibrates_noise:
            floor = jitter = 0.0

        def changed(noise: NoiseModel) -> NoiseModel:
            source = noise.gain_source if photon_factor == 1 else Gain.STARS
            factor = noise.photon_factor * photon_factor
            return replace(
                noise, photon_factor=factor, gain_source=source, floor=floor, jitter=jitter
            )

        chips = {n: replace(chip, noise=changed(chip.noise)) for n, chip in self.chips.items()}
        return replace(self, chips=chips, notes=notes)

    @cached_property
    def typical_chip(self) -> Image:
        """Of the chips that are not blank, the one with the median noise."""
        chips = sorted(self.chips.values(), key=lambda chip: chip.noise.sky_rms)
        chips = [chip for chip in chips if chip.noise.sky_rms > 0] or chips
        return chips[len(chips) // 2]

    def noise_summary(self) -> NoiseSummary:
        chip = self.typical_chip
        noise, middle = chip.noise, len(chip.noise.correlation) // 2
        adjacent = noise.correlation[[middle, middle - 1], [middle - 1, middle]].mean()
        return NoiseSummary(
            self.noise_source,
            self.mask_source,
            noise.sky_rms,
            None if noise.stated is None or noise.relative else noise.sky_factor,
            noise.gain,
            str(noise.gain_source),
            noise.floor,
            noise.jitter,
            float(adjacent) if middle else 0.0,
            chip.saturation,
        )
