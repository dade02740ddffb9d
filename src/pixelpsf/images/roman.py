"""Reading Roman's level-2 images, which are ASDF files, as the FITS extensions SCI, ERR and DQ."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.time import Time

from pixelpsf.errors import InputError, first_line

# The WCS becomes a polynomial (SIP) that follows it to within this many pixels.
_WCS_TOLERANCE = 0.002
_ARCSEC_PER_RADIAN = 3600 * 180 / np.pi


def is_roman_model(source: object) -> bool:
    """Return whether an object is a data model from `roman_datamodels`, without importing that."""
    return type(source).__module__.startswith("roman_datamodels.")


@contextmanager
def open_roman(path: Path) -> Iterator[fits.HDUList]:
    """Read a level-2 file. An InputError, also from inside the `with` block, names the file."""
    try:
        yield _read(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read(path: Path) -> fits.HDUList:
    try:
        import roman_datamodels
    except ImportError:
        raise InputError(
            "reading Roman's ASDF files needs roman_datamodels; install it with "
            "`pip install roman_datamodels`, or install pixelpsf with its extra `roman`"
        ) from None
    try:
        with warnings.catch_warnings(action="ignore"), roman_datamodels.open(path) as model:
            return roman_hdus(model)
    except InputError:
        raise
    except Exception as error:  # The ASDF libraries raise many types of exception.
        cause = first_line(error)[:200]
        raise InputError(f"not a Roman image, or truncated or corrupt ({cause})") from None


def roman_hdus(model: Any) -> fits.HDUList:
    """Copy a level-2 image's arrays, and translate its metadata to the keywords that JWST uses."""
    if type(model).__name__ != "ImageModel":
        raise InputError(f"this is a Roman {type(model).__name__}; give a level-2 (_cal) image")
    meta, data = model.meta, np.array(model.data, np.float32)
    cards = {
        "TELESCOP": "ROMAN",
        "INSTRUME": meta.instrument.name,
        "DETECTOR": meta.instrument.detector,
        "FILTER": meta.instrument.optical_element,
        "BUNIT": "DN/s",
    }
    # Unknown numbers are stored as -999999.
    exposure, photometry = meta.exposure, meta.get("photometry") or {}
    times = (exposure.get(name) or 0 for name in ("effective_exposure_time", "exposure_time"))
    if seconds := next((time for time in times if time > 0), None):
        cards["EXPTIME"] = float(seconds)
    for key, name in (("DATE-BEG", "start_time"), ("DATE-END", "end_time")):
        cards[key] = Time(exposure[name]).utc.isot
    brightness, area = (photometry.get(k) or 0 for k in ("conversion_megajanskys", "pixel_area"))
    if brightness > 0 and area > 0:  # In MJy/sr per DN/s, and in steradians.
        cards["PHOTFNU"] = float(1e6 * brightness * area)
        cards["IDCSCALE"] = float(area**0.5 * _ARCSEC_PER_RADIAN)
    science = fits.ImageHDU(data, _wcs_header(meta.get("wcs"), data.shape), "SCI")
    # The errors are float16, which FITS lacks and whose squares would overflow or underflow.
    errors = fits.ImageHDU(np.array(model.err, np.float32), name="ERR")
    flags = fits.ImageHDU(np.array(model.dq), name="DQ")
    return fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), science, errors, flags])


def _wcs_header(wcs: Any, shape: tuple[int, ...]) -> fits.Header | None:
    """Fit a FITS WCS to a generalised one (gwcs) over an array. None if there is no sky frame."""
    if wcs is None or getattr(wcs.output_frame, "reference_frame", None) is None:
        return None
    box = [(-0.5, side - 0.5) for side in shape[::-1]]
    with warnings.catch_warnings(action="ignore"):
        return wcs.to_fits_sip(box, max_pix_error=_WCS_TOLERANCE, max_inv_pix_error=None)
