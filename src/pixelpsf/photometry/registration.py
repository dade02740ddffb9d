"""Registering two frames of one field by the positions of their stars."""

import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.spatial import KDTree

from pixelpsf.psf.grid import Array
from pixelpsf.scene.crossmatch import common_offset

MIN_REGISTRATION_STARS = 3
IDENTITY = np.eye(3, 2)
# To limit the run time, the first map is found from this many of the brightest stars, and it is
# refined on this many.
_FIRST_STARS, _REFINING_STARS = 40, 500
# With this many steps, repeated registrations of six real frames agree to 1e-8 pixel.
_REFINING_STEPS = 40
# A map is accepted if this fraction of the bright stars has a partner within this many pixels.
_MIN_MATCHED, _MATCH_RADIUS = 0.5, 2.0


def apply_affine(positions: Array, matrix: Array) -> Array:
    """Apply an affine map (3, 2), whose last row is its shift, to positions (n, 2) of (x, y)."""
    return positions @ matrix[:2] + matrix[2]


def invert_affine(matrix: Array) -> Array:
    """Return the inverse of an affine map (3, 2)."""
    return np.vstack([np.eye(2), -matrix[2]]) @ np.linalg.inv(matrix[:2])


def find_affine(reference: Array, stars: Array) -> Array | None:
    """Find the affine map from one list of stars to another that is shifted, rotated or mirrored.

    Both lists are (n, 2), brightest first. The result is None if they do not match.
    """
    if min(len(reference), len(stars)) >= MIN_REGISTRATION_STARS:
        for matrix in _first_maps(reference, stars):
            if _agree(apply_affine(reference[:_FIRST_STARS], matrix), stars):
                return _refine(reference[:_REFINING_STARS], stars, matrix)
    return None


def _first_maps(reference: Array, stars: Array) -> Iterator[Array]:
    """Yield trial maps: the most common shift, and then those of similar triangles.

    The triangles (astroalign; Beroiz et al. 2020) allow for rotation, but need more stars.
    """
    offsets = [stars[:_FIRST_STARS] - star for star in reference[:_FIRST_STARS]]
    yield np.vstack([np.eye(2), common_offset(offsets, _MATCH_RADIUS)[0]])
    import astroalign

    for mirror in (1, -1):
        found = None
        with (
            suppress(astroalign.MaxIterError, ValueError, IndexError),
            warnings.catch_warnings(action="ignore"),
        ):
            found, _ = astroalign.find_transform(reference * (mirror, 1), stars, _FIRST_STARS)
        if found is not None:
            yield found.params[:2].T * [[mirror], [1], [1]]


def _agree(mapped: Array, stars: Array) -> bool:
    """Return whether enough mapped positions fall on bright stars. Faint ones match by chance."""
    low, high = stars.min(0) - _MATCH_RADIUS, stars.max(0) + _MATCH_RADIUS
    inside = ((mapped > low) & (mapped < high)).all(1)
    gaps, partners = KDTree(stars[: 4 * _FIRST_STARS]).query(mapped[inside])
    matched = len(set(partners[gaps < _MATCH_RADIUS]))
    return matched >= max(MIN_REGISTRATION_STARS, _MIN_MATCHED * min(inside.sum(), len(stars)))


def _refine(reference: Array, stars: Array, matrix: Array) -> Array:
    """Improve an affine map by least squares on nearest neighbours, with Tukey's biweight.

    astroalign starts at random and takes no seed. Smooth weights converge to the same map from any
    start, whereas clipping would keep whichever borderline pairs it began with.
    """
    tree, terms = KDTree(stars), np.column_stack([reference, np.ones(len(reference))])
    for _ in range(_REFINING_STEPS):
        gaps, partners = tree.query(terms @ matrix)
        reach = np.clip(4 * np.median(gaps[gaps < _MATCH_RADIUS]), 1e-6, _MATCH_RADIUS)
        roots = (1 - (gaps[:, None] / reach) ** 2).clip(0)
        if np.count_nonzero(roots) > 2 * MIN_REGISTRATION_STARS:
            matrix = np.linalg.lstsq(roots * terms, roots * stars[partners])[0]
    return matrix
