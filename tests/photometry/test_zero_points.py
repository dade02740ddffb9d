import numpy as np
import pytest
from astropy.io import fits

from pixelpsf.images.extensions import PixelLimit
from pixelpsf.images.image_file import open_image
from pixelpsf.images.options import Calibration
from pixelpsf.images.reading import describe_image
from pixelpsf.images.zero_points import zero_points

HST = {"PHOTFLAM": 7e-20, "PHOTPLAM": 8045.0, "EXPTIME": 100.0}
# STScI's formula, for one electron a second.
HST_AB = -2.5 * np.log10(7e-20) - 5 * np.log10(8045) - 2.408
UVIS = HST | {"BUNIT": "ELECTRONS", "CCDCHIP": 2, "PHTFLAM1": 7e-20, "PHTFLAM2": 7e-20 * 10**0.04}
LSST = {"MAGZERO": 25.0, "EXPTIME": 100.0}
WCS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CD1_1": -0.03 / 3600, "CD2_2": 0.03 / 3600}


def read(hdus, **options):
    options = Calibration(**options)
    with open_image(hdus, PixelLimit()) as image:
        chips = describe_image(image, options).chips
        ((number, point),) = zero_points(image, chips, options).items()
    return point, chips[number]


def blank(cards):
    cards = {key if len(key) <= 8 else f"HIERARCH {key}": value for key, value in cards.items()}
    return fits.PrimaryHDU(np.zeros((40, 40)), fits.Header(cards))


def jwst_ab(steradians):
    return -6.10 - 2.5 * np.log10(steradians)


@pytest.mark.parametrize(
    ("cards", "gain", "magnitude", "system"),
    [
        (HST | {"BUNIT": "ELECTRONS"}, None, HST_AB, "AB"),
        (HST | {"BUNIT": "ELECTRONS/S"}, None, HST_AB, "AB"),
        (HST | {"BUNIT": "COUNTS"}, 10, HST_AB + 2.5, "AB"),
        (HST | {"BUNIT": "10.0*nanoJansky", "ZP": 26.5}, None, 28.9, "AB"),
        ({"BUNIT": "ELECTRONS/S", "PHOTFNU": 1e-7}, None, 26.4, "AB"),
        ({"BUNIT": "MJy/sr", "PIXAR_SR": 9.3e-14}, None, jwst_ab(9.3e-14), "AB"),
        (WCS | {"BUNIT": "MJy/sr", "PIXAR_SR": 9.3e-14}, None, jwst_ab(2.1154e-14), "AB"),
        (WCS | {"BUNIT": "MJy/sr", "PIXAR_SR": 2.23e-14}, None, jwst_ab(2.1154e-14), "AB"),
        (UVIS | {"FLUXCORR": "COMPLETE"}, None, HST_AB, "AB"),
        (UVIS | {"FLUXCORR": "OMIT"}, None, HST_AB - 0.1, "AB"),
        (UVIS | {"FLUXCORR": "OMIT", "CCDCHIP": 1}, None, HST_AB, "AB"),
        (UVIS | {"FLUXCORR": "OMIT", "PHTFLAM2": 0.0}, None, HST_AB, "AB"),
        ({"L1ZP": 23.0, "EXPTIME": 100.0}, None, 28, "unstated"),
        ({"L1ZP": 23.0, "EXPTIME": 100.0, "BUNIT": "e-"}, None, 23, "unstated"),
        ({"L1ZP": -99.0, "EXPTIME": 100.0}, None, np.nan, "none"),
        ({"L1ZP": 23.0}, None, np.nan, "none"),
        ({"L1ZP": 28.0, "L1ZPSRC": "py_zp_match", "EXPTIME": 100.0}, None, np.nan, "none"),
        (LSST | {"FLUXMAG0": 1e12}, None, 30, "unstated"),
        (LSST | {"MAGZERO_NOBJ": 40}, None, 30, "unstated"),
        ({"BUNIT": "nanomaggy"}, None, 22.5, "AB"),
        ({"MAGZERO": 30.0, "EXPTIME": 100.0}, None, 30, "unstated"),
        ({"PHOTZP": 30.0, "PHOTSYS": "Vega", "EXPTIME": 100.0}, 10, 27.5, "VEGA"),
        ({"FLUXMAG0": 1e12}, None, 30, "unstated"),
        ({"MAGZPT": 24, "EXTINCT": 0.1, "AIRMASS": 1.5, "EXPTIME": 10}, None, 26.45, "unstated"),
        ({"MAGZPT": 24.0, "EXPTIME": 10.0}, None, np.nan, "none"),
        (HST | {"BUNIT": "ELECTRONS", "PHOTFLAM": 0.0}, None, np.nan, "none"),
        ({"BUNIT": "MJy/sr"}, None, np.nan, "none"),
    ],
)
def test_each_convention_gives_the_magnitude_of_the_data_as_read(cards, gain, magnitude, system):
    point, _ = read(blank(cards), gain=gain)
    assert point.magnitude == pytest.approx(magnitude, abs=1e-3, nan_ok=True)
    assert point.system == system


def test_zero_points_that_disagree_are_named():
    cards = LSST | {"FLUXMAG0": 1e12}
    assert "30.00 by FLUXMAG0, 25.00 by MAGZERO" in read(blank(cards))[0].note
    assert not read(blank(cards | {"MAGZERO": 30.01}))[0].note
    assert not read(blank(cards | {"MAGZERO_NOBJ": 40}))[0].note


@pytest.mark.parametrize("has_map", [True, False])
def test_a_jwst_pixel_has_its_own_solid_angle_and_not_the_average(has_map):
    # Pixels grow along x from the reference pixel, so the average one is 4% larger.
    sip = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
    sip |= {"CRPIX1": 1, "CRPIX2": 1, "A_2_0": 1e-3}
    steradians = np.radians(0.03 / 3600) ** 2 * (1 + 2e-3 * np.indices((40, 40))[1])
    hdus = fits.HDUList(blank(WCS | sip | {"BUNIT": "MJy/sr", "PIXAR_SR": steradians.mean()}))
    hdus += [fits.ImageHDU(steradians / steradians.mean(), name="AREA")] * has_map
    point, geometry = read(hdus)
    x = np.array([0, 20, 39])
    magnitudes = point.magnitude - 2.5 * np.log10(geometry.pixel_area(x, x))
    assert magnitudes == pytest.approx(jwst_ab(steradians[x, x]), abs=1e-3)
    if has_map:
        assert geometry.pixel_area(x, x) == pytest.approx(hdus["AREA"].data[x, x], rel=1e-4)


def test_a_real_area_map_is_matched(reference):
    point, geometry = read(path := reference("nircam_f444w_cal.fits"))
    x, y = np.array([[0, 99, 0, 99], [0, 0, 99, 99]])
    assert geometry.pixel_area(x, y) == pytest.approx(fits.getdata(path, "AREA")[y, x], rel=2e-4)
    assert point.magnitude == pytest.approx(jwst_ab(9.31e-14), abs=1e-4)
