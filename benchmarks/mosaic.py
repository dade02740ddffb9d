"""The PSF of a mosaic: simulated with ACS/WFC's real distortion, and real."""

import shutil
import warnings
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
from astropy.io import fits
from astropy.table import Table

from benchmarks.common import ELECTRONS, OUTPUT, library, options, reference, show
from benchmarks.field import case_named, misfit
from benchmarks.peers import SETTINGS, best_of
from benchmarks.trials import Unseen
from pixelpsf import Cutout, fit_image, open_results
from pixelpsf.analysis.stars import find_stars
from pixelpsf.field.options import Drizzling
from pixelpsf.images.calibration import read_frame
from pixelpsf.images.reading import describe_image
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.prior.options import NORM_RADIUS
from pixelpsf.prior.storage import save_prior
from pixelpsf.psf.grid import FINE, embed
from pixelpsf.psf.rendering import render
from pixelpsf.results.job import Job
from pixelpsf.results.run import run
from pixelpsf.scene.options import Selection
from pixelpsf.training.simulation.frames import add_defocus
from tests.field.mosaic.drizzled import drizzled, expose, grid_around, pointed

FOLDER = OUTPUT / "mosaic"
# Arcsec east and north, and the share of the light that defocus moves.
DITHERS = ((0, 0, 0.02), (0.373, 0.141, 0.05), (0.118, 0.412, 0.08), (-0.261, 0.287, 0.11))
PIXEL_SCALE, DRIZZLING = 0.03, Drizzling("square", 0.8)
N_STARS, N_TARGETS = 10, 16
# As wide as 11 of the camera's pixels.
STAMP = np.s_[7:26, 7:26]
REAL_STARS = {
    (386, 197): (386, 220),
    (374, 396): (376, 420),
    (144, 71): (145, 79),
    (472, 157): (472, 184),
    (331, 387): (334, 408),
}


def acs_template(side=None):
    """A real ACS/WFC header with its distortion: both chips, or a corner of one."""
    hdus = fits.open(reference("j94f05bgq_fullsize_zeroed_flt.fits.gz"))
    hdus[0].header.update(FILTER1="CLEAR1L", FILTER2="F814W", EXPTIME=500.0)
    for hdu in list(hdus):
        if side and hdu.name in ("SCI", "ERR", "DQ"):
            hdu.data = hdu.data[:side, :side]
            if hdu.ver == 2:
                hdus.remove(hdu)
        hdu.header.remove("PHOTPLAM", ignore_missing=True)
    return hdus


def scatter(template, n, rng, margin=40):
    """Places on the sky, no two close together, that a frame holds."""
    chips, places = list(describe_image(template).chips.values()), []
    while len(places) < n:
        chip = chips[rng.integers(len(chips))]
        y, x = rng.uniform(margin, np.subtract(chip.shape, margin))[:, None]
        place = np.ravel(chip.to_sky(x, y))
        if all(
            np.hypot(*(place - other) * (np.cos(np.radians(place[1])), 1)) > 2.5 / 3600
            for other in places
        ):
            places.append(place)
    return Table(rows=places, names=("ra", "dec"))


def simulate(folder, template, truths, dithers, n_targets, rng):
    """Write the exposures and their mosaic. Returns those exposures, the stars and the targets."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    places = scatter(template, N_STARS + n_targets, rng)
    places["electrons"] = np.exp(rng.uniform(*np.log(ELECTRONS), len(places)))
    stars, targets, exposures = places[:N_STARS], places[N_STARS:], []
    for index, (truth, (east, north)) in enumerate(zip(truths, dithers, strict=True)):
        name = f"jsim01a{index}q"
        exposures.append(expose(pointed(template, name, east, north), truth, stars, rng, 500))
        exposures[-1].writeto(folder / f"{name}_flt.fits", output_verify="ignore")
    mosaic = drizzled(exposures, grid_around(template, PIXEL_SCALE), DRIZZLING, stars)
    mosaic.writeto(folder / "mosaic.fits", output_verify="ignore")
    targets["ra", "dec"].write(folder / "targets.csv")
    return exposures, stars, targets


def cut(mosaic, grid, sources):
    """Each source's place, its offset from the nearest pixel, and the data and weights there."""
    for x, y in zip(*grid.project(sources["ra"], sources["dec"]), strict=True):
        window = np.s_[round(y) - 16 : round(y) + 16, round(x) - 16 : round(x) + 16]
        yield (
            (x, y),
            (x - round(x), y - round(y)),
            mosaic["SCI"].data[window],
            mosaic["WHT"].data[window],
        )


