"""The residual offset of each input's WCS from the mosaic, measured on their common stars."""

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

# Guide-star catalogues leave headers this many arcsec off; and the bounds of that in pixels.
_SEARCH_RADIUS, _SEARCH_PIXELS = 2.5, (24, 100)
# A bound on cost: the peaks around a position that may be its star.
_MAX_PEAKS = 20
# Stars agree on an offset within this many FWHM.
_MATCH_TOLERANCE = 1.5
# In FWHM: what limits a bright star's position in an exposure, and its centroid on the mosaic.
_POSITION_FLOOR, _CENTROID_ERROR = 0.006, 0.03
# Prior widths of a rotation or a change of scale: of headers that were aligned, and of others.
_TIGHT_PRIOR, _LOOSE_PRIOR = 3e-5, 2e-3
# The gain in chi-square for which the loose one is taken.
_LOOSE_GAIN = 14.0
_ROUNDS, _REWEIGHTINGS = 12, 6
# In FWHM. The window leaves nothing beyond.
_CENTROID_REACH = 3
# In Cauchy's loss, a star this many standard deviations off has half of its weight.
_ROBUST_SIGMA = 3
# The median of a chi-square with two degrees of freedom.
_MEDIAN_CHI2 = 2 * np.log(2)


@dataclass(frozen=True, eq=False)
class StarCatalog:
    """One input's stars: where its WCS puts them (n, 2) and their errors, in mosaic pixels."""

    places: Array
    errors: Array


def align(
    inputs: list[InputExposure], catalogs: dict[str, StarCatalog], image: MosaicImage, fwhm: float
) -> tuple[list[InputExposure], Array]:
    """Match each input's stars to the mosaic's, and fit its shift, rotation and scale.

    Parameters
    ----------
    inputs : list of `InputExposure`
        The mosaic's input exposures.
    catalogs : dict
        Their stars, by the input's name.
    image : MosaicImage
        The mosaic's open file.
    fwhm : float
        The PSF's, in the mosaic's pixels.

    Returns
    -------
    inputs : list of `InputExposure`
        With their `alignment`. One with no matched star gets the others' mean shift.
    places : ndarray
        (n, 2), the matched stars' 0-based (x, y) on the mosaic, brightest first.
    """
    pixel_scale = image.description.chips[1].pixel_scale or 1
    reach = int(np.clip(_SEARCH_RADIUS / pixel_scale, *_SEARCH_PIXELS))

    @cache
    def peaks_around(x: int, y: int) -> Array:
        return _find_peaks(image.pixels(x, y, reach), fwhm) + np.array([x, y]) - reach

    matches = {}
    for name, catalog in catalogs.items():
        # Dithers ask for the same star, so positions are rounded to share the answer.
        centres = reach // 4 * np.round(catalog.places / (reach // 4)).astype(int)
        candidates = [peaks_around(x, y) for x, y in centres.tolist()]
        if found := _match(catalog.places, candidates, _MATCH_TOLERANCE * fwhm):
            matches[name] = found
    if not matches:
        return inputs, np.zeros((0, 2))
    peaks = np.unique(np.concatenate([[*found.values()] for found in matches.values()]), axis=0)
    centroids, heights = np.hsplit(np.array([_centroid(image, x, y, fwhm) for x, y in peaks]), [2])
    cross_matches = {}
    for name, found in matches.items():
        matched = StarCatalog(catalogs[name].places[[*found]], catalogs[name].errors[[*found]])
        cross_matches[name] = matched, KDTree(peaks).query([*found.values()])[1]
    fitted, places = _adjust(cross_matches, centroids, fwhm)
    common = Alignment(np.append(np.mean([a.coefficients[:2] for a in fitted.values()], 0), (0, 0)))
    inputs = [replace(each, alignment=fitted.get(each.name, common)) for each in inputs]
    return inputs, places[np.argsort(-heights[:, 0], kind="stable")]


def _find_peaks(data: Array, fwhm: float) -> Array:
    """Find the pixels (n, 2) of (x, y) of the highest peaks, by a difference of Gaussians."""
    valid = np.isfinite(data)
    if not valid.any():
        return np.zeros((0, 2), int)
    data = np.where(valid, data, np.median(data[valid]))
    sharp = ndimage.gaussian_filter(data, fwhm / FWHM_PER_SIGMA)
    sharp -= ndimage.gaussian_filter(data, fwhm)
    return local_maxima(sharp, DETECTION_SIGMA * mad_std(sharp[valid]))[:_MAX_PEAKS]


def _match(places: Array, candidates: list[Array], tolerance: float) -> dict[int, Array]:
    """Map each star's index to that of its `candidates` (k, 2) which has the common offset."""
    gaps = [peaks - place for peaks, place in zip(candidates, places, strict=True)]
    offset, support = common_offset(gaps, tolerance)
    # One star can confirm a header, but cannot tell which of its neighbours it is.
    trusted = support > 1 or np.hypot(*offset) < 2 * tolerance
    found = {}
    for index, own in enumerate(gaps):
        distances = np.hypot(*(own - offset).T)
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
    """Alternate between each exposure's alignment and the stars' true places on the mosaic.

    The exposures measure a star better than its centroid does, so it is they that tie each other.
    `cross_matches` has each input's stars, and their rows in the mosaic's `centroids` (n, 2).
    """
    places = centroids
    for _ in range(_ROUNDS):
        weights = np.full(len(centroids), (_CENTROID_ERROR * fwhm) ** -2)
        sums, fitted = weights[:, None] * centroids, {}
        for name, (catalog, stars) in cross_matches.items():
            errors = np.hypot(catalog.errors, _POSITION_FLOOR * fwhm)
            fitted[name], own = _fit(places[stars], catalog.places - places[stars], errors)
            aligned = catalog.places - fitted[name].offset(places[stars])
            np.add.at(sums, stars, own[:, None] * aligned)
            np.add.at(weights, stars, own)
        places = sums / weights[:, None]
    return fitted, places


def _fit(places: Array, offsets: Array, errors: Array) -> tuple[Alignment, Array]:
    """Fit one input's alignment robustly. Returns it, and the stars' final weights."""
    design = Alignment(centre=places.mean(0)).design(places)

    def with_prior(width: float) -> tuple[float, Alignment, Array]:
        """Iteratively reweighted least squares. Returns the Cauchy loss before the results."""
        weights = errors**-2
        for _ in range(_REWEIGHTINGS):
            normal = np.einsum("n,nik,nil->kl", weights, design, design)
            normal += np.diag([0, 0, 1, 1]) / width**2
            gradient = np.einsum("n,nik,ni->k", weights, design, offsets)
            coefficients = np.linalg.solve(normal, gradient)
            chi2 = np.square(offsets - design @ coefficients).sum(1) / errors**2
            scale = max(1.0, float(np.median(chi2)) / _MEDIAN_CHI2)
            weights = errors**-2 / (scale + chi2 / _ROBUST_SIGMA**2)
        alignment = Alignment(coefficients, np.linalg.inv(normal), places.mean(0), len(places))
        loss = float(_ROBUST_SIGMA**2 * np.log1p(chi2 / _ROBUST_SIGMA**2).sum())
        return loss, alignment, weights

    tight, loose = with_prior(_TIGHT_PRIOR), with_prior(_LOOSE_PRIOR)
    return (loose if len(places) > 2 and loose[0] + _LOOSE_GAIN < tight[0] else tight)[1:]
