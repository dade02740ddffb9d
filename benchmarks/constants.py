"""How much the results on real images depend on the source's tuned constants.

Each trial copies the package, scales every constant in the chosen `--modules` by a random factor
of its own, and runs the command. To measure one module, or one constant, name it:
`--modules scene.selection --names _BLEND_FRACTION`.
"""

import ast
import json
import os
import shutil
import sys
from fnmatch import fnmatchcase

import numpy as np
from astropy.io import fits
from astropy.table import Table

from benchmarks.common import OUTPUT, ROOT, command, options, reference, show
from benchmarks.trials import WEIGHTS
from pixelpsf import open_results

FOLDER = OUTPUT / "constants"
IMAGES = ["iebc16udq_edited_flt.fits", "emmi.fits", "lco_banzai.fits.fz", "I0030.fits"]
MODULES = ["images", "scene", "prior.auto", "prior.templates", "inference", "field", "psf"]
MODULES += ["photometry", "analysis"]
# The modules and constants that are formats, conventions, physical facts or the sizes of arrays.
FIXED = [
    *(f"images.{name}.*" for name in ("dataset", "dates", "header_checks", "zero_points", "flags")),
    *(f"psf.{name}.*" for name in ("grid", "modes", "draws", "plotting", "headers", "layout")),
    *(f"prior.templates.{name}.*" for name in ("telescope", "pack", "widths", "scale_free")),
    "images.cutout.[A-Z]*", "images.tables.*", "*.UNUSABLE", "*._GRIZLI_BITS", "*.BUILDER_VERSION",
    "*.BINNINGS", "*.LOCUS_FUNCTIONS", "*._GAUSSIAN_KURTOSIS", "*._BLUR_KERNEL_SIZE", "*._SAMPLING",
    "*._WINDOW_SIZE", "*.MAX_NOISE_STARS", "*._GOOD_ERROR", "*._POOR_ERROR", "*.N_SHAPES",
]  # fmt: skip
N_TARGETS = 5


def scaled(value, factor):
    """A fraction stays one, by its odds, and a ratio just above 1 stays above it."""
    if isinstance(value, int):
        return round(value * factor)
    if 0 < value < 1:
        return value * factor / (1 - value + value * factor)
    return 1 + (value - 1) * factor if 1 <= value < 2 else value * factor


def constants_in(tree):
    """The name and the literal numbers of each constant at the top of a module."""
    for statement in (s for s in tree.body if isinstance(s, ast.Assign)):
        target, value = statement.targets[0], statement.value
        paired = isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple)
        pairs = zip(target.elts, value.elts, strict=True) if paired else [(target, value)]
        for name, node in pairs:
            parts = list(ast.walk(node))
            plain = all(isinstance(p, ast.Constant | ast.Tuple | ast.Load) for p in parts)
            numbers = [p for p in parts if type(getattr(p, "value", None)) in (int, float)]
            if plain and numbers and isinstance(name, ast.Name):
                yield name.id, numbers


def perturbed_package(folder, arguments, rng):
    """Write a copy of the package with scaled constants. Returns each one's factor."""
    package, factors = shutil.copytree(ROOT / "src/pixelpsf", folder / "pixelpsf"), {}
    for name in ("conf", "data"):
        (package / name).symlink_to(ROOT / name)
    unused = {*FIXED, *arguments.modules}
    for path in sorted(package.rglob("*.py")):
        module = ".".join(path.relative_to(package).with_suffix("").parts)
        chosen = {name for name in arguments.modules if f"{module}.".startswith(f"{name}.")}
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for name, numbers in constants_in(tree):
            wanted = arguments.names == ["all"] or name in arguments.names
            fixed = {pattern for pattern in FIXED if fnmatchcase(f"{module}.{name}", pattern)}
            unused -= chosen | fixed
            if chosen and wanted and not fixed:
                factor = factors[f"{module}.{name}"] = arguments.factor ** rng.uniform(-1, 1)
                for number in numbers:
                    number.value = scaled(number.value, factor)
        path.write_text(ast.unparse(tree), encoding="utf-8")
    if unused:
        sys.exit(f"These names match no constant of the package: {', '.join(sorted(unused))}")
    return factors


def run(name, folder, *more):
    """One image's verdict, central PSF and measured targets; None if it gave no PSF."""
    weight = [f"weight={reference(WEIGHTS[name])}"] if name in WEIGHTS else []
    quick = reference(name), *weight, "experiment=quick", f"output={folder / name}"
    command("sample.py", *quick, *more, check=False)
    if not (psfs := list((folder / name).glob("*_psf.fits"))):
        return None
    (outcome,) = json.loads((folder / name / "summary.json").read_text())["frames"].values()
    outcome["psf"] = fits.getdata(psfs[0])
    if more:
        outcome["targets"] = Table.read(folder / name / "measurements.ecsv")
    return outcome


def as_shipped(name):
    """The outcome with today's constants, whose targets are stars from bright to faint."""
    run(name, FOLDER / "shipped")
    results = open_results(FOLDER / "shipped" / name)
    dataset = results.dataset(results.frames[0])
    rows = dataset.brightest_first(dataset.cutouts)
    rows = [rows[int(rank)] for rank in np.linspace(0, len(rows) - 1, N_TARGETS)]
    dataset.candidates["chip", "x", "y"][rows].write(FOLDER / f"{name}.csv")
    return run(name, FOLDER / "shipped", f"measure={FOLDER / name}.csv")


def differences(before, after):
    """Kernels are compared on the pixels that both have, and fluxes as totals."""
    side = min(len(before["psf"]), len(after["psf"]))
    old, new = (
        psf[(len(psf) - side) // 2 :, (len(psf) - side) // 2 :][:side, :side]
        for psf in (before["psf"], after["psf"])
    )
    scale = np.vdot(old, new) / np.vdot(new, new)
    totals = [run["targets"]["flux"] / run["targets"]["enclosed"] for run in (before, after)]
    return {
        "verdict": after["verdict"],
        "stars": after["n_stars"],
        "psf_error, %": 100 * (after["psf_error"] or np.nan),
        "PSF change, %": 100 * float(np.linalg.norm(scale * new - old) / np.linalg.norm(old)),
        "flux change, %": 100 * float(np.nanmedian(np.abs(totals[1] / totals[0] - 1))),
    }


if __name__ == "__main__":
    arguments, _ = options(
        __doc__, images=IMAGES, modules=MODULES, names=["all"], factor=1.25, trials=6
    )
    shutil.rmtree(FOLDER, ignore_errors=True)
    shipped = {name: as_shipped(name) for name in arguments.images}
    rows = [{"image": n, "trial": "shipped"} | differences(o, o) for n, o in shipped.items()]
    for trial in range(arguments.trials):
        folder = FOLDER / str(trial)
        factors = perturbed_package(folder, arguments, np.random.default_rng(trial))
        (folder / "factors.json").write_text(json.dumps(factors, indent=1))
        os.environ.update(PYTHONPATH=str(folder), PIXELPSF_CACHE=str(folder / "cache"))
        for name, before in shipped.items():
            after = run(name, folder, f"measure={FOLDER / name}.csv")
            empty = dict.fromkeys(differences(before, before), "no PSF")
            changes = differences(before, after) if after else empty
            rows.append({"image": name, "trial": trial} | changes)
            print(" ", *rows[-1].values(), flush=True)
    title = f"{len(factors)} constants, each scaled by up to a factor of {arguments.factor}"
    show(title, sorted(rows, key=lambda row: row["image"]))
