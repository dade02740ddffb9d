"""The width of an image's stars, found before anything is known of its PSF.

Stars all have one shape. Galaxies are larger and cosmic rays sharper, and neither come in one.
"""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table, vstack
from scipy import ndimage
from scipy.spatial import KDTree

from pixelpsf.baselines.moffat import fit_moffat, pixel_integrals
from pixelpsf.conventions import Array, Raster
from pixelpsf.frames.cutout import Cutout
from pixelpsf.frames.frame import Chip, Frame
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.options.training import NORM_RADIUS
from pixelpsf.stars.detection import Tile, stamps, tiles

# Moments are taken after this blur (sigma, pixels), which makes them hold for undersampled stars.
_BLUR = 0.8
_LEAST_SNR = 15.0
_PEAKS_A_TILE, _AMPLE_SOURCES = 600, 1500
# Of the shapes (log size, plus, cross): how alike stars may be, and how unlike other sources are.
_STAR_SCATTERS = (0.007, 0.015, 0.03, 0.05)
_OTHER_SCATTER = np.array([0.15, 0.04, 0.04])
_STAR_SHARES = np.array([0.03, 0.1, 0.3, 0.6, 0.9])
# Log odds, beyond one for each source tried, that make a group of like shapes no accident.
_CONVINCING = 1.5
# Short of these odds a group must also outnumber the sources just larger, as the smallest of many
# galaxies are alike too.
_BEYOND_DOUBT = 15.0
# Two pixels from its peak, a cosmic ray has less than this share of it.
_RAY_WING = 0.025
_TWO_OUT = np.abs(np.hypot(*np.mgrid[-2:3, -2:3]) - 2.1) < 0.2
_MEASURED_STARS = 7
# By its moments, a typical Moffat is this much wider than its FWHM.
_MOMENTS_OVER_FWHM = 1.2
# A star that stands alone is this round, and smaller by this than other bright sources.
_ROUND, _GAP = 0.08, 0.25


@dataclass(frozen=True, eq=False)
class Sources:
    """Columns `chip`, `x`, `y`, `snr`, `wing`, and `shape`: (log size, plus, cross)."""

    table: Table

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: Array) -> "Sources":
        return Sources(self.table[rows])

    @property
    def shapes(self) -> Array:
        return self.table["shape"].value

    @property
    def errors(self) -> Array:
        return 1.5 / self.table["snr"].value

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
    for _ in range(25):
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
        covariance = axes * values.clip(0.3, half**2 / 4)[:, None] @ axes.mT
        centre = (2 * mean - centre).clip(-half / 2, half / 2)
    return centre, covariance, sums[:, 0] / (np.pi * np.sqrt(np.linalg.det(covariance)))


def _measure(chip: Chip, tile: Tile, x: Array, y: Array) -> Table:
    """The sources near whole pixels (x, y) of a tile, less those that saturate or are faint."""
    blurred = ndimage.gaussian_filter(tile.light, _BLUR)
    centre, covariance, height = _moments(stamps(blurred, x, y, 9))
    for half, size in ((20, 2.2), (48, 5.0)):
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
    table = table[whole & (room > 2 * np.sqrt(area)) & (table["snr"] > _LEAST_SNR)]
    # Noise puts several peaks on one wide source.
    twins = KDTree(np.column_stack([table["x"], table["y"]])).query_pairs(1, output_type="ndarray")
    return table[~np.isin(np.arange(len(table)), twins[:, 1])]


def _sources(frame: Frame, listed: Table | None) -> Sources | None:
    parts: list[Table] = []
    for chip in frame.chips.values():
        for tile in tiles(chip):
            if listed is None:
                heights = ndimage.gaussian_filter(tile.light / tile.sky_rms, 1.2)
                y, x = np.nonzero((heights > 2) & (heights == ndimage.maximum_filter(heights, 7)))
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
            if sum(map(len, parts)) > _AMPLE_SOURCES:
                return Sources(vstack(parts))
    return Sources(vstack(parts)) if sum(map(len, parts)) else None


def _tightest_group(sources: Sources) -> tuple[Array, float]:
    """The sources that share one shape, and the log odds against that being chance."""
    shapes, errors = sources.shapes, sources.errors[:, None]
    gaps = shapes[:, None] - shapes
    broad = np.hypot(_OTHER_SCATTER, errors)
    chance = (np.exp(-0.5 * np.square(gaps / broad[:, None]).sum(2)) / broad.prod(1)[:, None]).mean(
        1
    )
    centres = np.argsort(errors[:, 0])[:300]
    distances = np.square(gaps[:, centres]).sum(2)
    best = (-np.inf, np.zeros(len(sources), bool))
    for scatter in _STAR_SCATTERS:
        variances = scatter**2 + errors**2 + errors[centres, 0] ** 2
        ratios = np.exp(-0.5 * distances / variances) / variances**1.5 / chance[:, None]
        ratios[centres, np.arange(len(centres))] = 1
        odds = np.array([np.log1p(share * (ratios - 1)).sum(0) for share in _STAR_SHARES]).max(0)
        if odds.max() > best[0]:
            best = (odds.max(), (distances < 6 * variances)[:, odds.argmax()])
    return best[1], best[0] - np.log(len(sources))


