"""Whole runs with `mosaic=`."""

import contextlib
import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from pixelpsf import InputError, Sampler, read_psf
from pixelpsf.field.mosaic.model import Registration
from pixelpsf.field.options import Drizzling
from pixelpsf.results.job import Job
from pixelpsf.results.mosaics import read_mosaic
from pixelpsf.results.run import run
from pixelpsf.training.simulation.frames import add_defocus
from tests.field.mosaic.dithers import distorted, dithered, misfit, sources
from tests.field.mosaic.drizzled import drizzled, expose, grid_around, pointed
from tests.helpers import assert_within

SQUARE = Drizzling("square", 0.8)
STARS = [45.2, 122.7, 80.4], [42.6, 50.1, 108.8], [9e4, 5e4, 1.2e5]


def job_in(folder, **options):
    quick = {"n_samples": 16, "sampler": Sampler("gaussian"), "diagnostics": False}
    paths = {"mosaic": folder / "m_drz.fits", "psf_at": folder / "at.csv"}
    return Job(folder / "*_flt.fits", folder / "out", **(quick | paths | options))


def observed(template, prior, target, exposures):
    """Noisy exposures of three stars, and noise-free ones of the target, at different focus."""
    rng, stars = (
        np.random.default_rng(0),
        sources(template, *STARS, chip=template[1].header["CCDCHIP"]),
    )
    truths = [
        add_defocus(lambda *_: prior.mean_at(1, 80, 80), share) for share in (0.02, 0.06, 0.1)
    ]
    noisy = [expose(hdus, truth, stars, rng) for hdus, truth in zip(exposures, truths, strict=True)]
    for hdus in noisy:
        hdus["DQ"].data[:] = rng.choice([0, 16, 4], hdus["DQ"].shape, p=[0.98, 0.01, 0.01])
    return noisy, [
        expose(hdus, truth, target, None) for hdus, truth in zip(noisy, truths, strict=True)
    ]


@pytest.fixture(scope="module")
def sky(prior):
    template = distorted(prior)
    target = sources(template, [84.3], [70.6], 1e4)
    return template, target, *observed(template, prior, target, dithered(template))


def write(folder, exposures, mosaic, target):
    for hdus in exposures:
        hdus.writeto(folder / f"{hdus[0].header['ROOTNAME']}_flt.fits", output_verify="ignore")
    if mosaic is not None:
        mosaic.writeto(folder / "m_drz.fits")
    target["ra", "dec"].write(folder / "at.csv")


def with_headers_off(exposures, errors):
    return [pointed(h, h[0].header["ROOTNAME"], *e) for h, e in zip(exposures, errors, strict=True)]


@pytest.mark.usefixtures("small_priors")
def test_headers_that_were_not_the_drizzled_ones_are_mended_and_all_is_there_later(sky, tmp_path):
    template, target, noisy, clean = sky
    grid = grid_around(template, 0.04)
    given = with_headers_off(noisy, [(0.4, -0.7), (0.43, -0.68), (0.36, -0.72)])
    write(tmp_path, given, drizzled(noisy, grid, SQUARE, dropped=4), target)
    skipped = {"baselines": (), "leave_one_out": False, "report": False}
    job = job_in(tmp_path, n_samples=8, diagnostics=True, **skipped)
    assert run(replace(job, input=tmp_path / "*.fits")).failures == []
    draws = read_psf(job.output / "psfs/m_drz_0.fits")
    assert (draws.x, draws.y) == pytest.approx(np.ravel(grid.project(target["ra"], target["dec"])))
    assert misfit(draws, drizzled(clean, grid, SQUARE, dropped=4)["SCI"].data)[0] < 0.015
    mosaic = read_mosaic(job.output / "mosaics/m_drz.fits")
    assert (mosaic.registration, mosaic.kept_flags & 20) == (Registration.REALIGNED, 16)
    assert [star.chi2 < 2 for star in mosaic.stars] == [True] * 3

    for path in tmp_path.glob("*.fits"):
        path.unlink()
    Table({"x": [draws.x, 60], "y": [draws.y, 60], "frame": ["", "jsim01a1q"]}).write(
        tmp_path / "px.csv"
    )
    later = Job(job.output, tmp_path / "later", psf_at=tmp_path / "px.csv", exports=("stdpsf",))
    assert run(later).failures == []
    assert_within(read_psf(later.output / "psfs/m_drz_0.fits").psf, draws.psf, 1e-6)
    assert fits.getval(later.output / "psfs/jsim01a1q_flt_1.fits", "NSTARS") == 9
    assert fits.getdata(later.output / "exports/m_drz_stdpsf.fits").shape == (25, 101, 101)


