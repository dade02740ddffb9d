"""The posterior of a radial correction to the model of the PSF's wings.

    corrected(x, y) = (1 + g(r)) * PSF(x, y) + sum over k of h[k] * Gaussian(r; width[k])

`g` is a random walk in log radius that starts from 0 at the core. The Gaussians are round halos of
scattered light with fluxes `h >= 0`; a sum of them can follow any Moffat, exponential or power-law
profile. The prior's mode is `g = h = 0`, which is the model.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from astropy.table import Table
from scipy import linalg, optimize

from pixelpsf.psf.grid import Array, PSFGrid
from pixelpsf.psf.growth import growth_radii

# The nodes of g and the sigmas of the Gaussians, in half widths of the PSF's array.
_NODES, _WIDTHS = 0.3 * 1.5 ** np.arange(11), 0.35 * 2 ** (np.arange(10) / 2)
# The prior sigma of g's steps at the core, where the field has measured the PSF's shape.
_INNER_STEP = 0.02
# For unknown and for known optics: the prior sigma of g's steps beyond the array, and of the flux
# of a Gaussian as wide as the array. Wider ones have less, as in wings that fall as r^-3.
_OUTER_STEP, _HALO_FLUX = (0.4, 0.15), (0.04, 0.01)
# The least value of 1 + g.
_MIN_FACTOR = 0.01
# The fractions by which one star's core and each of its rings may differ from those of the PSF.
_CORE_SCATTER, _RING_SCATTER = 0.015, 0.05
# A star needs this many rings. It is rejected above this chi-square per ring against the others.
_MIN_RINGS, _MAX_CHI2 = 5, 4.0
# The most that one star's chi-square counts against the prior. However clear its excess light, that
# could be a galaxy's, so a correction that the prior disfavours needs several stars.
_MAX_SUPPORT = 14.0
# The halos are kept only if they lower the chi-square by this much.
_MIN_HALO_GAIN = 16.0
# Errors from the background average down over at most this many stars. They are partly shared, as
# when the sky is vignetted, or the stars were selected for lying in the gaps of a crowd.
_INDEPENDENT_BACKGROUNDS = 6
# Light that is not centred on a star, such as a galaxy's, has a round part of about this many times
# its lopsided part.
_STRAY_PER_LOPSIDED = 2.0
_N_ITERATIONS = 6


@dataclass(frozen=True, eq=False)
class WingCorrection:
    """The parameters (g at its nodes, then h) of a correction, and their uncertainty.

    The posterior covariance is `noise.T @ noise + unseen.T @ unseen`. The first term comes from the
    errors of the stars' profiles, and the second is the part of the prior that they leave.
    """

    psf_grid: PSFGrid
    values: Array
    noise: Array
    unseen: Array
    # The (chip, x, y, total flux) of the saturated stars that were used, (n, 4).
    saturated: Array = field(default_factory=lambda: np.zeros((0, 4)))

    def evaluate(self, radii: Array) -> tuple[Array, Array]:
        """Return `1 + g`, and the halos' light per pixel for a star of unit flux, at any radii."""
        table = growth_radii(self.psf_grid)
        g, halo = self.values @ basis(self.psf_grid, table)
        return 1 + np.interp(radii, table, g), np.interp(radii, table, halo)


def basis(psf_grid: PSFGrid, radii: Array) -> Array:
    """Return each parameter's contribution to g and to the halos, as (2, parameters, radii)."""
    half = psf_grid.cutout_centre
    logs = np.log(np.maximum(radii / half, 1e-9))
    tents = [np.interp(logs, np.log(_NODES), node) for node in np.eye(len(_NODES))[1:]]
    variances = (half * _WIDTHS[:, None]) ** 2
    gaussians = np.exp(-(radii**2 / (2 * variances)).clip(max=50)) / (2 * np.pi * variances)
    gaussians *= radii**2 < 100 * variances
    return np.array([[*tents, *0 * gaussians], [*0 * np.array(tents), *gaussians]])


def _prior_whitening(known: bool) -> Array:
    """Return the matrix that turns the parameters into independent unit normals, a priori."""
    steps = _INNER_STEP + _OUTER_STEP[known] * np.minimum(_NODES[1:], 1) ** 3
    walk = (np.eye(len(steps)) - np.eye(len(steps), k=-1)) / steps[:, None]
    return linalg.block_diag(walk, np.diag(np.maximum(_WIDTHS, 1) / _HALO_FLUX[known]))


@cache
def no_correction(psf_grid: PSFGrid, known: bool) -> WingCorrection:
    """Return the prior, for a camera whose optics are `known` or not."""
    root = np.linalg.inv(_prior_whitening(known)).T
    return WingCorrection(psf_grid, np.zeros(len(root)), 0 * root, root)


@dataclass(frozen=True, eq=False)
class _Star:
    """A star's whitened rings, with the sky marginalised: `data ~ flux * (model + design θ)`."""

    data: Array
    model: Array
    design: Array
    totals: Array  # The total flux of the model, and then the change that each parameter makes.

    def flux(self, values: Array) -> float:
        shape = self.model + self.design @ values
        return float(shape @ self.data / (shape @ shape))

    def chi2(self, values: Array) -> float:
        residual = self.data - self.flux(values) * (self.model + self.design @ values)
        return float(residual @ residual)

    def linearised(self, values: Array) -> tuple[Array, Array]:
        """Return the linear system (matrix, target) in θ near `values`, marginalising the flux."""
        shape, flux = self.model + self.design @ values, self.flux(values)
        matrix = flux * (self.design - np.outer(shape, shape @ self.design) / (shape @ shape))
        return matrix, self.data - flux * shape + matrix @ values


