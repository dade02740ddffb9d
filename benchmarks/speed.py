"""The waits that a user meets, each beside a yardstick that is timed in the same minutes."""

import shutil
import sys
import time
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from astropy.io import fits

from benchmarks.builders import build_piff
from benchmarks.common import (
    F814W,
    OUTPUT,
    ROOT,
    WFC_CHIPS,
    command,
    field_of_stars,
    library,
    options,
    process,
    reference,
    show,
    timed,
)
from pixelpsf import Sampler, open_results, sample_posterior
from pixelpsf.analysis.stars import find_stars
from pixelpsf.field.joint import joint_field
from pixelpsf.images.calibration import read_frame
from pixelpsf.inference.likelihood import Likelihood
from pixelpsf.inference.paper import sample_paper
from pixelpsf.io.fits import write_fits
from pixelpsf.numerics.random import RandomGenerator
from pixelpsf.numerics.threads import inference_context
from pixelpsf.scene.options import Selection
from pixelpsf.training.simulation.frames import FrameContents, add_star, simulate_frame
from pixelpsf.training.simulation.stars import SKY, add_noise

FOLDER = OUTPUT / "speed"
REAL_FRAMES = ("iebc17enq_flc.fits", "iebc16udq_edited_flt.fits", "eso085.fit")
CROWDS = ("I0030.fits", "j8bt06nyq_crflagged_flt.fits")
# A default run's time a star is given for frames with this many, where start-up counts for little.
MANY_STARS = 50
TURNS = 5


def row(case, seconds, yardstick, theirs, peak=""):
    measured = {"case": case, "seconds": seconds, "beside": yardstick, "its seconds": theirs}
    measured |= {"ratio": seconds / theirs if theirs else "", "peak GB": peak}
    print(" ", measured, flush=True)
    return measured


def in_turns(*functions):
    """The median seconds of each, after a turn that is not counted."""
    seconds = [[timed(function) for function in functions] for _ in range(1 + TURNS)]
    return np.median(seconds[1:], 0).tolist()


def field(prior):
    cutouts = field_of_stars(library(F814W[0]), 20, np.random.default_rng(0))

    def ours():  # Of copies, since a cutout remembers its fit.
        return joint_field(list(map(replace, cutouts)), prior, WFC_CHIPS).at(1000, 1000, 1)

    def theirs():
        return build_piff(cutouts, prior, 0.65, 1)(1, 1000, 1000)

    first = timed(ours)
    seconds, piff = in_turns(ours, theirs)
    yield row("field of 20 stars, and one PSF", seconds, "Piff", piff)
    yield row("the same, first in its process", first, "", "")


def products():
    """Seconds of a float32 2048^3 product in each library. They link different BLAS."""
    matrix = torch.randn(2048, 2048)
    array = matrix.numpy()
    # Not in turns: one library's idle threads would spin on the other's cores.
    return in_turns(lambda: matrix @ matrix) + in_turns(lambda: array @ array)


def sample(name, *arguments):
    return command("sample.py", *arguments, f"output={FOLDER / name}")


def in_products(case, *arguments):
    before, (seconds, peak) = products()[0], sample(*arguments)
    return row(case, seconds, "a product", (before + products()[0]) / 2, peak)


