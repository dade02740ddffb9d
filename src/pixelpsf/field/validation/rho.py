"""The rho statistics: the spatial correlations of a PSF model's errors that bias cosmic shear.

With the PSF's complex ellipticity `g`, the star's residual `δg`, and `q = g δT / T`,

    rho1 = <δg* δg>,  rho2 = <g* δg>,  rho3 = <q* q>,  rho4 = <δg* q>,  rho5 = <g* q>,

averaged over the pairs of stars at each separation (Rowe 2010; Jarvis et al. 2016). As in Piff, the
ellipticity has the modulus `(a - b) / (a + b)`.
"""

from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from pixelpsf.psf.grid import Array

# The two factors of each statistic, as indices of (δg, g, q).
_FACTORS = ((0, 0), (1, 0), (2, 2), (0, 2), (1, 2))


class Rho(NamedTuple):
    """The five statistics in k bins. Bins without a pair are NaN."""

    values: Array  # (5, k).
    errors: Array  # (5, k): the scatter that uncorrelated residuals would give.


def _ellipticity(e1: Array, e2: Array) -> Array:
    distortion = np.asarray(e1) + 1j * np.asarray(e2)
    return distortion / (1 + np.sqrt(1 - np.abs(distortion) ** 2))


def rho_statistics(shapes: Table, edges: Array) -> Rho:
    """Correlate a table of star shapes, in bins of separation with positive `edges` in pixels.

    Only stars of one chip are paired, since the ellipticities refer to its axes. A star's weight
    is `1 / (e1_err² + median(e1_err²))`, so that neither the faintest nor the brightest dominate.
    """
    model = _ellipticity(shapes["e1_psf"], shapes["e2_psf"])
    residual = _ellipticity(shapes["e1"], shapes["e2"]) - model
    variances = np.square(np.asarray(shapes["e1_err"]))
    weights = 1 / (variances + np.median(variances))
    factors = weights * [residual, model, model * (1 - np.asarray(shapes["T_psf"] / shapes["T"]))]
    tree = KDTree(np.column_stack([shapes["x"], shapes["y"], 2 * edges[-1] * shapes["chip"]]))

    def over_pairs(first: Array, second: Array) -> Array:
        pair = np.ascontiguousarray(first), np.ascontiguousarray(second)
        return tree.count_neighbors(tree, edges, weights=pair, cumulative=False)[1:]

    total = over_pairs(weights, weights)
    total[total == 0] = np.nan
    values, errors = [], []
    for one, other in _FACTORS:
        a, b = factors[one], factors[other]
        values.append(over_pairs(a.real, b.real) + over_pairs(a.imag, b.imag))
        # Each pair is counted in both orders, and an autocorrelation's two terms are the same.
        squares = over_pairs(np.abs(a) ** 2, np.abs(b) ** 2) / 2
        errors.append(np.sqrt(squares * (2 if one == other else 1)))
    return Rho(np.array(values) / total, np.array(errors) / total)
