"""True PSFs through our drizzle, against whole exposures through the library's."""

from dataclasses import replace

import numpy as np
import pytest

from pixelpsf import InputError, PSFDraws, Sampler
from pixelpsf.field.fitting import ExposureStars
from pixelpsf.field.joint import joint_fields
from pixelpsf.field.mosaic.field import MosaicField
from pixelpsf.field.mosaic.model import InputExposure, Mosaic
from pixelpsf.field.options import Drizzling
from pixelpsf.images.reading import describe_image, read_image
from tests.field.mosaic.dithers import distorted, dithered, misfit, sources
from tests.field.mosaic.drizzled import drizzled, expose, grid_around
from tests.helpers import analytic_psf, assert_within

TRUTHS = [lambda *_, w=w: analytic_psf(w, 1.1) for w in (0.7, 0.8, 0.9)]
TIMES = (500, 250, 900)
SQUARE = Drizzling("square", 0.8)
pytestmark = pytest.mark.filterwarnings("ignore:Kernel", "ignore:no stars")


@pytest.fixture(scope="module")
def scene(prior, gaussian_prior):
    """A source on flagged pixels in the first exposure, and on the other chip in the last."""
    template = distorted(prior, (70, 110), (2, 1))
    target = sources(template, [50.3], [40.6], 1.0, chip=2)
    exposures = dithered(template, ((0, 0, 0), (0.17, 0.06, 30), (0.05, -6.1, 0)))
    for index, (hdus, truth, time) in enumerate(zip(exposures, TRUTHS, TIMES, strict=True)):
        hdus[0].header["EXPTIME"], target["electrons"] = time, time
        exposures[index] = expose(hdus, truth, target, None)
        for version in (1, 2):  # Exact zeros would pass for blank pixels.
            science = exposures[index]["SCI", version].data
            science += np.random.default_rng(0).normal(0, 1e-6, science.shape)
    exposures[0]["DQ", 1].data[41, 50:52] = 4096
    exposures[0]["DQ", 1].data[40, 49] = 64
    assert exposures[2]["SCI", 2].data.max() > 50
    chips = [describe_image(hdus).chips for hdus in exposures]
    members = [ExposureStars([], own, truth) for own, truth in zip(chips, TRUTHS, strict=True)]
    with pytest.warns(match="no stars"):
        fields = joint_fields(members, gaussian_prior, 160, sampler=Sampler("gaussian"))
    return exposures, chips, fields, target


def field_on(grid, drizzling, scene):
    exposures, chips, fields, _ = scene
    layers = [InputExposure(str(n), str(n), chips[n], time, time) for n, time in enumerate(TIMES)]
    flags = {str(n): read_image(hdus).flags for n, hdus in enumerate(exposures)}
    return MosaicField(
        norm_radius=10,
        n_stars=0,
        chips={1: grid},
        mosaic=Mosaic("m", describe_image(exposures[0]).exposure, grid, drizzling, layers, 64),
        field_of=lambda name: fields[int(name)],
        flags=flags,
        key="",
    )


def position_on(grid, target):
    return np.ravel(grid.project(target["ra"], target["dec"]))


@pytest.mark.parametrize(
    ("kernel", "pixfrac", "scale"),
    [
        ("square", 0.8, 0.03),
        ("square", 1.0, 0.06),
        ("turbo", 0.7, 0.04),
        ("gaussian", 0.9, 0.04),
        ("lanczos3", 1.0, 0.05),
    ],
)
def test_the_psf_is_what_the_mosaic_holds(scene, kernel, pixfrac, scale):
    exposures, *_, target = scene
    grid, drizzling = grid_around(exposures[0], scale), Drizzling(kernel, pixfrac)
    field, (x, y) = field_on(grid, drizzling, scene), position_on(grid, target)
    draws = PSFDraws(field.expected(x, y)[None, 1:, 1:], field.norm_radius, 1, x, y)
    assert misfit(draws, drizzled(exposures, grid, drizzling)["SCI"].data)[0] < 0.002


def test_a_sample_is_a_pixel_of_a_shifted_mosaic(scene):
    exposures, *_, target = scene
    grid = grid_around(exposures[0], 0.03)
    x, y = position_on(grid, target)
    psf = field_on(grid, SQUARE, scene).expected(x, y)
    for dx, dy in ((0, 0), (1, 2), (3, 1)):
        shifted = replace(grid, wcs=grid.wcs.deepcopy())
        shifted.wcs.wcs.crpix -= np.array([x % 1 + dx / 4, y % 1 + dy / 4])
        star = drizzled(exposures, shifted, SQUARE)["SCI"].data[int(y) - 6 :, int(x) - 6 :][
            :13, :13
        ]
        ours = psf[40 + dy :: 4, 40 + dx :: 4][:13, :13]
        assert np.abs(ours / ours.sum() - star / star.sum()).max() < 0.01 * star.max() / star.sum()


def test_flags_matter_and_the_whole_flux_is_kept(scene):
    exposures, *_, target = scene
    grid = grid_around(exposures[0], 0.03)
    field, position = field_on(grid, SQUARE, scene), position_on(grid, target)
    image = drizzled(exposures, grid, SQUARE)["SCI"].data
    assert (
        misfit(replace(field, flags={name: {} for name in "012"}).at(*position), image)[0] > 0.015
    )
    draws, whole = field.at(*position), scene[2][0].at(50, 40, 2).enclosed
    assert misfit(draws, image)[1] / draws.enclosed == pytest.approx(1 / whole, rel=0.03)


def test_modes_have_the_spread_of_the_draws_and_a_larger_psf_the_same_core(scene):
    exposures, *_, target = scene
    grid = grid_around(exposures[0], 0.04)
    field, position = field_on(grid, SQUARE, scene), position_on(grid, target)
    usual, large = field.at(*position), field.at(*position, size=41)
    assert 0.75 < np.square(usual.modes).sum() / usual.psf.var(0).sum() < 1.2
    assert_within(large.psf[:, 18:-18, 18:-18], usual.psf, 1e-5)
    assert large.outside < usual.outside


def test_a_position_that_no_exposure_covers_is_refused_and_a_grid_passes_over_it(scene):
    grid = grid_around(scene[0][1], 0.05)
    field = field_on(grid, SQUARE, scene)
    with pytest.raises(InputError, match="no exposure covers"):
        field.at(0, 0)
    assert np.isfinite(field.to_photutils().data).all()
