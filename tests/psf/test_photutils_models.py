import gc
import pickle

import numpy as np
import pytest
from astropy.table import Table
from photutils.psf import GriddedPSFModel, ImagePSF, PSFPhotometry, SourceGrouper

from pixelpsf import PSFDraws, infer_field
from pixelpsf.training.simulation.stars import simulate_star
from tests.helpers import analytic_psf

PAIR = Table({"x": [14.0, 17.5], "y": [15.0, 15.0], "flux": [1000.0, 600.0]})


def test_each_draw_is_fitted_to_a_group_as_itself():
    psfs = np.array([analytic_psf(width)[1:, 1:] for width in (0.8, 1.3)])
    draws, (y, x) = PSFDraws(psfs, 10, 1, 0, 0), np.indices((31, 31))
    gc.disable()  # What photutils remembers lasts until it is collected.
    try:
        for draw in range(2):
            model = draws.to_photutils(draw)
            image = sum(model.evaluate(x, y, star["flux"], star["x"], star["y"]) for star in PAIR)
            fit = PSFPhotometry(model, 7, grouper=SourceGrouper(10))(image, init_params=PAIR)
            assert fit["flux_fit"].value == pytest.approx(PAIR["flux"].value, rel=1e-3)
    finally:
        gc.enable()


def test_the_models_can_be_sent_to_another_process(gaussian_prior, rng):
    star, _ = simulate_star(gaussian_prior.mean_psf, 1e4, rng)
    field, (y, x) = infer_field([star], gaussian_prior, shape=(64, 64)), np.indices((9, 9))
    models = {ImagePSF: field.at(9, 9).to_photutils(), GriddedPSFModel: field.to_photutils()}
    for kind, model in models.items():
        model.x_0, model.y_0, model.flux = 4.2, 3.9, 7
        sent = pickle.loads(pickle.dumps(model))
        assert isinstance(sent, kind)
        assert sent(x, y) == pytest.approx(model(x, y))
        assert sent(x, y).sum() > 5
