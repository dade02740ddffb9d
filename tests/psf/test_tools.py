"""A star and a galaxy in each fitting tool, against GalSim's through a known optical PSF."""

import logging
from functools import cache

import galsim
import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage, signal

from pixelpsf import InputError, PSFDraws
from pixelpsf.psf.exports import exporter

SIDE, MIDDLE, RADIUS = 21, 10, 2.0
# The brightness at the half-light radius of an exponential disc of unit flux.
BRIGHTNESS = 0.083686 / RADIUS**2
OFFSETS = [(0, 0), (0.5, 0.5), (0.13, -0.37)]
SAMPLINGS = pytest.mark.parametrize("oversampling", [4, 2, 1])
pytestmark = pytest.mark.filterwarnings("ignore:Input PSF model has at least one negative")


def optics(oversampling):
    """As sharp as ACS/WFC's at 4x, and changed by any flip or turn."""
    core = galsim.Gaussian(fwhm=1.5).shear(g1=0.1, g2=0.05)
    lobe = galsim.Gaussian(fwhm=2).shift(1.5, -0.5)
    return (0.8 * core + 0.2 * lobe).dilate(4 / oversampling)


@cache
def known(oversampling):
    epsf = galsim.Convolve(optics(oversampling), galsim.Pixel(1))
    image = epsf.drawImage(nx=63, ny=63, scale=1 / oversampling, method="sb").array
    return PSFDraws(image[None], 10, 1, 0, 0, oversampling, enclosed=0.9)


def assert_draws(tool, oversampling, radius):
    """`tool(dx, dy)` is a unit source of half-light `radius`, offset from the middle pixel."""
    source = galsim.Exponential(half_light_radius=radius) if radius else galsim.DeltaFunction()
    seen = galsim.Convolve(source, optics(oversampling))
    for offset in OFFSETS:
        truth = seen.drawImage(nx=SIDE, ny=SIDE, scale=1, offset=offset).array
        drawn = tool(*offset)
        assert np.abs(drawn - truth).max() < 0.01 * truth.max()
        assert drawn.sum() == pytest.approx(truth.sum(), rel=0.005)


def in_lenstronomy(options, image=None):
    from lenstronomy.Data.imaging_data import ImageData
    from lenstronomy.Data.psf import PSF
    from lenstronomy.ImSim.image_model import ImageModel
    from lenstronomy.LightModel.light_model import LightModel
    from lenstronomy.PointSource.point_source import PointSource

    image = np.zeros((SIDE, SIDE)) if image is None else image
    grid = {"ra_at_xy_0": -MIDDLE, "dec_at_xy_0": -MIDDLE, "transform_pix2angle": np.eye(2)}
    return ImageModel(
        ImageData(image, noise_map=np.ones_like(image), **grid),
        PSF(**options),
        lens_light_model_class=LightModel(["SERSIC"]),
        point_source_class=PointSource(["UNLENSED"]),
        kwargs_numerics={
            "supersampling_factor": 7,
            "supersampling_convolution": True,
            "supersampling_kernel_size": 13,
        },
    )


def point(x, y, flux=1.0):
    return [{"ra_image": [x], "dec_image": [y], "point_amp": [flux]}]


@SAMPLINGS
def test_lenstronomy(oversampling):
    model = in_lenstronomy(known(oversampling).to_lenstronomy())
    disc = {"amp": BRIGHTNESS, "R_sersic": RADIUS, "n_sersic": 1}
    assert_draws(lambda x, y: model.point_source(point(x, y)), oversampling, 0)
    assert_draws(
        lambda x, y: model.lens_surface_brightness([disc | {"center_x": x, "center_y": y}]),
        oversampling,
        RADIUS,
    )


@pytest.fixture(scope="module")
def uncertain():
    """Draws that differ in width along x, and in their flux within the array."""
    widths = np.linspace(0.5, 1.5, 5)
    psfs = [ndimage.gaussian_filter1d(known(4).image(), width) for width in widths]
    return PSFDraws(1.3 * np.array(psfs), 10, 1, 0, 0)


def test_lenstronomys_error_map_is_the_scatter_of_the_stars_that_it_draws(uncertain):
    star = point(2, -3, 500.0)
    stars = [in_lenstronomy(uncertain.to_lenstronomy(k)).point_source(star) for k in range(5)]
    model = in_lenstronomy(uncertain.to_lenstronomy(error_map=True), np.mean(stars, 0))
    _, added = model.error_response(None, star, None)
    scatter = np.var(stars, 0, ddof=1)
    assert added == pytest.approx(scatter, abs=0.02 * scatter.max())


def test_lenstronomy_gets_an_error_map_only_on_request(uncertain):
    assert set(uncertain.to_lenstronomy()) == {
        "psf_type",
        "kernel_point_source",
        "point_source_supersampling_factor",
        "kernel_point_source_normalisation",
    }
    with pytest.raises(InputError, match="not both"):
        uncertain.to_lenstronomy(0, error_map=True)
    with pytest.raises(InputError, match="two draws"):
        known(4).to_lenstronomy(error_map=True)


@pytest.fixture
def ap():
    import astrophot

    # Importing it adds a handler that would print into other tests' output.
    logging.getLogger().removeHandler(astrophot.config.out_handler)
    return astrophot


def in_astrophot(ap, psf, kind, data=None, **parameters):
    data = np.zeros((SIDE, SIDE)) if data is None else data
    target = ap.TargetImage(data=data, variance=np.ones_like(data), crpix=(MIDDLE, MIDDLE), psf=psf)
    return ap.Model(model_type=kind, target=target, **parameters)


