"""Reading of drizzle parameters and input lists from AstroDrizzle, JWST and grizli headers."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import PureWindowsPath
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from pixelpsf.errors import InputError
from pixelpsf.field.options import KERNEL_REACH, Drizzling
from pixelpsf.images.exposure import PIXFRAC_CARDS
from pixelpsf.images.geometry import read_wcs
from pixelpsf.images.header import Cards
from pixelpsf.io.files import fits_stem

# Matches the exposure ID in a JWST or HST file name, for any product. The last letter of an HST ID
# only records the downlink route and is excluded. The second field of a JWST ID ends in base 36.
_ROOT = re.compile(
    r"(jw\d{11}_[a-z\d]{5}_\d{5}(?:-seg\d{3})?_[a-z]+\d*[a-z]*)"
    r"|(?<![a-z\d])([ijnou][a-z\d]{7})[a-z]?(?:_[a-z\d]+)?$"
)
# Product suffixes that pipelines append. JWST puts an association, such as o001, before "crf".
_PRODUCT = re.compile(
    r"(_(fl[ct]|cr[cj]|([oca]\d{3,4}_)?crf|c0[mf]|cal|rate|sci|tweakreg(step)?|jhat))+$"
)
# grizli writes OKBITS = 4 for JWST, but drops only these: DO_NOT_USE, DEAD, HOT, WARM, LOW_QE, RC,
# NO_GAIN_VALUE, NO_SAT_CHECK, UNRELIABLE_BIAS, UNRELIABLE_SLOPE and OTHER_BAD_PIXEL.
_GRIZLI_BAD_BITS = sum(2**bit for bit in (0, 10, 11, 12, 13, 14, 19, 21, 22, 24, 30))
_ALL_BITS = 2**32 - 1
# Maximum shear between two WCSs that are assumed to share the same distortion model.
_MAX_SHEAR = 5e-4
_WCS_COLUMNS = re.compile(r"C(TYPE|RVAL|RPIX|DELT)[12]|(CD|PC)[12]_[12]|[AB]_(ORDER|\d_\d)")


def exposure_root(name: str) -> str:
    """Reduce a file's name to the rootname that all the products of one exposure share."""
    stem = fits_stem(PureWindowsPath(name.partition("[")[0].strip()).name).lower()
    match = _ROOT.search(stem)
    if match and not (root := match[1] or match[2]).isalpha():
        return root
    return _PRODUCT.sub("", stem)


@dataclass
class ListedInput:
    """An input exposure that a mosaic's header lists."""

    name: str
    time: float | None = None  # The exposure time in seconds.
    weight: float | None = None  # The drizzle weight from grizli's WHTnnnnn keyword.
    rows: list[Cards] = field(default_factory=list)  # The exposure's HDRTAB rows, one per chip.

    @property
    def ramp_weight(self) -> float | None:
        """The inverse read-noise variance of the count rate, up to a factor; None if unknown.

        The slope fitted to n groups of variance s² at intervals t has variance 12 s² / ((n³ - n)
        t²) (appendix to `ramp_fitting` in the JWST pipeline manual).
        """
        row = self.rows[0] if self.rows else Cards()
        groups, step = row.positive("NGROUPS") or 0, row.positive("TGROUP") or 0
        repeats = (row.positive("NINTS") or 1) * (row.positive("NFRAMES") or 1)
        return repeats * (groups**3 - groups) * step**2 or None


def listed_inputs(cards: Cards, table: Any) -> dict[str, ListedInput]:
    """Read a mosaic's inputs by rootname, from DnnnDATA, FLTnnnnn or the HDRTAB `table`."""
    listed: dict[str, ListedInput] = {}

    def entry(name: str) -> ListedInput:
        return listed.setdefault(exposure_root(name), ListedInput(name.partition("[")[0].strip()))

    for key, name in cards.items():
        if re.fullmatch(r"D\d{3,}DATA", key):
            entry(str(name)).time = cards.positive(key.replace("DATA", "DEXP"))
        elif re.fullmatch(r"FLT\d{5}", key):
            entry(str(name)).weight = cards.positive(key.replace("FLT", "WHT"))
    by_cards = bool(listed)
    for row in _rows(table):
        names = [str(row[key]) for key in ("FILENAME", "ROOTNAME") if row.text(key)]
        names = [name for name in names if exposure_root(name) in listed or not by_cards]
        if names:
            exposure = entry(names[0])
            exposure.rows.append(row)
            exposure.time = exposure.time or row.positive("EXPTIME", "EFFEXPTM")
    return listed


