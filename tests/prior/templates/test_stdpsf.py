import numpy as np
import pytest
from astropy.io import fits
from photutils.psf import GriddedPSFModel

from pixelpsf import InputError
from pixelpsf.prior.templates.sources import held_out_planes, read_templates
from pixelpsf.prior.templates.stdpsf import find_library, read_grid
from pixelpsf.psf.layout import ACS_WFC_LAYOUT
from tests.helpers import write_grid


@pytest.mark.parametrize(("chip", "detector_id"), [(2, 1), (1, 2)])
@pytest.mark.parametrize(("x", "y"), [(700.3, 1300.8), (2500.0, 2040.0), (3900.5, 6.0)])
def test_interpolation_matches_photutils(reference, chip, detector_id, x, y):
    path = reference("STDPSF_ACSWFC_F814W.fits")
    theirs = GriddedPSFModel.read(path, detector_id=detector_id, format="stdpsf")
    offsets = np.arange(-20, 21) / 4
    expected = theirs.evaluate(*np.meshgrid(x + offsets, y + offsets), 1, x, y)
    assert read_grid(path).at(chip, x, y)[30:71, 30:71] == pytest.approx(expected, abs=3e-6)


@pytest.mark.parametrize(
    ("name", "detector", "planes"),
    [
        ("STDPSF_ACSWFC_F814W_SM4.fits", "ACS/WFC", 90),
        ("STDPSF_WFC3UV_F814W.fits", "WFC3/UVIS", 56),
        ("PSFSTD_WFC3UV_F275W.fits", "WFC3/UVIS", 56),
        ("PSFSTD_WFC3IR_F160W.fits", "WFC3/IR", 9),
    ],
)
def test_real_grids_survive_their_oddities(reference, rng, name, detector, planes):
    templates = read_templates(reference(name))
    assert (templates.detector, len(templates.images)) == (detector, planes)
    padded = templates.draw(rng, 16)
    assert padded.min() >= 0
    assert padded[:, :12].min() > 0


def test_weights_never_cross_the_chip_gap():
    assert not ACS_WFC_LAYOUT.weights(2, 100, 2047.4)[45:].any()
    assert not ACS_WFC_LAYOUT.weights(1, 100, -0.4)[:45].any()


def test_focus_libraries_and_bare_cubes_are_known_by_content(tmp_path, grid_file):
    write_grid(tmp_path / "anything.bin", n_focus=3)
    fits.writeto(tmp_path / "bare.fits", fits.getdata(grid_file))
    templates = read_templates(tmp_path)
    assert len(templates.images) == 4 * 90
    assert (templates.held_out.reshape(4, 90) == held_out_planes(ACS_WFC_LAYOUT, 0.15)).all()


def test_the_held_out_region_is_compact():
    positions = ACS_WFC_LAYOUT.unit_positions()[held_out_planes(ACS_WFC_LAYOUT, 0.15)]
    assert len(positions) == 14
    assert np.ptp(positions, axis=0).max() < 0.55


def test_bad_template_files_are_refused(tmp_path, grid_file):
    fits.writeto(tmp_path / "image.fits", np.ones((50, 50)))
    with pytest.raises(InputError, match=r"image\.fits: not an STDPSF"):
        read_grid(tmp_path / "image.fits")
    fits.writeto(tmp_path / "short.fits", fits.getdata(grid_file)[:80], fits.getheader(grid_file))
    with pytest.raises(InputError, match="80 planes"):
        read_grid(tmp_path / "short.fits")


@pytest.mark.parametrize("junk", [b"\n", np.full(720, -0.1, ">f4").tobytes()], ids=len)
def test_bytes_after_the_planes_are_passed_over(tmp_path, grid_file, junk):
    (path := tmp_path / "grid.fits").write_bytes(grid_file.read_bytes() + junk)
    assert (read_grid(path).planes == read_grid(grid_file).planes).all()


def test_a_library_folder_is_matched_by_rootname(tmp_path):
    for name in ("j94f05bgq-STDPBF_F11.fits", "j94f05bhq-STDPBF_F07.fits"):
        (tmp_path / name).touch()
    assert find_library(tmp_path, {"renamed", "j94f05bhq"}).name.endswith("F07.fits")
    with pytest.raises(InputError, match="0 files are named after other"):
        find_library(tmp_path, {"other"})
