"""The verdict on simulated frames whose true PSF is known: sound ones, and spoiled ones.

GalSim draws them, and each gets a quick run with no options. The true error is the RMS over
16 places of the norm that is left of a faint star, once position and flux are fitted, over the
star's own norm. `--spoilers tuning` runs the kinds of damage that the verdict was developed on.
"""

import json
import shutil
import warnings
from dataclasses import dataclass, field

import galsim
import numpy as np
from astropy.io import fits
from scipy import ndimage, optimize

from benchmarks.common import OUTPUT, options, show
from pixelpsf import open_results
from pixelpsf.results.job import Job
from pixelpsf.results.run import run

SIDE, READ_NOISE = 512, 5.0
FOLDER = OUTPUT / "verdict"


@dataclass
class Setting:
    """One frame. A spoiler changes its `psf`, its sources, or what is done to its pixels.

    Attributes:
        psf: a GalSim profile at an (x, y).
        of_source: what a source of some flux looks like, given that profile.
        detector: what becomes of the electrons.
    """

    rng: np.random.Generator
    psf: object = None
    n_stars: int = 0
    n_galaxies: int = 0
    flux: tuple = (4e3, 4e5)
    sky: float = 300.0
    span: float = 1.0
    of_source: object = lambda psf, flux: psf
    detector: object = field(default=lambda electrons: electrons)


def sound(rng):
    """Seeing of several profiles, a little elliptical, and changing smoothly over the frame."""
    fwhm, turn = np.exp(rng.uniform(np.log(1.8), np.log(5))), rng.uniform(0, np.pi) * galsim.radians
    seeing = galsim.Moffat(rng.uniform(2.5, 5), fwhm=fwhm)
    if (kind := rng.integers(4)) == 1:
        seeing = galsim.Kolmogorov(fwhm=fwhm)
    elif kind == 2:
        seeing = galsim.Convolve(seeing, galsim.Box(rng.uniform(2, 6), 0.01).rotate(turn))
    seeing, slopes = seeing.shear(g=rng.uniform(0, 0.06), beta=turn), rng.normal(0, 0.03, (2, 2))

    def psf(x, y):
        size, shear = slopes @ (np.array([x, y]) / SIDE - 0.5)
        return seeing.dilate(1 + size).shear(g1=shear)

    counts = int(np.exp(rng.uniform(np.log(10), np.log(70)))), rng.integers(0, 25)
    flux = np.array([1.5e3, 1e5]) * fwhm * rng.uniform(0.5, 2)
    return Setting(rng, psf, *counts, flux, rng.uniform(50, 1000))


def changed(setting, where, change):
    """The PSF is `change`d where a function of (x, y), as shares of the side, is true."""
    psf = setting.psf
    setting.psf = lambda x, y: change(psf(x, y)) if where(x / SIDE, y / SIDE) else psf(x, y)


def stretched(s):
    s.detector = lambda e: np.arcsinh((e - s.sky) / (s.sky**0.5 * 6))


def soft_ceiling(s):
    s.detector = lambda e: 4000 * np.tanh(e / 4000)


def clipped(s):
    s.detector = lambda e: (e - s.sky).clip(0)


def bad_quadrant(s):
    smear = galsim.Box(6, 0.01)
    changed(s, lambda x, y: x > 0.5 and y > 0.5, lambda psf: galsim.Convolve(psf, smear))


def far_jump(s):
    changed(s, lambda x, y: True, lambda psf: 0.6 * psf + 0.4 * psf.shift(23, -12))


def stars_in_a_corner(s):
    psf, s.span, s.n_stars, s.n_galaxies = s.psf, 0.4, 10, 0
    s.psf = lambda x, y: psf(x, y).dilate(1 + 0.5 * ((x**2 + y**2) / SIDE**2) ** 2)


def faint_stars(s):
    s.n_stars, s.flux = 5, s.flux[0] * np.array([1, 2])


# The kinds below were first run when the verdict was finished.


