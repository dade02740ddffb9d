"""Colour sensors' raw frames, and cubes."""

import galsim
import numpy as np
import pytest
from astropy.io import fits

from pixelpsf import InputError
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.options import Calibration
from pixelpsf.images.reading import read_image
from tests.helpers import crowd, drawn
from tests.images.images import save, sky

RESPONSE, SKY = {"R": 0.55, "G": 1.0, "B": 0.45}, {"R": 80, "G": 100, "B": 50}


@pytest.fixture(scope="module")
def stars():
    return crowd(3.0, stars=9)[0] - 100


def cell(pattern, colour="G"):
    return np.reshape(list(pattern), (2, 2)) == colour


def through(pattern, stars, sky=SKY):
    def tiled(values):
        return np.tile(np.reshape([values[c] for c in pattern], (2, 2)), np.array(stars.shape) // 2)

    noise = np.random.default_rng(1).normal(0, 8, stars.shape)
    return stars * tiled(RESPONSE) + tiled(sky) + noise


def used(source, **options):
    chip = read_frame(source, Calibration(**options)).chips[1]
    return chip.patch(np.s_[20:22, 20:22]).mask == 0


@pytest.mark.parametrize("pattern", ["RGGB", "GRBG"])
@pytest.mark.parametrize("level", [SKY, dict.fromkeys("RGB", 100)], ids=["sky", "stars"])
def test_the_greens_are_told_by_the_pixels_alone(stars, pattern, level):
    assert (used(through(pattern, stars, level)) == cell(pattern)).all()


@pytest.mark.parametrize(
    ("cards", "pattern"),
    [
        ({"BAYERPAT": "GBRG"}, "GBRG"),
        ({"BAYERPAT": "RGGB", "XBAYROFF": 1}, "GRBG"),
        ({"BAYERPAT": "RGGB", "ROWORDER": "BOTTOM-UP"}, "GBRG"),
        ({"BAYERPAT": "RGGB"}, "GBRG"),  # The pixels show that the rows are flipped.
    ],
)
def test_the_header_tells_red_from_blue(tmp_path, stars, cards, pattern):
    path = save(tmp_path / "a.fits", data=through(pattern, stars), **cards)
    for channel in ("red", "green", "blue"):
        assert (used(path, channel=channel) == cell(pattern, channel[0].upper())).all()


def test_bayer_overrules_both(tmp_path, stars):
    path = save(tmp_path / "a.fits", data=through("RGGB", stars), BAYERPAT="RGGB")
    assert used(path, bayer=False).all()
    assert (used(path, bayer="bggr", channel="red") == cell("BGGR", "R")).all()
    with pytest.raises(InputError, match="give bayer="):
        used(through("RGGB", stars), channel="red")


@pytest.mark.parametrize("fwhm", [1.3, 3.0])
def test_a_monochrome_frame_keeps_all_its_pixels_even_with_odd_and_even_columns(fwhm):
    image = crowd(fwhm, stars=16)[0]
    assert used(image).all()
    assert used(image + 20 * (np.arange(image.shape[1]) % 2)).all()


@pytest.mark.parametrize(("gain", "believed"), [(80, False), (1.9, True), (2, True)])
def test_a_gain_card_may_be_a_cameras_setting(tmp_path, gain, believed):
    chip = read_image(save(tmp_path / "a.fits", data=sky(), GAIN=gain)).chips[1]
    assert chip.noise.stated_gain == (gain if believed else None)


@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize(("channel", "plane"), [("green", 1), ("red", 0), ("blue", 2), (2, 2)])
def test_a_channel_of_an_rgb_cube(tmp_path, axis, channel, plane):
    path = save(tmp_path / "a.fits", data=np.stack([sky(seed) for seed in range(3)], axis))
    assert (read_image(path, Calibration(channel=channel)).chips[1].data == sky(plane)).all()


def test_a_picture_with_its_colours_last_is_not_read_pixel_by_pixel(tmp_path, monkeypatch):
    path = save(tmp_path / "a.fits", data=np.stack([sky(seed) for seed in range(3)], 2))
    reads, read = [], fits.Section.__getitem__

    def counted(section, key):
        reads.append(key)
        return read(section, key)

    monkeypatch.setattr(fits.Section, "__getitem__", counted)
    read_image(path)
    assert 0 < len(reads) <= len(sky())


def test_a_plane_of_any_cube_has_its_own_errors():
    cube = np.array([sky(seed) for seed in range(5)])
    chip = read_image(cube, Calibration(channel=3, variance=2 * cube)).chips[1]
    assert (chip.data == sky(3)).all()
    assert (chip.noise.stated == 2 * sky(3)).all()
    for image, cause in (cube, "from 0 to 4"), (sky(), "no cube"):
        with pytest.raises(InputError, match=cause):
            read_image(image, Calibration(channel=5))


@pytest.mark.parametrize("star", [galsim.Gaussian(fwhm=1.2), galsim.Moffat(3.5, fwhm=1.2)])
def test_sharp_spots_on_a_grid_are_no_colour_pattern(star, rng):
    places = 20 + 24 * np.indices((4, 4)).reshape(2, -1).T
    assert used(drawn(lambda x, y: star, places, np.full(16, 1e5), 112, rng)).all()
