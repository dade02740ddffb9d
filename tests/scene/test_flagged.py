from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from pixelpsf import InputError, Sampler
from pixelpsf.analysis import checks
from pixelpsf.analysis.checks import frame_notes
from pixelpsf.analysis.stars import find_stars, user_prior
from pixelpsf.images.calibration import Calibration, read_frame
from pixelpsf.images.dataset import PriorUsed, read_dataset, write_dataset
from pixelpsf.scene.flagged import flagged_cores
from pixelpsf.scene.options import Selection
from tests.helpers import crowd, nearest, small_frame
from tests.images.images import ACS, NIRCAM, extension


def cores(shape, stars, radius=2):
    rows, columns = np.indices(shape)
    return np.any([np.hypot(columns - x, rows - y) < radius for x, y in stars["x", "y"]], axis=0)


@pytest.fixture(scope="module")
def scene():
    return crowd(2.7, stars=6)


def flagged(scene, cards, flag, n_stars=6, **options):
    image, truth = scene
    dq = extension("DQ", flag * cores(image.shape, truth[:n_stars], 3).astype("i4"))
    hdus = fits.HDUList([fits.PrimaryHDU(image, fits.Header(cards)), dq])
    return read_frame(hdus, Calibration(**options))


def test_flagged_cores_are_named_and_usable_dq_gives_the_clean_result(
    small_prior, tmp_path, monkeypatch
):
    hdus, truth = small_frame(small_prior, shape=(150, 150), stars=4)

    def found(**options):
        frame = read_frame(hdus, Calibration(**options))
        return find_stars(frame, user_prior(small_prior, "given"), Selection())[0]

    hdus["DQ"].data[cores((150, 150), truth)] = 4096
    write_dataset(found(), tmp_path / "cutouts.fits")
    lost = read_dataset(tmp_path / "cutouts.fits")
    (note,) = frame_notes(lost, small_prior, Sampler())
    assert "4 of the 4 brightest stars are flagged by DQ 4096" in note
    assert note.endswith("usable_dq=4096") and "prior" not in note
    with pytest.raises(InputError, match="usable_dq=4096"):  # As for an unknown camera.
        replace(lost, prior=PriorUsed("none", "", "")).require_a_psf()
    mended = found(usable_dq=4096)
    assert (len(mended.cutouts), mended.flagged_cores) == (4, "")
    monkeypatch.setattr(checks, "_MAX_REDUCED_CHI2", 0)  # Now the prior fits no star.
    assert "does not fit" in frame_notes(mended, small_prior, Sampler())[0]
    assert frame_notes(replace(mended, flagged_cores=note), small_prior, Sampler()) == [note]
    fluxes = [nearest(mended.candidates, x, y)["flux"] for x, y in truth["x", "y"]]
    assert fluxes == pytest.approx(truth["flux"].value, rel=0.03)


@pytest.mark.parametrize(
    ("cards", "flag", "usable", "names", "advice"),
    [
        (ACS, 16 | 64, None, "DQ 16,", "usable_dq=16"),
        (ACS, 4096 | 8192, None, "DQ 4096 and DQ 8192,", "usable_dq=[4096,8192]"),
        (ACS, 4096 | 16, 16, "DQ 4096,", "usable_dq=[16,4096]"),
        (NIRCAM, 1 | 4 | 16, None, "DQ 16,", "usable_dq=16"),
        ({}, 8, None, "DQ 8,", "usable_dq=8"),
    ],
)
def test_the_advice_is_what_lifts_the_flags(scene, cards, flag, usable, names, advice):
    note = flagged_cores(flagged(scene, cards, flag, usable_dq=usable))
    assert names in note and note.endswith(advice)
    bits = [int(bit) for bit in advice.partition("=")[2].strip("[]").split(",")]
    assert not flagged(scene, cards, flag, usable_dq=bits).chips[1].mask.any()


def test_half_of_the_stars_must_be_lost_whether_found_or_listed(scene):
    listed = np.column_stack([[1] * 6, scene[1]["x"], scene[1]["y"]])
    for stars in None, listed:
        assert "4 of the 6" in flagged_cores(flagged(scene, ACS, 4096, 4), stars)
        assert flagged_cores(flagged(scene, ACS, 4096, 2), stars) == ""
    assert flagged_cores(flagged(scene, ACS, 4096, 3), listed[3:]) == ""


def test_a_mask_of_the_sources_is_named(scene):
    image, truth = scene
    note = flagged_cores(read_frame(image, Calibration(mask=cores(image.shape, truth, 15))))
    assert "flagged by mask=array" in note and "usable_dq" not in note


@pytest.mark.parametrize("stars", [0, 3])
def test_cosmic_rays_that_are_rightly_flagged_pass(prior, stars):
    hdus, _ = small_frame(prior, shape=(300, 300), stars=stars, cosmic_rays=400)
    assert flagged_cores(read_frame(hdus)) == ""


@pytest.mark.parametrize("name", ["j8bt06nyq_crflagged_flt.fits", "iebc17enq_flc.fits"])
def test_real_cosmic_rays_pass(reference, name):
    assert flagged_cores(read_frame(reference(name))) == ""
