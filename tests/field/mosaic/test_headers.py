import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from pixelpsf import InputError
from pixelpsf.field.mosaic.header import (
    exposure_root,
    listed_inputs,
    read_drizzling,
    read_good_bits,
)
from pixelpsf.field.mosaic.image import open_mosaic
from pixelpsf.field.mosaic.inputs import match_inputs
from pixelpsf.field.options import Drizzling
from pixelpsf.images.header import Cards
from pixelpsf.images.reading import FrameDescription, describe_image, read_image
from tests.field.mosaic.dithers import distorted, dithered
from tests.field.mosaic.drizzled import grid_around

JWST = "jw01837001001_08201_00001_nrcalong"
LATER, SEGMENT = "jw01067454001_0210b_00001_nrca1", "jw01067454001_02101_00001-seg002_nrca1"


@pytest.mark.parametrize(
    ("names", "root"),
    [
        (["IEBC17ENQ_flt.fits[sci,1]", "a/iebc17ens_flc.fits.gz", "iebc17enq"], "iebc17en"),
        (["hst_17474_17_wfc3_uvis_f814w_iebc17en_flc.fits"], "iebc17en"),
        ([f"{JWST}_rate.fits", f"{JWST}_o001_crf.fits", f"{JWST}_cal"], JWST),
        ([f"{LATER}_{end}.fits" for end in ("cal", "o001_crf", "tweakreg", "skymatch")], LATER),
        ([f"{SEGMENT}_calints.fits", f"{SEGMENT}_o001_crfints.fits"], SEGMENT),
        (["m31_2_cal.fits", "m31_2_a3001_crf.fits", "m31_2_tweakreg_c1000_crf.fits"], "m31_2"),
        (["observed_flt.fits", "observed_flc"], "observed"),
    ],
)
def test_an_exposure_is_known_under_any_of_its_names(names, root):
    assert {exposure_root(name) for name in names} == {root}


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"D001KERN": "gaussian", "D001PIXF": 0.6, "D001WTSC": 1}, ("gaussian", 0.6, "exptime")),
        ({"D001PIXF": 0.8, "D001WTSC": 92070.1, "D001DEXP": 66.4}, ("square", 0.8, "ivm")),
        ({"PIXFRAC": 1.0, "RESWHT": "ivm"}, ("square", 1.0, "read_noise")),
        ({"PIXFRAC": 1.0, "RESWHT": "ivm-sky"}, ("square", 1.0, "ivm")),
        ({"PIXFRAC": 0.0, "RESWHT": "exptime"}, ("point", 0.0, "exptime")),
        ({"DRIZKERN": "point", "DRIZPIXF": 0.2, "WHTTYPE": "jwst_var"}, ("point", 0.2, "ivm")),
    ],
)
def test_each_pipeline_tells_how_it_drizzled(cards, expected):
    assert read_drizzling(Cards(cards), Drizzling()) == (Drizzling(*expected), [])


def test_options_give_what_a_header_lacks():
    assert "drizzle.pixfrac=" in read_drizzling(Cards(), Drizzling())[1][0]
    given = Drizzling("turbo", 0.5, "ivm")
    assert read_drizzling(Cards(D001KERN="tophat"), given) == (given, [])
    with pytest.raises(InputError, match="'tophat', is not one of"):
        read_drizzling(Cards(D001KERN="tophat"), Drizzling())


def test_layers_follow_the_list_in_the_header(prior):
    exposures = dithered(distorted(prior))
    frames = {
        f"jsim01a{n}q_flc": describe_image(h)._replace(sky_rms=1 + n)
        for n, h in enumerate(exposures)
    }
    grid = grid_around(exposures[0], 0.05)
    grizli = Cards(FLT00001="jsim01a0q_flc.fits", WHT00001=30.0, FLT00002="jsim01a2q_flc.fits")
    grizli |= {"WHT00002": 60.0, "FLT00003": "jsim01a7q_flc.fits", "WHT00003": 1.0}
    layers, (stranger, lacking) = match_inputs(grid, listed_inputs(grizli, None), frames, "ivm")
    assert [(layer.name[:9], layer.weight) for layer in layers] == [
        ("jsim01a0q", 0.5),
        ("jsim01a2q", 1),
    ]
    assert stranger.endswith("does not list them: jsim01a1q_flc")
    assert lacking.endswith("leave them out: jsim01a7q_flc.fits")

    table = fits.BinTableHDU(Table({"FILENAME": [f"{name}.fits" for name in frames]})).data
    layers, notes = match_inputs(grid, listed_inputs(Cards(), table), frames, "ivm")
    assert ([layer.weight for layer in layers], notes) == (pytest.approx([1, 1 / 4, 1 / 9]), [])


