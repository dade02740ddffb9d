import gzip
import json
import tracemalloc
from dataclasses import asdict

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS

from pixelpsf.errors import InputError
from pixelpsf.images import cutout as bits
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import pack_wcs, unpack_wcs
from pixelpsf.images.options import Calibration
from pixelpsf.images.reading import check_image, describe_image, read_image
from tests.images.images import ACS, NIRCAM, SHAPE, extension, save, sky, tangent_plane


@pytest.fixture
def hdus():
    hdus = [fits.PrimaryHDU(header=fits.Header({**ACS, "EXPTIME": 500}))]
    for version, chip in enumerate((2, 1), 1):
        cards = {"BUNIT": "ELECTRONS", "CCDCHIP": chip, **tangent_plane()}
        hdus.append(extension("SCI", sky(chip), version, **cards))
        hdus.append(extension("ERR", np.sqrt(sky(chip)), version))
        hdus.append(extension("DQ", np.zeros(SHAPE, "i2"), version))
    return fits.HDUList(hdus)


def retyped(dtype):
    def change(hdus):
        for version in (1, 2):
            hdus["SCI", version].data = hdus["SCI", version].data.astype(dtype)
        return hdus

    return change


def tile_compressed(hdus):
    lossless = {"compression_type": "GZIP_2", "quantize_level": 0}
    return [hdus[0], *(fits.CompImageHDU(h.data, h.header, h.name, **lossless) for h in hdus[1:])]


def per_second(hdus):
    for hdu in hdus[1:]:
        if hdu.name != "DQ":
            hdu.data, hdu.header["BUNIT"] = hdu.data / 500, "ELECTRONS/S"
    return hdus


def degenerate(hdus):
    for hdu in hdus[1:]:
        hdu.data = hdu.data[None, None]
    return hdus


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("a.fits.gz", list),
        ("a.fits.fz", tile_compressed),
        ("Éta Car 2.FITS", list),
        ("renamed.dat", list),
        ("a.fits", lambda h: [h[i] for i in (0, 4, 2, 6, 1, 5)] + [extension("X", np.eye(4))]),
        ("a.fits", retyped("f8")),
        ("a.fits", retyped("i4")),
        ("a.fits", retyped("u2")),
        ("a.fits", per_second),
        ("a.fits", degenerate),
    ],
)
def test_every_form_of_a_frame_reads_the_same(tmp_path, hdus, name, change):
    fits.HDUList(list(change(hdus))).writeto(tmp_path / name)
    frame = read_image(tmp_path / name)
    assert (frame.exposure.detector, frame.exposure.filter) == ("ACS/WFC", "F814W")
    assert (list(frame.chips), frame.notes) == ([1, 2], ())
    for number, chip in frame.chips.items():
        assert chip.data.dtype == chip.noise.stated.dtype == np.dtype("=f4")
        np.testing.assert_allclose(chip.data, sky(number) / 500, rtol=1e-6)
        np.testing.assert_allclose(chip.noise.stated, sky(number) / 500**2, rtol=1e-6)
        assert chip.geometry.wcs is not None
        assert not chip.mask.any()
    assert Exposure(**json.loads(json.dumps(asdict(frame.exposure)))) == frame.exposure


@pytest.mark.parametrize(
    ("wrap", "unit"),
    [
        (lambda data: data, ""),
        (lambda data: data.tolist(), ""),
        (lambda data: data.astype(">f8"), ""),
        (lambda data: units.Quantity(data, "nJy", copy=False), "nJy"),
        (lambda data: CCDData(data, unit="electron/s"), "ELECTRONS/S"),
        (lambda data: fits.ImageHDU(data, fits.Header({"BUNIT": "adu"})), "adu"),
        (lambda data: fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(data)]), ""),
    ],
)
def test_an_image_in_memory_is_copied(wrap, unit):
    data = sky()
    frame = read_image(wrap(data))
    assert frame.exposure == Exposure(None, unit=unit)
    assert (frame.chips[1].data == data).all()
    assert not np.shares_memory(frame.chips[1].data, data)


def test_ccddata_brings_its_header_and_wcs():
    wcs = WCS(fits.Header(tangent_plane()))
    frame = read_image(CCDData(sky(), unit="electron", wcs=wcs, meta={**ACS, "exptime": 4}))
    assert (frame.exposure.detector, frame.exposure.time) == ("ACS/WFC", 4)
    np.testing.assert_allclose(frame.chips[1].geometry.to_sky([-1], [-1]), [[150], [2]])


