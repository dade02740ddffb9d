import errno
import subprocess
import sys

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


def test_a_write_that_fails_names_its_file(tmp_path):
    script = (
        "import resource, signal, sys; from pixelpsf.io.files import write_text; "
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN); "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); write_text(sys.argv[1], 'x' * 999)"
    )
    line = [sys.executable, "-c", script, tmp_path / "large.txt"]
    error = subprocess.run(line, capture_output=True, text=True).stderr.splitlines()[-1]
    assert error.endswith(f"File too large, while writing: '{tmp_path / 'large.txt'}'")
    assert not list(tmp_path.iterdir())
