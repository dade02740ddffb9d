"""The hierarchical linear-Gaussian model of the stars of one exposure, or of several.

Star i departs from the mean PSF by these weights of the features:

    sum over effects l and their basis functions j of  f_lj(site_i) w_lj,  plus its own e_i.

Each effect has unknowns `w_lj` only for some leading features. Each `e_i` is marginalised, which
leaves one system for `w` to which every star adds a term. So the cost is linear in the stars.
Throughout, `basis` is a list with the values `f_l` of each effect's functions.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from pixelpsf.numerics.algebra import (
    cholesky,
    divide_by_lower,
    divide_by_upper,
    gram,
    inverse_from,
    product,
)

# A direction that a star measures to worse than this many of its prior sigmas adds only cost.
_MAX_USEFUL_ERROR = 10.0
# Block sizes, large enough for quick matrix products and small enough for the cache.
_DIRECTIONS_AT_ONCE, _STARS_AT_ONCE = 24, 32
# The fraction that is added to a diagonal, so that float32 rounding leaves the matrix positive.
_RIDGE = 1e-5


@dataclass(frozen=True, eq=False)
class CompressedStar:
    """One star's pixels, compressed to `data = design @ weights + unit noise`.

    Attributes
    ----------
    design : Tensor
        (directions, features), with far fewer directions than there were pixels.
    data : Tensor
        (directions,).
    basis : list of Tensor
        Each effect's functions at the star's site.
    """

    design: Tensor
    data: Tensor
    basis: list[Tensor]

    @classmethod
    def from_pixels(
        cls, design: Tensor, data: Tensor, sigmas: Tensor, basis: list[Tensor]
    ) -> "CompressedStar":
        """Project whitened pixels on the span of the columns that they can measure.

        This is a blocked QR factorisation with column pivoting, which stops early.

        Parameters
        ----------
        design, data : Tensor
            (pixels, features) and (pixels,).
        sigmas : Tensor
            (features,), the weights' prior standard deviations.
        basis : list of Tensor
            Each effect's functions at the star's site.

        Returns
        -------
        CompressedStar
            With nearly the same likelihood.
        """
        columns = design.T.float().contiguous()
        # Each column's squared length outside the span so far, over the least that is useful.
        units = (sigmas.float() * _MAX_USEFUL_ERROR) ** 2
        left = torch.linalg.vector_norm(columns, dim=1) ** 2 * units
        q, r, max_rank = columns[:0], columns.T[:0], min(design.shape)
        while count := min(_DIRECTIONS_AT_ONCE, int((left > 1).sum()), max_rank - len(q)):
            pivots = left.topk(count).indices
            new_q = torch.linalg.qr((columns[pivots] - product(r[:, pivots].T, q)).T).Q.T
            # Where columns are all but parallel, rounding brings old directions back.
            new_q = torch.linalg.qr((new_q - product(product(new_q, q.T), q)).T).Q.T
            new_r = product(columns, new_q.T).T
            left = (left - new_r.square().sum(0) * units).index_fill(0, pivots, 0)
            q, r = torch.cat([q, new_q]), torch.cat([r, new_r])
        return cls(r, q @ data.float(), basis)

    def marginalise_own(self, variances: Tensor) -> "CompressedStar":
        """Count the star's own `e ~ N(0, variances)` as noise, and whiten again."""
        covariance = gram(self.design * variances.sqrt())
        covariance.diagonal().add_(1)
        both = torch.column_stack([self.design, self.data])
        both = divide_by_upper(_ridge_cholesky(covariance), both.T).T
        return CompressedStar(both[:, :-1], both[:, -1], self.basis)


def _ridge_cholesky(upper: Tensor) -> Tensor:
    """Return the lower Cholesky factor of a matrix, from its upper triangle, which it changes."""
    upper.diagonal().mul_(1 + _RIDGE)
    return cholesky(upper)


def stack_bases(bases: Sequence[list[Tensor]]) -> list[Tensor]:
    """Turn the bases of several sites into one, in which each effect has (sites, functions)."""
    return [torch.stack(effect) for effect in zip(*bases, strict=True)]


