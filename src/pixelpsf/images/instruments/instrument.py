"""Dataclasses that describe a camera and the bits of its data-quality (DQ) array."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

# Maximum ratio between a camera's local and nominal pixel scales. It exceeds any real distortion.
_MAX_SCALE_RATIO = 1.15


@dataclass(frozen=True)
class Flags:
    """Bit masks that interpret a data-quality array. By default, any set bit marks a bad pixel."""

    usable: int = 0  # Bits that do not make a pixel bad.
    saturated: int = 0  # Bits that identify a bad pixel as saturated.
    cosmic_ray: int = 0  # Bits that identify a bad pixel as a cosmic-ray hit.
    # The pipeline's general rejection bit, which accompanies a specific reason.
    do_not_use: int = 0


@dataclass(frozen=True)
class Instrument:
    """The header conventions, detector properties and optics of one camera."""

    key: str  # The value of the `camera=` option that selects this camera.
    name: str  # The name in results, such as "WFC3/IR". The part before the slash is INSTRUME.
    telescope: str
    pixel_scale: tuple[float, float]  # Arcsec per pixel along x and y, at the chip's centre.
    wavelength_nm: float  # The central wavelength of a commonly used filter.
    bandwidth: float  # That filter's full width divided by its wavelength.
    # Pupil and aberration parameters that differ from HST's, such as {"diameter": 1.2}. They are
    # explained under `telescope` in conf/train/source/optics.yaml.
    optics: Mapping[str, Any] = field(default_factory=dict, hash=False)
    # (wavelength_nm, bandwidth) of each filter whose name, unlike F606W, does not encode them.
    passbands: Mapping[str, tuple[float, float]] = field(default_factory=dict, hash=False)
    skew: float = 0.0  # 90 degrees minus the angle between the pixel axes on the sky.
    spider_angle: float = 0.0  # Degrees counter-clockwise from the y axis to a spider vane.
    diffusion: tuple[float, float] = (0.1, 0.5)  # Range of the charge-diffusion sigma, in pixels.
    # Central obscuration as a fraction of the pupil's diameter, if larger than the telescope's.
    obscuration: float | None = None
    # The pixel scales of any chips that differ from `pixel_scale`, by chip number.
    chip_scales: Mapping[int, tuple[float, float]] = field(default_factory=dict, hash=False)
    # Position angle of the y axis minus that of the V3 axis, in degrees.
    v3_angle: float | None = None
    # A regular expression for the header's DETECTOR, CHANNEL or CAMERA. The default is the part of
    # `name` after the slash; if `name` has no slash, any detector matches.
    detector: str = ""
    chips: int = 1  # Number of chips. Further images in a file are other readouts or exposures.
    filter_cards: tuple[str, ...] = ("FILTER", "FILTER1", "FILTER2")  # Header keywords for filters.
    filter_unit_nm: float = 1.0  # Nanometres per unit of a filter name's number (10 for F160W).
    unit: str = "ELECTRONS"  # The unit assumed for calibrated frames that have no BUNIT.
    # The header keyword of the gain (electrons per count). A camera whose calibrated frames are in
    # counts needs this or `counts_photons`; otherwise its frames are mistaken for raw frames.
    gain_card: str | None = None
    counts_photons: bool = False  # Whether each count is one photon, so that no gain is needed.
    # The saturation level in electrons per pixel. None for detectors that fit ramps or count
    # photons, where only the data-quality flags identify saturation.
    saturation: float | None = None
    # The count level at which the readout saturates, if at some gain that precedes full well.
    max_counts: float | None = None
    flags: Flags = Flags()  # The meaning of the bits in the DQ extension.
    # Whether the ERR extension holds standard deviations. WFPC2's holds only sqrt(counts).
    has_errors: bool = True
    # File name suffixes of the science file and the data-quality file, if these are separate.
    flag_file: tuple[str, str] | None = None
    # The header keyword of the pipeline step that removes charge-transfer trails.
    trail_correction: str | None = None

    def matches_pixel_scale(self, scale: float) -> bool:
        """Return whether `scale` (arcsec per pixel) matches any chip, allowing for distortion."""
        nominal = (math.sqrt(x * y) for x, y in (self.pixel_scale, *self.chip_scales.values()))
        return any(1 / _MAX_SCALE_RATIO <= scale / each <= _MAX_SCALE_RATIO for each in nominal)
