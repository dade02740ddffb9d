import numpy as np
import pytest
from astropy.table import Table

from pixelpsf import sample_posterior
from pixelpsf.analysis.stars import find_stars, user_prior
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.cutout import NEIGHBOUR, OUTLIER, SATURATED, STRAY_LIGHT
from pixelpsf.psf.grid import FINE
from pixelpsf.scene.options import Selection
from pixelpsf.training.simulation.frames import FrameContents, add_defocus, add_star, simulate_frame
from pixelpsf.training.simulation.stars import SKY, add_noise
from tests.helpers import nearest, small_frame


@pytest.fixture
def select(tmp_path, small_prior):
    def run(hdus, listed=None, **options):
        hdus.writeto(tmp_path / "a.fits", overwrite=True)
        table = listed and Table(
            rows=[(1, *map(float, xy)) for xy in listed], names=("chip", "x", "y")
        )
        frame = read_frame(tmp_path / "a.fits")
        return find_stars(frame, user_prior(small_prior, "given"), Selection(**options), table)[0]

    return run


@pytest.fixture
def scene(prior, rng):
    """A frame with stars at given (x, y, electrons), and extra electrons in given pixels."""

    def make(*stars, psf=None, hits=()):
        hdus, _ = small_frame(prior, stars=0)
        image = np.full(hdus["SCI"].shape, SKY)
        for star in stars:
            add_star(image, prior.mean_at(1, 50, 50) if psf is None else psf, *star)
        for x, y, electrons in hits:
            image[y, x] += electrons
        counts, variance = add_noise(image, rng)
        hdus["SCI"].data, hdus["ERR"].data = counts, np.sqrt(variance)
        return hdus

    return make


def fit_of(cutout, prior):
    return sample_posterior(cutout, prior, sampler="gaussian").summary()


def test_stars_are_kept_and_impostors_named(select, prior):
    contents = FrameContents((400, 400), (2, 1), stars=20, galaxies=12, pairs=6, cosmic_rays=200)
    hdus, truth = simulate_frame(add_defocus(prior.mean_at, 0.04), contents, 5)
    found = select(hdus).candidates
    statuses = {kind: [] for kind in ("star", "galaxy", "pair")}
    for source in truth:
        match = nearest(found[found["chip"] == source["chip"]], source["x"], source["y"])
        if np.hypot(match["x"] - source["x"], match["y"] - source["y"]) < 3:
            statuses[source["kind"]].append(match["status"])
    assert statuses["star"].count("ok") >= 18
    assert np.count_nonzero(found["status"] == "ok") == statuses["star"].count("ok")
    assert statuses["galaxy"].count("extended") >= 8
    assert statuses["pair"].count("blend") >= 4
    assert np.count_nonzero(found["status"] == "cosmic_ray") > 150


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_blank_chip_has_no_candidates(select, prior, value):
    hdus, truth = small_frame(prior, chips=(2, 1), stars=4)
    hdus["SCI", 1].data[:] = hdus["ERR", 1].data[:] = value
    found = select(hdus).candidates
    assert found["chip"].tolist() == [1] * np.count_nonzero(truth["chip"] == 1)


def test_a_star_three_pixels_from_the_edge(select, scene, prior):
    (cutout,) = select(scene((3.2, 50.3, 5e4))).cutouts.values()
    fit = fit_of(cutout, prior)
    assert fit["n_pixels"] == 32 * 19
    assert (fit["x"], fit["y"]) == pytest.approx((3.2, 50.3), abs=0.03)
    assert abs(fit["flux"] * 500 - 5e4) < 3 * 500 * fit["flux_err"]


def test_equal_stars_on_either_side_of_saturation_agree(select, scene, prior):
    cutouts = select(scene((40, 50, 1.8e5), (100.5, 50.5, 1.8e5))).cutouts.values()
    assert [np.count_nonzero(cutout.mask & SATURATED) for cutout in cutouts] in ([1, 0], [0, 1])
    assert [500 * fit_of(cutout, prior)["flux"] for cutout in cutouts] == pytest.approx(
        [1.8e5] * 2, rel=0.02
    )


