"""The frames on which the paper is tested, and the results of running the command on them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from astropy.table import Table, vstack

from benchmarks.common import F814W, ROOT, WFC3_IR, command, library, reference
from pixelpsf import open_results
from pixelpsf.io.fits import write_fits
from pixelpsf.training.simulation.frames import FrameContents, add_defocus, simulate_frame

FOLDER = ROOT / "outputs" / "paper"
# The paper's frames have 12.5 stars on average. The brightest stars here nearly saturate.
CONTENTS = FrameContents(stars=12, galaxies=6, cosmic_rays=4000)
# The range of the fraction of the light that a frame's defocus moves.
DEFOCUS = (0.02, 0.1)
# Real Hubble frames for which there is a library ePSF.
REAL = {"iebc16udq_edited_flt.fits": WFC3_IR[1], "iebc17enq_flc.fits": "STDPSF_WFC3UV_F814W.fits"}
LIKELIHOODS = {"ours": [], "paper's": ["sampler.operator=bilinear16", "sampler.debias_sky=false"]}


@dataclass
class Sample:
    """The stars of some results folders. `truth` lists the simulated sources, by frame."""

    likelihood: str
    folders: list
    truth: Table | None = None

    @property
    def name(self):
        return f"{'real' if self.truth is None else 'simulated'}, {self.likelihood}"

    @cached_property
    def results(self):
        return list(map(open_results, self.folders))

    @cached_property
    def stars(self):
        """The catalogue rows of the `ok` stars, brightest first within each folder."""
        tables = []
        for number, results in enumerate(self.results):
            stars = results.catalog[results.catalog["status"] == "ok"]
            stars = stars[np.argsort(-stars["flux"].value)]
            stars["folder"], stars["rank"] = number, (np.arange(len(stars)) + 0.5) / len(stars)
            tables.append(stars["id", "frame", "chip", "x", "y", "folder", "rank"])
        return vstack(tables, metadata_conflicts="silent")

    @property
    def bright(self):
        """Whether each star is in the brightest third. Any model fits the faint ones."""
        return self.stars["rank"].value < 1 / 3

    @cached_property
    def _fits(self):
        names = "comparison.ecsv", "leave_one_out.ecsv"
        tables = ((name, Table.read(folder / name)) for folder in self.folders for name in names)
        return {(name == names[1], r["method"], r["id"]): r for name, t in tables for r in t}

    def column(self, method, name, left_out=False):
        """One value for each star, from its own fit or from the leave-one-out test; else NaN."""
        rows = (self._fits.get((left_out, method, star)) for star in self.stars["id"])
        return np.array([np.nan if row is None else row[name] for row in rows], float)

    def chi2(self, method, left_out=False):
        total, count = (self.column(method, n, left_out) for n in ("chi2_central", "n_central"))
        return total / count

    @cached_property
    def posteriors(self):
        return [self.results[star["folder"]].posterior(star["id"]) for star in self.stars]

    @cached_property
    def true_fluxes(self):
        def nearest(star):
            truth = self.truth[self.truth["frame"] == star["frame"]]
            gaps = np.hypot(truth["x"] - star["x"], truth["y"] - star["y"])
            return truth["flux"][np.argmin(gaps + 1e6 * (truth["chip"] != star["chip"]))]

        return np.array(list(map(nearest, self.stars)))


def simulate(n_frames):
    """Write full ACS/WFC frames, each with its own defocus. Return the table of their sources."""
    tables = []
    for seed, defocus in enumerate(np.linspace(*DEFOCUS, n_frames)):
        hdus, truth = simulate_frame(add_defocus(library(F814W[1]), defocus), CONTENTS, seed)
        truth["frame"] = name = f"sim{seed}_flt"
        write_fits(FOLDER / "frames" / f"{name}.fits", hdus)
        tables.append(truth)
    return vstack(tables)


def samples(n_frames, prior):
    """Run the simulated and the real frames with each likelihood. Finished runs are kept."""

    def run(name, images, template, *settings):
        settings = f"library={reference(template)}", "together=false", *settings
        command("sample.py", f"input={images}", f"output={FOLDER / name}", *settings)
        return FOLDER / name

    truth = simulate(n_frames)
    for number, (likelihood, settings) in enumerate(LIKELIHOODS.items()):
        folder = run(f"simulated{number}", FOLDER / "frames", F814W[1], f"prior={prior}", *settings)
        yield Sample(likelihood, [folder], truth)
    for number, (likelihood, settings) in enumerate(LIKELIHOODS.items()):
        folders = [
            run(f"{name[:9]}_{number}", reference(name), template, "max_stars=30", *settings)
            for name, template in REAL.items()
        ]
        yield Sample(likelihood, folders)
