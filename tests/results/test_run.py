import errno
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from pixelpsf import InputError, PixelPSFWarning, Sampler, open_results, read_psf
from pixelpsf.analysis import checks, sampling
from pixelpsf.images.options import Calibration
from pixelpsf.psf.grid import FINE
from pixelpsf.psf.layout import GridLayout
from pixelpsf.results.folder import Inputs
from pixelpsf.results.job import Job
from pixelpsf.results.opening import start_folder, store_prior
from pixelpsf.results.run import run
from pixelpsf.results.store import open_analysis
from pixelpsf.training.simulation.frames import FrameContents, simulate_frame
from tests.helpers import assert_within, crowd, nearest, ok_rows, small_frame, threads, write_grid

QUICK = {"n_samples": 4, "baselines": (), "leave_one_out": False, "report": False}
QUICK["sampler"] = Sampler("gaussian")


@pytest.fixture
def auto_job(tmp_path, prior):
    """A job that chooses its own prior, on a frame of three stars."""
    small_frame(prior)[0].writeto(tmp_path / "a_flt.fits")
    return Job(tmp_path / "a_flt.fits", tmp_path / "out", **QUICK)


@pytest.fixture
def job(auto_job, small_prior_file):
    return replace(auto_job, prior=small_prior_file)


@pytest.fixture(scope="module")
def finished_folder(tmp_path_factory, prior, small_prior_file):
    """The results of `job`, which tests only read or copy."""
    folder = tmp_path_factory.mktemp("finished")
    small_frame(prior)[0].writeto(folder / "a_flt.fits")
    run(Job(folder / "a_flt.fits", folder / "out", prior=small_prior_file, **QUICK))
    return folder / "out"


@pytest.fixture
def finished(job, finished_folder):
    """That job, once it has run."""
    shutil.copytree(finished_folder, job.output)
    return job


@pytest.fixture
def from_cutouts(job, finished_folder):
    """That job, with its stars already found."""
    return replace(job, input=finished_folder / "cutouts")


def numbers(folder, *names):
    return ok_rows(folder)[names or ("x", "y", "flux", "flux_err", "chi2")].as_array().tolist()


def test_a_cutout_dataset_and_a_renamed_frame_give_the_same_stars(finished, tmp_path):
    job = finished
    shutil.copy(job.input, tmp_path / "#NGC 104 ü.FIT")
    for name, source in {"b": job.output / "cutouts", "c": tmp_path / "#NGC 104 ü.FIT"}.items():
        run(replace(job, input=source, output=tmp_path / name))
        assert numbers(tmp_path / name) == numbers(job.output)
        assert numbers(tmp_path / name, "ra", "dec") == numbers(job.output, "ra", "dec")


def test_a_subarray_has_the_draws_of_its_detector_position(job, tmp_path, prior):
    hdus, truth = small_frame(prior, shape=(160, 200), stars=1, seed=3)
    hdus.writeto(job.input, overwrite=True)
    left, bottom = (int(truth[axis][0]) - 25 for axis in "xy")
    assert min(left, bottom) > 0
    for hdu in hdus[1:]:
        hdu.data = hdu.data[bottom:, left:]
        hdu.header.update(LTV1=-left, LTV2=-bottom)
    hdus.writeto(tmp_path / "sub.fits")
    run(job)
    run(replace(job, input=tmp_path / "sub.fits", output=tmp_path / "sub"))
    (whole,), (part,) = ok_rows(job.output), ok_rows(tmp_path / "sub")
    assert (part["x"] + left, part["y"] + bottom, part["flux"]) == pytest.approx(
        (whole["x"], whole["y"], whole["flux"]), rel=1e-6
    )


