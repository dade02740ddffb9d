"""The sizes and shapes of an image's peaks, by moments that need no PSF."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table, vstack
from scipy import ndimage
from scipy.spatial import KDTree

from pixelpsf.conventions import Array
from pixelpsf.frames.frame import Chip, Frame
from pixelpsf.stars.detection import Tile, stamps, tiles

# Moments are taken after this blur (sigma, pixels), which makes them hold for undersampled stars.
BLUR = 0.8
# Each term of a shape is uncertain by this over the signal to noise, so a tenth for the faintest.
_SHAPE_ERROR, LEAST_SNR = 1.5, 15.0
# Blurred by this many pixels, a peak has this many times one pixel's noise, and tops a square of
# this side. A wider search would merge close stars, and a narrower one split wide ones.
_SEARCH_BLUR, _LEAST_HEIGHT, _SEARCH_SIDE = 1.2, 2, 7
# These bound the time, since every pair of shapes is compared.
_PEAKS_A_TILE, _AMPLE_PEAKS = 600, 1500
# A stamp's half side. A wide source would not fit, and is measured again: (half side, from sigma).
_FIRST_HALF, _WIDER_STAMPS = 9, ((20, 2.2), (48, 5.0))
# The window adapts in this many steps. With a variance under this, it would close on one pixel.
_ADAPTING_STEPS, _LEAST_VARIANCE = 25, 0.3
# Two pixels from its peak, a cosmic ray has less than this share of it.
_RAY_WING = 0.025
_TWO_OUT = np.abs(np.hypot(*np.mgrid[-2:3, -2:3]) - 2.1) < 0.2


@dataclass(frozen=True, eq=False)
class Peaks:
    """Columns `chip`, `x`, `y`, `snr`, `wing`, and `shape`: (log size, plus, cross)."""

    table: Table

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: Array) -> "Peaks":
        return Peaks(self.table[rows])

    @property
    def shapes(self) -> Array:
        return self.table["shape"].value

    @property
    def errors(self) -> Array:
        return _SHAPE_ERROR / self.table["snr"].value

    @property
    def elongations(self) -> Array:
        return np.hypot(self.shapes[:, 1], self.shapes[:, 2])

    @property
    def widths(self) -> Array:
        """Log size across the short axis, which a companion or a ray's length leaves alone."""
        return self.shapes[:, 0] - self.elongations

    @property
    def wingless(self) -> Array:
        return self.table["wing"].value < _RAY_WING


def _moments(images: Array) -> tuple[Array, Array, Array]:
    """Adaptive moments of stamps: centres (n, 2), covariances (n, 2, 2) and peak heights (n,)."""
    half = images.shape[-1] // 2
    y, x = np.mgrid[-half : half + 1, -half : half + 1].reshape(2, -1)
    powers = np.array([np.ones_like(x), x, y, x * x, x * y, y * y], float)
    light = images.reshape(len(images), len(x))
    light = light - np.median(light[:, np.maximum(abs(x), abs(y)) == half], axis=1)[:, None]
    centre, covariance = (
        np.zeros((len(light), 2)),
        np.tile(np.eye(2) * half / 4, (len(light), 1, 1)),
    )
    for _ in range(_ADAPTING_STEPS):
        inverse = np.linalg.inv(covariance)
        pull = (inverse @ centre[..., None])[..., 0]
        terms = [
            -(pull * centre).sum(1) / 2,
            *pull.T,
            *(inverse.reshape(-1, 4) * [-0.5, -1, 0, -0.5]).T[[0, 1, 3]],
        ]
        sums = (light * np.exp(np.transpose(terms) @ powers)) @ powers.T
        total = np.where(sums[:, 0] > 0, sums[:, 0], np.inf)
        mean = sums[:, 1:3] / total[:, None]
        second = sums[:, [[3, 4], [4, 5]]] / total[:, None, None] - mean[:, None] * mean[..., None]
        values, axes = np.linalg.eigh(2 * second)
        covariance = axes * values.clip(_LEAST_VARIANCE, half**2 / 4)[:, None] @ axes.mT
        centre = (2 * mean - centre).clip(-half / 2, half / 2)
    return centre, covariance, sums[:, 0] / (np.pi * np.sqrt(np.linalg.det(covariance)))


def _measure(chip: Chip, tile: Tile, x: Array, y: Array) -> Table:
    """The sources near whole pixels (x, y) of a tile, less those that saturate or are faint."""
    blurred = ndimage.gaussian_filter(tile.light, BLUR)
    centre, covariance, height = _moments(stamps(blurred, x, y, _FIRST_HALF))
    for half, size in _WIDER_STAMPS:
        wide = np.linalg.det(covariance) > size**4
        centre[wide], covariance[wide], height[wide] = _moments(
            stamps(blurred, x[wide], y[wide], half)
        )
    (xx, xy), (_, yy) = covariance.transpose(1, 2, 0)
    area = np.sqrt(np.linalg.det(covariance))
    noise = tile.sky_rms[y, x] * np.sqrt(chip.noise.correlation.sum())
    near = stamps(tile.light, x, y, 2)
    peak = np.maximum(near[:, 1:4, 1:4].max((1, 2)), noise)
    table = Table(
        {
            "chip": np.full(len(x), chip.number),
            "x": x + centre[:, 0] + tile.corner[0],
            "y": y + centre[:, 1] + tile.corner[1],
            "snr": height * np.sqrt(np.pi * area) / np.hypot(noise, tile.error[y, x] / 2),
            "wing": np.median(near[:, _TWO_OUT], axis=1) / peak,
            "shape": np.column_stack([np.log(area) / 2, (xx - yy) / (xx + yy) / 2, xy / (xx + yy)]),
        }
    )
    whole = ~stamps(tile.saturated, x, y, 2).any((1, 2)) & (np.hypot(*centre.T) < np.sqrt(area))
    room = np.min([x, y, tile.light.shape[1] - 1 - x, tile.light.shape[0] - 1 - y], axis=0)
    table = table[whole & (room > 2 * np.sqrt(area)) & (table["snr"] > LEAST_SNR)]
    # Noise puts several peaks on one wide source.
    twins = KDTree(np.column_stack([table["x"], table["y"]])).query_pairs(1, output_type="ndarray")
    return table[~np.isin(np.arange(len(table)), twins[:, 1])]


def measured_peaks(frame: Frame, listed: Table | None) -> Peaks | None:
    """Those at the `listed` places, or else the highest that are found."""
    parts: list[Table] = []
    for chip in frame.chips.values():
        for tile in tiles(chip):
            if listed is None:
                heights = ndimage.gaussian_filter(tile.light / tile.sky_rms, _SEARCH_BLUR)
                tops = heights == ndimage.maximum_filter(heights, _SEARCH_SIDE)
                y, x = np.nonzero(tops & (heights > _LEAST_HEIGHT))
                best = np.argsort(-heights[y, x])[:_PEAKS_A_TILE]
                x, y = x[best], y[best]
            else:
                here = listed[listed["chip"] == chip.number]
                inside = chip.geometry.contains(here["x"], here["y"])
                x, y = (
                    np.rint(here[a][inside]).astype(int) - c
                    for a, c in zip("xy", tile.corner, strict=True)
                )
            x, y = x[tile.holds(x, y)], y[tile.holds(x, y)]
            if len(x):
                parts.append(_measure(chip, tile, x, y))
            if sum(map(len, parts)) > _AMPLE_PEAKS:
                return Peaks(vstack(parts))
    return Peaks(vstack(parts)) if sum(map(len, parts)) else None
