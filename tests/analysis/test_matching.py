"""`match_to=` on frames whose stars are drawn by GalSim, and the tables of a full run."""

from pathlib import Path

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy import signal

import pixelpsf
from pixelpsf import InputError, PixelPSFWarning
from pixelpsf.field.joint import JointField
from tests.helpers import assert_within, drawn
from tests.photometry.moffat_frames import lattice

pytestmark = pytest.mark.usefixtures("small_priors", "small_image_priors")

QUICK = {"sampler": "gaussian", "n_samples": 4, "leave_one_out": False}
SIDE, SKY, PLACES = 150, 300, lattice(3, 3, 50, np.random.default_rng(0))
FLUX = np.geomspace(1e5, 3e5, 9)
# The target's pixels are larger, and turned. This maps offsets on `sharp` to those on `wide`.
TO_WIDE = np.array([[np.cos(1.2), -np.sin(1.2)], [np.sin(1.2), np.cos(1.2)]]) / 1.25
WIDE = galsim.Moffat(4, fwhm=3.4).shear(g1=0.12, g2=0)


def header(matrix=((1, 0), (0, 1)), dec=20.0, shift=0):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [10, dec]
    wcs.wcs.crpix, wcs.wcs.cd = [76 - shift, 76], np.diag([-1e-4, 1e-4]) @ np.linalg.inv(matrix)
    return wcs.to_header()


def sharp_pixels(rng, fwhm=2.2):
    """The PSF widens by 30% from left to right."""
    return drawn(lambda x, y: galsim.Moffat(4, fwhm=fwhm * (1 + x / 500)), PLACES, FLUX, SIDE, rng)


def wide_pixels(rng):
    return drawn(lambda x, y: WIDE, (PLACES - 75) @ TO_WIDE.T + 75, FLUX, SIDE, rng)


def shapes_of(image):
    """The flux within 31x31 pixels, and the adaptive sigma, e1 and e2 of each star."""
    rows = []
    for x, y in PLACES.round().astype(int):
        stamp = np.ascontiguousarray(image[y - 15 : y + 16, x - 15 : x + 16], float) - SKY
        found = galsim.Image(stamp).FindAdaptiveMom()
        rows.append(
            [stamp.sum(), found.moments_sigma, found.observed_shape.e1, found.observed_shape.e2]
        )
    return np.transpose(rows)


def assert_has_the_wide_psf(image):
    """The truth is the target's star, with its own pixel, as seen on the pixels of `image`."""
    seen = galsim.Convolve(WIDE, galsim.Pixel(1)).transform(*np.linalg.inv(TO_WIDE).ravel())
    truth = seen.drawImage(nx=31, ny=31, scale=1, method="no_pixel").FindAdaptiveMom()
    flux, sigma, e1, e2 = shapes_of(image)
    assert flux == pytest.approx(FLUX, rel=0.02)
    assert sigma == pytest.approx(truth.moments_sigma, rel=0.015)
    assert e1 + 1j * e2 == pytest.approx(
        truth.observed_shape.e1 + 1j * truth.observed_shape.e2, abs=0.015
    )


@pytest.mark.filterwarnings("always::pixelpsf.errors.PixelPSFWarning")
def test_the_command_matches_two_chips_to_another_camera_and_resumes(command, tmp_path, rng):
    chips = [sharp_pixels(rng), sharp_pixels(rng, 2.4)]
    chips[0][48:51, 98:101], chips[0][100, 50] = np.nan, 1e6
    hdus = [fits.PrimaryHDU(header=fits.Header({"EXPTIME": 40.0, "MAGZERO": 25.0}))]
    for number, pixels in enumerate(chips, 1):
        hdus.append(fits.ImageHDU(pixels, header(shift=160 * (number - 1)), "SCI", ver=number))
        hdus[-1].header.update(CCDCHIP=number, BUNIT="ELECTRONS")
        hdus.append(fits.ImageHDU(np.uint8(pixels == 1e6), name="MASK", ver=number))
    fits.HDUList(hdus).writeto(tmp_path / "sharp.fits")
    fits.writeto(tmp_path / "wide.fits", wide_pixels(rng), header(TO_WIDE))
    options = ["sampler=gaussian", "n_samples=4", "leave_one_out=false", "baselines=[]"]
    line = "sharp.fits", "wide.fits", "output=out", "match_to=wide.fits", *options
    status, printed, errors = command("sample", *line)
    assert (status, "sharper" in errors) == (0, False), errors
    assert "Matched to the PSF of wide: out/sharp_matched.fits" in printed

    with fits.open(path := Path("out/sharp_matched.fits")) as hdus:
        for number in (1, 2):
            assert_has_the_wide_psf(hdus["SCI", number].data)
        image, cards, mask = hdus["SCI", 1].data, hdus["SCI", 2].header, hdus["MASK", 1].data
        assert (np.isnan(image) == np.isnan(chips[0])).all()
        assert image[95:106, 45:56] == pytest.approx(SKY, abs=25)
        assert mask[49, [99, 101, 110]].tolist() == [1, 2, 0]
        assert (cards["BUNIT"], cards["MAGZERO"], WCS(cards).wcs.crpix[0]) == ("ELECTRONS", 25, -84)
        growth = hdus["GROWTH"].data
        assert growth["ratio"] == pytest.approx(1, abs=0.02)
        assert growth["before"][1] > 1.5 * growth["target"][1]
    with fits.open("out/kernels/sharp_to_wide.fits") as hdus:
        assert [hdu.name for hdu in hdus] == ["PRIMARY", "DRAWS", "CHIP2", "DRAWS"]
        assert (hdus[0].data.sum(), hdus[1].data.shape) == (pytest.approx(1), (4, 39, 39))
        assert_within(hdus[1].data.mean(0), hdus[0].data, 0.05 * hdus[0].data.max())
    page = Path("out/report.html").read_text("utf-8")
    assert ("Curves of growth of sharp" in page, "Size and magnitude" in page) == (True, True)

    catalog, shapes = (Table.read(f"out/{name}.ecsv") for name in ("catalog", "star_shapes"))
    assert catalog["id"][catalog["in_field"]].tolist() == shapes["id"][shapes["in_field"]].tolist()
    first = shapes[(shapes["frame"] == "sharp") & (shapes["chip"] == 2)]
    first.sort("flux")
    assert first["T"].value == pytest.approx(2 * shapes_of(chips[1])[1] ** 2, rel=0.01)
    assert first["T_psf"].value == pytest.approx(first["T"].value, rel=0.1)

    written = path.stat().st_mtime_ns
    assert command("sample", "out", "match_to=wide", "report=false")[0] == 0
    assert (path.stat().st_mtime_ns, Path("out/wide_matched.fits").exists()) == (written, False)
    status, _, errors = command("sample", "out", "match_to=3.3", "report=false")
    assert (status, fits.getval("out/sharp_matched.1.fits", "MATCHTO")) == (0, "wide")
    assert "wide: the target PSF is sharper" in errors
    assert shapes_of(fits.getdata(path, "SCI", 2))[1] == pytest.approx(3.3 / 2.355, rel=0.015)
    assert fits.getdata("out/kernels/wide_to_3.3.fits").shape == (31, 31)


