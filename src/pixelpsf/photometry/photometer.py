"""Measuring targets on one image: each tile's scene, a local fit of each target, and checks."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from astropy.table import Table, vstack
from scipy.spatial import KDTree

from pixelpsf.field.base import Field
from pixelpsf.images.cutout import INVALID, OFF_FRAME, SATURATED
from pixelpsf.images.status import Status
from pixelpsf.numerics.threads import inference_context, thread_map
from pixelpsf.photometry.bright import BrightStars
from pixelpsf.photometry.checks import check_fit
from pixelpsf.photometry.confusion import companion_variance
from pixelpsf.photometry.fit import DETECTION_SNR, PIXEL_ERROR, GroupFit, Setting
from pixelpsf.photometry.groups import Sources
from pixelpsf.photometry.psfs import TargetPSFs
from pixelpsf.photometry.table import complete, target_table, unfitted
from pixelpsf.photometry.tiles import NO_SOURCES, PhotometryImage, Tile, TileScene, tiles_of
from pixelpsf.psf.grid import Array
from pixelpsf.scene.candidates import coords_of
from pixelpsf.scene.peaks import values_at
from pixelpsf.scene.psf_model import PSF

# A stamp reaches this many PSF widths beyond the PSF's bright part, and at least this many pixels.
_STAMP_REACH, _MIN_HALF = 2.5, 9
# Above this ratio of a star's peak to the sky noise, its wings matter and its stamp is this many
# times as wide.
_BRIGHT_PEAK, _BRIGHT_STAMP = 300, 1.7
# A fit's quality is judged in the core, which reaches this many widths beyond the bright part.
_CORE_REACH = 0.7
# A source is sought within this many pixels of its listed position (at 4 samples per pixel), or
# within this fraction of the PSF's width if that is larger.
_SEARCH_PIXELS, _SEARCH_WIDTHS = 2.0, 0.5
# `measure=all` keeps the sources that reach this signal to noise in their own fit.
_MIN_SNR = 4.0
# In a series, the fit with a background replaces the plain fit above this fractional difference.
_SERIES_TOLERANCE = 0.15
# The number of stamp pixels that are fitted at once, which bounds the memory.
_BATCH_PIXELS = 24_000

Result = TypeVar("Result")


class Photometer:
    """Measures point sources on one image with its PSF field.

    For a frame of a series, set `in_series`, and set `known` to the (chip, x, y, flux, row) of the
    reference frame's sources.
    """

    def __init__(self, field: Field, image: PhotometryImage, own_prior: bool) -> None:
        self.field, self.image, self.known = field, image, NO_SOURCES
        self.in_series = False
        chip, psf_grid = sorted(field.chips)[len(field.chips) // 2], field.psf_grid
        x, y = field.chips[chip].middle
        centre = field.nearest_known(field.place(x, y, chip))
        self.psf = PSF(psf_grid, field.means([centre]))
        x, y = np.subtract(centre[1:], field.chips[chip].origin)
        self.bright = BrightStars(field.at(x, y, chip), field.correction)
        self.psfs = TargetPSFs(field, self.psf, image.follows_phase, own_prior)
        self.search_radius = max(
            _SEARCH_PIXELS * psf_grid.coarseness, _SEARCH_WIDTHS * self.psf.resolution
        )
        half = max(self.psf.reach(_STAMP_REACH), _MIN_HALF)
        self.halves = [min(round(n * half), psf_grid.cutout_centre - 1) for n in (1, _BRIGHT_STAMP)]
        self.tiles = tiles_of(field)

    def empty_scene(self, tile: Tile) -> TileScene | None:
        """Start the scene of a tile, with no sources. Return None if it has no usable pixels."""
        return TileScene.empty(self.field, self.image, tile, self.bright)

    def scene(self, tile: Tile) -> TileScene | None:
        """Fit the scene of a tile. Return None if the tile has no usable pixels."""
        empty = self.empty_scene(tile)
        return empty and empty.fitted(self.known)

    def map_tiles(
        self, function: Callable[[Tile], Result], coords: Array | None = None
    ) -> Iterator[Result]:
        """Apply a function in parallel to the tiles that hold some (chip, x, y), or to all."""
        tiles = [tile for tile in self.tiles if coords is None or tile.contains(coords).any()]
        with inference_context():
            yield from thread_map(function, tiles)

    def detect(self, coords: Array | None) -> Array:
        """Return the (chip, x, y, flux) of the sources in the tiles that hold some (chip, x, y)."""

        def sources(tile: Tile) -> Array:
            if (scene := self.scene(tile)) is None:
                return NO_SOURCES[:, :4]
            flux = scene.scene.flux * scene.scene.canvas.unit
            return np.column_stack([scene.coords, flux])[tile.contains(scene.coords)]

        return np.vstack([NO_SOURCES[:, :4], *self.map_tiles(sources, coords)])

    def measure(self, targets: Table) -> Table:
        """Measure a `target_table`, whose rows must lie on the image. Rows may be reordered."""

        def measure_tile(tile: Tile) -> Table:
            if (scene := self.scene(tile)) is None:
                return unfitted(targets[tile.contains(coords_of(targets))], Status.MASKED)
            return self._measure_on(scene, targets)

        return vstack(list(self.map_tiles(measure_tile, coords_of(targets))))

    def measure_all(self) -> tuple[Table, dict[int, Array]]:
        """Detect and measure all sources. Also return each chip's image less them and the sky."""
        residuals = {n: np.full(c.shape, np.nan, np.float32) for n, c in self.field.chips.items()}
        empty = unfitted(target_table(NO_SOURCES), Status.OK)

        def measure_tile(tile: Tile) -> Table:
            if (fitted := self.scene(tile)) is None:
                return empty
            scene, canvas = fitted.scene, fitted.scene.canvas
            residual = (canvas.light - scene.sky - scene.model) * canvas.unit
            residual[canvas.mask & (INVALID | OFF_FRAME | SATURATED) > 0] = np.nan
            residuals[tile.chip][tile.window()] = residual[tile.window(*fitted.shift)]
            return self.measure_detected(fitted)

        table = vstack([empty, *self.map_tiles(measure_tile)])
        return table[np.lexsort((table["x"], table["y"], table["chip"]))], residuals

    def measure_detected(self, scene: TileScene, near: Array | None = None) -> Table:
        """Measure a tile's detected sources, or those near some (x, y). Drop insignificant ones."""
        coords = scene.coords[scene.tile.contains(scene.coords)]
        if near is not None:
            coords = coords[KDTree(near).query(coords[:, 1:])[0] < self.search_radius]
        table = self._measure_on(scene, target_table(coords, detected=True))
        return table[~(table["flux"] < _MIN_SNR * table["detection_err"])]

    def _measure_on(self, scene: TileScene, targets: Table) -> Table:
        """Measure those of the targets that lie on a tile. The others may be their neighbours."""
        sources, psf = Sources(scene, targets, self.search_radius), self.psf
        rows = np.flatnonzero(scene.tile.contains(coords_of(targets)))
        firsts = np.array([sources.source_of[row] for row in rows], int)
        bright = sources.flux[firsts] * psf.mean.max() > _BRIGHT_PEAK
        noise, cache = scene.frame.chips[scene.tile.chip].noise, dict[Any, Any]()
        tables, core = [unfitted(targets[:0], Status.OK)], psf.radius + _CORE_REACH * psf.resolution
        for half, chosen in zip(self.halves, (~bright, bright), strict=True):
            setting = Setting(
                half, psf.resolution, core, noise.correlation, max(PIXEL_ERROR, noise.floor)
            )
            groups = {
                r: sources.group(s, half + psf.radius)
                for r, s in zip(rows[chosen], firsts[chosen], strict=True)
            }
            # Groups of similar size are batched together, so that little padding is needed.
            order = sorted(groups, key=lambda row: len(groups[row]))
            size = max(_BATCH_PIXELS // (2 * half + 1) ** 2, 1)
            for batch in (order[start : start + size] for start in range(0, len(order), size)):
                members = [groups[row] for row in batch]
                tables += self._measure_batch(sources, targets[batch], members, setting, cache)
        return vstack(tables)

    def _measure_batch(
        self,
        sources: Sources,
        targets: Table,
        groups: list[Array],
        setting: Setting,
        cache: dict[Any, Any],
    ) -> list[Table]:
        """Gather the PSFs and stamps of some targets, fit them, and tabulate the results."""
        chip = sources.tile.tile.chip
        xy = (sources.start + sources.tile.shift).clip(
            0, np.subtract(self.field.chips[chip].shape[::-1], 1)
        )
        fields = [self.psfs.field_for(chip, *xy[group[0]]) for group in groups]
        # Neighbours share the target's PSF, unless they are listed with a colour or on a mosaic.
        special = sources.is_listed & (self.image.follows_phase | np.isfinite(sources.colour))
        pairs = [
            (n, s) for n, group in enumerate(groups) for s in group if s == group[0] or special[s]
        ]
        owners, which = np.transpose(pairs)
        coords = np.insert(xy[which], 0, chip, axis=1)
        means = self.psfs.means([fields[n] for n in owners], coords, sources.colour[which], cache)
        psf_of = {pair: psf for pair, psf in zip(pairs, means, strict=True) if psf is not None}
        kept = [n for n, group in enumerate(groups) if (n, group[0]) in psf_of]
        tables = [unfitted(targets[np.setdiff1d(np.arange(len(groups)), kept)], Status.OFF_FRAME)]
        if not kept:
            return tables

        firsts = [groups[n][0] for n in kept]
        own = [psf_of[pair] for pair in zip(kept, firsts, strict=True)]
        psfs = [
            [psf_of.get((n, s), psf).coefficients for s in groups[n]]
            for n, psf in zip(kept, own, strict=True)
        ]
        uncertainties = [
            self.psfs.uncertainty(fields[n], chip, x, y, sources.colour[source])
            for n, source, (x, y) in zip(kept, firsts, xy[firsts], strict=True)
        ]
        images, enclosed = zip(*uncertainties, strict=True)
        fit = GroupFit(
            sources.stamps([groups[n] for n in kept], setting.half, psfs, images), setting
        )
        columns = self._fluxes(fit, sources.tile, np.array([psf.in_aperture for psf in own]))
        doubts = list(map(sources.doubt, firsts, fit.flux[:, 0], fit.free[:, 0]))
        columns["status"], columns["note"] = check_fit(fit, doubts)
        columns |= {
            "row": targets["row"][kept],
            "chip": targets["chip"][kept],
            "enclosed": enclosed,
        }
        columns |= {"fwhm": [psf.fwhm for psf in own]} | _fit_columns(fit, sources.tile)
        return [*tables, complete(Table(columns))]

    def _fluxes(self, fit: GroupFit, tile: TileScene, in_aperture: Array) -> dict[str, Any]:
        """Compute the fluxes and their errors, in the image's unit."""
        flux, (error, _), scene = fit.flux[:, 0], fit.errors(0), tile.scene
        # A free position moves to where noise adds light, which biases the flux by variance / flux.
        bias = (
            fit.free[:, 0]
            * np.sign(flux)
            * error**2
            / np.maximum(np.abs(flux), DETECTION_SNR * error)
        )
        columns = {"blank_err": np.where(fit.free[:, 0], fit.blank_errors(), error)}
        columns["detection_err"] = error
        (scores, information), area = fit.elongation, scene.good.sum() + 1.0
        blends = companion_variance(
            flux, scores, information, scene.flux, area, self.psf.resolution
        )
        error = np.sqrt(error**2 + blends)
        if self.in_series:
            # The background and the modes would fit the same static structure differently on each
            # frame. So light curves use a plain fit, and the flux does too where the two are close.
            plain = fit.plain()
            columns["core"] = in_aperture * (plain.flux[:, 0] - bias)
            columns["core_noise"] = in_aperture * plain.errors(0)[1]
            change = plain.flux[:, 0] - flux
            change /= 1 + (change / (_SERIES_TOLERANCE * np.abs(flux) + 1e-9)) ** 4
            flux, error = flux + change, np.hypot(error, change)
        columns |= {"flux": flux - bias, "flux_err": error}
        unit = scene.canvas.unit * self.psfs.phase_factors(fit.star, fit.distances, in_aperture)
        return {name: values * unit for name, values in columns.items()}


def _fit_columns(fit: GroupFit, tile: TileScene) -> dict[str, Array]:
    """Compute the targets' positions, the sky under them, and the goodness of fit."""
    centres, free, scene = fit.stamps.centres, fit.free[:, 0], tile.scene
    chip = tile.frame.chips[tile.tile.chip]
    x, y = (centres + tile.shift + fit.positions[:, 0]).T
    sky = (fit.sky + values_at(scene.sky, centres)) * scene.canvas.unit
    chi2, covariance = fit.good * fit.residual**2 / fit.variance, fit.covariance
    return {
        "x": x,
        "y": y,
        "x_err": np.where(free, fit.errors(1)[0], np.nan),
        "y_err": np.where(free, fit.errors(2)[0], np.nan),
        "xy_correlation": covariance[:, 1, 2] / np.sqrt(covariance[:, 1, 1] * covariance[:, 2, 2]),
        "held": ~free,
        "sky": sky + chip.sky.at(x - tile.corner[0], y - tile.corner[1]),
        "gain": np.full(len(x), chip.noise.gain),
        "chi2": chi2.sum(1),
        "n_pixels": fit.good.sum(1),
        "chi2_central": (chi2 * fit.core).sum(1),
        "n_central": fit.core.sum(1),
    }
