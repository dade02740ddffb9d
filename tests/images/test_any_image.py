"""Reading any file returns a valid frame or raises a one-line error, within bounded memory."""

import bz2
import gzip
import io
import tracemalloc
import warnings
from functools import cache, partial

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from pixelpsf import InputError
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.options import Calibration
from tests.images.images import ACS, NIRCAM, extension, sky, tangent_plane

EXAMPLES = settings(max_examples=40)
# The memory limit that docs/cameras.md states for a file this small.
MOST_BYTES = 200 * 2**20

STRUCTURE = "SIMPLE XTENSION BITPIX NAXIS NAXIS1 NAXIS2 PCOUNT GCOUNT EXTEND TFIELDS TFORM1 END"
TILES = "ZIMAGE ZBITPIX ZNAXIS ZNAXIS1 ZNAXIS2 ZTILE1 ZTILE2 ZCMPTYPE ZVAL1 ZQUANTIZ"
MEANING = (
    "EXTNAME EXTVER BSCALE BZERO BLANK BUNIT PIXVALUE EXPTIME GAIN ATODGAIN SATURATE NCOMBINE "
    "CCDCHIP DETECTOR SAMPNUM NEXTEND FILTER FILTER2 PHOTPLAM PHOTBW LTV1 LTM1_1 SUBSTRT1 NDRIZIM "
    "PA_APER PCTECORR UTYPE MP_CR CTYPE1 CTYPE2 CRVAL2 CRPIX1 CD1_1 CD2_2 A_ORDER IDCSCALE "
    "BAYERPAT XBAYROFF ROWORDER BSOFTEN BOFFSET RADESYS EQUINOX OBUNIT OINSTRUM PLTRAH INSTRUME"
)
CAMERAS = [{}, ACS, NIRCAM, {"INSTRUME": "WFPC2"}, {"INSTRUME": "WFC3", "DETECTOR": "IR"}]
CAMERAS += [{"BAYERPAT": "RGGB"}, {"BSOFTEN": 20.0, "BOFFSET": 1.0}, {"INSTRUME": "VIS"}]
NAMES = ["SCI", "ERR", "DQ", "WHT", "VAR", "IVAR", "UNCERT", "MASK", "CON", "HDRTAB", "FLG", ""]

cameras = st.sampled_from(range(len(CAMERAS)))
values = st.sampled_from(
    [
        *(0, 1, -1, 2, 3, 16, -2880, 10**5, 2**31, 10**19, 0.5, 1e-30, 1e-300, 1e30, 1e300, 2j),
        *(True, False, None, "", "N/A", "7", "²", "SCI", "F0W", "ELECTRONS", "COUNTS/S", "RA"),
        *("RGGB", "FK4", "GAPPT", "GLON-CAR", "ELAT-TAN", "VIS"),
    ]
)
shapes = st.sampled_from(
    [
        *((40, 48), (70, 70), (41, 47), (2, 2), (3, 5), (2, 300), (300, 2), (1, 9), (0, 4)),
        *((1, 9, 9), (2, 9, 9), (3, 40, 48), (40, 48, 3)),
    ]
)
options = st.sampled_from(
    [
        *({}, {"gain": 2}, {"gain": 2, "read_noise": 0}, {"camera": "wfpc2"}, {"variance": 4.0}),
        *({"bayer": "GRBG"}, {"bayer": "RGGB", "channel": "blue"}, {"channel": 1}),
    ]
)


@st.composite
def pixels(draw, shape):
    rng = np.random.default_rng(draw(st.integers(0, 9)))
    data = rng.normal(draw(st.sampled_from([100, 0, -100])), 10, shape)
    data *= draw(st.sampled_from([1, 0, 0.03, 1e-42, 1e-25, 1e18, 1e36, 1e200]))
    odd = rng.random(shape) < draw(st.sampled_from([0, 0.01, 0.5, 0.99]))
    data[odd] = draw(st.sampled_from([np.nan, np.inf, -np.inf, 0, 4096, 3e38, -3e38]))
    with np.errstate(all="ignore"):
        return data.astype(draw(st.sampled_from(["f4", "f8", "u1", "i2", "u2", "i4", "i8", "u8"])))


def primary_header(camera, **cards):
    return fits.Header(CAMERAS[camera] | {"EXPTIME": 50} | cards)


def as_bytes(hdus):
    fits.HDUList(hdus).writeto(stream := io.BytesIO())
    return stream.getvalue()


@st.composite
def odd_arrays(draw):
    shape = draw(shapes)
    hdus = [fits.PrimaryHDU(header=primary_header(draw(cameras)))]
    for name in ["SCI", *draw(st.lists(st.sampled_from(NAMES), max_size=3))]:
        own = shape if draw(st.integers(0, 9)) < 9 else draw(shapes)
        hdus.append(extension(name, draw(pixels(own)), draw(st.integers(1, 2))))
    return as_bytes(hdus)


