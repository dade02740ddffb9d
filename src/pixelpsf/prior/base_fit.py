"""Fitting a prior's Gaussian PCA model (its base) to augmented templates, without Lightning."""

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

# Stream numbers that are combined with the seed, so that each stage has independent random numbers.
BASE_STREAM, TRAINING_STREAM, VALIDATION_STREAM = range(3)
# The number of example templates that are stored in a prior's file and shown in figures.
N_EXAMPLES = 6

# A function that takes a random generator and a count `n`, and returns `n` random PSFs.
Draw = Callable[[np.random.Generator, int], Array]


@inference_context()
def draw_augmented(
    templates: TemplateSet,
    settings: TrainingSettings,
    rng: np.random.Generator,
    n: int,
    held_out: bool = False,
) -> Array:
    """Draw and augment `n` training templates, or validation templates if `held_out` is true."""
    psfs, radius = templates.draw(rng, n, held_out), _norm_radius(templates, settings)
    window = templates.centring_window
    return augment(settings.augment, psfs, rng, radius, templates.psf_grid, window)


def _norm_radius(templates: TemplateSet, settings: TrainingSettings) -> float:
    """Scale the normalisation radius, which is set for 4x oversampling, to the templates' grid."""
    return settings.norm_radius * templates.psf_grid.coarseness


def draw_examples(templates: TemplateSet, settings: TrainingSettings) -> Array:
    """Draw a few augmented templates, for display beside draws from the prior."""
    return draw_augmented(templates, settings, np.random.default_rng(0), N_EXAMPLES)


def project_psfs(base: GaussianBase, batches: Iterable[Array]) -> Array:
    """Project batches of PSFs (n, 128, 128) to one array of PCA coefficients (total, rank)."""
    psfs = (torch.from_numpy(batch).to(base.mean) for batch in batches)
    return torch.cat([base.project(base.standardise(batch)) for batch in psfs]).cpu().numpy()


def fit_gaussian(draw: Draw, settings: TrainingSettings) -> GaussianBase:
    """Fit the mean and the leading modes of `settings.model.n_templates` PSFs from `draw`."""
    rng, model = np.random.default_rng([settings.seed, BASE_STREAM]), settings.model
    n_batches = model.n_templates // AUGMENTATION_BATCH
    batches = (draw(rng, AUGMENTATION_BATCH) for _ in range(n_batches))
    return GaussianBase.fit(batches, model.rank, model.n_frequencies, model.scale_power)


def fit_base(templates: TemplateSet, settings: TrainingSettings) -> Prior:
    """Fit a Gaussian prior, with no network, to augmented templates.

    Held-out templates contribute only to the mean PSF at each node of the detector grid.
    """
    base = fit_gaussian(partial(draw_augmented, templates, settings), settings)
    psf_grid, radius = templates.psf_grid, _norm_radius(templates, settings)
    field_coefficients = None
    if templates.field_planes is not None:
        with inference_context():  # Recentring uses small matrices, so one thread is fastest.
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
