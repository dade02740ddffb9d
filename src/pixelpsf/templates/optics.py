"""Template sets from optics, alone or mixed with measured templates."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy import ndimage

from pixelpsf.images.reading import describe_image
from pixelpsf.instruments import INSTRUMENTS, instrument_named
from pixelpsf.io.files import PathLike, sha256
from pixelpsf.io.inputs import find_files
from pixelpsf.options.sources import Mixed, Optics, Telescope, require_camera_ranges
from pixelpsf.psf.raster import FINE
from pixelpsf.templates.cameras import Camera
from pixelpsf.templates.sources import TemplateSet, from_files
from pixelpsf.templates.telescope import (
    Imager,
    State,
    behind_clearp,
    drawn_pupil,
    read_pupil,
)

# RMS wavefront error of HST for a micron of secondary despace.
FOCUS_NM_PER_MICRON = 6.0
# Where the angle is unknown. Each needs an imager of its own.
_SPIDER_ANGLES = 24
# The pattern is raised to these powers, so that spikes come weaker and stronger than the model's.
_SPIKE_POWERS = np.linspace(0.5, 1.3, 9, dtype=np.float32)


def _resolved_camera(optics: Optics) -> Camera:
    """The preset or the frame's camera, with what the options override."""
    camera = Camera()
    if optics.frame is not None:
        camera = camera_of_frame(find_files(optics.frame)[0])
    elif optics.camera is not None:
        camera = Camera.of(INSTRUMENTS[optics.camera])
    given = {name: value for name in vars(camera) if (value := vars(optics).get(name)) is not None}
    camera = replace(camera, **given)
    optics.require_enough(camera.pixel_scale, camera.wavelength_nm)
    require_camera_ranges(vars(camera))
    return camera


def _resolved_telescope(optics: Optics) -> Telescope:
    """The camera's telescope, with the options that differ from their defaults, HST's."""
    camera, usual = _resolved_camera(optics), vars(Telescope())
    instrument = instrument_named(camera.detector)
    given = {name: value for name, value in vars(optics.telescope).items() if value != usual[name]}
    given.setdefault("clearp", behind_clearp(camera))
    return Telescope(**(dict(instrument.optics) if instrument else {}) | given)


def _states(optics: Optics) -> Iterator[tuple[Imager, State, np.random.Generator]]:
    """`n_templates` random states of the optics."""
    camera, rng = _resolved_camera(optics), np.random.default_rng(optics.seed)
    passband = (
        camera.passband
        if optics.passband is None
        else np.array(sorted(map(tuple, optics.passband)))
    )
    telescope = _resolved_telescope(optics)
    pupil = drawn_pupil(telescope) if optics.pupil is None else read_pupil(optics.pupil)
    # Quarter turns keep the spiders and move the pads, whose side of the chip we do not know.
    angles = (camera.spider_angle or 0) + 90.0 * np.arange(4)
    if optics.pupil is not None or telescope.segmented or telescope.spiders % 4:
        angles = angles[:1]
    if camera.spider_angle is None and optics.pupil is None:
        angles = rng.uniform(0, 360, _SPIDER_ANGLES)
    batches = np.array_split(np.arange(optics.n_templates), len(angles))
    for angle, batch in zip(angles, batches, strict=True):
        imager = Imager(telescope, camera, pupil, angle, passband[0, 0])
        for _ in batch:
            yield imager, imager.random_state(rng, passband), rng


def _describe(optics: Optics) -> dict[str, Any]:
    return {
        "camera": asdict(_resolved_camera(optics)),
        "telescope": asdict(_resolved_telescope(optics)),
        "passband": optics.passband,
        "pupil_sha256": optics.pupil and sha256(optics.pupil),
        "n_templates": optics.n_templates,
        "seed": optics.seed,
    }


def camera_of_frame(path: PathLike) -> Camera:
    """A frame's camera, with the pixel shape and passband of its headers."""
    frame = describe_image(path)
    return Camera.that_took(frame.exposure).with_pixels_of(next(iter(frame.chips.values())))


def from_optics(optics: Optics) -> TemplateSet:
    """Templates with random aberrations. They are independent, so every tenth is held out."""
    images = np.array([imager.epsf(state) for imager, state, _ in _states(optics)])
    camera = _resolved_camera(optics)
    held_out = np.arange(len(images)) % 10 == 0
    return TemplateSet(
        images, held_out, {"optics": _describe(optics)}, camera.detector, camera.filter
    )


def from_files_and_optics(optics: Mixed) -> TemplateSet:
    """Measured templates, given a focus axis and diffraction spikes by optics."""
    templates = from_files(optics.input, optics.held_out)
    if optics.camera is None and (instrument := instrument_named(templates.detector)):
        optics = replace(optics, camera=instrument.key)
    rings = np.rint(FINE.radii * FINE.oversampling).astype(int)
    ratios, patterns = [], []
    for imager, state, rng in _states(optics):
        change = rng.normal(0, optics.breathing_microns * FOCUS_NM_PER_MICRON) * imager.defocus
        before = np.maximum(imager.epsf(state), 1e-9)
        ratios.append(imager.epsf(replace(state, path_nm=state.path_nm + change)) / before)
        profile = np.array(ndimage.mean(before, rings, np.arange(rings.max() + 1)), np.float32)
        patterns.append(before / profile[rings])
    # The mean keeps the spikes and drops the speckles, which no template has.
    strengths = _SPIKE_POWERS[:, None, None]
    added = {"optics": _describe(optics), "breathing_microns": optics.breathing_microns}
    return replace(
        templates,
        provenance=templates.provenance | added,
        focus_ratios=np.array(ratios),
        wing_patterns=np.mean(patterns, axis=0) ** strengths,
    )
