import numpy as np
import pytest
from scipy import integrate, special

from pixelpsf.auto.halos import halos_for
from pixelpsf.conventions import FINE, embed
from pixelpsf.field.wings import Wings
from pixelpsf.frames.exposure import Exposure
from pixelpsf.frames.geometry import Geometry
from pixelpsf.options.sources import Telescope
from pixelpsf.templates.halo import Halo, diffraction_pattern

OFFSETS = np.arange(-160, 161) / 4
RADII = np.hypot(OFFSETS, OFFSETS[:, None])


def extended(wings):
    mean = wings.mean[None].astype(np.float32)
    return wings.extend(mean, mean[:0], OFFSETS, OFFSETS)[0][0]


def test_a_moffat_profile_goes_on_as_itself():
    def moffat(radii):
        return 1.5 / (np.pi * 2.0**2) * (1 + (radii / 2.0) ** 2) ** -2.5

    wings = Wings(moffat(FINE.radii), FINE)
    assert wings.total == pytest.approx(1, abs=1e-3)
    assert extended(wings) == pytest.approx(moffat(RADII), rel=0.25)
    assert extended(wings)[RADII < 17] == pytest.approx(moffat(RADII[RADII < 17]), rel=0.03)


def test_a_round_mirror_has_the_far_light_of_an_airy_pattern():
    pattern = diffraction_pattern(Telescope(obscuration=0, spiders=0, pads=False))
    halo = Halo(pattern, 0.5 * np.eye(2), wavelength_nm=1e6, bandwidth=0.3)
    for radius in (20, 80):
        angle = np.pi * 0.5 * radius
        beyond = integrate.quad(
            lambda r: 2 * np.pi * r * halo.profile(np.array(r)),
            radius,
            np.inf,
            epsrel=1e-3,
            limit=500,
        )
        assert beyond[0] == pytest.approx(special.j0(angle) ** 2 + special.j1(angle) ** 2, rel=0.1)
    assert halo(np.array([30.0]), np.array([40.0])) == pytest.approx(
        halo.profile(np.array(50)), rel=0.1
    )


@pytest.fixture(scope="module")
def wings(prior):
    halos = halos_for(Exposure(1.0, "ACS/WFC", "F814W"), {1: Geometry((2048, 4096))})
    return Wings(prior.mean_psf, FINE, halos[1])


def test_the_priors_spikes_go_on_without_a_seam(wings):
    large = extended(wings)
    assert embed(large)[FINE.radii < 10.5] == pytest.approx(wings.mean[FINE.radii < 10.5], abs=1e-7)
    rings = RADII.round().astype(int).ravel()
    profile = (np.bincount(rings, large.ravel()) / np.bincount(rings))[10:40] * np.arange(
        10, 40
    ) ** 3
    assert np.abs(np.diff(np.log(profile))).max() < 0.2
    along, between = large[160 + 120, 160], large[160 + 85, 160 + 85]
    assert along > 3 * between
    assert wings.mean[64 + 52, 64] > wings.mean[64 + 37, 64 + 37]


def test_acs_has_its_published_encircled_energy(wings):
    """Bohlin (2016) has 0.914 within 0.5 arcsec in F814W, and 0.949 within 1 arcsec."""
    large = extended(wings) / wings.total / 16
    assert [large[radius >= RADII].sum() for radius in (10, 20)] == pytest.approx(
        [0.914, 0.949], abs=0.01
    )
