"""Fitting the Gaussian base to augmented templates. This needs no Lightning."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import torch

from pixelpsf.numerics.threads import inference_context
from pixelpsf.prior.denoiser import Denoiser
from pixelpsf.prior.gaussian import GaussianBase
from pixelpsf.prior.options import TrainingSettings
from pixelpsf.prior.prior import Prior
from pixelpsf.prior.templates.augment import augment
from pixelpsf.prior.templates.options import AUGMENTATION_BATCH
from pixelpsf.prior.templates.sources import TemplateSet
from pixelpsf.psf.grid import Array

# Added to the seed, so that each use has random numbers of its own.
BASE_STREAM, TRAINING_STREAM, VALIDATION_STREAM = range(3)
# Templates that a prior's file keeps, and that a figure shows.
N_EXAMPLES = 6

# Draws `n` PSFs with a random generator.
Draw = Callable[[np.random.Generator, int], Array]


@inference_context()
def draw_augmented(
    templates: TemplateSet,
    settings: TrainingSettings,
    rng: np.random.Generator,
    n: int,
    held_out: bool = False,
) -> Array:
    """Draw `n` of the training templates, or of those held out, and augment them."""
    psfs, radius = templates.draw(rng, n, held_out), _norm_radius(templates, settings)
    return augment(
        settings.augment, psfs, rng, radius, templates.psf_grid, templates.centring_window
    )


def _norm_radius(templates: TemplateSet, settings: TrainingSettings) -> float:
    """Scale the radius of unit flux, which is set for 4 samples per pixel, to the templates'."""
    return settings.norm_radius * templates.psf_grid.coarseness


def draw_examples(templates: TemplateSet, settings: TrainingSettings) -> Array:
    """Draw a few augmented templates, to show beside a prior's draws."""
    return draw_augmented(templates, settings, np.random.default_rng(0), N_EXAMPLES)


def project_psfs(base: GaussianBase, batches: Iterable[Array]) -> Array:
    """Turn batches of PSFs (n, 128, 128) into one array of the base's coefficients (all, rank)."""
    psfs = (torch.from_numpy(batch).to(base.mean) for batch in batches)
    return torch.cat([base.project(base.standardise(batch)) for batch in psfs]).cpu().numpy()


def fit_gaussian(draw: Draw, settings: TrainingSettings) -> GaussianBase:
    """Fit the mean and the leading modes of `settings.model.n_templates` PSFs from `draw`."""
    rng, model = np.random.default_rng([settings.seed, BASE_STREAM]), settings.model
    batches = (
        draw(rng, AUGMENTATION_BATCH) for _ in range(model.n_templates // AUGMENTATION_BATCH)
    )
    return GaussianBase.fit(batches, model.rank, model.n_frequencies, model.scale_power)


def fit_base(templates: TemplateSet, settings: TrainingSettings) -> Prior:
    """Fit a Gaussian prior to augmented templates.

    Parameters
    ----------
    templates : TemplateSet
        Those that are held out count only towards the mean PSFs over the detector.
    settings : TrainingSettings
        The base's size, the augmentation and the seed.

    Returns
    -------
    Prior
        With no network.
    """
    base = fit_gaussian(partial(draw_augmented, templates, settings), settings)
    psf_grid, radius = templates.psf_grid, _norm_radius(templates, settings)
    field_coefficients = None
    if templates.field_planes is not None:
        with inference_context():  # Its many small products are far slower on several threads.
            planes = psf_grid.recentre(templates.field_planes, templates.centring_window)
        planes = psf_grid.normalise(planes, radius)
        field_coefficients = torch.from_numpy(project_psfs(base, [planes]))
    return Prior(
        Denoiser(base),
        norm_radius=radius,
        detector=settings.detector or templates.detector,
        filter=settings.filter or templates.filter,
        layout=templates.layout,
        field_coefficients=field_coefficients,
        oversampling=psf_grid.oversampling,
        centring_window=templates.centring_window,
    )
