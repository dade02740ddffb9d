"""Tying each exposure to the mosaic by its stars."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage
from scipy.spatial import KDTree

from pixelpsf.mosaic.image import MosaicImage
from pixelpsf.mosaic.model import Alignment, Layer
from pixelpsf.psf.raster import FWHM_PER_SIGMA, PSF_CENTRE, Array, Raster, embed
from pixelpsf.scene.crossmatch import common_offset
from pixelpsf.scene.peaks import SIGNIFICANT, highest_peaks

# Guide-star catalogues leave headers this many arcsec off; and the bounds of that in pixels.
_SEARCH, _SEARCH_PIXELS = 2.5, (24, 100)
# The peaks around a place that may be its star.
_MOST_PEAKS = 20
# Stars agree on an offset within this many FWHM.
_AGREEMENT = 1.5
# In FWHM: what limits a bright star's position in an exposure, and its centroid on the mosaic.
_LEAST_ERROR, _CENTROID_ERROR = 0.006, 0.03
# Prior widths of a rotation or a change of scale: of headers that were aligned, and of others.
_TIGHT, _LOOSE = 3e-5, 2e-3
# The gain in chi-square for which the loose one is taken.
_LOOSE_GAIN = 14.0
_ROUNDS, _REWEIGHTINGS = 12, 6
# In FWHM. The window leaves nothing beyond.
_CENTROID_REACH = 3
# A star this many standard deviations off may have moved, and has half of its weight.
_MOVED = 3
# The median of a chi-square with two degrees of freedom.
_MEDIAN_MISS = 2 * np.log(2)


@dataclass(frozen=True, eq=False)
class Ties:
    """One exposure's stars: where its WCS puts them on the mosaic (n, 2), and their errors."""

    places: Array
    errors: Array


def align(
    layers: list[Layer], ties: dict[str, Ties], image: MosaicImage, fwhm: float
) -> tuple[list[Layer], Array]:
    """The layers with their alignments, and where the mosaic's stars are (n, 2), brightest first.

    `fwhm` is in the mosaic's pixels. A layer that no star ties gets the others' common offset.
    """
    reach = int(np.clip(_SEARCH / (image.description.chips[1].pixel_scale or 1), *_SEARCH_PIXELS))
    peaks_near = _peak_finder(image, reach, fwhm)
    matches = {name: _match(own, peaks_near, _AGREEMENT * fwhm) for name, own in ties.items()}
    matches = {name: match for name, match in matches.items() if len(match[1])}
    if not matches:
        return layers, np.zeros((0, 2))
    peaks = np.unique(np.concatenate([found for _, found in matches.values()]), axis=0)
    centroids, heights = np.hsplit(np.array([_centroid(image, x, y, fwhm) for x, y in peaks]), [2])
    cross_matches = {
        name: (own, KDTree(peaks).query(found)[1]) for name, (own, found) in matches.items()
    }
    fitted, places = _adjust(cross_matches, centroids, fwhm)
    common = Alignment(np.append(np.mean([a.coefficients[:2] for a in fitted.values()], 0), (0, 0)))
    layers = [replace(layer, alignment=fitted.get(layer.name, common)) for layer in layers]
    return layers, places[np.argsort(-heights[:, 0], kind="stable")]


