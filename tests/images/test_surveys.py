"""Files with several bands or exposures, named mask bits, overscans and the survey's own PSF."""

import re
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import pixelpsf
from pixelpsf import InputError, PixelPSFWarning
from pixelpsf.analysis.inputs import name_images
from pixelpsf.images import conventions, extensions
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.cutout import COSMIC_RAY, FLAGGED, INVALID, SATURATED
from pixelpsf.images.reading import read_image
from tests.images.images import SHAPE, extension, marked, save, sky, tangent_plane
from tests.photometry.moffat_frames import QUICK, exposed, lattice, moffat, starlight

WCS = tangent_plane()


def frames_of(*planes, **cards):
    """Each frame's name, with the seeds of the `sky` images that are its chips."""
    hdus = fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *planes])
    seeds = {sky(seed)[0].tobytes(): seed for seed in range(4)}
    return {
        name.removeprefix("image_0").lstrip("_"): [
            seeds[chip.data[0].tobytes()] for chip in read_image(source).chips.values()
        ]
        for name, source in name_images(hdus, None).items()
    }


def dated(minute):
    return {"DATE-OBS": f"2024-01-01T00:{minute:02}:00", "EXPTIME": 60}


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ([{"BAND": "g"}, {"BAND": "r"}], {"g": [0], "r": [1]}),
        ([{"FILTER": "r"}, {"FILTER": "R"}], {"1": [0], "2": [1]}),
        ([{"EXTNAME": "F150W", **WCS}, {"EXTNAME": "F444W", **WCS}], {"F150W": [0], "F444W": [1]}),
        ([dated(0), dated(1)], {"1": [0], "2": [1]}),
        (
            [{**dated(m), "CCDNUM": n} for m in (0, 5) for n in (1, 2)],
            {"1+2": [0, 1], "3+4": [2, 3]},
        ),
        ([{"FILTER": b, "CCDNUM": n} for n in (1, 2) for b in "gr"], {"g": [0, 2], "r": [1, 3]}),
        # These are the chips of one exposure.
        ([{}, {}], {"": [0, 1]}),
        ([WCS, WCS | {"CRPIX1": -50}], {"": [0, 1]}),
        ([WCS | dated(m) | {"CCDNUM": m} for m in (1, 2)], {"": [0, 1]}),
    ],
)
def test_bands_and_exposures_are_frames_and_chips_are_not(cards, expected):
    planes = [fits.ImageHDU(sky(seed), fits.Header(each)) for seed, each in enumerate(cards)]
    assert frames_of(*planes) == expected


def test_maps_are_known_by_their_cards_and_go_with_their_band(tmp_path):
    def plane(data, kind, band):
        return fits.ImageHDU(data, fits.Header({"IMAGETYP": kind, "BAND": band}))

    images = [plane(sky(n), "image", band) for n, band in enumerate("gr")]
    maps = [plane(np.full(SHAPE, 1 / v, "f4"), "invvar", band) for v, band in ((4, "r"), (9, "g"))]
    path = save(tmp_path / "a.fits", *images, *maps)
    for selector, variance in (("g", 9), ("R", 4), ("2", 4)):
        (chip,) = read_image(f"{path}[{selector}]").chips.values()
        assert chip.noise.stated == pytest.approx(variance)
    assert "2 bands or exposures, and only the first" in read_image(path).notes[0]
    with pytest.raises(InputError, match=r"a.fits: there is no image extension z, only 1, 2"):
        read_image(f"{path}[z]")


def test_an_exposure_does_not_take_the_dates_of_the_whole_file(tmp_path):
    planes = [fits.ImageHDU(sky(n), fits.Header(dated(10 * n))) for n in range(2)]
    path = save(tmp_path / "a.fits", *planes, **{"MJD-OBS": 60310.0001, "MJD-END": 60310.5})
    assert (read_image(f"{path}[2]").exposure.mjd - 60310) * 86400 == pytest.approx(630, abs=0.01)


@pytest.mark.parametrize(
    ("name", "cards", "values"),
    [
        ("MASK", {f"MSKN000{n}": v for n, v in enumerate(("BAD", "SATURATED", "COSMIC_RAY"))}
         | {"MSKN0003": "DETECTED", "MSKM0003": 32}, (32, 1, 2, 4)),
        ("FLAGS", {"HIERARCH MP_TRANSIENT": 0, "HIERARCH MP_OVERFLOW": 1, "HIERARCH MP_SOURCE": 2},
         (4, 8, 2, 1)),
        ("DET11.DQ", {"INSTRUME": "NISP"}, (0x8800, 5, 1025, 0x10001)),
        ("DQ", {"HIERARCH MSK_FLAG_INVALID": 1, "HIERARCH MSK_FLAG_SATUR": 2,
                "HIERARCH MSK_FLAG_COSMIC": 3}, (17, 2, 6, 10)),
    ],
)  # fmt: skip
def test_mask_bits_are_read_by_their_names(tmp_path, name, cards, values):
    flags = sum(marked(value, (5, 8 * n), "i4") for n, value in enumerate(values))
    others = extension("ZODI", sky(1)), extension("PSF", np.ones((3, 101, 101), "f4"))
    others += (extension("NOISE_REALIZATIONS/0", sky(2)),)
    path = save(
        tmp_path / "a.fits", extension("IMAGE", sky()), extension(name, flags), *others, **cards
    )
    (chip,) = read_image(path).chips.values()
    assert chip.mask[5, :32:8].tolist() == [0, FLAGGED, SATURATED, COSMIC_RAY]
    assert chip.noise.stated is None


