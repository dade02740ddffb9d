import galsim
import numpy as np
import pytest
from astropy.stats import mad_std
from scipy import signal
from scipy.spatial import KDTree

from pixelpsf.analysis.stars import find_stars
from pixelpsf.images.calibration import read_frame
from pixelpsf.psf.grid import FINE
from pixelpsf.scene import candidates
from pixelpsf.scene.canvas import Canvas, whole_chips
from pixelpsf.scene.options import Selection
from pixelpsf.scene.psf_model import PSF
from pixelpsf.scene.scene import Scene
from pixelpsf.scene.selection import select_stars
from tests.helpers import crowd, drawn, initial_psf

pytestmark = pytest.mark.usefixtures("small_builds")
STAR = galsim.Moffat(3.5, fwhm=2.4).shear(g1=0.1, g2=-0.15)


def true_psf():
    """GalSim's ePSF of `STAR`."""
    samples = galsim.Convolve(STAR, galsim.Pixel(1)).drawImage(
        nx=129, ny=129, scale=0.25, method="sb", dtype=float
    )
    return PSF(FINE, samples.array[None, :-1, :-1])


def test_stars_and_their_slopes_are_galsims(rng):
    def expected(x, y):
        return STAR.drawImage(nx=13, ny=13, scale=1, offset=(x, y), dtype=float).array

    phases = rng.uniform(-0.5, 0.5, (4, 2))
    places = np.column_stack([np.ones(4), phases + 40])
    images = true_psf().stars(places, 6, ((0, 0), (1, 0), (0, 1)))
    for (x, y), (star, across, up) in zip(phases, images.swapaxes(0, 1), strict=True):
        assert star == pytest.approx(expected(x, y), abs=1e-4)
        assert across == pytest.approx(
            (expected(x - 0.01, y) - expected(x + 0.01, y)) / 0.02, abs=5e-4
        )
        assert up == pytest.approx((expected(x, y - 0.01) - expected(x, y + 0.01)) / 0.02, abs=5e-4)


@pytest.fixture(scope="module")
def crowded():
    """A star in every 45 pixels, most of them faint."""
    rng = np.random.default_rng(0)
    places, flux = (
        rng.uniform(0, 179, (720, 2)),
        np.minimum(600 / rng.uniform(size=720) ** 1.3, 3e5),
    )
    return drawn(lambda x, y: STAR, places, flux, 180, rng), places, flux


def test_a_crowd_is_fitted_to_the_noise(crowded):
    image, places, flux = crowded
    frame = read_frame(image)
    scene = Scene.empty(
        Canvas.from_regions(frame, whole_chips(frame), 16), true_psf(), np.ones((1, 1))
    )
    for _ in range(4):
        scene = scene.detect_and_fit()
    # Sources within about a FWHM of each other are fitted as one.
    merged = (np.linalg.norm(places[:, None] - places, axis=2) < 3) @ flux
    bright = (flux > 1e4) & (merged < 1.02 * flux) & (np.abs(places - 90) < 85).all(1)
    gaps, found = KDTree(scene.coords[:, 1:]).query(places[bright])
    assert (len(gaps) > 30, np.quantile(gaps, 0.9) < 0.2) == (True, True)
    assert np.median(np.abs(scene.flux[found] * scene.canvas.unit / flux[bright] - 1)) < 0.02
    residual = scene.residual[scene.good] * scene.canvas.unit / np.sqrt(image.ravel())
    assert mad_std(residual) < 1.3


def test_a_crowds_cutouts_hold_one_star_each(crowded):
    image, places, flux = crowded
    dataset, _ = find_stars(read_frame(image), "auto", Selection())
    assert len(dataset.cutouts) >= 20
    misfits = []
    for cutout in dataset.cutouts.values():
        star = np.hypot(*(places - cutout.centre).T).argmin()
        alone = STAR.drawImage(nx=33, ny=33, scale=1, offset=places[star] - cutout.centre).array
        used = cutout.good & FINE.central
        left = (cutout.data - cutout.neighbours - flux[star] * alone[:-1, :-1])[used]
        misfits.append(np.mean((left - np.median(left)) ** 2 / cutout.variance[used]))
    assert np.median(misfits) < 2


def test_a_large_frame_is_fitted_only_around_its_best_stars(monkeypatch):
    image, truth = crowd(2.5, stars=30)
    monkeypatch.setattr(candidates, "MAX_FITTED_PIXELS", 10_000)
    frame = read_frame(image)
    expected = initial_psf(frame)
    found = select_stars(frame, expected, Selection(max_stars=3)).candidates
    assert np.isfinite(found["sky"]).sum() == 12
    stars = found[found["status"] == "ok"]
    gaps, same = KDTree(np.column_stack([truth["x"], truth["y"]])).query(
        np.column_stack([stars["x"], stars["y"]])
    )
    assert (len(stars), gaps.max() < 0.1) == (3, True)
    assert stars["flux"].value == pytest.approx(truth["flux"][same].value, rel=0.04)


@pytest.mark.parametrize("finder", ["matched", "iraf"])
def test_either_finder_finds_every_star_and_says_what_it_does(finder):
    image, truth = crowd(2.5, stars=9)
    said = []
    dataset, _ = find_stars(
        read_frame(image), "auto", Selection(finder=finder), progress=said.append
    )
    found = dataset.candidates[list(dataset.cutouts)]
    assert np.sort(found["x"].value) == pytest.approx(np.sort(truth["x"].value), abs=0.1)
    assert all(any(word in stage for stage in said) for word in ("finding", "fitting", "noise"))


@pytest.mark.parametrize("side", [5, 61])
def test_stamped_and_fourier_convolutions_of_the_sources_agree(side, rng):
    positions, flux = rng.uniform(0, [39, 29], (60, 2)), rng.uniform(1, 9, 60)
    sky, kernel = np.zeros((30, 40), np.float32), rng.uniform(0, 1, (side, side))
    scene = Scene(None, None, None, sky, positions, flux, flux > 0)
    points = np.histogram2d(
        *positions.T[::-1], (30, 40), [(-0.5, 29.5), (-0.5, 39.5)], weights=flux
    )
    expected = signal.convolve2d(points[0], kernel)[side // 2 :, side // 2 :][:30, :40]
    assert scene.convolve_sources(kernel) == pytest.approx(expected, abs=1e-3)