def test_draws_do_not_depend_on_the_order_of_the_stars(job, tmp_path, prior):
    _, truth = small_frame(prior)
    for name, rows in {"forward": truth, "backward": truth[:0:-1]}.items():
        rows["x", "y"].write(tmp_path / f"{name}.csv")
        run(replace(job, stars=tmp_path / f"{name}.csv", output=tmp_path / name))
    assert numbers(tmp_path / "backward") == numbers(tmp_path / "forward")[:0:-1]


def test_two_threads_give_the_stars_and_the_psf_of_one(job, tmp_path, prior):
    small_frame(prior, cosmic_rays=10)[0].writeto(job.input, overwrite=True)
    (tmp_path / "at.csv").write_text("x,y\n50,50\n")
    one = replace(job, psf_at=tmp_path / "at.csv", baselines=("template",), leave_one_out=True)
    two = replace(one, output=tmp_path / "two")
    run(one)
    with threads(2):
        run(two)
    for name, label in {"catalog": "status", "comparison": "method", "leave_one_out": "id"}.items():
        first, second = (Table.read(each.output / f"{name}.ecsv") for each in (one, two))
        assert second[label].tolist() == first[label].tolist()
        np.testing.assert_allclose(second["flux"], first["flux"], rtol=1e-4)
    assert len(ok_rows(two.output)) == 3
    first, second = (read_psf(each.output / "psfs/a_flt_0.fits").psf for each in (one, two))
    assert_within(second, first, 1e-4 * first.max())


def test_other_results_are_never_mixed_or_overwritten(finished, tmp_path, prior):
    job = finished
    before = (job.output / "catalog.ecsv").read_bytes()
    shutil.copy(job.input, tmp_path / "b.fits")
    with pytest.raises(InputError, match="other n_samples, seed"):
        run(replace(job, seed=1, n_samples=5))
    with pytest.raises(InputError, match="another input"):
        run(replace(job, input=tmp_path / "b.fits"))
    small_frame(prior, seed=1)[0].writeto(job.input, overwrite=True)
    with pytest.raises(InputError, match="has changed since"):
        run(job)
    assert (job.output / "catalog.ecsv").read_bytes() == before
    (job.output / "run.json").unlink()
    with pytest.raises(InputError, match=r"already holds catalog\.ecsv"):
        run(job)


def test_a_full_disk_leaves_whole_files_and_the_run_resumes(
    from_cutouts, finished_folder, monkeypatch
):
    job, write = from_cutouts, fits.HDUList.writeto

    def until_full(self, path, **options):
        if list(job.output.glob("stars/*.fits")):
            path.write_bytes(b"SIMPLE")
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, path, **options)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(fits.HDUList, "writeto", until_full)
        run(job)
    (finished,) = (job.output / "stars").iterdir()
    written = finished.stat().st_mtime_ns
    run(job)
    assert finished.stat().st_mtime_ns == written
    assert numbers(job.output) == numbers(finished_folder)


def test_a_bad_star_is_flagged_and_the_run_goes_on(from_cutouts, monkeypatch):
    sample, calls = sampling.sample_posterior, []

    def second_fails(*arguments, **options):
        calls.append(None)
        if len(calls) == 2:
            raise np.linalg.LinAlgError("singular")
        return sample(*arguments, **options)

    monkeypatch.setattr(sampling, "sample_posterior", second_fails)
    assert run(from_cutouts).failures == []
    catalog = open_results(from_cutouts.output).catalog
    assert catalog["status"].tolist() == ["ok", "failed", "ok"]
    assert catalog["note"][1] == "singular"


