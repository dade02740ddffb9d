import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from pixelpsf import InputError
from pixelpsf.images.dataset import CutoutDataset, PriorUsed
from pixelpsf.images.instruments import INSTRUMENTS
from pixelpsf.images.options import Calibration
from pixelpsf.images.reading import describe_image, read_image
from tests.images.images import ACS, NIRCAM, extension, save, sky, tangent_plane

RATE = "ELECTRONS/S"


def read(cards, *extensions, **options):
    hdus = fits.HDUList([fits.PrimaryHDU(sky(), fits.Header(cards)), *extensions])
    return read_image(hdus, Calibration(**options))


@pytest.mark.parametrize(
    ("cards", "options", "unit", "factor", "gain"),
    [
        ({"BUNIT": "ADU"}, {"exposure_time": 10, "gain": 2, "read_noise": 3}, RATE, 0.2, 10),
        ({"BUNIT": "DN/s", "EXPTIME": 10}, {"gain": 2}, RATE, 2, 10),
        ({"BUNIT": "e-", "EXPTIME": 10}, {}, RATE, 0.1, 10),
        ({"EXPTIME": 10}, {"gain": 2}, RATE, 0.2, 10),
        ({"EXPTIME": 10}, {"read_noise": 0}, RATE, 0.1, 10),
        ({"EXPTIME": 10, **ACS}, {}, RATE, 0.1, 10),
        ({"EXPTIME": 10, "NDRIZIM": 2, **ACS}, {}, RATE, 1, 10),
        ({"BUNIT": "electron"}, {}, "ELECTRONS", 1, 1),
        ({"BUNIT": "electron s-1"}, {}, RATE, 1, None),
        ({"BUNIT": "ADU"}, {"gain": 2}, "ADU", 1, 2),
        ({"BUNIT": "ADU", "EXPTIME": 10, "GAIN": 100, "EGAIN": 2}, {}, "ADU", 1, 2),
        ({"BUNIT": "ADU/s", "EXPTIME": 10, "GAIN": 2}, {}, "ADU/s", 1, 20),
        ({"BUNIT": "nJy", "EXPTIME": 10, "GAIN": 7}, {"gain": 2}, "nJy", 1, 2),
        ({"EXPTIME": 10, "RDNOISE": 3, "GAIN": 0}, {}, "", 1, None),
    ],
)
def test_data_are_electrons_per_second_where_that_is_known(cards, options, unit, factor, gain):
    frame = read(cards, **options)
    assert (frame.exposure.unit, frame.chips[1].noise.stated_gain) == (unit, gain)
    np.testing.assert_allclose(frame.chips[1].data, sky() * factor, rtol=1e-6)


def test_err_and_exptime_imply_electrons():
    assert read({"EXPTIME": 10}, extension("ERR", sky())).exposure.unit == RATE
    assert read({"EXPTIME": 10}, extension("RMS", sky())).exposure.unit == ""


@pytest.mark.parametrize(
    ("cards", "options", "saturation"),
    [
        ({}, {}, None),
        ({}, {"saturation": 900}, 900),
        ({"GAIN": 2, "SATURATE": 5000}, {}, 5000),
        ({"GAIN": 2}, {"saturation": 900}, 900),
        ({"EXPTIME": 10, "SATURATE": 5000}, {"gain": 2}, 1000),
        ({"EXPTIME": 10}, {"read_noise": 3, "saturation": 900}, 90),
        ({"EXPTIME": 10, "NCOMBINE": 2, **ACS}, {}, 6000),
        ({"EXPTIME": 10, "NDRIZIM": 2, **ACS}, {}, None),
        ({"EXPTIME": 10, "NDRIZIM": 2, **ACS}, {"saturation": 900}, 90),
    ],
)
def test_saturation_is_in_the_datas_unit(cards, options, saturation):
    chip = read(cards, **options).chips[1]
    assert chip.saturation == pytest.approx(saturation)


def test_options_that_the_header_makes_needless_get_a_note():
    frame = read({"EXPTIME": 10, "BUNIT": "ELECTRONS"}, exposure_time=5, gain=2)
    assert [note.split()[0] for note in frame.notes] == ["exposure_time=", "gain="]
    np.testing.assert_allclose(frame.chips[1].data, sky() / 10, rtol=1e-6)


def test_camera_and_filter_override_the_header():
    cards = {**ACS, "PHOTPLAM": 8045.0, "PHOTBW": 653.0}
    own = read(cards, filter="f814w").exposure
    assert (own.wavelength_nm, own.bandwidth) == pytest.approx((804.5, 0.281), abs=1e-3)
    given = read(cards, camera="wfc3_ir", filter="f160w").exposure
    assert (given.detector, given.filter, given.wavelength_nm) == ("WFC3/IR", "F160W", 1600)


