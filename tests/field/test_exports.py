"""Each export, drawn by the real tool, against our own model of a star."""

from copy import copy
from dataclasses import replace

import galsim
import galsim.des
import numpy as np
import pytest
from astropy.io import fits
from photutils.psf import GriddedPSFModel
from scipy.optimize import least_squares

from pixelpsf import infer_field, read_psf
from pixelpsf.field.exports import write_psfex, write_stdpsf
from pixelpsf.images.exposure import Exposure
from pixelpsf.images.geometry import Geometry
from pixelpsf.prior.templates.stdpsf import read_grid
from pixelpsf.psf.headers import Origin
from pixelpsf.psf.layout import ACS_WFC_LAYOUT, GridLayout
from pixelpsf.psf.rendering import render
from pixelpsf.training.simulation.stars import simulate_star

PHASES = [(0, 0), (0.5, 0.5), (0.13, -0.37), (-0.29, 0.07)]
ORIGIN = Origin("frame", "moment", "cubic", 0, "0" * 64, 10.0)
UNNAMED = Exposure(1)
PIXELS = np.arange(-10, 11)


@pytest.fixture(scope="module")
def field(small_prior):
    prior, rng = small_prior, np.random.default_rng(0)
    cutouts = [
        replace(
            simulate_star(prior.mean_at(chip, 900, 900), 1e5, rng)[0], chip=chip, corner=(900, 900)
        )
        for chip in (1, 2)
    ]
    return infer_field(cutouts, prior, shape=(2048, 4096), n_samples=8)


@pytest.fixture(scope="module")
def draws(field):
    return field.at(1000.3, 700.8, 1)


def assert_matches(draw_star, psf):
    """`draw_star(dx, dy)` is a 21x21 unit star, offset from the middle pixel."""

    def ours(dx, dy):
        return render(np.pad(psf, (1, 0), "edge"), dx, dy)[6:27, 6:27]

    for phase in PHASES:
        theirs, expected = draw_star(*phase), ours(*phase)
        assert np.abs(theirs - expected).max() < 0.01 * expected.max()
        assert theirs.sum() == pytest.approx(expected.sum(), rel=0.005)
        fit = least_squares(
            lambda p, star: (p[2] * ours(*p[:2]) - star).ravel(), [*phase, 1], args=[theirs]
        )
        assert fit.x == pytest.approx([*phase, 1], abs=0.005)


def in_photutils(model, x, y):
    return lambda dx, dy: model.evaluate(*np.meshgrid(x + PIXELS, y + PIXELS), 1, x + dx, y + dy)


@pytest.mark.parametrize("draw", [None, 3])
def test_photutils(draws, draw):
    assert_matches(in_photutils(draws.to_photutils(draw), 50, 60), draws.image(draw))


def test_photutils_grid(field):
    assert_matches(in_photutils(field.to_photutils(2), 2559, 512), field.at(2559, 512, 2).image())


@pytest.mark.parametrize("draw", [None, 3])
def test_galsim_with_its_default_drawing(draws, draw):
    psf = draws.to_galsim(draw, pixel_scale=0.05)
    assert_matches(
        lambda *xy: psf.drawImage(nx=21, ny=21, scale=0.05, offset=xy).array, draws.image(draw)
    )


@pytest.mark.filterwarnings("ignore:Input PSF model has at least one negative")
@pytest.mark.parametrize("draw", [None, 3])
def test_lenstronomy(draws, draw):
    from lenstronomy.Data.pixel_grid import PixelGrid
    from lenstronomy.Data.psf import PSF
    from lenstronomy.ImSim.Numerics.point_source_rendering import PointSourceRendering

    grid = PixelGrid(21, 21, np.eye(2), -10, -10)
    renderer = PointSourceRendering(grid, None, PSF(**draws.to_lenstronomy(draw)))
    assert_matches(lambda x, y: renderer.point_source_rendering([x], [y], [1.0]), draws.image(draw))


@pytest.fixture(scope="module")
def one_chip(field):
    small = copy(field)
    small.chips = {1: Geometry((64, 64))}
    return small


def export_stdpsf(folder, field, layout=None, exposure=UNNAMED, frame="j94f05bgq_flt", **cards):
    """As a run does. Returns the frame's file, and the one for photutils."""
    path = folder / f"{frame}_stdpsf.fits"
    field = copy(field)
    field.origin = replace(ORIGIN, frame=frame, cards=cards)
    write_stdpsf(field, exposure, layout, folder)
    (named,) = (folder / "photutils" / frame).iterdir()
    return path, named


@pytest.mark.parametrize(
    ("layout", "exposure", "detectors"),
    [
        (ACS_WFC_LAYOUT, Exposure(1, "ACS/WFC", "F814W"), ["WFC2", "WFC1"]),
        # photutils tells two chips by the number of planes, and would take these 36 for WFPC2's.
        (GridLayout(tuple(range(-1, 4096, 800)), (-1, 999, 2047, 2047, 2999, 4095)), UNNAMED, None),
    ],
)
def test_photutils_reads_both_chips_of_the_grid(tmp_path, field, layout, exposure, detectors):
    path, named = export_stdpsf(tmp_path, field, layout, exposure)
    for detector_id, chip in ((1, 2), (2, 1)):
        model = GriddedPSFModel.read(named, detector_id=detector_id, format="stdpsf")
        assert_matches(in_photutils(model, 1023, 511), field.at(1023, 511, chip).image())
        assert model.meta.get("detector") == (detectors and detectors[detector_id - 1])
    assert named.read_bytes() == path.read_bytes()
    assert (read_grid(path).layout == layout) == (layout is ACS_WFC_LAYOUT)


