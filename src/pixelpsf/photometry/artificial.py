"""Artificial-star tests, which measure completeness and bias (Stetson & Harris 1988).

Stars of known flux are added to the image a few at a time, so that they barely change its crowding.
They are then detected and measured in the same way as the sources of `measure=all`.
"""

from dataclasses import replace

import numpy as np
from astropy.table import Table, vstack
from scipy.spatial import KDTree

from pixelpsf.errors import InputError
from pixelpsf.images.cutout import INVALID, OFF_FRAME, SATURATED
from pixelpsf.photometry.photometer import Photometer
from pixelpsf.photometry.table import has_flux
from pixelpsf.photometry.tiles import Tile, TileScene
from pixelpsf.psf.grid import Array

# The range of the added stars' signal to the sky's noise, in which their fluxes are log-uniform.
_SNR_RANGE = (2.0, 1000.0)
# Stars that are added at the same time are at least this many stamp half-widths apart.
_MIN_SEPARATION = 3
# A star is recovered if a source lies within this many PSF widths (or one pixel) of its position,
# and has its flux to within this factor. A brighter source is a real star that it fell on.
_MATCH_WIDTHS, _MAX_FLUX_RATIO = 0.5, 2.0
_NOT_FOUND = "not_found"
_MEASURED = ("x", "y", "flux", "flux_err")


def recover_artificial_stars(photometer: Photometer, count: int, seed: int) -> Table:
    """Add `count` stars at random positions, and tabulate their true and measured values."""
    areas = np.array([(t.right - t.left) * (t.top - t.bottom) for t in photometer.tiles])
    counts = np.random.default_rng(seed).multinomial(count, areas / areas.sum())

    def test_tile(tile: Tile) -> list[Table]:
        index = photometer.tiles.index(tile)
        empty = photometer.empty_scene(tile) if counts[index] else None
        if empty is None:
            return []
        rng = np.random.default_rng([seed, index])
        rounds = _rounds(
            _positions(empty, counts[index], rng), _MIN_SEPARATION * photometer.halves[0]
        )
        return [_test(photometer, empty, positions, rng) for positions in rounds]

    tables = [table for tile in photometer.map_tiles(test_tile) for table in tile]
    if not tables:
        raise InputError("the image has no usable pixels on which to add artificial stars")
    return vstack(tables)


def _positions(empty: TileScene, count: int, rng: np.random.Generator) -> Array:
    """Draw the image's (x, y) of stars, uniformly over the pixels of a tile that have data."""
    tile = empty.tile
    mask = empty.scene.canvas.mask[tile.window(*empty.shift)]
    pixels = np.argwhere(mask & (INVALID | OFF_FRAME) == 0)[:, ::-1] + (tile.left, tile.bottom)
    return rng.choice(pixels, count) + rng.uniform(-0.5, 0.5, (count, 2)) if len(pixels) else pixels


def _rounds(positions: Array, separation: float) -> list[Array]:
    """Divide positions (n, 2) into sets whose members are at least `separation` apart."""
    rounds: list[list[Array]] = []
    for position in positions:
        apart = (r for r in rounds if np.hypot(*(np.array(r) - position).T).min() >= separation)
        if (members := next(apart, None)) is None:
            rounds.append(members := [])
        members.append(position)
    return list(map(np.array, rounds))


def _test(
    photometer: Photometer, empty: TileScene, positions: Array, rng: np.random.Generator
) -> Table:
    """Add stars at some (x, y) of the image, and match them to the sources that are then found."""
    canvas, psf, (low, high) = empty.scene.canvas, photometer.psf, np.log(_SNR_RANGE)
    flux = np.exp(rng.uniform(low, high, len(positions))) / np.linalg.norm(psf.kernel())
    flux *= np.sqrt(empty.scene.correlation.sum())
    light = _draw(photometer, empty, positions, flux, rng)
    photons = empty.slope * light.clip(0)
    light += canvas.light + np.sqrt(photons) * rng.standard_normal(light.shape, np.float32)
    chip, mask = empty.frame.chips[empty.tile.chip], canvas.mask.copy()
    if chip.saturation is not None:
        mask[light * canvas.unit + np.median(chip.sky.values) > chip.saturation] |= SATURATED
    canvas = replace(canvas, light=light, variance=canvas.variance + photons, mask=mask)
    scene = replace(empty, scene=replace(empty.scene, canvas=canvas)).fitted()
    found = photometer.measure_detected(scene, near=positions)

    table = Table({"chip": np.full(len(flux), empty.tile.chip)})
    table["x_true"], table["y_true"] = positions.T
    table["flux_true"] = flux * canvas.unit
    radius = max(_MATCH_WIDTHS * psf.resolution, 1)
    tree = KDTree(np.column_stack([found["x"], found["y"]]))
    nearest = tree.query(positions, distance_upper_bound=radius)[1]
    table["status"] = np.append(found["status"], _NOT_FOUND)[nearest]
    for name in _MEASURED:
        table[name] = np.append(found[name], np.nan)[nearest]
    ratios = np.where(has_flux(table), table["flux"] / table["flux_true"], 0)
    table["recovered"] = (ratios > 1 / _MAX_FLUX_RATIO) & (ratios < _MAX_FLUX_RATIO)
    return table


def _draw(
    photometer: Photometer,
    empty: TileScene,
    positions: Array,
    flux: Array,
    rng: np.random.Generator,
) -> Array:
    """Draw stars on a canvas. Each has its own draw of the PSF, to include the PSF's errors."""
    field, chip, half = photometer.field, empty.tile.chip, photometer.field.psf_grid.cutout_centre
    light = np.zeros_like(empty.scene.canvas.light)
    for position, amount in zip(positions, flux, strict=True):
        _, *covered = field.nearest_known(field.place(position[0], position[1], chip))
        x, y = np.subtract(covered, field.chips[chip].origin)
        modes = photometer.psfs.uncertainty(field, chip, x, y, np.nan)[0][:-1]
        psf = field.means([field.place(x, y, chip)])[0] + np.tensordot(
            rng.standard_normal(len(modes)), modes, 1
        )
        pixels = np.rint(position - empty.shift).astype(int)[:, None] + np.arange(1 - half, half)
        columns, rows = field.psf_grid.cubic_weights(pixels - (position - empty.shift)[:, None])
        light[np.ix_(pixels[1], pixels[0])] += amount * rows @ psf @ columns.T
    return light
