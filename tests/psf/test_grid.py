import numpy as np
import pytest

from pixelpsf.psf.grid import FINE
from tests.helpers import assert_within, profile


def test_recentring_undoes_a_known_shift():
    shifted = profile(FINE.offsets - 0.21, FINE.offsets[:, None] + 0.13)
    assert FINE.centre_offset(shifted) == pytest.approx([0.21, -0.13], abs=1e-4)
    assert_within(FINE.recentre(shifted), profile(FINE.offsets, FINE.offsets[:, None]), 3e-5)


def test_flux_and_width_of_a_gaussian():
    gaussian = np.exp(-(FINE.offsets**2 + FINE.offsets[:, None] ** 2) / 18) / (18 * np.pi)
    assert FINE.enclosed_flux(gaussian, 5) == pytest.approx(1 - np.exp(-25 / 18), rel=3e-3)
    assert FINE.fwhm(gaussian) == pytest.approx(3 * 2.3548, rel=0.01)
