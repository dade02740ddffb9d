"""Reading files that other pipelines and programs wrote."""

import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.io import fits

from pixelpsf.images import cutout as bits
from pixelpsf.images import reading
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.geometry import read_wcs
from pixelpsf.images.reading import read_image
from tests.images.images import NIRCAM, SHAPE, extension, marked, save, sky, tangent_plane

PAN_STARRS = {"BSOFTEN": 21.0, "BOFFSET": 3.0}


def test_a_pan_starrs_stack_is_made_linear_and_its_cutouts_are_left_alone(tmp_path):
    stored = 2.5 / np.log(10) * np.arcsinh((sky() - 3) / 42)
    stack = save(tmp_path / "stack.fits", data=stored, **PAN_STARRS)
    assert read_image(stack).chips[1].data == pytest.approx(sky(), rel=1e-5)
    for name, cards in ("cutout", PAN_STARRS), ("warp", {"BSOFTEN": 21.0}):
        path = save(tmp_path / f"{name}.fits", data=sky(), **cards)
        assert (read_image(path).chips[1].data == sky()).all()


def test_wfpc2s_errors_are_not_taken_for_sigmas(tmp_path):
    counts = sky() / 10 - 99
    with np.errstate(invalid="ignore"):
        planes = extension("SCI", counts, BUNIT="COUNTS"), extension("ERR", np.sqrt(counts))
    cards = {"INSTRUME": "WFPC2", "ATODGAIN": 7.0, "EXPTIME": 1.0, "FLATCORR": "COMPLETE"}
    path = save(tmp_path / "a_flt.fits", *planes, extension("DQ", marked(0)), **cards)
    (chip,) = read_frame(path).chips.values()
    patch = chip.patch(np.s_[0:40, 0:48])
    assert (counts < 0).any() and not patch.mask[counts < 0].any()
    assert np.median(patch.variance) == pytest.approx((7 * 3) ** 2, rel=0.2)


def test_grizlis_jwst_exposures_have_their_own_flags_and_their_true_cards(tmp_path):
    flags = marked(1024, dtype="i4") + marked(4096, (9, 9), "i4")
    planes = extension("ERR", np.sqrt(sky())), extension("DQ", flags)
    disguise = {"INSTRUME": "WFC3", "DETECTOR": "IR", "FILTER": "F160W"}
    kept = {f"O{key[:7]}": value for key, value in NIRCAM.items()}
    science = extension("SCI", sky(), BUNIT="ELECTRONS/S", OBUNIT="MJy/sr")
    theirs = read_image(save(tmp_path / "a.fits", science, *planes, **disguise, **kept))
    science = extension("SCI", sky(), BUNIT="MJy/sr")
    plain = read_image(save(tmp_path / "b.fits", science, *planes, **NIRCAM))
    for name in ("detector", "filter", "unit"):
        assert getattr(theirs.exposure, name) == getattr(plain.exposure, name)
    assert not plain.chips[1].mask.any()
    assert theirs.chips[1].mask[5, 7] and theirs.chips[1].mask[9, 9] & bits.COSMIC_RAY


def euclid(path, quadrants):
    flags = marked(1, dtype="i4") + marked(2**18, (9, 9), "i4")
    planes = [
        extension(f"1-{n}.E.{name}", data)
        for n in range(quadrants)
        for name, data in {"SCI": sky(n), "RMS": np.sqrt(sky(n)), "FLG": flags}.items()
    ]
    return save(path, *planes, INSTRUME="VIS")


def test_only_euclids_first_flag_masks_a_pixel(tmp_path):
    mask = read_image(euclid(tmp_path / "a.fits", 1)).chips[1].mask
    assert np.argwhere(mask).tolist() == [[5, 7]]


def test_a_frame_of_many_chips_waits_on_disk_and_reads_the_same(tmp_path, monkeypatch):
    path, window = euclid(tmp_path / "a.fits", 6), np.s_[3:30, 4:40]
    kept = read_frame(path)
    monkeypatch.setattr(reading, "MAX_PIXELS_IN_MEMORY", 2 * np.prod(SHAPE))
    for number, chip in read_frame(path).chips.items():
        assert not any(isinstance(a, np.ndarray) for a in (chip.data, chip.mask, chip.noise.stated))
        ours, theirs = chip.patch(window), kept.chips[number].patch(window)
        for name in ("data", "variance", "mask", "sky"):
            np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))


