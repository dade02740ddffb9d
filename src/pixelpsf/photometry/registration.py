"""Where the pixels of one frame lie on another of the same field, by their stars."""

import warnings
from contextlib import suppress

import numpy as np
from scipy.spatial import KDTree

from pixelpsf.psf.raster import Array

FEWEST_STARS = 3
# Triangles are made of so many of the brightest stars, and the map is refined on so many.
_IN_TRIANGLES, _REFINING = 40, 500
# In pixels. Of the bright stars that both frames hold, this fraction must be this near to a
# partner.
_MATCH, _MATCHED = 2.0, 0.5


def moved(places: Array, matrix: Array) -> Array:
    """(n, 2) through an affine map (3, 2)."""
    return places @ matrix[:2] + matrix[2]


def register(reference: Array, stars: Array) -> Array | None:
    """The affine map from one list of stars to another, which may be shifted, turned or mirrored.

    Like triangles give a first map (astroalign; Beroiz et al. 2020), and least squares refine it.

    Parameters
    ----------
    reference, stars : ndarray
        (n, 2) of (x, y), brightest first.

    Returns
    -------
    ndarray or None
        (3, 2) for `moved`; None if the lists do not agree.
    """
    import astroalign

    if min(len(reference), len(stars)) < FEWEST_STARS:
        return None
    for mirror in (1, -1):
        with (
            suppress(astroalign.MaxIterError, ValueError, IndexError),
            warnings.catch_warnings(action="ignore"),
        ):
            found, _ = astroalign.find_transform(reference * (mirror, 1), stars, _IN_TRIANGLES)
            matrix = found.params[:2].T * [[mirror], [1], [1]]
            if _agree(moved(reference[:_IN_TRIANGLES], matrix), stars):
                return _refined(reference[:_REFINING], stars, matrix)
    return None


def _agree(places: Array, stars: Array) -> bool:
    """Only stars that are about as bright count, since in a crowd any place has a faint one."""
    inside = ((places > stars.min(0) - _MATCH) & (places < stars.max(0) + _MATCH)).all(1)
    gaps, partners = KDTree(stars[: 4 * _IN_TRIANGLES]).query(places[inside])
    matched = len(set(partners[gaps < _MATCH]))
    return matched >= max(FEWEST_STARS, _MATCHED * min(inside.sum(), len(stars)))


def _refined(reference: Array, stars: Array, matrix: Array) -> Array:
    tree, terms = KDTree(stars), np.column_stack([reference, np.ones(len(reference))])
    for _ in range(3):
        gaps, partners = tree.query(terms @ matrix)
        near = gaps <= min(_MATCH, 3 * np.median(gaps[gaps < _MATCH]))
        if near.sum() > 2 * FEWEST_STARS:
            matrix = np.linalg.lstsq(terms[near], stars[partners[near]])[0]
    return matrix
