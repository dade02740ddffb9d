"""What the user should know about a usable image, from its headers alone."""

import re

from pixelpsf.frames.cards import Cards
from pixelpsf.frames.exposure import Setup
from pixelpsf.frames.planes import Image
from pixelpsf.frames.units import parse_unit
from pixelpsf.options.calibration import Calibration

_UNCORRECTED_NAME = re.compile(r"_(FLT|CRJ)\b")


def header_notes(image: Image, cards: Cards, setup: Setup, calibration: Calibration) -> list[str]:
    notes = []
    if setup.binned and setup.camera:
        notes.append(
            f"the frame is binned, so what is known of {setup.camera.name}'s PSF is not used"
        )
    if calibration.exposure_time not in (None, setup.time):
        notes.append(f"exposure_time= is not used: the header has EXPTIME = {setup.time:g}")
    if calibration.gain is not None and parse_unit(cards.text("BUNIT"))[0] == "electrons":
        notes.append("gain= is not used: BUNIT says that the image is in electrons")
    if _has_charge_trails(image, cards, setup):
        notes.append(
            "the frame is not corrected for charge transfer, whose trails can change the PSF by "
            "about 1% and fluxes by 2 to 6%; use the flc, crc or drc file if there is one"
        )
    return notes


def _has_charge_trails(image: Image, cards: Cards, setup: Setup) -> bool:
    """Whether the camera's pipeline can take the trails out, and has not."""
    step = setup.camera.trail_correction if setup.camera else None
    if step is None or cards.get("SIMDATA") is True:
        return False
    if state := cards.text(step):
        return state != "COMPLETE"
    # Files older than the correction lack its card, and a drizzled one names its first input.
    name = cards.text("D001DATA", "FILENAME") or (image.path.name.upper() if image.path else "")
    return bool(_UNCORRECTED_NAME.search(name))
