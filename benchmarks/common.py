"""What the benchmarks share: reference data, true PSFs, commands and tables."""

import argparse
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from pixelpsf import load_prior
from pixelpsf.images.geometry import Geometry
from pixelpsf.numerics.threads import reuse_freed_memory
from pixelpsf.prior.names import DEFAULT_PRIOR
from pixelpsf.prior.options import NORM_RADIUS
from pixelpsf.prior.templates.padding import pad
from pixelpsf.prior.templates.sources import read_templates
from pixelpsf.prior.templates.stdpsf import LibraryPSF, read_grid
from pixelpsf.psf.grid import FINE
from pixelpsf.training.simulation.stars import simulate_star

ROOT = Path(__file__).resolve().parents[1]
OUTPUT = ROOT / "outputs" / "benchmarks"
# `paper_prior` writes one line of JSON here for each star that it fits, and `make paper` reads it.
PAPER_PRIOR_FITS = OUTPUT / "paper_prior" / "stars.jsonl"
ELECTRONS = (4e3, 1.4e5)
WFC_CHIPS = {chip: Geometry((2048, 4096)) for chip in (1, 2)}
F814W = ("STDPSF_ACSWFC_F814W.fits", "STDPSF_ACSWFC_F814W_SM4.fits")
F606W = ("PSFSTD_ACSWFC_F606W.fits", "STDPSF_ACSWFC_F606W_SM4.fits")
WFC3_IR = ("PSFSTD_WFC3IR_F105W.fits", "PSFSTD_WFC3IR_F160W.fits")


def options(description, **defaults):
    """Parse `--name value` for each default, and `--prior`, which is returned loaded too."""
    parser = argparse.ArgumentParser(description=description)
    for name, value in ({"prior": DEFAULT_PRIOR} | defaults).items():
        several = isinstance(value, list)
        kind = type(value[0] if several else value)
        parser.add_argument(f"--{name}", default=value, type=kind, nargs="+" if several else None)
    arguments = parser.parse_args()
    reuse_freed_memory()
    OUTPUT.mkdir(parents=True, exist_ok=True)
    return arguments, load_prior(arguments.prior)


def reference(name):
    folder = os.environ.get("PIXELPSF_REFERENCE_DATA")
    if not folder:
        sys.exit("Set PIXELPSF_REFERENCE_DATA; docs/benchmarks.md lists the files it needs.")
    return next(Path(folder).resolve().rglob(name))


def library(name):
    return LibraryPSF(read_grid(reference(name)), NORM_RADIUS)


def held_out_psfs():
    """The real F814W templates that training never saw, smoothly padded, and their places."""
    templates = read_templates([reference(name) for name in F814W])
    places = np.array(templates.layout.nodes() * len(F814W))[templates.held_out]
    psfs = FINE.normalise(pad(templates.images[templates.held_out]).astype(float), NORM_RADIUS)
    return psfs, [(int(chip), x, y) for chip, x, y in places]


def star_at(psf, place, electrons, rng):
    """A simulated star's cutout at a (chip, x, y), and its true (x, y)."""
    cutout, shift = simulate_star(psf, electrons, rng)
    chip, x, y = place
    cutout = replace(cutout, corner=(round(x) - 16, round(y) - 16), chip=chip)
    return cutout, cutout.centre + shift


def random_places(n, rng):
    return [
        (int(rng.integers(1, 3)), rng.uniform(20, 4076), rng.uniform(20, 2028)) for _ in range(n)
    ]


def field_of_stars(truth, n, rng):
    """Cutouts of `n` stars, log-uniform in flux, anywhere on both chips of ACS/WFC."""
    fluxes = np.exp(rng.uniform(*np.log(ELECTRONS), n))
    places = random_places(n, rng)
    return [star_at(truth(*p), p, flux, rng)[0] for p, flux in zip(places, fluxes, strict=True)]


def timed(function, *arguments, **keywords):
    started = time.perf_counter()
    function(*arguments, **keywords)
    return time.perf_counter() - started


def process(*line, folder=None, check=True):
    """Run a program; return its seconds and its peak memory in GB."""
    # A fresh, small parent: a child's peak memory starts from that of the process it forks from.
    runner = (
        "import resource, subprocess, sys, time; started = time.perf_counter(); "
        "code = subprocess.call(sys.argv[1:], stdout=sys.stderr); "
        "print(time.perf_counter() - started); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(code)"
    )
    line = [sys.executable, "-c", runner, *line]
    done = subprocess.run(line, capture_output=True, text=True, cwd=folder)
    if check and done.returncode:
        sys.exit(done.stderr)
    seconds, peak = map(float, done.stdout.split())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def command(script, *arguments, check=True):
    """The same for train.py or sample.py."""
    return process(sys.executable, ROOT / script, *arguments, check=check)


def gaussian_prior(name, *arguments):
    """Train a Gaussian prior with train.py, once."""
    path = OUTPUT / "priors" / name / "prior.safetensors"
    if not path.exists():
        command("train.py", "model=gaussian", f"output={path.parent}", *arguments)
    return path


def file_list(names):
    return "[" + ",".join(str(reference(name)) for name in names) + "]"


def show(title, rows):
    """Print dictionaries as a Markdown table."""
    lines = [list(rows[0]), ["---"] * len(rows[0])]
    lines += [
        [f"{v:.4g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows
    ]
    print(f"\n{title}\n", *("| " + " | ".join(line) + " |" for line in lines), sep="\n", flush=True)