def match(images, target="image_1"):
    fields = pixelpsf.fit_images(images, match_to=target, diagnostics=False, **QUICK)
    return fields[0].matched


def test_without_a_wcs_the_stars_give_the_scale_and_the_orientation(rng):
    places = PLACES + rng.uniform(-9, 9, PLACES.shape)
    sharp = drawn(lambda x, y: galsim.Moffat(4, fwhm=2.4), places, FLUX, SIDE, rng)
    wide = drawn(lambda x, y: WIDE, (places - 75) @ TO_WIDE.T + 75, FLUX, SIDE, rng)
    kernel = match([sharp, wide]).kernels[1]
    star = galsim.Moffat(4, fwhm=2.4).drawImage(nx=39, ny=39, scale=1).array
    assert_has_the_wide_psf(stamped(star, kernel))


def test_two_stored_psfs_are_matched_through_their_wcs(rng, tmp_path):
    images = {"sharp": (sharp_pixels(rng), header()), "wide": (wide_pixels(rng), header(TO_WIDE))}
    for name, image in images.items():
        field = pixelpsf.fit_image(fits.PrimaryHDU(*image), diagnostics=False, **QUICK)
        field.at(75, 75).write(tmp_path / f"{name}.fits")
    sharp, wide = (pixelpsf.read_psf(tmp_path / f"{name}.fits") for name in images)
    assert sharp.pixel_matrix == pytest.approx(np.diag([-0.36, 0.36]), abs=1e-5)
    star = galsim.Moffat(4, fwhm=2.2 * 1.15).drawImage(nx=39, ny=39, scale=1).array
    assert_has_the_wide_psf(stamped(star, sharp.matching_kernel(wide).mean(0)))


def stamped(star, kernel):
    """A noiseless frame of stars that have been convolved with one kernel."""
    image = np.full((SIDE, SIDE), float(SKY))
    for (x, y), flux in zip(PLACES.round().astype(int), FLUX, strict=True):
        image[y - 19 : y + 20, x - 19 : x + 20] += flux * signal.fftconvolve(star, kernel, "same")
    return image


def test_frames_that_do_not_overlap_are_matched_to_the_centre_with_a_warning(rng):
    images = [
        fits.PrimaryHDU(sharp_pixels(rng), header()),
        fits.PrimaryHDU(wide_pixels(rng), header(TO_WIDE, dec=-75)),
    ]
    with pytest.warns(PixelPSFWarning, match="image_0: it does not overlap image_1"):
        matched = match(images)
    assert_has_the_wide_psf(matched.images[1])


def test_an_outlier_is_not_in_the_field_but_keeps_its_shape(rng, monkeypatch):
    monkeypatch.setattr(JointField, "outliers", [2])
    field = pixelpsf.fit_image(sharp_pixels(rng), diagnostics=False, **QUICK)
    shapes, catalog = field.star_shapes, field.catalog
    assert (shapes["in_field"].tolist(), shapes["T"][2] > 0) == ([i != 2 for i in range(9)], True)
    assert catalog["id"][catalog["in_field"]].tolist() == np.delete(shapes["id"], 2).tolist()


def test_a_target_without_stars_is_named(rng):
    with pytest.raises(InputError, match="match_to=image_1: no stars were found"):
        match([sharp_pixels(rng), rng.normal(SKY, 10, (SIDE, SIDE))])


@pytest.mark.parametrize(
    ("count", "target", "cause"),
    [
        (2, "image_2", "neither a FWHM in pixels nor one of the frames: image_0, image_1"),
        (1, "image_0", "is the only frame"),
        (2, 0, "must be a number from 1 to 64"),
        (2, True, "must be a number from 1 to 64"),
    ],
)
def test_a_bad_target_is_refused_before_any_image_is_read(count, target, cause):
    with pytest.raises(InputError, match=cause):
        match([np.ones((9, 9))] * count, target)