def gamma(s):
    power = s.rng.uniform(0.4, 0.7)
    s.detector = lambda e: e.clip(1) ** power


def brighter_fatter(s):
    strength = s.rng.uniform(0.1, 0.4)
    s.of_source = lambda psf, flux: psf.dilate(1 + strength * (flux / s.flux[1]) ** 0.5)


def charge_trails(s):
    def trailed(psf, flux):
        lost = min(0.4 * (flux / s.flux[0]) ** -0.5, 0.6)
        return (1 - lost) * psf + lost * galsim.Convolve(psf, galsim.Box(0.01, 7)).shift(0, 3.5)

    s.of_source = trailed


def denoised(s):
    def smoothed(e):
        median = ndimage.median_filter(e, 5)
        return np.where(np.abs(e - median) < 6 * s.sky**0.5, (e + 2 * median) / 3, e)

    s.detector = smoothed


def coadd_seams(s):
    cut, factor = s.rng.uniform(0.3, 0.7), s.rng.uniform(1.2, 1.5)
    changed(s, lambda x, y: (x + y) / 2 > cut, lambda psf: psf.dilate(factor))


def speckles(s):
    psf, size = s.psf, s.rng.uniform(0.08, 0.2)

    def patchy(x, y):
        rng = np.random.default_rng([int(x), int(y)])
        wider, first, second = size * rng.normal(size=3) / [1.5, 2, 2]
        return psf(x, y).dilate(np.exp(wider)).shear(g1=first, g2=second)

    s.psf = patchy


def field_rotation(s):
    psf, length = s.psf, s.rng.uniform(8, 16)

    def arcs(x, y):
        arm = complex(x, y) / SIDE
        arc = galsim.Box(0.01, 0.01 + length * abs(arm)).rotate(np.angle(arm) * galsim.radians)
        return galsim.Convolve(psf(x, y), arc)

    s.psf = arcs


def eight_bits(s):
    s.detector = lambda e: np.round((e - s.sky) / s.sky**0.5 * 2 + 20).clip(0, 255)


