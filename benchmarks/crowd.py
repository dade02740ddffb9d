"""Every star of a simulated crowded frame, by `measure="all"` and by two other programs.

pixelpsf gets the pixels alone. The others are told the true noise and the true PSF: either that
of the frame's centre, or a grid that follows its change over the frame. photutils is also told the
true sky. No method's sources are left out for their flags.
"""

import time
import warnings
from functools import partial

import numpy as np
from astropy.table import Table
from crowdsource import crowdsource_base
from crowdsource.psf import GridInterpPSF, SimplePSF
from photutils.detection import DAOStarFinder
from photutils.psf import ImagePSF, IterativePSFPhotometry
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from benchmarks.common import options, show
from pixelpsf import fit_image

SIDE, N_STARS, SKY, READ_NOISE = 400, 4000, 400.0, 5.0
# The number of stars above a flux, in electrons, falls as this power of it.
FAINTEST, BRIGHTEST, SLOPE = 500, 1e6, 0.6
FWHM, BETA, REACH = 3.0, 3.5, 24
CENTRE = (SIDE / 2, SIDE / 2)
# Stars above this flux are scored. A source within this many pixels of a star is that star.
BRIGHT, MATCH = 5000, 1.0
# photutils fits at most this many stars together, since larger groups take far longer.
MAX_GROUP = 4


def true_psf(x, y, dx, dy):
    """A Moffat of unit total flux, whose width changes along x and whose shape along y."""
    fwhm, e1, e2 = FWHM * (1 + 0.06 * (x / SIDE - 0.5)), 0.08 * y / SIDE, 0.03
    core = (fwhm / 2) ** 2 / (2 ** (1 / BETA) - 1)
    squared = (dx**2 + dy**2 - e1 * (dx**2 - dy**2) - 2 * e2 * dx * dy) / np.sqrt(1 - e1**2 - e2**2)
    return (BETA - 1) / (np.pi * core) / (1 + squared / core) ** BETA


def stamp(x, y, reach=REACH, oversampling=1):
    steps = np.linspace(-reach, reach, 2 * reach * oversampling + 1)
    return true_psf(x, y, steps, steps[:, None])


def simulate(seed):
    """An image in electrons, with a star in every 40 pixels, and the stars' (x, y) and fluxes."""
    rng = np.random.default_rng(seed)
    fluxes = rng.uniform(BRIGHTEST**-SLOPE, FAINTEST**-SLOPE, N_STARS) ** (-1 / SLOPE)
    places = rng.uniform(0, SIDE - 1, (2, N_STARS)).T
    light, steps = np.full((SIDE + 2 * REACH,) * 2, SKY), np.arange(-REACH, REACH + 1)
    for (x, y), flux in zip(places, fluxes, strict=True):
        columns, rows = round(x) + steps, round(y) + steps[:, None]
        light[rows + REACH, columns + REACH] += flux * true_psf(x, y, columns - x, rows - y)
    light = light[REACH:-REACH, REACH:-REACH]
    image = rng.poisson(light) + rng.normal(0, READ_NOISE, light.shape)
    return image.astype("f4"), places, fluxes


def noise(image):
    return np.sqrt(image + READ_NOISE**2)


def in_pixelpsf(image):
    """Each method returns its sources' x, y, total flux and that flux's error."""
    found = fit_image(image, diagnostics=False).measure("all")
    return found["x"], found["y"], *(found[n] / found["enclosed"] for n in ("flux", "flux_err"))


def in_crowdsource(image, varying):
    """It has its default settings, and fits its own sky. Its x counts rows."""
    if varying:
        nodes = np.linspace(0, SIDE - 1, 3)
        stamps = np.array([[stamp(x, y, 29) for x in nodes] for y in nodes], "f4")
        psf = GridInterpPSF(stamps, nodes, nodes, normalize=59)
    else:
        psf = SimplePSF(stamp(*CENTRE, 29).astype("f4"), normalize=59)
    stars = crowdsource_base.fit_im(image, psf, 1 / noise(image), np.zeros(image.shape, "i8"))[0]
    return stars["y"], stars["x"], stars["flux"], stars["dflux"]


