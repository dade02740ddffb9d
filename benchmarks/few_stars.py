"""What the wide family's network gives an unknown camera that has only a few faint stars.

`moment` and `gaussian` share each run's stars and base. The simulated PSFs are GalSim's, which the
training family does not use.
"""

import warnings
from contextlib import suppress
from itertools import product

import galsim
import numpy as np
from astropy.table import Table

from benchmarks.common import options, show
from benchmarks.trials import Trial, frame_of
from pixelpsf import InputError, Sampler, sample_posterior
from pixelpsf.analysis.stars import find_stars
from pixelpsf.field.joint import joint_field
from pixelpsf.images.calibration import read_frame
from pixelpsf.psf.grid import PSF_CENTRE, PSF_SIZE
from pixelpsf.scene.options import Selection
from pixelpsf.training.metrics import psf_error

SAMPLERS = ("gaussian", "moment")
KINDS = ("seeing", "aberrated", "trail", "ring", "double")
REAL = ("emmi.fits", "eso085.fit", "viking_z.fits", "lco_banzai.fits.fz", "013612.fits")
SIDE, SKY = 256, 1000.0
FAINT_SNR = 50


def profile(kind, rng):
    """In pixels, each of half an arcsecond."""
    fwhm, turn = rng.uniform(1.8, 4), rng.uniform(0, 2 * np.pi) * galsim.radians
    seeing = [galsim.Kolmogorov(fwhm=fwhm), galsim.Moffat(rng.uniform(2.5, 5), fwhm=fwhm)]
    seeing = seeing[rng.integers(2)].shear(g=rng.uniform(0, 0.05), beta=turn)
    if kind == "trail":
        return galsim.Convolve(seeing, galsim.Box(fwhm * rng.uniform(1.5, 4), 0.01).rotate(turn))
    if kind == "double":
        return seeing + rng.uniform(0.3, 1) * seeing.shift(fwhm * rng.uniform(1, 2.5), 0).rotate(
            turn
        )
    if kind == "seeing":
        return seeing
    aberrations = np.append([0] * 5, rng.normal(0, 0.3 if kind == "aberrated" else 0.1, 4))
    aberrations[4] = rng.uniform(1.3, 2.6) if kind == "ring" else rng.normal(0, 0.3)
    optics = galsim.OpticalPSF(
        lam_over_diam=fwhm / 8,
        aberrations=aberrations,
        obscuration=rng.uniform(0.25, 0.45),
        nstruts=4,
    )
    return galsim.Convolve(seeing, optics.rotate(turn))


def expose(psf, n_stars, snr, rng):
    """A frame, and its stars' places. The signal to noise is a matched filter's, over the sky's."""
    image = galsim.ImageD(SIDE, SIDE, scale=1, xmin=0, ymin=0)
    places = np.array([(70, 80), (180, 170), (80, 190)])[:n_stars] + rng.random((n_stars, 2))
    for place in places:
        stamp = psf.drawImage(nx=96, ny=96, scale=1, center=tuple(place))
        image[stamp.bounds] += stamp * (snr * SKY**0.5 / np.linalg.norm(stamp.array))
    return rng.poisson(image.array.clip(0) + SKY).astype(float), places


def truth_for(psf, prior):
    """The ePSF, centred and normalised as the prior's are."""
    psf_grid, centre = prior.psf_grid, np.zeros(2)
    for _ in range(6):
        moved = galsim.Convolve(psf, galsim.Pixel(1)).shift(*-centre)
        image = galsim.ImageD(PSF_SIZE, PSF_SIZE, scale=1 / psf_grid.oversampling, xmin=0, ymin=0)
        drawn = moved.drawImage(image, center=(PSF_CENTRE,) * 2, method="no_pixel").array
        centre += psf_grid.centre_offset(drawn, prior.centring_window)
    return psf_grid.normalise(drawn, prior.norm_radius)


def listed_run(frame, table):
    dataset, prior = find_stars(frame, "auto", Selection(), table)
    return list(map(dataset.star, dataset.field_rows)), prior, dataset


