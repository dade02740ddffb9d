import numpy as np
import pytest

from pixelpsf.conventions import OFFSETS, centre_offset, enclosed_flux, fwhm, recentre
from tests.helpers import profile


def test_recentring_undoes_a_known_shift():
    shifted = profile(OFFSETS - 0.21, OFFSETS[:, None] + 0.13)
    assert centre_offset(shifted) == pytest.approx([0.21, -0.13], abs=1e-4)
    assert recentre(shifted) == pytest.approx(profile(OFFSETS, OFFSETS[:, None]), abs=3e-5)


def test_flux_and_width_of_a_gaussian():
    gaussian = np.exp(-(OFFSETS**2 + OFFSETS[:, None] ** 2) / 18) / (18 * np.pi)
    assert enclosed_flux(gaussian, 5) == pytest.approx(1 - np.exp(-25 / 18), rel=3e-3)
    assert fwhm(gaussian) == pytest.approx(3 * 2.3548, rel=0.01)
