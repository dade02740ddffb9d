from types import SimpleNamespace

import galsim
import numpy as np
import pytest
from astropy.io import fits

from pixelpsf import InputError
from pixelpsf.prior.templates import telescope
from pixelpsf.prior.templates.cameras import Camera
from pixelpsf.prior.templates.optics import camera_of_frame, mix_templates, model_templates
from pixelpsf.prior.templates.options import Mixed, Optics, Telescope
from pixelpsf.prior.templates.telescope import Imager, OpticalState, read_pupil, render_pupil
from pixelpsf.psf.grid import FINE, embed

ANNULUS = Telescope(spiders=0, pads=False)


def model_epsf(camera, nm, pupil=None, focus_nm=0.0, diffusion=0.0):
    imager = Imager(ANNULUS, camera, nm)
    (pupil,) = imager.sample_pupil(render_pupil(ANNULUS) if pupil is None else pupil, [0])
    path = focus_nm * imager.defocus
    return imager.epsf(OpticalState(pupil, path, np.array([nm]), np.ones(1), diffusion))


@pytest.mark.parametrize(
    ("camera", "nm", "focus_nm"),
    [
        (Camera((0.05, 0.05)), 800, 0),
        (Camera((0.028, 0.022), skew=15), 600, 0),
        (Camera((0.05, 0.05)), 800, 60),
        (Camera((0.13, 0.13)), 500, 0),
    ],
)
def test_epsfs_match_galsim(camera, nm, focus_nm):
    optics = galsim.OpticalPSF(
        lam=nm, diam=2.4, obscuration=0.33, defocus=focus_nm / nm, oversampling=2
    )
    in_pixels = galsim.JacobianWCS(*camera.pixel_matrix.ravel()).toImage(optics)
    epsf = galsim.Convolve(in_pixels, galsim.Pixel(1), galsim.Gaussian(sigma=0.3))
    expected = 16 * epsf.drawImage(nx=81, ny=81, scale=0.25, method="no_pixel").array
    actual = model_epsf(camera, nm, focus_nm=focus_nm, diffusion=0.3)[24:105, 24:105]
    assert actual == pytest.approx(expected, abs=0.012 * float(expected.max()))


def test_a_fits_pupil_replaces_the_drawn_one(tmp_path):
    fits.writeto(tmp_path / "square.fits", np.pad(np.ones((100, 100)), 50))
    psf = model_epsf(Camera((0.01, 0.01)), 800, read_pupil(tmp_path / "square.fits"))
    across = np.sinc(1.2 * FINE.offsets * np.radians(0.01 / 3600) / 800e-9) ** 2
    assert psf / psf.max() == pytest.approx(np.outer(across, across), abs=0.01)


def test_a_frame_gives_its_pixel_shape_and_passband(reference):
    camera = camera_of_frame(reference("j8bt06nyq_crflagged_flt.fits"))
    # The header's OCX and OCY terms, which the code does not read.
    assert camera.pixel_matrix == pytest.approx(
        np.array([[0.02828, 0], [0.00291, 0.02484]]), abs=1e-4
    )
    assert (camera.detector, camera.filter, round(camera.wavelength_nm)) == (
        "ACS/HRC",
        "F606W",
        589,
    )


def test_the_wfc_preset_brackets_the_real_epsf(reference):
    real = fits.getdata(reference("STDPSF_ACSWFC_F814W.fits")).mean(0)
    models = FINE.normalise(model_templates(Optics(camera="acs_wfc", n_templates=16)).images, 10)
    for radius in (0, 1, 2, 4):
        inside = radius >= FINE.radii
        light = models[:, inside].sum(1)
        assert light.min() < real[inside[14:115, 14:115]].sum() < light.max()


def test_a_jwst_camera_gets_the_pupil_of_the_real_epsf(reference):
    real = FINE.normalise(embed(fits.getdata(reference("STDPSF_NRCAL_F444W.fits")).mean(0)), 5)
    model = FINE.normalise(
        model_templates(Optics(camera="nircam_long", n_templates=16)).images.mean(0), 5
    )
    assert model == pytest.approx(real, abs=0.03 * float(real.max()))
    # Check the six lobes. A pupil rotated by 30 degrees would move them into the gaps.
    lobes = (FINE.radii > 7) & (FINE.radii < 10)
    assert np.corrcoef(model[lobes], real[lobes])[0, 1] > 0.9


def test_mixing_adds_focus_and_spikes(grid_file, rng):
    templates = mix_templates(Mixed(input=grid_file, n_templates=8, breathing_microns=6))
    assert templates.focus_ratios[:, 64, 64].std() > 0.02
    wings = templates.draw(rng, 50).mean(0)
    assert wings[64, 120] > 1.2 * wings[64 + 21, 64 + 52]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "pixel_scale"),
        ({"pixel_scale": 0.05}, "wavelength_nm"),
        ({"pixel_scale": 5, "wavelength_nm": 800}, "arcsec"),
        ({"camera": "nircam"}, "acs_wfc"),
        ({"camera": "acs_wfc", "passband": [800, 1]}, "passband"),
    ],
)
def test_missing_or_absurd_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        model_templates(Optics(**options))


def test_the_optics_are_the_same_where_poppy_computes_with_cupy(monkeypatch):
    camera, poppy = Camera((0.05, 0.05)), telescope._poppy()
    expected = model_epsf(camera, 800, focus_nm=60)

    def on_gpu(array):  # Like CuPy's arrays, this gives up its values only when asked to.
        return SimpleNamespace(get=lambda: telescope._to_numpy(array))

    def zernike1(j, rho, theta):
        rho, theta = (poppy.zernike.xp.asarray(array.get()) for array in (rho, theta))
        return on_gpu(poppy.zernike.zernike1(j, rho=rho, theta=theta))

    def on_gpu_too(part):
        return SimpleNamespace(get_transmission=lambda wave: on_gpu(part.get_transmission(wave)))

    parts = list(map(on_gpu_too, telescope._round_parts(ANNULUS)))
    zernike = SimpleNamespace(xp=SimpleNamespace(asarray=on_gpu), zernike1=zernike1)
    with_cupy = SimpleNamespace(zernike=zernike, Wavefront=poppy.Wavefront)
    monkeypatch.setattr(telescope, "_poppy", lambda: with_cupy)
    monkeypatch.setattr(telescope, "_round_parts", lambda _: parts)
    pupil = render_pupil.__wrapped__(ANNULUS)
    assert np.array_equal(model_epsf(camera, 800, pupil, focus_nm=60), expected)
