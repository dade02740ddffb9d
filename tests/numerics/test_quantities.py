import numpy as np
import pytest
from astropy import units

from pixelpsf import InputError
from pixelpsf.images.options import Calibration
from pixelpsf.scene.options import Selection


def test_numbers_may_be_numpys_or_have_units():
    given = Calibration(
        exposure_time=2 * units.min,
        read_noise=np.array(4.0),
        gain=2.5 * units.electron / units.adu,
        saturation=np.uint16(60_000),
    )
    assert given == Calibration(120.0, 4.0, 2.5, 60_000)
    assert Calibration(usable_dq=np.array(4096)).usable_bits == 4096
    assert Selection(max_stars=np.int64(3)).limit == 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"exposure_time": 3 * units.m}, "exposure_time must be a plain number or in s, not in m"),
        ({"exposure_time": np.inf}, "exposure_time must be a number"),
        ({"gain": np.ma.masked}, "gain must be a number"),
    ],
)
def test_other_units_and_missing_values_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        Calibration(**options)