class Layout:
    """Where each effect's unknowns lie in the vector `w`.

    Parameters
    ----------
    shapes : list of tuple
        Each effect's numbers of (functions, features). The first is the shared effect, which has
        one constant function and all of the features.

    Attributes
    ----------
    slices : list of slice
        Each effect's part of `w`.
    size : int
        The length of `w`.
    n_varying : int
        How many leading features have unknowns in any effect but the shared one.
    """

    def __init__(self, shapes: Sequence[tuple[int, int]]) -> None:
        ends = [0, *itertools.accumulate(n * k for n, k in shapes)]
        self.shapes, self.size = shapes, ends[-1]
        self.slices = [slice(start, end) for start, end in itertools.pairwise(ends)]
        self.n_varying = max((k for _, k in shapes[1:]), default=0)

    def weights(self, w: Tensor, basis: list[Tensor]) -> Tensor:
        """Map unknowns (..., size) to the features' weights (..., features) at a site.

        With the stacked basis of several sites, the result is (sites, ..., features).
        """
        w, sites = w.movedim(-1, 0), basis[0].shape[:-1]
        total = w.new_zeros(*sites, self.shapes[0][1], *w.shape[1:])
        for part, shape, values in zip(self.slices, self.shapes, basis, strict=True):
            effect = torch.tensordot(values, w[part].unflatten(0, shape), 1)
            total.narrow(len(sites), 0, shape[1]).add_(effect)
        return total.movedim(len(sites), -1)

    def adjoint(self, vectors: Tensor, basis: list[Tensor]) -> Tensor:
        """Apply the transpose of `weights`, from (sites, n, features) to (n, size)."""
        pairs = zip(basis, self.shapes, strict=True)
        parts = [torch.einsum("sj,snk->njk", values, vectors[..., :k]) for values, (_, k) in pairs]
        return torch.cat([part.flatten(1) for part in parts], 1)


