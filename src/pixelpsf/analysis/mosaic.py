"""A drizzled mosaic in a run: from its header and its exposures' stars to its field."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import cast

import numpy as np

from pixelpsf.analysis.job import Job
from pixelpsf.analysis.sources import name_frames
from pixelpsf.analysis.stored import FrameCache, StoredFrame, field_cards
from pixelpsf.errors import InputError, first_few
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
from pixelpsf.images.instruments import instrument_named
from pixelpsf.images.reading import FrameDescription
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.io.files import require_file
from pixelpsf.numerics.threads import inference_context
from pixelpsf.prior.templates.resampling import drizzled_fwhm
from pixelpsf.prior.templates.widths import psf_grid_for
from pixelpsf.psf.grid import Array
from pixelpsf.results.mosaics import read_mosaic, write_mosaic

# The brightest stars of each exposure that align it to the mosaic, and the mosaic's own that test
# its PSF. Each costs a fit.
_ALIGNMENT_STARS, _TEST_STARS = 12, 6


class StoredMosaic:
    """A mosaic of a results folder, with those attributes of a `StoredFrame` that requests use.

    Parameters
    ----------
    mosaic : Mosaic
        How it was drizzled.
    frames : FrameCache
        Its exposures. Their fields are fitted when a PSF is first asked for.
    """

    def __init__(self, mosaic: Mosaic, frames: FrameCache) -> None:
        if frames.method != "joint":
            raise InputError(f"a mosaic's field is always joint, not {frames.method!r}")
        self.mosaic, self.results = mosaic, frames.results
        self.name, self.names = mosaic.name, {mosaic.name}
        self.exposure, self.chips = mosaic.exposure, {1: mosaic.geometry}
        self.layout = None
        self._first = frames[mosaic.inputs[0].frame]
        psf_grid = psf_grid_for(_rough_fwhm(mosaic, frames))
        self.origin = replace(
            self._first.origin,
            frame=mosaic.name,
            norm_radius=psf_grid.norm_radius,
            oversampling=psf_grid.oversampling,
            unit=mosaic.exposure.unit,
        )
        datasets = {member.frame: frames[member.frame].dataset for member in mosaic.inputs}
        self.field = MosaicField(
            norm_radius=psf_grid.norm_radius,
            oversampling=psf_grid.oversampling,
            n_stars=sum(len(dataset.field_rows) for dataset in datasets.values()),
            chips=self.chips,
            prior_reason=self._first.dataset.facts().get("prior", ""),
            mosaic=mosaic,
            field_of=lambda name: cast(JointField, frames[name].field),
            flags={name: dataset.flags for name, dataset in datasets.items()},
            key=f"{self.origin.seed}|{mosaic.name}",
        )
        n_missing = sum(member.missing for member in mosaic.inputs)
        self.cards = field_cards(self.field, "joint", len(mosaic.inputs) - n_missing) | {
            "NMISSING": (n_missing, "exposures for which the prior stands in"),
            "DRIZKERN": (mosaic.drizzling.kernel, "of the drizzle"),
            "DRIZPIXF": (mosaic.drizzling.pixfrac, "its pixfrac"),
        }

    def key(self) -> str:
        """Hash all that the field depends on."""
        return self._first.key(self.mosaic.key)


# Anything that PSFs and fluxes can be requested of.
StoredImage = StoredFrame | StoredMosaic


def mosaic_name(path: Path) -> str:
    """Name a mosaic's results, as a frame's would be named."""
    return next(iter(name_frames([path])))


def require_matching_mosaic(path: Path, job: Job, frames: dict[str, FrameDescription]) -> None:
    """Refuse, by the headers alone, a mosaic that cannot have been made from these frames."""
    if mosaic_name(path) in frames:
        raise InputError(f"{path} has the name of one of the exposures; rename it")
    with open_mosaic(path, job.calibration) as image:
        read_drizzling(image.cards, job.drizzling)
        if frames:
            possible_inputs(image.description, frames)


def prepare_mosaic(name: str, job: Job, frames: FrameCache) -> StoredMosaic:
    """Work out how a mosaic was drizzled and test it on its stars, unless the folder has that.

    Parameters
    ----------
    name : str
        The name of the job's `mosaic`, or of one that the folder has.
    job : Job
        The options.
    frames : FrameCache
        The exposures, whose cutouts must be stored.

    Returns
    -------
    StoredMosaic
        It is also written to the folder, if that is the job's output.
    """
    results, path = frames.results, frames.results.mosaic_path(name)
    if job.mosaic is None or (path.exists() and not job.mosaic.exists()):
        return StoredMosaic(read_mosaic(path), frames)
    # Size and date stand for the file, since a hash would have to read all of it.
    status = require_file(job.mosaic).stat()
    options = [asdict(job.drizzling), str(job.library), job.diagnostics]
    key = json.dumps(
        [status.st_size, status.st_mtime_ns, results.frames, results.inputs.groups, options]
    )
    if path.exists() and (mosaic := read_mosaic(path)).key == key:
        return StoredMosaic(mosaic, frames)
    with open_mosaic(job.mosaic, job.calibration) as image:
        mosaic = _from_headers(name, image, frames, job)
        mosaic = _refine_on_stars(mosaic, image, frames, test=job.diagnostics)
    stored = StoredMosaic(replace(mosaic, file=str(job.mosaic.resolve()), key=key), frames)
    if job.writes_to(results.folder):
        write_mosaic(stored.mosaic, stored.origin, path)
    return stored


def _from_headers(name: str, image: MosaicImage, frames: FrameCache, job: Job) -> Mosaic:
    """Find from the headers which exposures a mosaic was drizzled from, and how."""
    datasets = {frame: frames[frame].dataset for frame in frames.results.frames}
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
    drizzling, notes = read_drizzling(image.cards, job.drizzling)
    described, left_out = possible_inputs(image.description, described)
    listed = listed_inputs(image.cards, image.image.inputs())
    inputs, unlisted = match_inputs(grid, listed, described, str(drizzling.weights))
    notes += left_out + unlisted
    if not all(datasets[member.frame].flags for member in inputs):
        notes.append(
            "older cutout datasets kept no flags, so no pixel is taken to have been masked"
        )
    camera = instrument_named(datasets[inputs[0].frame].exposure.detector)
    if (kept := read_good_bits(image.cards)) is None:
        kept = (camera.flags.usable if camera else 0) | job.calibration.usable_bits
    return Mosaic(name, exposure, grid, drizzling, inputs, kept, notes=notes)


@inference_context()
def _refine_on_stars(mosaic: Mosaic, image: MosaicImage, frames: FrameCache, test: bool) -> Mosaic:
    """Align the exposures on the stars, and infer from the weights which flags were drizzled.

    To `test` is also to fit the mosaic's brightest stars with PSFs from the other stars.
    """
    given = [member for member in mosaic.inputs if not member.missing]
    catalogs = {
        member.name: _star_catalog(mosaic, member, frames[member.frame]) for member in given
    }
    fwhm = _rough_fwhm(mosaic, frames)
    inputs, places = align(mosaic.inputs, catalogs, image, fwhm)
    if untied := [
        member.name for member in inputs if not (member.missing or member.alignment.n_stars)
    ]:
        named = first_few(untied, 1)
        mosaic.notes.append(f"no star ties {named} to it, so the headers were believed")
    mosaic, places = replace(mosaic, inputs=inputs), places[:_TEST_STARS]
    field = StoredMosaic(mosaic, frames).field
    stars = cut_stars(mosaic, image, places, field.psf_grid)
    mosaic = choose_registration(field, stars, fwhm)
    mosaic = replace(mosaic, kept_flags=infer_good_bits(mosaic, field.flags, image, places))
    checks = check_stars(replace(field, mosaic=mosaic), stars, unseen=True) if test else []
    return replace(mosaic, stars=checks)


def _star_catalog(mosaic: Mosaic, member: InputExposure, frame: StoredFrame) -> StarCatalog:
    """Fit the positions of an exposure's brightest stars, with errors, in the mosaic's pixels."""
    places: list[tuple[Array, Array]] = []
    dataset, errors = frame.dataset, []
    for row in dataset.brightest_first(dataset.field_rows):
        if len(places) == _ALIGNMENT_STARS:
            break
        cutout, chip = dataset.cutouts[row], member.chips[dataset.cutouts[row].chip]
        x, y = np.array(cutout.centre, float)[:, None]
        on_mosaic = mosaic.geometry.project(*chip.to_sky(x, y))
        if mosaic.geometry.contains(*on_mosaic):
            likelihood, psf = Likelihood(cutout), frame.prior.mean_at(*cutout.detector_position)
            fit = likelihood.fit(psf)
            places.append(mosaic.geometry.project(*chip.to_sky(x + fit[0], y + fit[1])))
            errors.append(likelihood.errors(psf, fit)[:2].mean())
    return StarCatalog(
        np.reshape(places, (-1, 2)), np.array(errors) * _magnification(mosaic, member)
    )


def _magnification(mosaic: Mosaic, member: InputExposure) -> float:
    """Divide an exposure's pixel scale by the mosaic's."""
    scale = np.median([chip.pixel_scale or np.nan for chip in member.chips.values()])
    return float(scale / (mosaic.geometry.pixel_scale or np.nan))


def _rough_fwhm(mosaic: Mosaic, frames: FrameCache) -> float:
    """Estimate the mosaic's FWHM, in its own pixels, from the first exposure's prior."""
    member = mosaic.inputs[0]
    sharpest = frames[member.frame].prior.fwhm
    return drizzled_fwhm(sharpest, _magnification(mosaic, member), mosaic.drizzling.pixfrac or 0)