def test_neighbours_and_cosmic_rays_stay_out_of_the_psf(select, scene, prior):
    hits = [(55, 45, 900), (56, 45, 700), (46, 52, 3000)]
    hdus = scene((50.2, 49.9, 3e4), (59, 56, 6e4), (31.5, 48, 1e5), hits=hits)
    (cutout,) = select(hdus, [(51.5, 48.6)]).cutouts.values()
    assert cutout.centre == (50, 50)
    assert cutout.mask[22, 25] == NEIGHBOUR
    assert all(cutout.mask[y - 34, x - 34] == STRAY_LIGHT for x, y, _ in hits)
    fit = fit_of(cutout, prior)
    assert fit["flux"] * 500 == pytest.approx(3e4, rel=0.025)
    assert fit["chi2"] / fit["n_pixels"] < 1.15


def test_a_stars_own_spikes_and_ring_are_never_masked(select, scene, prior):
    spikes = (
        5
        * np.exp(-0.5 * ((np.abs(FINE.offsets) - np.abs(FINE.offsets[:, None])) / 0.8) ** 2)
        * (FINE.radii > 6)
    )
    ring = np.exp(-0.5 * ((FINE.radii - 4) / 0.5) ** 2)
    psf = FINE.normalise(prior.mean_psf * (1 + spikes + ring), 10)
    (cutout,) = select(scene((60.3, 50.4, 6e5), psf=psf), [(60, 50)]).cutouts.values()
    assert not (cutout.mask & (NEIGHBOUR | STRAY_LIGHT)).any()
    # The tip of a spike that the library lacks may pass for a faint source.
    assert cutout.neighbours.sum() < 1e-3 * cutout.data.sum()
    assert not cutout.neighbours[FINE.central].any()


def test_listed_stars_keep_their_order_and_get_reasons(select, scene):
    hdus = scene((40, 40, 5e4), (100, 70, 5e4), (103, 70, 3e4))
    hdus["DQ"].data[75:105, 10:40] = 4
    listed = [(41, 39), (100, 70), (80, 20), (400, 20), (40, 41), (25, 90)]
    found = select(hdus, listed).candidates
    assert found["status"].tolist() == [
        "ok",
        "ok",
        "no_star",
        "off_frame",
        "duplicate",
        "too_few_pixels",
    ]
    assert found["note"].tolist()[:2] == ["", "blend"]


def test_max_stars_keeps_the_brightest_isolated_ones(select, scene):
    found = select(scene((30, 30, 5e3), (80, 30, 9e4), (120, 80, 4e4)), max_stars=2).candidates
    assert [nearest(found, x, y)["status"] for x, y in ((30, 30), (80, 30), (120, 80))] == [
        "not_selected",
        "ok",
        "ok",
    ]


@pytest.mark.parametrize("separation", [1.8, 2.3, 2.8, 3.2])
def test_a_lone_close_pair_is_no_star(select, scene, separation):
    step = separation * np.exp(1j * separation)
    found = select(scene((60.2, 50.4, 3e4), (60.2 + step.real, 50.4 + step.imag, 1.5e4))).candidates
    assert set(found["status"]) == {"blend"}


def test_a_quasar_with_a_host_is_flagged_among_stars(select, scene, prior):
    hdus = scene(*((x, y, 5e4) for x in (25, 75, 125) for y in (25, 80)))
    disc = np.exp(-1.678 * np.hypot(*(np.indices(hdus["SCI"].shape) - [[[80]], [[75]]])) / 2.5)
    hdus["SCI"].data += 1.2e4 * disc / disc.sum()
    found = select(hdus).candidates
    assert nearest(found, 75, 80)["status"] == "extended"
    assert np.count_nonzero(found["status"] == "ok") == 5


def test_a_dead_pixel_in_a_stars_core_is_masked(select, scene, prior):
    hdus = scene((50.2, 49.9, 8e4))
    hdus["SCI"].data[50, 51] = SKY
    (cutout,) = select(hdus).cutouts.values()
    assert cutout.mask[16, 17] == OUTLIER
    assert fit_of(cutout, prior)["flux"] * 500 == pytest.approx(8e4, rel=0.02)
