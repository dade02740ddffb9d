import errno

import pytest

from pixelpsf import InputError
from pixelpsf.io.files import atomic_path, fits_stem
from pixelpsf.io.inputs import find_files


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing_else(tmp_path):
    path = tmp_path / "catalog.ecsv"
    path.write_text("whole")
    with pytest.raises(OSError, match="No space"), atomic_path(path) as scratch:
        scratch.write_text("ha")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert path.read_text() == "whole"
    assert list(tmp_path.iterdir()) == [path]


def test_folders_globs_and_lists_give_each_fits_file_once(tmp_path):
    for name in ("a.fits", "B.FITS.GZ", "[c].fits", "renamed.dat"):
        (tmp_path / name).write_bytes(b"SIMPLE  = ")
    (tmp_path / "notes.txt").write_text("not FITS")
    found = find_files([tmp_path / "[c].fits", tmp_path / "a*", tmp_path])
    assert [fits_stem(path) for path in found] == ["[c]", "a", "B", "renamed.dat"]
    with pytest.raises(InputError, match="no FITS files"):
        find_files(tmp_path / "z*")
