"""Reading HST flt, flc and ima frames, and plain images."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.io import fits

from pixelpsf.conventions import Array
from pixelpsf.errors import InputError, require_range, warn
from pixelpsf.files import PathLike, open_fits
from pixelpsf.frames.frame import Chip, Exposure, Frame
from pixelpsf.frames.geometry import Geometry, read_wcs
from pixelpsf.frames.instruments import instrument, is_known
from pixelpsf.templates.stdpsf import holds_templates

MAX_PIXELS = 8192**2

_Hdu = Any
_UNITS = re.compile(
    r"(?:(?P<electrons>electrons?|e-?|)|counts?|ct|adu|dn)"
    r"(?P<rate>/s|/sec|/second|s-1|s\^-1|persecond)?"
)
_NOT_SCIENCE = {"ERR", "DQ", "SAMP", "TIME", "WHT", "CTX", "MASK", "D2IMARR", "WCSDVARR"}


@dataclass(frozen=True)
class Calibration:
    """What a frame's header may lack; `conf/sample/config.yaml` gives the meanings."""

    exposure_time: float | None = None
    read_noise: float | None = None
    gain: float | None = None
    saturation: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                require_range(name, value, 0 if name == "read_noise" else 1e-6, np.inf)


def read_frame(path: PathLike, calibration: Calibration | None = None) -> Frame:
    """Read every chip of a frame, in electrons per second."""
    calibration = calibration or Calibration()
    with open_fits(path) as hdus:
        science = science_hdus(hdus)
        exposure = _exposure(hdus, next(iter(science.values())), calibration)
        chips = {n: _chip(hdus, hdu, n, exposure, calibration) for n, hdu in science.items()}
    for chip in chips.values():
        _check_noise(path, chip)
    return Frame(exposure, chips)


def science_hdus(hdus: fits.HDUList) -> dict[int, _Hdu]:
    """The image of each chip, by CCDCHIP. Refuses what is not a frame, from the headers alone."""
    images = [hdu for hdu in hdus if hdu.is_image]
    if any(map(holds_templates, images)):
        raise InputError(
            "this is a PSF template grid, not a frame; give it to library= or train.py"
        )
    if "PIXELPSF" in hdus[0].header:
        raise InputError("this is a pixelpsf result, not a frame")
    if "NDRIZIM" in hdus[0].header or "D001DATA" in hdus[0].header or "CTX" in hdus:
        raise InputError("a drizzled image has correlated noise; use the flt or flc frames")
    science = [hdu for hdu in images if hdu.name == "SCI"]
    science = science or [hdu for hdu in images if hdu.shape and hdu.name not in _NOT_SCIENCE][:1]
    if not science or not all(hdu.shape and min(hdu.shape) for hdu in science):
        raise InputError("no pixels: the file has only headers, or empty arrays")
    for hdu in science:
        if len(hdu.shape) != 2:
            raise InputError(f"the image has shape {hdu.shape}; a frame must be 2-D")
    science.sort(key=lambda hdu: (-hdu.header.get("SAMPNUM", 0), hdu.ver))
    if "SAMPNUM" in science[0].header or hdus[0].header.get("DETECTOR") == "IR":
        science = science[:1]  # The other imsets of an infrared ramp are earlier reads.
    if (pixels := sum(np.prod(hdu.shape) for hdu in science)) > MAX_PIXELS:
        raise InputError(f"{pixels:,} pixels is over the limit of {MAX_PIXELS:,} a frame")
    chips = {int(_merged_header(hdus, hdu).get("CCDCHIP", 1)): hdu for hdu in science}
    if len(chips) < len(science):
        raise InputError("its SCI extensions need distinct CCDCHIP keywords")
    if len(chips) == 1 and "SCI" in hdus and "NEXTEND" in hdus[0].header:
        _refuse_if_cut_short(hdus, science[0])
    return dict(sorted(chips.items()))


def _refuse_if_cut_short(hdus: fits.HDUList, science: _Hdu) -> None:
    """A full two-chip frame that was cut between extensions still opens, with one chip."""
    full_chip = science.shape in ((2048, 4096), (2051, 4096))
    if full_chip and len(hdus) - 1 < min(6, hdus[0].header["NEXTEND"]):
        raise InputError("the file is truncated: it has fewer extensions than NEXTEND says")


def _merged_header(hdus: fits.HDUList, hdu: _Hdu) -> dict[str, Any]:
    """The keywords we use; an extension's own value wins over the primary's."""
    names = (
        "INSTRUME DETECTOR FILTER FILTER1 FILTER2 EXPTIME ROOTNAME SIMDATA BUNIT CCDCHIP LTV1 LTV2 "
        "LTM1_1 IDCSCALE READNSEA RDNOISE FLATCORR"
    )
    return {
        name: header[name]
        for header in (hdus[0].header, hdu.header)
        for name in names.split()
        if header.get(name) is not None
    }


def instrument_names(hdus: fits.HDUList, hdu: _Hdu) -> tuple[str | None, str | None]:
    """The detector and the filter, such as "ACS/WFC" and "F814W"."""
    header = _merged_header(hdus, hdu)

    def names(*keys: str) -> list[str]:
        values = (str(header.get(key, "")).strip().upper() for key in keys)
        return list(dict.fromkeys(v for v in values if v and not v.startswith(("CLEAR", "N/A"))))

    detector, filters = names("INSTRUME", "DETECTOR"), names("FILTER", "FILTER1", "FILTER2")
    return "/".join(detector) or None, "+".join(filters) or None


