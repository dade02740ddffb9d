"""Roman's ASDF files, with stars from GalSim's model of the telescope."""

import sys

import numpy as np
import pytest
from roman_datamodels.datamodels import MosaicModel

import pixelpsf
from pixelpsf import InputError
from pixelpsf.images.cutout import COSMIC_RAY, SATURATED
from pixelpsf.images.reading import read_image
from pixelpsf.io.inputs import find_files
from tests.images.images import save, sky
from tests.images.roman_frames import SCALE, SECONDS, START, RomanFrame, error_of


@pytest.mark.usefixtures("small_builds")
def test_a_file_gives_the_psf_at_a_sky_position_and_magnitudes(tmp_path, rng):
    frame = RomanFrame("F158", 4, 260)
    frame.write(path := tmp_path / "r1_wfi04_f158_cal.asdf", 8, rng)
    assert find_files(tmp_path) == [path]
    field = pixelpsf.fit_image(path, diagnostics=False, n_samples=8)
    assert field.prior_reason.startswith("roman_wfi_f158_optics")
    draws = field.at_sky(*frame.wcs(101.3, 140.8))
    assert (draws.x, draws.y) == pytest.approx((101.3, 140.8), abs=0.005)
    assert error_of(draws, frame.star(101.3, 140.8)) < 0.02

    x, y, rate = max(frame.stars, key=lambda star: star[2])
    (row,) = field.measure([(x, y)])
    jansky = rate * 0.6e6 * np.radians(SCALE / 3600) ** 2
    assert row["mag"] == pytest.approx(8.9 - 2.5 * np.log10(jansky), abs=0.04)
    assert (row["mjd"] - START.mjd) * 86400 == pytest.approx(SECONDS / 2, abs=0.01)
    assert (row["frame"], row["filter"]) == ("r1_wfi04_f158_cal", "F158")


def test_a_model_in_memory_keeps_its_flags_and_half_precision_errors(rng):
    model = RomanFrame("F106", 1, 60).model(0, rng)
    model.dq[5, :30:10], model.err[9, :2] = (4, 3, 129), (1e-4, 6e4)
    (chip,) = read_image(model).chips.values()
    assert chip.mask[5, :30:10].tolist() == [0, SATURATED, COSMIC_RAY]
    assert chip.noise.stated[9, 0] == pytest.approx(1e-8, rel=0.01)


def test_other_products_corrupt_files_and_a_missing_library_are_named(tmp_path, rng, monkeypatch):
    MosaicModel.create_fake_data(shape=(8, 8)).save(tmp_path / "coadd.asdf")
    RomanFrame("F106", 1, 60).write(whole := tmp_path / "a.asdf", 0, rng)
    (tmp_path / "cut.asdf").write_bytes(whole.read_bytes()[:3000])
    for name, cause in (("coadd", "this is a Roman MosaicModel"), ("cut", "not a Roman image")):
        with pytest.raises(InputError, match=f"{name}.asdf: {cause}"):
            read_image(tmp_path / f"{name}.asdf")
    monkeypatch.setitem(sys.modules, "roman_datamodels", None)
    with pytest.raises(InputError, match=r"a.asdf: .* `pip install roman_datamodels`"):
        read_image(whole)


def test_another_telescopes_wfi_is_not_romans(tmp_path):
    frame = read_image(save(tmp_path / "a.fits", data=sky(), INSTRUME="WFI", TELESCOP="MPI-2.2"))
    assert frame.exposure.wavelength_nm is None
    assert frame.exposure.detector == "WFI"
