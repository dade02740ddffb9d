import bz2
import gzip
import lzma
import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pixelpsf import InputError
from pixelpsf.images.tables import limits
from tests.images.tables.samples import SAMPLES, assert_the_two_stars, cds, fits_declaring, read

SMALL_FILES_MEMORY = 150 * 2**20  # The buffer for the largest table, and some more.
VOTABLE = SAMPLES["votable"]
ALIASES = "".join(f"# a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))
BOMBS = {
    "lines": (b"x,y\n" + b"\n" * limits.MAX_ROWS, "1,000,000 lines"),
    "line": (b"x,y\n" + b"1" * 100_001, "characters in a line"),
    "regions": (b"image\n" + b"point(1,2);\n" * 50_001, "DS9 regions"),
    "padding": (SAMPLES["ecsv"] + b"1 2\n" * 3000 + b"1 " + b"a" * 90_000, "rows of"),
    "aliases": (f"# %ECSV 1.0\n# ---\n# a0: &a0 [1]\n{ALIASES}x y\n".encode(), "in its header"),
    "sextractor": (SAMPLES["sextractor"].replace(b"3 Y_", b"999999999 Y_"), "columns"),
    "cds": (cds("  1-999999999 F6.2 deg RAdeg RA\n", "1\n"), "rows of"),
    "ecsv arrays": (
        SAMPLES["ecsv"].replace(b"float64}", b"string, subtype: 'float64[999999999]'}"),
        "rows of",
    ),
    "unit": (SAMPLES["radians"].replace(b"unit: ", b"unit: 10**999999999 "), "too large"),
    "daophot": (SAMPLES["daophot"] + b"a" * 2000, "DAOPHOT line"),
    "daophot widths": (SAMPLES["daophot"].replace(b"%-10.", b"%-99999."), "DAOPHOT line"),
    "fits rows": (fits_declaring(NAXIS2=10**9), "truncated"),
    "fits in a circle": (fits_declaring(NAXIS1=-1440), "corrupt"),
    "fits arrays": (fits_declaring(TFORM1="99999999D"), "rows of"),
    "fits columns": (fits_declaring(TFIELDS=10**9), "columns"),
    "votable rows": (VOTABLE.replace(b"<TABLE>", b'<TABLE nrows="999999999">'), "1,000,000 rows"),
    "votable arrays": (VOTABLE.replace(b"<FIELD", b'<FIELD arraysize="99999x99999"'), "rows of"),
    "votable link": (
        SAMPLES["binary votable"].replace(b"<STREAM", b'<STREAM href="no-such-file"'),
        "external rows or columns",
    ),
}


@pytest.mark.parametrize("bomb", BOMBS)
def test_what_a_table_declares_is_refused_before_it_is_made(tmp_path, bomb):
    content, cause = BOMBS[bomb]
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_unpacking_stops_at_the_limit(tmp_path, monkeypatch, packer):
    monkeypatch.setattr(limits, "MAX_BYTES", 2**20)
    # Unpacked to its end, it would be called truncated.
    packed = packer.compress(b"1,2\n" * 2**18) * 3
    with pytest.raises(InputError, match="at most 1 MB, unpacked"):
        read(tmp_path, packed[:-9])


def test_xml_entities_are_never_expanded(tmp_path):
    declared = VOTABLE.replace(b"<VOTABLE", b'<!DOCTYPE VOTABLE [<!ENTITY a "9.75">]><VOTABLE')
    assert_the_two_stars(read(tmp_path, declared))
    with pytest.raises(InputError, match="undefined entity"):
        read(tmp_path, declared.replace(b"<TD>9.75", b"<TD>&a;"))


WORDS = sorted({word for sample in SAMPLES.values() for word in re.findall(rb"\w+|\W", sample)})
ODD = b"-1 0 999999999 1e999 nan 24:60:60 pmra pmdec epoch chip frame x y \xff \xe2\x88\x92".split()


@st.composite
def damaged(draw):
    """A sample with some words replaced, dropped or repeated. FITS keeps its cards' places."""
    name = draw(st.sampled_from(sorted(SAMPLES)))
    words = re.findall(rb"\w+| +|\W", SAMPLES[name].rstrip(b"\0"))
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(words) - 1))
        old = words[at]
        new = draw(st.sampled_from(ODD) | st.sampled_from([b"", old * 2, *WORDS]) | st.binary())
        words[at] = new.rjust(len(old))[: len(old)] if name == "fits" else new
    return b"".join(words) + bytes(2880 * (name == "fits"))


@pytest.fixture(scope="module", autouse=True)
def _lazy_imports(tmp_path_factory):
    """Load what the parsers import on first use, which is very slow while memory is traced."""
    for content in SAMPLES.values():
        read(tmp_path_factory.getbasetemp(), content)


@settings(max_examples=300)
@given(
    content=damaged() | damaged().map(gzip.compress) | st.binary() | st.text().map(str.encode),
    prefer_sky=st.booleans(),
)
def test_any_file_gives_positions_or_one_line(tmp_path_factory, content, prefer_sky):
    tracemalloc.start()
    try:
        positions = read(tmp_path_factory.getbasetemp(), content, prefer_sky=prefer_sky)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert {len(column) for column in positions.columns.values()} == {len(positions)} != {0}
        for name in ("ra", "dec") if positions.on_sky else ("x", "y"):
            assert np.isfinite(positions.columns[name]).all()
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < SMALL_FILES_MEMORY
