"""Build the source of training PSFs from the `source=` options of `pixelpsf-train`."""

from pixelpsf.prior.templates.optics import mix_templates, model_templates
from pixelpsf.prior.templates.options import Cameras, Files, Mixed, Optics, Source, Stars, Wide
from pixelpsf.prior.templates.sources import read_templates
from pixelpsf.training.cameras import CameraSource
from pixelpsf.training.sources import DataSource, TemplateSource
from pixelpsf.training.stars import StarSource
from pixelpsf.training.wide import WideSource


def data_source_of(source: Source) -> DataSource:
    """Return the source of training PSFs that the validated `source=` options describe."""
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
