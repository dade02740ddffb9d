"""Checks on an image's headers: errors for what cannot be used, and notes on what can."""

import re

from pixelpsf.errors import InputError, first_few
from pixelpsf.images.exposure import Setup
from pixelpsf.images.extensions import refuse_too_large, science_planes
from pixelpsf.images.header import Cards
from pixelpsf.images.image_file import ImageFile, Plane
from pixelpsf.images.instruments import instrument_of
from pixelpsf.images.instruments.filters import disperses, unmodelled_optics
from pixelpsf.images.options import COLOURS, Calibration
from pixelpsf.images.units import parse_unit
from pixelpsf.psf.grid import TEMPLATE_SIZE

_SPECTROGRAPHS = ("NRS_", "MIR_MRS", "MIR_LRS", "NIS_SOSS", "NIS_WFSS", "NRC_WFSS", "NRC_TSGRISM")
_SPECTRAL_AXES = ("WAVE", "AWAV", "LAMBDA", "FREQ", "MULTISPE")
# The shapes of the chips of ACS/WFC and WFC3/UVIS.
_HST_CHIP_SHAPES = ((2048, 4096), (2051, 4096))
# SCI, ERR and DQ of two chips. Extensions after them may have been stripped on purpose.
_HST_EXTENSIONS = 6
# The cards that change a position, a flux or a magnitude.
_CRITICAL_CARD = re.compile(r"EXPTIME|BUNIT|BAYERPAT|MAGZ.*|PHOT.*|(CRVAL|CRPIX|CDELT|CD|PC)[12_]+")


def refuse_other_products(image: ImageFile) -> None:
    """Raise InputError if a file is a grid of PSF templates, or one of pixelpsf's results.

    Parameters
    ----------
    image : ImageFile
        The open file.
    """
    cubes = [plane.shape for plane in image.planes if len(plane.shape) > 2]
    if any(shape[-2:] == (TEMPLATE_SIZE, TEMPLATE_SIZE) for shape in cubes):
        raise InputError(
            "this is a PSF template grid, not a frame; give it to library= or train.py"
        )
    if "PIXELPSF" in image.primary:
        raise InputError("this is a pixelpsf result, not a frame")


def refuse_unusable(
    image: ImageFile, chips: list[Plane], setup: Setup, options: Calibration
) -> None:
    """Raise InputError unless the headers describe a calibrated, whole 2-D image of a fit size.

    Parameters
    ----------
    image : ImageFile
        The open file.
    chips : list[Plane]
        Its science planes.
    setup : Setup
        How it was taken.
    options : Calibration
        What the user stated.
    """
    cards = image.cards(chips[0])
    if _is_raw(cards, setup, options):
        raise InputError("a raw frame is not calibrated; use the flt, flc, c0m or cal file")
    if _is_dispersed(cards, setup):
        raise InputError("this is a spectrum, taken through a grism, prism or slit; not an image")
    if not all(chip.size for chip in chips):
        raise InputError(_why_empty(image))
    for chip in chips:
        if len(chip.shape) > 2:
            planes = f"channel= a plane from 0 to {chip.shape[0] - 1}"
            advice = planes if len(chip.shape) == 3 else "one 2-D plane of it"
            raise InputError(f"this is a cube of shape {chip.shape}; give {advice}")
        if chip.layer is None and options.channel not in (0, *COLOURS):
            raise InputError(f"channel={options.channel} is a cube's plane, and this is no cube")
        if len(chip.shape) < 2 or min(chip.shape) == 1:
            raise InputError(f"this is a spectrum or a list of shape {chip.shape}, not a 2-D image")
    refuse_too_large(chips)
    # A two-chip frame that was cut between extensions still opens, with one chip.
    expected = min(_HST_EXTENSIONS, image.primary.number("NEXTEND") or 0)
    if chips[0].index and chips[0].shape in _HST_CHIP_SHAPES and image.extensions < expected:
        raise InputError("the file is truncated: it has fewer extensions than NEXTEND says")


def _why_empty(image: ImageFile) -> str:
    """Word the error for a file that has no science pixels."""
    names = dict.fromkeys(plane.name for plane in image.planes if plane.size)
    if names and not science_planes(image):
        return f"no science image: there is only {', '.join(names)}"
    return "no pixels: the file has only headers, tables or empty arrays"


def _is_raw(cards: Cards, setup: Setup, options: Calibration) -> bool:
    """Whether a known camera's frame has not been through its calibration pipeline."""
    camera = instrument_of(cards)
    if camera is None or setup.resampled:
        return False
    if cards.text("DATAMODL") in ("LEVEL1BMODEL", "RAMPMODEL"):
        return True
    # NICMOS leaves FLATCORR at PERFORM, and says in FLATDONE that it was.
    if cards.text("FLATCORR") == "COMPLETE" or cards.text("FLATDONE") == "PERFORMED":
        return False
    if cards.text("FLATCORR") == "PERFORM":
        return True
    in_counts = parse_unit(cards.text("BUNIT")) == ("counts", False)
    return in_counts and options.gain is None and not (camera.gain_card or camera.counts_photons)


def _is_dispersed(cards: Cards, setup: Setup) -> bool:
    """Whether the light went through a spectrograph, a grism or a prism."""
    if cards.text("EXP_TYPE").startswith(_SPECTROGRAPHS):
        return True
    if any(cards.text(axis).startswith(_SPECTRAL_AXES) for axis in ("CTYPE1", "CTYPE2")):
        return True
    known = setup.camera is not None
    return known and (cards.text("OBSTYPE") == "SPECTROSCOPIC" or disperses(setup.filter))


def header_notes(image: ImageFile, cards: Cards, setup: Setup, options: Calibration) -> list[str]:
    """List what the user should know about a usable image, given its first chip's `cards`."""
    notes = []
    if setup.binned and setup.camera:
        notes.append(
            f"the frame is binned, so what is known of {setup.camera.name}'s PSF is not used"
        )
    if setup.camera and (cause := unmodelled_optics(setup.filter)):
        notes.append(f"{cause}, so only the stars tell the PSF, and total fluxes are rough")
    if options.exposure_time not in (None, setup.time):
        notes.append(f"exposure_time= is not used: the header has EXPTIME = {setup.time:g}")
    if options.gain is not None and parse_unit(cards.text("BUNIT"))[0] == "electrons":
        notes.append("gain= is not used: BUNIT says that the image is in electrons")
    repeated = image.primary.repeated.union(*(plane.cards.repeated for plane in image.planes))
    if critical := sorted(filter(_CRITICAL_CARD.fullmatch, repeated)):
        notes.append(
            f"the header repeats {first_few(critical, 4)} with different values; the first is used"
        )
    if _has_charge_trails(image, cards, setup):
        notes.append(
            "the frame is not corrected for charge transfer, whose trails can change the PSF by "
            "about 1% and fluxes by 2 to 6%; use the flc, crc or drc file if there is one"
        )
    return notes


def _has_charge_trails(image: ImageFile, cards: Cards, setup: Setup) -> bool:
    """Whether the camera's pipeline can correct charge-transfer trails, and has not."""
    step = setup.camera.trail_correction if setup.camera else None
    if step is None or cards.get("SIMDATA") is True:
        return False
    if state := cards.text(step):
        return state != "COMPLETE"
    # Files older than the correction lack its card, and a drizzled one names its first input.
    name = cards.text("D001DATA", "FILENAME") or (image.path.name.upper() if image.path else "")
    return bool(re.search(r"_(FLT|CRJ)\b", name))