def simulated(kind, n_stars, snr, seed):
    """With one star its own draws are scored; with more, the field's at a place between them."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    psf = profile(kind, rng).withFlux(1)
    psf = psf.shift(-psf.centroid)
    image, places = expose(psf, n_stars, snr, rng)
    listed = Table(rows=[(1, *place) for place in places], names=("chip", "x", "y"))
    stars, prior, dataset = listed_run(read_frame(image), listed)
    if not stars:
        raise InputError("no star was found")
    truth, row = truth_for(psf, prior), {"kind": kind, "stars": n_stars, "snr": snr}
    core = truth > 0.1 * truth.max()
    for name in SAMPLERS:
        if n_stars == 1:
            draws = sample_posterior(stars[0], prior, sampler=name).psf
        else:
            field = joint_field(stars, prior, dataset.geometry, sampler=Sampler(name))
            draws = field.on_detector(1, SIDE / 2, SIDE / 2)
            draws = prior.psf_grid.normalise(draws, prior.norm_radius)
        row[name] = psf_error(draws.mean(0), truth, prior.psf_grid)
    # Among 32 draws the truth has 33 places, each as likely. These are the middle 23 and 29.
    ranks = np.abs((draws < truth).sum(0)[core] - 16)
    row |= {"70%": np.mean(ranks <= 11), "88%": np.mean(ranks <= 14)}
    print(" ", dataset.prior.name, *(f"{value:.6}" for value in map(str, row.values())), flush=True)
    return row


def summary(label, rows):
    mean = {key: np.mean([row[key] for row in rows]) for key in (*SAMPLERS, "70%", "88%")}
    noise = np.std([row["88%"] for row in rows], ddof=1) / len(rows) ** 0.5
    return {
        "frames": f"{label} ({len(rows)})",
        **{f"{name}, %": 100 * mean[name] for name in SAMPLERS},
        "ratio": mean["moment"] / mean["gaussian"],
        "truth in 70%": mean["70%"],
        "in 88%": f"{mean['88%']:.3f} +- {noise:.3f}",
    }


def real(name, n_triples):
    """Each triple of the stars nearest to `FAINT_SNR` predicts ten bright ones."""
    trial, frame, scores = Trial(name), frame_of(name), []
    rows = trial.dataset.candidates
    rows = rows[np.isin(rows["status"], ("ok", "not_selected")) & (rows["snr"] > 0)]
    rows = rows[np.argsort(np.abs(np.log(rows["snr"] / FAINT_SNR)))[: 3 * n_triples]]
    for start in range(0, len(rows), 3):
        stars, prior, dataset = listed_run(frame, rows["chip", "x", "y"][start : start + 3])
        fields = [joint_field(stars, prior, dataset.geometry, sampler=Sampler(s)) for s in SAMPLERS]
        scores.append([trial.score(trial.mean_of(field)) for field in fields])
        print(" ", name, dataset.prior.name, *np.round(scores[-1], 2), flush=True)
    means = np.exp(np.log(scores).mean(0)).tolist()
    row = {"image": name, "S/N": float(np.median(rows["snr"]))} | dict(
        zip(SAMPLERS, means, strict=True)
    )
    return row | {"triples won": f"{sum(ours < base for base, ours in scores)} of {n_triples}"}


if __name__ == "__main__":
    arguments, _ = options(__doc__, frames=4, triples=4, seed=1000, parts=["one", "two", "real"])
    warnings.simplefilter("ignore")
    levels = 20, 45, 150
    seeds = range(arguments.seed, arguments.seed + arguments.frames)
    for part, n_stars in (("two", 2), ("one", 1)):
        if part in arguments.parts:
            rows, cases = [], list(product(KINDS, [n_stars], levels, seeds))
            for case in cases:
                with suppress(InputError):
                    rows.append(simulated(*case))
            groups = {f"S/N {snr}": [r for r in rows if r["snr"] == snr] for snr in levels}
            groups |= {kind: [r for r in rows if r["kind"] == kind] for kind in KINDS}
            table = [summary(*group) for group in (groups | {"all": rows}).items()]
            show(
                f"PSF error with {part} simulated star(s); {len(cases) - len(rows)} got none", table
            )
    if "real" in arguments.parts:
        show("Chi2 of bright real stars", [real(name, arguments.triples) for name in REAL])
