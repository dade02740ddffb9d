"""Train the paper's score model, and sample with the paper's sampler at several training lengths.

It needs a GPU. The learning rate is constant, so the prior that is kept after each epoch is the one
that a run stopped there would give. `--train` and `--sample` give options of the two commands.
"""

import json
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import hydra
import numpy as np
import torch

from benchmarks.common import (
    F814W,
    PAPER_PRIOR_FITS,
    ROOT,
    file_list,
    held_out_psfs,
    options,
    show,
    star_at,
)
from benchmarks.trials import brightest_first, stars_of
from pixelpsf import Sampler, load_prior, sample_posterior
from pixelpsf.commands.launch import build, to_dict
from pixelpsf.commands.train import build_settings
from pixelpsf.inference.samplers import as_sampler
from pixelpsf.prior.storage import save_prior
from pixelpsf.prior.templates.sources import read_templates
from pixelpsf.psf.grid import FINE
from pixelpsf.training.fit import train
from pixelpsf.training.metrics import psf_error
from pixelpsf.training.simulation.frames import add_defocus
from pixelpsf.training.sources import TemplateSource

FOLDER = PAPER_PRIOR_FITS.parent
# The electrons of each kind of simulated star, and the fraction of its light that a defocus moves.
SIMULATED = {"bright": (1e5, 0), "defocused": (1e5, 0.08), "faint": (1e4, 0)}
# The only real ACS/WFC stars at hand. Their filter is F606W, so they lie outside every prior here.
REAL = "j94f05bgq_wfc_sci_100x100.fits.gz"


def paper_config(command, overrides):
    with hydra.initialize_config_dir(str(ROOT / "conf" / command), version_base="1.3"):
        return hydra.compose("config", ["experiment=paper", *overrides])


class KeepingEveryEpoch(TemplateSource):
    """Saves the prior at each validation, which is when the averaged weights are in place."""

    def begin_epoch(self, epoch, add_network):
        self.path = FOLDER / f"epoch_{epoch + 1}.safetensors"

    def validate(self, add_network, n_stars):
        save_prior(add_network(self.prior), self.path)
        return super().validate(add_network, n_stars)


def train_prior(epochs, overrides):
    schedule = f"schedule.epochs={epochs}", f"schedule.patience={epochs}", "lr_scheduler=constant"
    config = paper_config("train", [f"input={file_list(F814W)}", *schedule, *overrides])
    source = build(config.source)
    templates = KeepingEveryEpoch(read_templates(source.input, source.held_out))
    train(templates, build_settings(config), FOLDER, to_dict(config.trainer))


def stars_to_fit(count):
    """Yield the kind, the cutout and the true PSF of `count` stars of each kind."""
    rng, (psfs, places) = np.random.default_rng(0), held_out_psfs()
    for kind, (electrons, defocus) in SIMULATED.items():
        for i in rng.choice(len(psfs), count, replace=False):
            truth = add_defocus(lambda *_, psf=psfs[i]: psf, defocus)(*places[i])
            yield kind, star_at(truth, places[i], electrons, rng)[0], truth
    for cutout in brightest_first(stars_of(REAL)[0])[:count]:
        yield "real", cutout, None


def fit_star(name, path, sampler, kind, cutout, truth, draws):
    torch.set_num_threads(1)
    posterior = sample_posterior(cutout, load_prior(path, "auto"), n_samples=draws, sampler=sampler)
    summary, mean = posterior.summary(), posterior.psf.mean(0)
    row = {"prior": name, "sampler": sampler.name, "stars": kind}
    row |= {"chi2": summary["chi2_central"] / summary["n_central"], "KS p": summary["ks_p"]}
    error = np.nan if truth is None else psf_error(mean, truth, FINE, sampler.operator)
    spread = np.sqrt(posterior.psf.var(0, ddof=1).sum()) / np.linalg.norm(mean)
    row |= {"PSF error, %": 100 * error, "spread, %": 100 * float(spread)}
    with PAPER_PRIOR_FITS.open("a") as stream:
        print(json.dumps(row), file=stream)
    return row


def averages(rows):
    """Average the stars of each prior, sampler and kind."""
    groups = {}
    for row in rows:
        groups.setdefault(tuple(row.items())[:3], []).append(list(row.values())[3:])
    for key, values in groups.items():
        yield dict(key) | dict(zip(list(rows[0])[3:], np.mean(values, 0).tolist(), strict=True))


if __name__ == "__main__":
    arguments, _ = options(
        __doc__,
        parts=["train", "sample"],
        epochs=[1, 11],
        stars=2,
        draws=4,
        processes=8,
        priors=["paper", "shipped"],
        train=["+trainer.precision=16-mixed", "schedule.workers=12", "schedule.validation_stars=1"],
        sample=["seed=0"],
    )
    warnings.simplefilter("ignore")
    if "train" in arguments.parts:
        train_prior(max(arguments.epochs), arguments.train)
    if "sample" in arguments.parts:
        FOLDER.mkdir(exist_ok=True)
        PAPER_PRIOR_FITS.write_text("")
        paper = as_sampler(build(paper_config("sample", arguments.sample).sampler))
        priors = {f"epoch {n}": FOLDER / f"epoch_{n}.safetensors" for n in arguments.epochs}
        priors = priors if "paper" in arguments.priors else {}
        priors |= {"shipped": arguments.prior} if "shipped" in arguments.priors else {}
        runs = product((Sampler(), paper), priors.items(), list(stars_to_fit(arguments.stars)))
        jobs = [(*prior, sampler, *star, arguments.draws) for sampler, prior, star in runs]
        with ProcessPoolExecutor(arguments.processes, get_context("spawn")) as pool:
            rows = list(pool.map(fit_star, *zip(*jobs, strict=True)))
        show(f"Means of {arguments.stars} stars", list(averages(rows)))
