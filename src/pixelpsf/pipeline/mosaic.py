"""A mosaic's way through a run: from its header and its exposures' stars to its field."""

import json
from dataclasses import asdict, replace

import numpy as np

from pixelpsf.errors import InputError, first_few
from pixelpsf.images.reading import Described
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.instruments import instrument_named
from pixelpsf.io.files import require_file
from pixelpsf.mosaic.alignment import Ties, align
from pixelpsf.mosaic.checks import check_stars, cut_stars, kept_flags, register
from pixelpsf.mosaic.field import MosaicField
from pixelpsf.mosaic.header import drizzling_of, listed_exposures, stated_flags
from pixelpsf.mosaic.image import MosaicImage, open_mosaic
from pixelpsf.mosaic.layers import choose_layers, contributors
from pixelpsf.mosaic.model import Layer, Mosaic
from pixelpsf.numerics.threads import inference_context
from pixelpsf.pipeline.job import Job
from pixelpsf.pipeline.sources import name_frames
from pixelpsf.pipeline.stored import Frames, StoredFrame
from pixelpsf.psf.raster import Array
from pixelpsf.results.fits_files import Origin
from pixelpsf.results.mosaics import read_mosaic, write_mosaic
from pixelpsf.templates.resampling import drizzled_fwhm
from pixelpsf.templates.widths import raster_for

# Stars of each exposure that tie it to the mosaic, and of the mosaic that test our PSFs.
_TYING_STARS, _TESTING_STARS = 12, 6


def mosaic_name(job: Job) -> str:
    assert job.mosaic is not None
    return next(iter(name_frames([job.mosaic])))


def require_fitting_mosaic(job: Job, frames: dict[str, Described]) -> None:
    """Refuse, by the headers alone, a mosaic that cannot have been made from these frames."""
    assert job.mosaic is not None
    if mosaic_name(job) in frames:
        raise InputError(f"{job.mosaic} has the name of one of the exposures; rename it")
    with open_mosaic(job.mosaic, job.calibration) as image:
        drizzling_of(image.cards, job.drizzling)
        if frames:
            contributors(image.description, frames)


def prepare_mosaic(job: Job, frames: Frames) -> Mosaic:
    """Work out how the mosaic was made and test it on its stars, unless the folder has that."""
    assert job.mosaic is not None
    results, name = frames.results, mosaic_name(job)
    stored = read_mosaic(results.mosaic_path(name)) if name in results.mosaics else None
    if stored is not None and not job.mosaic.exists():
        return stored
    # A hash would have to read all of it.
    status = require_file(job.mosaic).stat()
    asked = [asdict(job.drizzling), str(job.library), job.diagnostics]
    key = json.dumps(
        [status.st_size, status.st_mtime_ns, results.frames, results.inputs.groups, asked]
    )
    if stored is not None and stored.key == key:
        return stored
    with open_mosaic(job.mosaic, job.calibration) as image:
        mosaic = _examine(_from_headers(name, image, frames, job), image, frames, job.diagnostics)
    mosaic = replace(mosaic, file=str(job.mosaic.resolve()), key=key)
    if results.folder.resolve() == job.output.resolve():
        write_mosaic(mosaic, mosaic_origin(mosaic, frames), results.mosaic_path(name))
    return mosaic


def _from_headers(name: str, image: MosaicImage, frames: Frames, job: Job) -> Mosaic:
    datasets = {frame: frames[frame].dataset for frame in frames.results.frames}
    described = {
        frame: Described(
            dataset.exposure, dataset.geometry, dataset.noise.sky_rms if dataset.noise else None
        )
        for frame, dataset in datasets.items()
        if not dataset.starless
    }
    if not described:
        raise InputError("none of its exposures has a PSF")
    exposure, grid = image.description.exposure, image.description.chips[1]
    drizzling, notes = drizzling_of(image.cards, job.drizzling)
    described, left_out = contributors(image.description, described)
    listed = listed_exposures(image.cards, image.image.inputs())
    layers, unlisted = choose_layers(grid, listed, described, str(drizzling.weights))
    notes += left_out + unlisted
    if not all(datasets[layer.frame].flags for layer in layers):
        notes.append(
            "older cutout datasets kept no flags, so no pixel is taken to have been masked"
        )
    camera = instrument_named(datasets[layers[0].frame].exposure.detector)
    if (kept := stated_flags(image.cards)) is None:
        kept = (camera.flags.usable if camera else 0) | job.calibration.usable_bits
    return Mosaic(name, exposure, grid, drizzling, layers, kept, notes=notes)


