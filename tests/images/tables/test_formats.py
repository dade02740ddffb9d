import bz2
import contextlib
import gzip
import lzma
import re

import pytest

from pixelpsf import InputError
from tests.images.tables.samples import (
    ON_SKY,
    SAMPLES,
    SKY,
    assert_the_two_stars,
    dolphot,
    hst1pass,
    read,
    written,
)

CSV = "x,y\n10.5,1020.25\n30,40\n"
TYPED = {
    "code page": "name,x,y\né,10.5,1020.25\nü,30,40\n".encode("cp1252"),
    "decimal commas": b"X;Y\n10,5;1020,25\n30;40\n",
    "thousands": b'x,y\n10.5,"1,020.25"\n30,40\n',
    "title and blank rows": b"My stars, 2 of them\n\n Y , X [pix] \n1020.25, 10.5\n,\n40,30\n\n",
    "a remark that names the columns": b"# x and y below\n# id x y\n1 10.5 1020.25\n2 30 40\n",
    "commented header": b"# x y\n10.5   1020.25\n# x and y again\n 30\t40\n",
    "names in words": b"X Centroid,Y Centroid\n10.5,1020.25\n30,40\n",
    "a blank line above the units": b"ra;dec\n \ndeg;deg\n--;--\n150.25;-2.5\n9.75;-0.25\n",
    "a blank line among bars": b"|x|y|\n\n|10.5|1020.25|\n\n|30|40|\n# 2 stars\n",
    "types and a spare column": b"x\ty\t\nN\tN\t\n10.5\t1020.25\t\n30\t40\t\n",
    "photutils": b"id,x_centroid,y_centroid\n1,10.5,1020.25\n2,30,40\n",
    "bad sky beside pixels": b"x,y,ra,dec\n10.5,1020.25,nan,95\n30,40,,\n",
    "sexagesimal": b"RA,Dec\n10:01:00,-02:30:00\n00H39M00S,-00D15M00S\n",
    "hst1pass corrected": hst1pass("uvXY", "5 6 11.5 1021.25\n7 8 31 41\n"),
    "hst1pass raw and corrected": hst1pass("XYxy", "5 6 11.5 1021.25\n7 8 31 41\n"),
    "hst1pass on the sky": hst1pass("uvrd", "5 6 150.25 -2.5\n7 8 9.75 -0.25\n"),
}
TEXTS = {name: content.decode() for name, content in SAMPLES.items() if name != "fits"}
HARMLESS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "no last newline": lambda text: text.rstrip("\n").encode(),
    "title": lambda text: f"Étoiles, with x and y\n\n{text}".encode("cp1252"),
}
DAMAGING = {
    "upper case": str.upper,
    "lower case": str.lower,
    "trimmed": lambda text: re.sub(r"(?m)^ +| +$", "", text),
    "indented": lambda text: re.sub(r"(?m)^", " ", text),
    "single spaces": lambda text: re.sub(" +", " ", text),
    "tabs": lambda text: re.sub(" +", "\t", text),
    "commas": lambda text: re.sub(r"(?<=[\w.])[ \t]+(?=[\w.-])", ",", text),
    "semicolons": lambda text: re.sub(r"(?<=[\w.])[ \t,]+(?=[\w.-])", ";", text),
    "decimal commas": lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", text),
}


@pytest.mark.parametrize("form", SAMPLES | TYPED)
def test_every_format_gives_the_same_stars(tmp_path, form):
    assert_the_two_stars(read(tmp_path, (SAMPLES | TYPED)[form]))


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
@pytest.mark.parametrize("form", ["csv", "fits", "votable"])
def test_packed_tables_are_read_unless_cut_short(tmp_path, packer, form):
    packed = packer.compress(SAMPLES[form])
    assert_the_two_stars(read(tmp_path, packed))
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path, packed[:-9])


@pytest.mark.parametrize("change", HARMLESS)
def test_encodings_line_endings_and_titles_change_nothing(tmp_path, change):
    for text in TEXTS.values():
        assert_the_two_stars(read(tmp_path, HARMLESS[change](text)))


@pytest.mark.parametrize("change", DAMAGING)
def test_other_cases_and_separators_are_read_or_refused_but_never_misread(tmp_path, change):
    for text in TEXTS.values():
        with contextlib.suppress(InputError):
            assert_the_two_stars(read(tmp_path, DAMAGING[change](text).encode()))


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
        (b"ra,dec,pmra,pmdec\n10,5,fast,1\n", "'fast' is not a valid pmra"),
        (b"ra,dec,pmra (pc/yr),pmdec\n10,5,1,1\n", "not in an angle per year"),
        (b"physical\ncircle(1,2,3)\n", "physical"),
        (b"PK\x03\x04spreadsheet", "save a spreadsheet as CSV"),
        (ON_SKY["cds"].replace(b"\n  9.75", b"\n 9.75"), "row 2 does not line up"),
        (ON_SKY["votable"][:-30], "not valid VOTable"),
        (SAMPLES["fits"][:-2870], "truncated"),
        (written({"a": [1]}, "votable"), "0 tables with columns"),
        (written(SKY | {"dec": [0, 95]}, "votable"), "row 2: '95' is not a valid dec"),
        (written({"x": [[1, 2]], "y": [3]}, "fits"), "one value per row"),
        (hst1pass("uvm", "1 2 3\n"), "needs the columns x and y"),
        (dolphot("1 1 5.0 6.0", "4 1 5.0 6.0"), "several extensions"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"stars: .*{cause}"):
        read(tmp_path, content)
