"""Registration of two frames of one field by their stars, with no WCS."""

import warnings
from contextlib import suppress

import numpy as np
from scipy.spatial import KDTree

from pixelpsf.psf.grid import Array

MIN_REGISTRATION_STARS = 3  # One triangle.
# Bounds on cost: the brightest stars of which triangles are made, and on which the map is refined.
_TRIANGLE_STARS, _REFINING_STARS = 40, 500
# Enough for repeated registrations of six real frames to agree to 1e-8 pixel.
_REFINING_STEPS = 40
# Of the bright stars that both frames hold, this fraction must have a partner within these pixels.
_MIN_MATCHED, _MATCH_RADIUS = 0.5, 2.0


def apply_affine(places: Array, matrix: Array) -> Array:
    """Apply an affine map (3, 2), whose last row is its shift, to positions (n, 2) of (x, y)."""
    return places @ matrix[:2] + matrix[2]


def find_affine(reference: Array, stars: Array) -> Array | None:
    """Find the affine map from one list of stars to another that is shifted, turned or mirrored.

    Similar triangles give a first map (astroalign; Beroiz et al. 2020). Least squares refine it.
    """
    import astroalign

    if min(len(reference), len(stars)) < MIN_REGISTRATION_STARS:
        return None
    for mirror in (1, -1):
        with (
            suppress(astroalign.MaxIterError, ValueError, IndexError),
            warnings.catch_warnings(action="ignore"),
        ):
            found, _ = astroalign.find_transform(reference * (mirror, 1), stars, _TRIANGLE_STARS)
            matrix = found.params[:2].T * [[mirror], [1], [1]]
            if _agree(apply_affine(reference[:_TRIANGLE_STARS], matrix), stars):
                return _refine(reference[:_REFINING_STARS], stars, matrix)
    return None


def _agree(places: Array, stars: Array) -> bool:
    """Whether enough of the mapped `places` fall on bright stars. In a crowd, faint ones abound."""
    low, high = stars.min(0) - _MATCH_RADIUS, stars.max(0) + _MATCH_RADIUS
    inside = ((places > low) & (places < high)).all(1)
    gaps, partners = KDTree(stars[: 4 * _TRIANGLE_STARS]).query(places[inside])
    matched = len(set(partners[gaps < _MATCH_RADIUS]))
    return matched >= max(MIN_REGISTRATION_STARS, _MIN_MATCHED * min(inside.sum(), len(stars)))


def _refine(reference: Array, stars: Array, matrix: Array) -> Array:
    """Improve an affine map by least squares on nearest neighbours, with Tukey's biweight.

    astroalign's start is random and takes no seed. Smooth weights forget it, where clipping would
    keep whichever borderline pairs it began with.
    """
    tree, terms = KDTree(stars), np.column_stack([reference, np.ones(len(reference))])
    for _ in range(_REFINING_STEPS):
        gaps, partners = tree.query(terms @ matrix)
        reach = np.clip(4 * np.median(gaps[gaps < _MATCH_RADIUS]), 1e-6, _MATCH_RADIUS)
        roots = (1 - (gaps[:, None] / reach) ** 2).clip(0)
        if np.count_nonzero(roots) > 2 * MIN_REGISTRATION_STARS:
            matrix = np.linalg.lstsq(roots * terms, roots * stars[partners])[0]
    return matrix