def test_psfs_are_asked_for_later_by_pixel_or_on_the_sky(finished, tmp_path):
    job = finished
    stamps = {path: path.stat().st_mtime_ns for path in job.output.glob("stars/*")}
    star = ok_rows(job.output)[:1]
    star["x", "y"].write(tmp_path / "pixels.csv")
    Table({"ra": [10.0, star["ra"][0]], "dec": [10.0, star["dec"][0]]}).write(tmp_path / "sky.csv")
    job.input.unlink()
    later = Job(job.output, job.output, psf_at=tmp_path / "pixels.csv", exports=("stdpsf", "psfex"))
    assert run(later).failures == []
    assert {path.name for path in job.output.glob("exports/a*")} == {
        "a_flt_stdpsf.fits",
        "a_flt_chip1.psf",
    }
    assert (job.output / "exports/photutils/a_flt/STDPSF_ACSWFC_F814W.fits").exists()
    with pytest.warns(PixelPSFWarning, match="answered another request"):
        outcome = run(replace(later, psf_at=tmp_path / "sky.csv", exports=()))
    assert outcome.failures[0].endswith("no frame of the run holds row 0")
    by_pixel, by_sky = (
        read_psf(job.output / "psfs.1/a_flt_0.fits"),
        read_psf(job.output / "psfs/a_flt_1.fits"),
    )
    assert_within(by_sky.psf, by_pixel.psf, 1e-6)
    in_python = open_results(job.output, job.device).field().at_sky(star["ra"][0], star["dec"][0])
    assert_within(in_python.psf, by_pixel.psf, 1e-6)
    assert stamps == {path: path.stat().st_mtime_ns for path in job.output.glob("stars/*")}


def test_a_folder_that_is_read_again_says_which_options_it_does_not_use(finished):
    job = finished
    before = numbers(job.output)
    with pytest.warns(PixelPSFWarning, match="keeps its own n_samples, seed; "):
        run(replace(job, input=job.output, n_samples=8, seed=1))
    assert numbers(job.output) == before


def test_a_library_of_another_detector_gets_a_warning(from_cutouts, tmp_path):
    grid = write_grid(tmp_path / "ir.fits", GridLayout((-1, 506, 1013), (-1, 506, 1013)))
    with pytest.warns(PixelPSFWarning, match="is a WFC3/IR grid, but the frame is ACS/WFC"):
        run(replace(from_cutouts, library=grid, diagnostics=False))


def test_a_library_serves_the_template_baseline_and_missing_programs_are_reported(
    finished, grid_file, monkeypatch
):
    monkeypatch.setenv("PATH", "")
    job = replace(finished, baselines=("template", "psfex"))
    notes = " ".join(run(job).overview.remarks)
    assert "PSFEx are not installed" in notes
    own = Table.read(job.output / "comparison.ecsv")
    assert own["method"].tolist() == ["posterior", "template"] * 3
    run(replace(job, library=grid_file))
    assert (Table.read(job.output / "comparison.ecsv")["chi2"] > 1.2 * own["chi2"])[1::2].all()


def test_a_prior_that_does_not_suit_the_frame_gets_warnings(finished, tmp_path, prior):
    job, suited = finished, run(finished)
    assert list(suited.overview.remarks) == ["the frame is simulated"]
    assert suited.summary.warnings == []
    lumpy = FINE.normalise(
        prior.mean_psf * (1 + 0.3 * np.cos(3 * FINE.offsets) * np.cos(4 * FINE.offsets[:, None])),
        10,
    )
    hdus, truth = simulate_frame(
        lambda *_: lumpy, FrameContents((110, 150), (1,), 3, electrons=(9e4, 1e5)), 0
    )
    hdus[0].header["FILTER2"] = "F435W"
    hdus.writeto(job.input, overwrite=True)
    truth["x", "y"].write(tmp_path / "stars.csv")
    outcome = run(
        replace(job, prior="acs_wfc_f814w", output=tmp_path / "other", stars=tmp_path / "stars.csv")
    )
    notes = " ".join(outcome.summary.warnings)
    assert "the prior is for filter F814W, but the frame is F435W" in notes
    assert "the prior does not fit these stars" in notes


