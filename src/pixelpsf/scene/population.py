"""Measure the shapes of the fitted candidates, fit their stellar locus, and rank the stars."""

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

# Non-stellar sources are modelled as the PSF widened by one of these log sizes (negative for
# sharper sources). Their (log size, e1, e2, halo) have means and sigmas of these multiples of it.
_WIDENINGS = np.array([-0.3, 0.05, 0.1, 0.2, 0.4, 0.8])[:, None, None]
_MEANS, _SIGMAS = np.array([1, 0, 0, 1.8]), np.array([0.4, 0.4, 0.4, 1.0])
# The stellar-locus fit starts from the sources within this many sigma of the initial PSF's shape. A
# second fit starts from only this fraction of them, the sharpest.
_START_SIGMA, _SHARPER_FRACTION = 3.0, 0.6
# If no group of stars is probable, one that has this many times the signal to noise is preferred.
_OUTSHINING = 5
# The separation, in units of `PSF.resolution`, at which a neighbour has half weight in `crowding`.
_CROWDING_REACH = 2.5
# For ranking: the fraction of a neighbour's flux left after subtraction, and the minimum PSF error.
_SUBTRACTION_ERROR, _MIN_ERROR = 0.1, 0.002
# A source with more than this fraction of its light masked is excluded from the stellar locus.
_MAX_MASKED = 0.3
# To spread the best stars over a chip, ranking divides each axis into this many zones.
_ZONES = 3


def _non_stellar_logpdf(offsets: Array, variances: Array) -> Array:
    """Return the log mixture density of non-stellar sources, at shape offsets from the locus."""
    each = normal_logpdf(offsets - _WIDENINGS * _MEANS, variances + (_WIDENINGS * _SIGMAS) ** 2)
    return np.logaddexp.reduce(each) - np.log(len(each))


@dataclass(frozen=True, eq=False)
class Population:
    """The n fitted sources that are candidate stars (*members*), with shapes and stellar locus."""

    scene: Scene
    sources: Array  # (n,) indices of the candidate stars among the scene's sources.
    chips: dict[int, Geometry]
    first: PSF  # The initial PSF, relative to which (log size, e1, e2, halo) are measured.
    shape_sigma: Array  # (4,) prior sigmas of the stars' mean (log size, e1, e2, halo).
    known: Array  # (n,) booleans that mark the candidates already identified as stars.

    @cached_property
    def shapes(self) -> Shapes:
        return measure_shapes(self.scene, self.sources, self.first)

    @property
    def coords(self) -> Array:
        """The (chip, x, y) of each candidate star, (n, 3)."""
        return self.scene.coords[self.sources]

    @cached_property
    def crowding(self) -> tuple[Array, Array]:
        """The neighbours' flux at each star and at a typical pixel, divided by the star's flux."""
        scene, psf = self.scene, self.scene.psf
        half = 2 * psf.psf_grid.cutout_centre - 1
        radii = np.hypot(*np.indices((2 * half + 1,) * 2) - half) / psf.resolution
        core = psf.kernel() * (psf.kernel() > psf.mean.max() / 5)
        window = 1 / (1 + (radii / _CROWDING_REACH) ** 8)
        kernel = convolve(convolve(window, core), core[::-1, ::-1])
        image = scene.convolve_sources(kernel / kernel[half, half])
        flux = scene.flux[self.sources]
        typical = np.median(image[::5, ::5][scene.good[::5, ::5]])
        return values_at(image, scene.positions[self.sources]) / flux - 1, typical / flux

    @cached_property
    def locus(self) -> Locus:
        """The stellar locus: the best of up to three fits that start from different stars."""
        terms, errors = self.shapes.terms, self.shapes.errors
        functions = spatial_functions(self.chips, self.coords, LOCUS_FUNCTIONS)(self.coords)
        near = (np.abs(terms) / np.hypot(self.shape_sigma, errors)).max(1) < _START_SIGMA
        start = self.known if self.known.any() else near
        eligible = (self.shapes.masked < _MAX_MASKED) & (self.crowding[0] < 1)
        # With few stars, a compact galaxy would inflate the scatter that it is tested against, so
        # the second fit starts without the widest sources.
        width = terms[:, 0] + terms[:, 3]
        sharper = width <= np.quantile(width[start] if start.any() else 0, _SHARPER_FRACTION)
        fit = partial(fit_locus, terms, errors, self.shapes.snr, self.coords, functions)
        starts = start, start & sharper
        loci = (fit(stars, eligible, _non_stellar_logpdf, self.shape_sigma) for stars in starts)
        best = max(loci, key=lambda locus: locus.log_odds if locus.stars.any() else -np.inf)
        if best.log_odds > 0 and best.stars.any():
            return best
        # Faint galaxies that agree by chance must not outvote one bright star.
        snr = self.shapes.snr
        brightest = near & (snr == (snr * (near & eligible)).max())
        if not brightest.any() or (best.stars & brightest).any():
            return best
        alone = fit(brightest, eligible, _non_stellar_logpdf, self.shape_sigma)
        outshines = (snr * alone.stars).max() > _OUTSHINING * (snr * best.stars).max()
        return alone if outshines else best

    def best_first(self, chosen: Array) -> Array:
        """Return the indices of the `chosen` stars, by increasing expected error of their PSF."""
        errors = np.hypot(1 / self.shapes.snr.clip(1), _SUBTRACTION_ERROR * self.crowding[0])
        errors = np.hypot(errors, _MIN_ERROR) / (1 - self.shapes.masked.clip(max=0.9)) ** 4
        errors *= np.sqrt(self.shapes.chi2.clip(1))
        order = np.flatnonzero(chosen)[np.argsort(errors[chosen], kind="stable")]
        # Penalise each star by the number of better stars in its part of the chip, for even cover.
        chip, x, y = self.coords[order].T
        size = np.max([geometry.shape for geometry in self.chips.values()], axis=0) / _ZONES
        zone = (chip * _ZONES + y // size[0]) * _ZONES + x // size[1]
        by_zone = np.argsort(zone, kind="stable")
        rank = np.empty(len(order))
        rank[by_zone] = np.arange(len(order)) - np.searchsorted(zone[by_zone], zone[by_zone])
        return order[np.argsort(errors[order] * (1 + rank / 4) ** 0.5, kind="stable")]