def _rows(table: Any) -> Iterator[Cards]:
    if table is not None:
        columns = {name.upper(): np.asarray(table[name]).tolist() for name in table.names}
        for values in zip(*columns.values(), strict=True):
            text = (v.decode("ascii", "replace") if isinstance(v, bytes) else v for v in values)
            yield Cards(zip(columns, text, strict=True))


def read_drizzling(cards: Cards, given: Drizzling) -> tuple[Drizzling, list[str]]:
    """Read a mosaic's kernel, pixfrac and weight type, and return them with any warnings."""
    # The user's `given` options override the header. Missing values take the pipelines' defaults.
    kernel = given.kernel or cards.text("D001KERN", "DRIZKERN", "KERNEL").lower() or "square"
    if kernel not in KERNEL_REACH:
        raise InputError(
            f"the mosaic's kernel, {kernel!r}, is not one of {', '.join(KERNEL_REACH)}; "
            "set drizzle.kernel= to the most similar kernel"
        )
    pixfrac, notes = given.pixfrac, []
    if pixfrac is None and (pixfrac := cards.number(*PIXFRAC_CARDS)) is None:
        pixfrac = 1.0
        notes.append(
            "the mosaic's header has no pixfrac, so 1 is assumed; set drizzle.pixfrac= to override"
        )
    # In AstroDrizzle, a weight scale other than 1 or the exposure time implies inverse variance.
    scale = cards.positive("D001WTSC")
    weights = "exptime" if scale in (None, 1, cards.positive("D001DEXP")) else "ivm"
    if stated := cards.text("RESWHT", "WHTTYPE"):
        weights = "exptime" if "TIME" in stated or stated == "EXP" else "ivm"
    if cards.text("RESWHT") == "IVM":  # JWST's "ivm" is read noise only, unlike its "ivm-sky".
        weights = "read_noise"
    return Drizzling(kernel if pixfrac else "point", pixfrac, given.weights or weights), notes


def read_good_bits(cards: Cards) -> int | None:
    """Read the mask of data-quality bits that count as good from grizli's OKBITS, or None."""
    if (bits := cards.number("OKBITS")) is None:
        return None
    return _ALL_BITS & (int(bits) | (~_GRIZLI_BAD_BITS if cards.text("TELESCOP") == "JWST" else 0))


def drizzled_wcs(row: Cards, chip_wcs: WCS | None) -> WCS | None:
    """Read the WCS that a chip was drizzled with from its HDRTAB row, or return None."""
    cards: dict[str, object] = {}
    for key in filter(_WCS_COLUMNS.fullmatch, row):
        if key.startswith("CTYPE"):
            cards[key] = row.text(key) or None
        elif key.endswith("ORDER"):
            cards[key] = int(row.number(key) or 0) or None
        else:
            cards[key] = row.number(key)
    cards = {key: value for key, value in cards.items() if value is not None}
    has_matrix = any(cards.get(key) for key in ("CD1_1", "CD1_2", "PC1_1", "PC1_2"))
    if not has_matrix or not {"CRVAL1", "CRPIX1"} <= set(cards):
        return None
    stated = read_wcs(fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"} | cards), None)
    if stated is None or chip_wcs is None:
        return stated
    # Alignment only shifts, rotates and scales, so a shear implies a different distortion model.
    change = stated.pixel_scale_matrix @ np.linalg.inv(chip_wcs.pixel_scale_matrix)
    if np.linalg.cond(change) > 1 + _MAX_SHEAR or (stated.wcs.crpix != chip_wcs.wcs.crpix).any():
        return None
    # The row lacks lookup tables and high-order distortion, so keep those of the chip's WCS.
    merged = chip_wcs.deepcopy()
    merged.wcs = stated.wcs
    return merged
