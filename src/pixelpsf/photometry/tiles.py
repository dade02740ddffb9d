"""The scene of each tile of an image: all of its sources and its smooth sky, under the field's PSF.

The tiles are fixed by the image's size, and their scenes do not depend on the list of targets. So a
target's neighbours are the same whichever other targets are measured.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from pixelpsf.field.base import Field
from pixelpsf.images.frame import Frame
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.zero_points import ZeroPoint
from pixelpsf.photometry.bright import BrightStars
from pixelpsf.psf.grid import Array
from pixelpsf.scene.canvas import Canvas, within
from pixelpsf.scene.peaks import (
    DETECTION_SIGMA,
    convolve,
    mask_cosmic_rays,
    sharpness_limits,
    values_at,
)
from pixelpsf.scene.psf_model import PSF
from pixelpsf.scene.scene import Scene

# The largest side of a tile and the margin that is fitted around it, in units of a cutout's side.
_TILE_SIDE, _MARGIN = 8, 0.75
# Rounds of detection stop after this many, or when a round adds under this fraction of the sources.
_MAX_ROUNDS, _MIN_GROWTH = 6, 0.02
# The number of the brightest known sources that give the ratio of two frames' fluxes.
_SCALING_STARS = 50
# A known source has changed if its flux differs significantly and by more than this fraction. No
# new source is added within this many PSF widths of a steady one, which it would only divide.
_MAX_CHANGE, _STEADY_RADIUS = 0.25, 3.0
# The field's PSF has about this fraction of the error of the quick PSF that selects the stars.
_PSF_ERROR_SCALE = 0.5
# Two sources that are closer than this many PSF widths are taken to be one.
_MERGE_WIDTHS = 0.4
# A quadratic term of the PSF's change over a tile is kept if it has this fraction of the PSF's
# norm.
_MIN_CURVATURE = 0.02
# The further fractional error of a saturated star's model within the PSF's array, whose outskirts
# were fitted to far fainter stars.
_SATURATED_ERROR = 0.25
NO_SOURCES = np.zeros((0, 5))


@dataclass(frozen=True)
class Tile:
    """A rectangle of a chip, from the pixel (left, bottom) up to but excluding (right, top)."""

    chip: int
    left: int
    bottom: int
    right: int
    top: int

    def contains(self, coords: Array) -> Array:
        """Return which rows of (chip, x, y) lie on this tile."""
        corners = np.array([[self.left, self.bottom], [self.right, self.top]]) - 0.5
        return (coords[:, 0] == self.chip) & within(coords, corners)

    def window(self, x: int = 0, y: int = 0) -> tuple[slice, slice]:
        """Return the tile's rows and columns in an array whose first pixel is the chip's (x, y)."""
        return slice(self.bottom - y, self.top - y), slice(self.left - x, self.right - x)

    def padded(self, margin: int, geometry: Geometry) -> "Tile":
        """Return this tile enlarged by a margin in pixels, as far as the chip allows."""
        rows, columns = geometry.shape
        low = max(self.left - margin, 0), max(self.bottom - margin, 0)
        return Tile(
            self.chip, *low, min(self.right + margin, columns), min(self.top + margin, rows)
        )


@dataclass(frozen=True, eq=False)
class PhotometryImage:
    """The pixels of a frame or a mosaic, as photometry reads them."""

    # Returns a frame that holds a tile, and the image's (x, y) of that frame's first pixel. It
    # returns None where there are no usable pixels.
    read: Callable[[Tile], tuple[Frame, Array] | None]
    zero_points: dict[int, ZeroPoint]
    band: str = ""  # The filter's name, as the header spells it.
    pointing: tuple[float, float] = (np.nan, np.nan)  # The telescope's RA and Dec, in degrees.
    follows_phase: bool = False  # Whether the PSF depends on a source's offset within its pixel.
    timing_note: str = ""  # A warning if the date of the exposure is not its midpoint.


def tiles_of(field: Field) -> list[Tile]:
    """Divide each chip of a field's image into tiles of nearly equal size."""
    side, tiles = _TILE_SIDE * field.psf_grid.cutout_size, []
    for chip, geometry in field.chips.items():
        y, x = (np.linspace(0, n, -(-n // side) + 1).astype(int).tolist() for n in geometry.shape)
        for j, i in np.ndindex(len(y) - 1, len(x) - 1):
            tiles.append(Tile(chip, x[i], y[j], x[i + 1], y[j + 1]))
    return tiles


@dataclass(frozen=True, eq=False)
class TileScene:
    """The fitted scene of a tile and its margin."""

    tile: Tile
    region: Tile  # The tile with its margin.
    frame: Frame
    scene: Scene
    shift: Array  # Add this to a canvas (x, y) to get the image's.
    corner: Array  # The image's (x, y) of the first pixel of `frame`.
    saturated: Scene  # The stars whose fluxes their wings gave; see `BrightStars.saturated_on`.
    n_steady: int = 0  # The scene's last sources are those, or have fluxes from another frame.
    # The canvas (x, y) and the expected flux of that other frame's sources that have changed.
    changed: Array = field(default_factory=lambda: np.zeros((0, 3)))

    @classmethod
    def empty(
        cls, field: Field, image: PhotometryImage, tile: Tile, bright: BrightStars
    ) -> "TileScene | None":
        """Read a tile, and start a scene that has no sources. Return None if it has no pixels."""
        region = tile.padded(round(_MARGIN * field.psf_grid.cutout_size), field.chips[tile.chip])
        if (pixels := image.read(region)) is None:
            return None
        (frame, corner), gap = pixels, field.psf_grid.cutout_centre
        first, size = np.array([region.left, region.bottom]), (region.right, region.top)
        regions = np.array([[tile.chip, *(first - corner), *(size - first)]])
        # The fit has its own model of errors that grow with the light, so the floors are removed.
        canvas = Canvas.from_regions(frame.with_star_noise(1, 0, 0), regions, gap)
        psf = replace(_scene_psf(field, tile, corner), wings=bright.wings)
        scene = Scene.empty(canvas, psf, frame.chips[tile.chip].noise.correlation)
        saturated = bright.saturated_on(scene, tile.chip, first - gap)
        return cls(tile, region, frame, scene, first - gap, corner, saturated)

    @property
    def coords(self) -> Array:
        """The (chip, x, y) of the scene's sources in the image, (n, 3)."""
        return np.insert(self.scene.positions + self.shift, 0, self.tile.chip, axis=1)

    @property
    def slope(self) -> float:
        """The variance that one unit of light adds to a pixel, in the canvas's units."""
        noise = self.frame.chips[self.tile.chip].noise
        return noise.photon_factor * noise.slope / self.scene.canvas.unit

    def fitted(self, known: Array = NO_SOURCES) -> "TileScene":
        """Mask cosmic rays, and then detect and fit sources in rounds on the residual image.

        `known` has the (chip, x, y, flux) of the sources of another frame. Those that have not
        changed keep their relative fluxes, so that a blend is divided alike in good and in bad
        seeing, as in ALLFRAME (Stetson 1994).
        """
        psf, canvas = self.scene.psf, replace(self.scene.canvas, mask=self.scene.canvas.mask.copy())
        mask_cosmic_rays(canvas, sharpness_limits(psf.mean, psf.psf_grid))
        held = self.saturated
        if len(held.flux):  # The errors of their model must not be detected as sources.
            errors = held.uncertainty + held.convolve_sources(_SATURATED_ERROR * psf.kernel())
            canvas = replace(canvas, variance=canvas.variance + errors**2)
        scene = replace(self.scene, canvas=canvas, sky=held.sky + held.model)
        known = known[known[:, 0] == self.tile.chip]
        gaps = KDTree(held.positions).query(known[:, 1:3] - self.shift)[0]
        known = known[gaps > _STEADY_RADIUS * psf.resolution]
        steady, changed = self._with_known_sources(scene, known)
        steady = replace(steady, sky=steady.sky - held.model)
        steady = steady.with_sources(held.positions, held.flux)
        tree = KDTree(steady.positions)
        # The steady sources are held as they are, so they count as part of the sky.
        scene = replace(changed, sky=steady.sky + steady.model).fit_step()
        for _ in range(_MAX_ROUNDS):
            count = len(scene.flux) + len(steady.flux)
            scene = scene.detect_and_fit(
                lambda new: tree.query(new)[0] > _STEADY_RADIUS * psf.resolution
            )
            if len(scene.flux) + len(steady.flux) <= (1 + _MIN_GROWTH) * count:
                break
        scene = replace(
            _merge_close_pairs(scene).fit_step(prune=False), sky=scene.sky - steady.model
        )
        scene = scene.with_sources(steady.positions, steady.flux)
        expected = np.column_stack([changed.positions, changed.flux])
        return replace(self, scene=scene, n_steady=len(steady.flux), changed=expected)

    def _with_known_sources(self, empty: Scene, known: Array) -> tuple[Scene, Scene]:
        """Scale the `known` sources to this frame, and split them into steady and changed ones."""
        positions = known[:, 1:3] - self.shift
        inside = (empty.canvas.clip_positions(positions) == positions).all(1)
        if not inside.any():
            return empty, empty
        positions, flux = positions[inside], known[inside, 3]
        brightest = np.argsort(-flux)[:_SCALING_STARS]
        filtered = convolve(empty.canvas.filled(), empty.matched_filter)
        if (scale := np.median(values_at(filtered, positions[brightest]) / flux[brightest])) <= 0:
            return empty, empty
        scene = empty.with_sources(positions, scale * flux).with_sky()
        # A free fit of the brightest sources refines the scale and the registration.
        free = scene.fit_step(prune=False).fit_step(prune=False)
        if len(free.flux):
            nearest = KDTree(free.positions).query(positions[brightest])[1]
            positions = positions + np.median(free.positions[nearest] - positions[brightest], 0)
            scale = np.median(free.flux[nearest] / flux[brightest])
        scene = replace(
            scene, positions=empty.canvas.clip_positions(positions), flux=scale * flux
        ).with_sky()
        change, light = (
            values_at(convolve(image, scene.matched_filter), scene.positions)
            for image in (scene.residual, scene.model)
        )
        noise = np.linalg.norm(scene.matched_filter) * np.sqrt(
            values_at(empty.canvas.variance, scene.positions)
        )
        changed = np.abs(change) > np.hypot(
            DETECTION_SIGMA * noise, _MAX_CHANGE * np.maximum(light, scene.flux)
        )
        return scene.subset(~changed), scene.subset(changed)


def _merge_close_pairs(scene: Scene) -> Scene:
    """Replace each unresolved pair by one source. An imperfect PSF can divide a star into two."""
    positions, flux = scene.positions.copy(), scene.flux.copy()
    kept = np.ones(len(flux), bool)
    for pair in map(
        list, sorted(KDTree(positions).query_pairs(_MERGE_WIDTHS * scene.psf.resolution))
    ):
        if kept[pair].all() and flux[pair].min() > 0:
            positions[pair], flux[pair] = (
                np.average(positions[pair], 0, flux[pair]),
                flux[pair].sum(),
            )
            kept[pair[1]] = False
    return scene if kept.all() else replace(scene, positions=positions, flux=flux).subset(kept)


def _scene_psf(field: Field, tile: Tile, corner: Array) -> PSF:
    """Approximate the field's mean PSF over a tile by a polynomial, which is quick to render."""
    low, high = np.array([[tile.left, tile.bottom], [tile.right - 1, tile.top - 1]])
    middle, half = (low + high) / 2, np.maximum((high - low) / 2, 1e-3)

    def terms(offsets: Array) -> Array:
        x, y = offsets.T
        return np.column_stack([x**0, x, y, x * y, x * x - 0.4, y * y - 0.4])

    # The terms are orthogonal on these nodes, so any of them can be dropped after the fit.
    nodes = (np.indices((3, 3)).reshape(2, -1).T - 1) * 0.6**0.5
    places = middle + half * nodes
    positions = [field.nearest_known(field.place(x, y, tile.chip)) for x, y in places]
    basis = np.tensordot(np.linalg.pinv(terms(nodes)), field.means(positions), 1)
    norms = np.linalg.norm(basis, axis=(1, 2))
    kept = (norms > _MIN_CURVATURE * norms[0]) | (np.arange(len(basis)) < 3)

    def functions(coords: Array) -> Array:
        return terms(((coords[:, 1:] + corner - middle) / half).clip(-1.5, 1.5))[:, kept]

    return PSF(field.psf_grid, basis[kept], functions, field.n_stars, error_scale=_PSF_ERROR_SCALE)