class GaussianPosterior:
    """The posterior of `w ~ N(0, diag(variances))`, given the stars.

    With `H` the map from `w` to all stars' data `y`, its precision is
    `diag(1 / variances) + H^T H`, and its mean is `covariance @ H^T y`.

    Parameters
    ----------
    layout : Layout
        Of `w`.
    variances : Tensor
        (size,).
    stars : list of CompressedStar
        After `marginalise_own`.
    """

    def __init__(self, layout: Layout, variances: Tensor, stars: Sequence[CompressedStar]) -> None:
        self.layout, self.variances, self.stars = layout, variances, stars
        precision = torch.diag(1 / variances)
        for start in range(0, len(stars), _STARS_AT_ONCE):
            self._add_information(precision, stars[start : start + _STARS_AT_ONCE])
        self.cholesky = _ridge_cholesky(precision)

    @cached_property
    def mean(self) -> Tensor:
        """The posterior mean of `w`, (size,)."""
        if not self.stars:
            return torch.zeros_like(self.variances)
        return self._solve([star.data[None] for star in self.stars])[0]

    @cached_property
    def covariance(self) -> Tensor:
        """The posterior covariance of `w`, (size, size)."""
        return inverse_from(self.cholesky)

    def draw(self, noise: Tensor) -> Tensor:
        """Turn unit normals (n, size) into posterior draws of `w`."""
        return self.mean + divide_by_lower(self.cholesky, noise)

    def covariance_with_weights(self, basis: list[Tensor]) -> Tensor:
        """Return the covariance (size, features) of `w` with the features' weights at a site."""
        return self.layout.weights(self.covariance.T, basis)

    def mean_without(self, stars: Sequence[CompressedStar]) -> Tensor:
        """Find the posterior mean of `w`, had some of the stars been left out.

        With their part `H` of the map, their data `y` and the gain `K = covariance @ H^T`, it is
        `mean - K (I - H K)^-1 (y - H mean)`, by the Woodbury identity.
        """
        gains = [product(self.covariance_with_weights(s.basis), s.design.T) for s in stars]
        gain = torch.cat(gains, 1)
        leverage = torch.cat(self._predict(gain.T, stars), 1)
        residuals = torch.cat([star.data for star in stars])
        residuals -= torch.cat(self._predict(self.mean, stars))
        return self.mean - gain @ torch.linalg.solve(torch.eye(len(leverage)) - leverage, residuals)

    def powers(
        self, own_variances: Tensor, prior_noise: Tensor, data_noise: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Compare each unknown's power, its squared posterior mean over its prior variance, with
        the power that the prior expects.

        Half of their difference is the log evidence's derivative by the log of that variance. The
        expectation is a mean over n simulated data sets, which spares an inverse.

        Parameters
        ----------
        own_variances : Tensor
            (stars, features), those that the stars were marginalised with.
        prior_noise, data_noise : Tensor and list of Tensor
            Numbers of unit variance for the simulations: (n, size), and each star's
            (n, directions).

        Returns
        -------
        of_w : Tensor
            (2, size), observed and expected.
        of_own : Tensor
            (2, stars, features), the same for the stars' own departures.
        """
        truths = self._predict(prior_noise * self.variances.sqrt(), self.stars)
        sets = zip(self.stars, truths, data_noise, strict=True)
        data = [torch.cat([star.data[None], truth + noise]) for star, truth, noise in sets]
        means = self._solve(data)
        gradients = self._gradients(list(map(torch.sub, data, self._predict(means, self.stars))))
        return _mean_squares(means) / self.variances, _mean_squares(gradients) * own_variances

    def _add_information(self, precision: Tensor, stars: Sequence[CompressedStar]) -> None:
        """Add the stars' `H^T H` to the upper triangle of `precision`, by pairs of effects."""
        shapes, slices, n_varying = self.layout.shapes, self.layout.slices, self.layout.n_varying
        precision[slices[0], slices[0]] += gram(torch.cat([star.design for star in stars]).T)
        information = torch.stack([product(s.design.T, s.design[:, :n_varying]) for s in stars])
        basis = stack_bases([star.basis for star in stars])
        effects = [effect for effect, shape in enumerate(shapes) if all(shape)]
        # The first pair, the shared effect with itself, was added above.
        for a, b in list(itertools.combinations_with_replacement(effects, 2))[1:]:
            block = precision[slices[a], slices[b]].unflatten(1, shapes[b]).unflatten(0, shapes[a])
            outer = basis[a][:, :, None] * basis[b][:, None]
            leading = information[:, : shapes[a][1], : shapes[b][1]]
            block += torch.einsum("nab,nkl->akbl", outer, leading)

    def _gradients(self, data: Sequence[Tensor]) -> Tensor:
        """Map each star's data (n, directions) through its design, to (stars, n, features)."""
        return torch.stack([y @ star.design for star, y in zip(self.stars, data, strict=True)])

    def _solve(self, data: Sequence[Tensor]) -> Tensor:
        """Find the posterior means (n, size) of n data sets, each star's being (n, directions)."""
        basis = stack_bases([star.basis for star in self.stars])
        gradients = self.layout.adjoint(self._gradients(data), basis)
        # Torch's `cholesky_solve` would copy the factor.
        half = torch.linalg.solve_triangular(self.cholesky, gradients.T, upper=False)
        return torch.linalg.solve_triangular(self.cholesky.T, half, upper=True).T

    def _predict(self, w: Tensor, stars: Sequence[CompressedStar]) -> list[Tensor]:
        """Return each star's expected data (..., directions), for unknowns (..., size)."""
        weights = self.layout.weights(w, stack_bases([star.basis for star in stars]))
        return [at_site @ star.design.T for star, at_site in zip(stars, weights, strict=True)]


def _mean_squares(values: Tensor) -> Tensor:
    """Stack the squares of the real data set, first on axis -2, and the simulations' mean."""
    return torch.stack([values[..., 0, :].square(), values[..., 1:, :].square().mean(-2)])
