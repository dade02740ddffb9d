import galsim
import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from pixelpsf import Cutout, InputError
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.correlation import resampled_covariance
from pixelpsf.images.cutout import OUTLIER, SATURATED
from pixelpsf.images.noise import pooled_gain
from pixelpsf.images.options import Calibration
from tests.helpers import drawn
from tests.plain_camera import PlainCamera

# White noise smoothed by [1, 2, 1] along each axis is correlated by these at lags -2 to 2.
BINOMIAL = np.outer(*[np.array([1, 4, 6, 4, 1]) / 6] * 2)
SMOOTHING = np.outer([1, 2, 1], [1, 2, 1]) / 16


@pytest.fixture
def starry(rng):
    """Counts with a gain of 2.5, and a sky whose variance is 436 electrons squared."""
    camera = PlainCamera(3.0)
    return camera.expose(*camera.stars(25, rng), rng)


def whole(frame):
    chip = frame.chips[1]
    return chip.patch(tuple(slice(0, side) for side in chip.data.shape))


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e6])
def test_the_sky_noise_is_measured_in_any_unit_despite_stars_and_blank_borders(starry, unit):
    noise = read_frame(np.pad(starry - 160, 70) * unit).noise_summary()
    assert noise.sky_rms / unit == pytest.approx(436**0.5 / 2.5, rel=0.02)
    assert noise.correlation == 0


def test_noise_that_changes_over_the_image_is_followed(rng):
    sigma = np.linspace(1, 3, 600) * np.ones((300, 1))
    variance = whole(read_frame(rng.normal(0, sigma))).variance
    measured = np.sqrt(variance[:, 100:-100].mean(0))
    assert measured == pytest.approx(sigma[0, 100:-100], rel=0.06)


def test_the_correlation_of_a_smoothed_image_is_found(starry):
    frame = read_frame(ndimage.convolve(starry, SMOOTHING))
    assert frame.exposure.resampled
    assert frame.chips[1].noise.correlation == pytest.approx(BINOMIAL, abs=0.03)
    assert frame.noise_summary().sky_rms == pytest.approx(436**0.5 / 2.5 * 6 / 16, rel=0.03)


def test_a_map_that_misses_some_read_noise_is_raised_at_the_sky_alone(rng):
    light = np.zeros((200, 200))
    light[100:104, 100:104] = np.geomspace(1e3, 1e4, 16).reshape(4, 4)
    data = rng.poisson(light + 20) + rng.normal(0, 5, light.shape)
    planes = {"SCI": data, "ERR": np.sqrt(light + 20 + 3**2)}
    frame = read_frame(fits.HDUList([fits.ImageHDU(v, name=k) for k, v in planes.items()]))
    assert whole(frame).variance == pytest.approx(light + 20 + 5**2, rel=0.04)


def test_a_given_error_map_is_kept_with_a_note_if_the_pixels_disagree(rng):
    data = rng.normal(0, 3, (150, 150))
    frame = read_frame(data, Calibration(error=np.ones_like(data)))
    assert np.median(whole(frame).variance) == pytest.approx(1, rel=0.01)
    assert "the sky is 3 times as noisy" in frame.notes[0]
    assert read_frame(data, Calibration(error=np.full_like(data, 3))).notes == ()


def test_a_weight_is_scaled_to_the_pixels(rng):
    weight = np.where(np.arange(300) < 150, 7.0, 28.0) * np.ones((200, 1))
    frame = read_frame(rng.normal(0, 5 / np.sqrt(weight)), Calibration(weight=weight))
    halves = np.split(whole(frame).variance, 2, axis=1)
    assert [half.mean() for half in halves] == pytest.approx([25 / 7, 25 / 28], rel=0.03)


def test_cold_pixels_are_masked_and_noise_is_not(starry):
    starry[5, 7] = starry[100, 20] = -300
    assert np.argwhere(whole(read_frame(starry)).mask == OUTLIER).tolist() == [[5, 7], [100, 20]]


