"""The choice of prior for a header. Nothing is built: each recipe stands in for its prior."""

import numpy as np
import pytest
from astropy.wcs import WCS

from pixelpsf.images.dataset import PriorUsed
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.instruments import INSTRUMENTS
from pixelpsf.prior.auto import choice
from pixelpsf.prior.auto.choice import camera_prior, generic_prior
from pixelpsf.prior.auto.matching import model_halos
from pixelpsf.prior.templates.resampling import Resampling
from pixelpsf.prior.templates.telescope import render_pupil
from pixelpsf.prior.templates.widths import psf_grid_for
from pixelpsf.psf.grid import PSFGrid


@pytest.fixture(autouse=True)
def recipes_for_priors(monkeypatch):
    monkeypatch.setattr(choice, "prior_for", lambda recipe: recipe)


def choose(detector, filter=None, scale=None, guess=False, **header):
    wcs = None
    if scale is not None:
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-scale / 3600, scale / 3600]
    exposure = Exposure(1.0, detector, filter, **header)
    return camera_prior(exposure, Geometry((20, 20), wcs=wcs), guess)


def test_acs_f814w_exposures_get_the_shipped_prior(prior):
    chosen = choose("ACS/WFC", "F814W", 0.05)
    assert (chosen.name, chosen.prior.sha256) == ("acs_wfc_f814w", prior.sha256)
    assert choose("ACS/WFC", "F814W", 0.05, resampled=True).name == "acs_wfc_f814w_resampled"


@pytest.mark.parametrize(
    ("detector", "filter", "name", "grids"),
    [
        ("WFC3/IR", "F160W", "wfc3_ir_f160w", ["F160W"]),
        ("ACS/WFC", "F606W", "acs_wfc_f606w", ["F606W", "F606W"]),
        ("WFC3/UVIS", "F625W", "wfc3_uvis_f625w_neighbours", ["F606W", "F775W"]),
        ("WFC3/IR", "F098M", "wfc3_ir_f098m_neighbours", ["F105W"]),
        ("NIRCAM/LONG", "F277W", "nircam_long_f277w_optics", []),
        ("ACS/HRC", "F606W", "acs_hrc_f606w_optics", []),
    ],
)
def test_templates_come_before_neighbours_and_those_before_optics(detector, filter, name, grids):
    chosen = choose(detector, filter)
    assert chosen.name == name
    assert [grid.name.filter for grid in chosen.prior.grids] == grids
    assert (chosen.prior.camera.detector, chosen.prior.camera.filter) == (detector, filter)
    assert all(word in chosen.reason for word in (detector, filter, *grids))


def test_a_nircam_module_gets_its_own_grid():
    (grid,) = choose("NIRCAM/LONG", "F444W", module="NRCBLONG").prior.grids
    assert grid.name.stem == "STDPSF_NRCBL_F444W"


@pytest.mark.parametrize("instrument", INSTRUMENTS.values(), ids=INSTRUMENTS)
def test_every_camera_has_a_prior_without_stars_or_a_filter(instrument):
    assert choose(instrument.name, guess=True).prior.camera.detector == instrument.name
    assert "passband" in choose(instrument.name)


@pytest.mark.parametrize("scale", [0.0455, 0.0996])
def test_wfpc2_takes_the_pixels_of_the_chip(scale):
    recipe = choose("WFPC2", "F555W", scale).prior
    assert recipe.resampling is None
    assert recipe.camera.mean_scale == pytest.approx(scale, rel=0.01)
    whole_camera = [0.0455, *[0.0996] * 3] if scale > 0.05 else []
    assert [chip.mean_scale for chip in recipe.chips] == pytest.approx(whole_camera, rel=0.01)


def test_like_mosaics_share_a_recipe():
    first, second = (
        choose("WFC3/IR", "F160W", scale, resampled=True, detector_angle=angle, pixfrac=0.8).prior
        for scale, angle in ((0.06, -30.3), (0.06001, 330.2))
    )
    assert first == second
    assert first.resampling == Resampling(pytest.approx(0.06, rel=0.005), 330, 0.8)


def test_an_exposure_with_a_wrong_wcs_keeps_its_cameras_pixels():
    assert choose("WFC3/IR", "F160W", 0.05).prior == choose("WFC3/IR", "F160W").prior


def test_wide_psfs_get_a_coarser_psf_grid():
    # The handbooks' FWHM: 0.803 arcsec for F2550W, and 0.145 for F444W.
    miri = choose("MIRI", "F2550W").prior
    mosaic = choose("NIRCAM/LONG", "F444W", 0.02, resampled=True).prior
    assert (miri.fwhm, mosaic.fwhm) == pytest.approx((0.803 / 0.111, 0.145 / 0.02), rel=0.15)
    assert [psf_grid_for(fwhm).oversampling for fwhm in (4.6, miri.fwhm, 12, 20)] == [4, 2, 2, 1]


@pytest.mark.parametrize(
    "image",
    [
        {"detector": None},
        {"detector": "DECam", "filter": "i"},
        {"detector": "WFC3/IR", "filter": "F160W", "resampled": True},
        {"detector": "WFC3/IR", "filter": "F160W", "resampled": True, "scale": 0.001},
    ],
)
def test_the_cause_is_given_where_no_camera_has_a_prior(image):
    assert choose(**image, guess=True).startswith(("the camera is not", "the header gives no"))


@pytest.mark.parametrize(
    ("detector", "filter", "cause"),
    [
        ("NIRCAM/SHORT", "F212N+WLP8", "WLP8 is a weak lens"),
        ("NIRCAM/LONG", "F335M-MASKRND", "MASKRND is a Lyot stop"),
        ("NIRISS", "F480M+NRM", "NRM is an aperture mask"),
        ("MIRI", "F1550C", "F1550C is a filter with a Lyot stop"),
    ],
)
def test_optics_that_are_not_modelled_get_neither_the_cameras_prior_nor_its_wings(
    detector, filter, cause
):
    assert choose(detector, filter, guess=True).startswith(cause)
    assert model_halos(Exposure(1.0, detector, filter), {1: Geometry((20, 20))}) == {}


def test_only_the_long_filters_of_niriss_are_behind_clearp():
    bands = ("NIRISS", "F277W"), ("NIRISS", "F200W"), ("NIRCAM/LONG", "F277W")
    behind, *clear = (render_pupil(choose(*band).prior.telescope).sum() for band in bands)
    # NIRISS's documentation says that CLEARP blocks about 16% of the light.
    assert behind / np.array(clear) == pytest.approx(0.84, abs=0.025)


def test_a_file_that_is_named_generic_is_not_of_the_family():
    assert PriorUsed(generic_prior(12.0, PSFGrid(2), "").name, "", "").generic
    assert not PriorUsed("generic_camera.safetensors", "", "").generic


def test_generic_widths_are_rounded_and_kept_in_range_and_on_their_psf_grid():
    asked = (0.3, 4), (3.05, 4), (3.2, 4), (5.1, 4), (4.7, 2), (100, 1)
    widths = [generic_prior(fwhm, PSFGrid(n), "").prior.fwhm for fwhm, n in asked]
    assert widths == pytest.approx([1, 3.14, 3.14, 4.59, 5.05, 25.5], rel=0.01)
