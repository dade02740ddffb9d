"""Frames whose one bright star is easily misjudged."""

import galsim
import numpy as np
import pytest
from astropy.io import fits

from pixelpsf import Sampler
from pixelpsf.analysis.checks import frame_notes
from pixelpsf.analysis.stars import find_stars
from pixelpsf.images.calibration import read_frame
from pixelpsf.scene.options import Selection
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


def test_faint_galaxies_do_not_outvote_a_real_star_that_the_prior_fits_poorly(reference):
    data, header = fits.getdata(reference("a2744_f105w.fits.gz"), header=True)
    del header["PA_V3"], header["EXPEND"]  # The roll that remains is wrong by a quarter turn.
    dataset, _ = find_stars(read_frame(fits.PrimaryHDU(data, header)), "auto", Selection())
    assert nearest(dataset.candidates, 300, 204)["status"] == "ok"