def nonlinear_amplifier(s):
    def one_half(e):
        e[:, : SIDE // 2] = s.sky + 500 * np.log1p(((e[:, : SIDE // 2] - s.sky) / 500).clip(-0.9))
        return e

    s.detector = one_half


def binaries(s):
    def paired(psf, flux):
        step = s.rng.uniform(0.3, 0.8) * psf.calculateFWHM() * np.exp(2j * np.pi * s.rng.random())
        return 0.6 * psf + 0.4 * psf.shift(step.real, step.imag) if s.rng.random() < 0.7 else psf

    s.of_source = paired


SPOILERS = {
    "tuning": [
        *(stretched, soft_ceiling, clipped, bad_quadrant, far_jump, stars_in_a_corner, faint_stars)
    ],
    "unseen": [
        *(gamma, brighter_fatter, charge_trails, denoised, coadd_seams, speckles, field_rotation),
        *(eight_bits, nonlinear_amplifier, binaries),
    ],
}


def expose(s):
    image, rng = galsim.ImageD(SIDE, SIDE, scale=1, xmin=0, ymin=0), s.rng
    for index in range(s.n_stars + s.n_galaxies):
        x, y = rng.uniform(12, s.span * SIDE - 12, 2)
        flux = np.exp(rng.uniform(*np.log(s.flux)))
        source = s.of_source(s.psf(x, y), flux)
        if index >= s.n_stars:
            disc = galsim.Exponential(half_light_radius=rng.uniform(1.5, 5))
            turn = rng.uniform(0, np.pi) * galsim.radians
            source = galsim.Convolve(source, disc.shear(q=rng.uniform(0.4, 1), beta=turn))
            flux /= 3
        stamp = (flux * source).drawImage(nx=96, ny=96, scale=1, center=(x, y))
        overlap = stamp.bounds & image.bounds
        image[overlap] += stamp[overlap]
    electrons = rng.poisson(image.array.clip(0) + s.sky) + rng.normal(0, READ_NOISE, (SIDE, SIDE))
    return s.detector(electrons)


def true_error(s, psf_field):
    def at(x, y):
        ours = psf_field.at(x, y, size=72)
        side, step = ours.image().shape[0], ours.oversampling
        truth = galsim.Convolve(s.psf(x, y), galsim.Pixel(1))
        start = truth.drawImage(nx=side, ny=side, scale=1 / step, method="no_pixel").array
        pixels = np.s_[side // 2 % step :: step, side // 2 % step :: step]
        truth, splines = start[pixels].ravel(), ndimage.spline_filter(ours.image())
        grid = np.indices(start.shape)[:, *pixels].reshape(2, -1)

        def left(shift):
            model = ndimage.map_coordinates(splines, grid + step * shift[:, None], prefilter=False)
            return (truth - model * (model @ truth) / (model @ model)) / np.linalg.norm(truth)

        return np.linalg.norm(optimize.least_squares(left, [0.01, 0.01], diff_step=1e-2).fun)

    steps = SIDE * np.array([1, 3, 5, 7]) / 8
    errors = [at(x, y) for x in steps for y in steps]
    return float(np.sqrt(np.mean(np.square(errors))))


def trial(seed, spoiler):
    setting, name = sound(np.random.default_rng(seed)), spoiler.__name__ if spoiler else "sound"
    if spoiler:
        spoiler(setting)
    folder, path = FOLDER / f"{name}_{seed}", FOLDER / f"{name}_{seed}.fits"
    shutil.rmtree(folder, ignore_errors=True)
    fits.writeto(path, expose(setting).astype("f4"), overwrite=True)
    with warnings.catch_warnings(action="ignore"):
        run(Job(path, folder, diagnostics=False))
        (verdict,) = json.loads((folder / "summary.json").read_text())["frames"].values()
        truth = true_error(setting, open_results(folder).field()) if verdict["fwhm"] else np.nan
    row = {"kind": name, "seed": seed, "stars": verdict["n_stars"], "verdict": verdict["verdict"]}
    row |= {"stated": verdict["psf_error"] or np.nan, "true": truth}
    print(" ", *row.values(), [warning[:70] for warning in verdict["warnings"]], flush=True)
    return row


def score(kind, rows):
    stated, truth = np.array([(row["stated"], row["true"]) for row in rows]).T
    verdicts = np.array([row["verdict"] for row in rows])
    counts = {
        name: int((verdicts == name).sum()) for name in ("yes", "with_care", "no", "untested")
    }
    return {
        "frames": kind,
        **counts,
        "over 10% wrong": int((truth > 0.1).sum()),
        "of those, yes": int(((truth > 0.1) & (verdicts == "yes")).sum()),
        "stated within 1.5 of true": f"{(np.abs(np.log(stated / truth)) < np.log(1.5)).sum()} "
        f"of {len(rows)}",
        "median stated, %": 100 * float(np.nanmedian(stated)),
        "median true, %": 100 * float(np.nanmedian(truth)),
    }


if __name__ == "__main__":
    arguments, _ = options(__doc__, frames=30, seed=3000, spoilers="unseen")
    FOLDER.mkdir(parents=True, exist_ok=True)
    kinds, n = SPOILERS[arguments.spoilers], arguments.frames
    spoilers = [None] * n + [kinds[index % len(kinds)] for index in range(n)]
    rows = [trial(arguments.seed + index, spoiler) for index, spoiler in enumerate(spoilers)]
    groups = {kind: [r for r in rows if r["kind"] == kind] for kind in ["sound"]}
    groups |= {k.__name__: [r for r in rows if r["kind"] == k.__name__] for k in kinds[:n]}
    groups |= {"all spoiled": rows[n:], "all": rows}
    show("Verdicts on simulated frames", [score(*pair) for pair in groups.items()])
