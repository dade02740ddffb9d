import galsim
import numpy as np
import pytest

from pixelpsf.prior.templates.cameras import Camera
from pixelpsf.prior.templates.resampling import Resampling
from pixelpsf.psf.grid import FINE, PSFGrid

CAMERA = Camera((0.135, 0.121), skew=4)


def epsf(profile, psf_grid):
    image = profile.drawImage(nx=129, ny=129, scale=1 / psf_grid.oversampling, method="no_pixel")
    return psf_grid.normalise(image.array[:128, :128], 10)


def test_a_psf_is_scaled_turned_and_blurred_as_drizzle_would(rng):
    sky = galsim.Moffat(3, fwhm=0.2).shear(g1=0.2, g2=0.1)
    detector = galsim.JacobianWCS(*CAMERA.pixel_matrix.ravel())
    native = galsim.Convolve(detector.toImage(sky), galsim.Pixel(1))
    dropped = detector.toWorld(galsim.Convolve(native, galsim.Pixel(0.8)))
    on_the_mosaic = dropped.rotate(30 * galsim.degrees).dilate(1 / 0.04)
    expected = epsf(galsim.Convolve(on_the_mosaic, galsim.Pixel(1)), PSFGrid(2))

    psfs = np.tile(epsf(native, FINE), (64, 1, 1))
    drizzled = Resampling(0.04, 30, 0.8)(psfs, CAMERA, FINE, PSFGrid(2), rng)
    typical = np.median(PSFGrid(2).normalise(drizzled, 10), axis=0)
    assert typical == pytest.approx(expected, abs=0.03 * float(expected.max()))


def test_an_unknown_angle_takes_every_direction(rng):
    streak = np.exp(-0.5 * ((FINE.offsets / 3) ** 2 + FINE.offsets[:, None] ** 2))
    turned = Resampling(0.1)(np.tile(streak, (64, 1, 1)), Camera((0.1, 0.1)), FINE, FINE, rng)
    quadrupoles = (turned * (FINE.offsets + 1j * FINE.offsets[:, None]) ** 2).sum((1, 2))
    assert np.histogram(np.angle(quadrupoles), 4, (-np.pi, np.pi))[0].min() >= 8


def test_wings_go_on_past_the_edge_of_the_detectors_cutout(rng):
    wing = (2 + FINE.radii[None] ** 2) ** -1.35
    (coarse,) = Resampling(0.2)(wing, Camera((0.1, 0.1)), FINE, FINE, rng)
    outer = (FINE.radii > 10) & (FINE.radii < 14)
    assert coarse[outer] == pytest.approx((2 * FINE.radii[outer]) ** -2.7, rel=0.03)