def test_a_pupil_that_is_not_modelled_gets_a_note_and_is_named_if_there_is_no_psf():
    assert read(NIRCAM | {"PUPIL": "MASKRND"}).notes[0].startswith("MASKRND is a Lyot stop")
    assert read(NIRCAM).notes == ()
    exposure = read({"INSTRUME": "NIRISS", "FILTER": "F480M", "PUPIL": "NRM"}).exposure
    starless = CutoutDataset(exposure, {}, {}, Table(), {}, prior=PriorUsed("none", "", ""))
    with pytest.raises(InputError, match="NRM is an aperture mask"):
        starless.require_a_psf()


def test_a_binned_frame_is_not_its_camera():
    frame = read({**ACS, "EXPTIME": 10, "LTM1_1": 0.5, "LTV1": -9})
    assert frame.exposure.detector == "ACS/WFC binned"
    assert (frame.chips[1].saturation, frame.chips[1].geometry.origin) == (None, (0, 0))
    assert "binned" in frame.notes[0]


@pytest.mark.parametrize(
    "sign", [{"NDRIZIM": 3}, {"S_RESAMP": "COMPLETE"}, {"SOFTNAME": "SWarp"}, {"PIXFRAC": 0.8}]
)
def test_a_resampled_image_is_one_chip_at_the_origin(sign):
    cards = {**ACS, "CCDCHIP": 2, "LTV1": -9, "LTV2": -4}
    exposure, resampled = read(cards), read(cards | sign)
    assert (exposure.exposure.resampled, exposure.chips[2].geometry.origin) == (False, (9, 4))
    assert (resampled.exposure.resampled, resampled.chips[1].geometry.origin) == (True, (0, 0))


def test_distortion_left_in_a_drizzled_header_is_ignored(capfd):
    cards = {**tangent_plane(), "NDRIZIM": 2, "CRPIX1": 1, "CRPIX2": 1}
    stale = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 0.01}
    plain, left = (read(c).chips[1].geometry.to_sky([30], [0]) for c in (cards, cards | stale))
    np.testing.assert_array_equal(left, plain)
    assert capfd.readouterr() == ("", "")


def rolls(*angles):
    column = fits.Column("ROLL_REF", "D", array=angles)
    return [fits.BinTableHDU.from_columns([column], name="HDRTAB")]


@pytest.mark.parametrize(
    ("cards", "tables", "expected"),
    [
        # With north up and east to the left, position angles run counter-clockwise.
        ({**tangent_plane(), "PA_APER": 30}, [], 30),
        ({**tangent_plane(mirrored=True), "PA_APER": 30}, [], -30),
        ({**tangent_plane(50), "PA_APER": 30}, [], -20),
        ({**tangent_plane(), "INSTRUME": "MIRI", "PA_V3": 100}, [], 104.8),
        ({**tangent_plane(), **NIRCAM}, rolls(359.8, 0.6), 0.2),
        ({**tangent_plane(), **NIRCAM, "PA_APER": 30}, rolls(30, 75), None),
        ({**tangent_plane(), "PA_V3": 100}, [], None),
        ({"PA_APER": 30}, [], None),
        # The cards are from exposures at different rolls, or those were months apart.
        ({**tangent_plane(), "INSTRUME": "MIRI", "PA_V3": 100, "PA_APER": 8}, [], None),
        ({**tangent_plane(), "PA_APER": 30, "EXPSTART": 56529, "EXPEND": 56623}, [], None),
    ],
)
def test_the_detectors_angle_in_a_mosaic(tmp_path, cards, tables, expected):
    exposure, *_ = describe_image(
        save(tmp_path / "a.fits", *tables, data=sky(), NDRIZIM=2, **cards)
    )
    assert exposure.detector_angle == pytest.approx(expected, abs=0.01)


def test_the_detectors_angle_predicts_real_spikes(reference):
    frame = read_image(reference("wfc3ir_sci_psf.fits"))
    data = frame.chips[1].data
    y, x = np.indices(data.shape) - np.reshape(
        np.unravel_index(data.argmax(), data.shape), (2, 1, 1)
    )
    ring = (np.hypot(x, y) > 12) & (np.hypot(x, y) < 26)
    fourfold = np.sum(data[ring] * np.exp(4j * np.arctan2(-x, y)[ring]))
    predicted = frame.exposure.detector_angle + INSTRUMENTS["wfc3_ir"].spider_angle
    assert np.degrees(np.angle(fourfold)) / 4 % 90 == pytest.approx(predicted, abs=2)


@pytest.mark.parametrize(
    ("cards", "epoch"),
    [
        ({"EXPSTART": 53736.0, "DATE-OBS": "1999-01-01"}, 2006),
        ({"EXPSTART": 53736.0, "EXPEND": 53736.0 + 730.5}, 2007),
        ({"MJD-AVG": 59945.25}, 2023),
        ({"MJD-OBS": 0, "DATE-OBS": "2006-07-02T12:00:00"}, 2006.5),
        ({"DATE-OBS": "02/07/96"}, 1996.5),
        ({"DATE-OBS": "last night", "DATE": "2020-01-01"}, None),
    ],
)
def test_the_epoch_is_a_julian_year(cards, epoch):
    assert read(cards).exposure.epoch == pytest.approx(epoch, abs=0.005)
