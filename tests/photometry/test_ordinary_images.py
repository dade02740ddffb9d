"""Images as people have them, drawn by GalSim and measured with no options."""

import json

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from tests.helpers import drawn
from tests.images.images import tangent_plane

pytestmark = pytest.mark.usefixtures("small_builds")
SIDE, SEEING = 200, galsim.Moffat(3.5, fwhm=3.2)
STARS = 40 + 60 * np.indices((3, 3)).reshape(2, -1).T + np.linspace(-3, 3, 18).reshape(9, 2)
TARGETS = np.array([(70.3, 69.8), (130.6, 71.1), (69.1, 130.4)])
FLUX = np.append(np.geomspace(5e4, 3e5, 9), [2e4, 4e4, 1e5])


def exposed(rng, places=(*STARS, *TARGETS), flux=FLUX):
    return drawn(lambda x, y: SEEING, places, flux, SIDE, rng)


@pytest.fixture
def measured(command, tmp_path):
    """The targets' total fluxes, their table, and the frame's entry in the summary."""

    def run(image, cards=(), *options, targets=None):
        fits.writeto(tmp_path / "a.fits", image, fits.Header(cards))
        Table(targets or dict(zip("xy", TARGETS.T, strict=True))).write(tmp_path / "a.csv")
        quick = "experiment=quick", "sampler=gaussian", "n_samples=8", "output=out"
        status, out, err = command("sample", "a.fits", "measure=a.csv", *quick, *options)
        assert status == 0
        table = Table.read(tmp_path / "out/measurements.ecsv")
        summary = json.loads((tmp_path / "out/summary.json").read_text())["frames"]["a"]
        assert f"Estimated PSF error: {summary['psf_error']:.1%} (leave-one-out" in out
        assert all(warning in out + err for warning in summary["warnings"])
        return table["flux"].value / table["enclosed"].value, table, summary

    return run


@pytest.mark.parametrize(
    ("cards", "channel", "response"), [({}, "green", 1), ({"BAYERPAT": "RGGB"}, "red", 0.55)]
)
def test_a_colour_sensors_fluxes_are_those_of_one_colour(measured, rng, cards, channel, response):
    raw = exposed(rng) * np.tile([[0.55, 1], [1, 0.45]], (SIDE // 2, SIDE // 2)) + 500
    flux, table, summary = measured(raw.round().astype("u2"), cards, f"channel={channel}")
    errors = table["flux_err"].value / table["flux"].value
    assert (np.abs(flux / (response * FLUX[9:]) - 1) < 3 * errors).all()
    assert errors.max() < 0.03
    assert np.transpose([table["x"], table["y"]]) == pytest.approx(TARGETS, abs=0.1)
    assert summary["n_stars"] >= 9
    assert summary["fwhm"] == pytest.approx(3.3, abs=0.12)


def test_sources_that_faded_have_negative_fluxes(measured, rng):
    difference = exposed(rng, STARS, FLUX[:9]) - exposed(rng, TARGETS, FLUX[9:])
    flux, table, _ = measured(difference)
    assert list(table["status"]) == ["ok"] * 3
    assert flux == pytest.approx(-FLUX[9:], rel=0.04)
    assert np.isnan(table["mag"]).all()


def test_a_flipped_stack_in_galactic_coordinates_is_measured_from_ra_and_dec(measured, rng):
    cards = tangent_plane(40, mirrored=True) | {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}
    where = WCS(cards).pixel_to_world(SIDE - 1 - TARGETS[:, 0], TARGETS[:, 1]).icrs
    stored = 2.5 / np.log(10) * np.arcsinh((exposed(rng)[:, ::-1] - 300) / 42)
    cards |= {"BSOFTEN": 21.0, "BOFFSET": 0.0}
    flux, table, summary = measured(stored, cards, targets={"ra": where.ra, "dec": where.dec})
    errors = table["flux_err"].value / table["flux"].value
    assert (np.abs(flux / FLUX[9:] - 1) < 3 * errors).all()
    assert errors.max() < 0.02
    assert table["dec"].value == pytest.approx(where.dec.deg, abs=1e-6)
    assert summary["verdict"] == "yes"


def test_a_clipped_sky_gets_no_yes(measured, rng):
    summary = measured((exposed(rng) - 300).clip(0).astype("u2"))[2]
    assert summary["verdict"] != "yes"
    assert "the sky is clipped" in summary["warnings"][-1]
