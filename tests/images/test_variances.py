import numpy as np
import pytest
from astropy import units
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty

from pixelpsf.errors import InputError
from pixelpsf.images import cutout as bits
from pixelpsf.images.options import Calibration
from pixelpsf.images.reading import read_image
from tests.images.images import SHAPE, extension, marked, save, sky

ERROR = np.sqrt(sky(), dtype="f8")
IN_ELECTRONS = {"BUNIT": "ELECTRONS", "EXPTIME": 10}


@pytest.mark.parametrize(
    ("name", "power"),
    [
        ("ERR", 1),
        ("RMS", 1),
        ("VAR", 2),
        ("VARIANCE", 2),
        ("IVAR", -2),
        ("WHT", -2),
        ("WEIGHT", -2),
    ],
)
def test_a_files_own_map_is_taken(tmp_path, name, power):
    values = ERROR**power
    values[5, 7:10] = 0, -1, np.nan
    path = save(tmp_path / "a.fits", extension(name, values), data=sky(), **IN_ELECTRONS)
    chip = read_image(path).chips[1]
    assert (chip.noise.source, chip.noise.relative) == (name, name in ("WHT", "WEIGHT"))
    assert (chip.mask == marked(bits.INVALID, np.s_[5, 7:10])).all()
    np.testing.assert_allclose(
        chip.noise.stated, np.where(chip.mask, np.nan, sky() / 100), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("kind", "power"), [(StdDevUncertainty, 1), (VarianceUncertainty, 2), (InverseVariance, -2)]
)
def test_ccddata_is_the_same_in_memory_and_on_disk(tmp_path, kind, power):
    image = CCDData(sky(), unit="adu", uncertainty=kind(ERROR**power), mask=marked(1, dtype=bool))
    image.write(tmp_path / "a.fits")
    for source in (image, tmp_path / "a.fits"):
        chip = read_image(source).chips[1]
        np.testing.assert_allclose(chip.noise.stated, sky(), rtol=1e-6)
        assert not chip.noise.relative
        assert (chip.mask == marked(bits.FLAGGED)).all()


def test_errors_come_before_weights_unless_they_are_empty(tmp_path):
    weight = extension("WHT", 1.0 - marked(1))
    other = extension("VAR_POISSON", np.ones(SHAPE))
    for i, (error, source) in enumerate([(ERROR, "ERR"), (0 * ERROR, "WHT"), (None, "WHT")]):
        path = save(tmp_path / f"{i}.fits", other, weight, extension("ERR", error), data=sky())
        chip = read_image(path).chips[1]
        assert chip.noise.source == source
        assert (chip.mask == marked(bits.INVALID)).all()
    chip = read_image(save(tmp_path / "a.fits", extension("ERR", 0 * ERROR), data=sky())).chips[1]
    assert (chip.noise.stated, chip.noise.source, chip.mask.any()) == (None, "", False)


def test_a_constant_map_can_be_one_card(tmp_path):
    path = save(tmp_path / "a.fits", extension("ERR", None, PIXVALUE=3.0), data=sky())
    assert (read_image(path).chips[1].noise.stated == np.full(SHAPE, 9)).all()


@pytest.mark.parametrize(
    ("scale", "dtype"), [(1e-25, "f8"), (1e-20, "f8"), (1e-12, "f4"), (1e6, "f4"), (1e20, "f8")]
)
def test_tiny_and_huge_values_keep_their_variance(scale, dtype):
    error = (ERROR * scale).astype("f4")
    chip = read_image(sky() * scale, Calibration(error=error)).chips[1]
    assert chip.noise.stated.dtype == dtype
    np.testing.assert_allclose(chip.noise.stated, ERROR**2 * scale**2, rtol=1e-6)
    assert not chip.mask.any()


def test_huge_errors_mark_bad_pixels():
    chip = read_image(sky(), Calibration(error=ERROR + marked(1e30, dtype="f4"))).chips[1]
    assert chip.noise.stated.dtype == "f4"
    assert (chip.mask == marked(bits.INVALID)).all()


@pytest.mark.parametrize(("option", "power"), [("error", 1), ("variance", 2), ("weight", -2)])
def test_a_given_map_wins(tmp_path, option, power):
    path = save(tmp_path / "a.fits", extension("ERR", 5 * ERROR), data=sky(), **IN_ELECTRONS)
    plain = save(tmp_path / "map[1].fits", data=ERROR**power)
    both = save(tmp_path / "b.fits", extension("A", sky()), extension("B", ERROR**power, 3))
    for given in (ERROR**power, plain, f"{both}[2]", f"{both}[b]", f"{both}[B, 3]"):
        chip = read_image(path, Calibration(**{option: given})).chips[1]
        np.testing.assert_allclose(chip.noise.stated, sky() / 100, rtol=1e-6)
        assert chip.noise.relative == (option == "weight")
    assert chip.noise.source == f"{option}=b.fits[B, 3]"


def test_a_given_error_may_have_a_mask_a_unit_or_no_shape():
    def chip(error):
        return read_image(sky() * units.Jy, Calibration(error=error)).chips[1]

    assert (chip(np.ma.array(ERROR, mask=marked(1))).mask == marked(bits.INVALID)).all()
    np.testing.assert_allclose(chip(1000 * ERROR * units.mJy).noise.stated, sky(), rtol=1e-6)
    assert (chip(3).noise.stated == np.full(SHAPE, 9)).all()


def test_the_extensions_of_a_separate_file_match_by_order(tmp_path):
    path = save(tmp_path / "a.fits", *(extension(f"N{n}", sky(n), CCDNUM=n) for n in (9, 4, 6)))
    weights = (extension("", np.full(SHAPE, weight)) for weight in (0.5, 0.25, 0.0))
    frame = read_image(path, Calibration(weight=save(tmp_path / "w.fits", *weights)))
    assert [frame.chips[number].noise.stated[0, 0] for number in (9, 4)] == [2, 4]
    assert frame.chips[6].mask.all()


def test_maps_that_do_not_fit_are_refused(tmp_path):
    path = save(tmp_path / "a.fits", data=sky())
    causes = {
        save(tmp_path / "small.fits", data=ERROR[1:]): r"small.fits: .* shape \(39, 48\)",
        save(tmp_path / "zero.fits", data=0 * ERROR): "zero.fits: .*no positive value",
        save(tmp_path / "two.fits", extension("A", ERROR), data=ERROR): "two.fits: .*2 images",
        f"{path}[RMS]": "no image extension RMS",
        tmp_path / "absent.fits": "absent.fits: no such file",
    }
    for given, cause in causes.items():
        with pytest.raises(InputError, match=f"a.fits: .*{cause}"):
            read_image(path, Calibration(error=given))


def test_a_files_own_map_of_another_shape_is_left_out_with_a_warning(tmp_path):
    frame = read_image(save(tmp_path / "own.fits", extension("ERR", ERROR[1:]), data=sky()))
    assert (frame.chips[1].noise.stated, "ERR has shape (39, 48)" in frame.notes[0]) == (None, True)
