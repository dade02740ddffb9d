import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from pixelpsf.images.calibration import read_frame
from pixelpsf.images.cutout import COSMIC_RAY, FLAGGED, SATURATED
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.flags import Flags
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.instruments import INSTRUMENTS, Instrument, instrument_named, passband
from pixelpsf.images.instruments.cameras import without_flag_files
from pixelpsf.images.reading import read_image
from pixelpsf.prior.auto.matching import camera_recipe
from tests.images.images import ACS, NIRCAM, extension, marked, save, sky

CCD_FLAGS = {64: 0, 16: FLAGGED, 256: SATURATED, 2048: SATURATED, 4096: COSMIC_RAY}
IR_FLAGS = {2048: 0, 64: FLAGGED, 256: SATURATED, 4096: COSMIC_RAY}
STIS_FLAGS = {1024: 0, 16: FLAGGED, 256: SATURATED, 8192: COSMIC_RAY}
NICMOS_FLAGS = {1024: 0, 2048: 0, 256: FLAGGED, 64: SATURATED, 512: COSMIC_RAY}
WFPC2_FLAGS = {1024: 0, 2: FLAGGED, 256: FLAGGED, 8: SATURATED}
JWST_FLAGS = {2: 0, 4: 0, 4096: 0, 1: FLAGGED, 3: SATURATED, 17: COSMIC_RAY, 2**31: FLAGGED}
NICMOS = {"ADCGAIN": 5.4, "FLATCORR": "PERFORM", "FLATDONE": "PERFORMED"}

# INSTRUME, other cards, BUNIT, factor and saturation at 100 s, and what each flag masks.
CAMERAS = {
    "acs_wfc": ("ACS", {"DETECTOR": "WFC"}, "ELECTRONS", 0.01, 300, CCD_FLAGS),
    "acs_hrc": ("ACS", {"DETECTOR": "HRC"}, "ELECTRONS", 0.01, 1200, CCD_FLAGS),
    "wfc3_uvis": ("WFC3", {"DETECTOR": "UVIS"}, "ELECTRONS", 0.01, 600, CCD_FLAGS),
    "wfc3_ir": ("WFC3", {"DETECTOR": "IR", "SATURATE": 9}, "ELECTRONS/S", 1, None, IR_FLAGS),
    "wfpc2": ("WFPC2", {"ATODGAIN": 7}, "COUNTS", 0.07, 245, WFPC2_FLAGS),
    "stis_ccd": ("STIS", {"DETECTOR": "CCD", "ATODGAIN": 4}, "COUNTS", 0.04, 1200, STIS_FLAGS),
    "stis_nuv": ("STIS", {"DETECTOR": "NUV-MAMA"}, "COUNTS", 0.01, None, STIS_FLAGS),
    "stis_fuv": ("STIS", {"DETECTOR": "FUV-MAMA"}, "COUNTS", 0.01, None, STIS_FLAGS),
    "nicmos_1": ("NICMOS", {"CAMERA": 1, **NICMOS}, "COUNTS/S", 5.4, None, NICMOS_FLAGS),
    "nicmos_2": ("NICMOS", {"CAMERA": 2, **NICMOS}, "COUNTS/S", 5.4, None, NICMOS_FLAGS),
    "nicmos_3": ("NICMOS", {"CAMERA": 3, **NICMOS}, "COUNTS/S", 5.4, None, NICMOS_FLAGS),
    "nircam_short": ("NIRCAM", {"DETECTOR": "NRCB3"}, "DN/s", 1, None, JWST_FLAGS),
    "nircam_long": ("NIRCAM", {"DETECTOR": "NRCBLONG"}, "MJy/sr", 1, None, JWST_FLAGS),
    "niriss": ("NIRISS", {"DETECTOR": "NIS"}, "MJy/sr", 1, None, JWST_FLAGS),
    "miri": ("MIRI", {"DETECTOR": "MIRIMAGE"}, "MJy/sr", 1, None, JWST_FLAGS),
}


@pytest.mark.parametrize("key", CAMERAS)
def test_each_camera_is_read_by_its_own_rules(tmp_path, key):
    instrume, cards, unit, factor, saturation, flags = CAMERAS[key]
    jwst = flags is JWST_FLAGS
    places = np.s_[5, : 3 * len(flags) : 3]
    dq = extension("DQ", marked(list(flags), places, "u4" if jwst else "i2"))
    planes = extension("SCI", sky(), BUNIT=unit), extension("ERR", np.sqrt(sky())), dq
    frame = read_image(save(tmp_path / "a.fits", *planes, INSTRUME=instrume, EXPTIME=100, **cards))
    chip = frame.chips[1]
    assert instrument_named(frame.exposure.detector).key == key
    assert frame.exposure.unit == (unit if jwst else "ELECTRONS/S")
    np.testing.assert_allclose(chip.data, sky() * factor, rtol=1e-6)
    if key == "wfpc2":  # Its ERR holds no errors.
        assert chip.noise.stated is None
    else:
        np.testing.assert_allclose(chip.noise.stated, sky() * factor**2, rtol=1e-6)
    assert chip.saturation == pytest.approx(saturation)
    assert (chip.mask == marked(list(flags.values()), places)).all()


