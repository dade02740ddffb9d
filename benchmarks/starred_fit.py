"""Fit STARRED's PSF, in its own environment: `python starred_fit.py STARS.npz MODELS.npz`.

The steps are those of its `build_psf`: a Moffat profile, a regularised grid of pixels, and last a
distortion across the field. That routine keeps the Moffat's FWHM above two pixels and has one
strength of regularisation, so its parts are used here. Each stage of the grid starts from the one
before, and is saved as stars (places, shifts, n, n).
"""

import sys
from copy import deepcopy

import jax
import numpy as np
from starred.optim.optimization import Optimizer
from starred.psf.loss import Loss
from starred.psf.parameters import ParametersPSF
from starred.psf.psf import PSF
from starred.utils.noise_utils import propagate_noise

# The strength of the regularisation, and whether the PSF may vary across the field.
STAGES = {
    "lambda 1": (1, False),
    "lambda 0.2": (0.2, False),
    "lambda 0.2, distorted": (0.2, True),
    "lambda 0.04, distorted": (0.04, True),
}
ITERATIONS = 500
LEARNING_RATE = 1e-3
MIN_FWHM = 0.3


def fit_stages(light, variance, good, given, wanted, shifts, oversampling, fwhm):
    unit = np.percentile(light, 99)
    light, variance = light / unit, variance / unit**2
    n_stars, side, _ = light.shape
    rigid, distorting = (
        PSF(side, n_stars, int(oversampling), elliptical_moffat=True, field_distortion=distorted)
        for distorted in (False, True)
    )
    values, fixed, upper, lower = rigid.smart_guess(
        light, guess_method="center", guess_fwhm_pixels=float(fwhm), adjust_sky=True
    )
    lower["kwargs_moffat"] |= {"fwhm_x": MIN_FWHM, "fwhm_y": MIN_FWHM, "phi": -np.pi}
    upper["kwargs_moffat"]["phi"] = np.pi

    def optimised(model, values, fixed, strength, weights, method, **options):
        parameters = ParametersPSF(values, deepcopy(fixed), upper, lower)
        loss = Loss(
            light,
            model,
            parameters,
            variance,
            n_stars,
            masks=good,
            star_positions=given,
            regularization_strength_scales=strength,
            regularization_strength_hf=strength,
            regularize_full_psf=False,
            W=weights,
        )
        loss.loss = jax.jit(loss.loss)  # It is called once a step, only to be logged.
        best, *_ = Optimizer(loss, parameters, method=method).minimize(**options)
        return parameters.args2kwargs(best)

    def stars(model, values):
        ones = np.ones(len(shifts))
        sources = {"a": values["kwargs_moffat"]["C"] * ones, "x0": shifts[:, 0], "y0": shifts[:, 1]}
        sky = values["kwargs_background"] | {"mean": 0 * ones}
        values = values | {"kwargs_gaussian": sources, "kwargs_background": sky}
        draw = jax.jit(lambda positions: model.model(**values, positions=positions))
        images = np.array([draw(np.outer(ones, place)) for place in wanted], float)
        return images / images.sum((-2, -1)).mean()

    values = optimised(rigid, values, fixed, 0, None, "l-bfgs-b", maxiter=100)
    weights = propagate_noise(
        rigid,
        np.sqrt(variance),
        values,
        masks=good,
        num_samples=50,
        seed=1,
        upsampling_factor=int(oversampling),
    )[0]
    fixed |= {"kwargs_moffat": values["kwargs_moffat"], "kwargs_background": {}}
    for stage, (strength, distorted) in STAGES.items():
        model = distorting if distorted else rigid
        values = optimised(
            model,
            values,
            fixed | {"kwargs_distortion": {}} if distorted else fixed,
            strength,
            weights,
            "adabelief",
            max_iterations=ITERATIONS,
            init_learning_rate=LEARNING_RATE,
            decay_rate=0.03,
            progress_bar=False,
        )
        yield stage, stars(model, values)


if __name__ == "__main__":
    np.savez(sys.argv[2], **dict(fit_stages(**np.load(sys.argv[1]))))
