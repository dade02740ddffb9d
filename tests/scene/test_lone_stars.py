"""Frames whose one bright star is easily misjudged."""

import galsim
import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from pixelpsf import Sampler
from pixelpsf.analysis.checks import frame_notes
from pixelpsf.analysis.stars import find_stars, user_prior
from pixelpsf.images.calibration import read_frame
from pixelpsf.scene.options import Selection
from pixelpsf.training.simulation.frames import add_star
from tests.helpers import drawn, nearest

pytestmark = pytest.mark.usefixtures("small_builds", "small_image_priors")


def test_a_saturated_core_that_dips_is_saturated_and_a_defocused_ring_is_not(rng):
    light = drawn(lambda *_: galsim.Moffat(3, fwhm=3), [(60.2, 59.9)], [3e6], 120, rng)
    # Each pixel has its own full well, and loses what it gathers before its first read.
    image = np.minimum(light, rng.normal(2e4, 700, light.shape)) - 0.035 * light
    dataset, prior = find_stars(read_frame(image), "auto", Selection())
    assert nearest(dataset.candidates, 60, 60)["status"] == "saturated"
    assert "the bright stars are saturated" in frame_notes(dataset, prior, Sampler())[-1]

    ring = galsim.Convolve(
        galsim.Gaussian(fwhm=2), galsim.TopHat(6) - galsim.TopHat(2.4, flux=0.16)
    )
    image = drawn(lambda *_: ring, [(60.2, 59.9)], [1e6], 120, rng)
    assert read_frame(image).chips[1].saturation is None


def test_faint_galaxies_do_not_outvote_one_bright_star(small_prior, rng):
    light, psf = np.full((260, 260), 100.0), small_prior.mean_psf
    add_star(light, ndimage.gaussian_filter(psf, (1.1, 0)), 130.3, 129.8, 1e6)
    for x, y in 25 + 42 * np.indices((6, 6)).reshape(2, -1).T:
        add_star(light, ndimage.gaussian_filter(psf, rng.uniform(0.5, 3.5, 2)), x, y, 900)
    frame = read_frame(rng.poisson(light.clip(0)).astype(float))
    dataset, _ = find_stars(frame, user_prior(small_prior, "given"), Selection())
    assert nearest(dataset.candidates, 130, 130)["status"] == "ok"


def test_faint_galaxies_do_not_outvote_a_real_star_that_the_prior_fits_poorly(reference):
    data, header = fits.getdata(reference("a2744_f105w.fits.gz"), header=True)
    del header["PA_V3"], header["EXPEND"]  # The roll that remains is wrong by a quarter turn.
    dataset, _ = find_stars(read_frame(fits.PrimaryHDU(data, header)), "auto", Selection())
    assert nearest(dataset.candidates, 300, 204)["status"] == "ok"
