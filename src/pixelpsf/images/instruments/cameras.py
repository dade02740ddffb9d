"""The `Instrument` dataclass and the table of known cameras, checked against these sources.

- ACS flags: STScI's page *ACS data quality flags*.
- WFC3, STIS and NICMOS flags: `wf3dq.h` and `stisdq.h` of hstcal, and `calnic.h` of STSDAS.
- WFPC2 flags and saturation at 3,500 counts: STScI's page *WFPC2 data quality flags*, from the Data
  Handbook.
- Units, gain keywords and the c1m file of WFPC2, STIS and NICMOS: `wfpc2Data.py`, `stisData.py`
  and `nicmosData.py` of drizzlepac.
- Saturated ramps of WFC3/IR: the ramp fit of calwf3, in hstcal.
- PCTECORR and file name suffixes: STScI's pages *About CALACS* and *ACS/WFC File Suffixes*, and
  real headers.
- STIS saturation: the STIS Instrument Handbook, section 7.2.
- JWST flags: `dqflags.py` of stdatamodels, and the release notes of jwst 0.18.3.
- Pixel scales and angles to the telescope's V3 axis: the aperture files of pysiaf 0.29; for ACS and
  WFC3, real headers.
- Pupils of WFPC2, STIS and NICMOS: Tiny Tim's pupil tables.
- Roman's flags and metadata: `roman_datamodels` 1.2. Its pupil and passbands: GalSim's constants.
- Euclid's flags: the mission's data product descriptions, as legacypipe and others quote them.
"""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from pixelpsf.images.flags import Flags
from pixelpsf.io.files import PathLike, find_sibling

# Maximum ratio between a camera's local and nominal pixel scales. It exceeds any real distortion.
_MAX_SCALE_RATIO = 1.15
# The keywords that may name the channel of an instrument.
_CHANNELS = ("DETECTOR", "CHANNEL", "CAMERA")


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
    # Degrees counter-clockwise from the y axis to a spider vane. If None, the stars must show it.
    spider_angle: float | None = 0.0
    diffusion: tuple[float, float] = (0.1, 0.5)  # Range of the charge-diffusion sigma, in pixels.
    # Central obscuration as a fraction of the pupil's diameter, if larger than the telescope's.
    obscuration: float | None = None
    # The pixel scales of any chips that differ from `pixel_scale`, by chip number.
    chip_scales: Mapping[int, tuple[float, float]] = field(default_factory=dict, hash=False)
    # Position angle of the y axis minus that of the telescope's V3 axis, in degrees.
    v3_angle: float | None = None
    # A regular expression for the header's DETECTOR, CHANNEL or CAMERA. The default is the part of
    # `name` after the slash; if `name` has no slash, any detector matches.
    detector: str = ""
    # If the name does not identify the camera: each kind of its headers, as patterns by keyword.
    headers: tuple[Mapping[str, str], ...] = field(default=(), hash=False)
    chips: int = 1  # Number of chips. Further images in a file are other readouts or exposures.
    has_modules: bool = False  # Whether each DETECTOR has files, and so a PSF, of its own.
    filter_cards: tuple[str, ...] = ("FILTER", "FILTER1", "FILTER2")  # Header keywords for filters.
    only_filter: str | None = None  # The name of the passband of a camera that has just one.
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
    flags: Flags = field(default_factory=Flags)  # The meaning of the bits in the DQ extension.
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


# Only the bits that are not plain bad pixels need a name. `conventions` gives each name's meaning.
_CCD_FLAGS = Flags.named(WARM=64, SATURATED=256 | 2048, COSMIC_RAY=4096 | 8192)
# A ramp that jumped or saturated late still gives a valid count rate, and has no DO_NOT_USE.
_RAMP_BITS = {"DO_NOT_USE": 1, "SATURATED": 2, "NON_SCIENCE": 2**9, "REFERENCE_PIXEL": 2**31}

