"""Posterior samples of oversampled point spread functions.

The names in `__all__` are the public API. Everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pixelpsf.version import __version__ as __version__

if TYPE_CHECKING:
    from pixelpsf.analysis.image import fit_image
    from pixelpsf.analysis.results import Results, open_results
    from pixelpsf.errors import InputError, PixelPSFWarning
    from pixelpsf.field.base import Field
    from pixelpsf.field.joint import infer_field
    from pixelpsf.images.cutout import Cutout
    from pixelpsf.inference.posterior import Posterior, sample_posterior, sample_prior
    from pixelpsf.inference.samplers import Sampler
    from pixelpsf.prior.prior import Prior
    from pixelpsf.prior.storage import load_prior
    from pixelpsf.psf.draws import PSFDraws
    from pixelpsf.results.fits_files import read_psf

__all__ = [
    "Cutout",
    "Field",
    "InputError",
    "PSFDraws",
    "PixelPSFWarning",
    "Posterior",
    "Prior",
    "Results",
    "Sampler",
    "fit_image",
    "infer_field",
    "load_prior",
    "open_results",
    "read_psf",
    "sample_posterior",
    "sample_prior",
]

# Imported on first use, since torch takes a second or two.
_HOMES = {
    "errors": ("InputError", "PixelPSFWarning"),
    "field.base": ("Field",),
    "psf.draws": ("PSFDraws",),
    "field.joint": ("infer_field",),
    "images.cutout": ("Cutout",),
    "inference.posterior": ("Posterior", "sample_posterior", "sample_prior"),
    "inference.samplers": ("Sampler",),
    "analysis.image": ("fit_image",),
    "analysis.results": ("Results", "open_results"),
    "prior.prior": ("Prior",),
    "prior.storage": ("load_prior",),
    "results.fits_files": ("read_psf",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
