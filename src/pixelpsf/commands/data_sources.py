"""From the `source` of a training run to its data source."""

from pixelpsf.prior.templates.optics import mix_templates, model_templates
from pixelpsf.prior.templates.options import Cameras, Files, Mixed, Optics, Source, Stars, Wide
from pixelpsf.prior.templates.sources import read_templates
from pixelpsf.training.cameras import CameraSource
from pixelpsf.training.sources import DataSource, TemplateSource
from pixelpsf.training.stars import StarSource
from pixelpsf.training.wide import WideSource


def data_source_of(source: Source) -> DataSource:
    """Build the data source that a training run's options describe.

    Parameters
    ----------
    source : Source
        The checked options of `source=`.

    Returns
    -------
    DataSource
        It gives the PSFs to train on.
    """
    match source:
        case Mixed():
            return TemplateSource(mix_templates(source))
        case Files():
            return TemplateSource(read_templates(source.input, source.held_out))
        case Optics():
            return TemplateSource(model_templates(source))
        case Stars():
            return StarSource(source.input, source.held_out, source.max_stars, source.trust_code)
        case Cameras():
            return CameraSource(source.bases, source.held_out, source.left_out, source.draws)
        case Wide():
            return WideSource(source.draws, source.size)
