"""One posterior for the PSF everywhere, in one exposure or in several of one camera and filter."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from pixelpsf.errors import require_range, warn
from pixelpsf.field.diffusion import redraw_with_network
from pixelpsf.field.features import Features, prior_features, with_colour_features
from pixelpsf.field.hierarchy import CompressedStar, GaussianPosterior, stack_bases
from pixelpsf.field.hyperparameters import Hyperparameters
from pixelpsf.field.spatial import Effect, Site, SpatialBasis, correlated_noise
from pixelpsf.field.stars import compress_stars
from pixelpsf.images.cutout import Cutout
from pixelpsf.images.geometry import Geometry, bounding_geometry
from pixelpsf.inference.options import MAX_DRAWS
from pixelpsf.inference.samplers import Sampler
from pixelpsf.numerics.algebra import product
from pixelpsf.numerics.quantities import plain_colour
from pixelpsf.numerics.random import BalancedGenerator, balanced
from pixelpsf.numerics.threads import inference_context
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array
from pixelpsf.psf.modes import leading_combinations

# The expected ePSF (128, 128) at a detector (chip, x, y), before any star is seen.
MeanField = Callable[[int, float, float], Array]


@dataclass(frozen=True, eq=False)
class ExposureStars:
    """One exposure's stars, as an input to a joint fit.

    Attributes
    ----------
    cutouts, chips : list of Cutout and dict
        The stars, and each chip's geometry by its number.
    mean : MeanField or None
        A library's PSFs, in place of the prior's mean field.
    sources : list or None
        For each cutout, a name that it has in every exposure that shows it.
    bandwidth : float or None
        The passband's full width over its wavelength.
    """

    cutouts: Sequence[Cutout]
    chips: dict[int, Geometry]
    mean: MeanField | None = None
    sources: Sequence[Hashable] | None = None
    bandwidth: float | None = None


@dataclass(frozen=True)
class FieldStar:
    """A star of a fitted field. Its `data` are None if it was left out as an outlier."""

    site: Site
    source: Hashable
    data: CompressedStar | None


@dataclass(eq=False)
class FieldPosterior:
    """The joint posterior of the PSF at every site. Draw k is one possible field at all of them.

    Attributes
    ----------
    means : list of MeanField
        Each exposure's PSF before any star is seen.
    gaussian : GaussianPosterior
        The posterior of the unknowns `w` without the network.
    draws : Tensor
        (n, size) of `w`, with the network.
    own_factors : Tensor
        (n,), each draw's factor on the variance of a source's own departure.
    floor : float
        Samples are clipped at this: zero, or -inf if the draws are exactly Gaussian.
    key : str
        Seeds all that is drawn later.
    """

    features: Features
    basis: SpatialBasis
    means: list[MeanField]
    stars: list[FieldStar]
    hyperparameters: Hyperparameters
    gaussian: GaussianPosterior
    draws: Tensor
    own_factors: Tensor
    floor: float
    key: str
    _left_out: dict[Hashable, Tensor] = field(default_factory=dict)

    @inference_context()
    def expected(self, sites: Sequence[Site], without: Hashable = None) -> Array:
        """Find the mean PSF at each of some sites.

        Parameters
        ----------
        sites : list of Site
            Where.
        without : hashable, optional
            A `FieldStar.source` to leave out, in every exposure. The mean is then the Gaussian
            posterior's, and otherwise the draws'.

        Returns
        -------
        ndarray
            (sites, 128, 128), not normalised.
        """
        w = self.draws.mean(0) if without is None else self._mean_without(without)
        changes = self.features.combine(torch.stack([self._weights(w, site) for site in sites]))
        return changes.cpu().numpy() + [self._mean_field(site) for site in sites]

    @inference_context()
    def sample(
        self, sites: Sequence[Site], anchor: tuple[str, int, float, float], fractions: Array | None
    ) -> Iterator[tuple[Array, Array]]:
        """Draw one source's PSF in each of its exposures.

        Parameters
        ----------
        sites : list of Site
            The source's, one for each exposure.
        anchor : tuple
            A (key, chip, x, y) that fixes the draws of the source's own departure.
        fractions : ndarray or None
            (sites,). The modes best describe the PSFs' sum with these weights. None gives no modes.

        Returns
        -------
        iterator of tuple
            Each site's draws (n, 128, 128) and modes (k, 128, 128), not normalised.
        """
        if sites[0].colour is not None and self.basis.colours is None:
            warn("no star has a colour, so the targets' colours were not used; list some in stars=")
        n, sigmas = len(self.draws), self._own_variances(sites[0]).sqrt()
        own = balanced(sigmas * correlated_noise(*anchor, (n, sigmas.shape[1])))
        weights = [self._weights(self.draws, s) + own + self._unseen_draws(s) for s in sites]
        if fractions is not None:
            modes = self._mode_weights(sites, fractions.tolist())
            weights = [torch.cat(pair) for pair in zip(weights, modes, strict=True)]
        first = self.features.combine(weights[0])

        def render(site: Site, at_site: Tensor) -> tuple[Array, Array]:
            # Only some leading features have other weights than at the first site.
            change = at_site - weights[0]
            n_changed = len(np.trim_zeros(change.any(0).numpy(), "b"))
            images = (first + self.features.combine(change[:, :n_changed])).cpu().numpy()
            mean = self._mean_field(site).astype(np.float32)
            return (mean + images[:n]).clip(min=self.floor), images[n:]

        return map(render, sites, weights)

    def _mean_field(self, site: Site) -> Array:
        return self.means[0 if isinstance(site.exposure, str) else site.exposure](*site[:3])

    def _weights(self, w: Tensor, site: Site) -> Tensor:
        return self.gaussian.layout.weights(w, self.basis(site))

    def _mean_without(self, source: Hashable) -> Tensor:
        if source not in self._left_out:
            seen = [star.data for star in self.stars if star.source == source and star.data]
            self._left_out[source] = (
                self.gaussian.mean_without(seen) if seen else self.gaussian.mean
            )
        return self._left_out[source]

    def _own_variances(self, site: Site) -> Tensor:
        """Return the variances (n, features) of a source's own departure, in each draw.

        A source of unknown colour may have any of the stars' colours, which adds to them.
        """
        variances = self.own_factors[:, None] * self.hyperparameters.variances(Effect.PER_STAR)
        if site.colour is None and self.basis.colours is not None:
            trend = self.draws[:, self.gaussian.layout.slices[-1]]
            variances[:, : trend.shape[1]] += trend.square().mean(0)
        return variances

    def _unseen_variances(self) -> Tensor:
        """Return the variances by which a further exposure departs from the fitted ones' mean."""
        variances = self.hyperparameters.variances
        return (1 + 1 / len(self.means)) * (variances(Effect.EXPOSURE) + variances(Effect.DRIFT))

    def _unseen_draws(self, site: Site) -> Tensor | float:
        """Draw the weights (n, features) of that departure; zero if the exposure was fitted."""
        if not isinstance(site.exposure, str):
            return 0.0
        sigmas = self._unseen_variances().sqrt()
        return sigmas * BalancedGenerator(self.key, site.exposure)(len(self.draws), len(sigmas))

    def _mode_weights(self, sites: Sequence[Site], fractions: list[float]) -> list[Tensor]:
        """Return the features' weights (modes, features) in each site's modes.

        The modes' amplitudes are the leading combinations of the sites' summed weights. A site's
        modes are the covariances of its own weights with those amplitudes.
        """
        layout, bases = self.gaussian.layout, [self.basis(site) for site in sites]
        summed_basis = [torch.tensor(fractions) @ effect for effect in stack_bases(bases)]
        w_with_sum = self.gaussian.covariance_with_weights(summed_basis)
        # Each site also covaries with the sum through what is not in w, feature by feature.
        diagonals = self._own_variances(sites[0]).mean(0).repeat(len(sites), 1) * sum(fractions)
        for site, diagonal in zip(sites, diagonals, strict=True):
            if isinstance(site.exposure, str):
                same_exposure = [other.exposure == site.exposure for other in sites]
                diagonal += self._unseen_variances() * np.dot(fractions, same_exposure)
        covariance = layout.weights(w_with_sum.T, summed_basis)
        covariance.diagonal().add_(torch.tensor(fractions) @ diagonals)
        combinations = leading_combinations(covariance, self.features.inner_products)
        w = product(combinations, w_with_sum.T)
        pairs = zip(bases, diagonals, strict=True)
        return [layout.weights(w, basis) + combinations * diagonal for basis, diagonal in pairs]