def real_frames(_):
    (target := FOLDER / "target.csv").write_text("x,y\n300,300\n")
    for name in REAL_FRAMES:
        image, quick = f"input={reference(name)}", ["experiment=quick", f"psf_at={target}"]
        sample(f"{name} cached", image, *quick, "max_stars=1", "sampler=gaussian")
        seconds, peak = sample(f"{name} quick", image, *quick)
        results = open_results(FOLDER / f"{name} quick")
        dataset = results.dataset(results.frames[0])
        stars = dataset.candidates[list(dataset.cutouts)]
        (folder := FOLDER / f"{name} piff").mkdir()
        np.savetxt(folder / "stars.txt", np.column_stack([stars["x"], stars["y"]]))
        line = sys.executable, ROOT / "benchmarks/piff_run.py", reference(name), "stars.txt"
        theirs, _ = process(*line, folder=folder)
        case = f"{name}, {len(stars)} stars"
        yield row(f"quick: {case}", seconds, "SExtractor and Piff", theirs, peak)

        before, (seconds, peak) = products(), sample(f"{name} default", image)
        yield row(f"default: {case}", seconds, "", "", peak)
        if len(stars) >= MANY_STARS:
            units = zip(("torch", "NumPy"), np.mean([before, products()], 0), strict=True)
            for maker, unit in units:
                yield row("the same, a star", seconds / len(stars), f"{maker}'s product", unit)


def crowds(_):
    """Quick and default runs on real crowded frames, in torch's products."""
    for name in CROWDS:
        image = f"input={reference(name)}"
        sample(f"{name} cached", image, "experiment=quick", "max_stars=1")
        yield in_products(f"quick: {name}", f"{name} quick", image, "experiment=quick")
        yield in_products(f"default: {name}", name, image)


