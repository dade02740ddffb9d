import numpy as np
import pytest

from pixelpsf import InputError
from pixelpsf.images.instruments import instrument_named
from pixelpsf.prior.names import find_prior
from pixelpsf.prior.templates.pack import SHIPPED_PACK, shipped_grids, unpack_grid, write_pack
from pixelpsf.prior.templates.stdpsf import read_grid
from tests.helpers import write_grid


def worst_error(grid, original):
    errors = np.linalg.norm(grid.planes - original.planes, axis=(2, 3))
    return (errors / np.linalg.norm(original.planes, axis=(2, 3))).max()


def test_a_grid_survives_packing_and_unnamed_files_are_left_out(tmp_path):
    original = read_grid(write_grid(tmp_path / "STDPSF_ACSWFC_F555W_SM4.fits"))
    write_grid(tmp_path / "other.fits")
    (stem,) = write_pack(tmp_path / "pack.npz", [tmp_path])
    unpacked = unpack_grid(stem, tmp_path / "pack.npz")
    assert unpacked.layout == original.layout
    assert worst_error(unpacked, original) < 1e-3
    with pytest.raises(InputError, match="no file is named like"):
        write_pack(tmp_path / "none.npz", [tmp_path / "other.fits"])


def test_the_shipped_pack_is_small_of_known_cameras_and_no_prior():
    assert SHIPPED_PACK.stat().st_size < 3e6
    assert len(shipped_grids()) == 20
    assert all(instrument_named(name.detector) for name in shipped_grids())
    with pytest.raises(InputError, match=r"shipped priors are acs_wfc_f814w$"):
        find_prior(SHIPPED_PACK.stem)


def test_the_shipped_pack_matches_the_library_files(reference):
    for name in shipped_grids():
        original, unpacked = read_grid(reference(f"{name.stem}.fits")), unpack_grid(name.stem)
        assert unpacked.layout == original.layout
        assert worst_error(unpacked, original) < 0.012, name.stem