def test_wfpc2_takes_its_flags_from_the_file_beside_it(tmp_path):
    cards = {"INSTRUME": "WFPC2", "ATODGAIN": 7, "EXPTIME": 70, "FILTNAM1": "F555W", "FILTER1": 31}
    chips = (extension("SCI", sky(n), n, DETECTOR=n) for n in range(1, 5))
    path = save(tmp_path / "u_c0m.fits", *chips, **cards)
    assert "no c1m file" in read_image(path).notes[0]
    flags = (extension("SCI", marked(8, (n, n)), n, DETECTOR=n) for n in range(1, 5))
    beside = save(tmp_path / "u_c1m.fits.gz", *flags, **cards)
    frame = read_image(path)
    assert (frame.exposure.filter, list(frame.chips), frame.notes) == ("F555W", [1, 2, 3, 4], ())
    for n, chip in frame.chips.items():
        np.testing.assert_allclose(chip.data, sky(n) / 10, rtol=1e-6)
        assert (chip.mask == marked(SATURATED, (n, n))).all()
    others = [tmp_path / "v_c1m.fits", tmp_path / "u_wht.fits"]
    assert without_flag_files([beside, path, *others]) == [path, *others]
    assert without_flag_files([beside]) == [beside]


def test_the_planetary_camera_has_finer_pixels():
    fitting = [INSTRUMENTS["wfpc2"].matches_pixel_scale(scale) for scale in (0.0455, 0.07, 0.0996)]
    assert fitting == [True, False, True]


def test_repeated_exposures_and_reads_are_not_chips(tmp_path):
    repeats = (extension("SCI", sky(n), n, EXPTIME=10 * n) for n in (1, 2))
    cards = {"INSTRUME": "STIS", "DETECTOR": "CCD", "ATODGAIN": 1, "APERTURE": "50CCD"}
    frame = read_image(save(tmp_path / "flt.fits", *repeats, **cards))
    assert (list(frame.chips), frame.exposure.time, frame.exposure.filter) == ([1], 10, "50CCD")
    assert frame.chips[1].saturation == 3300
    assert "only the first" in frame.notes[0]
    reads = (extension("SCI", sky(n), n, SAMPNUM=n) for n in (1, 3, 2))
    frame = read_image(save(tmp_path / "ima.fits", *reads, INSTRUME="WFC3", DETECTOR="IR"))
    assert (list(frame.chips), frame.notes) == ([1], ())
    assert (frame.chips[1].data == sky(3)).all()


def test_a_jwst_subarray_and_mosaic(tmp_path):
    science = extension("SCI", sky(), BUNIT="MJy/sr")
    cards = {**NIRCAM, "EFFEXPTM": 43.0, "SUBSTRT1": 11, "SUBSTRT2": 21}
    frame = read_image(save(tmp_path / "cal.fits", science, **cards))
    assert (frame.exposure.module, frame.exposure.time) == ("NRCALONG", 43)
    assert frame.chips[1].geometry.origin == (10, 20)
    context = extension("CON", np.ones((2, *sky().shape), "i4"))
    cards |= {"DETECTOR": "MULTIPLE", "CHANNEL": "LONG", "PUPIL": "F470N"}
    mosaic = read_image(save(tmp_path / "i2d.fits", science, context, **cards)).exposure
    assert (mosaic.detector, mosaic.resampled, mosaic.module) == ("NIRCAM/LONG", True, None)
    assert (mosaic.filter, mosaic.wavelength_nm) == ("F444W+F470N", 4700)


@pytest.mark.parametrize(
    ("key", "name", "wavelength", "width"),
    [
        ("acs_wfc", "F814W", 805, 0.28),
        ("wfc3_uvis", "F350LP", 585, 0.8),
        ("wfc3_ir", "F160W", 1537, 0.19),
        ("wfc3_ir", "F130N", 1301, 0.012),
        ("wfpc2", "F1042M", 1020, 0.06),
        ("nircam_short", "F150W2", 1670, 0.7),
        ("nircam_long", "f444w", 4404, 0.23),
        ("miri", "F1000W", 9950, 0.19),
    ],
)
def test_a_filters_name_gives_its_rough_passband(key, name, wavelength, width):
    found = passband(INSTRUMENTS[key], name)
    assert found[0] == pytest.approx(wavelength, rel=0.11)
    assert found[1] == pytest.approx(width, rel=0.51)


