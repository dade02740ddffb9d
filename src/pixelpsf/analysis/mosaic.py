"""The analysis of a drizzled mosaic: its PSF field, from its header and its exposures' stars."""

import json
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from pixelpsf.analysis.analysis import Analysis
from pixelpsf.analysis.frame import FrameAnalysis, field_cards
from pixelpsf.analysis.inputs import name_image
from pixelpsf.analysis.options import Options
from pixelpsf.errors import InputError, first_few
from pixelpsf.field.fitting import uses_network
from pixelpsf.field.joint import JointField
from pixelpsf.field.mosaic.alignment import StarCatalog, align
from pixelpsf.field.mosaic.checks import (
    check_stars,
    choose_registration,
    cut_stars,
    infer_good_bits,
)
from pixelpsf.field.mosaic.field import MosaicField
from pixelpsf.field.mosaic.header import listed_inputs, read_drizzling, read_good_bits
from pixelpsf.field.mosaic.image import MosaicImage, open_mosaic
from pixelpsf.field.mosaic.inputs import match_inputs, possible_inputs
from pixelpsf.field.mosaic.model import InputExposure, Mosaic
from pixelpsf.field.validation.grading import judge_mosaic
from pixelpsf.field.verdict import Verdict
from pixelpsf.images.instruments import instrument_named
from pixelpsf.images.reading import FrameDescription
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.io.files import require_file
from pixelpsf.numerics.threads import inference_context
from pixelpsf.prior.templates.resampling import drizzled_fwhm
from pixelpsf.prior.templates.widths import psf_grid_for
from pixelpsf.psf.grid import Array

# To limit the run time, each exposure is aligned to the mosaic on this many of its brightest stars,
# and the mosaic's PSF is tested on this many of the mosaic's stars.
_ALIGNMENT_STARS, _TEST_STARS = 12, 6


class MosaicAnalysis:
    """A mosaic and its PSF field, with the `FrameAnalysis` attributes used for PSFs and fluxes.

    The input exposures' PSF fields are fitted when a PSF that depends on them is first drawn.
    """

    def __init__(self, mosaic: Mosaic, analysis: Analysis) -> None:
        self.mosaic, self.options = mosaic, analysis.options
        if self.options.method != "joint":
            raise InputError(f"a mosaic's field is always joint, not {self.options.method!r}")
        self.name, self.names = mosaic.name, {mosaic.name}
        self.exposure, self.chips, self.layout = mosaic.exposure, {1: mosaic.geometry}, None
        self.frames = frames = {member.frame: analysis[member.frame] for member in mosaic.inputs}
        first = frames[mosaic.inputs[0].frame]
        psf_grid = psf_grid_for(_rough_fwhm(mosaic, analysis))
        self.origin = replace(
            first.origin,
            frame=mosaic.name,
            norm_radius=psf_grid.norm_radius,
            oversampling=psf_grid.oversampling,
            unit=mosaic.exposure.unit,
        )
        n_stars = sum(len(frame.dataset.field_rows) for frame in frames.values())
        n_missing = sum(member.missing for member in mosaic.inputs)
        cards = field_cards("joint", n_stars, len(mosaic.inputs) - n_missing) | {
            "NMISSING": (n_missing, "exposures whose PSF comes from the prior"),
            "DRIZKERN": (mosaic.drizzling.kernel, "drizzle kernel"),
            "DRIZPIXF": (mosaic.drizzling.pixfrac, "drizzle pixfrac"),
        }
        self.field = MosaicField(
            norm_radius=psf_grid.norm_radius,
            oversampling=psf_grid.oversampling,
            n_stars=n_stars,
            chips=self.chips,
            prior_reason=first.dataset.facts().get("prior", ""),
            origin=replace(self.origin, cards=cards),
            mosaic=mosaic,
            field_of=lambda name: cast(JointField, frames[name].field),
            flags={name: frame.dataset.flags for name, frame in frames.items()},
            key=f"{self.origin.seed}|{mosaic.name}",
        )

    @property
    def verdict(self) -> Verdict:
        first = next(iter(self.frames.values()))
        return judge_mosaic(self.mosaic, uses_network(first.prior, first.sampler))


# An image for which PSFs and fluxes can be requested.
AnalysedImage = FrameAnalysis | MosaicAnalysis


def require_matching_mosaic(
    path: Path, options: Options, frames: dict[str, FrameDescription]
) -> None:
    """Raise InputError if the headers show that a mosaic was not made from these frames."""
    if name_image(path) in frames:
        raise InputError(f"{path} has the name of one of the exposures; rename it")
    with open_mosaic(path, options.calibration) as image:
        read_drizzling(image.cards, options.drizzling)
        if frames:
            possible_inputs(image.description, frames)


def file_stamp(path: Path) -> list[int]:
    """Identify a mosaic's file by its size and date, since hashing would read all of it."""
    status = require_file(path).stat()
    return [status.st_size, status.st_mtime_ns]


