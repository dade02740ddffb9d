"""A quasar's host: is the error of its flux as large as stated, in each way of using the PSF?

The host is a round exponential disc. The position, both fluxes, its radius and the sky are fitted.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import optimize, signal

from benchmarks.common import options, show
from benchmarks.exposures import exposure
from pixelpsf.psf.grid import FINE
from pixelpsf.psf.rendering import render
from pixelpsf.training.simulation.stars import READ_NOISE, SKY

HOST_FRACTION, RADIUS = 0.1, 2.0
HOST = 3  # Its place among (dx, dy, quasar, host, radius, sky).
RINGS = (0, 1, 2, 3, 4, 6, 8, 10)


def scene(psf):
    @lru_cache(2)
    def with_disc(radius):
        disc = np.exp(-1.678 * FINE.radii[1:, 1:] / abs(radius))
        return signal.fftconvolve(psf, disc / disc.sum(), "same")

    def pixels(dx, dy, quasar, host, radius, sky):
        return (render(quasar * psf + host * with_disc(radius), dx, dy) + sky).ravel()

    return pixels


def fit(model, data, variance, start, changes=None):
    """The parameters and the host's error. `changes` (k, pixels) have unit normal weights."""
    changes = np.zeros((1, data.size)) if changes is None else changes
    _, sizes, axes = np.linalg.svd(changes / np.sqrt(variance), full_matrices=False)
    shrink = 1 - (1 + sizes**2) ** -0.5

    def whitened(parameters):
        sigmas = (model(*parameters) - data) / np.sqrt(variance)
        return sigmas - shrink * (axes @ sigmas) @ axes

    best = optimize.least_squares(whitened, start, method="lm", x_scale="jac", ftol=1e-5)
    return best.x, np.sqrt(np.linalg.inv(best.jac.T @ best.jac)[HOST, HOST])


def on_psf_grid(images):
    return np.pad(images, [(0, 0)] * (images.ndim - 2) + [(1, 0)] * 2, "edge").astype(float)


def observe(psf, truth, rng):
    expected = scene(psf)(*truth)
    data = rng.poisson(expected.clip(0)) + rng.normal(0, READ_NOISE, expected.shape)
    return data, expected + READ_NOISE**2


def with_free(images, mean, data, variance, start):
    """The quasar's PSF is `mean` plus `images` with unit normal weights. The host's is fixed."""
    changes = start[2] * render(on_psf_grid(images), *start[:2]).reshape(len(images), -1)
    return fit(mean, data, variance, start, changes)


def trial(seed, quasar):
    """For each method, the host's error and its stated error, as shares of its flux."""
    known, rng = exposure(seed), np.random.default_rng([seed, int(quasar)])
    draws, host = known["draws"], HOST_FRACTION * quasar
    truth = np.array([*rng.uniform(-0.5, 0.5, 2), quasar, host, RADIUS, SKY])
    mean, seen = scene(on_psf_grid(draws.image())), observe(known["truth"], truth, rng)
    fixed = fit(mean, *seen, truth)
    value, covariance = draws.propagate(
        lambda d: fit(scene(on_psf_grid(d.image())), *seen, fixed[0])[0]
    )
    fits = {
        "The truth, fixed": fit(scene(known["truth"]), *seen, truth),
        "The library's, fixed": fit(scene(known["library"]), *seen, truth),
        "The mean, fixed": fixed,
        "`propagate`": (value, np.hypot(fixed[1], covariance[HOST, HOST] ** 0.5)),
        "Modes free": with_free(draws.modes, mean, *seen, fixed[0]),
    }
    return {name: (best[HOST] / host - 1, error / host) for name, (best, error) in fits.items()}


def summary(name, trials):
    misses, errors = np.transpose([one[name] for one in trials])
    return {
        "PSF": name,
        "RMS of error over stated error": np.sqrt(np.mean((misses / errors) ** 2)),
        "RMS error": np.sqrt(np.mean(misses**2)),
        "Mean error": misses.mean(),
        "Median stated error": np.median(errors),
    }


def ring_summaries(exposures):
    """A host is told from its quasar by the PSF's profile: is that as certain as the modes say?"""
    rings = np.array([np.digitize(FINE.radii, RINGS) == k for k in range(1, len(RINGS))], float)
    rings, misses, errors = rings.reshape(len(rings), -1), [], []
    for known in map(exposure, range(exposures)):
        light = rings @ on_psf_grid(known["draws"].image()).ravel()
        changes = on_psf_grid(known["draws"].modes).reshape(-1, rings.shape[1]) @ rings.T
        misses.append(rings @ known["truth"].ravel() / light - 1)
        errors.append(np.linalg.norm(changes, axis=0) / light)
    return [
        {"Pixels": ring, "RMS error": np.sqrt(np.mean(miss**2)), "Stated": np.median(error)}
        for ring, miss, error in zip(
            pairwise(RINGS), np.transpose(misses), np.transpose(errors), strict=True
        )
    ]


if __name__ == "__main__":
    arguments, _ = options(__doc__, exposures=100, electrons=[2e4, 1e5, 5e5])
    show("The PSF's light in rings", ring_summaries(arguments.exposures))
    for electrons in arguments.electrons:
        trials = [trial(seed, electrons) for seed in range(arguments.exposures)]
        show(f"A quasar of {electrons:.0f} electrons", [summary(n, trials) for n in trials[0]])