@pytest.mark.parametrize(
    ("exposure", "detector", "filter_name"),
    [
        (Exposure(1, "WFC3/IR"), "IR", "UNKNOWN"),
        (Exposure(1, "NIRCAM/LONG", "F444W+F470N", module="NRCBLONG"), "B5", "F444W+F470N"),
        (Exposure(1, "NIRCAM/SHORT", "A_B/C", module="NRCA3"), "A3", "A-B-C"),
        (Exposure(1, "NIRCAM/SHORT", "F200W"), None, None),
        (Exposure(1, "MY_CAMERA", "R"), None, None),
    ],
)
def test_photutils_reads_any_cameras_grid(tmp_path, one_chip, exposure, detector, filter_name):
    _, named = export_stdpsf(tmp_path, one_chip, exposure=exposure)
    meta = GriddedPSFModel.read(named, detector_id=1, format="stdpsf").meta
    assert (meta.get("detector"), meta.get("filter")) == (detector, filter_name)


def test_frames_of_one_camera_and_filter_keep_their_own_grids(tmp_path, one_chip):
    frames, exposure = ["a_b_flt", "a-b_flt"], Exposure(1, "WFC3/IR", "F160W")
    named = [export_stdpsf(tmp_path, one_chip, None, exposure, frame)[1] for frame in frames]
    assert [fits.getval(path, "FRAME") for path in named] == frames


@pytest.mark.parametrize("kind", ["field", "one_chip"])
def test_the_grid_is_laid_out_as_hst1pass_reads_it(tmp_path, request, kind):
    frame = "long_" * 30
    path, _ = export_stdpsf(tmp_path, request.getfixturevalue(kind), frame=frame, NSTARS=2)
    grid, content = read_grid(path), path.read_bytes()
    # It looks at 35 cards, minds their case, and takes the planes from the second record on.
    cards = {content[i : i + 8].strip(): content[i + 10 : i + 30] for i in range(0, 35 * 80, 80)}
    for count, prefix, nodes in (
        (b"NXPSFs", b"IPSFX", grid.layout.x),
        (b"NYPSFs", b"JPSFY", grid.layout.y),
    ):
        stored = [int(cards[b"%s%02d" % (prefix, n + 1)]) - 1 for n in range(int(cards[count]))]
        assert stored == list(nodes)
    planes = np.frombuffer(content, ">f4", grid.planes.size, offset=2880)
    assert (planes.clip(0) == grid.planes.ravel()).all()
    with fits.open(path) as hdus:
        promised = {"FORMATV", "NORMRAD", "PIXINCL", "SAMPLER", "PRIORSHA", "SEED", "VERSION"}
        assert promised <= set(hdus[0].header)
        whole = hdus["ORIGIN"].header
        assert [whole[k] for k in ("OVERSAMP", "PSFCEN", "FRAME", "NSTARS")] == [4, 50, frame, 2]


def from_psfex(path, x, y):
    model, position = galsim.des.DES_PSFEx(str(path)), galsim.PositionD(x + 1, y + 1)
    # GalSim rescales a PSFEx model to unit flux over its whole array.
    psf = model.getPSF(position) * (model.getPSFArray(position).sum() / 16)
    return lambda *xy: psf.drawImage(nx=21, ny=21, scale=1, offset=xy, method="no_pixel").array


def test_the_psfex_model_of_one_position(tmp_path, draws):
    draws.write(path := tmp_path / "here.psf", "psfex")
    assert_matches(from_psfex(path, 5, 5), draws.image())


def test_the_psfex_model_of_a_chip(tmp_path, field, prior):
    """Of the library's own changes, which are as fine as a field's and far quicker to get."""
    library = copy(field)
    library.means = lambda places: np.array([prior.mean_at(*place) for place in places])
    library.chips = {1: field.chips[1]}
    write_psfex(library, tmp_path)
    (path,) = tmp_path.glob("*_chip1.psf")
    for x, y in ((1500, 700), (3300, 1500)):
        assert_matches(from_psfex(path, x, y), prior.mean_at(1, x, y)[1:, 1:])


def test_the_psf_file_and_its_kernel(tmp_path, draws):
    draws.write(path := tmp_path / "psf.fits")
    assert (read_psf(path).psf == draws.psf).all()
    header, kernel = fits.getheader(path), fits.getdata(path, "KERNEL")
    assert (header["PSFCEN"], header["OVERSAMP"], header["PIXINCL"]) == (63, 4, True)
    stars = render(np.pad(draws.psf, ((0, 0), (1, 0), (1, 0))), 0, 0)[:, 1:, 1:]
    stars /= stars.sum((1, 2), keepdims=True)
    assert kernel == pytest.approx(stars.mean(0), abs=1e-7)
    assert fits.getdata(path, "KERNEL_VARIANCE") == pytest.approx(stars.var(0, ddof=1), rel=1e-3)