def test_unknown_names_give_nothing():
    assert [passband(INSTRUMENTS["stis_ccd"], name) for name in ("50CCD", None)] == [None, None]
    assert [instrument_named(name) for name in ("DECam", "ACS/WFC binned", None)] == [None] * 3


def test_a_ramp_that_was_fitted_before_it_saturated_is_kept(tmp_path, rng):
    rows, columns = np.indices((100, 100))
    rate = 1 + 2000 * np.exp(-(np.hypot(columns - 50, rows - 50) ** 2) / 2)
    time = np.minimum(6e4 / rate, 1200)
    error = np.sqrt(rate * time + 15**2) / time
    dq = np.zeros(rate.shape, "i2")
    dq[50, 51] = 256  # Saturated from the first read on.
    planes = {"SCI": rng.normal(rate, error), "ERR": error, "DQ": dq, "TIME": time}
    cards = {"INSTRUME": "WFC3", "DETECTOR": "IR", "EXPTIME": 1200}
    path = save(tmp_path / "ir_flt.fits", *map(extension, planes, planes.values()), **cards)
    core = read_frame(path).chips[1].stamp((48, 48), 5)
    assert np.argwhere(core.mask).tolist() == [[2, 3]]
    np.testing.assert_allclose(core.variance, error[48:53, 48:53] ** 2, rtol=0.05)


UVIS = {"INSTRUME": "WFC3", "DETECTOR": "UVIS"}


@pytest.mark.parametrize(
    ("name", "cards", "trailed"),
    [
        ("a.fits", ACS | {"PCTECORR": "PERFORM"}, True),
        ("a.fits", UVIS | {"PCTECORR": "OMIT"}, True),
        ("a_flt.fits.gz", ACS, True),
        ("a.fits", ACS | {"FILENAME": "j94f05bgq_flt.fits"}, True),
        ("a_drz.fits", ACS | {"D001DATA": "a_flt.fits[sci,1]"}, True),
        ("a_drz.fits", ACS | {"D001DATA": "a_flc.fits[sci,1]"}, False),
        ("a_flt.fits", UVIS | {"PCTECORR": "COMPLETE"}, False),
        ("a_flc.fits", ACS, False),
        ("a_flt.fits", ACS | {"SIMDATA": True}, False),
        ("a_flt.fits", ACS | {"DETECTOR": "HRC", "PCTECORR": "OMIT"}, False),
        ("a_flt.fits", UVIS | {"DETECTOR": "IR"}, False),
    ],
)
def test_uncorrected_charge_transfer_gets_a_note(tmp_path, name, cards, trailed):
    notes = read_image(save(tmp_path / name, data=sky(), **cards)).notes
    assert ["charge transfer" in note for note in notes] == [True] * trailed


def test_real_drizzled_images_keep_their_inputs_trails(reference):
    assert "charge transfer" in read_image(reference("iebc17030_drz.fits")).notes[0]
    assert read_image(reference("iebc17enq_flc.fits")).notes == ()


def test_one_entry_gives_a_new_camera_its_optics_and_passbands():
    optics, bands = {"diameter": 1.2, "pads": False}, {"VIS": (700, 0.5)}
    camera = Instrument("mine", "MINE", "Mine", (0.1, 0.1), 550, 0.3, optics, bands)
    recipe = camera_recipe(camera, Exposure(1.0, "MINE", "vis"), Geometry((9, 9)))
    assert recipe.camera.wavelength_nm == pytest.approx(700, rel=0.01)
    assert recipe.camera.resolution(recipe.telescope.diameter) == pytest.approx(1.203, rel=0.01)


@pytest.mark.parametrize("name", ["MYCAM", "MyCam"])
def test_the_manuals_example_of_a_camera_reads_its_units_flags_and_saturation(name, monkeypatch):
    page = (Path(__file__).parents[3] / "docs/architecture.md").read_text(encoding="utf-8")
    (entry,) = re.findall(r"^Instrument\(.*?^\)", page, re.MULTILINE | re.DOTALL)
    camera = replace(eval(entry, {"Instrument": Instrument, "Flags": Flags}), name=name)
    monkeypatch.setitem(INSTRUMENTS, camera.key, camera)
    counts, quality = sky(), np.zeros(sky().shape, np.int16)
    quality[5, [5, 15, 25]] = 1, 2, 4
    header = fits.Header({"INSTRUME": "MYCAM", "CCDGAIN": 2.5, "EXPTIME": 100, "BUNIT": "ADU"})
    hdus = [fits.PrimaryHDU(None, header), fits.ImageHDU(counts, name="SCI")]
    chip = read_frame(fits.HDUList([*hdus, fits.ImageHDU(quality, name="DQ")])).chips[1]
    assert chip.data == pytest.approx(counts * 2.5 / 100)
    assert chip.saturation == pytest.approx(80_000 / 100)
    assert chip.mask[5, [5, 15, 25]].tolist() == [0, SATURATED, COSMIC_RAY]
