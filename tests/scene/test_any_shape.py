"""Stars that are far from round, drawn by GalSim and measured as a user would."""

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy import ndimage

from pixelpsf import open_results
from pixelpsf.analysis.stars import find_stars, reuse_stars
from pixelpsf.images.calibration import read_frame
from pixelpsf.scene.options import Selection
from tests.helpers import drawn, small_frame

pytestmark = pytest.mark.usefixtures("small_builds", "small_image_priors")
SEEING = galsim.Moffat(3.5, fwhm=2.6)


def trail(length, degrees):
    return galsim.Convolve(SEEING, galsim.Box(length, 0.01).rotate(degrees * galsim.degrees))


def ring(radius):
    hole = galsim.TopHat(0.4 * radius, flux=0.16)
    return galsim.Convolve(SEEING, (galsim.TopHat(radius) - hole).withFlux(1))


def corners(x, y):
    """Twice as wide in the corners as in the middle, and stretched away from it."""
    dx, dy = np.array([x, y]) / 100 - 1.4
    outward, angle = (dx**2 + dy**2) / 2, np.arctan2(dy, dx) * galsim.radians
    return SEEING.dilate(0.9 * (1 + outward)).shear(g=0.1 * outward, beta=angle)


SHAPES = {
    "long trail": lambda x, y: trail(18, 115),
    "wide ring": lambda x, y: ring(12),
    "guiding jump": lambda x, y: 0.6 * SEEING.shift(-2, 1.2) + 0.4 * SEEING.shift(3, -1.8),
    "soft corners": corners,
}


def stars(shape, rng):
    places = 40 + 200 / 3 * np.indices((4, 4)).reshape(2, -1).T
    places += rng.uniform(-3, 3, places.shape)
    flux = rng.uniform(1e5, 4e5, len(places))
    return drawn(shape, places, flux, 280, rng), places, flux


@pytest.mark.filterwarnings("ignore:left out of the joint field")
@pytest.mark.parametrize("shape", SHAPES)
def test_stars_of_any_shape_are_ok_and_their_total_fluxes_right(shape, command, tmp_path, rng):
    image, places, flux = stars(SHAPES[shape], rng)
    fits.writeto(tmp_path / "a.fits", image)
    Table(places[::5], names=("x", "y")).write(tmp_path / "a.csv")
    quick = "experiment=quick", "sampler=gaussian", "leave_one_out=false", "n_samples=8"
    assert command("sample", "a.fits", "measure=a.csv", *quick, "output=out")[0] == 0
    results = open_results(tmp_path / "out")
    assert len(results.dataset("a").cutouts) == len(places)
    measured = Table.read(tmp_path / "out/measurements.ecsv")
    ratios = measured["flux"].value / measured["enclosed"].value / flux[::5]
    common = (ratios.max() + ratios.min()) / 2
    assert ratios == pytest.approx(common, rel=0.04)
    assert common == pytest.approx(1, abs=0.05)


def test_trailed_stars_overrule_a_known_cameras_prior(prior, tmp_path):
    def trailed(*place):
        return ndimage.uniform_filter1d(prior.mean_at(*place), 29, axis=1)

    hdus, truth = small_frame(prior, psf_at=trailed, shape=(160, 200), stars=6)
    hdus.writeto(tmp_path / "a.fits")
    dataset, chosen = find_stars(read_frame(tmp_path / "a.fits"), "auto", Selection())
    assert len(dataset.cutouts) == len(truth)
    assert "the stars do not fit acs_wfc_f814w" in dataset.notes[-1]
    assert np.corrcoef(chosen.mean_psf.ravel(), trailed(1, 100, 80).ravel())[0, 1] > 0.99
    assert reuse_stars(dataset, "auto", None)[1].sha256 == chosen.sha256


def test_a_bad_amplifier_gives_no_false_stars_and_costs_no_others(rng):
    image, places, _ = stars(lambda x, y: SEEING, rng)
    # A jump in the bias, ten times the noise, and banding.
    image[140:, 140:] += 900 + rng.normal(0, 150, (140, 140)) + rng.normal(0, 60, (140, 1))
    dataset, _ = find_stars(read_frame(image), "auto", Selection())
    found = np.array([cutout.centre for cutout in dataset.cutouts.values()])
    gaps = np.linalg.norm(found[:, None] - places, axis=2)
    assert gaps.min(1).max() < 1
    assert gaps.min(0)[places.min(1) < 140].max() < 1