def small_groups(x, y):
    """Number groups of stars within two FWHM, joining the closest pairs first up to the limit."""
    places = np.column_stack([x, y])
    pairs = KDTree(places).query_pairs(2 * FWHM, output_type="ndarray")
    gaps = np.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1)
    groups = DisjointSet(range(len(places)))
    for one, other in pairs[np.argsort(gaps)].tolist():
        if groups.subset_size(one) + groups.subset_size(other) <= MAX_GROUP:
            groups.merge(one, other)
    return np.unique([groups[star] for star in range(len(places))], return_inverse=True)[1] + 1


def in_photutils(image):
    """Three rounds, each of which fits all stars again, on 5x5 pixels.

    The finder's threshold follows each pixel's noise, and its limits on shape are wide enough to
    pass blends.
    """
    finder = DAOStarFinder(
        4 * noise(image), FWHM, sharpness_range=(0, 2), roundness_range=(-2, 2), min_separation=2
    )
    photometry = IterativePSFPhotometry(
        ImagePSF(stamp(*CENTRE, oversampling=4), oversampling=4),
        5,
        finder,
        grouper=small_groups,
        mode="all",
        maxiters=3,
        xy_bounds=1.5,
        aperture_radius=FWHM,
        sub_shape=25,
    )
    stars = photometry(image - SKY, error=noise(image))
    return stars["x_fit"], stars["y_fit"], stars["flux_fit"], stars["flux_err"]


METHODS = {
    "pixelpsf": in_pixelpsf,
    "crowdsource, central PSF": partial(in_crowdsource, varying=False),
    "crowdsource, varying PSF": partial(in_crowdsource, varying=True),
    "photutils, central PSF": in_photutils,
}


def score(sources, places, fluxes):
    """Compare the sources of positive flux with the stars. All but the count are percentages.

    "Rescaled" fluxes are divided by their median ratio to the truth, as a zero point would do.
    """
    sources = sources[sources["flux"] > 0]
    found, bright = np.column_stack([sources["x"], sources["y"]]), fluxes > BRIGHT
    gaps, nearest = KDTree(found).query(places[bright])
    matched, truth = sources[nearest[gaps < MATCH]], fluxes[bright][gaps < MATCH]
    flux, error = matched["flux"].value, matched["error"].value
    scale = np.median(flux / truth)
    shares = {
        "found": np.mean(gaps < MATCH),
        "scatter": 1.4826 * np.median(np.abs(flux / truth / scale - 1)),
        "offset": scale - 1,
        "over 4 sigma": np.mean(~(np.abs(flux - truth) <= 4 * error)),
        "the same, rescaled": np.mean(~(np.abs(flux - scale * truth) <= 4 * error)),
        "false": np.mean(KDTree(places).query(found)[0] > MATCH),
    }
    return {"sources": len(sources)} | {f"{k}, %": f"{100 * v:.1f}" for k, v in shares.items()}


def compare(seed, methods):
    (image, places, fluxes), rows = simulate(seed), []
    for name, method in METHODS.items():
        if name.startswith(tuple(methods)):
            started = time.process_time()
            columns = [np.array(column, float) for column in method(image.copy())]
            seconds = time.process_time() - started
            scores = score(Table(columns, names=("x", "y", "flux", "error")), places, fluxes)
            rows.append({"method": name} | scores | {"CPU seconds": f"{seconds:.1f}"})
            print(" ", rows[-1], flush=True)
    show(f"Seed {seed}: {np.sum(fluxes > BRIGHT)} stars above {BRIGHT:,} electrons", rows)


if __name__ == "__main__":
    arguments, _ = options(
        __doc__, seeds=[11, 12], methods=["pixelpsf", "crowdsource", "photutils"]
    )
    warnings.simplefilter("ignore")
    for seed in arguments.seeds:
        compare(seed, arguments.methods)