def _exposure(hdus: fits.HDUList, hdu: _Hdu, calibration: Calibration) -> Exposure:
    header = _merged_header(hdus, hdu)
    detector, filter_name = instrument_names(hdus, hdu)
    if is_known(detector) and header.get("FLATCORR") == "PERFORM":
        raise InputError("a raw frame is not calibrated; use the flt or flc file")
    time = header.get("EXPTIME")
    if not isinstance(time, int | float) or not time > 0:
        time = calibration.exposure_time
    if time is None:
        needs = "exposure_time= (seconds), and read_noise= (electrons) if there is no ERR extension"
        raise InputError(f"the header has no positive EXPTIME; give {needs}")
    rootname = str(header.get("ROOTNAME", "")).strip().lower()
    return Exposure(float(time), detector, filter_name, rootname, header.get("SIMDATA") is True)


def _electrons_a_unit(header: dict[str, Any], exposure: Exposure, gain: float | None) -> float:
    unit = str(header.get("BUNIT", "")).strip()
    match = _UNITS.fullmatch(unit.lower().replace(" ", ""))
    if match is None:
        raise InputError(f"BUNIT is {unit!r}; we read electrons or counts, also per second")
    in_electrons = match["electrons"] is not None
    if not in_electrons and gain is None:
        if is_known(exposure.detector):
            raise InputError(f"BUNIT is {unit}: a raw frame; use the flt or flc file")
        raise InputError(f"BUNIT is {unit}; give gain= (electrons a count)")
    factor = 1.0 if in_electrons and unit else gain or 1.0
    return factor * (exposure.time if match["rate"] else 1.0)


def _companion(hdus: fits.HDUList, science: _Hdu, name: str) -> Array | None:
    """The ERR or DQ array of a SCI extension. HST writes a constant one as PIXVALUE alone."""
    if (name, science.ver) not in hdus:
        return None
    hdu = hdus[name, science.ver]
    if not hdu.shape:
        constant = hdu.header.get("PIXVALUE", 0)
        return np.full(science.shape, constant) if constant else None
    if hdu.shape != science.shape:
        raise InputError(f"{name} has shape {hdu.shape}, but the image has {science.shape}")
    return hdu.section[:, :]


def read_geometry(hdus: fits.HDUList, hdu: _Hdu) -> Geometry:
    header = _merged_header(hdus, hdu)
    if header.get("LTM1_1", 1) != 1:
        raise InputError("the frame is binned (LTM1_1 is not 1), so no prior has its pixels")
    origin = (0.0 - header.get("LTV1", 0), 0.0 - header.get("LTV2", 0))
    return Geometry(hdu.shape, origin, read_wcs(hdu.header, hdus), header.get("IDCSCALE"))


def _chip(
    hdus: fits.HDUList, hdu: _Hdu, number: int, exposure: Exposure, calibration: Calibration
) -> Chip:
    header = _merged_header(hdus, hdu)
    to_rate = np.float32(_electrons_a_unit(header, exposure, calibration.gain) / exposure.time)
    data = np.asarray(hdu.section[:, :], np.float32) * to_rate
    error = _companion(hdus, hdu, "ERR")
    if error is not None:
        error = np.asarray(error, np.float32) * to_rate
    else:
        read_noise = calibration.read_noise
        if read_noise is None:
            read_noise = header.get("READNSEA") or header.get("RDNOISE")
        if not isinstance(read_noise, int | float):
            raise InputError("there is no ERR extension; give read_noise= (electrons)")
        error = np.sqrt(np.maximum(data * exposure.time, 0) + read_noise**2) / exposure.time
    dq = _companion(hdus, hdu, "DQ")
    # Bit 15 is the sign of HST's 16-bit flags.
    dq = np.zeros(data.shape, np.uint16) if dq is None else _as_flags(dq)
    rules = instrument(exposure.detector)
    if calibration.saturation is not None:
        rules = replace(rules, saturation=calibration.saturation)
    return Chip(number, data, error, dq, read_geometry(hdus, hdu), rules, exposure)


def _as_flags(dq: Array) -> Array:
    flags = np.nan_to_num(dq, nan=1).astype(np.int32) if dq.dtype.kind == "f" else dq
    low = flags.astype(np.uint16)
    return low | ((low == 0) & (flags != 0)).astype(np.uint16)


def _check_noise(path: PathLike, chip: Chip) -> None:
    """Warn if adjacent pixels scatter far more than their errors allow."""
    step = max(1, len(chip.data) // 64)
    data, error = chip.data[::step], chip.error[::step, 2:-2]
    # Fourth differences, which stars and a sloping sky hardly touch.
    with np.errstate(invalid="ignore", divide="ignore"):
        scatter = np.abs(np.diff(data, 4) / error) / np.sqrt(70)
    scatter = scatter[np.isfinite(scatter)]
    if scatter.size > 500 and (ratio := 1.4826 * np.median(scatter)) > 1.6:
        warn(
            f"{path}: chip {chip.number} is {ratio:.1f} times as noisy as its errors say, so "
            "posteriors will be too narrow. Was the sky subtracted, or is the gain wrong?"
        )
