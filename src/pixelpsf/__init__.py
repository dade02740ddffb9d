"""Posterior samples of oversampled point spread functions.

The names in `__all__` are the public API. Everything else may change between releases.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pixelpsf.loading import loading_libraries
from pixelpsf.version import __version__ as __version__

if TYPE_CHECKING:
    from pixelpsf.analysis.api import fit_image, fit_images
    from pixelpsf.analysis.fields import Fields
    from pixelpsf.analysis.matching import Matched
    from pixelpsf.errors import InputError, PixelPSFWarning
    from pixelpsf.field.base import Field
    from pixelpsf.field.joint import infer_field
    from pixelpsf.images.cutout import Cutout
    from pixelpsf.inference.posterior import Posterior, sample_posterior, sample_prior
    from pixelpsf.inference.samplers import Sampler
    from pixelpsf.prior.prior import Prior
    from pixelpsf.prior.storage import load_prior
    from pixelpsf.psf.draws import PSFDraws, read_psf
    from pixelpsf.results.api import Results, open_results, run

__all__ = [
    "Cutout",
    "Field",
    "Fields",
    "InputError",
    "Matched",
    "PSFDraws",
    "PixelPSFWarning",
    "Posterior",
    "Prior",
    "Results",
    "Sampler",
    "fit_image",
    "fit_images",
    "infer_field",
    "load_prior",
    "open_results",
    "read_psf",
    "run",
    "sample_posterior",
    "sample_prior",
]

# By default, idle OpenMP threads busy-wait, which wastes most of the CPU time on a busy machine.
# Torch reads this variable when it is first imported.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")

# The module that defines each public name. It is imported on first use, since torch is slow to
# load.
_HOMES = {
    "errors": ("InputError", "PixelPSFWarning"),
    "field.base": ("Field",),
    "psf.draws": ("PSFDraws", "read_psf"),
    "field.joint": ("infer_field",),
    "images.cutout": ("Cutout",),
    "inference.posterior": ("Posterior", "sample_posterior", "sample_prior"),
    "inference.samplers": ("Sampler",),
    "analysis.api": ("fit_image", "fit_images"),
    "analysis.fields": ("Fields",),
    "analysis.matching": ("Matched",),
    "results.api": ("Results", "open_results", "run"),
    "prior.prior": ("Prior",),
    "prior.storage": ("load_prior",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            with loading_libraries():
                return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