@pytest.mark.parametrize(
    ("cards", "system"),
    [
        ({"RADESYS": "FK4", "EQUINOX": 1950.0}, FK4()),
        ({"EQUINOX": 1950.0}, FK4()),
        ({"RADESYS": "FK5", "EQUINOX": 2024.5}, FK5(equinox="J2024.5")),
        ({"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}, "galactic"),
        ({"CTYPE1": "ELON-TAN", "CTYPE2": "ELAT-TAN"}, "barycentricmeanecliptic"),
        ({"CTYPE1": "ra---tan", "CTYPE2": "dec--tan", "RADESYS": "icrs"}, "icrs"),
        ({"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CRVAL1": 2.0, "CRVAL2": 150.0}, "icrs"),
    ],
)
def test_positions_in_and_out_are_icrs(tmp_path, cards, system):
    path = save(tmp_path / "a.fits", data=sky(), CRPIX1=11, CRPIX2=21, **tangent_plane() | cards)
    geometry = read_image(path).chips[1].geometry
    truth = SkyCoord([150], [2], unit="deg", frame=system).icrs
    found = SkyCoord(*geometry.to_sky(np.array([10.0]), np.array([20.0])), unit="deg")
    assert found.separation(truth).arcsec < 1e-3
    pixels = geometry.to_pixels(truth.ra.deg, truth.dec.deg)
    assert np.ravel(pixels) == pytest.approx([10, 20], abs=0.02)


@pytest.mark.parametrize("kind", ["BZERO", "tiles", "one plane", "lower case", "repeated cards"])
def test_an_image_saved_another_way_reads_the_same(tmp_path, kind):
    cards = fits.Header(tangent_plane() | {"EXPTIME": 50.0, "BUNIT": "ELECTRONS"})
    fits.writeto(tmp_path / "clean.fits", sky(), cards)
    data = {"BZERO": sky().astype("u2"), "one plane": sky()[None]}.get(kind, sky())
    if kind == "repeated cards":
        cards.extend([("EXPTIME", 1.0), ("CRVAL1", 20.0)])
    if kind == "tiles":
        fits.CompImageHDU(data.astype("i2"), cards).writeto(tmp_path / "a.fits")
    else:
        fits.writeto(tmp_path / "a.fits", data, cards)
    if kind == "lower case":
        content = (tmp_path / "a.fits").read_bytes()
        start, end = content.index(b"CTYPE1"), content.index(b"END" + b" " * 77)
        lowered = content[:start] + content[start:end].lower() + content[end:]
        (tmp_path / "a.fits").write_bytes(lowered)
    clean, other = read_image(tmp_path / "clean.fits"), read_image(tmp_path / "a.fits")
    assert (other.chips[1].data == clean.chips[1].data).all()
    places = (frame.chips[1].geometry.to_sky(np.ones(1), np.ones(1)) for frame in (clean, other))
    np.testing.assert_array_equal(*places)
    assert ("repeats" in "".join(other.notes)) == (kind == "repeated cards")


@pytest.mark.parametrize(("level", "clipped"), [(0, True), (6, True), (25, False)])
def test_a_sky_that_was_cut_off_at_zero_is_named(rng, level, clipped):
    notes = read_frame(rng.normal(level, 6, (200, 200)).round().clip(0).astype("u2")).notes
    assert any("sky is clipped" in note for note in notes) == clipped


@pytest.mark.parametrize("photons", [0.1, 0.5, 2])
def test_few_photons_are_no_clipped_sky(rng, photons):
    assert not any("clipped" in note for note in read_frame(rng.poisson(photons, (200, 200))).notes)


@pytest.mark.parametrize("stray", ["PLTRAH", "CNPIX1", "AMDX1"])
def test_part_of_a_plates_solution_is_ignored(stray):
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 30.0, "CRPIX1": 1, "CRPIX2": 1}
    wcs = read_wcs(fits.Header(cards | {stray: 8}), None)
    assert wcs.all_pix2world([[0, 0]], 0)[0] == pytest.approx([30, 0])


def test_a_whole_plates_solution_is_read(reference):
    centre = read_wcs(fits.getheader(reference("dss_m67.fits")), None).pixel_to_world(530, 530)
    assert (centre.ra.deg, centre.dec.deg) == pytest.approx((132.83, 11.81), abs=0.1)  # M67.