def test_real_acs_stars_are_found_and_fitted_to_the_noise(auto_job, reference):
    run(replace(auto_job, input=reference("j94f05bgq_wfc_sci_100x100.fits.gz")))
    for x, y in ((65, 8), (80, 8), (15, 52)):
        star = nearest(ok_rows(auto_job.output), x, y)
        assert (star["chip"], star["x"], star["y"]) == pytest.approx((2, x, y), abs=1)
        assert 0.75 < star["chi2_central"] / star["n_central"] < 1.25


@pytest.mark.usefixtures("small_priors")
def test_a_folder_of_mixed_cameras_and_units_runs_at_once(auto_job, tmp_path, small_prior):
    header = fits.Header({"BUNIT": "MJy/sr"})
    fits.writeto(tmp_path / "ground.fits", crowd(2.7, stars=4)[0] / 1e4, header)
    fits.writeto(tmp_path / "starless.fits", crowd(2.7, galaxies=16)[0])
    fits.writeto(tmp_path / "cube.fits", np.ones((4, 40, 40)).cumsum(1))
    (tmp_path / "at.csv").write_text("x,y\n50,50\n")
    log, stages = [], []
    job = replace(auto_job, input=tmp_path, psf_at=tmp_path / "at.csv", report=True)
    cube, starless = run(job, stages.append, log=log.append).failures
    assert "cube.fits" in cube
    assert starless.startswith("starless: no stars were found")
    assert {"a_flt: finding sources", "ground: sampling star 4 of 4"} < set(stages)
    assert log[0].startswith("a_flt: prior: acs_wfc_f814w. The shipped")
    assert log[2].startswith("ground: prior: generic_fwhm_2.")
    assert "generic family around the stars" in (job.output / "report.html").read_text("utf-8")
    stars, results = ok_rows(job.output), open_results(job.output)
    assert stars["flux_unit"].tolist() == ["electron / s"] * 3 + ["MJy / sr"] * 4
    assert results.prior_of("a_flt").sha256 == small_prior.sha256
    with fits.open(job.output / f"stars/{stars['id'][-1]}.fits") as star:
        assert star[0].header["PRIORSHA"] == results.prior_of("ground").sha256 != small_prior.sha256
        assert star["DATA"].header["BUNIT"] == "MJy/sr"
    later = results.field("ground").at(50, 50).psf
    assert_within(later, read_psf(job.output / "psfs/ground_0.fits").psf, 1e-6)
    again = run(replace(auto_job, input=job.output / "cutouts", output=tmp_path / "again"))
    assert again.overview.stars["flux"].tolist() == stars["flux"].tolist()


def test_a_frame_that_gets_its_stars_later_joins_its_group(finished):
    shutil.copy(finished.output / "cutouts/a_flt.fits", later := finished.output / "b_flt.fits")
    results = replace(open_results(finished.output), inputs=Inputs({}, [["a_flt", "b_flt"]]))
    frames = open_analysis(results, ["a_flt", "b_flt"], finished)
    assert list(frames["a_flt"].group.names) == ["a_flt"]
    later.rename(results.paths("b_flt").dataset)
    assert (
        list(frames["b_flt"].group.names) == list(frames["a_flt"].group.names) == ["a_flt", "b_flt"]
    )


def test_a_folder_refuses_a_changed_weight_map(job, tmp_path):
    fits.writeto(weight := tmp_path / "w.fits", fits.getdata(job.input, "ERR") ** -2)
    job = replace(job, calibration=Calibration(weight=f"{weight}[0]"), diagnostics=False)
    assert run(job).summary.frames["a_flt"].n_stars == 3
    fits.writeto(weight, np.ones_like(fits.getdata(weight)), overwrite=True)
    with pytest.raises(InputError, match="other calibration"):
        run(job)


def test_a_shard_that_starts_late_leaves_the_prior_that_another_stored(auto_job, small_prior):
    sources = {"a_flt": auto_job.input}
    store_prior(start_folder(auto_job, sources, [], []), small_prior)
    late = start_folder(auto_job, sources, [], [])
    assert late.prior.sha256 == small_prior.sha256


