import numpy as np
import pytest
from astropy.io import fits

from pixelpsf.frames.layout import PixelLimit
from pixelpsf.frames.planes import open_image
from pixelpsf.frames.reading import describe_image
from pixelpsf.frames.zero_points import zero_points
from pixelpsf.options.calibration import Calibration

HST = {"PHOTFLAM": 7e-20, "PHOTPLAM": 8045.0, "EXPTIME": 100.0}
# STScI's formula, for one electron a second.
HST_AB = -2.5 * np.log10(7e-20) - 5 * np.log10(8045) - 2.408
WCS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CD1_1": -0.03 / 3600, "CD2_2": 0.03 / 3600}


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
    hdu, options = fits.PrimaryHDU(np.zeros((40, 40)), fits.Header(cards)), Calibration(gain=gain)
    with open_image(hdu, PixelLimit()) as image:
        point = zero_points(image, describe_image(image, options)[1], options)[1]
    assert point.magnitude == pytest.approx(magnitude, abs=1e-3, nan_ok=True)
    assert point.system == system
