import galsim
import numpy as np
import pytest
from astropy.table import Table

from pixelpsf.images.calibration import read_frame
from pixelpsf.scene.candidates import coords_of
from pixelpsf.scene.fitting import InitialPSF
from pixelpsf.scene.options import Selection
from pixelpsf.scene.seed import default_sharpness_limits, find_seed
from pixelpsf.scene.selection import select_stars
from tests.helpers import crowd, drawn, initial_psf


def stellar_fwhm(frame, listed=None):
    """Of the PSF that the scene ends with."""
    if (
        seed := find_seed(
            frame, default_sharpness_limits(frame), listed and coords_of(listed), None
        )
    ) is None:
        return None
    selected = select_stars(frame, InitialPSF.from_seed(seed, frame, None), Selection(), listed)
    psf = selected.population.scene.psf.denoised()
    return psf.psf_grid.fwhm(psf.mean)


def fwhm_with_the_pixel(fwhm):
    star = galsim.Convolve(galsim.Moffat(3.0, fwhm=fwhm), galsim.Pixel(1))
    return star.calculateFWHM(scale=0.02 * fwhm)


@pytest.mark.parametrize("fwhm", [1.0, 2.5, 6.0, 12.0])
def test_the_width_of_stars_from_undersampled_to_wide(fwhm):
    image, _ = crowd(fwhm, stars=9)
    assert stellar_fwhm(read_frame(image)) == pytest.approx(fwhm_with_the_pixel(fwhm), rel=0.06)


def widths(**contents):
    return [stellar_fwhm(read_frame(crowd(2.5, **contents, seed=seed)[0])) for seed in range(8)]


def test_a_few_stars_are_found_among_more_galaxies_and_many_cosmic_rays():
    found = [fwhm for fwhm in widths(stars=8, galaxies=40, rays=300) if fwhm]
    assert len(found) >= 7
    assert found == pytest.approx([fwhm_with_the_pixel(2.5)] * len(found), rel=0.06)


def test_galaxies_and_cosmic_rays_are_seldom_taken_for_stars():
    assert widths(galaxies=40, rays=100).count(None) >= 7


def test_one_star_is_enough_and_listed_stars_need_no_locus():
    assert stellar_fwhm(read_frame(crowd(4.0, stars=1)[0])) == pytest.approx(4.1, rel=0.05)
    image, truth = crowd(4.0, stars=1, galaxies=30, seed=1)
    listed = Table({"chip": [1], "x": truth["x"][:1] + 1, "y": truth["y"][:1]})
    assert stellar_fwhm(read_frame(image), listed) == pytest.approx(4.1, rel=0.05)


def test_blank_sky_has_no_stars(rng):
    assert stellar_fwhm(read_frame(rng.normal(size=(200, 200)))) is None


@pytest.mark.parametrize(
    ("spacing", "fwhm", "jitter", "flux_range"),
    [(12, 1.2, 1, 1), (12, 2.7, 1, 1), (24, 2.7, 2, 1), (24, 2.7, 1, 10), (24, 5.0, 0, 1)],
)
def test_neighbours_on_a_grid_are_no_part_of_the_psf(spacing, fwhm, jitter, flux_range, rng):
    places = 20.3 + spacing * np.indices((6, 6)).reshape(2, -1).T
    places += rng.uniform(-jitter, jitter, places.shape)
    flux = 1e5 * flux_range ** rng.random(36)
    star = galsim.Moffat(3.0, fwhm=fwhm)
    frame = read_frame(drawn(lambda x, y: star, places, flux, 40 + 5 * spacing, rng))
    expected = initial_psf(frame)
    selected = select_stars(frame, expected, Selection())
    assert selected.candidates["status"].tolist() == ["ok"] * 36
    psf = selected.population.scene.psf
    assert psf.psf_grid.fwhm(psf.mean) == pytest.approx(fwhm_with_the_pixel(fwhm), rel=0.06)


def test_a_second_image_that_all_stars_have_is_part_of_the_psf(rng):
    star = galsim.Moffat(3.0, fwhm=2.5)
    double = star + 0.4 * star.shift(8, 0)
    places = 30 + 50 * np.indices((3, 3)).reshape(2, -1).T + rng.uniform(-4, 4, (9, 2))
    frame = read_frame(drawn(lambda x, y: double, places, np.full(9, 1e5), 160, rng))
    psf = initial_psf(frame).psf
    pixels = psf.kernel()
    row, column = np.unravel_index(pixels.argmax(), pixels.shape)
    assert pixels[row, column + 8] / pixels.max() == pytest.approx(0.4, abs=0.05)


def test_a_group_of_stars_needs_only_even_odds():
    def seed_among_galaxies(stars):
        image, truth = crowd(1.5, stars=stars, galaxies=16 - stars, seed=4)
        frame = read_frame(image)
        return find_seed(frame, default_sharpness_limits(frame), None, None), truth

    assert seed_among_galaxies(3)[0] is None
    seed, truth = seed_among_galaxies(4)
    assert 0 < seed.log_odds < 1
    assert np.sort(seed.stars["place"][:, 1]) == pytest.approx(np.sort(truth["x"][:4]), abs=0.2)
