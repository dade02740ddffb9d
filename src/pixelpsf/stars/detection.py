"""Finding candidates, and a quick first look at all of them at once."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from astropy.nddata import block_reduce
from astropy.table import Table, vstack
from photutils.detection import IRAFStarFinder
from photutils.utils import NoDetectionsWarning
from scipy import ndimage

from pixelpsf.conventions import Array, Raster
from pixelpsf.frames.cutout import COSMIC_RAY, INVALID, SATURATED
from pixelpsf.frames.frame import Chip
from pixelpsf.inference.forward import render_grid

# A tile's side bounds the memory. The overlap holds the stamp of a wide source at its edge.
_TILE, _OVERLAP = 1020, 60
# One pixel in this many is enough for a tile's usual variance.
_THINNING = 7
# A bad pixel takes its neighbours' mean over this blur, fading where under this share are known.
# The result is no better than this signal to noise.
_FILLING_BLUR, _LEAST_KNOWN, _FILLED_SNR = 0.6, 0.05, 8
# Bins grow by two pixels for each such step of the FWHM.
_BINNING_STEP = 3.8
# In bins: the least FWHM that the finder is given, and the least distance between its peaks.
_LEAST_FINDER_FWHM, _PEAK_SEPARATION = 1.5, 3
# In bins: half a stamp's side, and the radius beyond which a star has faded enough to show the sky.
_HALF, _SKY_RADIUS = 5, 4.2
_RING = np.hypot(*np.mgrid[-_HALF : _HALF + 1, -_HALF : _HALF + 1]) > _SKY_RADIUS
# Around its peak a star has at least this share of the mean PSF, and beside it at most this.
_LEAST_SHARE = 0.5
_MOST_SHARE = 1.5
# A wide star's flanks are near its peak, so their limit is at most this much over half way to it.
_FLAT_MARGIN = 0.1
# Rings move with filter and focus, which changes a pixel by this share of the peak.
_PSF_TOLERANCE = 0.02
# Of the missing light. Less would lose faint stars, and more leave more rays to the slow vetting.
_SHARP_CHI2 = 10.0


@dataclass(frozen=True, eq=False)
class Tile:
    """Part of a chip with its bad pixels filled in. It overlaps the next tile.

    Attributes:
        light: the data less the sky.
        error, sky_rms: each pixel's standard deviation, and that of the sky alone.
        corner: (x, y) on the chip of its first pixel.
        own: the (low, high) corners, within the tile, of the part that no other tile reports.
    """

    light: Array
    error: Array
    sky_rms: Array
    saturated: Array
    corner: Array
    own: Array

    def holds(self, x: Array, y: Array) -> Array:
        points = np.column_stack([x, y])
        return ((points >= self.own[0]) & (points < self.own[1])).all(1)


def tiles(chip: Chip) -> Iterator[Tile]:
    """The chip a piece at a time, so that memory does not grow with it."""
    height, width = chip.data.shape
    for start in np.mgrid[0:width:_TILE, 0:height:_TILE].reshape(2, -1).T:
        low = np.maximum(start - _OVERLAP, 0)
        high = np.minimum(start + _TILE + _OVERLAP, (width, height))
        patch = chip.patch((slice(low[1], high[1]), slice(low[0], high[0])))
        # Cosmic rays and saturated cores stay, to be named as such.
        known = (patch.mask | COSMIC_RAY | SATURATED) == (COSMIC_RAY | SATURATED)
        if not known.any() or min(known.shape) < 3:
            continue
        light, variance = np.where(known, patch.data - patch.sky, 0), patch.variance * known
        usual = np.median(patch.variance[known][::_THINNING])
        if not known.all():
            share = ndimage.gaussian_filter(known * 1.0, _FILLING_BLUR).clip(_LEAST_KNOWN)
            light = np.where(known, light, ndimage.gaussian_filter(light, _FILLING_BLUR) / share)
            variance = np.where(known, variance, usual + (light / _FILLED_SNR) ** 2)
        sky_rms = np.where(patch.mask & INVALID, np.sqrt(usual), patch.sky_rms)
        own = np.array([start, start + _TILE]) - low
        yield Tile(light, np.sqrt(variance), sky_rms, patch.mask & SATURATED > 0, low, own)


def stamps(image: Array, x: Array, y: Array, half: int, binning: int = 1) -> Array:
    """Squares (n, 2 half + 1, 2 half + 1) around whole pixels, of sums over odd-sized bins."""
    reach, side = half * binning + binning // 2, 2 * half + 1
    steps = np.arange(-reach, reach + 1)
    rows = (y[:, None] + steps).clip(0, image.shape[0] - 1)
    columns = (x[:, None] + steps).clip(0, image.shape[1] - 1)
    squares = image[rows[:, :, None], columns[:, None, :]]
    return squares.reshape(len(x), side, binning, side, binning).sum((2, 4), dtype=np.float64)


def _binning(fwhm: float) -> int:
    """The odd bin size that makes a star about as sharp as Hubble's."""
    return 1 + 2 * int(fwhm / _BINNING_STEP)


