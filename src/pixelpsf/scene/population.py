"""Some of a scene's sources, seen as a population: which are stars, and which the best."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pixelpsf.images.geometry import Geometry
from pixelpsf.psf.model import PSF, spatial_functions
from pixelpsf.psf.raster import Array
from pixelpsf.scene.locus import Locus, Shapes, fit_locus, log_normal
from pixelpsf.scene.peaks import spread, values_at
from pixelpsf.scene.scene import Scene
from pixelpsf.scene.shapes import Measures, measure_shapes

# What is no star is the PSF widened by one of these log sizes, or is one of the few sharper things.
# Its terms then have these means and standard deviations, in proportion to that size.
_WIDENINGS = np.array([-0.3, 0.05, 0.1, 0.2, 0.4, 0.8])[:, None, None]
_MEANS, _SPREADS = np.array([1, 0, 0, 1.8]), np.array([0.4, 0.4, 0.4, 1.0])
# A star whose terms are within this many sigma of the first PSF's is a start for the locus.
_NEAR = 3.0
_SHARPER_FRACTION = 0.6
# A neighbour counts by half if its light comes within this many resolutions of a source's.
_CROWDING_REACH = 2.5
# Subtracting a neighbour leaves about this fraction of its light; and nothing is better than this.
_SUBTRACTION_ERROR, _LEAST_ERROR = 0.1, 0.002
# A source with a greater fraction of its light under masks does not define the locus.
_MOST_LOST = 0.3
# The best stars are taken in turn from this many parts of a chip, along each axis.
_PARTS = 3


def _others(offsets: Array, variances: Array) -> Array:
    each = log_normal(offsets - _WIDENINGS * _MEANS, variances + (_WIDENINGS * _SPREADS) ** 2)
    return special.logsumexp(each, 0) - np.log(len(each))


@dataclass(frozen=True, eq=False)
class Population:
    """A scene's candidates for stars, with their shapes and their stellar locus.

    Attributes
    ----------
    sources : ndarray
        (n,) indices among the scene's.
    first : PSF
        The PSF that was expected, to which the sources' terms refer.
    allowed : ndarray
        (4,) by how much the stars' mean terms may differ from that PSF's.
    known : ndarray
        (n,) those that are already thought to be stars.
    """

    scene: Scene
    sources: Array
    chips: dict[int, Geometry]
    first: PSF
    allowed: Array
    known: Array

    @cached_property
    def measures(self) -> Measures:
        return measure_shapes(self.scene, self.sources, self.first)

    @property
    def places(self) -> Array:
        return self.scene.places[self.sources]

    @cached_property
    def crowding(self) -> tuple[Array, Array]:
        """The flux of each one's neighbours over its own; and the same for a random place."""
        scene, psf = self.scene, self.scene.psf
        half = 2 * psf.raster.cutout_centre - 1
        radii = np.hypot(*np.indices((2 * half + 1,) * 2) - half) / psf.resolution
        core = psf.kernel() * (psf.kernel() > psf.mean.max() / 5)
        kernel = spread(spread(1 / (1 + (radii / _CROWDING_REACH) ** 8), core), core[::-1, ::-1])
        image = scene.points(kernel / kernel[half, half])
        flux = scene.flux[self.sources]
        usual = np.median(image[::5, ::5][scene.good[::5, ::5]])
        return values_at(image, scene.positions[self.sources]) / flux - 1, usual / flux

    @cached_property
    def locus(self) -> Locus:
        terms, errors = self.measures.terms, self.measures.errors
        functions = spatial_functions(self.chips, self.places, 14)(self.places)
        near = (np.abs(terms) / np.hypot(self.allowed, errors)).max(1) < _NEAR
        start = self.known if self.known.any() else near
        eligible = (self.measures.lost[:, -1] < _MOST_LOST) & (self.crowding[0] < 1)
        shapes = Shapes(terms, errors, functions, self.measures.snr)
        # A compact galaxy among a few stars would excuse itself, so the widest are first left out.
        wider = terms[:, 0] + terms[:, 3]
        sharper = start & (
            wider <= np.quantile(wider[start] if start.any() else 0, _SHARPER_FRACTION)
        )
        loci = (
            fit_locus(shapes, each, eligible, _others, self.allowed) for each in (start, sharper)
        )
        return max(loci, key=lambda locus: locus.log_odds if locus.stars.any() else -np.inf)

    def best_first(self, chosen: Array) -> Array:
        """The indices of those `chosen`, by the error that each leaves in the PSF near it."""
        snr, lost = self.measures.snr.clip(1), self.measures.lost[:, -1]
        errors = np.hypot(1 / snr, _SUBTRACTION_ERROR * self.crowding[0])
        errors = np.hypot(errors, _LEAST_ERROR) / (1 - lost.clip(max=0.9)) ** 4
        errors *= np.sqrt(self.measures.chi2.clip(1))
        order = np.flatnonzero(chosen)[np.argsort(errors[chosen], kind="stable")]
        # A star tells less where better ones already do.
        chip, x, y = self.places[order].T
        size = np.max([geometry.shape for geometry in self.chips.values()], axis=0) / _PARTS
        part = (chip * _PARTS + y // size[0]) * _PARTS + x // size[1]
        by_part = np.argsort(part, kind="stable")
        rank = np.empty(len(order))
        rank[by_part] = np.arange(len(order)) - np.searchsorted(part[by_part], part[by_part])
        return order[np.argsort(errors[order] * (1 + rank / 4) ** 0.5, kind="stable")]