@inference_context()
def _examine(mosaic: Mosaic, image: MosaicImage, frames: Frames, report: bool) -> Mosaic:
    """What the mosaic's own stars and weights add to its header."""
    given = [layer for layer in mosaic.layers if not layer.missing]
    ties = {layer.name: _ties(mosaic, layer, frames[layer.frame]) for layer in given}
    fwhm = _fwhm(mosaic, frames)
    layers, places = align(mosaic.layers, ties, image, fwhm)
    if untied := [layer.name for layer in layers if not (layer.missing or layer.alignment.n_stars)]:
        named = first_few(untied, 1)
        mosaic.notes.append(f"no star ties {named} to it, so the headers were believed")
    mosaic, places = replace(mosaic, layers=layers), places[:_TESTING_STARS]
    field = mosaic_field(mosaic, frames)
    stars = cut_stars(mosaic, image, places, field.raster)
    mosaic = register(field, stars, fwhm)
    mosaic = replace(mosaic, kept_flags=kept_flags(mosaic, field.flags, image, places))
    checks = check_stars(replace(field, mosaic=mosaic), stars, unseen=True) if report else []
    return replace(mosaic, stars=checks)


def _ties(mosaic: Mosaic, layer: Layer, frame: StoredFrame) -> Ties:
    places: list[tuple[Array, Array]] = []
    dataset, errors = frame.dataset, []
    for row in dataset.brightest_first(dataset.field_rows):
        if len(places) == _TYING_STARS:
            break
        cutout, chip = dataset.cutouts[row], layer.chips[dataset.cutouts[row].chip]
        x, y = np.array(cutout.centre, float)[:, None]
        on_mosaic = mosaic.geometry.project(*chip.to_sky(x, y))
        if mosaic.geometry.contains(*on_mosaic):
            likelihood, psf = Likelihood(cutout), frame.prior.mean_at(*cutout.detector_position)
            fit = likelihood.fit(psf)
            places.append(mosaic.geometry.project(*chip.to_sky(x + fit[0], y + fit[1])))
            errors.append(likelihood.errors(psf, fit)[:2].mean())
    return Ties(np.reshape(places, (-1, 2)), np.array(errors) * _magnification(mosaic, layer))


def _magnification(mosaic: Mosaic, layer: Layer) -> float:
    """An exposure's pixel, in the mosaic's."""
    theirs = np.median([chip.pixel_scale or np.nan for chip in layer.chips.values()])
    return float(theirs / (mosaic.geometry.pixel_scale or np.nan))


def _fwhm(mosaic: Mosaic, frames: Frames) -> float:
    """Roughly, in the mosaic's pixels."""
    layer = mosaic.layers[0]
    sharpest = frames[layer.frame].prior.fwhm
    return drizzled_fwhm(sharpest, _magnification(mosaic, layer), mosaic.drizzling.pixfrac or 0)


def mosaic_origin(mosaic: Mosaic, frames: Frames) -> Origin:
    raster = raster_for(_fwhm(mosaic, frames))
    return replace(
        frames[mosaic.layers[0].frame].origin,
        frame=mosaic.name,
        norm_radius=raster.norm_radius,
        oversampling=raster.oversampling,
        unit=mosaic.exposure.unit,
    )


def mosaic_field(mosaic: Mosaic, frames: Frames, method: str = "joint") -> MosaicField:
    if method != "joint":
        raise InputError(f"a mosaic's field is always joint, not {method!r}")
    origin = mosaic_origin(mosaic, frames)
    datasets = {layer.frame: frames[layer.frame].dataset for layer in mosaic.layers}
    return MosaicField(
        norm_radius=origin.norm_radius,
        oversampling=origin.oversampling,
        n_stars=sum(len(dataset.field_rows) for dataset in datasets.values()),
        chips={1: mosaic.geometry},
        prior_reason=datasets[mosaic.layers[0].frame].facts().get("prior", ""),
        mosaic=mosaic,
        field_of=lambda name: frames[name].joint,
        flags={name: dataset.flags for name, dataset in datasets.items()},
        key=f"{origin.seed}|{mosaic.name}",
    )
