"""What the user should know about a usable image, from its headers alone."""

import re

from pixelpsf.errors import first_few
from pixelpsf.images.cards import Cards
from pixelpsf.images.exposure import Setup
from pixelpsf.images.planes import ImageFile
from pixelpsf.images.units import parse_unit
from pixelpsf.instruments.filters import unmodelled_optics
from pixelpsf.options.calibration import Calibration

_UNCORRECTED_NAME = re.compile(r"_(FLT|CRJ)\b")
# Those that change a position, a flux or a magnitude.
_TELLING_CARD = re.compile(r"EXPTIME|BUNIT|BAYERPAT|MAGZ.*|PHOT.*|(CRVAL|CRPIX|CDELT|CD|PC)[12_]+")


def header_notes(
    image: ImageFile, cards: Cards, setup: Setup, calibration: Calibration
) -> list[str]:
    notes = []
    if setup.binned and setup.camera:
        notes.append(
            f"the frame is binned, so what is known of {setup.camera.name}'s PSF is not used"
        )
    if setup.camera and (cause := unmodelled_optics(setup.filter)):
        notes.append(f"{cause}, so only the stars tell the PSF, and total fluxes are rough")
    if calibration.exposure_time not in (None, setup.time):
        notes.append(f"exposure_time= is not used: the header has EXPTIME = {setup.time:g}")
    if calibration.gain is not None and parse_unit(cards.text("BUNIT"))[0] == "electrons":
        notes.append("gain= is not used: BUNIT says that the image is in electrons")
    repeated = image.primary.repeated.union(*(plane.cards.repeated for plane in image.planes))
    if telling := sorted(filter(_TELLING_CARD.fullmatch, repeated)):
        notes.append(
            f"the header repeats {first_few(telling, 4)} with different values; the first is used"
        )
    if _has_charge_trails(image, cards, setup):
        notes.append(
            "the frame is not corrected for charge transfer, whose trails can change the PSF by "
            "about 1% and fluxes by 2 to 6%; use the flc, crc or drc file if there is one"
        )
    return notes


def _has_charge_trails(image: ImageFile, cards: Cards, setup: Setup) -> bool:
    """Whether the camera's pipeline can take the trails out, and has not."""
    step = setup.camera.trail_correction if setup.camera else None
    if step is None or cards.get("SIMDATA") is True:
        return False
    if state := cards.text(step):
        return state != "COMPLETE"
    # Files older than the correction lack its card, and a drizzled one names its first input.
    name = cards.text("D001DATA", "FILENAME") or (image.path.name.upper() if image.path else "")
    return bool(_UNCORRECTED_NAME.search(name))
