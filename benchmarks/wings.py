"""The curve of growth on simulated frames whose PSF has a broad halo, against the truth.

pixelpsf gets the pixels and the saturation level. "Model" is the same field without the correction
that the bright stars give. Errors are the largest between 2 and 50 pixels.
"""

import warnings
from dataclasses import replace

import numpy as np
from astropy.io import fits

from benchmarks.common import options, show
from pixelpsf import fit_image

SIDE, N_STARS, SKY, SATURATION = 800, 100, 300.0, 6e4
# The number of unsaturated stars above a flux, in electrons, falls as this power of it.
FAINTEST, SLOPE = 6e3, 0.6
CORE = 3.2, 4.0  # The Moffat's FWHM and beta.
RADII = np.array([2, 3, 5, 10, 15, 25, 50])
# The halo's fraction, FWHM and beta; the brightest unsaturated star; and the saturated stars.
CASES = {
    "12%, four saturated": ((0.12, 24, 2.2), 6e5, (2e7, 4e7, 9e7, 1.4e8)),
    "6%, narrow, one saturated": ((0.06, 14, 2.5), 6e5, (4e7,)),
    "8%, steep, two saturated": ((0.08, 30, 5.0), 6e5, (3e7, 7e7)),
    "20%, wide, two saturated": ((0.2, 40, 2.2), 6e5, (3e7, 9e7)),
    "12%, none saturated": ((0.12, 24, 2.2), 6e5, ()),
    "12%, only faint stars": ((0.12, 24, 2.2), 3e4, ()),
    "No halo, two saturated": ((0.0, 24, 2.2), 6e5, (3e7, 9e7)),
}


def growth(radii, halo):
    """The fraction of the light of the two Moffats that lies within some radii."""
    return sum(
        share * (1 - (1 + (radii / scale) ** 2) ** (1 - beta)) for share, scale, beta in parts(halo)
    )


def parts(halo):
    for share, fwhm, beta in ((1 - halo[0], *CORE), halo):
        yield share, fwhm / 2 / np.sqrt(2 ** (1 / beta) - 1), beta


def simulate(halo, brightest, saturated, rng):
    flux = rng.uniform(brightest**-SLOPE, FAINTEST**-SLOPE, N_STARS) ** (-1 / SLOPE)
    light, pixels = np.full((SIDE, SIDE), SKY), np.arange(SIDE, dtype="f4")
    for electrons in (*flux, *saturated):
        margin = 60 if electrons > brightest else 0
        x, y = rng.uniform(margin, SIDE - 1 - margin, 2).astype("f4")
        squares = (pixels - x) ** 2 + (pixels[:, None] - y) ** 2
        for share, scale, beta in parts(halo):
            peak = electrons * share * (beta - 1) / (np.pi * scale**2)
            light += peak * (1 + squares / np.float32(scale**2)) ** np.float32(-beta)
    data = np.minimum(rng.poisson(light), SATURATION).astype("f4")
    return fits.PrimaryHDU(data, fits.Header({"SATURATE": SATURATION}))


def score(name, seed):
    halo, rng = CASES[name][0], np.random.default_rng([seed, list(CASES).index(name)])
    field = fit_image(simulate(*CASES[name], rng), diagnostics=False)
    place, truth = rng.uniform(0.2 * SIDE, 0.8 * SIDE, 2), growth(RADII, halo)
    draws, model = field.at(*place), replace(field, correction=None).at(*place)
    curves = draws.encircled_energy(RADII)
    errors, before = curves.mean(0) / truth - 1, model.encircled_energy(RADII).mean(0) / truth - 1
    worst = np.abs(errors).argmax()
    return {
        "halo": name,
        "seed": seed,
        "model's error": f"{before[np.abs(before).argmax()]:+.1%}",
        "error": f"{errors[worst]:+.2%}",
        "spread": f"{curves.std(0, ddof=1)[worst] / truth[worst]:.2%}",
        "error of ENCLOSED": f"{draws.enclosed / growth(draws.norm_radius, halo) - 1:+.2%}",
    }


if __name__ == "__main__":
    arguments, _ = options(__doc__, seeds=[1, 2])
    warnings.simplefilter("ignore")
    show("Curves of growth", [score(name, seed) for name in CASES for seed in arguments.seeds])
