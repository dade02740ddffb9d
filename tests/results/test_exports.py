"""Each export, drawn by the real tool, against our own model of a star."""

from dataclasses import replace

import galsim
import galsim.des
import numpy as np
import pytest
from astropy.io import fits
from photutils.psf import GriddedPSFModel
from scipy.optimize import least_squares

from pixelpsf import infer_field, read_psf
from pixelpsf.inference.forward import render
from pixelpsf.results.exports import write_psfex, write_psfex_at, write_stdpsf
from pixelpsf.results.fits_files import Origin, write_psf
from pixelpsf.simulation.stars import simulate_star
from pixelpsf.templates.stdpsf import read_grid

PHASES = [(0, 0), (0.5, 0.5), (0.13, -0.37), (-0.29, 0.07)]
ORIGIN = Origin("frame", "moment", "cubic", 0, "0" * 64, 10.0)
PIXELS = np.arange(-10, 11)


@pytest.fixture(scope="module")
def field(prior):
    rng = np.random.default_rng(0)
    cutouts = [
        replace(
            simulate_star(prior.mean_at(chip, 900, 900), 1e5, rng)[0], chip=chip, corner=(900, 900)
        )
        for chip in (1, 2)
    ]
    return infer_field(cutouts, prior, shape=(2048, 4096), n_samples=8)


@pytest.fixture(scope="module")
def draws(field):
    return field.at(1000.3, 700.8, 1)


def assert_matches(draw_star, psf):
    """`draw_star(dx, dy)` is a 21x21 unit star, offset from the middle pixel."""

    def ours(dx, dy):
        return render(np.pad(psf, (1, 0), "edge"), dx, dy)[6:27, 6:27]

    for phase in PHASES:
        theirs = draw_star(*phase)
        assert np.abs(theirs - ours(*phase)).max() < 0.01 * ours(*phase).max()
        assert theirs.sum() == pytest.approx(ours(*phase).sum(), rel=0.005)
        fit = least_squares(
            lambda p, star: (p[2] * ours(*p[:2]) - star).ravel(), [*phase, 1], args=[theirs]
        )
        assert fit.x == pytest.approx([*phase, 1], abs=0.005)


def in_photutils(model, x, y):
    return lambda dx, dy: model.evaluate(*np.meshgrid(x + PIXELS, y + PIXELS), 1, x + dx, y + dy)


@pytest.mark.parametrize("draw", [None, 3])
def test_photutils(draws, draw):
    assert_matches(in_photutils(draws.to_photutils(draw), 50, 60), draws.image(draw))


def test_photutils_grid(field):
    assert_matches(in_photutils(field.to_photutils(2), 2559, 512), field.at(2559, 512, 2).image())


@pytest.mark.parametrize("draw", [None, 3])
def test_galsim_with_its_default_drawing(draws, draw):
    psf = draws.to_galsim(draw, pixel_scale=0.05)
    assert_matches(
        lambda *xy: psf.drawImage(nx=21, ny=21, scale=0.05, offset=xy).array, draws.image(draw)
    )


@pytest.mark.filterwarnings("ignore:Input PSF model has at least one negative")
@pytest.mark.parametrize("draw", [None, 3])
def test_lenstronomy(draws, draw):
    from lenstronomy.Data.pixel_grid import PixelGrid
    from lenstronomy.Data.psf import PSF
    from lenstronomy.ImSim.Numerics.point_source_rendering import PointSourceRendering

    grid = PixelGrid(21, 21, np.eye(2), -10, -10)
    renderer = PointSourceRendering(grid, None, PSF(**draws.to_lenstronomy(draw)))
    assert_matches(lambda x, y: renderer.point_source_rendering([x], [y], [1.0]), draws.image(draw))


@pytest.mark.parametrize(("chip", "detector_id"), [(2, 1), (1, 2)])
def test_the_stdpsf_grid(tmp_path, field, prior, chip, detector_id):
    write_stdpsf(field, prior.layout, ORIGIN, {}, path := tmp_path / "grid.fits")
    model = GriddedPSFModel.read(path, detector_id=detector_id, format="stdpsf")
    assert_matches(in_photutils(model, 1023, 511), field.at(1023, 511, chip).image())
    assert read_grid(path).layout == prior.layout


def from_psfex(path, x, y):
    model, position = galsim.des.DES_PSFEx(str(path)), galsim.PositionD(x + 1, y + 1)
    # GalSim rescales a PSFEx model to unit flux over its whole array.
    psf = model.getPSF(position) * (model.getPSFArray(position).sum() / 16)
    return lambda *xy: psf.drawImage(nx=21, ny=21, scale=1, offset=xy, method="no_pixel").array


def test_the_psfex_model_of_one_position(tmp_path, draws):
    write_psfex_at(draws, 2, ORIGIN, {}, path := tmp_path / "here.psf")
    assert_matches(from_psfex(path, 5, 5), draws.image())


def test_the_psfex_model_of_a_chip(tmp_path, field):
    write_psfex(field, 1, ORIGIN, {}, path := tmp_path / "chip.psf")
    print(fits.getval(path, "FITERR"))
    for x, y in ((1500, 700), (3300, 1500)):
        assert_matches(from_psfex(path, x, y), field.at(x, y, 1).image())


def test_the_psf_file_and_its_kernel(tmp_path, draws):
    write_psf(draws, ORIGIN, {}, path := tmp_path / "psf.fits")
    assert (read_psf(path).psf == draws.psf).all()
    header, kernel = fits.getheader(path), fits.getdata(path, "KERNEL")
    assert (header["PSFCEN"], header["OVERSAMP"], header["PIXINCL"]) == (63, 4, True)
    stars = render(np.pad(draws.psf, ((0, 0), (1, 0), (1, 0))), 0, 0)[:, 1:, 1:]
    stars /= stars.sum((1, 2), keepdims=True)
    assert kernel == pytest.approx(stars.mean(0), abs=1e-7)
    assert fits.getdata(path, "KERNEL_VARIANCE") == pytest.approx(stars.var(0, ddof=1), rel=1e-3)