def wide_frames(_):
    """Quick runs on a simulated frame under patchy seeing, with a tenth of its stars and all."""
    from benchmarks.wide_field import expose, patchy

    shape, size = patchy(rng := np.random.default_rng(1))
    for n_stars in (size["stars"] // 10, size["stars"]):
        hdus = [fits.PrimaryHDU(), expose(shape, 1, size["side"], n_stars, rng)]
        write_fits(path := FOLDER / f"patchy{n_stars}.fits", hdus)
        yield in_products(f"quick: patchy, {n_stars} stars", path.stem, path, "experiment=quick")


def sources(_):
    """Finding the stars of one simulated chip, and of one with ten times as many."""

    def finding(n_stars):
        rng, size = np.random.default_rng(0), 700
        image, psf = np.full((size, size), SKY), library(F814W[1])(1, 1000, 1000)
        for x, y in rng.uniform(20, size - 20, (n_stars, 2)):
            add_star(image, psf, x, y, min(500 / rng.uniform() ** 1.3, 2e5))
        frame = read_frame(add_noise(image, rng)[0])
        return min(timed(find_stars, frame, "auto", Selection()) for _ in range(2))

    yield row("finding stars among 5,000 sources", finding(5000), "among 500", finding(500))


def photometry(_):
    """Measuring every star of a simulated crowd, and listed stars on a real frame."""
    from benchmarks.crowd import simulate  # That module needs crowdsource.

    write_fits(crowd := FOLDER / "crowd.fits", [fits.PrimaryHDU(simulate(11)[0])])
    yield in_products("quick: all of a crowd", "crowd", crowd, "measure=all", "experiment=quick")

    sample("listed", reference("eso085.fit"), "experiment=quick")
    field, rng = open_results(FOLDER / "listed").field(), np.random.default_rng(0)
    stars = field.measure("all")["x", "y"]
    stars[rng.choice(len(stars), 30, replace=False)].write(table := FOLDER / "thirty.csv")
    seconds, peak = sample("listed", FOLDER / "listed", f"measure={table}")
    yield row("30 targets on a finished folder", seconds, "a product", products()[0], peak)
    for count in (30, 300, 3000):
        start = time.process_time()
        field.measure(rng.uniform(0, np.subtract(field.chips[1].shape[::-1], 1), (count, 2)))
        yield row(f"CPU for {count} random targets", time.process_time() - start, "", "")


@inference_context()
def paper_seconds(prior, cutout):
    """The paper's 4,096 steps and two cycles of 2,048, scaled from 16 and 48 steps of each."""
    likelihood, paper = Likelihood(cutout), Sampler("paper")
    star = (prior, likelihood, likelihood.fit(prior.mean_psf))

    def scaled(n, steps, correctors):
        few, more = (
            timed(sample_paper, *star, n, k, correctors, RandomGenerator(0)) for k in (16, 48)
        )
        return few + (more - few) / 32 * (steps - 16)

    cycles = paper.cycles * scaled(1, paper.cycle_steps, 0)
    return scaled(32, paper.steps, paper.correctors) + cycles


def samplers(prior):
    first, *others = field_of_stars(library(F814W[0]), 15, np.random.default_rng(0))
    sample_posterior(first, prior)
    moment = [timed(sample_posterior, cutout, prior) for cutout in others[::2]]
    paper = paper_seconds(prior, first)
    moment += [timed(sample_posterior, cutout, prior) for cutout in others[1::2]]
    yield row("`paper`, a star", paper, "`moment`", float(np.median(moment)))


def slips(_):
    for option in ("--help", "n_sample=8", "n_samples=-1", "input=missing.fits"):
        seconds = [command("sample.py", option, check=False)[0] for _ in range(TURNS)]
        yield row(f"`{option}`", float(np.median(seconds)), "", "")


def growth(_):
    """Default runs with `psf_at`. Each but the first has ten times as much of one thing."""
    (target := FOLDER / "chip.csv").write_text("x,y,chip\n300,300,1\n")
    grid, small = (
        library(F814W[1]),
        FrameContents((648, 1296), stars=15, galaxies=2, cosmic_rays=100),
    )

    def run(name, contents, n_frames=1):
        for seed in range(n_frames):
            frame, _ = simulate_frame(grid, contents, seed)
            write_fits(FOLDER / name / f"sim{seed}_flt.fits", frame)
        return sample(f"{name} results", f"input={FOLDER / name}", f"psf_at={target}")

    once, peak = run("once", small)
    yield row("15 stars on 1.7 million pixels", once, "", "", peak)
    for name, *what in (
        ("stars", replace(small, stars=150)),
        ("exposures", small, 10),
        ("pixels", replace(small, shape=(2048, 4096), cosmic_rays=1000)),
    ):
        seconds, peak = run(name, *what)
        yield row(f"ten times the {name}", seconds, "that", once, peak)


def imports(_):
    """Getting `fit_image`, and also loading the analysis as its first call does."""
    lines = {
        "`import torch`": "import torch",
        "`pixelpsf.fit_image`": "import pixelpsf; pixelpsf.fit_image",
        "that, and the analysis": "import pixelpsf; pixelpsf.fit_image; pixelpsf.Fields",
    }
    seconds = in_turns(*(partial(process, sys.executable, "-c", line) for line in lines.values()))
    for case, ours in list(zip(lines, seconds, strict=True))[1:]:
        yield row(case, ours, "`import torch`", seconds[0])


def series_memory(_):
    """One target on two real frames of HAT-P-32, and on all 36, by the command and in Python."""
    files = sorted(reference("013612.fits").parent.glob("*.fits"))
    (target := FOLDER / "hatp32.csv").write_text("x,y\n422.9,291.4\n")
    script = "import pixelpsf, sys; pixelpsf.fit_images(sys.argv[2:]).measure(sys.argv[1])"
    for n in (2, len(files)):
        seconds, peak = sample(f"hatp32 {n}", *files[:n], f"measure={target}", "experiment=quick")
        yield row(f"quick: {n} frames of hatp32", seconds, "", "", peak)
        seconds, peak = process(sys.executable, "-c", script, target, *files[:n])
        yield row(f"`fit_images`: {n} frames of hatp32", seconds, "", "", peak)


PARTS = field, real_frames, crowds, wide_frames, sources, photometry, samplers, slips, growth
PARTS += imports, series_memory
TARGETS = {part.__name__: part for part in PARTS}


if __name__ == "__main__":
    arguments, prior = options(__doc__, parts=list(TARGETS))
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    show("Side by side", [row for name in arguments.parts for row in TARGETS[name](prior)])
