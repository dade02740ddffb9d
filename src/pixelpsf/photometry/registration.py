"""Registering two frames of one field by the positions of their stars."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import special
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
# Triangles are made within groups of this many neighbours, and are alike if the ratios of their
# sides agree this well. This many of the most alike are tried.
_NEIGHBOURS, _SHAPE_TOLERANCE, _MAX_TRIAL_MAPS = 6, 0.02, 2000
# The area that triangles' two ratios span, and the accepted rate of maps that fit by chance.
_SHAPE_AREA, _FALSE_MATCHES = 0.25, 1e-3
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

    Triangles of neighbouring stars are compared by the ratios of their sides (Valdes et al. 1995),
    which no rotation, reflection or change of scale alters. The map that most stars fit is tried.
    """
    reference, stars = reference[:_FIRST_STARS], stars[:_FIRST_STARS]
    offsets = [stars - star for star in reference]
    yield np.vstack([np.eye(2), common_offset(offsets, _MATCH_RADIUS)[0]])
    (ours, our_shapes), (theirs, their_shapes) = _triangles(reference), _triangles(stars)
    pairs = KDTree(our_shapes).sparse_distance_matrix(
        KDTree(their_shapes), _SHAPE_TOLERANCE, output_type="ndarray"
    )
    if not len(pairs := np.sort(pairs, order="v")[:_MAX_TRIAL_MAPS]):
        return
    terms, tree = np.column_stack([reference, np.ones(len(reference))]), KDTree(stars)
    corners = np.pad(ours[pairs["i"]], [(0, 0), (0, 0), (0, 1)], constant_values=1)
    gaps, partners = tree.query(terms @ np.linalg.solve(corners, theirs[pairs["j"]]))
    # A small triangle's map is rough far from it, so the stars that it matches refit it.
    near = gaps < 2 * _MATCH_RADIUS
    counts = [len(set(each[close])) for each, close in zip(partners, near, strict=True)]
    best = int(np.argmax(counts))
    matrix = np.linalg.lstsq(terms[near[best]], stars[partners[best, near[best]]])[0]
    # By chance: the number of triangles as alike as these, and the probability of as many matches.
    alike = len(ours) * len(theirs) * np.pi * pairs["v"][best] ** 2 / _SHAPE_AREA
    reach = 2 * tree.query(terms[near[best]] @ matrix)[0].max()
    chance = min(len(stars) * np.pi * reach**2 / np.ptp(stars, axis=0).prod(), 1)
    if alike * special.bdtrc(counts[best] - 4, len(reference) - 3, chance) < _FALSE_MATCHES:
        yield matrix


def _triangles(points: Array) -> tuple[Array, Array]:
    """Return triangles of neighbours: their corners (n, 3, 2) and their sides' ratios (n, 2).

    The corners are ordered by the length of the opposite side. Slender triangles are left out.
    """
    near = KDTree(points).query(points, min(_NEIGHBOURS, len(points)))[1]
    corners = points[sorted({trio for group in near for trio in combinations(sorted(group), 3)})]
    sides = np.linalg.norm(np.roll(corners, 1, 1) - np.roll(corners, 2, 1), axis=2)
    corners, sides = np.take_along_axis(corners, sides.argsort()[..., None], 1), np.sort(sides)
    wide = sides[:, 0] + sides[:, 1] > (1 + _SHAPE_TOLERANCE) * sides[:, 2]
    return corners[wide], sides[wide, :2] / sides[wide, 2:]


def _agree(mapped: Array, stars: Array) -> bool:
    """Return whether enough mapped positions fall on bright stars. Faint ones match by chance."""
    low, high = stars.min(0) - _MATCH_RADIUS, stars.max(0) + _MATCH_RADIUS
    inside = ((mapped > low) & (mapped < high)).all(1)
    gaps, partners = KDTree(stars[: 4 * _FIRST_STARS]).query(mapped[inside])
    matched = len(set(partners[gaps < _MATCH_RADIUS]))
    return matched >= max(MIN_REGISTRATION_STARS, _MIN_MATCHED * min(inside.sum(), len(stars)))


def _refine(reference: Array, stars: Array, matrix: Array) -> Array:
    """Improve an affine map by least squares on nearest neighbours, with Tukey's biweight.

    Smooth weights converge to the same map from any start, whereas clipping would keep whichever
    borderline pairs it began with.
    """
    tree, terms = KDTree(stars), np.column_stack([reference, np.ones(len(reference))])
    for _ in range(_REFINING_STEPS):
        gaps, partners = tree.query(terms @ matrix)
        reach = np.clip(4 * np.median(gaps[gaps < _MATCH_RADIUS]), 1e-6, _MATCH_RADIUS)
        roots = (1 - (gaps[:, None] / reach) ** 2).clip(0)
        if np.count_nonzero(roots) > 2 * MIN_REGISTRATION_STARS:
            matrix = np.linalg.lstsq(roots * terms, roots * stars[partners])[0]
    return matrix
