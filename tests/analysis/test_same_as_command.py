"""The command and the Python functions give the same PSFs, verdicts and tables."""

import gc
import inspect
import json
import weakref
from dataclasses import asdict

import numpy as np
import pytest
import yaml
from astropy.io import fits
from astropy.table import Table

import pixelpsf
from pixelpsf import InputError, fit_image, fit_images, read_psf
from pixelpsf.field.options import Drizzling
from pixelpsf.io.files import bundled_folder
from pixelpsf.prior.storage import save_prior
from pixelpsf.results.job import Job
from tests.field.mosaic.dithers import POINTINGS, distorted, dithered, sources
from tests.field.mosaic.drizzled import drizzled, expose, grid_around
from tests.helpers import assert_within
from tests.plain_camera import PlainCamera

# The command runs in this process, and prints the warnings that Python would raise.
pytestmark = pytest.mark.filterwarnings("always::pixelpsf.errors.PixelPSFWarning")

# On a GPU the command and the library differ by up to 1e-4, which exceeds the tolerances here.
ON_CPU = {"device": "cpu"}
FRAMES = ["jsim01a0q_flt", "jsim01a1q_flt"]
X, Y, ELECTRONS = [45.2, 50.4, 120.7, 140.3], [42.6, 110.8, 40.1, 120.4], [9e4, 5e4, 7e4, 3e4]


@pytest.fixture(scope="module")
def dithers(gaussian_prior, tmp_path_factory):
    """A folder with two exposures, their mosaic, a prior and a table of one target."""
    folder, template = tmp_path_factory.mktemp("dithers"), distorted(gaussian_prior)
    sky, rng = sources(template, X, Y, ELECTRONS), np.random.default_rng(0)
    exposures = dithered(template, POINTINGS[:2])
    exposures = [expose(hdus, gaussian_prior.mean_at, sky, rng) for hdus in exposures]
    for name, hdus in zip(FRAMES, exposures, strict=True):
        hdus.writeto(folder / f"{name}.fits")
    mosaic = drizzled(exposures, grid_around(template, 0.04), Drizzling("square", 0.8))
    mosaic.writeto(folder / "m_drz.fits")
    save_prior(gaussian_prior, folder / "prior.safetensors")
    sky["ra", "dec"][3:].write(folder / "target.csv")
    return folder


@pytest.fixture(scope="module")
def night():
    """Three drifting exposures from an unknown camera, and the stars on the first."""
    camera, rng = PlainCamera(3.0, snr=(300, 3000)), np.random.default_rng(1)
    stars, side = camera.stars(9, rng)
    shifted = [Table({"x": stars["x"] + n, "y": stars["y"] - 2 * n}) for n in range(3)]
    for table in shifted:
        table["flux"] = stars["flux"]
    return [camera.expose(table, side, rng).astype("f4") for table in shifted], stars


def sample(command, *files, **options):
    status, _, errors = command("sample", *files, *(f"{k}={v}" for k, v in options.items()))
    assert status == 0, errors


def assert_same_table(ours, path, frame=None):
    theirs = Table.read(path)
    theirs = theirs[theirs["frame"] == frame] if frame else theirs
    assert (ours.colnames, len(ours) > 0) == (theirs.colnames, True)
    for name in ours.colnames:
        assert ours[name].unit == theirs[name].unit
        if ours[name].dtype.kind == "f":
            # A chi-square is a difference of large numbers, which magnifies float32 rounding.
            rtol = 1e-3 if name.startswith("chi2") else 1e-5
            np.testing.assert_allclose(ours[name], theirs[name], rtol=rtol, err_msg=name)
        else:
            assert ours[name].tolist() == np.ma.filled(theirs[name], "").tolist()


def assert_same_field(field, name, folder):
    stored = json.loads((folder / "summary.json").read_text())["frames"][name]
    ours = asdict(field.verdict)
    assert list(ours.pop("warnings")) == stored.pop("warnings")
    for key, value in stored.items():
        assert ours[key] == (value if isinstance(value, str) else pytest.approx(value, rel=1e-4))
    assert stored["psf_error"] > 0
    assert_within(field.psfs[0].psf, read_psf(folder / f"psfs/{name}_0.fits").psf, 1e-6)


@pytest.mark.parametrize("method", ["joint", "weighted_mean"])
def test_one_frame(command, dithers, tmp_path, method):
    image, name, target = dithers / f"{FRAMES[0]}.fits", FRAMES[0], dithers / "target.csv"
    options = {"prior": dithers / "prior.safetensors", "n_samples": 8, "field": method}
    options |= {"x": 80, "y": 70, "measure": target, "baselines": "moffat"} | ON_CPU
    exports = "[galfit,imfit,kernel,psfex,stdpsf]"
    sample(command, image, output="out", report=False, exports=exports, **options)
    field, out = fit_image(image, **options), tmp_path / "out"

    assert_same_field(field, name, out)
    for table in ("catalog", "comparison", "leave_one_out", "measurements"):
        assert_same_table(getattr(field, table), out / f"{table}.ecsv")
    assert_same_table(field.star_shapes, out / "star_shapes.ecsv")
    assert_same_table(field.measure(Table.read(target)), out / "measurements.ecsv")
    reopened = pixelpsf.open_results(out).field(method=method)
    assert_same_table(reopened.measure(target), out / "measurements.ecsv")

    endings = {"draws": ".fits", "psfex": ".psf"}
    for format in ("draws", "kernel", "galfit", "imfit", "psfex"):
        field.at(80, 70).write(tmp_path / format, format)
        theirs = out / "psfs" / (f"{name}_0" + endings.get(format, f"_{format}.fits"))
        assert fits.FITSDiff(tmp_path / format, theirs, atol=1e-6, rtol=1e-4).identical, format
    for format, file in {"stdpsf": f"{name}_stdpsf.fits", "psfex": f"{name}_chip1.psf"}.items():
        field.export(tmp_path, format)
        assert fits.FITSDiff(tmp_path / file, out / "exports" / file, atol=1e-4).identical, format


