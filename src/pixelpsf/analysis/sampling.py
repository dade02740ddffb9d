"""Sampling the posterior of each of a frame's stars separately."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from pixelpsf.analysis.options import Options
from pixelpsf.analysis.store import Store
from pixelpsf.errors import Progress, first_line, silent
from pixelpsf.field.interpolation import StarPSF
from pixelpsf.images.dataset import CutoutDataset
from pixelpsf.inference.posterior import sample_posterior
from pixelpsf.inference.samplers import as_sampler
from pixelpsf.numerics.threads import thread_map
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import Array
from pixelpsf.psf.headers import Origin

# Error messages are cut to this many characters, to keep the star catalogue's `note` column narrow.
_MAX_NOTE_LENGTH = 80

Result = TypeVar("Result")


@dataclass
class SampledStars:
    """The results kept from each star's posterior, keyed by row in the table of candidate stars."""

    summaries: dict[int, dict[str, float]] = field(default_factory=dict)
    psfs: dict[int, StarPSF] = field(default_factory=dict)
    # The model image and the PSF of each star's first draw, for the report.
    examples: dict[int, tuple[Array, Array]] = field(default_factory=dict)
    # The error message of each star that could not be sampled.
    failures: dict[int, str] = field(default_factory=dict)


def sample_stars(
    dataset: CutoutDataset,
    prior: Prior,
    options: Options,
    store: Store,
    origin: Origin,
    progress: Progress,
) -> SampledStars:
    """Sample the posterior of each star that has none saved in `store`, and summarise all stars.

    If `options.diagnostics` is false, only stored posteriors are used.
    """
    sampler, n_samples, seed = as_sampler(options.sampler), options.n_samples, options.seed
    # Draws take megabytes for each star, and only the PSF fields of Stone et al. need them.
    n_kept = 0 if options.method == "joint" else n_samples
    stars = SampledStars()

    def sample(row: int) -> None:
        if (posterior := store.posterior(origin.frame, row)) is None:
            if not options.diagnostics:
                return
            cutout = dataset.cutouts[row]
            posterior = sample_posterior(
                cutout, prior, n_samples=n_samples, seed=seed, sampler=sampler
            )
            store.add_posterior(row, posterior, origin)
        stars.summaries[row] = posterior.summary()
        stars.psfs[row] = StarPSF.from_posterior(posterior, n_kept, seed)
        stars.examples[row] = posterior.model[0].copy(), posterior.psf[0].copy()

    _, stars.failures = for_each_star(list(dataset.cutouts), sample, progress)
    stars.summaries = dict(sorted(stars.summaries.items()))  # Threads finish in any order.
    return stars


def for_each_star(
    rows: Sequence[int], function: Callable[[int], Result], progress: Progress = silent
) -> tuple[dict[int, Result], dict[int, str]]:
    """Apply a function in parallel to some rows of the table of candidate stars.

    Return its results by row, and the error messages of the rows for which it failed numerically.
    """

    def attempt(row: int) -> Result | str:
        progress(f"sampling star {rows.index(row) + 1} of {len(rows)}")
        try:
            return function(row)
        except (ValueError, ArithmeticError, RuntimeError) as error:
            return first_line(error).encode("ascii", "replace").decode()[:_MAX_NOTE_LENGTH]

    outcomes = dict(zip(rows, thread_map(attempt, rows), strict=True)).items()
    results = {row: outcome for row, outcome in outcomes if not isinstance(outcome, str)}
    return results, {row: outcome for row, outcome in outcomes if isinstance(outcome, str)}
