"""The PSF over wide simulated frames: patchy seeing with a seam, and a camera of many chips.

Piff gets the stars and cutouts of our field. Its choices include a Moffat profile of the true index
with Gaussian-process interpolation, and it keeps whichever is best on this very test. On the camera
of many chips it fits each chip alone.
"""

import time
import warnings
from functools import partial

import numpy as np
import piff
from astropy.io import fits

from benchmarks.builders import build_piff, fit_piff
from benchmarks.common import options, show
from benchmarks.field import misfit
from benchmarks.peers import attempt
from pixelpsf import fit_image
from pixelpsf.psf.rendering import render

SKY, READ_NOISE, BETA, FWHM, REACH = 400.0, 5.0, 3.5, 3.2, 24
# The number of stars above a flux, in electrons, falls as this power of it.
FAINTEST, BRIGHTEST, SLOPE = 8e3, 5e5, 0.6
# A model is tested on a noise-free star with this half-width, and our spread on this many draws.
HALF, DRAWS = 7, 8


def moffat(log_width, e1, e2, dx, dy):
    core = (FWHM * np.exp(log_width) / 2) ** 2 / (2 ** (1 / BETA) - 1)
    squared = (dx**2 + dy**2 - e1 * (dx**2 - dy**2) - 2 * e2 * dx * dy) / np.sqrt(1 - e1**2 - e2**2)
    return (BETA - 1) / (np.pi * core) / (1 + squared / core) ** BETA


def patchy(rng):
    """Size and ellipticity vary by 4% over 220 pixels, and the size steps by 8% at a seam."""
    frequencies, phases = rng.normal(0, 1 / 220, (2, 3, 150)), rng.uniform(0, 7, (3, 150))
    seam = rng.uniform(600, 2400)

    def shape(chip, x, y):
        waves = np.sin(frequencies[0] * x + frequencies[1] * y + phases)
        return 0.04 * np.sqrt(2 / 150) * waves.sum(1) + [0.08 * (x < seam), 0, 0]

    return shape, {"chips": 1, "side": 3000, "stars": 1500, "tests": 300}


def many_chips(rng):
    """Each of 48 chips has its own width, by 3%, on top of 10% from the centre to the edge."""
    widths = 0.1 * np.linspace(-1, 1, 48) ** 2 + rng.normal(0, 0.03, 48)
    ellipticities = rng.normal(0, 0.03, 48)

    def shape(chip, x, y):
        return widths[chip - 1], ellipticities[chip - 1], 0.04 * (x / 300 - 0.5)

    return shape, {"chips": 48, "side": 300, "stars": 20, "tests": 4}


def expose(shape, chip, side, n_stars, rng):
    light, steps = np.full((side + 2 * REACH,) * 2, SKY), np.arange(-REACH, REACH + 1)
    fluxes = rng.uniform(BRIGHTEST**-SLOPE, FAINTEST**-SLOPE, n_stars) ** (-1 / SLOPE)
    for (x, y), flux in zip(rng.uniform(0, side - 1, (n_stars, 2)), fluxes, strict=True):
        columns, rows = round(x) + steps, round(y) + steps[:, None]
        star = moffat(*shape(chip, x, y), columns - x, rows - y)
        light[rows + REACH, columns + REACH] += flux * star
    light = light[REACH:-REACH, REACH:-REACH]
    image = (rng.poisson(light) + rng.normal(0, READ_NOISE, light.shape)).astype("f4")
    return fits.ImageHDU(image, fits.Header({"CCDNUM": chip}), "SCI", ver=chip)


def piff_choices(n_chips):
    def parametric(interpolation, cutouts, prior):
        model = piff.Moffat(BETA, fastfit=True)
        return fit_piff(cutouts, prior, model, interpolation(), iterations=2)

    def gaussian_process(length):
        kernel = f"0.003 * RBF({length})"
        return partial(parametric, partial(piff.GPInterp, kernel=kernel, optimizer="none"))

    orders, lengths = ((0, 1), (1000,)) if n_chips > 1 else ((4,), (150, 220, 300))
    choices = {f"Moffat, GP of {n} pixels": gaussian_process(n) for n in lengths}
    for order in orders:
        choices[f"Moffat, order {order}"] = partial(parametric, partial(piff.Polynomial, order))
    order = min(orders[0], 2)
    grid = partial(build_piff, scale=1.0, order=order, iterations=3)
    return choices | {f"pixel grid, order {order}": grid}


def compare(case, seed, peers):
    rng = np.random.default_rng(seed)
    shape, size = case(rng)
    chips, steps = range(1, size["chips"] + 1), np.arange(-HALF, HALF + 1)
    hdus = [expose(shape, chip, size["side"], size["stars"], rng) for chip in chips]
    places = [
        (n, *rng.uniform(0, size["side"] - 1, 2)) for n in chips for _ in range(size["tests"])
    ]
    stars = [moffat(*shape(*place), steps, steps[:, None]) for place in places]

    def errors(model):
        pairs = zip(places, stars, strict=True)
        return np.array(
            [misfit(model(*place).astype(float), star, (0, 0)) for place, star in pairs]
        )

    def row(method, squares):
        by_chip = 100 * np.sqrt(np.reshape(squares, (len(chips), -1)).mean(1))
        scores = {"error, %": np.sqrt(np.mean(by_chip**2)), "worst chip, %": by_chip.max()}
        return {"frame": case.__name__, "seed": seed, "method": method} | scores

    started = time.process_time()
    field = fit_image(fits.HDUList([fits.PrimaryHDU(), *hdus]), diagnostics=False)
    seconds, ours, spreads = time.process_time() - started, [], []
    for place, star in zip(places, stars, strict=True):
        draws, stamp = field.on_detector(*place).astype(float), np.s_[16 - HALF : 17 + HALF]
        ours.append(misfit(draws.mean(0), star, (0, 0)) ** 2)
        others = render(draws[rng.choice(len(draws), DRAWS, replace=False)], 0, 0)[:, stamp, stamp]
        spreads += [misfit(draws.mean(0), other, (0, 0)) ** 2 for other in others]
    extra = {"error / spread": np.sqrt(np.mean(ours) / np.mean(spreads)), "CPU seconds": seconds}
    yield row(f"pixelpsf, {field.n_stars} stars", ours) | extra

    frame = field.source.image
    cutouts = list(map(frame.dataset.star, frame.dataset.field_rows))
    for name, build in piff_choices(len(chips)).items() if peers else ():

        def by_chip(build=build):
            fitted = {n: build([c for c in cutouts if c.chip == n], frame.prior) for n in chips}
            return errors(lambda chip, x, y: fitted[chip](chip, x, y))

        if (found := attempt("Piff", name, by_chip, np.mean)[1]) is not None:
            yield row(f"Piff: {name}", found**2) | dict.fromkeys(extra, "")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (patchy, many_chips)}
    arguments, _ = options(__doc__, cases=list(cases), seeds=[1], peers=1)
    warnings.simplefilter("ignore")
    rows = []
    for name in arguments.cases:
        for seed in arguments.seeds:
            for each in compare(cases[name], seed, arguments.peers):
                print(" ", each, flush=True)
                rows.append(each)
    show("The error of the PSF at places with no star", rows)