@pytest.mark.parametrize(
    ("numbers", "expected"), [((7, 3, 12), [7, 3, 12]), ((5, 5, 5), [1, 2, 3])]
)
def test_any_number_of_extensions_are_chips(tmp_path, numbers, expected):
    chips = [extension(f"CCD{i}.DATA", sky(i), CCDNUM=n) for i, n in enumerate(numbers)]
    errors = [extension(f"CCD{i}.RMS", np.full(SHAPE, i + 1.0)) for i in (2, 0, 1)]
    others = [extension("BKG", sky()), extension("SMALL", sky(shape=(8, 8)))]
    frame = read_image(save(tmp_path / "a.fits", *chips, *errors, *others))
    assert list(frame.chips) == sorted(expected)
    for i, number in enumerate(expected):
        assert (frame.chips[number].data == sky(i)).all()
        assert (frame.chips[number].noise.stated == (i + 1) ** 2).all()


def test_one_blank_chip_is_masked(hdus):
    hdus["SCI", 1].data[:] = 0
    frame = read_image(hdus)
    assert frame.notes == ("chip 2 is blank",)
    assert (frame.chips[2].mask == bits.INVALID).all()
    assert not frame.chips[1].mask.any()


def test_invalid_cards_are_passed_over(tmp_path):
    path = save(tmp_path / "a.fits", data=sky(), EXPTIME=7, GAIN=2, FILTER="R", **tangent_plane())
    whole = path.read_bytes()
    at = whole.index(b"EXPTIME")
    path.write_bytes(whole[:at] + b"EXPTIME = 1.2.3 'x".ljust(80) + whole[at + 80 :])
    frame = read_image(path)
    assert (frame.exposure.time, frame.exposure.filter, frame.chips[1].noise.stated_gain) == (
        None,
        "R",
        2,
    )
    assert frame.chips[1].geometry.wcs is not None


def test_junk_after_the_last_extension_is_passed_over(tmp_path, hdus):
    hdus.writeto(path := tmp_path / "a.fits")
    path.write_bytes(path.read_bytes() + b"\xbd\x01" * 2880)
    np.testing.assert_allclose(read_image(path).chips[1].data, sky(1) / 500, rtol=1e-6)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(("dtype", "value"), [("i2", -32768), ("u2", 0)])
def test_blank_integers_are_invalid(tmp_path, kind, dtype, value):
    data = sky().astype(dtype)
    data[5, 7] = value
    hdu = kind(data)
    hdu.header["BLANK"] = -32768
    chip = read_image(save(tmp_path / "a.fits", hdu)).chips[1]
    assert np.argwhere(chip.mask == bits.INVALID).tolist() == [[5, 7]]
    assert chip.data[0, 0] == sky()[0, 0]