def test_a_second_run_with_another_table_is_refused_while_the_first_is_at_work(finished, tmp_path):
    for name, row in {"a": "50,50", "b": "70,60"}.items():
        (tmp_path / f"{name}.csv").write_text(f"x,y\n{row}\n")
    first, refusals = replace(finished, psf_at=tmp_path / "a.csv"), []

    def meanwhile(stage):
        if "fitting the PSF" not in stage:
            return
        with pytest.raises(InputError, match="another run with different options") as refusal:
            run(replace(first, psf_at=tmp_path / "b.csv"))
        refusals.append(refusal)

    run(first, meanwhile)
    assert refusals and read_psf(first.output / "psfs/a_flt_0.fits").x == 50
    (first.output / ".running").mkdir()
    (first.output / ".running/killed.run").touch()  # No process holds its lock.
    with pytest.warns(PixelPSFWarning, match="answered another request"):
        run(replace(first, psf_at=tmp_path / "b.csv"))
    assert not (first.output / ".running").exists()


def test_each_field_of_a_folder_has_its_own_verdict(finished):
    tested, errors = replace(finished, leave_one_out=True), {}
    for method in ("joint", "weighted_mean"):
        errors[method] = run(replace(tested, method=method)).summary.frames["a_flt"].psf_error
    assert errors["joint"] != pytest.approx(errors["weighted_mean"], rel=0.05)
    for method, error in errors.items():
        verdict = open_results(finished.output, finished.device).field(method=method).verdict
        assert verdict.psf_error == pytest.approx(error, rel=1e-4)


def test_a_quick_run_has_a_catalogue_and_the_verdict_of_a_full_one(job, monkeypatch, prior):
    monkeypatch.setattr(checks, "_MAX_REDUCED_CHI2", 0.1)  # So that the prior seems not to fit.
    job = replace(job, leave_one_out=True)
    quick = run(replace(job, diagnostics=False))
    assert "the prior does not fit these stars" in quick.summary.warnings[0]
    assert not list(job.output.glob("stars")) + list(job.output.glob("comparison.ecsv"))
    catalog, truth = open_results(job.output).catalog, small_frame(prior)[1]
    for x, y, flux in truth["x", "y", "flux"]:
        assert nearest(catalog, x, y)["flux"] == pytest.approx(flux, rel=0.03)
    with pytest.raises(InputError, match="after a quick run"):
        open_results(job.output).posterior(catalog["id"][0])
    full = replace(job, output=job.output.with_name("full"))
    assert run(full).summary == quick.summary
    assert open_results(full.output).catalog.colnames == catalog.colnames


def test_the_verdict_says_when_its_test_leaves_out_the_network(from_cutouts, tmp_path):
    job = replace(from_cutouts, prior="acs_wfc_f814w", leave_one_out=True, diagnostics=False)
    for sampler, said in {"moment": True, "gaussian": False}.items():
        outcome = run(replace(job, sampler=Sampler(sampler), output=tmp_path / sampler))
        assert ("your PSFs also use its network" in outcome.summary.reason) == said


def test_a_library_that_is_replaced_gives_new_psfs(from_cutouts, grid_file, tmp_path):
    library = shutil.copy(grid_file, tmp_path / "library.fits")
    job = replace(from_cutouts, library=library, diagnostics=False, x=50, y=50)
    run(job)
    before = fits.getdata(job.output / "a_flt_psf.fits")
    with fits.open(library, mode="update") as hdus:
        hdus[0].data = hdus[0].data ** 0.9
    with pytest.warns(PixelPSFWarning, match="answered another request"):
        run(job)
    run(replace(job, output=tmp_path / "fresh"))
    after, fresh = (fits.getdata(f / "a_flt_psf.fits") for f in (job.output, tmp_path / "fresh"))
    assert_within(after, fresh, 1e-7)
    assert np.abs(after - before).max() > 1e-5