_hst = partial(Instrument, telescope="HST")
_stis = partial(
    _hst,
    spider_angle=45.0,
    v3_angle=135.0,
    filter_cards=("APERTURE",),
    unit="COUNTS",
    flags=Flags.named(SMALL_BLEMISH=1024, SATURATED=256, COSMIC_RAY=4096 | 8192),
)
_nicmos = partial(
    _hst,
    wavelength_nm=1600,
    bandwidth=0.25,
    spider_angle=45.0,
    diffusion=(0.1, 0.4),
    obscuration=0.37,
    v3_angle=315.0,
    filter_unit_nm=10,
    unit="COUNTS/S",
    gain_card="ADCGAIN",
    flags=Flags.named(SOURCE=1024, ZERO_READ_SIGNAL=2048, SATURATED=64, COSMIC_RAY=512 | 4096),
)
_jwst = partial(
    Instrument,
    telescope="JWST",
    optics={
        "diameter": 6.63,
        "spider_width": 0.083,
        "segmented": True,
        "focus_nm": 30.0,
        "astigmatism_nm": 25.0,
        "coma_nm": 15.0,
        "trefoil_nm": 15.0,
        "higher_orders_nm": 6.0,
        "polish_nm": 50.0,
        "jitter_mas": 3.0,
    },
    diffusion=(0.1, 0.4),
    filter_cards=("FILTER", "PUPIL"),
    filter_unit_nm=10,
    unit="",
    flags=Flags.named(**_RAMP_BITS, OUTLIER=16, FLUX_ESTIMATED=2**28),
    has_modules=True,
)
_euclid = partial(
    Instrument,
    telescope="Euclid",
    optics={
        "diameter": 1.2,
        "spiders": 3,
        "spider_width": 0.012,
        "pads": False,
        "astigmatism_nm": 25.0,
        "coma_nm": 20.0,
        "trefoil_nm": 25.0,
        "higher_orders_nm": 4.0,
        "jitter_mas": 30.0,
    },
    spider_angle=None,
    unit="",
)
# Roman's six struts are not radial, so their twelve spikes are modelled as two sets of six.
_ROMAN_OPTICS = {
    "diameter": 2.36,
    "obscuration": 0.32,
    "spiders": 6,
    "spider_width": 0.075,
    "pads": False,
    "astigmatism_nm": 25.0,
    "coma_nm": 20.0,
    "trefoil_nm": 20.0,
    "higher_orders_nm": 4.0,
    "jitter_mas": 15.0,
}
_ROMAN_BANDS = {
    "F062": (620, 0.45), "F087": (869, 0.25), "F106": (1060, 0.25), "F129": (1293, 0.25),
    "F146": (1464, 0.73), "F158": (1577, 0.25), "F184": (1842, 0.17), "F213": (2125, 0.16),
}  # fmt: skip
_NISP_BANDS = {
    prefix + name: band
    for name, band in {"Y": (1081, 0.24), "J": (1367, 0.29), "H": (1771, 0.28)}.items()
    for prefix in ("", "NIR_", "NIR-")
}

