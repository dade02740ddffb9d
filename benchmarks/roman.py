"""Simulated Roman frames, from an ASDF file to the PSF at an RA and Dec, against the truth.

GalSim's `roman` module draws the stars, with its own pupil and each position's aberrations. The
error is what our mean PSF leaves of a noise-free star, over that star's norm.
"""

import warnings

import numpy as np

from benchmarks.common import OUTPUT, options, show
from pixelpsf import fit_image
from tests.images.roman_frames import RomanFrame, error_of


def score(band, detector, n_stars, side):
    frame = RomanFrame(band, detector, side)
    frame.write(path := OUTPUT / "roman.asdf", n_stars, rng := np.random.default_rng(detector))
    places, row = rng.uniform(0.1, 0.9, (8, 2)) * side, {"filter": band, "detector": detector}
    for prior in ("auto", "generic"):
        field = fit_image(path, prior=prior, diagnostics=False)
        errors = [error_of(field.at_sky(*frame.wcs(x, y)), frame.star(x, y)) for x, y in places]
        row |= {f"`prior={prior}`": f"{np.sqrt(np.mean(np.square(errors))):.2%}"}
        row |= {f"stars, {prior}": field.n_stars, f"stated, {prior}": field.verdict.psf_error}
    print(" ", row, flush=True)
    return row


if __name__ == "__main__":
    cases = ["F062:3", "F106:9", "F158:1", "F184:16"]
    arguments, _ = options(__doc__, cases=cases, stars=20, side=1024)
    warnings.simplefilter("ignore")
    pairs = (case.split(":") for case in arguments.cases)
    show("Roman", [score(band, int(n), arguments.stars, arguments.side) for band, n in pairs])
