from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.time import Time
from astropy.wcs import WCS

from pixelpsf import InputError
from pixelpsf.errors import PixelPSFWarning
from pixelpsf.images.dataset import read_dataset
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.images.tables.positions import as_positions, read_positions
from tests.images.tables.samples import PIXELS, SAMPLES, hst1pass, read, with_units, written

ACS = Exposure(1.0, "ACS/WFC", epoch=2006.0)


def chip(row=20, mjd=np.nan):
    """With 0.05 arcsec pixels, north up, and (150.25, -60) at pixel (10, `row`)."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150.25, -60]
    wcs.wcs.crpix, wcs.wcs.cdelt = [11, row + 1], np.array([-0.05, 0.05]) / 3600
    wcs.wcs.mjdobs = mjd
    return Geometry((100, 100), wcs=wcs)


def assert_places(positions, expected, chips=None, exposure=ACS):
    placed = positions.on_frame({"a"}, chips or {1: chip()}, exposure)
    np.testing.assert_allclose(list(placed.iterrows("chip", "x", "y")), expected, atol=1e-3)


@pytest.mark.parametrize("kind", ["fits", "ascii.ecsv", "ascii.csv", "votable", "ascii.ipac"])
def test_rows_may_name_their_frame(tmp_path, kind):
    positions = read(tmp_path, written(PIXELS | {"frame": ["b", "A.fits"]}, kind))
    assert_places(positions, [(1, 30, 40)])
    assert not positions.on_frame({"c"}, {1: chip(), 2: chip()}, ACS)


@pytest.mark.parametrize(
    "content", [b"RA,Dec\n150.25,-60\n", b'icrs\ncircle(10:01:00,-60:00:00,1")\n']
)
def test_sky_positions_land_on_the_right_chip(tmp_path, content):
    assert_places(read(tmp_path, content), [(2, 10, 20)], {1: chip(500), 2: chip()})


def test_a_two_chip_frame_needs_to_be_told_the_chip(tmp_path):
    positions, chips = read(tmp_path, SAMPLES["csv"]), {1: chip(), 2: chip()}
    assert positions.on_frame({"a"}, {2: chip()}, ACS)["chip"].tolist() == [2, 2]
    assert positions.on_frame({"a"}, chips, ACS, 2)["chip"].tolist() == [2, 2]
    with pytest.raises(InputError, match="add a chip column"):
        positions.on_frame({"a"}, chips, ACS)


def test_hst1pass_counts_over_the_whole_detector(tmp_path):
    both, whole = read(tmp_path, hst1pass("xy", "11 21\n611 2569\n")), Geometry((2048, 4096))
    assert_places(both, [(2, 10, 20), (1, 610, 520)], {1: whole, 2: whole})
    subarray = Geometry((100, 100), origin=(600, 500))
    assert_places(both, [(2, 10, 20), (1, 10, 20)], {1: subarray})
    lower = read(tmp_path, hst1pass("xy", "611 521\n"))
    assert_places(lower, [(1, 10, 20)], {1: subarray})
    assert_places(lower, [(1, 10, 20)], {1: subarray}, replace(ACS, detector="WFC3/IR"))


@pytest.mark.parametrize("other", [{"resampled": True}, {"detector": "WFPC2"}])
def test_hst1pass_needs_the_sky_where_its_pixels_do_not_apply(tmp_path, other):
    exposure = replace(ACS, **other)
    positions = read(tmp_path, hst1pass("xyrd", "900 900 150.25 -60\n"))
    assert_places(positions, [(1, 10, 20)], exposure=exposure)
    with pytest.raises(InputError, match="columns r and d"):
        assert_places(read(tmp_path, SAMPLES["hst1pass"]), [], exposure=exposure)


def both_kinds(tmp_path, *xs, **options):
    rows = "".join(f"{x},20,150.25,-60\n" for x in xs)
    return read(tmp_path, f"x,y,ra,dec\n{rows}".encode(), **options)


def test_pixels_that_agree_with_the_sky_or_cannot_be_checked_are_used(tmp_path):
    assert_places(both_kinds(tmp_path, 11.5), [(1, 11.5, 20)])
    assert_places(both_kinds(tmp_path, 50), [(1, 50, 20)], {1: Geometry((100, 100))})


@pytest.mark.parametrize(("xs", "rows"), [((20,), "1 of 1"), ((10, 10, 50), "1 of 3")])
def test_a_pointing_error_or_a_stray_row_gets_a_warning(tmp_path, xs, rows):
    with pytest.warns(PixelPSFWarning, match=f"disagree with RA and Dec in {rows} rows"):
        assert_places(both_kinds(tmp_path, *xs), [(1, x, 20) for x in xs])


def test_another_images_pixels_are_named_unless_the_sky_is_used(tmp_path):
    with pytest.warns(PixelPSFWarning, match=r"disagree with RA and Dec .* 40\.0 pixels; x and y"):
        assert_places(both_kinds(tmp_path, 50), [(1, 50, 20)])
    assert_places(both_kinds(tmp_path, 50, prefer_sky=True), [(1, 10, 20)])


# From 2016 back to 2006 it moves 4 pixels west and 8 south.
GAIA = {"ra": [150.25], "dec": [-60], "pmra": [20.0], "pmdec": [40.0]}
THEN = [(1, 14, 12)]
ROW = "150.25,-60,20,40"
MOVING = {
    "archive": f"ra,dec,pmra,pmdec,ref_epoch\n{ROW},2016.0\n".encode(),
    "vizier": f"RA_ICRS,DE_ICRS,pmRA,pmDE,Epoch\n{ROW},J2016\n".encode(),
    "described": b"#Column\tRA_ICRS\t(F9.5)\tRight ascension (ICRS) at Ep=2016.0\n"
    b"RA_ICRS;DE_ICRS;pmRA;pmDE\ndeg;deg;arcsec/yr;mas/yr\n---;---;---;---\n150.25;-60;0.02;40\n",
    "units in names": b"ra,dec,pmra [arcsec/yr],pmdec (mas/year),epoch (yr)\n"
    b"150.25,-60,0.02,40,2016\n",
    "units": written(
        with_units(GAIA | {"pmra": [0.02], "epoch": [2016]}, pmra="arcsec/yr", pmdec="mas/yr"),
        "votable",
    ),
    "coordinate system": written(GAIA, "votable")
    .replace(b"<TABLE>", b'<COOSYS ID="c" system="ICRS" epoch="J2016.0"/><TABLE>')
    .replace(b'name="ra"', b'name="ra" ref="c"'),
    "at 2000": b"RAJ2000,DEJ2000,pmRA,pmDE\n150.25,-60,-33.3333,-66.6667\n",
    "at 2000 beside 2016": b"RA_ICRS,DE_ICRS,Epoch,RAJ2000,DEJ2000,pmRA,pmDE\n"
    b"150,-60,2016,150.25,-60,-33.3333,-66.6667\n",
    "checking pixels": b"x,y,ra,dec,pmra,pmdec,epoch\n14,12,150.25,-60,20,40,2016\n",
}


@pytest.mark.parametrize("form", MOVING)
def test_stars_move_to_the_frames_epoch(tmp_path, form):
    assert_places(read(tmp_path, MOVING[form]), THEN)


def test_python_objects_move_too():
    when, speed = Time(2016, format="jyear"), units.mas / units.yr
    motion = {"pm_ra_cosdec": 20 * speed, "pm_dec": 40 * speed, "obstime": when}
    assert_places(as_positions(SkyCoord(150.25, -60, unit="deg", **motion)), THEN)
    assert_places(as_positions(GAIA | {"ref_epoch": when.reshape(1)}), THEN)


@pytest.mark.parametrize("missing", ["", "null", "NaN", "--"])
def test_a_star_without_a_motion_stays(tmp_path, missing):
    content = MOVING["archive"] + f"150.25,-60,{missing},{missing},{missing}\n".encode()
    assert_places(read(tmp_path, content), [*THEN, (1, 10, 20)])


@pytest.mark.parametrize("kind", ["fits", "ascii.ecsv", "votable", "ascii.ipac", "ascii.mrt"])
def test_a_masked_motion_is_none(tmp_path, kind):
    table = Table({name: 2 * values for name, values in (GAIA | {"epoch": [2016]}).items()})
    for name in ("pmra", "pmdec"):
        table[name] = np.ma.array(table[name], mask=[False, True])
    assert_places(read(tmp_path, written(table, kind)), [*THEN, (1, 10, 20)])


def test_a_motion_without_both_dates_gets_a_warning(tmp_path):
    with pytest.warns(PixelPSFWarning, match="add a ref_epoch column"):
        assert_places(as_positions(GAIA), [(1, 10, 20)])
    positions, undated = read(tmp_path, MOVING["archive"]), Exposure(1.0)
    with pytest.warns(PixelPSFWarning, match="the frame has no date"):
        assert_places(positions, [(1, 10, 20)], exposure=undated)
    assert_places(positions, THEN, {1: chip(mjd=53736.0)}, undated)


@pytest.mark.parametrize("folder", ["format_1", "format_2"])
def test_older_datasets_say_that_they_have_no_date(tmp_path, folder):
    dataset = read_dataset(next((Path(__file__).parents[2] / folder).rglob("cutouts/*.fits")))
    with pytest.warns(PixelPSFWarning, match="older cutout datasets"):
        assert_places(read(tmp_path, MOVING["archive"]), [(1, 10, 20)], exposure=dataset.exposure)


def test_colours_are_numbers_where_they_can_be(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,Color\n1,2,0.65\n3,4,\n5,6,red\n")
    placed = read_positions(tmp_path / "a.csv").on_frame({"a"}, {1: chip()}, ACS)
    assert placed["colour"].tolist() == pytest.approx([0.65, np.nan, np.nan], nan_ok=True)


@pytest.mark.parametrize("names", ["l,b", "GLON,GLAT", "L (deg),B (deg)"])
def test_galactic_positions_are_converted(tmp_path, names):
    place = SkyCoord(150.25, -60, unit="deg").galactic
    (path := tmp_path / "a.csv").write_text(
        f"name,{names}\nA,{place.l.deg},{place.b.deg}\nTotal,9,9"
    )
    assert_places(read_positions(path), [(1, 10, 20)])


def test_a_b_magnitude_is_not_a_latitude(tmp_path):
    (path := tmp_path / "a.csv").write_text("l,B\n10,12")
    with pytest.raises(InputError, match="no header line names the columns"):
        read_positions(path)
    path.write_text("x,y,l,b\n10,20,wide,narrow")
    assert_places(read_positions(path), [(1, 10, 20)])