def test_a_large_coadd_needs_little_more_memory_than_its_result(tmp_path):
    shape = (4000, 4000)
    data = np.random.default_rng(0).standard_normal(shape, "f4")
    data[:, :500] = 0
    path = save(tmp_path / "a.fits", extension("WHT", np.ones(shape, "f4")), data=data)
    tracemalloc.start()
    chip = read_image(path).chips[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * data.size
    assert (chip.data == data).all()
    assert ((chip.mask > 0) == (np.arange(4000) < 500)).all()


def test_what_cannot_be_used_is_refused_in_one_line(tmp_path, hdus):
    whole = save(tmp_path / "whole.fits", *hdus[1:]).read_bytes()
    (tmp_path / "cut.fits").write_bytes(whole[: len(whole) * 2 // 3])
    (tmp_path / "cut.fits.gz").write_bytes(gzip.compress(whole)[:-500])
    (tmp_path / "cut_header.fits").write_bytes(whole[: whole.rindex(b"XTENSION") + 400])
    (tmp_path / "text.fits").write_text("<html>Not found</html>")
    (tmp_path / "empty.fits").touch()
    huge = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 2, "NAXIS1": 24_000, "NAXIS2": 24_000}
    with (tmp_path / "huge.fits").open("wb") as stream:
        stream.write(fits.Header(huge).tostring().encode())
        stream.truncate(2880 + 24_000**2)
    one_chip = extension("SCI", np.zeros((2048, 4096), "u1"))
    save(tmp_path / "one_chip.fits", one_chip, NEXTEND=6, **ACS)
    save(tmp_path / "header.fits", **ACS)
    save(tmp_path / "weights.fits", extension("WHT", sky()))
    save(tmp_path / "cube.fits", data=sky(shape=(4, *SHAPE)))
    save(tmp_path / "line.fits", data=sky(shape=500))
    save(tmp_path / "grid.fits", data=sky(shape=(9, 101, 101)))
    save(tmp_path / "grism.fits", data=sky(), INSTRUME="WFC3", DETECTOR="IR", FILTER="G141")
    save(tmp_path / "wfss.fits", data=sky(), **NIRCAM | {"PUPIL": "GRISMR"})
    save(
        tmp_path / "slit.fits", data=sky(), INSTRUME="STIS", DETECTOR="CCD", OBSTYPE="SPECTROSCOPIC"
    )
    save(tmp_path / "counts.fits", data=sky(), BUNIT="COUNTS", **ACS)
    save(tmp_path / "d0m.fits", data=sky(), INSTRUME="WFPC2", FLATCORR="PERFORM")
    save(tmp_path / "uncal.fits", data=sky(shape=(1, 3, *SHAPE)), DATAMODL="Level1bModel", **NIRCAM)
    causes = {
        "cut.fits": "truncated",
        "cut.fits.gz": "truncated",
        "cut_header.fits": "truncated",
        "one_chip.fits": "truncated",
        "text.fits": "not FITS",
        "empty.fits": "empty",
        "absent.fits": "no such file",
        "huge.fits": "over the limit",
        "header.fits": "only headers",
        "weights.fits": "only WHT",
        "cube.fits": "a cube.* channel= a plane from 0 to 3",
        "grid.fits": "template grid",
        **dict.fromkeys(("line.fits", "grism.fits", "wfss.fits", "slit.fits"), "a spectrum"),
        **dict.fromkeys(("counts.fits", "d0m.fits", "uncal.fits"), "a raw frame"),
    }
    for name, cause in causes.items():
        for read in (read_image, check_image):
            with pytest.raises(InputError, match=f"{name}: .*{cause}") as refusal:
                read(tmp_path / name)
            assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (np.full(SHAPE, 3.0), "constant"),
        (np.full(SHAPE, np.nan), "constant"),
        (sky().astype(complex), "real numbers"),
        ({"data": 1}, "real numbers"),
    ],
)
def test_arrays_that_are_not_images_are_refused(image, cause):
    with pytest.raises(InputError, match=cause):
        read_image(image)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"camera": "hubble"}, "camera must be one of acs_wfc"),
        ({"error": "e.fits", "weight": sky()}, "only one of error= and weight="),
        ({"usable_dq": [4, "hot"]}, "usable_dq must be a whole number"),
        ({"gain": 0}, "gain must be"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        Calibration(**options)


def test_real_hst_exposures_give_their_chips_and_last_read(reference):
    ramp = read_image(path := reference("ibxy01z8q_ima.fits"))
    assert (list(ramp.chips), ramp.notes) == ([1], ())
    assert ramp.chips[1].geometry.origin == (374, 374)
    assert ramp.chips[1].data[146, 25] == pytest.approx(fits.getdata(path, "SCI", 1)[146, 25])
    assert not ramp.chips[1].mask[145:148, 24:27].any()
    assert list(read_image(reference("ib4606c6q_10x10_flc.fits")).chips) == [1, 2]
    assert read_image(reference("ib4606cpq_10x10_flt.fits")).exposure.filter == "F110W"
    with pytest.raises(InputError, match="empty arrays"):
        read_image(path := reference("jbt122x8q_headeronly_flc.fits"))
    assert describe_image(path).exposure.wavelength_nm == pytest.approx(804.55, abs=0.01)


def test_real_mosaics_and_jwst_images_give_their_camera_and_mask(reference):
    drizzled = read_image(path := reference("iebc17030_drz.fits"))
    assert (drizzled.exposure.resampled, drizzled.exposure.pixfrac) == (True, 1)
    assert ((drizzled.chips[1].mask > 0) == (fits.getdata(path, "WHT") == 0)).all()
    assert read_image(reference("uds_f444w_sci.fits")).exposure.detector_angle is None
    assert read_image(reference("jw01324_f200w_i2d.fits")).exposure.detector == "NIRCAM/SHORT"
    assert not read_image(reference("viking_z.fits")).chips[1].mask.any()
    assert np.count_nonzero(read_image(reference("nircam_f444w_cal.fits")).chips[1].mask) == 18


def test_the_real_wfc_distortion_inverts_and_survives_storage(reference):
    geometry = describe_image(reference("j94f05bgq_fullsize_zeroed_flt.fits.gz")).chips[2]
    x, y = np.array([0.0, 4095, 0, 4095, 2047]), np.array([0.0, 0, 2047, 2047, 1023])
    areas = geometry.pixel_area(x, y)
    assert np.ptp(areas) > 0.1
    assert areas[-1] == pytest.approx(1.02, abs=0.02)
    ra, dec = geometry.to_sky(x, y)
    np.testing.assert_allclose(geometry.to_pixels(ra, dec), (x, y), atol=1e-3)
    stored = unpack_wcs(pack_wcs(geometry.wcs))
    np.testing.assert_allclose(stored.all_pix2world(x, y, 0), (ra, dec), rtol=0, atol=1e-8)
