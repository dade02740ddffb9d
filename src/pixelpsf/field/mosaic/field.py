"""A mosaic's PSF: each exposure's, at the source's own phase in it, carried through the drizzle."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import ClassVar

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.field.base import Field, Sampled
from pixelpsf.field.joint import JointField
from pixelpsf.field.mosaic.drizzler import Drizzler, InputFlags
from pixelpsf.field.mosaic.model import Mosaic
from pixelpsf.field.mosaic.pixmap import LocalPixmap, local_pixmaps
from pixelpsf.field.posterior import FieldPosterior, FieldStar
from pixelpsf.field.spatial import Site
from pixelpsf.field.wings import Wings
from pixelpsf.numerics.random import BalancedGenerator
from pixelpsf.psf.grid import PSF_CENTRE, Array, embed
from pixelpsf.psf.layout import Position

# In input pixels: an exposure's star is the source at a position if it lies this near.
_MATCH_RADIUS = 3.0
# Places that are tried between one that no exposure covers and the middle of the nearest.
_STEPS_INWARD = 12


@dataclass(eq=False, kw_only=True, repr=False)
class MosaicField(Field):
    """The posterior of the PSF over a mosaic.

    `PSF(u)` is what the mosaic would hold in a pixel centred `u` from the source.

    Attributes
    ----------
    field_of : Callable[[str], JointField]
        Gives a frame's field. Only those that cover a position are asked for.
    flags : dict
        The inputs' data-quality flags, by frame and chip.
    key : str
        Seeds the draws, with those of the exposures.
    """

    # What changes from one pixel to the next is the source's phase, which no polynomial follows.
    degree: ClassVar[int] = 3

    mosaic: Mosaic
    field_of: Callable[[str], JointField]
    flags: InputFlags
    key: str

    def on_detector(self, chip: int, x: float, y: float) -> Array:
        """Draw PSFs (n, 128, 128) at a 0-based pixel of the mosaic, before they are normalised."""
        return embed(self.sampled(Position(chip, x, y), PSF_CENTRE).draws)

    def without(self, star: int) -> Array:
        """Predict the PSF (128, 128) at one of the mosaic's own stars from the other stars."""
        return self.expected(self.mosaic.stars[star].x, self.mosaic.stars[star].y, unseen=True)

    def sampled(self, place: Position, reach: int, colour: float | None = None) -> Sampled:
        """Drizzle draws and modes of the inputs' PSFs, with draws of their residual shifts."""
        groups, drizzle = self._drizzler(*place[1:], reach)
        fractions = _weight_fractions([stamp.pixmap for stamp in drizzle.stamps])
        shifts = self._draw_shifts(fractions, len(next(iter(groups)).draws))
        samples: list[tuple[Array, Array]] = []
        for posterior, pixmaps in groups.items():
            own = np.array([fractions[pixmap] for pixmap in pixmaps])
            sites = [self._site(pixmap)._replace(colour=colour) for pixmap in pixmaps]
            samples += posterior.sample(sites, (self.key, *place), own)
        # Each input's draws and modes on its own pixels, and what its shifts add to the draws.
        images, input_modes, changes, totals = [], {}, [], []
        for stamp, (draws, modes) in zip(drizzle.stamps, samples, strict=True):
            wings = self._wings(stamp.pixmap, draws.mean(0))
            changes.append(wings.change_by_shift(stamp.x, stamp.y, *shifts[stamp.pixmap].T))
            draws, input_modes[stamp.pixmap] = wings.extend(draws, modes, stamp.x, stamp.y)
            images.append(draws + changes[-1])
            totals.append(wings.total)
        draws = drizzle(images)
        all_modes = []
        for pixmaps in groups.values():  # Each posterior's modes move its own exposures alone.
            all_modes.append(drizzle([m if p in pixmaps else None for p, m in input_modes.items()]))
        all_modes.append(drizzle(changes) / max(len(draws) - 1, 1) ** 0.5)
        total = np.dot(totals, [*fractions.values()])
        return Sampled(draws, np.concatenate(all_modes), float(total))

    def means(self, places: Sequence[Position]) -> Array:
        """Give the mean PSFs (places, 128, 128) at some (chip, x, y), without drawing any."""
        return np.array([self.expected(x, y) for _, x, y in places])

    def expected(self, x: float, y: float, unseen: bool = False) -> Array:
        """Drizzle the inputs' mean PSFs.

        Parameters
        ----------
        x, y : float
            The source, in the mosaic's 0-based pixels.
        unseen : bool
            Whether to leave out of the inputs' fields any star that is at this position.

        Returns
        -------
        ndarray
            (128, 128), with unit flux within `norm_radius`.
        """
        groups, drizzle = self._drizzler(x, y, PSF_CENTRE)
        psfs: list[Array] = []
        for posterior, pixmaps in groups.items():
            sites = list(map(self._site, pixmaps))
            star = _star_at(posterior, sites) if unseen else None
            if star is not None:
                sites = [site._replace(colour=star.site.colour) for site in sites]
            psfs += list(posterior.expected(sites, star and star.source))
        images = []
        for stamp, psf in zip(drizzle.stamps, np.array(psfs, np.float32)[:, None], strict=True):
            wings = self._wings(stamp.pixmap, psf[0])
            images.append(wings.extend(psf, psf[:0], stamp.x, stamp.y)[0])
        return self.psf_grid.normalise(embed(drizzle(images)[0]).astype(float), self.norm_radius)

    def nearest_known(self, place: Position) -> Position:
        """Move a (chip, x, y) that no input covers towards the nearest, until one covers it."""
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
        """A mosaic has one, whichever of the exposures' a table or `chip=` may name."""
        return 1

    def _drizzler(
        self, x: float, y: float, reach: int
    ) -> tuple[dict[FieldPosterior, list[LocalPixmap]], Drizzler]:
        """Group the inputs around a source by posterior, and set up a drizzler in that order."""
        pixmaps = local_pixmaps(self.mosaic, x, y, reach / self.oversampling)
        if not any(pixmap.on_chip for pixmap in pixmaps):
            raise InputError(f"no exposure covers ({x:g}, {y:g}) of {self.mosaic.name}")
        groups = defaultdict(list)
        for pixmap in pixmaps:
            groups[self.field_of(pixmap.exposure.frame).posterior].append(pixmap)
        pixmaps, place = list(chain(*groups.values())), np.array([x, y])
        return groups, Drizzler(self.mosaic, self.flags, pixmaps, place, self.psf_grid, reach)

    def _site(self, pixmap: LocalPixmap) -> Site:
        """Locate a source on an input's detector. One that is off the chip goes to its edge."""
        exposure, field = pixmap.exposure, self.field_of(pixmap.exposure.frame)
        geometry = exposure.chips[pixmap.chip]
        x, y = pixmap.position.clip(0, np.subtract(geometry.shape[::-1], 1)) + geometry.origin
        return Site(pixmap.chip, x, y, exposure.name if exposure.missing else field.exposure)

    def _wings(self, pixmap: LocalPixmap, mean: Array) -> Wings:
        field = self.field_of(pixmap.exposure.frame)
        return Wings(mean.astype(float), field.psf_grid, field.halos.get(pixmap.chip))

    def _draw_shifts(self, fractions: dict[LocalPixmap, float], n: int) -> dict[LocalPixmap, Array]:
        """Draw the error (n, 2) of each input's residual shift, in its own pixels.

        The source is where their light lands on average, so their weighted mean is zero.
        """
        shifts = {}
        for each in fractions:
            normals = BalancedGenerator(self.key, each.exposure.name)(n, 2).numpy()
            shifts[each] = each.shift_error * each.area**0.5 * normals
        common = np.tensordot([*fractions.values()], [*shifts.values()], 1)
        return {p: np.linalg.solve(p.jacobian, (shift - common).T).T for p, shift in shifts.items()}


def _weight_fractions(pixmaps: Sequence[LocalPixmap]) -> dict[LocalPixmap, float]:
    """Return each input's fraction of the weight at the source."""
    weights = {pixmap: pixmap.exposure.weight * pixmap.on_chip for pixmap in pixmaps}
    return {pixmap: weight / sum(weights.values()) for pixmap, weight in weights.items()}


def _star_at(posterior: FieldPosterior, sites: list[Site]) -> FieldStar | None:
    """Find the posterior's star that is at one of these sites, if any is."""
    for star in posterior.stars:
        for site in sites:
            same_chip = (star.site.exposure, star.site.chip) == (site.exposure, site.chip)
            if same_chip and np.hypot(star.site.x - site.x, star.site.y - site.y) < _MATCH_RADIUS:
                return star
    return None
