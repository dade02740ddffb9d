"""Infer a filter's passband, and any special optical elements, from the filter's name."""

import math
import re

from pixelpsf.images.instruments.cameras import Instrument

_FILTER_NAME = re.compile(r"F[QR]?(?P<number>\d{3,4})B?(?P<kind>W2|LP|[WXMNC])")
_DISPERSER = re.compile(r"G\d{3}[A-Z]?|GR\d+[A-Z]+|GRISM.*|PR?\d{3}L|PRISM|[BR]GS\d{3}")
# Optical elements that make the PSF very different from the camera's normal PSF. MIRI's Lyot stops
# are built into its coronagraphic filters.
_UNMODELLED_OPTICS = {
    "a weak lens": re.compile(r"WL[PM]\d+"),
    "a Lyot stop": re.compile(r"MASK(RND|BAR)"),
    "a filter with a Lyot stop": re.compile(r"F(1065|1140|1550|2300)C"),
    "an aperture mask": re.compile(r"NRM"),
}
# Typical fractional bandwidth (full width / wavelength) for each suffix of a filter name.
_FRACTIONAL_WIDTHS = {"W2": 0.65, "X": 0.4, "W": 0.25, "M": 0.09, "C": 0.05, "N": 0.012}
# The maximum fractional bandwidth (full width / wavelength) assumed for any filter.
WIDEST_BAND = 0.8
# A long-pass band ends at a CCD's red limit, or at 1.1 times its cut-on wavelength if that is more.
_RED_LIMIT_NM, _MIN_LONG_PASS_RATIO = 1000.0, 1.1


def passband(instrument: Instrument, filter_name: str | None) -> tuple[float, float] | None:
    """Estimate (wavelength in nm, full width / wavelength) from a filter name such as "F606W".

    For crossed filters such as "F444W+F470N", the narrowest is used. An unknown name gives None.
    """
    named = {name.upper(): band for name, band in instrument.passbands.items()}
    wanted = str(filter_name).strip().upper()
    if wanted in named:
        return named[wanted]
    matches = map(_FILTER_NAME.fullmatch, wanted.split("+"))
    bands = [_band(instrument, int(match["number"]), match["kind"]) for match in matches if match]
    return min(bands, key=lambda band: band[1], default=None)


def _band(instrument: Instrument, number: int, kind: str) -> tuple[float, float]:
    wavelength = float(number * instrument.filter_unit_nm)
    if kind != "LP":
        return wavelength, _FRACTIONAL_WIDTHS[kind]
    red_limit = max(_RED_LIMIT_NM, _MIN_LONG_PASS_RATIO * wavelength)
    middle = math.sqrt(wavelength * red_limit)
    return middle, min((red_limit - wavelength) / middle, WIDEST_BAND)


def disperses(filter_name: str | None) -> bool:
    """Return whether the filter name denotes a grism or a prism."""
    return any(map(_DISPERSER.fullmatch, str(filter_name).upper().split("+")))


def unmodelled_optics(filter_name: str | None) -> str:
    """Return a warning clause if a filter or pupil changes the PSF in a way that no prior models.

    An example is the weak lens in "F212N+WLP8". The result is "" for ordinary filters.
    """
    for name in re.split(r"[+-]", str(filter_name).upper()):
        for kind, pattern in _UNMODELLED_OPTICS.items():
            if pattern.fullmatch(name):
                return f"{name} is {kind}, which is not modelled"
    return ""