@SAMPLINGS
def test_astrophot(ap, oversampling):
    psf = known(oversampling).to_astrophot()
    disc = {"q": 1, "PA": 0, "Re": RADIUS, "Ie": BRIGHTNESS}
    for kind, radius, parameters in (
        ("point model", 0, {"flux": 1.0}),
        ("exponential galaxy model", RADIUS, disc),
    ):

        def draw(*centre, kind=kind, parameters=parameters):
            return in_astrophot(ap, psf, kind, center=centre, **parameters)().data.numpy()

        assert_draws(draw, oversampling, radius)


def test_astrophot_fits_the_modes_under_their_prior(ap, uncertain):
    """The problem is linear, so its posterior is known."""
    flux, mode = 100.0, uncertain.modes[0]
    draws = PSFDraws(uncertain.psf, 10, 1, 0, 0, modes=mode[None])
    star, change = (np.pad(flux * image[3::4, 3::4], 3) for image in (draws.image(), mode))
    psf = draws.to_astrophot(modes=True)
    model = in_astrophot(ap, psf, "point model", star + 2 * change, center=(0, 0), flux=flux)
    model.center.to_static()
    model.flux.to_static()
    ap.fit.LM(model, constraint=psf.prior(model), verbose=0).fit()
    information = (change**2).sum()
    assert 0.3 < information < 10
    assert psf.weights.value.item() == pytest.approx(2 * information / (1 + information), rel=0.05)
    assert psf.weights.uncertainty.item() == pytest.approx((1 + information) ** -0.5, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"draw": 0, "modes": True}, "not both"), ({"upsample": 2.5}, "upsample must be a whole")],
)
def test_astrophot_options_are_checked(ap, options, message):
    with pytest.raises(InputError, match=message):
        known(4).to_astrophot(**options)


def export(folder, tool, draws):
    draws.write(path := folder / f"frame_0{exporter(tool).ENDING}", tool)
    return path


@SAMPLINGS
@pytest.mark.parametrize(("tool", "usage"), [("galfit", "E) "), ("imfit", "--overpsf_scale ")])
def test_a_fine_image_is_right_when_convolved_and_binned(tmp_path, oversampling, tool, usage):
    path = export(tmp_path, tool, known(oversampling))
    if tool == "imfit" and oversampling > 1:
        path = tmp_path / "frame_0_imfit_overpsf.fits"
    kernel, header = fits.getdata(path, header=True)
    factor, cells = header["OVERSAMP"], 3 * SIDE * header["OVERSAMP"]
    assert factor == oversampling
    assert f"{usage}{factor}" in str(header["COMMENT"]) or (tool, factor) == ("imfit", 1)

    def binned(fine):
        pixels = fine.reshape(3 * SIDE, factor, -1, factor).sum((1, 3))
        return pixels[SIDE:-SIDE, SIDE:-SIDE]

    def star(x, y):
        shifted = galsim.InterpolatedImage(galsim.Image(kernel.astype(float), scale=1))
        options = {"scale": 1, "offset": (x * factor, y * factor), "method": "no_pixel"}
        return binned(shifted.drawImage(nx=cells, ny=cells, **options).array)

    def galaxy(x, y):
        disc = galsim.Exponential(half_light_radius=RADIUS).shift(x, y)
        fine = disc.drawImage(nx=cells, ny=cells, scale=1 / factor).array
        return binned(signal.fftconvolve(fine, kernel, "same"))

    assert_draws(star, oversampling, 0)
    assert_draws(galaxy, oversampling, RADIUS)


def test_a_plain_image_says_what_its_unit_sum_means(tmp_path, uncertain):
    draws = PSFDraws(uncertain.psf, 10, 1, 0, 0, enclosed=0.7)
    kernel, header = fits.getdata(export(tmp_path, "imfit", draws), header=True)
    assert kernel * 1.3 == pytest.approx(draws.image()[3::4, 3::4], abs=1e-4)
    assert (header["OVERSAMP"], header["PIXINCL"], header["PSFCEN"]) == (1, True, 7)
    assert [header["NORMFRAC"], header["FLUXOUT"]] == pytest.approx([1 / 1.3, 0.09], abs=1e-3)


@SAMPLINGS
def test_imfit(tmp_path, oversampling):
    pyimfit = pytest.importorskip("pyimfit")
    psf = fits.getdata(export(tmp_path, "imfit", known(oversampling))).astype(float)
    regions = [
        pyimfit.MakePsfOversampler(fits.getdata(fine).astype(float), oversampling, (1, SIDE) * 2)
        for fine in tmp_path.glob("*_overpsf.fits")
    ]
    disc = {"PA": 0, "ell": 0, "n": 1, "I_e": BRIGHTNESS, "r_e": RADIUS}
    # In an oversampled region it averages a point source's cells, where it should add them.
    star = {"I_tot": oversampling**2}
    for name, radius, parameters in (("PointSource", 0, star), ("Sersic", RADIUS, disc)):

        def draw(x, y, name=name, parameters=parameters):
            lines = [f"X0 {MIDDLE + 1 + x}", f"Y0 {MIDDLE + 1 + y}", f"FUNCTION {name}"]
            lines += [f"{key} {value}" for key, value in parameters.items()]
            model = pyimfit.Imfit(pyimfit.parse_config(lines), psf, subsampling=not regions)
            blank = np.ones((SIDE, SIDE))
            model.loadData(blank, error=blank, psf_oversampling_list=regions)
            return model.getModelImage(newParameters=model.getRawParameters())

        assert_draws(draw, oversampling, radius)
