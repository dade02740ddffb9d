"""From the `source` of a training run to its course."""

from pixelpsf.auto.course import CameraCourse
from pixelpsf.options.sources import Cameras, Files, Mixed, Optics, Source, Stars, Wide
from pixelpsf.templates.optics import from_files_and_optics, from_optics
from pixelpsf.templates.sources import from_files
from pixelpsf.training.course import Course, TemplateCourse
from pixelpsf.training.stars import StarCourse
from pixelpsf.training.wide import WideCourse


def course_of(source: Source) -> Course:
    match source:
        case Mixed():
            return TemplateCourse(from_files_and_optics(source))
        case Files():
            return TemplateCourse(from_files(source.input, source.held_out))
        case Optics():
            return TemplateCourse(from_optics(source))
        case Stars():
            return StarCourse(source.input, source.held_out, source.max_stars)
        case Cameras():
            return CameraCourse(source.bases, source.held_out, source.left_out, source.draws)
        case Wide():
            return WideCourse(source.draws, source.size)
