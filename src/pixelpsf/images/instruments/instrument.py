"""The facts that describe a camera."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

# No camera's pixels differ over its field by this factor.
_MAX_SCALE_RATIO = 1.15


@dataclass(frozen=True)
class Flags:
    """What the bits of a data-quality array mean. By default, any bit marks a bad pixel.

    Attributes
    ----------
    usable : int
        Bits that leave a pixel good.
    saturated, cosmic_ray : int
        Bits that say why a bad pixel is bad.
    do_not_use : int
        A bit that the pipeline sets beside such a reason when it rejects the pixel.
    """

    usable: int = 0
    saturated: int = 0
    cosmic_ray: int = 0
    do_not_use: int = 0


@dataclass(frozen=True)
class Instrument:
    """One camera.

    Attributes
    ----------
    key : str
        Its name in `camera=`.
    name : str
        Its name in results. The part before the slash is the header's INSTRUME.
    telescope : str
        Such as "HST" or "JWST".
    pixel_scale : tuple[float, float]
        Arcsec along x and y, at mid-chip.
    optics : dict
        Where its pupil and aberrations differ from HST's, as `{"diameter": 1.2, "pads": False}`.
        `conf/train/source/optics.yaml` explains each, under `telescope`.
    passbands : dict
        `(wavelength_nm, bandwidth)` of filters whose names, unlike F606W, do not tell them.
    skew : float
        Degrees by which the pixel axes are closer than a right angle on the sky.
    spider_angle : float
        Degrees, counter-clockwise, from the y axis to a spider.
    diffusion : tuple[float, float]
        Range of the charge diffusion's sigma, in pixels.
    wavelength_nm, bandwidth : float
        A much-used passband, and its full width over its wavelength.
    obscuration : float or None
        The pupil's hidden fraction by diameter, if the camera adds to the telescope's.
    chip_scales : Mapping[int, tuple[float, float]]
        `pixel_scale` of the chips that have another.
    v3_angle : float or None
        Position angle of the y axis less that of the telescope's V3 axis, in degrees.
    detector : str
        A pattern for the header's DETECTOR, CHANNEL or CAMERA. By default it is the part of `name`
        after the slash, and without one any detector matches.
    chips : int
        How many there are. Any further images in a file are other reads or exposures.
    filter_cards : tuple[str, ...]
        The keywords that name the filters.
    filter_unit_nm : float
        What the number in a filter's name counts.
    unit : str
        That of calibrated frames that have no BUNIT.
    gain_card : str or None
        The keyword of electrons per count. A camera needs this or `counts_photons` if its
        calibrated frames are in counts, or else they are taken for raw ones.
    counts_photons : bool
        Whether each count is one photon, so that there is no gain to read.
    saturation : float or None
        Electrons in a pixel above which its response is not trusted. None for a detector that fits
        ramps or counts photons: only its flags can tell.
    max_counts : float or None
        Where the readout saturates, if at some gain it does so before the pixel.
    flags : Flags
        What the bits of its DQ extension mean.
    has_errors : bool
        Whether its ERR extension holds standard deviations. WFPC2's is only the root of the counts.
    flag_file : tuple[str, str] or None
        Endings of a frame's name and of its flags' file, if they are kept apart.
    trail_correction : str or None
        The keyword of the pipeline's step that undoes charge-transfer trails.
    """

    key: str
    name: str
    telescope: str
    pixel_scale: tuple[float, float]
    wavelength_nm: float
    bandwidth: float
    optics: Mapping[str, Any] = field(default_factory=dict, hash=False)
    passbands: Mapping[str, tuple[float, float]] = field(default_factory=dict, hash=False)
    skew: float = 0.0
    spider_angle: float = 0.0
    diffusion: tuple[float, float] = (0.1, 0.5)
    obscuration: float | None = None
    chip_scales: Mapping[int, tuple[float, float]] = field(default_factory=dict, hash=False)
    v3_angle: float | None = None
    detector: str = ""
    chips: int = 1
    filter_cards: tuple[str, ...] = ("FILTER", "FILTER1", "FILTER2")
    filter_unit_nm: float = 1.0
    unit: str = "ELECTRONS"
    gain_card: str | None = None
    counts_photons: bool = False
    saturation: float | None = None
    max_counts: float | None = None
    flags: Flags = Flags()
    has_errors: bool = True
    flag_file: tuple[str, str] | None = None
    trail_correction: str | None = None

    def has_pixels_of(self, scale: float) -> bool:
        """Whether some chip's pixels are this many arcsec wide, give or take their distortion."""
        own = (math.sqrt(x * y) for x, y in (self.pixel_scale, *self.chip_scales.values()))
        return any(1 / _MAX_SCALE_RATIO <= scale / each <= _MAX_SCALE_RATIO for each in own)