@pytest.mark.parametrize(
    ("cards", "has_overscan", "masked"),
    [
        ({"DATASEC": "[7:48,1:40]"}, False, 6),
        ({"BIASSEC": "[  1:  6,  1: 40]"}, True, 6),
        ({"TRIMSEC": "[2000:7,1:2000]"}, True, 6),
        ({"SCCSA": 7, "SCCED": 2092, "SCIROWS": 1, "SCIROWE": 2048}, True, 6),
        # These cards were left behind when the frame was trimmed.
        ({"BIASSEC": "[1:6,1:40]", "TRIMSEC": "[7:54,1:40]"}, False, 0),
        ({"DATASEC": "[1:24,1:20]", "BIASSEC": "UNKNOWN"}, False, 0),
    ],
)
def test_the_overscan_is_masked_unless_the_cards_are_stale(tmp_path, cards, has_overscan, masked):
    data = sky()
    data[:, :6] -= 900 * has_overscan
    mask = read_image(save(tmp_path / "a.fits", data=data, **cards)).chips[1].mask
    assert (mask == INVALID * (np.arange(48) < masked)).all()


def test_huge_errors_mark_missing_pixels(tmp_path):
    errors = 30 + marked(1e16, dtype="f4")
    chip = read_image(save(tmp_path / "a.fits", extension("RMS", errors), data=sky())).chips[1]
    assert np.argwhere(chip.mask).tolist() == [[5, 7]]


def test_anticorrelated_pixels_are_taken_as_independent(rng):
    noise = rng.normal(size=(202, 202))
    noise = np.diff(np.diff(noise, 2, 0), 2, 1) + 0.9 * noise[1:-1, 1:-1]
    chip = read_frame(fits.PrimaryHDU(noise, fits.Header({"NDRIZIM": 2}))).chips[1]
    assert 0 < chip.noise.gain < np.inf


def test_the_convention_in_the_manual_reads_a_new_layout(tmp_path, monkeypatch, request):
    page = (Path(__file__).parents[2] / "docs/architecture.md").read_text(encoding="utf-8")
    (entry,) = re.findall(r'^"My survey": (Convention\(.*?^\))', page, re.MULTILINE | re.DOTALL)
    monkeypatch.setitem(conventions.CONVENTIONS, "mine", eval(entry, vars(conventions)))
    for cached in (conventions.names_for, extensions._role_of_name):
        cached.cache_clear()
        request.addfinalizer(cached.cache_clear)
    planes = {"PIX": sky(), "AIRGLOW": sky(1), "DEV": np.full(SHAPE, 3.0), "BITS": marked(4)}
    path = save(
        tmp_path / "a.fits", *map(extension, planes, planes.values()), B_OBJECT=2, SHUTTER=9
    )
    frame = read_image(path)
    (chip,) = frame.chips.values()
    assert (frame.exposure.time, chip.mask.any(), chip.mask_source) == (9, False, "BITS")
    assert chip.noise.stated == pytest.approx(9)


@pytest.fixture
def bands(rng, tmp_path):
    """Two bands with their PSFs, of which the second is oversampled and 20% too wide."""
    places, planes, steps = lattice(3, 2, 40, rng), [], np.arange(-10, 11)
    fine = np.arange(-50, 51) / 5
    for band, fwhm in (("VIS", 2.6), ("NIR", 3.6)):
        image = exposed(starlight((80, 120), places, 2e5, fwhm), rng).data
        psf = extension(f"{band}_PSF", moffat(steps - 0.3, steps[:, None], fwhm))
        if band == "NIR":
            psf = extension("NIR_PSF", moffat(fine, fine[:, None], 1.18 * fwhm), OVERSAMP=5)
        cards = {"FILTER": band, "DATE-OBS": "2024-01-01T00:00:00"}
        planes += [extension(f"{band}_FLUX", image, **cards), psf]
    Table(places[:1], names=("x", "y")).write(tmp_path / "target.csv")
    return save(tmp_path / "${band}.fits", *planes)


@pytest.mark.filterwarnings("always::pixelpsf.errors.PixelPSFWarning")
@pytest.mark.usefixtures("small_builds", "small_image_priors")
def test_the_command_gives_each_band_its_psf_and_compares_the_surveys(command, bands, monkeypatch):
    monkeypatch.setattr("os.linesep", "\r\n")
    options = "sampler=gaussian", "n_samples=4", "baselines=[]", "leave_one_out=false"
    status, _, errors = command("sample", bands, "measure=target.csv", "output=out", *options)
    assert (status, "mjd is its start" in errors) == (0, True), errors
    results = pixelpsf.open_results("out")
    assert results.frames == ["${band}_NIR", "${band}_VIS"]
    wide, sharp = (results.field(name).survey_psf for name in results.frames)
    assert (sharp.difference < 0.02, wide.difference > 0.1) == (True, True)
    ratios = [each.survey_fwhm / each.inferred_fwhm for each in (sharp, wide)]
    assert ratios == pytest.approx([1, 1.2], rel=0.03)
    assert f"<td>{wide.difference:.1%}</td>" in Path("out/report.html").read_text("utf-8")
    assert b"\r" not in Path("out/measurements.ecsv").read_bytes()
    assert results.field("${band}_NIR").measure("target.csv")["filter"].tolist() == ["NIR"]

    assert (
        command("sample", f"{bands}[NIR_FLUX]", "experiment=quick", "output=one", *options)[0] == 0
    )
    assert pixelpsf.open_results("one").frames == ["${band}_NIR_FLUX"]
    with pytest.warns(PixelPSFWarning, match="only the first is read"):
        assert pixelpsf.fit_image(bands, **QUICK).at(9, 9).fwhm == pytest.approx(2.7, rel=0.03)
