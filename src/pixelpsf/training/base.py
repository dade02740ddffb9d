"""Fitting the Gaussian base to augmented templates. This needs no Lightning."""

import numpy as np
import torch

from pixelpsf.numerics.threads import inference_context
from pixelpsf.options.sources import BATCH
from pixelpsf.options.training import TrainingSettings
from pixelpsf.prior.denoiser import Denoiser
from pixelpsf.prior.gaussian import GaussianBase
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.raster import Array
from pixelpsf.templates.augment import augment
from pixelpsf.templates.sources import TemplateSet

BASE_STREAM, TRAINING_STREAM, VALIDATION_STREAM = range(3)
# Templates that a figure shows.
N_EXAMPLES = 6


def _norm_radius(templates: TemplateSet, settings: TrainingSettings) -> float:
    """The setting is for 4x; on a coarser raster the circle holds the same samples."""
    return settings.norm_radius * templates.raster.coarseness


@inference_context()
def augmented(
    templates: TemplateSet,
    settings: TrainingSettings,
    rng: np.random.Generator,
    n: int,
    held_out: bool = False,
) -> Array:
    psfs, radius = templates.draw(rng, n, held_out), _norm_radius(templates, settings)
    return augment(settings.augment, psfs, rng, radius, templates.raster, templates.centring_window)


def examples_of(templates: TemplateSet, settings: TrainingSettings) -> Array:
    """A few augmented templates, to show beside a prior's draws."""
    return augmented(templates, settings, np.random.default_rng(0), N_EXAMPLES)


def fit_base(templates: TemplateSet, settings: TrainingSettings) -> Prior:
    """The Gaussian prior of the augmented training templates."""
    rng, model = np.random.default_rng([settings.seed, BASE_STREAM]), settings.model
    batches = (
        augmented(templates, settings, rng, BATCH) for _ in range(model.n_templates // BATCH)
    )
    base = GaussianBase.fit(batches, model.rank, model.n_frequencies, model.scale_power)
    raster, radius = templates.raster, _norm_radius(templates, settings)
    field_coefficients = None
    if templates.field_planes is not None:
        planes = raster.recentre(templates.field_planes, templates.centring_window)
        planes = raster.normalise(planes, radius)
        field_coefficients = base.project(base.standardise(torch.from_numpy(planes).float()))
    return Prior(
        Denoiser(base),
        norm_radius=radius,
        detector=settings.detector or templates.detector,
        filter=settings.filter or templates.filter,
        layout=templates.layout,
        field_coefficients=field_coefficients,
        oversampling=raster.oversampling,
        centring_window=templates.centring_window,
    )
