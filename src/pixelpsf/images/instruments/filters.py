"""What a filter's name says of its passband, and of the optics that come with it."""

import math
import re

from pixelpsf.images.instruments.instrument import Instrument

_FILTER_NAME = re.compile(r"F[QR]?(?P<number>\d{3,4})B?(?P<kind>W2|LP|[WXMNC])")
_DISPERSER = re.compile(r"G\d{3}[A-Z]?|GR\d+[A-Z]+|GRISM.*|PR?\d{3}L|PRISM")
# These leave a PSF that is nothing like the camera's usual one. MIRI's stops are in its filters.
_UNMODELLED_OPTICS = {
    "a weak lens": re.compile(r"WL[PM]\d+"),
    "a Lyot stop": re.compile(r"MASK(RND|BAR)"),
    "a filter with a Lyot stop": re.compile(r"F(1065|1140|1550|2300)C"),
    "an aperture mask": re.compile(r"NRM"),
}
# Typical full widths over the wavelength, by the letters that end a filter's name.
_FRACTIONAL_WIDTHS = {"W2": 0.65, "X": 0.4, "W": 0.25, "M": 0.09, "C": 0.05, "N": 0.012}
# No filter is taken to be wider. A long-pass one ends where a CCD does, or a little past its edge.
WIDEST_BAND = 0.8
_RED_LIMIT_NM, _MIN_LONG_PASS_RATIO = 1000.0, 1.1


def passband(instrument: Instrument, filter_name: str | None) -> tuple[float, float] | None:
    """Estimate a filter's passband from its name.

    Parameters
    ----------
    instrument : Instrument
        The camera, which sets the unit of the number in the name.
    filter_name : str or None
        Such as "F606W". Of crossed filters, such as "F444W+F470N", the narrowest counts.

    Returns
    -------
    tuple[float, float] or None
        The wavelength in nm, and the full width over it; None if the name does not tell.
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
    """Whether the name is that of a grism or a prism."""
    return any(map(_DISPERSER.fullmatch, str(filter_name).upper().split("+")))


def unmodelled_optics(filter_name: str | None) -> str:
    """Tell whether a filter or pupil changes the PSF in a way that no prior models.

    Parameters
    ----------
    filter_name : str or None
        Such as "F212N+WLP8".

    Returns
    -------
    str
        The reason, as a clause for a message; "" if the camera's usual PSF applies.
    """
    for name in re.split(r"[+-]", str(filter_name).upper()):
        for kind, pattern in _UNMODELLED_OPTICS.items():
            if pattern.fullmatch(name):
                return f"{name} is {kind}, which is not modelled"
    return ""