def simulated(prior, grid_name, side, seed, peers):
    rng, folder, template = np.random.default_rng(seed), FOLDER / "simulated", acs_template(side)
    truths = [add_defocus(library(grid_name), share) for *_, share in DITHERS]
    dithers = [dither[:2] for dither in DITHERS]
    exposures, stars, targets = simulate(folder, template, truths, dithers, N_TARGETS, rng)
    save_prior(prior, folder / "prior.safetensors")
    job = Job(folder / "*_flt.fits", folder / "out", prior=folder / "prior.safetensors")
    run(replace(job, mosaic=folder / "mosaic.fits", diagnostics=False))
    field, grid = open_results(folder / "out").field(), grid_around(template, PIXEL_SCALE)

    clean = [
        expose(hdus, truth, targets, None) for hdus, truth in zip(exposures, truths, strict=True)
    ]
    tests = list(cut(drizzled(clean, grid, DRIZZLING, targets), grid, targets))

    def error(model):
        errors = [
            misfit(model(1, *at), np.nan_to_num(star[STAMP]), shift) for at, shift, star, _ in tests
        ]
        return 100 * np.sqrt(np.mean(np.square(errors)))

    draws = {at: embed(field.at(*at).psf).astype(float) for at, *_ in tests}
    spreads = [
        misfit(draws[at].mean(0), render(draw, *shift)[STAMP], shift)
        for at, shift, *_ in tests
        for draw in draws[at][:6]
    ]
    row = {"stars": field.n_stars, "ours": error(lambda _, *at: draws[at].mean(0))}
    row["over spread"] = row["ours"] / 100 / np.sqrt(np.mean(np.square(spreads)))
    averaged = np.mean([each.mean(0) for each in draws.values()], 0)
    row["ours, averaged over places"] = error(lambda *_: averaged)
    with fits.open(folder / "mosaic.fits") as mosaic:
        time, cutouts = mosaic[0].header["EXPTIME"], []
        for (x, y), _, data, _ in cut(mosaic, grid, stars):
            corner = round(x) - 16, round(y) - 16
            cutouts.append(Cutout(time * data, time * np.abs(data), corner=corner))
    guess = SimpleNamespace(mean_psf=averaged, norm_radius=NORM_RADIUS)
    return row | {peer: best_of(peer, cutouts, guess, error)[0] for peer in peers}


def in_electrons(cutout, time):
    """PSFEx picks its stars by their signal to noise at a gain of one."""
    planes = {name: getattr(cutout, name) * time for name in ("data", "neighbours")}
    return replace(cutout, **planes, variance=cutout.variance * time**2)


def real(peers):
    """Each of five stars of a real mosaic, predicted from the other four."""
    exposure, mosaic = reference("iebc17enq_flc.fits"), reference("iebc17030_drz.fits")
    listed = Table(rows=[(1, *place) for place in REAL_STARS.values()], names=("chip", "x", "y"))
    dataset, prior = find_stars(read_frame(mosaic), "auto", Selection(), listed)
    cutouts, rows = list(dataset.cutouts.values()), []
    for index, cutout in enumerate(cutouts):
        central = replace(cutout, mask=~(cutout.good & FINE.central))
        star, folder = Unseen(cutout, Likelihood(central).fit(prior.mean_psf)), FOLDER / "real"
        x, y = cutout.centre + star.start[:2]
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        others = [pair for number, pair in enumerate(REAL_STARS.items()) if number != index]
        Table(rows=[pair[0] for pair in others], names=("x", "y")).write(folder / "stars.csv")
        run(
            Job(
                exposure,
                folder / "out",
                stars=folder / "stars.csv",
                mosaic=mosaic,
                diagnostics=False,
            )
        )
        field = open_results(folder / "out").field()
        draws, row = embed(field.at(x, y).psf), {"star": f"({x:.0f}, {y:.0f})"}
        row |= {
            "from the exposure": star.chi2(draws.mean(0)),
            "pull": star.squared_pull(draws) ** 0.5,
        }
        known = [layer for layer in field.mosaic.inputs if not layer.missing]
        alone = replace(field, mosaic=replace(field.mosaic, inputs=known))
        row["with no stand-ins"] = star.chi2(alone.expected(x, y))
        own = fit_image(mosaic, stars=[pair[1] for pair in others])
        row["on the mosaic"] = star.chi2(own.means([(1, x, y)])[0])
        given = [in_electrons(c, dataset.exposure.time) for c in cutouts if c is not cutout]
        for peer in peers:
            row[peer] = best_of(
                peer, given, prior, lambda f, s=star: s.chi2(f(*s.cutout.detector_position))
            )[0]
        rows.append(row)
    means = {
        name: np.exp(np.mean([np.log(row[name]) for row in rows])) for name in list(rows[0])[1:]
    }
    show("Real: chi2 a pixel of each star left out", [*rows, {"star": "geometric mean"} | means])


if __name__ == "__main__":
    arguments, shipped = options(
        __doc__,
        parts=["simulated", "real"],
        cases=["other_epoch", "other_filter"],
        sides=[1024, 0],
        seeds=[0],
        peers=list(SETTINGS),
    )
    warnings.simplefilter("ignore")
    peers = [peer for peer in arguments.peers if peer in SETTINGS]
    if "simulated" in arguments.parts:
        for case, side, seed in product(arguments.cases, arguments.sides, arguments.seeds):
            row = simulated(*case_named(case, shipped)[:2], side, seed, peers)
            show(f"Simulated, {case}, {side or 'all'} pixels: error at star-free places (%)", [row])
    if "real" in arguments.parts:
        real(peers)
