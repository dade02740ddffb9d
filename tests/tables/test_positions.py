import numpy as np
import pytest
from astropy.table import Table
from astropy.wcs import WCS

from pixelpsf import InputError
from pixelpsf.frames.geometry import Geometry
from pixelpsf.tables.positions import read_positions

CSV = "x,y\n10.5,1020.25\n30,40\n"
SAME = {
    "csv": CSV.encode(),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-le"),
    "code page": "name,x,y\né,10.5,1020.25\nü,30,40\n".encode("cp1252"),
    "decimal commas": b"X;Y\n10,5;1020,25\n30;40\n",
    "thousands": b'x,y\n10.5,"1,020.25"\n30,40\n',
    "title and blank rows": b"My stars, 2 of them\n\n Y , X [pix] \n1020.25, 10.5\n,\n40,30\n\n",
    "commented header": b"# x y\n10.5   1020.25\n# a remark\n 30\t40\n",
    "photutils": b"id,x_centroid,y_centroid\n1,10.5,1020.25\n2,30,40\n",
    "ds9": b"# Region file format: DS9\nimage\ncircle(11.5,1021.25,5)\npoint(31,41) # point=x\n",
    "sextractor": b"#   1 NUMBER  Id\n#   2 X_IMAGE  x [pixel]\n#   3 Y_IMAGE  y [pixel]\n"
    b"1 11.5 1021.25\n2 31 41\n",
}


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (tmp_path / "stars").write_bytes(content)
        return read_positions(tmp_path / "stars", **options)

    return run


def assert_the_two_stars(positions):
    assert positions.columns["x"].tolist() == [10.5, 30]
    assert positions.columns["y"].tolist() == [1020.25, 40]


@pytest.mark.parametrize("form", SAME)
def test_text_forms_give_the_same_stars(read, form):
    assert_the_two_stars(read(SAME[form]))


@pytest.mark.parametrize("kind", ["fits", "ascii.ecsv"])
def test_astropy_forms_give_the_same_stars(tmp_path, kind):
    Table({"X": [10.5, 30], "Y": [1020.25, 40], "frame": ["a", "b"]}).write(
        tmp_path / "t", format=kind
    )
    positions = read_positions(tmp_path / "t")
    assert_the_two_stars(positions)
    assert positions.rows_for({"b"}).tolist() == [False, True]


@pytest.mark.parametrize(
    "content",
    [
        b"RA,Dec\n150.25,-2.5\n",
        b"ra dec\n10:01:00 -02:30:00\n",
        b'icrs\ncircle(10:01:00,-2:30:00,1")\n',
    ],
)
def test_sky_positions_land_on_the_right_chip(read, content):
    chips = {}
    for chip, row in ((1, 500), (2, 21)):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150.25, -2.5]
        wcs.wcs.crpix, wcs.wcs.cdelt = [11, row], [-1e-5, 1e-5]
        chips[chip] = Geometry((100, 100), wcs=wcs)
    (star,) = read(content).on_frame({"any"}, chips)
    np.testing.assert_allclose([star["chip"], star["x"], star["y"]], [2, 10, 20], atol=1e-4)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"10,20\n30,40\n", "no header line"),
        (b"x,y\n", "no rows"),
        (b"x,y\n1,2\n3,abc\n", "line 3: 'abc' is not a valid y"),
        (b"x,y\n#REF!,2\n3,4\n", "line 2: '#REF!' is not a valid x"),
        (b"x,y\n1,nan\n", "not a valid y"),
        (b"x,y\n1\n", "line 2: '' is not a valid y"),
        (b"x,y\n10,5,20,5\n", "decimal commas need semicolons"),
        (b"x;y\n1,234;200\n", "decimals or thousands"),
        (b"x;y\n1,5;2.5\n", "mixes decimal points and commas"),
        (b"x,y,X\n1,2,3\n", "two columns"),
        (b"x,y,chip\n1,2,1.5\n", "not a valid chip"),
        (b"ra,dec\n10,95\n", "not a valid dec"),
        (b"physical\ncircle(1,2,3)\n", "physical"),
        (b"PK\x03\x04spreadsheet", "save a spreadsheet as CSV"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, content, cause):
    with pytest.raises(InputError, match=f"stars: .*{cause}"):
        read(content)


def test_a_two_chip_frame_needs_to_be_told_the_chip(read):
    positions, chip = read(CSV.encode()), Geometry((2048, 4096))
    assert positions.on_frame({"a"}, {2: chip})["chip"].tolist() == [2, 2]
    assert positions.on_frame({"a"}, {1: chip, 2: chip}, 2)["chip"].tolist() == [2, 2]
    with pytest.raises(InputError, match="add a chip column"):
        positions.on_frame({"a"}, {1: chip, 2: chip})
