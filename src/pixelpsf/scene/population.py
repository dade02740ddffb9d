"""The candidates among a scene's sources: which lie on the stellar locus, and which are best."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pixelpsf.images.geometry import Geometry
from pixelpsf.psf.grid import Array
from pixelpsf.scene.locus import LOCUS_FUNCTIONS, Locus, fit_locus, normal_logpdf
from pixelpsf.scene.peaks import convolve, values_at
from pixelpsf.scene.psf_model import PSF, spatial_functions
from pixelpsf.scene.scene import Scene
from pixelpsf.scene.shapes import Shapes, measure_shapes

# What is no star is the PSF widened by one of these log sizes, or is one of the few sharper things.
# Its shape terms then have these means and standard deviations, in proportion to that size.
_WIDENINGS = np.array([-0.3, 0.05, 0.1, 0.2, 0.4, 0.8])[:, None, None]
_MEANS, _SIGMAS = np.array([1, 0, 0, 1.8]), np.array([0.4, 0.4, 0.4, 1.0])
# The locus starts from sources within so many sigma of the first PSF, and from this sharper part.
_START_SIGMA, _SHARPER_FRACTION = 3.0, 0.6
# In the PSF's resolutions: a neighbour counts by half if its light comes this near to a source's.
_CROWDING_REACH = 2.5
# Subtracting a neighbour leaves about this fraction of its light; and no star is better than this.
_SUBTRACTION_ERROR, _MIN_ERROR = 0.1, 0.002
# A source with a greater fraction of its light under masks does not define the locus.
_MAX_MASKED = 0.3
# The best stars are taken in turn from this many zones of a chip, along each axis.
_ZONES = 3


def _non_stellar_logpdf(offsets: Array, variances: Array) -> Array:
    """Evaluate the mixture density of sources that are no stars, at offsets from the locus."""
    each = normal_logpdf(offsets - _WIDENINGS * _MEANS, variances + (_WIDENINGS * _SIGMAS) ** 2)
    return np.logaddexp.reduce(each) - np.log(len(each))


@dataclass(frozen=True, eq=False)
class Population:
    """A scene's candidates for stars, or *members*, with their shapes and their stellar locus.

    Attributes
    ----------
    scene : Scene
        The fitted scene.
    sources : ndarray
        (n,), each member's index among the scene's sources.
    chips : dict[int, Geometry]
        The frame's chips.
    first : PSF
        The first PSF, to which the shape terms refer.
    shape_sigma : ndarray
        (4,), the prior standard deviation of the stars' mean shape terms.
    known : ndarray
        (n,), which members are already thought to be stars.
    """

    scene: Scene
    sources: Array
    chips: dict[int, Geometry]
    first: PSF
    shape_sigma: Array
    known: Array

    @cached_property
    def shapes(self) -> Shapes:
        """The members' measured shapes."""
        return measure_shapes(self.scene, self.sources, self.first)

    @property
    def places(self) -> Array:
        """The members' (chip, x, y), (n, 3)."""
        return self.scene.places[self.sources]

    @cached_property
    def crowding(self) -> tuple[Array, Array]:
        """The flux near each member, and the flux near a typical place, both over its own."""
        scene, psf = self.scene, self.scene.psf
        half = 2 * psf.psf_grid.cutout_centre - 1
        radii = np.hypot(*np.indices((2 * half + 1,) * 2) - half) / psf.resolution
        core = psf.kernel() * (psf.kernel() > psf.mean.max() / 5)
        kernel = convolve(
            convolve(1 / (1 + (radii / _CROWDING_REACH) ** 8), core), core[::-1, ::-1]
        )
        image = scene.convolve_sources(kernel / kernel[half, half])
        flux = scene.flux[self.sources]
        usual = np.median(image[::5, ::5][scene.good[::5, ::5]])
        return values_at(image, scene.positions[self.sources]) / flux - 1, usual / flux

    @cached_property
    def locus(self) -> Locus:
        """The likelier of the stellar loci that two choices of first stars lead to."""
        terms, errors = self.shapes.terms, self.shapes.errors
        functions = spatial_functions(self.chips, self.places, LOCUS_FUNCTIONS)(self.places)
        near = (np.abs(terms) / np.hypot(self.shape_sigma, errors)).max(1) < _START_SIGMA
        start = self.known if self.known.any() else near
        eligible = (self.shapes.masked < _MAX_MASKED) & (self.crowding[0] < 1)
        # A compact galaxy among a few stars would excuse itself, so the widest are first left out.
        width = terms[:, 0] + terms[:, 3]
        sharper = width <= np.quantile(width[start] if start.any() else 0, _SHARPER_FRACTION)
        fit = partial(fit_locus, terms, errors, self.shapes.snr, functions)
        starts = start, start & sharper
        loci = (fit(stars, eligible, _non_stellar_logpdf, self.shape_sigma) for stars in starts)
        return max(loci, key=lambda locus: locus.log_odds if locus.stars.any() else -np.inf)

    def best_first(self, chosen: Array) -> Array:
        """Sort the indices of the `chosen` members by the error that each leaves in the PSF."""
        errors = np.hypot(1 / self.shapes.snr.clip(1), _SUBTRACTION_ERROR * self.crowding[0])
        errors = np.hypot(errors, _MIN_ERROR) / (1 - self.shapes.masked.clip(max=0.9)) ** 4
        errors *= np.sqrt(self.shapes.chi2.clip(1))
        order = np.flatnonzero(chosen)[np.argsort(errors[chosen], kind="stable")]
        # A star tells less in a zone that has better ones.
        chip, x, y = self.places[order].T
        size = np.max([geometry.shape for geometry in self.chips.values()], axis=0) / _ZONES
        zone = (chip * _ZONES + y // size[0]) * _ZONES + x // size[1]
        by_zone = np.argsort(zone, kind="stable")
        rank = np.empty(len(order))
        rank[by_zone] = np.arange(len(order)) - np.searchsorted(zone[by_zone], zone[by_zone])
        return order[np.argsort(errors[order] * (1 + rank / 4) ** 0.5, kind="stable")]
