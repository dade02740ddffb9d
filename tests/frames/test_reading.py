import gzip

import numpy as np
import pytest
from astropy.io import fits

from pixelpsf import InputError, PixelPSFWarning
from pixelpsf.frames import cutout as bits
from pixelpsf.frames.geometry import pack_wcs, unpack_wcs
from pixelpsf.frames.reading import Calibration, read_frame
from tests.helpers import small_frame


@pytest.fixture
def hdus(prior):
    hdus, _ = small_frame(prior, chips=(2, 1))
    for version in (1, 2):
        hdus["SCI", version].data = hdus["SCI", version].data.round()
    return hdus


def save(hdus, path):
    fits.HDUList(list(hdus)).writeto(path)
    return path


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


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("a.fits.gz", list),
        ("a.fits.fz", tile_compressed),
        ("Éta Car 2.FITS", list),
        ("renamed.dat", list),
        ("a.fits", lambda h: [h[0], fits.ImageHDU(np.ones((4, 4)), name="EXTRA"), *h[:0:-1]]),
        ("a.fits", lambda h: [hdu for hdu in h if hdu.name != "DQ"]),
        ("a.fits", retyped("f8")),
        ("a.fits", retyped("i4")),
        ("a.fits", retyped("u2")),
        ("a.fits", per_second),
    ],
)
def test_every_form_of_a_frame_reads_the_same(tmp_path, hdus, name, change):
    expected = {
        2: [hdus[n, 1].data / 500 for n in ("SCI", "ERR")],
        1: [hdus[n, 2].data / 500 for n in ("SCI", "ERR")],
    }
    frame = read_frame(save(change(hdus), tmp_path / name))
    assert (frame.exposure.detector, frame.exposure.filter) == ("ACS/WFC", "F814W")
    for number, (data, error) in expected.items():
        np.testing.assert_allclose(frame.chips[number].data, data, rtol=1e-6)
        np.testing.assert_allclose(frame.chips[number].error, error, rtol=1e-6)
        assert frame.chips[number].geometry.wcs is not None


def test_a_plain_image_needs_what_its_header_lacks(tmp_path):
    fits.writeto(
        path := tmp_path / "plain.fits", np.full((40, 40), 20.0), fits.Header({"BUNIT": "ADU"})
    )
    given = {}
    for option, value in {"exposure_time": 10, "gain": 2, "read_noise": 3}.items():
        with pytest.raises(InputError, match=f"give {option}="):
            read_frame(path, Calibration(**given))
        given[option] = value
    chip = read_frame(path, Calibration(**given)).chips[1]
    assert (chip.data[0, 0], chip.error[0, 0]) == pytest.approx((4, 0.7))


def test_errors_that_are_too_small_get_a_warning(tmp_path, hdus):
    hdus["ERR", 1].data /= 3
    with pytest.warns(PixelPSFWarning, match="chip 2 is 3.. times as noisy"):
        read_frame(save(hdus, tmp_path / "a.fits"))


def test_masks_follow_the_paper(tmp_path, hdus):
    data, error, dq = (hdus[name, 1].data for name in ("SCI", "ERR", "DQ"))
    dq[5, 5], dq[10, 10:12], dq[15, 5], dq[15, 8] = 4096, 8192, 64, 16
    data[20, 5], data[20, 8], data[20, 11], error[20, 14] = 30_001, 29_999, np.nan, 0
    expected = np.zeros((32, 32), np.uint8)
    expected[5, 5] = expected[9:12, 9:13] = bits.COSMIC_RAY
    expected[15, 8], expected[20, 5], expected[20, [11, 14]] = (
        bits.FLAGGED,
        bits.SATURATED,
        bits.INVALID,
    )
    mask = read_frame(save(hdus, tmp_path / "a.fits")).chips[2].stamp((-2, 0), 34)[2]
    assert (mask[:32, 2:] == expected).all()
    assert (mask[:, :2] == bits.OFF_FRAME).all()


def test_files_that_are_not_calibrated_frames_are_refused(tmp_path, hdus, grid_file):
    whole = save(hdus, tmp_path / "whole.fits").read_bytes()
    (tmp_path / "cut.fits").write_bytes(whole[: len(whole) * 2 // 3])
    (tmp_path / "cut.fits.gz").write_bytes(gzip.compress(whole)[:-50_000])
    (tmp_path / "cut_header.fits").write_bytes(whole[: whole.rindex(b"XTENSION") + 400])
    (tmp_path / "text.fits").write_text("<html>Not found</html>")
    (tmp_path / "empty.fits").touch()
    save(hdus[:1], tmp_path / "header.fits")
    huge = fits.Header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 2, "NAXIS1": 9000, "NAXIS2": 9000})
    with (tmp_path / "huge.fits").open("wb") as stream:
        stream.write(huge.tostring().encode())
        stream.truncate(2880 + 9000**2)
    hdus["SCI", 1].header["BUNIT"] = hdus["SCI", 2].header["BUNIT"] = "COUNTS"
    save(hdus, tmp_path / "raw.fits")
    hdus[0].header["NDRIZIM"] = 4
    save(hdus, tmp_path / "drz.fits")
    causes = {
        "cut.fits": "truncated",
        "cut.fits.gz": "truncated",
        "cut_header.fits": "truncated",
        "text.fits": "not FITS",
        "empty.fits": "empty",
        "absent.fits": "no such file",
        "header.fits": "only headers",
        "huge.fits": "over the limit",
        "raw.fits": "raw frame",
        "drz.fits": "correlated noise",
        grid_file: "template grid",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}") as refusal:
            read_frame(tmp_path / name)
        assert "\n" not in str(refusal.value)


def test_real_frames(reference):
    ramp = read_frame(path := reference("ibxy01z8q_ima.fits"))
    assert list(ramp.chips) == [1]
    assert ramp.chips[1].geometry.origin == (374, 374)
    assert ramp.chips[1].data[146, 25] == pytest.approx(fits.getdata(path, "SCI", 1)[146, 25])
    assert not ramp.chips[1].stamp((24, 145), 3)[2].any()
    assert list(read_frame(reference("ib4606c6q_10x10_flc.fits")).chips) == [1, 2]
    assert read_frame(reference("ib4606cpq_10x10_flt.fits")).exposure.filter == "F110W"
    with pytest.raises(InputError, match="empty arrays"):
        read_frame(reference("jbt122x8q_headeronly_flc.fits"))


def test_the_real_wfc_distortion(reference):
    chips = read_frame(reference("j94f05bgq_fullsize_zeroed_flt.fits.gz")).chips
    x, y = np.array([0.0, 4095, 0, 4095, 2047]), np.array([0.0, 0, 2047, 2047, 1023])
    areas = np.array([chip.geometry.pixel_area(x, y) for chip in chips.values()])
    assert np.ptp(areas) / areas.mean() == pytest.approx(0.19, abs=0.015)
    assert areas[:, -1].mean() == pytest.approx(0.985, abs=0.02)
    geometry = chips[1].geometry
    ra, dec = geometry.to_sky(x, y)
    np.testing.assert_allclose(geometry.to_pixels(ra, dec), (x, y), atol=1e-3)
    stored = unpack_wcs(pack_wcs(geometry.wcs))
    np.testing.assert_allclose(stored.all_pix2world(x, y, 0), (ra, dec), rtol=0, atol=1e-8)