def _peak_finder(image: MosaicImage, reach: int, fwhm: float) -> Callable[[Array], Array]:
    """A function that gives the whole pixels (n, 2) of the highest peaks around a place."""
    known: dict[tuple[int, int], Array] = {}

    def peaks_near(place: Array) -> Array:
        # Dithers ask for the same star, so places are rounded to share the answer.
        x, y = (reach // 4 * np.round(place / (reach // 4)).astype(int)).tolist()
        if (x, y) not in known:
            known[x, y] = _peaks(image.pixels(x, y, reach), fwhm) + np.array([x, y]) - reach
        return known[x, y]

    return peaks_near


def _peaks(data: Array, fwhm: float) -> Array:
    valid = np.isfinite(data)
    if not valid.any():
        return np.zeros((0, 2), int)
    data = np.where(valid, data, np.median(data[valid]))
    sharp = ndimage.gaussian_filter(data, fwhm / FWHM_PER_SIGMA)
    sharp -= ndimage.gaussian_filter(data, fwhm)
    return highest_peaks(sharp, SIGNIFICANT * mad_std(sharp[valid]))[:_MOST_PEAKS]


def _match(
    ties: Ties, peaks_near: Callable[[Array], Array], tolerance: float
) -> tuple[Ties, Array]:
    """The stars that are found on the mosaic, and their peaks there."""
    gaps = [peaks_near(place) - place for place in ties.places]
    offset, support = common_offset(gaps, tolerance)
    # One star can confirm a header, but cannot tell which of its neighbours it is.
    trusted = support > 1 or np.hypot(*offset) < 2 * tolerance
    found = {}
    for index, own in enumerate(gaps):
        distances = np.hypot(*(own - offset).T)
        if trusted and distances.min(initial=np.inf) < 2 * tolerance:
            found[index] = (ties.places[index] + own[distances.argmin()]).round()
    kept = list(found)
    peaks = np.array([*found.values()], int).reshape(-1, 2)
    return Ties(ties.places[kept], ties.errors[kept]), peaks


def _centroid(image: MosaicImage, x: int, y: int, fwhm: float) -> tuple[float, float, float]:
    """A star's windowed centroid, and its height."""
    data = image.pixels(x, y, min(round(_CENTROID_REACH * fwhm), PSF_CENTRE - 1))
    light = np.nan_to_num(data - np.nanmedian(data)).clip(1e-30)
    dx, dy = Raster(1).centre_offset(embed(light), fwhm / FWHM_PER_SIGMA)
    return x + dx, y + dy, ndimage.gaussian_filter(light, fwhm / FWHM_PER_SIGMA).max()


def _adjust(
    cross_matches: dict[str, tuple[Ties, Array]], centroids: Array, fwhm: float
) -> tuple[dict[str, Alignment], Array]:
    """Alternate between each exposure's alignment and the stars' true places on the mosaic.

    The exposures measure a star better than its centroid does, so it is they that tie each other.
    """
    places = centroids
    for _ in range(_ROUNDS):
        weights = np.full(len(centroids), (_CENTROID_ERROR * fwhm) ** -2)
        sums, fitted = weights[:, None] * centroids, {}
        for name, (ties, stars) in cross_matches.items():
            errors = np.hypot(ties.errors, _LEAST_ERROR * fwhm)
            fitted[name], own = _fit(places[stars], ties.places - places[stars], errors)
            aligned = ties.places - fitted[name].offset(places[stars])
            np.add.at(sums, stars, own[:, None] * aligned)
            np.add.at(weights, stars, own)
        places = sums / weights[:, None]
    return fitted, places


def _fit(places: Array, offsets: Array, errors: Array) -> tuple[Alignment, Array]:
    """One exposure's alignment, and its stars' weights, which are low for any that has moved."""
    design = Alignment(centre=places.mean(0)).design(places)

    def with_prior(width: float) -> tuple[float, Alignment, Array]:
        weights = errors**-2
        for _ in range(_REWEIGHTINGS):
            normal = np.einsum("n,nik,nil->kl", weights, design, design)
            normal += np.diag([0, 0, 1, 1]) / width**2
            gradient = np.einsum("n,nik,ni->k", weights, design, offsets)
            coefficients = np.linalg.solve(normal, gradient)
            misses = np.square(offsets - design @ coefficients).sum(1) / errors**2
            scale = max(1.0, float(np.median(misses)) / _MEDIAN_MISS)
            weights = errors**-2 / (scale + misses / _MOVED**2)
        alignment = Alignment(coefficients, np.linalg.inv(normal), places.mean(0), len(places))
        return float(_MOVED**2 * np.log1p(misses / _MOVED**2).sum()), alignment, weights

    tight, loose = with_prior(_TIGHT), with_prior(_LOOSE)
    return (loose if len(places) > 2 and loose[0] + _LOOSE_GAIN < tight[0] else tight)[1:]