@pytest.mark.usefixtures("small_priors")
def test_exposures_that_were_drizzled_out_of_line_blur_the_psf_and_shards_agree(sky, tmp_path):
    template, target, noisy, clean = sky
    grid, errors = grid_around(template, 0.04), [(0.02, 0), (-0.02, 0.015), (0, -0.015)]
    given = with_headers_off(noisy, errors)
    mosaic = drizzled(given, grid, SQUARE, dropped=20)
    mosaic[0].header["OKBITS"] = 32 | 512
    write(tmp_path, given, mosaic, target)
    job = job_in(tmp_path, n_shards=2)
    assert [len(run(replace(job, shard=shard)).psf_files) for shard in (0, 1)] == [0, 1]
    # No pixel has these flags, so the weight map could not have told.
    assert read_mosaic(job.output / "mosaics/m_drz.fits").kept_flags == 32 | 512
    blurred = drizzled(with_headers_off(clean, errors), grid, SQUARE, dropped=20)["SCI"].data
    draws = read_psf(job.output / "psfs/m_drz_0.fits")
    assert misfit(draws, blurred)[0] < 0.015
    assert misfit(draws, drizzled(clean, grid, SQUARE, dropped=20)["SCI"].data)[0] > 0.08


def astrodrizzle(folder, exposures):
    from drizzlepac.astrodrizzle import AstroDrizzle

    folder.mkdir()
    for hdus in exposures:
        hdus.writeto(folder / f"{hdus[0].header['ROOTNAME']}_flt.fits", output_verify="ignore")
    steps = dict.fromkeys(("static", "skysub", "driz_separate", "median", "blot", "driz_cr"), False)
    grid = {"final_wcs": True, "final_scale": 0.03, "final_rot": 0, "final_pixfrac": 0.7}
    with contextlib.chdir(folder), warnings.catch_warnings(action="ignore"):
        AstroDrizzle(
            "*_flt.fits", output="m", build=True, final_bits="16", **steps, **grid, num_cores=1
        )
    return folder / "m_drz.fits"


def test_astrodrizzle_with_real_distortion_a_stale_header_and_a_missing_exposure(
    prior, small_prior_file, reference, tmp_path
):
    with fits.open(reference("iebc17enq_flc.fits")) as real:
        template = fits.HDUList([h.copy() for h in real if h.name not in ("HDRLET", "WCSCORR")])
    for hdu in template[1:4]:
        hdu.data = hdu.data[:150, :170]
    exposures = dithered(template, ((0, 0, 0), (0.17, 0.06, 0), (-0.09, 0.21, 2)))
    for hdus in exposures:
        name = hdus[0].header["ROOTNAME"]
        hdus[0].header["FILENAME"], hdus[1].header["ROOTNAME"] = f"{name}_flt.fits", name
    target = sources(template, [84.3], [70.6], 1e4, chip=2)
    noisy, clean = observed(template, prior, target, exposures)
    mosaic, truth = (astrodrizzle(tmp_path / n, each) for n, each in (("a", noisy), ("b", clean)))
    write(tmp_path, with_headers_off(noisy, [(0, 0), (0.3, 0.1), (0, 0)]), None, target)
    job = job_in(tmp_path, mosaic=mosaic, prior=small_prior_file)
    assert run(job).failures == []
    whole, image = read_psf(job.output / "psfs/m_drz_0.fits"), fits.getdata(truth)
    assert misfit(whole, image)[0] < 0.01

    (tmp_path / "jsim01a2q_flt.fits").unlink()
    two = run(replace(job, input=job.output / "cutouts/*[01]q_flt.fits", output=tmp_path / "two"))
    assert any("stands in: jsim01a2q_flt.fits" in warning for warning in two.summary.warnings)
    partial = read_psf(tmp_path / "two/psfs/m_drz_0.fits")
    spread = np.linalg.norm(partial.psf.std(0)) / np.linalg.norm(partial.image())
    assert misfit(partial, image)[0] < 2 * spread
    assert np.linalg.norm(partial.psf.std(0)) > 1.2 * np.linalg.norm(whole.psf.std(0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"CRVAL2": 40.0}, "does not overlap any of the exposures"),
        ({"FILTER2": "F606W"}, "is in F606W, but the exposures' filter is F814W"),
        ({"CTYPE1": "", "CTYPE2": ""}, "has no WCS"),
    ],
)
def test_a_mosaic_that_is_not_theirs_gets_one_line_before_any_work(sky, tmp_path, change, message):
    template, target, noisy, _ = sky
    header = template[0].header + WCS(template[1].header).to_header(relax=False)
    header.update(change)
    write(tmp_path, noisy[:1], fits.PrimaryHDU(np.ones((150, 170), "f4"), header), target)
    with pytest.raises(InputError, match=rf"m_drz\.fits: .*{message}"):
        run(job_in(tmp_path))
    assert not (tmp_path / "out").exists()
