"""Measurement of the offset between each input's WCS and the mosaic, from their common stars."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage
from scipy.spatial import KDTree

from pixelpsf.field.mosaic.image import MosaicImage
from pixelpsf.field.mosaic.model import Alignment, InputExposure
from pixelpsf.psf.grid import FWHM_PER_SIGMA, PSF_CENTRE, Array, PSFGrid, embed
from pixelpsf.scene.crossmatch import common_offset
from pixelpsf.scene.peaks import DETECTION_SIGMA, local_maxima

# Search radius in arcsec, which covers guide-star catalogue errors, and its limits in pixels.
_SEARCH_RADIUS, _SEARCH_PIXELS = 2.5, (24, 100)
# Maximum number of peaks considered as matches for one star, which bounds the cost.
_MAX_PEAKS = 20
# Tolerance, in FWHM, within which the offsets of different stars are considered equal.
_MATCH_TOLERANCE = 1.5
# Errors in FWHM: the minimum for a star's position in an exposure, and that of a mosaic centroid.
_POSITION_FLOOR, _CENTROID_ERROR = 0.006, 0.03
# Prior sigma of the rotation (radians) and fractional scale, for aligned and for unaligned WCSs.
_TIGHT_PRIOR, _LOOSE_PRIOR = 3e-5, 2e-3
# Minimum decrease in chi-square for which the loose prior on rotation and scale is preferred.
_LOOSE_GAIN = 14.0
_ROUNDS, _REWEIGHTINGS = 12, 6
# Half width, in FWHM, of the centroiding box. The Gaussian window is negligible beyond it.
_CENTROID_REACH = 3
# Scale of the Cauchy loss: a star with a residual of this many sigma gets half weight.
_ROBUST_SIGMA = 3
# The median of a chi-square with two degrees of freedom.
_MEDIAN_CHI2 = 2 * np.log(2)


@dataclass(frozen=True, eq=False)
class StarCatalog:
    """One input's star positions (n, 2), projected by its WCS, and errors, in mosaic pixels."""

    positions: Array
    errors: Array


def align(
    inputs: list[InputExposure], catalogs: dict[str, StarCatalog], image: MosaicImage, fwhm: float
) -> tuple[list[InputExposure], Array]:
    """Match each input's stars to the mosaic's, and fit the input's shift, rotation and scale.

    `catalogs` is keyed by input name, and `fwhm` is in mosaic pixels. Return the inputs with their
    `alignment` set, and the matched stars' 0-based mosaic positions (n, 2), brightest first.
    """
    pixel_scale = image.description.chips[1].pixel_scale or 1
    reach = int(np.clip(_SEARCH_RADIUS / pixel_scale, *_SEARCH_PIXELS))

    @cache
    def peaks_around(x: int, y: int) -> Array:
        return _find_peaks(image.pixels(x, y, reach), fwhm) + np.array([x, y]) - reach

    matches = {}
    for name, catalog in catalogs.items():
        # Round the positions, so that dithered exposures of a star share one cached peak search.
        centres = reach // 4 * np.round(catalog.positions / (reach // 4)).astype(int)
        candidates = [peaks_around(x, y) for x, y in centres.tolist()]
        if found := _match(catalog.positions, candidates, _MATCH_TOLERANCE * fwhm):
            matches[name] = found
    if not matches:
        return inputs, np.zeros((0, 2))
    peaks = np.unique(np.concatenate([[*found.values()] for found in matches.values()]), axis=0)
    centroids, heights = np.hsplit(np.array([_centroid(image, x, y, fwhm) for x, y in peaks]), [2])
    cross_matches = {}
    for name, found in matches.items():
        matched = StarCatalog(catalogs[name].positions[[*found]], catalogs[name].errors[[*found]])
        cross_matches[name] = matched, KDTree(peaks).query([*found.values()])[1]
    fitted, positions = _adjust(cross_matches, centroids, fwhm)
    common = Alignment(np.append(np.mean([a.coefficients[:2] for a in fitted.values()], 0), (0, 0)))
    inputs = [replace(each, alignment=fitted.get(each.name, common)) for each in inputs]
    return inputs, positions[np.argsort(-heights[:, 0], kind="stable")]