def describe_mosaic(path: Path, analysis: Analysis) -> Mosaic:
    """Find how a mosaic was drizzled from the analysis's frames, and test its PSF on its stars."""
    with open_mosaic(path, analysis.options.calibration) as image:
        mosaic = _refine_on_stars(_from_headers(name_image(path), image, analysis), image, analysis)
    return replace(mosaic, file=str(path.resolve()), key=json.dumps(file_stamp(path)))


def _from_headers(name: str, image: MosaicImage, frames: Analysis) -> Mosaic:
    """Find from the headers which exposures a mosaic was drizzled from, and how."""
    datasets = {
        frame: frames[frame].dataset for frame in sorted(frames.names) if frame in frames.store
    }
    described = {
        frame: FrameDescription(
            dataset.exposure, dataset.geometry, dataset.noise.sky_rms if dataset.noise else None
        )
        for frame, dataset in datasets.items()
        if not dataset.starless
    }
    if not described:
        raise InputError("none of its exposures has a PSF")
    exposure, grid = image.description.exposure, image.description.chips[1]
    drizzling, notes = read_drizzling(image.cards, frames.options.drizzling)
    described, left_out = possible_inputs(image.description, described)
    listed = listed_inputs(image.cards, image.image.inputs())
    inputs, unlisted = match_inputs(grid, listed, described, str(drizzling.weights))
    notes += left_out + unlisted
    if not all(datasets[member.frame].flags for member in inputs):
        notes.append(
            "older cutout datasets have no flags, so all pixels are assumed to have been drizzled"
        )
    camera = instrument_named(datasets[inputs[0].frame].exposure.detector)
    if (kept := read_good_bits(image.cards)) is None:
        kept = (camera.flags.usable if camera else 0) | frames.options.calibration.usable_bits
    return Mosaic(name, exposure, grid, drizzling, inputs, kept, notes=notes)


@inference_context()
def _refine_on_stars(mosaic: Mosaic, image: MosaicImage, frames: Analysis) -> Mosaic:
    """Align the exposures on stars, and infer from the weight map which DQ flags were drizzled.

    The mosaic's brightest stars are then fitted with PSFs predicted from the other stars.
    """
    given = [member for member in mosaic.inputs if not member.missing]
    catalogs = {
        member.name: _star_catalog(mosaic, member, frames[member.frame]) for member in given
    }
    fwhm = _rough_fwhm(mosaic, frames)
    inputs, positions = align(mosaic.inputs, catalogs, image, fwhm)
    if untied := [
        member.name for member in inputs if not (member.missing or member.alignment.n_stars)
    ]:
        named = first_few(untied, 1)
        mosaic.notes.append(f"no star ties {named} to the mosaic, so its WCS was used as it is")
    mosaic, positions = replace(mosaic, inputs=inputs), positions[:_TEST_STARS]
    field = MosaicAnalysis(mosaic, frames).field
    stars = cut_stars(mosaic, image, positions, field.psf_grid)
    mosaic = choose_registration(field, stars, fwhm)
    mosaic = replace(mosaic, kept_flags=infer_good_bits(mosaic, field.flags, image, positions))
    checks = check_stars(replace(field, mosaic=mosaic), stars, unseen=True)
    return replace(mosaic, stars=checks)


def _star_catalog(mosaic: Mosaic, member: InputExposure, frame: FrameAnalysis) -> StarCatalog:
    """Fit the positions of an exposure's brightest stars, with errors, in the mosaic's pixels."""
    positions: list[tuple[Array, Array]] = []
    dataset, errors = frame.dataset, []
    for row in dataset.brightest_first(dataset.field_rows):
        if len(positions) == _ALIGNMENT_STARS:
            break
        cutout = dataset.star(row)
        chip = member.chips[cutout.chip]
        x, y = np.array(cutout.centre, float)[:, None]
        on_mosaic = mosaic.geometry.project(*chip.to_sky(x, y))
        if mosaic.geometry.contains(*on_mosaic):
            likelihood, psf = Likelihood(cutout), frame.prior.mean_at(*cutout.detector_position)
            fit = likelihood.fit(psf)
            positions.append(mosaic.geometry.project(*chip.to_sky(x + fit[0], y + fit[1])))
            errors.append(likelihood.errors(psf, fit)[:2].mean())
    return StarCatalog(
        np.reshape(positions, (-1, 2)), np.array(errors) * _magnification(mosaic, member)
    )


def _magnification(mosaic: Mosaic, member: InputExposure) -> float:
    """Return the ratio of an exposure's pixel scale to the mosaic's."""
    scale = np.median([chip.pixel_scale or np.nan for chip in member.chips.values()])
    return float(scale / (mosaic.geometry.pixel_scale or np.nan))


def _rough_fwhm(mosaic: Mosaic, frames: Analysis) -> float:
    """Estimate the mosaic's FWHM, in its own pixels, from the first exposure's prior."""
    member = mosaic.inputs[0]
    sharpest = frames[member.frame].prior.fwhm
    return drizzled_fwhm(sharpest, _magnification(mosaic, member), mosaic.drizzling.pixfrac or 0)