def _whitened(row: Table.Row, growth: Array, psf_grid: PSFGrid, n_stars: int) -> _Star:
    """Prepare a row of the table of profiles, given the model's curve of growth at that star."""
    radii, valid, edges = growth_radii(psf_grid), np.isfinite(row["light"]), row["edges"]
    on_g, halos = basis(psf_grid, (radii[1:] + radii[:-1]) / 2)
    shells = on_g * np.diff(growth) + halos * np.diff(np.pi * radii**2)
    curves = [growth, *np.pad(np.cumsum(shells, 1), [(0, 0), (1, 0)])]
    rings = np.diff([np.interp(edges, radii, c) for c in curves]) / np.diff(np.pi * edges**2)
    light = row["light"][valid]
    scatter = np.where(np.flatnonzero(valid), _RING_SCATTER, _CORE_SCATTER) * (light - light[-1])
    # The background is a bowl, plus a random walk from the outermost ring inwards.
    drift = np.cumsum(row["drift"][::-1] ** 2)[::-1][valid]
    covariance = np.minimum.outer(drift, drift) - drift[-1]
    bowl = row["curvature"] * (edges[1:] ** 2 + edges[:-1] ** 2)[valid] / 2
    covariance = (covariance + np.outer(bowl, bowl)) * max(n_stars / _INDEPENDENT_BACKGROUNDS, 1)
    stray = _STRAY_PER_LOPSIDED * row["lopsided"][valid]
    covariance += np.outer(stray, stray) + np.diag(stray**2)
    covariance += np.diag(row["error"][valid] ** 2 + scatter**2)
    columns = np.column_stack([np.ones(len(light)), light, rings.T[valid]])
    columns = np.linalg.solve(np.linalg.cholesky(covariance), columns)
    sky = columns[:, 0] / np.linalg.norm(columns[:, 0])
    columns -= np.outer(sky, sky @ columns)
    return _Star(columns[:, 1], columns[:, 2], columns[:, 3:], np.array(curves)[:, -1])


def _solve(stars: list[_Star], prior: Array, halos: bool = True) -> tuple[Array, float]:
    """Return the most probable parameters by bounded Gauss-Newton steps, and their chi-square."""
    values = np.zeros(len(prior))
    is_halo = np.arange(len(prior)) >= len(_NODES) - 1
    lowest, free = np.where(is_halo, 0, _MIN_FACTOR - 1), ~is_halo | halos
    for _ in range(_N_ITERATIONS):
        matrices, targets = zip(*(star.linearised(values) for star in stars), strict=True)
        matrix, target = np.vstack([*matrices, prior]), np.concatenate([*targets, 0 * values])
        above, misfit = optimize.nnls(matrix[:, free], target - matrix @ lowest, maxiter=1000)
        values[free] = lowest[free] + above
    return values, misfit**2


def _misfits(stars: list[_Star], values: Array, prior: Array) -> Array:
    """Return each star's chi-square per ring, against the prediction of the other stars."""
    systems = [star.linearised(values) for star in stars]
    precision = prior.T @ prior + sum(matrix.T @ matrix for matrix, _ in systems)
    misfits = []
    for matrix, target in systems:
        residual, leverage = target - matrix @ values, matrix @ np.linalg.solve(precision, matrix.T)
        chi2 = residual @ np.linalg.solve(np.eye(len(residual)) - leverage, residual)
        misfits.append(chi2 / (len(residual) - 2))
    return np.array(misfits)


def fit_correction(
    profiles: Table, growths: Array, psf_grid: PSFGrid, known: bool
) -> WingCorrection | None:
    """Fit the correction to the stars of `scene.profiles.measure_profiles`.

    `growths` has the model's curve of growth at each star, at the `growth_radii`. Each star's flux
    and sky are free. The flux of a saturated star thus follows from the rings that it shares with
    fainter stars. A source that the others contradict, such as a galaxy, is left out. The result is
    None if the stars do not support a correction.
    """
    prior = _prior_whitening(known)
    stars = {
        index: _whitened(row, growth, psf_grid, len(profiles))
        for index, (row, growth) in enumerate(zip(profiles, growths, strict=True))
        if np.isfinite(row["light"]).sum() >= _MIN_RINGS
    }
    while stars:
        used = list(stars.values())
        values, chi2 = _solve(used, prior)
        misfits = _misfits(used, values, prior)
        misfits[[star.flux(values) <= 0 for star in used]] = np.inf
        if misfits.max() < _MAX_CHI2:
            break
        del stars[list(stars)[misfits.argmax()]]
    else:
        return None
    plain, plain_chi2 = _solve(used, prior, halos=False)
    if plain_chi2 - chi2 < _MIN_HALO_GAIN:
        values = plain
    else:  # A heavy tail for the halos' prior: each sigma grows by twice the flux found.
        halos = np.arange(len(_NODES) - 1, len(prior))
        prior[halos, halos] = 1 / np.hypot(1 / prior[halos, halos], 2 * values[halos])
        values = _solve(used, prior)[0]
    gains = [star.chi2(0 * values) - star.chi2(values) for star in used]
    if np.minimum(gains, _MAX_SUPPORT).sum() < np.square(_prior_whitening(known) @ values).sum():
        return None
    data = np.vstack([0 * prior, *(star.linearised(values)[0] for star in used)])
    data = np.linalg.qr(data).R
    covariance = np.linalg.inv(data.T @ data + prior.T @ prior)
    saturated = [
        (*profiles["chip", "x", "y"][index], star.flux(values) * star.totals @ [1, *values])
        for index, star in stars.items()
        if profiles["saturated"][index]
    ]
    return WingCorrection(
        psf_grid, values, data @ covariance, prior @ covariance, np.reshape(saturated, (-1, 4))
    )
