import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.utils.masked import Masked
from astropy.wcs import WCS
from scipy import ndimage

from pixelpsf import Cutout, InputError, PixelPSFWarning
from tests.images.images import tangent_plane

SHAPE = (150, 150)
RATE = units.electron / units.s


def exposure(density=0.001, brightest=1e5, seed=0):
    """Return an image in electrons and its variance: undersampled stars on a sky of 60."""
    rng = np.random.default_rng(seed)
    points = (rng.random(SHAPE) < density) * brightest * np.exp(rng.uniform(-6, 0, SHAPE))
    expected = 60 + ndimage.gaussian_filter(points, 0.6)
    return rng.poisson(expected).astype(float), expected


def test_a_position_may_come_from_a_wcs_or_have_a_unit():
    wcs = WCS(fits.Header(tangent_plane()))
    x, y = wcs.world_to_pixel(wcs.pixel_to_world(40.2, 70.7))
    for place in (x, y), (x * units.pix, y * units.pix), (np.int16(40), np.float32(70.7)):
        assert Cutout.from_image(*exposure(), *place, size=np.array(32)).corner == (24, 55)


def test_the_variance_is_converted_to_the_datas_unit():
    data, variance = exposure()
    given = data * RATE, (variance * RATE**2).to((units.electron / units.min) ** 2)
    for cutout in Cutout.from_image(*given, 16, 16), Cutout(*(a[:32, :32] for a in given)):
        assert type(cutout.data) is type(cutout.variance) is np.ndarray
        np.testing.assert_allclose(cutout.data, data[:32, :32])
        np.testing.assert_allclose(cutout.variance, variance[:32, :32])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"x": 3 * units.deg}, "x must be a plain number or in pix, not in deg"),
        ({"y": np.array([3.0, 4.0])}, "y must be one finite number"),
        ({"y": np.ma.masked}, "y must be one finite number"),
        ({"variance": 8 * RATE}, "not the square of"),
        ({"variance": "high"}, "not an array of real numbers"),
        ({"size": 33}, "size must be one of"),
    ],
)
def test_arguments_of_the_wrong_kind_are_refused(change, cause):
    data, variance = exposure()
    with pytest.raises(InputError, match=cause):
        Cutout.from_image(**{"data": data * RATE, "variance": variance, "x": 9, "y": 9} | change)


@pytest.mark.parametrize("kind", [np.ma.array, Masked])
@pytest.mark.parametrize("name", ["data", "variance", "mask"])
def test_a_masked_array_keeps_its_mask(kind, name):
    planes = dict(zip(("data", "variance", "mask"), (*exposure(), np.zeros(SHAPE)), strict=True))
    hidden = np.zeros(SHAPE, bool)
    hidden[20, 18] = True
    planes[name] = kind(planes[name], mask=hidden)
    assert np.argwhere(Cutout.from_image(**planes, x=16, y=16).mask).tolist() == [[20, 18]]


@pytest.mark.parametrize(("power", "seconds"), [(0.5, 1), (0.5, 8), (0.5, 400), (-1, 1), (-1, 400)])
def test_a_sigma_or_a_weight_is_not_taken_for_a_variance_in_silence(power, seconds):
    data, variance = exposure()
    with pytest.warns(PixelPSFWarning, match="the noise is not as stated"):
        Cutout.from_image(data / seconds, (variance / seconds**2) ** power, 70, 70)


def test_a_variance_of_one_number_is_tested_against_the_pixels(rng):
    with pytest.warns(PixelPSFWarning, match=r"the pixels scatter 3\.\d times"):
        Cutout.from_image(rng.normal(0, 10, SHAPE), 10, 70, 70)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["crowded", "bright", "drizzled", "sloping"])
def test_honest_variances_pass(kind):
    data, variance = exposure(*{"crowded": (0.1,), "bright": (0.003, 1e9)}.get(kind, ()))
    if kind == "drizzled":  # Drizzle weights give the variance before smoothing.
        data = ndimage.uniform_filter(data, 2)
    if kind == "sloping":
        data += 30 * np.arange(150)
    for side in 32, 150:
        Cutout.from_image(data[:side, :side], variance[:side, :side], side / 2, side / 2)