def test_saturation_is_found_without_a_header(starry, rng):
    assert read_frame(starry).chips[1].saturation is None
    ceiling = starry.max() / 3
    flat_field = rng.normal(1, 0.01, starry.shape)
    mask = whole(read_frame(np.minimum(starry, ceiling * flat_field))).mask == SATURATED
    assert mask[starry > ceiling].all()
    assert not mask[starry < 0.7 * ceiling].any()


def test_an_image_without_noise_is_refused():
    image = np.add.outer(np.arange(100.0), np.arange(100.0))
    with pytest.raises(InputError, match="no noise to measure"):
        read_frame(image)


def test_whitening_leaves_unit_noise_despite_masks_and_an_independent_floor(rng):
    mask, floor = rng.random((32, 32)) < 0.15, rng.uniform(0.3, 2, (32, 32))
    smooth = ndimage.convolve(rng.normal(size=(3000, 34, 34)), SMOOTHING[None] * 16 / 6)
    noise = smooth[:, 1:-1, 1:-1] + rng.normal(0, np.sqrt(floor), (3000, 32, 32))
    cutout = Cutout(noise[0], 1 + floor, mask, correlation=BINOMIAL, floor_variance=floor)
    white = cutout.whiten(noise)
    assert white.var() == pytest.approx(1, abs=0.03)
    assert np.abs((white[:, 1:] * white[:, :-1]).mean(0)).max() < 0.08
    # The error of a fitted constant must include the correlation between pixels.
    flat = cutout.whiten(np.ones((32, 32)))
    assert (white @ flat).std() == pytest.approx(np.linalg.norm(flat), rel=0.06)


def test_resampled_covariance_is_that_of_smoothed_noise():
    good = np.pad(np.ones((4, 4), bool), 6)
    covariance = resampled_covariance(good, np.full(good.shape, 2.0), BINOMIAL)
    assert covariance[5].reshape(4, 4) == pytest.approx(2 * BINOMIAL[1:, 1:], abs=0.05)


@pytest.mark.parametrize("phase", [0.3, 0.5])
def test_equal_stars_on_a_grid_are_not_saturated(phase, rng):
    places = 20 + phase + 12 * np.indices((6, 6)).reshape(2, -1).T
    star = galsim.Moffat(3.0, fwhm=2.7)
    image = drawn(lambda x, y: star, places, np.full(36, 1e5), 100, rng)
    assert read_frame(image).chips[1].saturation is None


def test_the_stars_of_many_frames_overrule_a_gain_that_a_bias_level_spoiled(rng):
    errors = rng.uniform(0.2, 0.8, (200, 9))
    stars = 24 * np.exp(rng.normal(0, errors))
    pooled = [pooled_gain(np.full(9, 3.0), *each) for each in zip(stars, errors, strict=True)]
    logs = np.log(pooled) - np.log(24)
    assert abs(logs.mean()) < 0.03
    assert logs.std() < 1.2 * np.mean((errors**-2).sum(1) ** -0.5)


def test_the_median_gain_is_kept_if_the_stars_allow_it(rng):
    gains, errors = np.array([1.9, 2.0, 2.1, 2.0, 9.0]), np.full(5, 0.5)
    pooled = [pooled_gain(gains, 2 * np.exp(rng.normal(0, errors)), errors) for _ in range(200)]
    assert np.isclose(pooled, 2).mean() > 0.9
    assert pooled_gain(gains[:1], np.array([2.5]), errors[:1]) == pytest.approx(1.9)


def test_frames_whose_stars_say_nothing_do_not_dilute_the_pooled_gain():
    stars, errors = np.array([30.0, 200, 210, 190]), np.array([0.2, 1.8, 1.7, 1.9])
    assert pooled_gain(np.full(4, 200.0), stars, errors) == pytest.approx(30)
    assert pooled_gain(np.full(3, 180.0), stars[1:], errors[1:]) == pytest.approx(180)


def test_one_overconfident_frame_does_not_decide_the_pooled_gain():
    stars, errors = np.array([40, 6, 6.5, 5.5, 6, 6]), np.array([0.01, *[0.1] * 5])
    assert pooled_gain(np.ones(6), stars, errors) == pytest.approx(6, rel=0.5)