@cache
def sound_file(tiled, camera, n_planes):
    """Each header has a placeholder card, which a malformed card can replace."""
    cards = {"SPARE": 0, **tangent_plane()}
    planes = {"SCI": sky(), "ERR": np.sqrt(sky()), "DQ": (sky() > 1060).astype("i2")}
    kind = (
        partial(fits.CompImageHDU, tile_shape=(14, 48), dither_seed=1) if tiled else fits.ImageHDU
    )
    hdus = [kind(planes[name], fits.Header(cards), name) for name in list(planes)[:n_planes]]
    return as_bytes([fits.PrimaryHDU(header=primary_header(camera, SPARE=0)), *hdus])


sound_files = st.builds(
    sound_file, st.sampled_from([False, False, True]), cameras, st.integers(1, 3)
)


@st.composite
def odd_headers(draw, keywords):
    content = bytearray(draw(sound_files))
    for key in draw(st.lists(st.sampled_from(keywords.split()), min_size=1, max_size=4)):
        starts = range(0, len(content), 80)
        for name in key, "SPARE":
            if places := [at for at in starts if content[at : at + 8] == name.ljust(8).encode()]:
                value = draw(values)
                text = f"'{value}'" if isinstance(value, str) else str(fits.Card("A", value))[10:]
                at = draw(st.sampled_from(places))
                content[at : at + 80] = f"{key:8}= {text}".ljust(80).encode("latin1")
                break
    return bytes(content)


@st.composite
def damaged(draw):
    content = bytearray(
        draw(st.sampled_from([bytes, gzip.compress, bz2.compress]))(draw(sound_files))
    )
    for _ in range(draw(st.integers(1, 4))):
        at, new = draw(st.integers(0, len(content))), draw(st.binary(max_size=12))
        content[at : at + draw(st.sampled_from([len(new)] * 6 + [0, 2880, len(content)]))] = new
    return bytes(content)


FILES = {
    "arrays": odd_arrays(),
    "meaning": odd_headers(MEANING),
    "structure": odd_headers(f"{STRUCTURE} {TILES}"),
    "damage": damaged(),
}


@pytest.fixture(scope="module", autouse=True)
def _lazy_imports():
    """Trigger the lazy imports in advance, as importing is very slow while memory is traced."""
    read_frame(sky())


def check(path, content, stated):
    path.write_bytes(content)
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            frame = read_frame(path, Calibration(**stated))
    except InputError as refusal:
        assert str(refusal).startswith(str(path)) and "\n" not in str(refusal)
    else:
        for chip in frame.chips.values():
            patch = chip.patch(tuple(slice(0, side) for side in chip.data.shape))
            good = patch.mask == 0
            assert np.isfinite([patch.data[good], patch.sky[good], patch.variance[good]]).all()
            assert (patch.variance[good] > 0).all()
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < MOST_BYTES


@pytest.mark.parametrize(
    "card", ["ZTILE1  = 0", "ZNAXIS1 = 3", "TFORM1  = 'N/A'", "NAXIS2  = -2880", "NAXIS   = 99999"]
)
def test_a_tiled_image_with_a_wrong_card_is_read_or_refused(tmp_path, card):
    content = as_bytes([fits.PrimaryHDU(), fits.CompImageHDU(sky().astype("i2"))])
    at = content.index(card[:9].encode(), 2880)
    check(tmp_path / "a.fits", content[:at] + card.ljust(80).encode() + content[at + 80 :], {})


@pytest.mark.parametrize("stated", [{}, {"gain": 2, "read_noise": 0}])
def test_pixels_near_the_float32_limit_keep_a_finite_variance(tmp_path, stated):
    data = np.resize(sky(), (70, 70)).astype("f4")
    data[30:33, 30:33], data[10, 10] = 3e38, -1e30
    check(tmp_path / "a.fits", as_bytes([fits.PrimaryHDU(data)]), stated)


def test_an_image_with_no_adjacent_good_pixels_is_read_or_refused(tmp_path):
    data = np.where(np.arange(48) % 2, np.nan, sky())
    check(tmp_path / "a.fits", as_bytes([fits.PrimaryHDU(data)]), {})


@pytest.mark.parametrize("kind", FILES)
@EXAMPLES
@given(data=st.data(), stated=options)
def test_any_file_gives_a_frame_or_an_input_error(tmp_path_factory, kind, data, stated):
    check(tmp_path_factory.getbasetemp() / "any.fits", data.draw(FILES[kind]), stated)
