"""Priors learned from stars, against the generic family, on new stars."""

import shutil
from dataclasses import replace

import numpy as np
from astropy.io import fits

from benchmarks.common import OUTPUT, command, library, options, show
from benchmarks.field import STAMP, mean_of, misfit
from benchmarks.trials import Trial
from pixelpsf import Cutout, infer_field, load_prior, open_results
from pixelpsf.field.joint import joint_field
from pixelpsf.images.dataset import write_dataset
from pixelpsf.psf.rendering import render
from pixelpsf.simulation.fields import defocused
from pixelpsf.simulation.stars import SKY, observe

FOLDER = OUTPUT / "learning"
QUICK = ["sampler=gaussian", "baselines=[]", "leave_one_out=false", "report=false"]
SIDE, CELL = 384, 64
BRIGHT, FAINT = (2e4, 3e5), (3e3, 3e3)
MOST_DEFOCUS = 0.1


def exposure(rng, n_stars, electrons):
    """A frame of a camera that is one UVIS chip, shrunk, with no header; its stars; its PSF."""
    chip = defocused(library("STDPSF_WFC3UV_F814W.fits"), rng.uniform(0, MOST_DEFOCUS))

    def truth(x, y):
        return chip(1, x * 4096 / SIDE, y * 2048 / SIDE)

    across = SIDE // CELL
    cells = np.divmod(rng.choice(across**2, n_stars, replace=False), across)
    places = (np.transpose(cells) + rng.uniform(0.3, 0.7, (n_stars, 2))) * CELL
    image = np.full((SIDE, SIDE), SKY)
    for (x, y), flux in zip(places, np.exp(rng.uniform(*np.log(electrons), n_stars)), strict=True):
        i, j = round(x), round(y)
        image[j - 16 : j + 16, i - 16 : i + 16] += flux * render(truth(x, y), x - i, y - j)
    return *observe(image, rng), places, truth


def learned(name, inputs, model, *sampling):
    """The prior of the first frame, and the one learned from all."""
    results, output = FOLDER / name, FOLDER / f"{name}_{model}"
    command("sample.py", f"input={inputs}", f"output={results}", *QUICK, *sampling)
    command("train.py", "source=stars", f"input={results}", f"model={model}", f"output={output}")
    return open_results(results).prior, load_prior(output)


def error_with_two_faint_stars(prior, n_frames):
    """RMS over new frames and star-free places, in percent, and that over the draws' spread."""
    rng, pairs = np.random.default_rng(1), []
    for _ in range(n_frames):
        data, variance, places, truth = exposure(rng, 2, FAINT)
        cutouts = [Cutout.from_image(data, variance, *place) for place in places]
        field = infer_field(cutouts, prior, shape=data.shape)
        for x, y in rng.uniform(0, SIDE - 1, (4, 2)):
            draws, shift = field.on_detector(1, x, y).astype(float), rng.uniform(-0.5, 0.5, 2)
            stars = (render(psf, *shift)[STAMP] for psf in (truth(x, y), rng.choice(draws)))
            pairs.append([misfit(draws.mean(0), star, shift) for star in stars])
    error, spread = np.sqrt(np.mean(np.square(pairs), 0))
    return {"PSF error, %": 100 * error, "error / spread": error / spread}


def simulated(arguments):
    rng, frames = np.random.default_rng(0), FOLDER / "frames"
    frames.mkdir(parents=True, exist_ok=True)
    for index in range(arguments.frames):
        image = exposure(rng, arguments.stars, BRIGHT)[0].astype(np.float32)
        fits.writeto(frames / f"night_{index}.fits", image, overwrite=True)
    priors = {}
    for model in arguments.models:
        priors["generic"], priors[f"learned, {model}"] = learned("simulated", frames, model)
    rows = [
        {"prior": k} | error_with_two_faint_stars(v, arguments.tests) for k, v in priors.items()
    ]
    show("A simulated unknown camera: new frames with two faint stars", rows)


def real(arguments, name="eso085.fit", n_training=30):
    """Learn from some of an image's stars; give two faint others; predict ten bright ones."""
    trial = Trial(name)
    taught, faint = trial.given[:n_training], trial.given[-2:]
    dataset = trial.dataset
    candidates, cutouts = dataset.candidates.copy(), dataset.cutouts
    candidates["status"][[row for row in cutouts if cutouts[row] not in taught]] = "not_selected"
    cutouts = {row: cutout for row, cutout in cutouts.items() if cutout in taught}
    write_dataset(replace(dataset, candidates=candidates, cutouts=cutouts), FOLDER / "taught.fits")
    priors = {}
    for model in arguments.models:
        priors["generic"], priors[f"learned, {model}"] = learned(
            "real", FOLDER / "taught.fits", model
        )
    rows = [
        {"prior": label, "chi2": trial.score(mean_of(joint_field(faint, prior, dataset.geometry)))}
        for label, prior in priors.items()
    ]
    show(f"{name}: ten bright stars, from two faint ones", rows)


if __name__ == "__main__":
    parts = {"simulated": simulated, "real": real}
    arguments, _ = options(
        __doc__,
        parts=list(parts),
        models=["gaussian", "unet"],
        frames=10,
        stars=8,
        tests=8,
        fresh=1,
    )
    if arguments.fresh:
        shutil.rmtree(FOLDER, ignore_errors=True)
    for part in arguments.parts:
        parts[part](arguments)
