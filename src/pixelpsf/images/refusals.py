"""Files that cannot be used, known from their headers alone."""

from pixelpsf.errors import InputError
from pixelpsf.images.cards import Cards
from pixelpsf.images.exposure import Setup
from pixelpsf.images.layout import refuse_too_large, science_planes
from pixelpsf.images.planes import ImageFile, Plane
from pixelpsf.images.units import parse_unit
from pixelpsf.instruments import instrument_of
from pixelpsf.instruments.filters import disperses
from pixelpsf.options.calibration import COLOURS, Calibration
from pixelpsf.psf.raster import TEMPLATE_SIZE

_SPECTROGRAPHS = ("NRS_", "MIR_MRS", "MIR_LRS", "NIS_SOSS", "NIS_WFSS", "NRC_WFSS", "NRC_TSGRISM")
_SPECTRAL_AXES = ("WAVE", "AWAV", "LAMBDA", "FREQ", "MULTISPE")
# The shapes of the chips of ACS/WFC and WFC3/UVIS.
_ONE_OF_TWO_CHIPS = ((2048, 4096), (2051, 4096))
# SCI, ERR and DQ of each. Those after them may have been stripped on purpose.
_TWO_CHIPS_EXTENSIONS = 6


def refuse_other_products(image: ImageFile) -> None:
    if any(
        len(plane.shape) > 2 and plane.shape[-2:] == (TEMPLATE_SIZE,) * 2 for plane in image.planes
    ):
        raise InputError(
            "this is a PSF template grid, not a frame; give it to library= or train.py"
        )
    if "PIXELPSF" in image.primary:
        raise InputError("this is a pixelpsf result, not a frame")


def refuse_unusable(
    image: ImageFile, chips: list[Plane], setup: Setup, calibration: Calibration
) -> None:
    cards = image.cards(chips[0])
    if _is_raw(cards, setup, calibration):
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
        if chip.layer is None and calibration.channel not in (0, *COLOURS):
            raise InputError(
                f"channel={calibration.channel} is a cube's plane, and this is no cube"
            )
        if len(chip.shape) < 2 or min(chip.shape) == 1:
            raise InputError(f"this is a spectrum or a list of shape {chip.shape}, not a 2-D image")
    refuse_too_large(chips)
    # A two-chip frame that was cut between extensions still opens, with one chip.
    expected = min(_TWO_CHIPS_EXTENSIONS, image.primary.number("NEXTEND") or 0)
    if chips[0].index and chips[0].shape in _ONE_OF_TWO_CHIPS and image.extensions < expected:
        raise InputError("the file is truncated: it has fewer extensions than NEXTEND says")


def _why_empty(image: ImageFile) -> str:
    names = dict.fromkeys(plane.name for plane in image.planes if plane.size)
    if names and not science_planes(image):
        return f"no science image: there is only {', '.join(names)}"
    return "no pixels: the file has only headers, tables or empty arrays"


def _is_raw(cards: Cards, setup: Setup, calibration: Calibration) -> bool:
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
    return in_counts and calibration.gain is None and parse_unit(camera.unit)[0] != "counts"


def _is_dispersed(cards: Cards, setup: Setup) -> bool:
    if cards.text("EXP_TYPE").startswith(_SPECTROGRAPHS):
        return True
    if any(cards.text(axis).startswith(_SPECTRAL_AXES) for axis in ("CTYPE1", "CTYPE2")):
        return True
    known = setup.camera is not None
    return known and (cards.text("OBSTYPE") == "SPECTROSCOPIC" or disperses(setup.filter))
