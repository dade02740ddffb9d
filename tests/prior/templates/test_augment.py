import numpy as np
import pytest
from astropy.io import fits

from pixelpsf.prior.options import Augmentation
from pixelpsf.prior.templates.augment import augment
from pixelpsf.prior.templates.padding import pad, random_field
from pixelpsf.psf.grid import FINE, embed

NOTHING = dict.fromkeys(
    ("shift", "flip", "scale", "rotation", "skew", "blur", "ripple", "floor"), 0
)
ELLIPSE = np.exp(-0.5 * ((FINE.offsets / 1.2) ** 2 + (FINE.offsets[:, None] / 0.8) ** 2))


def moments(psfs):
    x, y = np.meshgrid(FINE.offsets, FINE.offsets)
    return np.stack(
        [(psfs * w).sum((1, 2)) / psfs.sum((1, 2)) for w in (x, x * x, y * y, x * y)], 1
    )


@pytest.mark.parametrize(
    ("change", "moment", "largest"),
    [
        ({"shift": 0.5}, 0, 0.5),
        ({"scale": 0.1}, 1, 1.44 * (np.exp(0.2) - 1)),
        ({"blur": 0.3}, 2, 0.09),
        ({"rotation": 20}, 3, 0.4 * np.sin(np.radians(40))),
        ({"skew": 5}, 3, 2.08 * np.tan(np.radians(5))),
    ],
)
def test_each_change_hits_half_of_the_samples_with_its_stated_size(rng, change, moment, largest):
    psfs = np.tile(ELLIPSE, (160, 1, 1))
    augmented = augment(Augmentation(**NOTHING | change, recentre=False), psfs, rng, 10)
    changes = np.abs(moments(augmented) - moments(psfs))[:, moment]
    assert 0.33 < np.mean(changes > 1e-4) < 0.62
    assert changes.max() == pytest.approx(largest, rel=0.2)


def test_flips_act_about_the_centre(rng):
    lopsided = ELLIPSE * (1 + 0.1 * FINE.offsets.clip(-5, 5))
    flipped = augment(
        Augmentation(**NOTHING | {"flip": True}, recentre=False),
        np.tile(lopsided, (20, 1, 1)),
        rng,
        10,
    )
    assert sorted(set(moments(flipped)[:, 0].round(3))) == pytest.approx([-0.144, 0.144])


def test_augmented_templates_are_centred_floored_and_normalised(rng, grid_file):
    psfs = augment(Augmentation(floor=1e-3), pad(fits.getdata(grid_file)[:8], rng), rng, 5.5)
    assert np.abs(FINE.centre_offset(psfs)).max() < 1e-3
    assert FINE.enclosed_flux(psfs, 5.5) == pytest.approx(1, abs=1e-5)
    assert psfs.min((1, 2)) / psfs.max((1, 2)) == pytest.approx(1e-3, rel=1e-4)


def test_speckle_varies_the_wings_and_spares_the_core(rng):
    psf = (1 + FINE.radii**2) ** -2
    speckled = augment(
        Augmentation(**NOTHING, speckle=0.2, recentre=False), np.tile(psf, (64, 1, 1)), rng, 1
    )
    scatter = np.log(speckled).std(0)
    assert scatter[FINE.radii < 0.7].max() < 0.01
    assert scatter[FINE.radii > 6].mean() == pytest.approx(0.2 * np.hypot(1, 0.7), rel=0.15)


def test_padding_keeps_the_core_and_continues_a_ragged_edge(rng):
    truth = np.maximum(FINE.radii, 1) ** -3.0
    template = (truth * (FINE.radii < 10.5))[14:115, 14:115]
    assert pad(template[None], rng)[0][FINE.radii <= 8] == pytest.approx(
        embed(template)[FINE.radii <= 8]
    )
    assert pad(template[None])[0] == pytest.approx(truth, rel=0.02)


def test_random_fields_have_the_stated_spectrum(rng):
    fields = random_field(rng, 200, 3, 10)
    power = np.mean(np.abs(np.fft.fft2(fields)) ** 2, 0)
    assert fields.var() == pytest.approx(1, rel=0.06)
    assert power[0, 20] / power[0, 40] == pytest.approx(8, rel=0.25)
