"""The examples in the public docstrings, run beside a small image and its results."""

import doctest
import inspect

import numpy as np
from astropy.io import fits

import pixelpsf
from pixelpsf.psf.rendering import render
from pixelpsf.results.job import Job
from pixelpsf.results.run import run

STARS = [(30.3, 28.6), (95.1, 33.4), (36.8, 92.2), (90.5, 97.9)]
SKY = 100.0


def test_every_public_name_has_an_example_and_all_examples_hold(
    small_priors, small_prior, small_prior_file, rng, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    light = np.full((128, 128), SKY)
    for x, y in STARS:
        star = render(small_prior.mean_psf, x - round(x), y - round(y))
        light[round(y) - 16 : round(y) + 16, round(x) - 16 : round(x) + 16] += 4e4 * star
    data = rng.poisson(light).astype(float)
    fits.writeto("image.fits", data)
    options = {"prior": small_prior_file, "baselines": (), "report": False}
    run(Job("image.fits", tmp_path / "results", x=60.2, y=41.7, **options))

    names = {"pixelpsf": pixelpsf, "data": data, "variance": light, "stars": STARS}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for name in pixelpsf.__all__:
        public = getattr(pixelpsf, name)
        assert "Examples" in inspect.getdoc(public), name
        for example in doctest.DocTestFinder().find(public, globs=names):
            runner.run(example)
    assert (runner.failures, runner.tries > len(pixelpsf.__all__)) == (0, True)
