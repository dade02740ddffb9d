"""The PSF of a mosaic: each exposure's PSF, at the source's pixel phase, drizzled together."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import ClassVar

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.field.base import Field
from pixelpsf.field.joint import JointField
from pixelpsf.field.mosaic.drizzler import Drizzler, InputFlags
from pixelpsf.field.mosaic.model import Mosaic
from pixelpsf.field.mosaic.pixmap import LocalPixmap, local_pixmaps
from pixelpsf.field.posterior import FieldPosterior, FieldStar
from pixelpsf.field.spatial import Observation
from pixelpsf.field.wings import Wings
from pixelpsf.numerics.random import BalancedGenerator
from pixelpsf.psf.draws import PSFDraws
from pixelpsf.psf.grid import PSF_CENTRE, Array, embed
from pixelpsf.psf.growth import growth_radii
from pixelpsf.psf.layout import Position

# Maximum distance, in input pixels, at which a fitted star is identified with a mosaic position.
_MATCH_RADIUS = 3.0
# Number of positions tried between an uncovered position and the centre of the nearest chip.
_STEPS_INWARD = 12


@dataclass(eq=False, kw_only=True, repr=False)
class MosaicField(Field):
    """The posterior of the PSF over a mosaic.

    `PSF(u)` is the value that a mosaic pixel would have if it were centred `u` from the source.
    """

    # The export polynomial's degree is low, since no polynomial can follow the pixel-phase changes.
    degree: ClassVar[int] = 3

    mosaic: Mosaic
    field_of: Callable[[str], JointField]  # Returns a frame's field. Called only for frames in use.
    flags: InputFlags
    key: str  # The random seed of the per-star deviations and residual shifts.

    def on_detector(self, chip: int, x: float, y: float) -> Array:
        """Draw unnormalised PSFs (n, 128, 128) at a 0-based position on the mosaic."""
        return embed(self._unnormalised(Position(chip, x, y), PSF_CENTRE).psf)

    def without(self, star: int) -> Array:
        """Predict the PSF (128, 128) at one of the mosaic's own stars from the other stars."""
        return self.expected(self.mosaic.stars[star].x, self.mosaic.stars[star].y, unseen=True)

    def _unnormalised(
        self, position: Position, reach: int, colour: float | None = None
    ) -> PSFDraws:
        """Drizzle the draws and modes of the input PSFs, including random alignment errors."""
        groups, drizzle = self._drizzler(*position[1:], reach)
        fractions = _weight_fractions([stamp.pixmap for stamp in drizzle.stamps])
        shifts = self._draw_shifts(fractions, len(next(iter(groups)).draws))
        samples: list[tuple[Array, Array]] = []
        for posterior, pixmaps in groups.items():
            weights = np.array([fractions[pixmap] for pixmap in pixmaps])
            observations = [self._observation(pixmap, colour) for pixmap in pixmaps]
            samples += posterior.sample(observations, (self.key, *position), weights)
        # Resample each input's draws and modes on its pixels, and apply the shifts to the draws.
        images, input_modes, changes, growth = [], {}, [], np.zeros(1)
        radii = growth_radii(self.psf_grid)
        for stamp, (draws, modes) in zip(drizzle.stamps, samples, strict=True):
            wings = self._input_wings(stamp.pixmap, draws.mean(0))
            in_input = radii / stamp.pixmap.area**0.5, growth_radii(wings.psf_grid)
            curves = np.array([np.interp(*in_input, curve) for curve in wings.growth(draws)])
            growth = growth + fractions[stamp.pixmap] * curves
            changes.append(wings.change_by_shift(stamp.x, stamp.y, *shifts[stamp.pixmap].T))
            draws, input_modes[stamp.pixmap] = wings.extend(draws, modes, stamp.x, stamp.y)
            images.append(draws + changes[-1])
        draws = drizzle(images)
        all_modes = []
        for pixmaps in groups.values():  # A posterior's modes affect only the exposures it fits.
            all_modes.append(drizzle([m if p in pixmaps else None for p, m in input_modes.items()]))
        all_modes.append(drizzle(changes) / max(len(draws) - 1, 1) ** 0.5)
        return self._as_draws(draws, np.concatenate(all_modes), growth, position)

    def means(self, places: Sequence[Position], colour: float | None = None) -> Array:
        """Return the mean PSFs (n, 128, 128) at n positions (chip, x, y), without drawing."""
        return np.array([self.expected(x, y, colour=colour) for _, x, y in places])

    def expected(
        self, x: float, y: float, unseen: bool = False, colour: float | None = None
    ) -> Array:
        """Return the mean PSF (128, 128) at the mosaic's (x, y), normalised within `norm_radius`.

        If `unseen` is true, a star at this position is first left out of the inputs' fields.
        """
        groups, drizzle = self._drizzler(x, y, PSF_CENTRE)
        psfs: list[Array] = []
        for posterior, pixmaps in groups.items():
            observations = [self._observation(pixmap, colour) for pixmap in pixmaps]
            star = _star_at(posterior, observations) if unseen else None
            if star is not None:
                observations = [o._replace(colour=star.observation.colour) for o in observations]
            psfs += list(posterior.expected(observations, star and star.source))
        images = []
        for stamp, psf in zip(drizzle.stamps, np.array(psfs, np.float32)[:, None], strict=True):
            wings = self._input_wings(stamp.pixmap, psf[0])
            images.append(wings.extend(psf, psf[:0], stamp.x, stamp.y)[0])
        return self.psf_grid.normalise(embed(drizzle(images)[0]).astype(float), self.norm_radius)

    def _without_stars_near(self, position: Position, radius: float) -> Field:
        observations = defaultdict(list)
        for pixmap in local_pixmaps(self.mosaic, *position[1:]):
            observations[self.field_of(pixmap.exposure.frame).posterior].append(
                self._observation(pixmap)
            )
        left_out = {each: each.sources_near(seen, radius) for each, seen in observations.items()}
        reduced = {each: each.without(sources) for each, sources in left_out.items() if sources}

        def field_of(name: str) -> JointField:
            field = self.field_of(name)
            return replace(field, posterior=reduced.get(field.posterior, field.posterior))

        n_stars = sum(reduced.get(each, each).n_stars for each in observations)
        return replace(self, field_of=field_of, n_stars=n_stars) if reduced else self

    def nearest_known(self, place: Position) -> Position:
        """Move a position towards the centre of the nearest input chip until an input covers it."""
        chip, start = place[0], np.array(place[1:])
        arrays = [array for each in self.mosaic.inputs for array in each.chips.values()]
        on_sky = (array.to_sky(*np.divide(array.shape[::-1], 2)[:, None]) for array in arrays)
        middles = np.array([self.mosaic.geometry.project(*sky) for sky in on_sky])[..., 0]
        goal = middles[np.hypot(*(middles - start).T).argmin()]
        for x, y in np.linspace(start, goal, _STEPS_INWARD):
            if local_pixmaps(self.mosaic, x, y):
                break
        return Position(chip, x, y)

    def _chip(self, chip: int | None) -> int:
        """Return 1, the mosaic's only chip, even if the caller names a chip of an exposure."""
        return 1

    def _drizzler(
        self, x: float, y: float, reach: int
    ) -> tuple[dict[FieldPosterior, list[LocalPixmap]], Drizzler]:
        """Group the inputs around a source by posterior, and build a `Drizzler` in that order."""
        pixmaps = local_pixmaps(self.mosaic, x, y, reach / self.oversampling)
        if not any(pixmap.on_chip for pixmap in pixmaps):
            raise InputError(f"no exposure covers ({x:g}, {y:g}) of {self.mosaic.name}")
        groups = defaultdict(list)
        for pixmap in pixmaps:
            groups[self.field_of(pixmap.exposure.frame).posterior].append(pixmap)
        pixmaps, source = list(chain(*groups.values())), np.array([x, y])
        return groups, Drizzler(self.mosaic, self.flags, pixmaps, source, self.psf_grid, reach)

    def _observation(self, pixmap: LocalPixmap, colour: float | None = None) -> Observation:
        """Locate a source on an input's detector, clipping the position to the chip's edges."""
        exposure, field = pixmap.exposure, self.field_of(pixmap.exposure.frame)
        geometry = exposure.chips[pixmap.chip]
        x, y = pixmap.position.clip(0, np.subtract(geometry.shape[::-1], 1)) + geometry.origin
        label: int | str = exposure.name if exposure.missing else field.exposure
        return Observation(Position(pixmap.chip, x, y), label, colour)

    def _input_wings(self, pixmap: LocalPixmap, mean: Array) -> Wings:
        return self.field_of(pixmap.exposure.frame)._wings(mean, pixmap.chip)

    def _draw_shifts(self, fractions: dict[LocalPixmap, float], n: int) -> dict[LocalPixmap, Array]:
        """Draw the errors (n, 2) of each input's residual shift, in input pixels."""
        shifts = {}
        for each in fractions:
            normals = BalancedGenerator(self.key, each.exposure.name)(n, 2).numpy()
            shifts[each] = each.shift_error * each.area**0.5 * normals
        # Remove the weighted mean error, since the combined light defines the source position.
        common = np.tensordot([*fractions.values()], [*shifts.values()], 1)
        return {p: np.linalg.solve(p.jacobian, (shift - common).T).T for p, shift in shifts.items()}


def _weight_fractions(pixmaps: Sequence[LocalPixmap]) -> dict[LocalPixmap, float]:
    """Return each input's fraction of the total drizzle weight at the source."""
    weights = {pixmap: pixmap.exposure.weight * pixmap.on_chip for pixmap in pixmaps}
    return {pixmap: weight / sum(weights.values()) for pixmap, weight in weights.items()}


def _star_at(posterior: FieldPosterior, observations: list[Observation]) -> FieldStar | None:
    """Return the fitted star that coincides with any of the observations, or None."""
    for star in posterior.stars:
        position = star.observation.position
        for (chip, x, y), exposure, _ in observations:
            same_chip = (star.observation.exposure, position.chip) == (exposure, chip)
            if same_chip and np.hypot(position.x - x, position.y - y) < _MATCH_RADIUS:
                return star
    return None