def _lone_star(sources: Sources) -> Array:
    """The source with the highest peak, if it is round, and far smaller than any as bright."""
    snr, sizes, errors = sources.table["snr"].value, sources.shapes[:, 0], sources.errors
    star = np.argmax(snr / np.exp(sizes))
    gaps = sizes - sizes[star]
    alike = np.abs(gaps) < 0.04 + 2 * errors
    between = ~alike & (gaps < _GAP) & (snr > snr[star] / 5)
    smaller = gaps + 3 * errors < -0.05
    apart = sources.elongations[star] < _ROUND and not (between | smaller).any()
    return (np.arange(len(sources)) == star) & apart & (snr > 3 * _LEAST_SNR)


def _convincing_group(sources: Sources) -> Sources:
    """The smallest sources that share one shape; perhaps none."""
    while len(sources) > 1:
        group, odds = _tightest_group(sources)
        above = sources.shapes[:, 0] - np.median(sources.shapes[group, 0])
        bright = sources.errors <= np.median(sources.errors[group])
        crowded = np.sum(bright & ~group & (above > 0) & (above < 0.6 * _GAP)) > np.sum(
            bright & group
        )
        if odds < (_BEYOND_DOUBT if crowded else _CONVINCING * (1 - group.mean())):
            break
        width = np.median(sources.widths[group])
        smaller = sources.shapes[:, 0] + 3 * sources.errors < width - 0.12
        if smaller.sum() <= max(2, 0.3 * group.sum()):
            return sources[group]
        sources = sources[smaller]  # The group were galaxies, or stars near saturation.
    return sources[np.zeros(0, int)]


def _stars(sources: Sources) -> Sources:
    """Those of the sources that are stars; perhaps none."""
    # A hot pixel is no wider than the blur.
    sources = sources[np.exp(2 * sources.widths) > _BLUR**2 + 0.08]
    sharp, winged = sources[sources.wingless], sources[~sources.wingless]
    if len(stars := _convincing_group(winged)):
        return stars
    # Very sharp stars have no wings either, but unlike cosmic rays nearly all have one shape.
    if len(stars := _convincing_group(sharp)) > 4:
        least = np.median(stars.table["snr"])
        if np.sum(stars.table["snr"] >= least) > 0.75 * np.sum(sharp.table["snr"] >= least):
            return stars
    compact = winged[winged.elongations < 1.5 * _ROUND]
    return compact[_lone_star(compact)] if len(compact) else compact


def _fwhm(frame: Frame, star: Table.Row) -> float:
    guess = 2.355 * np.sqrt(max(np.exp(2 * star["shape"][0]) - _BLUR**2, 0.2))
    raster = Raster(4 if guess < 7 else 2 if guess < 14 else 1)
    corner = (round(star["x"]) - raster.cutout_centre, round(star["y"]) - raster.cutout_centre)
    patch = frame.chips[star["chip"]].stamp(corner, raster.cutout_size)
    # Even weights over the core, so that it decides and the wings do not.
    noise = (
        np.median(patch.variance) + (0.02 * np.max((patch.data - patch.sky)[patch.mask == 0])) ** 2
    )
    cutout = Cutout(patch.data, np.full_like(patch.data, noise), patch.mask)
    near = cutout.masking(np.hypot(raster.pixels, raster.pixels[:, None]) > 2 + 1.5 * guess)
    try:
        fit = fit_moffat(Likelihood(near), NORM_RADIUS, guess).values
    except ValueError:
        return guess
    offsets = np.linspace(0, 2 * guess, 80)
    profile = pixel_integrals(offsets, np.zeros(1), fit["alpha"], fit["beta"], NORM_RADIUS)[0]
    core = 2 * np.interp(-profile[0] / 2, -profile, offsets)
    # A sharp core on a broad shoulder, as a space telescope's, is best met half way.
    return float(np.sqrt(core * np.clip(guess / _MOMENTS_OVER_FWHM, core, 1.5 * core)))


def stars_by_shape(frame: Frame, listed: Table | None = None) -> Table:
    """The sources, `listed` or found, whose shapes show them to be stars; brightest first."""
    if (sources := _sources(frame, listed)) is None:
        return Table()
    stars = _stars(sources).table
    return stars[np.argsort(-stars["snr"])]


def stellar_fwhm(frame: Frame, listed: Table | None = None, fewest: int = 1) -> float | None:
    """In pixels, of the `listed` stars or else of those found. None without `fewest` stars."""
    sources = _sources(frame, listed)
    if sources is None:
        return None
    stars = (_stars(sources) if listed is None else sources).table
    if len(stars) < fewest:
        return None
    # The very brightest may be near saturation.
    brightest = stars[np.argsort(-stars["snr"])[: 2 * _MEASURED_STARS]]
    widths = [_fwhm(frame, star) for star in brightest[-_MEASURED_STARS:]]
    return float(np.median(widths))
