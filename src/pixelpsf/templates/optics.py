"""Template sets from optics, alone or mixed with measured templates."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from scipy import ndimage

from pixelpsf.conventions import FINE, Array
from pixelpsf.errors import InputError, require_choice, require_range
from pixelpsf.files import PathLike, sha256
from pixelpsf.frames.reading import describe_image
from pixelpsf.inputs import find_files
from pixelpsf.instruments import INSTRUMENTS, instrument_named
from pixelpsf.templates.cameras import Camera
from pixelpsf.templates.sources import TemplateSet, from_files
from pixelpsf.templates.telescope import TELESCOPES, Imager, State, Telescope, read_pupil

# RMS wavefront error of HST for a micron of secondary despace.
FOCUS_NM_A_MICRON = 6.0
# Where the angle is unknown. Each needs an imager of its own.
_SPIDER_ANGLES = 24
# The pattern is raised to these powers, so that spikes come weaker and stronger than the model's.
_SPIKE_POWERS = np.linspace(0.5, 1.3, 9, dtype=np.float32)


@dataclass(frozen=True)
class Optics:
    """The options of `source=optics`; `conf/train/source/optics.yaml` gives the meanings."""

    camera: str | None = None
    frame: Any = None
    pixel_scale: float | Sequence[float] | None = None
    skew: float | None = None
    spider_angle: float | None = None
    diffusion: Sequence[float] | None = None
    wavelength_nm: float | None = None
    bandwidth: float | None = None
    passband: Sequence[Sequence[float]] | None = None
    pupil: str | None = None
    telescope: Telescope = field(default_factory=Telescope)
    n_templates: int = 1000
    seed: int = 0

    def resolved_camera(self) -> Camera:
        """The preset or the frame's camera, with what the options override."""
        camera = Camera()
        if self.frame is not None:
            camera = camera_of_frame(find_files(self.frame)[0])
        elif self.camera is not None:
            require_choice("source.camera", self.camera, tuple(INSTRUMENTS))
            camera = Camera.of(INSTRUMENTS[self.camera])
        given = {
            name: value for name in vars(camera) if (value := vars(self).get(name)) is not None
        }
        for name, low, high in (("pixel_scale", 1e-4, 10), ("diffusion", 0, 3)):
            if name in given:
                pair = given[name] if isinstance(given[name], list | tuple) else [given[name]] * 2
                if len(pair) != 2:
                    raise InputError(f"source.{name} takes one number or two")
                for value in pair:
                    require_range(f"source.{name}", value, low, high)
                given[name] = tuple(pair)
        camera = replace(camera, **given)
        if camera.pixel_scale is None:
            raise InputError(
                "optics needs source.pixel_scale (arcsec), source.camera, or a frame as input="
            )
        require_range("source.skew", camera.skew, -45, 45)
        require_range("source.bandwidth", camera.bandwidth, 0, 1)
        return camera

    def resolved_telescope(self) -> Telescope:
        """The camera's telescope, with the options that differ from their defaults, HST's."""
        instrument = instrument_named(self.resolved_camera().detector)
        usual = vars(Telescope())
        given = {
            name: value for name, value in vars(self.telescope).items() if value != usual[name]
        }
        return replace(TELESCOPES[instrument.telescope if instrument else "HST"], **given)

    def throughput(self, camera: Camera) -> Array:
        """Rows of (wavelength in nm, throughput)."""
        if self.passband is None:
            if camera.wavelength_nm is None:
                raise InputError("optics needs source.wavelength_nm, or source.passband")
            require_range("source.wavelength_nm", camera.wavelength_nm, 50, 50_000)
            return camera.passband
        try:
            table = np.array(sorted(map(tuple, self.passband)), float)
            if table.shape[1] == 2 and table[0, 0] >= 50 and table.min() >= 0 and table[:, 1].any():
                return table
        except (ValueError, TypeError, IndexError):
            pass
        raise InputError("source.passband must be [[nm, throughput], ...], with some light in it")

    def states(self) -> Iterator[tuple[Imager, State, np.random.Generator]]:
        """`n_templates` random states of the optics."""
        require_range("source.n_templates", self.n_templates, 8, 20_000, whole=True)
        camera, rng = self.resolved_camera(), np.random.default_rng(self.seed)
        passband, telescope = self.throughput(camera), self.resolved_telescope()
        pupil = telescope.drawn_pupil() if self.pupil is None else read_pupil(self.pupil)
        # Quarter turns keep the spiders and move the pads, whose side of the chip we do not know.
        angles = (camera.spider_angle or 0) + 90.0 * np.arange(4)
        if self.pupil is not None or telescope.segmented or telescope.spiders % 4:
            angles = angles[:1]
        if camera.spider_angle is None and self.pupil is None:
            angles = rng.uniform(0, 360, _SPIDER_ANGLES)
        shares = np.array_split(np.arange(self.n_templates), len(angles))
        for angle, share in zip(angles, shares, strict=True):
            imager = Imager(telescope, camera, pupil, angle, passband[0, 0])
            for _ in share:
                yield imager, imager.random_state(rng, passband), rng

    def describe(self) -> dict[str, Any]:
        return {
            "camera": asdict(self.resolved_camera()),
            "telescope": asdict(self.resolved_telescope()),
            "passband": self.passband,
            "pupil_sha256": self.pupil and sha256(self.pupil),
            "n_templates": self.n_templates,
            "seed": self.seed,
        }


def camera_of_frame(path: PathLike) -> Camera:
    """A frame's camera, with the pixel shape and passband of its headers."""
    exposure, chips = describe_image(path)
    geometry = next(iter(chips.values()))
    return Camera.that_took(exposure).with_pixels_of(geometry)


def from_optics(**options: Any) -> TemplateSet:
    """Templates with random aberrations. They are independent, so every tenth is held out."""
    optics = Optics(**options)
    images = np.array([imager.epsf(state) for imager, state, _ in optics.states()])
    camera = optics.resolved_camera()
    held_out = np.arange(len(images)) % 10 == 0
    return TemplateSet(
        images, held_out, {"optics": optics.describe()}, camera.detector, camera.filter
    )


def from_files_and_optics(
    input: PathLike | Sequence[PathLike] | None,
    held_out: float = 0.15,
    breathing_microns: float = 2.5,
    **options: Any,
) -> TemplateSet:
    """Measured templates, given a focus axis and diffraction spikes by optics."""
    require_range("source.breathing_microns", breathing_microns, 0, 30)
    templates = from_files(input, held_out)
    optics = Optics(**options)
    if optics.camera is None and (instrument := instrument_named(templates.detector)):
        optics = replace(optics, camera=instrument.key)
    rings = np.rint(FINE.radii * FINE.oversampling).astype(int)
    ratios, patterns = [], []
    for imager, state, rng in optics.states():
        change = rng.normal(0, breathing_microns * FOCUS_NM_A_MICRON) * imager.defocus
        before = np.maximum(imager.epsf(state), 1e-9)
        ratios.append(imager.epsf(replace(state, path_nm=state.path_nm + change)) / before)
        profile = np.array(ndimage.mean(before, rings, np.arange(rings.max() + 1)), np.float32)
        patterns.append(before / profile[rings])
    # The mean keeps the spikes and drops the speckles, which no template has.
    strengths = _SPIKE_POWERS[:, None, None]
    added = {"optics": optics.describe(), "breathing_microns": breathing_microns}
    return replace(
        templates,
        provenance=templates.provenance | added,
        focus_ratios=np.array(ratios),
        wing_patterns=np.mean(patterns, axis=0) ** strengths,
    )
