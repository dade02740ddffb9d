"""Why PSF draws matter: the flux of a faint galaxy under a bright quasar. All is simulated.

Each trial is a new exposure with its own focus, six stars, and a quasar where there is no star.
The quasar is fitted once with the best single PSF, and once for each PSF draw.
"""

import sys
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import fftconvolve

import pixelpsf
from pixelpsf import PSFDraws

QUASAR, HOST, SKY, READ_NOISE = 1.2e5, 1.5e4, 60, 5
SAMPLES = np.arange(-63, 64) / 4
X, Y = np.meshgrid(np.arange(32), np.arange(32))


def disc(radius):
    light = np.exp(-1.68 * np.hypot(SAMPLES, SAMPLES[:, None]) / radius)
    return light / light.sum()


def as_model(image):
    return PSFDraws(image[None], 10, 1, 0, 0).to_photutils()


def scene(psf):
    """A function from (x, y, quasar flux, host flux, sky) to pixels."""
    point, host = as_model(psf), as_model(fftconvolve(psf, disc(1.5), "same"))
    return lambda x, y, a, b, sky: (
        point.evaluate(X, Y, a, x, y) + host.evaluate(X, Y, b, x, y) + sky
    )


def observe(expected, rng):
    variance = expected + READ_NOISE**2
    return pixelpsf.Cutout(rng.normal(expected, np.sqrt(variance)), variance)


def fit_host(cutout, psf):
    """The host's flux, and its error if this PSF were exact."""
    model = scene(psf)
    fit = least_squares(
        lambda p: ((model(*p) - cutout.data) / np.sqrt(cutout.variance)).ravel(),
        [16, 16, QUASAR, HOST, SKY],
        x_scale="jac",
    )
    return fit.x[3], np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac)[3, 3])


def trial(prior, rng):
    """The errors of the two answers, each over its own error bar."""
    blur, colour = rng.uniform(0, 0.1), rng.normal(0, 0.01, 7)

    def true_psf(x, y, source):
        psf, share = prior.mean_at(1, x, y)[1:, 1:], blur + colour[source]
        return (1 - share) * psf + share * fftconvolve(psf, disc(1.2), "same")

    stars = []
    for source, (x, y) in enumerate(rng.integers(20, (4076, 2028), (6, 2))):
        pixels = scene(true_psf(x, y, source))(
            *rng.uniform(15.5, 16.5, 2), rng.uniform(5e3, 4e4), 0, SKY
        )
        stars.append(replace(observe(pixels, rng), corner=(x - 16, y - 16)))
    quasar = observe(scene(true_psf(2000, 1000, 6))(16.2, 15.9, QUASAR, HOST, SKY), rng)

    draws = pixelpsf.infer_field(stars, prior, shape=(2048, 4096), n_samples=16).at(2000, 1000)
    fixed, fixed_error = fit_host(quasar, draws.image())
    fluxes, errors = np.transpose([fit_host(quasar, draws.image(k)) for k in range(16)])
    total_error = np.sqrt(fluxes.var(ddof=1) + np.mean(errors**2))
    print(f"one PSF: {fixed:6.0f} ± {fixed_error:4.0f}", end="   ")
    print(f"draws: {fluxes.mean():6.0f} ± {total_error:4.0f}")
    return (fixed - HOST) / fixed_error, (fluxes.mean() - HOST) / total_error


if __name__ == "__main__":
    prior, rng = pixelpsf.load_prior(), np.random.default_rng(0)
    n = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    print(f"The host's true flux is {HOST:.0f} electrons.")
    fixed, marginal = (np.abs([trial(prior, rng) for _ in range(n)]) < 2).sum(0)
    print(f"Truth within 2 sigma: one PSF {fixed} of {n}, PSF draws {marginal} of {n}.")