def test_jwst_weighs_by_read_noise_alone_and_a_stand_in_by_its_ramp(prior, rng):
    exposures, frames = dithered(distorted(prior)), {}
    for n, (hdus, variance) in enumerate(zip(exposures, (4.0, 1.0), strict=False)):
        values = variance * rng.lognormal(0, 0.01, hdus["SCI"].shape)
        values[:5], values[5:9] = np.nan, 0
        hdus.append(fits.ImageHDU(values, name="VAR_RNOISE"))
        frame = read_image(hdus)
        frames[f"jsim01a{n}q_flc"] = FrameDescription(
            frame.exposure, {1: frame.chips[1].geometry}, 3.0
        )
    groups, grid = [5, 8, 10], grid_around(exposures[0], 0.05)
    keys = "CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2", "CD1_1", "CD1_2", "CD2_2"
    table = Table({key: [hdus["SCI"].header[key] for hdus in exposures] for key in keys})
    table["FILENAME"] = [f"jsim01a{n}q_flc.fits" for n in range(3)]
    table["NGROUPS"], table["TGROUP"] = groups, 10.7
    listed = listed_inputs(Cards(), fits.BinTableHDU(table).data)
    kind = read_drizzling(Cards(RESWHT="ivm"), Drizzling())[0].weights
    slopes = [np.polyfit(range(n), range(n), 1, cov="unscaled")[1][0, 0] for n in groups]

    def weights(frames):
        found = np.array([each.weight for each in match_inputs(grid, listed, frames, kind)[0]])
        return found / found[0]

    assert weights(frames) == pytest.approx([1, 4, slopes[0] / slopes[2]], rel=0.01)
    without_maps = {
        name: describe_image(hdus) for name, hdus in zip(frames, exposures, strict=False)
    }
    assert weights(without_maps) == pytest.approx(slopes[0] / np.array(slopes))


def test_grizli_keeps_more_of_jwsts_flags_than_its_header_says():
    jump, persistence, hot, warm = 4, 32, 2048, 4096
    kept = read_good_bits(Cards(OKBITS=jump, TELESCOP="JWST"))
    assert np.uint32(kept) & (1 | jump | persistence | hot | warm) == jump | persistence
    assert (read_good_bits(Cards(OKBITS=0)), read_good_bits(Cards())) == (0, None)


def test_a_real_header_places_the_exposures_that_it_lists(reference):
    with open_mosaic(reference("iebc17030_drz.fits")) as image:
        listed = listed_inputs(image.cards, image.image.inputs())
        grid = image.description.chips[1]
    frame = describe_image(reference("iebc17enq_flc.fits"))
    layers, notes = match_inputs(grid, listed, {"iebc17enq_flc": frame}, "exptime")
    assert [(layer.missing, layer.weight) for layer in layers] == [(False, 1), (True, 1), (True, 1)]
    assert "charge trails" in notes[0]
    assert notes[1].endswith("iebc17ehq_flt.fits, iebc17ekq_flt.fits")
    star = np.array([[386.0], [197.0]])
    sky = layers[0].chips[2].to_sky(*star)
    assert np.ravel(grid.project(*sky)) == pytest.approx([386, 220], abs=1)
    # CRVAL moves by 0.135 arcsec a step, and the skewed pixels are 0.041 along that line.
    steps = [np.hypot(*np.ravel(layer.chips[2].to_pixels(*sky) - star)) for layer in layers]
    assert steps == pytest.approx([0, 6.6, 3.3], abs=0.1)


def test_only_windows_of_a_huge_mosaic_and_its_weight_file_are_read(tmp_path, rng):
    side, star = 30_000, rng.normal(5, 1, (120, 120)).astype(">f4")
    cards = {"SIMPLE": True, "BITPIX": -32, "NAXIS": 2, "NAXIS1": side, "NAXIS2": side}
    for name, patch in (("a_drc_sci.fits", star), ("a_drc_wht.fits", np.full_like(star, 7))):
        fits.Header(cards).tofile(tmp_path / name)
        with (tmp_path / name).open("r+b") as stream:
            stream.truncate(2880 * (1 + -(-4 * side**2 // 2880)))
            for row, values in enumerate(patch, 20_000):
                stream.seek(2880 + 4 * (row * side + 25_000))
                stream.write(values.tobytes())
    tracemalloc.start()
    with open_mosaic(tmp_path / "a_drc_sci.fits") as image:
        assert image.description.chips[1].shape == (side, side)
        assert np.array_equal(image.pixels(25_010, 20_020, 5), star[15:26, 5:16])
        assert (image.weights(25_010, 20_020, 5) == 7).all()
        frame, first = image.around(25_060, 20_060, 48, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (first.tolist(), frame.noise_summary().sky_rms) == (
        [25_012, 20_012],
        pytest.approx(1, 0.1),
    )
    assert peak < 50e6
