"""A mosaic's PSF: each exposure's, at the source's own phase in it, carried through the drizzle."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from pixelpsf.errors import InputError
from pixelpsf.field.base import Field, Place, Sampled
from pixelpsf.field.joint import JointField
from pixelpsf.field.posterior import FieldPosterior, Star
from pixelpsf.field.spatial import Site
from pixelpsf.field.wings import Wings
from pixelpsf.mosaic.drizzler import Drizzler
from pixelpsf.mosaic.landing import Flags, Landing, Stamp, landings
from pixelpsf.mosaic.model import Mosaic
from pixelpsf.numerics.random import BalancedGenerator
from pixelpsf.psf.raster import PSF_CENTRE, Array, embed

# A star of an exposure is the one at a place if it lies within this many of its pixels.
_SAME_STAR = 3.0
# Places that are tried between one that no exposure covers and the middle of the nearest.
_STEPS_INWARD = 12


class _Part(NamedTuple):
    """A PSF on one stamp's pixels. `slips` are what each draw's misalignment adds to it."""

    posterior: FieldPosterior
    draws: Array
    modes: Array
    slips: Array
    total: float


@dataclass(eq=False, kw_only=True, repr=False)
class MosaicField(Field):
    """`PSF(u)` is what the mosaic would hold in a pixel centred `u` from the source.

    Attributes
    ----------
    field_of : Callable[[str], JointField]
        Gives a frame's field. Only those that cover a position are asked for.
    key : str
        Fixes the draws, with those of the exposures.
    """

    # What changes from one pixel to the next is the source's phase, which no polynomial follows.
    degree: ClassVar[int] = 3

    mosaic: Mosaic
    field_of: Callable[[str], JointField]
    flags: Flags
    key: str

    def on_detector(self, chip: int, x: float, y: float) -> Array:
        return embed(self.sampled((chip, x, y), PSF_CENTRE).draws)

    def without(self, star: int) -> Array:
        """At one of the mosaic's own stars."""
        return self.expected(self.mosaic.stars[star].x, self.mosaic.stars[star].y, unseen=True)

    def sampled(self, place: Place, reach: int, colour: float | None = None) -> Sampled:
        groups, drizzle = self._drizzler(*place[1:], reach)
        stamps, fractions = iter(drizzle.stamps), _fractions(drizzle.stamps)
        parts: list[_Part] = []
        slips = self._slips(fractions, len(next(iter(groups)).draws))
        for posterior, members in groups.items():
            own = np.array([fractions[landing] for landing in members])
            sites = [self._site(landing)._replace(colour=colour) for landing in members]
            samples = posterior.sample(sites, (self.key, *place), own)
            parts += [self._in_stamp(posterior, next(stamps), slips, *sample) for sample in samples]
        draws = drizzle([part.draws + part.slips for part in parts])
        # Each posterior's modes move its own exposures alone.
        modes = [drizzle([p.modes if p.posterior is of else None for p in parts]) for of in groups]
        modes.append(drizzle([part.slips for part in parts]) / max(len(draws) - 1, 1) ** 0.5)
        total = np.dot([part.total for part in parts], [*fractions.values()])
        return Sampled(draws, np.concatenate(modes), float(total))

    def means(self, places: Sequence[Place]) -> Array:
        return np.array([self.expected(x, y) for _, x, y in places])

    def expected(self, x: float, y: float, unseen: bool = False) -> Array:
        """The mean PSF (128, 128); if `unseen`, as if no exposure's star there had been fitted."""
        groups, drizzle = self._drizzler(x, y, PSF_CENTRE)
        psfs: list[Array] = []
        for posterior, members in groups.items():
            sites = list(map(self._site, members))
            star = _star_at(posterior, sites) if unseen else None
            if star is not None:
                sites = [site._replace(colour=star.site.colour) for site in sites]
            psfs += list(posterior.expected(sites, star and star.source))
        images = []
        for stamp, psf in zip(drizzle.stamps, np.array(psfs, np.float32)[:, None], strict=True):
            images.append(self._wings(stamp, psf[0]).extend(psf, psf[:0], stamp.x, stamp.y)[0])
        return self.raster.normalise(embed(drizzle(images)[0]).astype(float), self.norm_radius)

    def nearest_known(self, place: Place) -> Place:
        """Where no exposure reaches, the first place on the way to the nearest that one does."""
        chip, start = place[0], np.array(place[1:])
        arrays = [array for layer in self.mosaic.layers for array in layer.chips.values()]
        on_sky = (array.to_sky(*np.divide(array.shape[::-1], 2)[:, None]) for array in arrays)
        middles = np.array([self.mosaic.geometry.project(*sky) for sky in on_sky])[..., 0]
        goal = middles[np.hypot(*(middles - start).T).argmin()]
        for x, y in np.linspace(start, goal, _STEPS_INWARD):
            if landings(self.mosaic, x, y):
                break
        return chip, x, y

    def _chip(self, chip: int | None) -> int:
        """A mosaic has one, whichever of the exposures' a table or `chip=` may name."""
        return 1

    def _drizzler(
        self, x: float, y: float, reach: int
    ) -> tuple[dict[FieldPosterior, list[Landing]], Drizzler]:
        """The exposures around a place by their posteriors, and a drizzler in that order."""
        found, groups = landings(self.mosaic, x, y, reach / self.oversampling), defaultdict(list)
        if not any(landing.on_chip for landing in found):
            raise InputError(f"no exposure covers ({x:g}, {y:g}) of {self.mosaic.name}")
        for landing in found:
            groups[self.field_of(landing.layer.frame).posterior].append(landing)
        found = [landing for members in groups.values() for landing in members]
        return groups, Drizzler(
            self.mosaic, self.flags, found, np.array([x, y]), self.raster, reach
        )

    def _site(self, landing: Landing) -> Site:
        layer, field = landing.layer, self.field_of(landing.layer.frame)
        geometry = layer.chips[landing.chip]
        x, y = landing.position.clip(0, np.subtract(geometry.shape[::-1], 1)) + geometry.origin
        return Site(landing.chip, x, y, layer.name if layer.missing else field.exposure)

    def _wings(self, stamp: Stamp, mean: Array) -> Wings:
        field = self.field_of(stamp.landing.layer.frame)
        return Wings(mean.astype(float), field.raster, field.halos.get(stamp.landing.chip))

    def _slips(self, fractions: dict[Landing, float], n: int) -> dict[Landing, Array]:
        """Draws (n, 2) of each exposure's misalignment, in its own pixels. The source is where
        their light lands on average, so they sum to nothing."""
        slips = {
            each: each.uncertainty
            * each.area**0.5
            * BalancedGenerator(self.key, each.layer.name)(n, 2).numpy()
            for each in fractions
        }
        common = np.tensordot([*fractions.values()], [*slips.values()], 1)
        return {
            each: np.linalg.solve(each.to_mosaic, (slip - common).T).T
            for each, slip in slips.items()
        }

    def _in_stamp(
        self,
        posterior: FieldPosterior,
        stamp: Stamp,
        slips: dict[Landing, Array],
        draws: Array,
        modes: Array,
    ) -> _Part:
        wings = self._wings(stamp, draws.mean(0))
        changes = wings.change_by_shift(stamp.x, stamp.y, *slips[stamp.landing].T)
        return _Part(posterior, *wings.extend(draws, modes, stamp.x, stamp.y), changes, wings.total)


def _fractions(stamps: Sequence[Stamp]) -> dict[Landing, float]:
    """Of the weight at the source."""
    weights = {s.landing: s.landing.layer.weight * s.landing.on_chip for s in stamps}
    return {landing: weight / sum(weights.values()) for landing, weight in weights.items()}


def _star_at(posterior: FieldPosterior, sites: list[Site]) -> Star | None:
    """The star that is at one of these sites, if any is."""
    for star in posterior.stars:
        for site in sites:
            same_chip = (star.site.exposure, star.site.chip) == (site.exposure, site.chip)
            if same_chip and np.hypot(star.site.x - site.x, star.site.y - site.y) < _SAME_STAR:
                return star
    return None
