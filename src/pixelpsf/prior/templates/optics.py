"""Template sets from optical models, alone or combined with measured templates."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy import ndimage

from pixelpsf.images.instruments import INSTRUMENTS, instrument_named
from pixelpsf.images.reading import describe_image
from pixelpsf.io.files import PathLike, sha256
from pixelpsf.io.inputs import find_files
from pixelpsf.prior.templates.cameras import Camera
from pixelpsf.prior.templates.options import Mixed, Optics, Telescope, require_camera_ranges
from pixelpsf.prior.templates.sources import TemplateSet, read_templates
from pixelpsf.prior.templates.telescope import (
    Imager,
    OpticalState,
    is_behind_clearp,
    read_pupil,
    render_pupil,
)
from pixelpsf.psf.grid import FINE

# HST's RMS wavefront error in nm per micron of axial displacement of the secondary mirror.
_FOCUS_NM_PER_MICRON = 6.0
# The number of random orientations that are simulated when the spider's angle is unknown.
_N_SPIDER_ANGLES = 24
# Exponents on an optical model's azimuthal wing pattern, to weaken and strengthen its spikes.
_SPIKE_POWERS = np.linspace(0.5, 1.3, 9, dtype=np.float32)


def model_templates(optics: Optics) -> TemplateSet:
    """Compute independent 4x oversampled ePSFs for `source=optics`, and hold out every tenth."""
    imager, states = _draw_states(optics, np.random.default_rng(optics.seed))
    images = np.array([imager.epsf(state) for state in states])
    held_out = np.arange(len(images)) % 10 == 0
    provenance = {"optics": _describe(optics, imager)}
    return TemplateSet(images, held_out, provenance, imager.camera.detector, imager.camera.filter)


def mix_templates(optics: Mixed) -> TemplateSet:
    """Read measured templates and add modelled focus changes and spikes, for `source=mixed`."""
    templates = read_templates(optics.input, optics.held_out)
    if optics.camera is None and (instrument := instrument_named(templates.detector)):
        optics = replace(optics, camera=instrument.key)
    rng = np.random.default_rng(optics.seed)
    imager, states = _draw_states(optics, rng)
    rings = np.rint(FINE.radii * FINE.oversampling).astype(int)
    ratios, patterns = [], []
    for state in states:
        change = rng.normal(0, optics.breathing_microns * _FOCUS_NM_PER_MICRON) * imager.defocus
        before = np.maximum(imager.epsf(state), 1e-9)
        ratios.append(imager.epsf(replace(state, path_nm=state.path_nm + change)) / before)
        profile = np.array(ndimage.mean(before, rings, np.arange(rings.max() + 1)), np.float32)
        patterns.append(before / profile[rings])
    added = {"optics": _describe(optics, imager), "breathing_microns": optics.breathing_microns}
    return replace(
        templates,
        provenance=templates.provenance | added,
        focus_ratios=np.array(ratios),
        # Averaging the optical models keeps their diffraction spikes, and removes their speckles,
        # which the measured templates do not show.
        wing_patterns=np.mean(patterns, axis=0) ** _SPIKE_POWERS[:, None, None],
    )


def camera_of_frame(path: PathLike) -> Camera:
    """Describe the camera that took a frame, with the pixel shape and passband of its headers."""
    frame = describe_image(path)
    exposure = frame.exposure
    instrument = instrument_named(exposure.detector)
    camera = Camera() if instrument is None else Camera.from_instrument(instrument)
    return replace(
        camera.with_pixels_of(next(iter(frame.chips.values()))),
        wavelength_nm=exposure.wavelength_nm,
        bandwidth=exposure.bandwidth or camera.bandwidth,
        detector=exposure.detector,
        filter=exposure.filter,
    )


def _resolve_camera(optics: Optics) -> Camera:
    """Return the camera that `frame=` or `camera=` selects, overridden by any explicit options."""
    camera = Camera()
    if optics.frame is not None:
        camera = camera_of_frame(find_files(optics.frame)[0])
    elif optics.camera is not None:
        camera = Camera.from_instrument(INSTRUMENTS[optics.camera])
    given = {name: value for name in vars(camera) if (value := vars(optics).get(name)) is not None}
    camera = replace(camera, **given)
    optics.require_scale_and_band(camera.pixel_scale, camera.wavelength_nm)
    require_camera_ranges(vars(camera))
    return camera


def _resolve_telescope(optics: Optics, camera: Camera) -> Telescope:
    """Return the camera's telescope, overridden by any options that differ from HST's defaults."""
    instrument, hst = instrument_named(camera.detector), vars(Telescope())
    given = {name: value for name, value in vars(optics.telescope).items() if value != hst[name]}
    given.setdefault("clearp", is_behind_clearp(camera))
    return Telescope(**(dict(instrument.optics) if instrument else {}) | given)


def _draw_states(optics: Optics, rng: np.random.Generator) -> tuple[Imager, Iterator[OpticalState]]:
    """Return an `Imager` and a lazy iterator over `n_templates` random optical states."""
    camera = _resolve_camera(optics)
    telescope = _resolve_telescope(optics, camera)
    given = optics.passband
    passband = camera.passband if given is None else np.array(sorted(map(tuple, given)))
    pupil = render_pupil(telescope) if optics.pupil is None else read_pupil(optics.pupil)
    # The mirror pads' orientation is unknown, so use all 90° rotations, which preserve the spider.
    angles = (camera.spider_angle or 0) + 90.0 * np.arange(4)
    if optics.pupil is not None or telescope.segmented or telescope.spiders % 4:
        angles = angles[:1]
    if camera.spider_angle is None and optics.pupil is None:
        angles = rng.uniform(0, 360, _N_SPIDER_ANGLES)
    imager = Imager(telescope, camera, passband[0, 0])
    pupils = imager.sample_pupil(pupil, angles)
    turns = np.sort(np.arange(optics.n_templates) % len(pupils))
    return imager, (imager.draw_state(rng, pupils[turn], passband) for turn in turns)


def _describe(optics: Optics, imager: Imager) -> dict[str, Any]:
    return {
        "camera": asdict(imager.camera),
        "telescope": asdict(imager.telescope),
        "passband": optics.passband,
        "pupil_sha256": optics.pupil and sha256(optics.pupil),
        "n_templates": optics.n_templates,
        "seed": optics.seed,
    }