def _flanks(core: Array) -> Array:
    """Means (n, 2) of the pixels on either side of the middle of (n, 3, 3), along x and y."""
    return np.stack([core[:, 1, ::2].mean(1), core[:, ::2, 1].mean(1)], 1)


def first_look(data: Array, error: Array, x: Array, y: Array, psf: Array, raster: Raster) -> Table:
    """Rough photometry and shape of the peaks near (x, y) of a finite image.

    Columns: the brightest pixel's `x` and `y`; `flux`, `sky` and `snr`; `sharp` where no star
    could fall off so fast, and `flat` where none so slowly.
    """
    binning = _binning(raster.fwhm(psf))
    x, y = np.rint(x).astype(int), np.rint(y).astype(int)
    reach = (binning + 1) // 2
    smooth = data if binning == 1 else ndimage.uniform_filter(data, binning)
    around = stamps(smooth, x, y, reach).reshape(len(x), (2 * reach + 1) ** 2)
    dy, dx = np.divmod(around.argmax(1), 2 * reach + 1)
    x, y = (x + dx - reach).clip(0, data.shape[1] - 1), (y + dy - reach).clip(0, data.shape[0] - 1)

    def above_ring(image: Array, x: Array, y: Array) -> tuple[Array, Array]:
        binned = stamps(image, x, y, _HALF, binning)
        sky = np.median(binned[:, _RING], axis=1)
        return binned[:, 3:-3, 3:-3] - sky[:, None, None], sky / binning**2

    light, sky = above_ring(data, x, y)
    noise = np.sqrt(stamps(error**2, x, y, 2, binning))
    phases = np.linspace(-0.5, 0.5, 5) * reach
    size, centre = raster.cutout_size, np.full(len(phases) ** 2, raster.cutout_centre)
    in_a_column = render_grid(psf, phases, raster).reshape(-1, size)
    stars, _ = above_ring(in_a_column, centre, centre + size * np.arange(len(centre)))
    profiles, peak = stars / stars[:, 2, 2, None, None], light[:, 2, 2, None, None]
    # Only missing light counts, at the kindest pixel phase: a neighbour can only add some.
    tolerance = np.hypot(noise, _PSF_TOLERANCE * peak)
    deficits = []
    for profile in profiles:
        squares = np.square(np.maximum(_LEAST_SHARE * peak * profile - light, 0) / tolerance)
        deficits.append(squares.sum((1, 2)) - squares.max((1, 2), initial=0))  # One may be dead.
    core = np.s_[:, 1:4, 1:4]
    widest = _flanks(profiles[core]).max()
    flattest = min(_MOST_SHARE * widest, (1 + widest) / 2 + _FLAT_MARGIN)
    total = light[core].sum((1, 2))
    return Table(
        {
            "x": x,
            "y": y,
            "flux": total / stars[core].sum((1, 2)).mean(),
            "sky": sky,
            "snr": total / np.sqrt(np.square(noise[core]).sum((1, 2))),
            "sharp": np.min(deficits, axis=0) > _SHARP_CHI2,
            "flat": (_flanks((light - 2 * noise)[core]) > flattest * peak[:, 0]).all(1),
        }
    )


def _peaks(tile: Tile, fwhm: float, threshold: float) -> tuple[Array, Array]:
    binning = _binning(fwhm)
    heights = block_reduce(tile.light / tile.sky_rms, binning) / binning
    # Its own shape cuts are off: they would drop candidates without giving a reason.
    finder = IRAFStarFinder(
        threshold,
        max(fwhm / binning, _LEAST_FINDER_FWHM),
        min_separation=_PEAK_SEPARATION,
        sharpness_range=None,
        roundness_range=None,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoDetectionsWarning)
        found = finder(heights) if min(heights.shape) > 2 else None
    x, y = (np.array([] if found is None else found[f"{axis}_centroid"]) for axis in "xy")
    return binning * x + binning // 2, binning * y + binning // 2


def detect(chip: Chip, psf: Array, raster: Raster, threshold: float) -> Table:
    """`first_look` at every IRAFStarFinder peak over `threshold` times the sky's noise.

    One more column says which peaks are `saturated`.
    """
    nowhere = np.zeros(0)
    parts = [first_look(np.zeros((1, 1)), np.ones((1, 1)), nowhere, nowhere, psf, raster)]
    parts[0]["saturated"] = nowhere > 0
    for tile in tiles(chip):
        x, y = _peaks(tile, raster.fwhm(psf), threshold)
        peaks = first_look(tile.light, tile.error, x, y, psf, raster)
        peaks = peaks[tile.holds(peaks["x"], peaks["y"])]
        peaks["saturated"] = stamps(tile.saturated, peaks["x"], peaks["y"], 1).any((1, 2))
        peaks["x"] += tile.corner[0]
        peaks["y"] += tile.corner[1]
        parts.append(peaks)
    peaks = vstack(parts)
    peaks["sky"] += chip.sky.at(peaks["x"], peaks["y"])
    return peaks[np.unique(peaks["y"] * chip.data.shape[1] + peaks["x"], return_index=True)[1]]
