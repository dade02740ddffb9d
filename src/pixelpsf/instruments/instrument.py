"""The facts that describe a camera."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

# No camera's pixels differ over its field by this factor.
_DISTORTION = 1.15


@dataclass(frozen=True)
class Flags:
    """What the bits of a data-quality array mean. By default, any bit marks a bad pixel.

    Attributes:
        usable: bits that leave a pixel good.
        saturated, cosmic_ray: bits that say why a bad pixel is bad.
        verdict: a bit that the pipeline sets beside such a reason when it rejects the pixel.
    """

    usable: int = 0
    saturated: int = 0
    cosmic_ray: int = 0
    verdict: int = 0


@dataclass(frozen=True)
class Instrument:
    """One camera.

    Attributes:
        key: its name in `camera=`.
        name: its name in results. The part before the slash is the header's INSTRUME.
        pixel_scale: arcsec along x and y, at mid-chip.
        skew: degrees by which the pixel axes are closer than a right angle on the sky.
        spider_angle: degrees, counter-clockwise, from the y axis to a spider.
        diffusion: range of the charge diffusion's sigma, in pixels.
        wavelength_nm, bandwidth: a much-used passband, and its full width over its wavelength.
        obscuration: the pupil's hidden fraction by diameter, if the camera adds to the telescope's.
        chip_scales: `pixel_scale` of the chips that have another.
        v3_angle: position angle of the y axis less that of the telescope's V3 axis, in degrees.
        detector: a pattern for the header's DETECTOR, CHANNEL or CAMERA.
        chips: how many there are. Any further images in a file are other reads or exposures.
        filter_cards: the keywords that name the filters.
        filter_unit_nm: what the number in a filter's name counts.
        unit: that of calibrated frames, for those that have no BUNIT.
        gain_card: the keyword of electrons a count, if calibrated frames are in counts.
        saturation: electrons in a pixel above which its response is not trusted. None for a
            detector that fits ramps or counts photons: only its flags can tell.
        max_counts: where the readout saturates, if at some gain it does so before the pixel.
        has_errors: whether an ERR extension holds them. WFPC2's is only the root of the counts.
        flag_file: endings of a frame's name and of its flags' file, if they are kept apart.
        trail_correction: the keyword of the pipeline's step that undoes charge-transfer trails.
    """

    key: str
    name: str
    telescope: str
    pixel_scale: tuple[float, float]
    wavelength_nm: float
    bandwidth: float
    skew: float = 0.0
    spider_angle: float = 0.0
    diffusion: tuple[float, float] = (0.1, 0.5)
    obscuration: float | None = None
    chip_scales: Mapping[int, tuple[float, float]] = field(default_factory=dict, hash=False)
    v3_angle: float | None = None
    detector: str = ".*"
    chips: int = 1
    filter_cards: tuple[str, ...] = ("FILTER", "FILTER1", "FILTER2")
    filter_unit_nm: float = 1.0
    unit: str = "ELECTRONS"
    gain_card: str | None = None
    saturation: float | None = None
    max_counts: float | None = None
    flags: Flags = Flags()
    has_errors: bool = True
    flag_file: tuple[str, str] | None = None
    trail_correction: str | None = None

    def has_pixels_of(self, scale: float) -> bool:
        """Whether some chip's pixels are this many arcsec wide, give or take their distortion."""
        own = (math.sqrt(x * y) for x, y in (self.pixel_scale, *self.chip_scales.values()))
        return any(1 / _DISTORTION <= scale / each <= _DISTORTION for each in own)
