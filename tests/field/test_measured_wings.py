"""Wings and spikes from bright stars, on frames drawn from formulae."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from scipy import ndimage

import pixelpsf
from pixelpsf import InputError
from pixelpsf.field.correction import fit_correction
from pixelpsf.field.wings import Wings
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.dataset import read_dataset, write_dataset
from pixelpsf.images.options import Calibration
from pixelpsf.prior.auto.matching import model_halos
from pixelpsf.psf.grid import FINE
from pixelpsf.psf.growth import growth_radii
from pixelpsf.scene.profiles import bright_stars, measure_profiles
from pixelpsf.scene.psf_model import PSF
from pixelpsf.scene.spikes import find_rolls
from tests.photometry.moffat_frames import fitted, lattice

SIDE, SKY, FULL_WELL = 400, 300.0, 6e4
RADII = np.array([2, 4, 10, 20, 50, 120])
Y, X = np.indices((SIDE, SIDE))
# The (x, y, flux) of a saturated star, and of 12 others around it.
SATURATED = (201.3, 197.6, 4e7)
OTHERS = np.column_stack(
    [
        np.delete(lattice(4, 4, 100, np.random.default_rng(1), 15), [5, 6, 9, 10], 0),
        np.geomspace(1e5, 6e5, 12),
    ]
)


def light(radii, halo):
    """A Moffat of beta 4, with the fraction `halo` of the light in a much wider one of beta 2.5."""
    core, wide = 3 / (1 + radii**2 / 12) ** 4 / 12, 1.5 / (1 + radii**2 / 350) ** 2.5 / 350
    return ((1 - halo) * core + halo * wide) / np.pi


def growth(radii, halo):
    return 1 - (1 - halo) / (1 + radii**2 / 12) ** 3 - halo / (1 + radii**2 / 350) ** 1.5


def exposure(stars, halo, background=0):
    image = sum(flux * light(np.hypot(X - x, Y - y), halo) for x, y, flux in stars)
    data = np.random.default_rng(0).poisson(SKY + image + background).clip(max=FULL_WELL)
    return fits.PrimaryHDU(data.astype("f4"), fits.Header({"SATURATE": FULL_WELL}))


def candidates(stars, saturated=0):
    x, y, flux = np.transpose(stars)
    status = np.where(np.arange(len(x)) < saturated, "saturated", "ok")
    table = Table({"x": x, "y": y, "flux": flux, "status": status})
    table["chip"], table["note"], table["sky"] = 1, "", SKY
    return table


def corrected(image, table):
    """The wings that some stars give, when the model is the narrow Moffat alone."""
    frame, mean = read_frame(image, Calibration(gain=1.0)), light(FINE.radii, 0)
    psf, mean = PSF(FINE, mean[None]), FINE.normalise(mean, FINE.norm_radius)
    profiles = measure_profiles(frame, bright_stars(frame, table, psf), psf)
    models = [Wings(mean, FINE).growth()] * len(profiles)
    return Wings(mean, FINE, None, fit_correction(profiles, models, FINE, False))


def curve(wings):
    return np.interp(RADII, growth_radii(FINE), wings.growth() / wings.total)


def test_a_saturated_star_shows_the_halo_and_gets_its_flux_and_position():
    table = candidates([np.multiply(SATURATED, (1.005, 0.995, 0.4)), *OTHERS], saturated=1)
    image = exposure([SATURATED, *OTHERS], 0.15)
    image.data[150:240, 200:203] = FULL_WELL  # A bleed trail.
    wings = corrected(image, table)
    assert curve(wings) == pytest.approx(growth(RADII, 0.15), rel=0.01)
    ((_, x, y, flux),) = wings.correction.saturated
    assert (x, y) == pytest.approx(SATURATED[:2], abs=0.1)
    assert flux == pytest.approx(SATURATED[2], rel=0.06)


def nebula():
    clouds = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=X.shape), 15)
    return 100 + 25 * clouds / clouds.std()


def crowd():
    points = np.zeros(X.shape)
    points.flat[np.random.default_rng(3).choice(X.size, 500)] = np.geomspace(300, 3e4, 500)
    return ndimage.gaussian_filter(points, 1.3)


@pytest.mark.parametrize(
    "background",
    [nebula, crowd, lambda: 200 - 1e-3 * ((X - 190) ** 2 + 0.5 * (Y - 210) ** 2)],
    ids=["nebula", "crowd", "vignetting"],
)
def test_a_background_is_not_a_halo(background):
    image = exposure([SATURATED, *OTHERS], 0, background())
    wings = corrected(image, candidates([SATURATED, *OTHERS], saturated=1))
    assert curve(wings) == pytest.approx(growth(RADII, 0), rel=0.007)


def test_a_galaxy_with_a_saturated_nucleus_is_left_out():
    galaxy = 8e4 * np.exp(-np.hypot(X - SATURATED[0], Y - SATURATED[1]) / 7)
    wings = corrected(exposure(OTHERS, 0, galaxy), candidates([SATURATED, *OTHERS], saturated=1))
    assert curve(wings) == pytest.approx(growth(RADII, 0), rel=0.007)


def test_faint_stars_leave_the_model_but_its_wings_are_uncertain():
    stars, mean = OTHERS * (1, 1, 0.03), light(FINE.radii, 0.15)
    frame, psf = read_frame(exposure(stars, 0.15), Calibration(gain=1.0)), PSF(FINE, mean[None])
    assert measure_profiles(frame, bright_stars(frame, candidates(stars), psf), psf) is None
    wings, offsets = Wings(mean, FINE), np.arange(-50.0, 51)
    draws, modes = wings.extend(np.tile(mean, (64, 1, 1)), 0 * mean[None], offsets, offsets)
    (model,), _ = wings.extend(mean[None], mean[None][:0], offsets, offsets)
    assert draws.mean(0) == pytest.approx(model, rel=1e-4)
    core, far = (draws.std(0) / model)[50, [55, 100]]
    assert core < 1e-5
    assert 0.5 < far < 2
    assert 0.5 < np.linalg.norm(modes[:, 50, 100]) / model[50, 100] < 1
    assert draws.min() > 0


@pytest.fixture(scope="module")
def field(small_build):
    return fitted(exposure([SATURATED, *OTHERS], 0.15), small_build, n_samples=16)


def test_the_curve_of_growth_of_a_frame_with_a_halo(field):
    draws, truth = field.at(120, 260), growth(RADII, 0.15)
    curves = draws.encircled_energy(RADII)
    assert curves.shape == (16, len(RADII))
    assert curves.mean(0) == pytest.approx(truth, rel=0.01)
    assert (np.abs(curves.mean(0) - truth) < 4 * curves.std(0)).all()
    assert curves.std(0).max() < 0.02
    assert draws.enclosed == pytest.approx(growth(10, 0.15), rel=0.015)
    assert replace(field, correction=None).at(120, 260).enclosed > 1.025 * growth(10, 0.15)


def test_a_large_psf_has_the_halo_and_agrees_with_its_table(field):
    large, small = field.at(120, 260, size=81), field.at(120, 260, size=5)
    kernel = large.image()[1::4, 1::4] * large.enclosed
    radii = np.hypot(*np.indices(kernel.shape) - 40)
    assert (kernel / light(radii, 0.15))[radii > 18] == pytest.approx(1, abs=0.15)
    assert large.outside == pytest.approx(1 - light(radii, 0.15).sum(), abs=0.004)
    summed = replace(large, growth=np.zeros((0, 0))).encircled_energy(RADII[:4]).mean(0)
    assert small.encircled_energy(RADII[:4]).mean(0) == pytest.approx(summed, abs=0.001)


def test_the_curve_of_growth_is_read_back_from_a_file(field, tmp_path):
    draws = field.at(120, 260)
    draws.write(tmp_path / "psf.fits")
    read = pixelpsf.read_psf(tmp_path / "psf.fits").encircled_energy(
        [0, *RADII, np.inf] * units.pix
    )
    assert read[:, 1:-1] == pytest.approx(draws.encircled_energy(RADII))
    assert read[0, [0, -1]] == pytest.approx([0, 1])
    with fits.open(tmp_path / "psf.fits", "update") as hdus:  # As an earlier release wrote it.
        del hdus["GROWTH"]
    old = pixelpsf.read_psf(tmp_path / "psf.fits")
    assert old.encircled_energy(4).mean() == pytest.approx(growth(4, 0.15), rel=0.01)
    with pytest.raises(InputError, match="size=101"):
        old.encircled_energy([4, 50])
    with pytest.raises(InputError, match="total flux is unknown"):
        replace(old, enclosed=np.nan).encircled_energy(4)


@pytest.mark.parametrize("radii", [-1, [np.nan], [[1, 2]], "far", 2 * units.arcsec])
def test_bad_radii_are_refused(field, radii):
    with pytest.raises(InputError, match="radii must be"):
        field.at(120, 260).encircled_energy(radii)


def test_the_dataset_keeps_the_measurement(field, tmp_path):
    dataset = replace(field.source.image.dataset, rolls=((12.5, 1.0),))
    write_dataset(dataset, tmp_path / "cutouts.fits")
    read = read_dataset(tmp_path / "cutouts.fits")
    assert read.rolls == dataset.rolls
    assert read.profiles.colnames == dataset.profiles.colnames
    for name in read.profiles.colnames:
        np.testing.assert_array_equal(read.profiles[name], dataset.profiles[name])


def test_a_psf_names_the_stars_of_its_chip(field, tmp_path):
    replace(field, chip_stars={1: 5, 2: 7}).at(120, 260).write(tmp_path / "psf.fits")
    pixelpsf.read_psf(tmp_path / "psf.fits").write(tmp_path / "again.fits")
    header = fits.getheader(tmp_path / "again.fits")
    assert (header["NSTARS"], header["NSTARCHP"]) == (field.n_stars, 5)
    assert "5 of them on chip 1" in header.comments["NSTARS"]
    assert "NSTARCHP" not in field.at(120, 260).origin.cards


def rolls_of(frame, star):
    psf = PSF(FINE, light(FINE.radii, 0)[None])
    halo = model_halos(frame.exposure, frame.geometry)[1]
    return find_rolls(frame, bright_stars(frame, candidates([star]), psf), psf, halo)


@pytest.mark.parametrize("angles", [(), (20,), (20, 55)])
def test_the_angles_of_hubbles_spikes_are_found(angles):
    x, y = X - 200.2, Y - 199.7
    radii = np.hypot(x, y).clip(3)
    image = 3e5 / radii**3
    for angle in np.radians([a + turn for a in angles for turn in (0, 90)]):
        across = x * np.cos(angle) + y * np.sin(angle)
        image += 4e4 / len(angles) / radii**2 * np.exp(-(across**2) / 1.5)
    cards = {"INSTRUME": "ACS", "DETECTOR": "WFC", "FILTER2": "F814W", "NDRIZIM": 4, "EXPTIME": 1.0}
    cards |= {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1.4e-5, "CDELT2": 1.4e-5}
    data = np.random.default_rng(0).normal(image, 3).astype("f4")
    frame = read_frame(fits.PrimaryHDU(data, fits.Header(cards | {"BUNIT": "ELECTRONS/S"})))
    assert frame.exposure.detector_angle is None
    rolls = rolls_of(frame, (200.2, 199.7, 1e6))
    # The four spikes repeat every quarter turn, and so one angle may be found as two.
    assert all(np.abs(np.subtract(angles, roll % 90)).min() <= 1 for roll, _ in rolls)
    for angle in angles:
        share = sum(share for roll, share in rolls if abs(roll % 90 - angle) <= 1)
        assert share == pytest.approx(1 / len(angles), abs=0.1)


def test_a_real_jwst_mosaic_gets_the_spikes_of_its_star(reference):
    options = Calibration(weight=str(reference("uds_f444w_wht.fits")))
    frame = read_frame(reference("uds_f444w_sci.fits"), options)
    rolls = rolls_of(frame, (863.4, 330.8, 4e4 * frame.chips[1].noise.sky_rms))
    halo = model_halos(frame.exposure, frame.geometry, rolls)[1]
    y, x = np.mgrid[-45:46, -45:46] + np.array([0.2, -0.4])[:, None, None]
    ring = (np.hypot(x, y) > 14) & (np.hypot(x, y) < 26)
    star, model = (
        np.sum(image[ring] * np.exp(6j * np.arctan2(y, x)[ring]))
        for image in (frame.chips[1].data[286:377, 818:909], halo(x, y))
    )
    assert abs(np.degrees(np.angle(star / model))) / 6 < 1.5
    assert abs(model) > 0.15 * halo(x, y)[ring].sum()
