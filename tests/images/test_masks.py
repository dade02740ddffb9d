import numpy as np
import pytest
from astropy.io import fits
from astropy.utils.masked import Masked

from pixelpsf.images import cutout as bits
from pixelpsf.images.options import Calibration
from pixelpsf.images.reading import read_image
from tests.images.images import ACS, NIRCAM, SHAPE, extension, marked, save, sky


def read(plane, cards, **options):
    hdus = fits.HDUList([fits.PrimaryHDU(sky(), fits.Header(cards)), plane])
    return read_image(hdus, Calibration(**options))


def test_masks_follow_the_paper():
    dq = np.zeros(SHAPE, "i2")
    dq[5, 5], dq[10, 10:12], dq[15, 5], dq[15, 8], dq[20, 5] = 4096, 8192, 64, 16, -32768
    dq[0, 0] = dq[1, 1] = 4096
    expected = np.zeros(SHAPE, np.uint8)
    expected[5, 5] = expected[9:12, 9:13] = expected[:3, :3] = bits.COSMIC_RAY
    expected[15, 8] = expected[20, 5] = bits.FLAGGED
    assert (read(extension("DQ", dq), ACS).chips[1].mask == expected).all()


@pytest.mark.parametrize(
    ("cards", "flag", "usable", "expected"),
    [
        (ACS, 4096, 4096, 0),
        (ACS, 4096 | 16 | 64, [16, 4096], 0),
        (ACS, 4096 | 16, 4096, bits.FLAGGED),
        (NIRCAM, 16 | 1, 16, 0),
        (NIRCAM, 2048 | 1, 16, bits.FLAGGED),
        ({}, 64, None, bits.FLAGGED),
        ({}, 64, 64, 0),
    ],
)
def test_usable_dq_adds_to_the_cameras_bits(cards, flag, usable, expected):
    frame = read(extension("DQ", marked(flag)), cards, usable_dq=usable)
    assert (frame.chips[1].mask == marked(expected)).all()


def test_only_dq_has_the_cameras_bits():
    assert read(extension("MASK", marked(64)), ACS).chips[1].mask[5, 7] == bits.FLAGGED


def test_declared_mask_planes_are_honoured():
    planes = {"MP_BAD": 0, "MP_SAT": 1, "MP_CR": 3, "HIERARCH MP_DETECTED": 5}
    planes["HIERARCH MP_DETECTED_NEGATIVE"] = 6
    flags = marked([1, 2 | 32, 8, 32, 64], np.s_[5, :5], "i4")
    mask = read(extension("MASK", flags, **planes), {}).chips[1].mask
    assert mask[5, :5].tolist() == [bits.FLAGGED, bits.SATURATED, bits.COSMIC_RAY, 0, 0]


def test_a_given_mask_adds_to_the_files(tmp_path):
    given = save(tmp_path / "m.fits", data=marked(1, (9, 9), "u1"))
    chip = read(extension("DQ", marked(256)), ACS, mask=given).chips[1]
    assert (chip.mask == marked(bits.SATURATED) + marked(bits.FLAGGED, (9, 9))).all()
    assert chip.mask_source == "DQ + mask=m.fits"


@pytest.mark.parametrize("kind", [np.ma.array, Masked])
def test_masked_arrays_keep_their_mask(kind):
    chip = read_image(kind(sky(), mask=marked(1, dtype=bool)), Calibration(usable_dq=1)).chips[1]
    assert (chip.mask == marked(bits.FLAGGED)).all()


@pytest.mark.parametrize(
    ("flags", "doubt"), [(1 - marked(1), "flags 100%"), (marked(0.5, dtype="f4"), "fractions")]
)
def test_doubtful_flags_get_a_note(flags, doubt):
    (note,) = read(extension("DQ", flags), {}).notes
    assert note.startswith("DQ of chip 1") and doubt in note


@pytest.mark.parametrize("fill", [0, -999, 1e30, np.inf])
def test_blank_borders_and_holes_are_invalid(rng, fill):
    data = rng.normal(size=(200, 200))
    y, x = np.indices(data.shape)
    blank = (x + y < 60) | (x == 199) | ((abs(x - 99) < 12) & (abs(y - 99) < 3) & (fill <= 0))
    data[blank] = fill
    assert (read_image(data).chips[1].mask == blank * bits.INVALID).all()


def test_a_saturated_plateau_is_not_blank():
    data = sky()
    data[10:30, 10:30] = 65535
    assert not read_image(data).chips[1].mask.any()


@pytest.mark.parametrize("mean", [0.002, 0.05, 0.5, 1, 3, 30])
def test_runs_in_sparse_counts_are_not_blank(rng, mean):
    assert not read_image(rng.poisson(mean, (500, 500))).chips[1].mask.any()
