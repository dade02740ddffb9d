import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest
from astropy.io import fits

from pixelpsf import InputError
from pixelpsf.images.dataset import is_dataset
from pixelpsf.images.options import Calibration
from pixelpsf.images.reading import read_image
from pixelpsf.io import unpacking
from tests.images.images import extension, save, sky


def zipped(content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.fits", content)
    return stream.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, zipped]


def packed(path, pack=gzip.compress):
    path.write_bytes(pack(path.read_bytes()))
    return path


@pytest.fixture
def unpacked(monkeypatch):
    """With a limit of 100,000 pixels, the sizes of all that is unpacked or skipped."""
    monkeypatch.setattr("pixelpsf.images.extensions.MAX_PIXELS", 100_000)
    sizes = []
    for kind in gzip.GzipFile, bz2.BZ2File, lzma.LZMAFile, zipfile.ZipExtFile:

        def counted(self, *arguments, read=kind.read):
            sizes.append(len(chunk := read(self, *arguments)))
            return chunk

        def skipped(self, *arguments, seek=kind.seek):
            before, after = seek(self, 0, io.SEEK_CUR), seek(self, *arguments)
            sizes.append(max(after - before, 0))
            return after

        monkeypatch.setattr(kind, "read", counted)
        monkeypatch.setattr(kind, "seek", skipped)
    return sizes


def blank(name, rows, version=1):
    return extension(name, np.zeros((rows, 400), "u1"), version)


@pytest.mark.parametrize("pack", PACKERS)
def test_a_packed_file_reads_the_same_unless_it_is_cut(tmp_path, pack):
    path = packed(save(tmp_path / "a.fits", extension("SCI", sky())), pack)
    assert (read_image(path).chips[1].data == sky()).all()
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="truncated"):
        read_image(path)


@pytest.mark.parametrize("pack", PACKERS)
def test_a_frame_past_the_limit_is_refused_from_its_header(tmp_path, unpacked, pack):
    path = packed(save(tmp_path / "a.fits", data=np.zeros((400, 400), "u1")), pack)
    assert not is_dataset(path)
    with pytest.raises(InputError, match=r"a\.fits: 160,000 pixels is over the limit"):
        read_image(path)
    assert sum(unpacked) == 2 * 2880


@pytest.mark.parametrize(
    ("extensions", "most"),
    [
        ([blank("SCI", 10), blank("ERR", 400)], 15_000),
        ([blank("SCI", 200, version) for version in range(1, 12)], 430_000),
        ([fits.CompImageHDU(sky(shape=(400, 400)))], 6_000),
    ],
    ids=["a map", "many chips", "tiles"],
)
def test_unpacking_ends_at_the_header_that_passes_the_limit(tmp_path, unpacked, extensions, most):
    with pytest.raises(InputError, match="over the limit"):
        read_image(packed(save(tmp_path / "a.fits", *extensions)))
    assert sum(unpacked) < most


@pytest.mark.parametrize("option", ["weight", "mask"])
def test_a_companion_has_the_same_limit(tmp_path, unpacked, option):
    path = packed(save(tmp_path / "map.fits", blank("", 400)))
    with pytest.raises(InputError, match=r"map\.fits: .* over the limit"):
        read_image(sky(), Calibration(**{option: path}))
    assert sum(unpacked) == 2 * 2880


def test_maps_and_a_context_cube_do_not_count_as_pixels(tmp_path, unpacked):
    data = sky(shape=(200, 400))
    maps = extension("ERR", np.sqrt(data)), extension("CON", np.ones((3, 200, 400), "u1"))
    assert read_image(packed(save(tmp_path / "a.fits", extension("SCI", data), *maps))).chips


def test_headers_and_other_data_have_limits_too(tmp_path, unpacked, monkeypatch):
    monkeypatch.setattr(unpacking, "MAX_HEADER_BYTES", 30_000)
    monkeypatch.setattr(unpacking, "MAX_UNPACKED_BYTES", 30_000)
    (endless := tmp_path / "endless.fits").write_bytes(b"SIMPLE  =".ljust(10**6))
    table = save(tmp_path / "table.fits", fits.BinTableHDU(np.zeros(10**5, [("x", "f8")])))
    for path, cause in (endless, "headers are over the limit"), (table, "unpacks to over"):
        with pytest.raises(InputError, match=cause):
            read_image(packed(path))
    assert sum(unpacked) < 40_000
