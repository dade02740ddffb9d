"""What a run with no options hands over, and a position that is typed."""

import io
import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import pixelpsf
from pixelpsf.psf.rendering import render

STARS = [(30.3, 28.6), (95.1, 33.4), (36.8, 92.2), (90.5, 97.9)]
SKY = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.0, "CRVAL2": -0.5})
SKY.wcs.crpix, SKY.wcs.cdelt = (61, 42), (-1e-5, 1e-5)
# For the tests that look at neither the draws nor the verdict.
UNTESTED = "n_samples=2", "leave_one_out=false"


@pytest.fixture
def pixels(small_prior, rng):
    light = np.full((128, 128), 100.0)
    for x, y in STARS:
        star = render(small_prior.mean_psf, x - round(x), y - round(y))
        light[round(y) - 16 : round(y) + 16, round(x) - 16 : round(x) + 16] += 1e5 * star
    return rng.poisson(light).astype("f4")


@pytest.fixture
def quick_run(command, pixels, small_prior_file, tmp_path):
    fits.writeto(tmp_path / "image.fits", pixels, SKY.to_header())
    options = "image.fits", "output=out", "experiment=quick", f"prior={small_prior_file}"
    return lambda *more: command("sample", *options, *more)


def test_a_run_ends_with_its_verdict_and_a_plain_psf(quick_run, small_prior, tmp_path):
    status, printed, errors = quick_run()
    assert status == 0, errors
    psf = fits.getdata(tmp_path / "out/image_psf.fits", 0)
    truth = small_prior.mean_psf[4::4, 4::4]
    assert (psf.shape, psf.sum()) == ((31, 31), pytest.approx(1))
    assert psf == pytest.approx(truth / truth.sum(), abs=0.03 * float(psf.max()))
    summary = json.loads((tmp_path / "out/summary.json").read_text())["frames"]["image"]
    verdict, figures, file = printed.splitlines()[-3:]
    assert summary["reason"] in verdict
    assert f"{summary['fwhm']:.2f}" in figures
    assert f"{summary['psf_error']:.1%}" in figures
    assert file.endswith("out/image_psf.fits")


def test_further_chips_are_extensions(quick_run, pixels, tmp_path):
    chips = [fits.ImageHDU(pixels, name="SCI", ver=n) for n in (1, 2)]
    fits.HDUList([fits.PrimaryHDU(), *chips]).writeto(tmp_path / "image.fits", overwrite=True)
    assert quick_run(*UNTESTED)[0] == 0
    with fits.open(tmp_path / "out/image_psf.fits") as hdus:
        assert [(hdu.header["CCDCHIP"], hdu.shape) for hdu in hdus] == [
            (1, (31, 31)),
            (2, (31, 31)),
        ]


def test_a_file_of_the_users_with_that_name_is_left_alone(quick_run, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/image_psf.fits").write_text("mine")
    assert quick_run(*UNTESTED)[1].strip().endswith("out/image_psf.1.fits")
    assert (tmp_path / "out/image_psf.fits").read_text() == "mine"


@pytest.mark.filterwarnings("ignore:.*answered another request")
def test_a_position_may_be_typed_in_pixels_degrees_or_hours(quick_run, tmp_path):
    for typed in ("x=60 y=41", "ra=83 dec=-0.5", "ra=05:32:00 dec=-00:30:00"):
        status, printed, errors = quick_run(*typed.split(), *UNTESTED)
        assert status == 0, errors
        assert printed.strip().endswith("out/psfs/image_0.fits")
        draws = pixelpsf.read_psf(tmp_path / "out/psfs/image_0.fits")
        assert (draws.x, draws.y) == pytest.approx((60, 41), abs=1e-4)


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("x=60", "y="),
        ("x=60 dec=3", "ra= with dec="),
        ("x=1 y=2 psf_at=image.fits", "not both"),
        ("ra=83 dec=-95", "not a valid dec"),
        ("x=left y=2", "not a valid x"),
    ],
)
def test_a_bad_position_is_refused_before_any_work(quick_run, tmp_path, typed, cause):
    status, _, errors = quick_run(*typed.split())
    assert (status, cause in errors, (tmp_path / "out").exists()) == (1, True, False)


def test_a_position_off_the_image_fails_and_leaves_the_central_psf(quick_run, tmp_path):
    status, _, errors = quick_run("ra=10", "dec=10", *UNTESTED)
    assert (status, "ra=10 dec=10" in errors) == (1, True)
    assert (tmp_path / "out/image_psf.fits").exists()


def test_a_field_and_its_draws_show_themselves_in_a_notebook(pixels, small_prior):
    field = pixelpsf.fit_image(pixels, prior=small_prior, n_samples=4)
    for shown in (field, field.at(60, 41)):
        picture = plt.imread(io.BytesIO(shown._repr_png_()))[..., :3]
        assert np.mean(np.ptp(picture, axis=2) > 0.1) > 0.05