@inference_context()
def fit_posterior(
    members: Sequence[ExposureStars],
    prior: Prior,
    n_samples: int,
    seed: int,
    sampler: Sampler | None,
) -> FieldPosterior:
    """Fit one Gaussian process to the PSFs of all stars, and draw from it.

        PSF(site) = mean(site) + features @ (shared + varying(site) + own)

    Each star's pixels are linearised in the features' weights. The weights' prior variances
    maximise the evidence (Rasmussen and Williams 2006, chapter 5). The shared ones are then drawn
    again under the diffusion prior.

    Parameters
    ----------
    members : list of ExposureStars
        The exposures, each with its stars.
    prior : Prior
        What PSFs the camera can have.
    n_samples : int
        How many PSFs to draw.
    seed : int
        Fixes the draws.
    sampler : Sampler or None
        With "gaussian", the network is not used.

    Returns
    -------
    FieldPosterior
        It gives the PSF at any site.
    """
    require_range("n_samples", n_samples, 1, MAX_DRAWS, whole=True)
    sampler = sampler or Sampler()
    means = [member.mean or prior.mean_at for member in members]
    cutouts, sites, sources, mean_psfs = [], [], [], []
    for exposure, member in enumerate(members):
        for i, cutout in enumerate(member.cutouts):
            cutouts.append(cutout)
            sites.append(Site(*cutout.detector_position, exposure, plain_colour(cutout.colour)))
            sources.append((exposure, i) if member.sources is None else member.sources[i])
            mean_psfs.append(means[exposure](*cutout.detector_position))
    if not cutouts:
        warn("no stars: the PSFs are the prior's, and say nothing of this exposure")

    chips = bounding_geometry([member.chips for member in members])
    colours = [site.colour for site in sites if site.colour is not None]
    features, basis = prior_features(prior), SpatialBasis(prior, chips, len(members), colours)
    if colours:
        features = with_colour_features(features, prior, members[0].bandwidth)
    compressed = compress_stars(cutouts, sites, mean_psfs, features, basis, prior, sampler)

    hyperparameters = Hyperparameters(features, basis.by_effect(Site(min(chips), 0, 0)), compressed)
    outliers = hyperparameters.fit(compressed)
    kept = [i for i in range(len(compressed)) if i not in outliers]
    gaussian = hyperparameters.solve([compressed[i] for i in kept])
    _ = gaussian.covariance  # Now, on all cores, or each thread that needs it might compute it.
    data = dict(zip(kept, gaussian.stars, strict=True))

    key = f"{seed}|" + "".join(dict.fromkeys(cutout.exposure for cutout in cutouts))
    random = BalancedGenerator(key, "field")
    draws = gaussian.draw(random(n_samples, gaussian.layout.size))
    stays_gaussian = prior.is_gaussian or prior.denoiser.plain or sampler.name == "gaussian"
    if not stays_gaussian and prior.denoiser.network is not None:
        noise = BalancedGenerator(key, "network", device=prior.device)
        draws = redraw_with_network(draws, gaussian, features, prior, sampler.levels, noise)
    return FieldPosterior(
        features=features,
        basis=basis,
        means=means,
        stars=[FieldStar(sites[i], sources[i], data.get(i)) for i in range(len(sites))],
        hyperparameters=hyperparameters,
        gaussian=gaussian,
        draws=draws,
        own_factors=hyperparameters.draw_factors(n_samples, random.rng),
        floor=-np.inf if stays_gaussian else 0.0,
        key=key,
    )