@pytest.mark.usefixtures("small_priors")
def test_a_series(command, night, tmp_path):
    (images, stars), out = night, tmp_path / "out"
    files = [tmp_path / f"img_{n}.fits" for n in (9, 10, 11)]
    for file, image in zip(files, images, strict=True):
        fits.writeto(file, image)
    stars["x", "y"][:2].write(targets := tmp_path / "targets.csv")
    options = {"n_samples": 4, "diagnostics": False, "x": 60, "y": 50, "reference": "img_9"}
    sample(command, *files, output=out, measure=targets, **options)
    fields = fit_images(files, measure=targets, **options)

    assert fields.names == ["img_9", "img_10", "img_11"]
    for name, field in zip(fields.names, fields, strict=True):
        assert_same_field(field, name, out)
        assert_same_table(field.catalog, out / "catalog.ecsv", name)
    assert [field.psfs[0].x for field in fields] == pytest.approx([60, 61, 62], abs=0.05)
    assert_same_table(fields.measurements, out / "measurements.ecsv")
    from_arrays = fit_images(images, n_samples=4).measure(stars["x", "y"][:2])
    assert from_arrays["flux"].value == pytest.approx(fields.measurements["flux"].value, rel=1e-4)
    assert from_arrays["relative_flux"].value == pytest.approx(np.ones(6), abs=0.02)


def test_a_mosaic(command, dithers, tmp_path):
    target, out = dithers / "target.csv", tmp_path / "out"
    options = {"prior": dithers / "prior.safetensors", "n_samples": 8, "diagnostics": False}
    options |= {"mosaic": dithers / "m_drz.fits", "psf_at": target, "measure": target} | ON_CPU
    sample(command, dithers / "*_flt.fits", output=out, **options)
    fields = fit_images(dithers / "*_flt.fits", **options)

    assert_same_field(fields.mosaic, "m_drz", out)
    assert pixelpsf.open_results(out).field().verdict.reason == fields.mosaic.verdict.reason
    for table in (fields.measurements, fields.measure(target), fields.mosaic.measure(target)):
        assert_same_table(table, out / "measurements.ecsv")
    assert [field.origin.cards["NEXPOS"][0] for field in fields] == [2, 2]


@pytest.mark.usefixtures("small_priors")
def test_a_series_frees_each_field_without_the_garbage_collector(night):
    images, stars = night
    fields, posteriors = fit_images(images, n_samples=4, diagnostics=False), []
    gc.collect()
    gc.disable()
    try:
        for field in fields:
            field.measure(stars["x", "y"][:1])
            posteriors.append(weakref.ref(field.posterior))
        assert [posterior() is None for posterior in posteriors] == [True, True, False]
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect()
        assert not [each for each in gc.garbage if type(each).__module__.startswith("pixelpsf")]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()
    assert fields[0].verdict.verdict == "yes"


@pytest.mark.usefixtures("small_priors")
def test_a_clouded_frame_keeps_its_place_in_a_series(night, rng):
    images, stars = night
    cloud = rng.normal(160, 8, images[0].shape)
    fields = fit_images([images[0], cloud, images[1]], n_samples=4, diagnostics=False)
    assert [field.verdict.verdict for field in fields] == ["yes", "untested", "yes"]
    with pytest.raises(InputError, match="no stars were found"):
        fields[1].at(50, 50)
    assert fields.measure(stars["x", "y"][:1])["status"].tolist() == ["ok", "clouded", "ok"]


def test_arrays_of_positions_and_the_fwhm(dithers):
    prior = dithers / "prior.safetensors"
    field = fit_image(dithers / f"{FRAMES[0]}.fits", prior=prior, n_samples=4, diagnostics=False)
    both = field.at(np.array([20, 100.5]), [30, 90], chip=1)
    assert_within(both[1].psf, field.at(100.5, 90).psf, 0)
    target = Table.read(dithers / "target.csv")
    (on_sky,) = field.at_sky(target["ra"], target["dec"])
    assert (on_sky.x, on_sky.y) == pytest.approx((X[3], Y[3]), abs=0.01)
    assert (field.at([], []), field.comparison) == ([], None)
    with pytest.raises(InputError, match="x has 2 and y has 3"):
        field.at([1, 2], [1, 2, 3])

    offsets = np.arange(-63, 64) / 4
    gaussian = 0.5 ** ((offsets**2 + offsets[:, None] ** 2) / (2.7 / 2) ** 2)
    assert pixelpsf.PSFDraws(gaussian[None], 10, 1, 0, 0).fwhm == pytest.approx(2.7, rel=0.005)


def test_every_option_of_the_command_is_known_in_python(tmp_path):
    config = yaml.safe_load((bundled_folder("conf") / "sample/config.yaml").read_text())
    options = set(config) - {"defaults", "hydra"}
    assert options - Job.keywords() == {"wandb"}
    in_memory = {
        *inspect.signature(fit_image).parameters,
        *inspect.signature(fit_images).parameters,
    }
    of_a_folder = {"input", "output", "exports", "report", "shard", "n_shards", "wandb"}
    assert options - in_memory == of_a_folder
    with pytest.raises(InputError, match="there is no option n_sample"):
        fit_images([np.ones((9, 9))], n_sample=3)
    with pytest.raises(InputError, match="stars must be a path here"):
        pixelpsf.run("image.fits", tmp_path, stars=[(1, 2)])