# The saturation level of ACS/WFC is the empirical limit of Stone et al. For the other CCDs it is
# just below the smallest full-well depth on the detector.
_CAMERAS = (
    _hst(
        key="acs_wfc", name="ACS/WFC", chips=2,
        pixel_scale=(0.0499, 0.0503), skew=3.9, v3_angle=177.5,
        wavelength_nm=805, bandwidth=0.28, diffusion=(0.25, 0.5),
        saturation=30_000,
        flags=_CCD_FLAGS, trail_correction="PCTECORR",
    ),
    _hst(
        key="acs_hrc", name="ACS/HRC",
        pixel_scale=(0.0284, 0.0248), skew=5.8, v3_angle=0.0,
        wavelength_nm=589, bandwidth=0.39, diffusion=(0.25, 0.5),
        saturation=120_000,
        flags=_CCD_FLAGS,
    ),
    _hst(
        key="wfc3_uvis", name="WFC3/UVIS", chips=2,
        pixel_scale=(0.0398, 0.0398), skew=3.6, spider_angle=45.0, v3_angle=44.7,
        wavelength_nm=803, bandwidth=0.29, diffusion=(0.2, 0.45),
        saturation=60_000,
        flags=_CCD_FLAGS, trail_correction="PCTECORR",
    ),
    _hst(
        key="wfc3_ir", name="WFC3/IR",
        pixel_scale=(0.1354, 0.1210), skew=0.2, spider_angle=45.0, v3_angle=44.7,
        wavelength_nm=1537, bandwidth=0.19, diffusion=(0.18, 0.4), obscuration=0.36,
        filter_unit_nm=10, unit="ELECTRONS/S",
        flags=Flags.named(ZERO_READ_SIGNAL=2048, SATURATED=256, COSMIC_RAY=4096 | 8192),
    ),
    _hst(
        key="wfpc2", name="WFPC2", chips=4,
        pixel_scale=(0.0996, 0.0996), chip_scales={1: (0.0455, 0.0455)}, spider_angle=45.0,
        wavelength_nm=800, bandwidth=0.28, diffusion=(0.25, 0.5), obscuration=0.43,
        filter_cards=("FILTNAM1", "FILTNAM2"), unit="COUNTS", gain_card="ATODGAIN",
        saturation=53_000, max_counts=3500,
        flags=Flags.named(WARM=1024, SATURATED=8, COSMIC_RAY=4096), has_errors=False,
        flag_file=("c0m", "c1m"),
    ),
    _stis(
        key="stis_ccd", name="STIS/CCD",
        pixel_scale=(0.0508, 0.0508),
        wavelength_nm=585, bandwidth=0.75, diffusion=(0.25, 0.5),
        gain_card="ATODGAIN", saturation=120_000, max_counts=33_000,
    ),
    _stis(
        key="stis_nuv", name="STIS/NUV-MAMA",
        pixel_scale=(0.0247, 0.0247),
        wavelength_nm=225, bandwidth=0.5, diffusion=(0.4, 1.0),
        counts_photons=True,
    ),
    _stis(
        key="stis_fuv", name="STIS/FUV-MAMA",
        pixel_scale=(0.0247, 0.0247),
        wavelength_nm=137, bandwidth=0.25, diffusion=(0.4, 1.0),
        counts_photons=True,
    ),
    _nicmos(key="nicmos_1", name="NICMOS/1", detector="(NIC)?1", pixel_scale=(0.0432, 0.0432)),
    _nicmos(key="nicmos_2", name="NICMOS/2", detector="(NIC)?2", pixel_scale=(0.0757, 0.0757)),
    _nicmos(key="nicmos_3", name="NICMOS/3", detector="(NIC)?3", pixel_scale=(0.2029, 0.2029)),
    _jwst(
        key="nircam_short", name="NIRCAM/SHORT", detector="NRC[AB][1-4]|SHORT",
        pixel_scale=(0.0310, 0.0311), v3_angle=0.0,
        wavelength_nm=1990, bandwidth=0.23,
    ),
    _jwst(
        key="nircam_long", name="NIRCAM/LONG", detector="NRC[AB](LONG|5)|LONG",
        pixel_scale=(0.0628, 0.0631), v3_angle=0.0,
        wavelength_nm=4400, bandwidth=0.23,
    ),
    _jwst(
        key="niriss", name="NIRISS",
        pixel_scale=(0.0654, 0.0659), spider_angle=-0.6, v3_angle=0.6,
        wavelength_nm=1990, bandwidth=0.23,
    ),
    _jwst(
        key="miri", name="MIRI",
        pixel_scale=(0.1104, 0.1112), spider_angle=-4.8, v3_angle=4.8,
        wavelength_nm=7700, bandwidth=0.26, diffusion=(0.1, 0.6),
    ),
    Instrument(
        key="roman_wfi", name="Roman/WFI", telescope="Roman", optics=_ROMAN_OPTICS,
        headers=({"TELESCOP": "ROMAN", "INSTRUME": "WFI"},), has_modules=True,
        pixel_scale=(0.11, 0.11), spider_angle=None,
        wavelength_nm=1577, bandwidth=0.25, passbands=_ROMAN_BANDS, diffusion=(0.0, 0.4),
        unit="", flags=Flags.named(**_RAMP_BITS, OUTLIER=128),
    ),
    _euclid(
        key="euclid_vis", name="Euclid/VIS", chips=144,
        headers=(
            {"INSTRUME": "VIS", "TELESCOP": "EUCLID|"}, {"FILTER": "VIS", "SOFTAUTH": ".*EUCLID.*"}
        ),
        pixel_scale=(0.1, 0.1), diffusion=(0.1, 0.4),
        wavelength_nm=725, bandwidth=0.48, passbands={"VIS": (725, 0.48)},
        only_filter="VIS", gain_card="GAIN", flags=Flags.named(INVALID=1, SAT=8, COSMIC=16),
    ),
    _euclid(
        key="euclid_nisp", name="Euclid/NISP", chips=16,
        headers=({"INSTRUME": "NISP"}, {"FILTER": "NIR[_-][YJH]", "SOFTAUTH": ".*EUCLID.*"}),
        pixel_scale=(0.298, 0.298), diffusion=(0.0, 0.2),
        wavelength_nm=1367, bandwidth=0.29,
        passbands=_NISP_BANDS,
        flags=Flags.named(INVALID=1, SATUR=2**10, COSMIC=2**16),
    ),
)  # fmt: skip
INSTRUMENTS = {camera.key: camera for camera in _CAMERAS}


def instrument_named(key_or_name: str | None) -> Instrument | None:
    """Return the camera with a key or name such as "wfc3_ir" or "WFC3/IR" (any case), or None."""
    wanted = str(key_or_name).strip().lower()
    return next((c for c in INSTRUMENTS.values() if wanted in (c.key, c.name.lower())), None)


def instrument_of(cards: Mapping[str, object]) -> Instrument | None:
    """Return the camera that a header names, usually by INSTRUME and DETECTOR, or None."""

    def matches(patterns: Mapping[str, str]) -> bool:
        values = (str(cards.get(key, "")).strip().upper() for key in patterns)
        return all(map(re.fullmatch, patterns.values(), values))

    for camera in INSTRUMENTS.values():
        instrument, _, channel = map(re.escape, camera.name.upper().partition("/"))
        usual = (
            {"INSTRUME": instrument, key: camera.detector or channel or ".*"} for key in _CHANNELS
        )
        if any(map(matches, camera.headers or usual)):
            return camera
    return None


def without_flag_files(paths: Iterable[PathLike]) -> list[Path]:
    """Remove the data-quality files of other listed files, such as WFPC2's c1m for its c0m."""
    files = [Path(path) for path in paths]
    endings = [camera.flag_file for camera in INSTRUMENTS.values() if camera.flag_file]
    flag_files = (find_sibling(file, *ending) for file in files for ending in endings)
    taken = {file.resolve() for file in flag_files if file is not None}
    return [file for file in files if file.resolve() not in taken]