def _find_peaks(data: Array, fwhm: float) -> Array:
    """Return the (x, y) pixels (n, 2) of the highest peaks in a difference of Gaussians."""
    valid = np.isfinite(data)
    if not valid.any():
        return np.zeros((0, 2), int)
    data = np.where(valid, data, np.median(data[valid]))
    sharp = ndimage.gaussian_filter(data, fwhm / FWHM_PER_SIGMA)
    sharp -= ndimage.gaussian_filter(data, fwhm)
    return local_maxima(sharp, DETECTION_SIGMA * mad_std(sharp[valid]))[:_MAX_PEAKS]


def _match(positions: Array, candidates: list[Array], tolerance: float) -> dict[int, Array]:
    """Map each star's index to the peak among its `candidates` that lies at the common offset."""
    gaps = [peaks - position for peaks, position in zip(candidates, positions, strict=True)]
    offset, support = common_offset(gaps, tolerance)
    # A single star can confirm a small offset, but at a large offset the match is ambiguous.
    trusted = support > 1 or np.hypot(*offset) < 2 * tolerance
    found = {}
    for index, star_gaps in enumerate(gaps):
        distances = np.hypot(*(star_gaps - offset).T)
        if trusted and distances.min(initial=np.inf) < 2 * tolerance:
            found[index] = candidates[index][distances.argmin()]
    return found


def _centroid(image: MosaicImage, x: int, y: int, fwhm: float) -> tuple[float, float, float]:
    """Measure the windowed centroid (x, y) and the height of the star at a pixel."""
    data = image.pixels(x, y, min(round(_CENTROID_REACH * fwhm), PSF_CENTRE - 1))
    light = np.nan_to_num(data - np.nanmedian(data)).clip(1e-30)
    dx, dy = PSFGrid(1).centre_offset(embed(light), fwhm / FWHM_PER_SIGMA)
    return x + dx, y + dy, ndimage.gaussian_filter(light, fwhm / FWHM_PER_SIGMA).max()


def _adjust(
    cross_matches: dict[str, tuple[StarCatalog, Array]], centroids: Array, fwhm: float
) -> tuple[dict[str, Alignment], Array]:
    """Alternately fit each exposure's alignment and the stars' true positions on the mosaic.

    Exposure positions are more precise than mosaic centroids, so they set the relative alignment.
    `cross_matches` holds each input's stars and their row indices in `centroids` (n, 2).
    """
    positions = centroids
    for _ in range(_ROUNDS):
        weights = np.full(len(centroids), (_CENTROID_ERROR * fwhm) ** -2)
        sums, fitted = weights[:, None] * centroids, {}
        for name, (catalog, stars) in cross_matches.items():
            errors = np.hypot(catalog.errors, _POSITION_FLOOR * fwhm)
            offsets = catalog.positions - positions[stars]
            fitted[name], star_weights = _fit(positions[stars], offsets, errors)
            aligned = catalog.positions - fitted[name].offset(positions[stars])
            np.add.at(sums, stars, star_weights[:, None] * aligned)
            np.add.at(weights, stars, star_weights)
        positions = sums / weights[:, None]
    return fitted, positions


def _fit(positions: Array, offsets: Array, errors: Array) -> tuple[Alignment, Array]:
    """Fit one input's alignment robustly, and return it with the stars' final weights."""
    centre = positions.mean(0)
    design = Alignment(centre=centre).design(positions)

    def with_prior(width: float) -> tuple[float, Alignment, Array]:
        """Fit by iteratively reweighted least squares; return Cauchy loss, fit and weights."""
        weights = errors**-2
        for _ in range(_REWEIGHTINGS):
            normal = np.einsum("n,nik,nil->kl", weights, design, design)
            normal += np.diag([0, 0, 1, 1]) / width**2
            gradient = np.einsum("n,nik,ni->k", weights, design, offsets)
            coefficients = np.linalg.solve(normal, gradient)
            chi2 = np.square(offsets - design @ coefficients).sum(1) / errors**2
            scale = max(1.0, float(np.median(chi2)) / _MEDIAN_CHI2)
            weights = errors**-2 / (scale + chi2 / _ROBUST_SIGMA**2)
        alignment = Alignment(coefficients, np.linalg.inv(normal), centre, len(positions))
        loss = float(_ROBUST_SIGMA**2 * np.log1p(chi2 / _ROBUST_SIGMA**2).sum())
        return loss, alignment, weights

    tight, loose = with_prior(_TIGHT_PRIOR), with_prior(_LOOSE_PRIOR)
    return (loose if len(positions) > 2 and loose[0] + _LOOSE_GAIN < tight[0] else tight)[1:]
