"""Options for the source of a prior's training PSFs: one class per file of `conf/train/source/`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pixelpsf.errors import InputError, require_booleans, require_choice, require_range
from pixelpsf.images.instruments import INSTRUMENTS
from pixelpsf.images.options import MAX_STARS
from pixelpsf.io.files import require_file
from pixelpsf.io.inputs import Patterns, find_files, find_folders

# The default fraction of templates that is held out of training for validation.
HELD_OUT = 0.15
_HELD_OUT_RANGE = (0.01, 0.9)
# The number of templates that are augmented in one batch.
AUGMENTATION_BATCH = 64
_CAMERA_RANGES = {
    "skew": (-45, 45),
    "spider_angle": (-720, 720),
    "bandwidth": (0, 1),
    "wavelength_nm": (50, 50_000),
}


@dataclass(frozen=True)
class Files:
    """The options of `source=files`: PSF templates that are read from FITS files."""

    input: Patterns
    held_out: float = HELD_OUT

    def __post_init__(self) -> None:
        if self.input is None:
            raise InputError("no templates: give input=STDPSF files, or use source=optics")
        require_range("source.held_out", self.held_out, *_HELD_OUT_RANGE)
        for path in find_files(self.input):
            require_file(path)


@dataclass(frozen=True)
class Stars:
    """The options of `source=stars`: training on the stars in the results of earlier runs."""

    input: Patterns
    held_out: float
    max_stars: int
    trust_code: bool = False

    def __post_init__(self) -> None:
        require_booleans(self, "source.")
        if self.input is None:
            raise InputError("no stars: give input=RESULTS, one or more folders from sample.py")
        require_range("source.held_out", self.held_out, *_HELD_OUT_RANGE)
        require_range("source.max_stars", self.max_stars, 1, MAX_STARS, whole=True)
        for folder in find_folders(self.input):
            if not folder.exists():
                raise InputError(f"{folder}: no such folder")


@dataclass(frozen=True)
class Cameras:
    """The options of `source=cameras`: training one network on many cameras' Gaussian priors."""

    bases: Sequence[str]
    held_out: Sequence[str]
    left_out: Sequence[str]
    draws: int

    def __post_init__(self) -> None:
        require_range("source.draws", self.draws, AUGMENTATION_BATCH, 1_000_000, whole=True)
        for option in ("bases", "held_out", "left_out"):
            names = getattr(self, option)
            if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
                raise InputError(f"source.{option} must be a [list] of names, not {names!r}")
        if not self.bases or not self.held_out:
            raise InputError("source.bases and source.held_out must each name a base")


@dataclass(frozen=True)
class Wide:
    """The options of `source=wide`: simulated PSFs with seeing, trails, defocus and diffraction."""

    draws: int
    size: float

    def __post_init__(self) -> None:
        require_range("source.draws", self.draws, 1, 1_000_000, whole=True)
        require_range("source.size", self.size, 0.3, 5)


@dataclass(frozen=True)
class Telescope:
    """A telescope's pupil and aberrations, documented in `conf/train/source/optics.yaml`."""

    diameter: float = 2.4
    obscuration: float = 0.33
    spiders: int = 4
    spider_width: float = 0.0264
    pads: bool = True
    segmented: bool = False
    focus_nm: float = 25.0
    astigmatism_nm: float = 15.0
    coma_nm: float = 12.0
    trefoil_nm: float = 10.0
    spherical_nm: float = 12.0
    higher_orders_nm: float = 2.5
    polish_nm: float = 18.0
    jitter_mas: float = 8.0
    halo: float = 0.06
    clearp: bool = False

    def __post_init__(self) -> None:
        require_booleans(self, "source.telescope.")
        highs = {"diameter": 100, "obscuration": 0.9, "spiders": 12, "spider_width": 1, "halo": 0.9}
        for name, value in vars(self).items():
            if name not in ("pads", "segmented", "clearp"):
                low = 0.01 if name == "diameter" else 0
                require_range(f"source.telescope.{name}", value, low, highs.get(name, 1000))


@dataclass(frozen=True)
class Optics:
    """The options of `source=optics`, documented in `conf/train/source/optics.yaml`."""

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

    def __post_init__(self) -> None:
        require_range("source.n_templates", self.n_templates, 8, 20_000, whole=True)
        require_range("seed", self.seed, 0, 2**32 - 1, whole=True)
        if self.camera is not None:
            require_choice("source.camera", self.camera, tuple(INSTRUMENTS))
        if not isinstance(self.telescope, Telescope):
            raise InputError("source.telescope can be set only with source=optics")
        for name, low, high in (("pixel_scale", 1e-4, 10), ("diffusion", 0, 3)):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, _pair(name, given, low, high))
        require_camera_ranges(vars(self))
        if self.passband is not None:
            object.__setattr__(self, "passband", _passband(self.passband))
        # Require a pixel scale and passband only if no frame, camera or templates can supply them.
        if self.frame is None and self.camera is None and not isinstance(self, Files):
            self.require_scale_and_band(self.pixel_scale, self.wavelength_nm)
        if self.frame is not None:
            require_file(find_files(self.frame)[0])
        if self.pupil is not None:
            require_file(self.pupil)

    def require_scale_and_band(self, pixel_scale: object, wavelength_nm: object) -> None:
        """Raise `InputError` if the pixel scale or the passband to simulate is missing."""
        if pixel_scale is None:
            raise InputError(
                "optics needs source.pixel_scale (arcsec), source.camera, or a frame as input="
            )
        if wavelength_nm is None and self.passband is None:
            raise InputError("optics needs source.wavelength_nm, or source.passband")


@dataclass(frozen=True, kw_only=True)
class Mixed(Optics, Files):
    """The options of `source=mixed`: measured templates, plus modelled focus changes and spikes."""

    breathing_microns: float = 2.5

    def __post_init__(self) -> None:
        require_range("source.breathing_microns", self.breathing_microns, 0, 30)
        Files.__post_init__(self)
        Optics.__post_init__(self)


Source = Files | Stars | Cameras | Wide | Optics | Mixed


def _pair(name: str, given: Any, low: float, high: float) -> tuple[float, ...]:
    """Validate an option that takes one number or two, and return it as a pair."""
    pair = given if isinstance(given, list | tuple) else [given] * 2
    if len(pair) != 2:
        raise InputError(f"source.{name} takes one number or two")
    for value in pair:
        require_range(f"source.{name}", value, low, high)
    return tuple(pair)


def require_camera_ranges(camera: Mapping[str, Any]) -> None:
    """Raise `InputError` if a given skew, spider angle, bandwidth or wavelength is out of range."""
    for name, (low, high) in _CAMERA_RANGES.items():
        if camera[name] is not None:
            require_range(f"source.{name}", camera[name], low, high)


def _passband(given: Any) -> list[list[float]]:
    """Check a table of [wavelength in nm, throughput], and return it as floats."""
    with suppress(ValueError, TypeError):
        rows = [[float(nm), float(fraction)] for nm, fraction in given]
        valid = all(nm >= 50 and fraction >= 0 for nm, fraction in rows)
        if valid and any(fraction for _, fraction in rows):
            return rows
    raise InputError("source.passband must be [[nm, throughput], ...], with a nonzero throughput")
