"""Header checks that reject unusable files and produce warnings about usable ones."""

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
# Array shapes of the ACS/WFC and WFC3/UVIS chips.
_HST_CHIP_SHAPES = ((2048, 4096), (2051, 4096))
# Extensions that a two-chip HST file needs (SCI, ERR, DQ each). Later ones may be stripped.
_HST_EXTENSIONS = 6
# Keywords that affect positions, fluxes or magnitudes, so conflicting repeats get a warning.
_CRITICAL_CARD = re.compile(r"EXPTIME|BUNIT|BAYERPAT|MAGZ.*|PHOT.*|(CRVAL|CRPIX|CDELT|CD|PC)[12_]+")


def reject_non_images(image: ImageFile) -> None:
    """Raise InputError if the file is a PSF template grid or a pixelpsf output, not an image."""
    cubes = [plane.shape for plane in science_planes(image) if len(plane.shape) > 2]
    if any(shape[-2:] == (TEMPLATE_SIZE, TEMPLATE_SIZE) for shape in cubes):
        raise InputError(
            "this is a PSF template grid, not an image; give it to library= or pixelpsf-train"
        )
    if "PIXELPSF" in image.primary:
        raise InputError("this is a pixelpsf result file, not an image")


def refuse_unusable(
    image: ImageFile, chips: list[Plane], setup: Setup, options: Calibration
) -> None:
    """Raise InputError unless the headers describe a complete, calibrated, usable 2-D image."""
    cards = image.cards(chips[0])
    if _is_raw(cards, setup, options):
        raise InputError("this is a raw frame; use the calibrated flt, flc, c0m or cal file")
    if _is_dispersed(cards, setup):
        raise InputError("this is a spectrum from a grism, prism or slit, not a direct image")
    if not all(chip.size for chip in chips):
        raise InputError(_why_empty(image))
    for chip in chips:
        if len(chip.shape) > 2:
            planes = f"channel= a plane from 0 to {chip.shape[0] - 1}"
            advice = planes if len(chip.shape) == 3 else "one 2-D plane of it"
            raise InputError(f"this is a cube of shape {chip.shape}; give {advice}")
        if chip.layer is None and options.channel not in (0, *COLOURS):
            raise InputError(f"channel={options.channel} selects a plane, but the file has no cube")
        if len(chip.shape) < 2 or min(chip.shape) == 1:
            raise InputError(f"this is a spectrum or a list of shape {chip.shape}, not a 2-D image")
    refuse_too_large(chips)
    # A two-chip file that was truncated between extensions still opens, but has only one chip.
    expected = min(_HST_EXTENSIONS, image.primary.number("NEXTEND") or 0)
    if chips[0].index and chips[0].shape in _HST_CHIP_SHAPES and image.extensions < expected:
        raise InputError("the file is truncated: it has fewer extensions than NEXTEND says")


def _why_empty(image: ImageFile) -> str:
    names = dict.fromkeys(plane.name for plane in image.planes if plane.size)
    if names and not science_planes(image):
        return f"no science image: the file has only {', '.join(names)}"
    return "no pixels: the file has only headers, tables or empty arrays"


def _is_raw(cards: Cards, setup: Setup, options: Calibration) -> bool:
    """Return whether a known camera's frame has not been processed by its calibration pipeline."""
    camera = instrument_of(cards)
    if camera is None or setup.resampled:
        return False
    if cards.text("DATAMODL") in ("LEVEL1BMODEL", "RAMPMODEL"):
        return True
    # NICMOS leaves FLATCORR set to PERFORM, and records the completed flat-fielding in FLATDONE.
    if cards.text("FLATCORR") == "COMPLETE" or cards.text("FLATDONE") == "PERFORMED":
        return False
    if cards.text("FLATCORR") == "PERFORM":
        return True
    in_counts = parse_unit(cards.text("BUNIT")) == ("counts", False)
    return in_counts and options.gain is None and not (camera.gain_card or camera.counts_photons)


def _is_dispersed(cards: Cards, setup: Setup) -> bool:
    """Return whether the exposure was taken through a spectrograph, a grism or a prism."""
    if cards.text("EXP_TYPE").startswith(_SPECTROGRAPHS):
        return True
    if any(cards.text(axis).startswith(_SPECTRAL_AXES) for axis in ("CTYPE1", "CTYPE2")):
        return True
    known = setup.camera is not None
    return known and (cards.text("OBSTYPE") == "SPECTROSCOPIC" or disperses(setup.filter))


def header_notes(image: ImageFile, cards: Cards, setup: Setup, options: Calibration) -> list[str]:
    """Return the warnings about a usable image, given the header `cards` of its first chip."""
    notes = []
    if setup.binned and setup.camera:
        notes.append(f"the frame is binned, so the PSF prior for {setup.camera.name} is not used")
    if setup.camera and (cause := unmodelled_optics(setup.filter)):
        notes.append(f"{cause}, so the PSF comes from the stars alone and total fluxes are rough")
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
            "the frame is not corrected for charge transfer inefficiency, which can change the PSF "
            "by about 1% and fluxes by 2 to 6%; use the flc, crc or drc file if there is one"
        )
    return notes


def _has_charge_trails(image: ImageFile, cards: Cards, setup: Setup) -> bool:
    """Return whether the pipeline offers a charge-transfer correction that was not applied."""
    step = setup.camera.trail_correction if setup.camera else None
    if step is None or cards.get("SIMDATA") is True:
        return False
    if state := cards.text(step):
        return state != "COMPLETE"
    # Older files lack PCTECORR, so check the file name (for a mosaic, that of its first input).
    name = cards.text("D001DATA", "FILENAME") or (image.path.name.upper() if image.path else "")
    return bool(re.search(r"_(FLT|CRJ)\b", name))
