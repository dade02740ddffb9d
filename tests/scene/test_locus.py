"""The stellar locus, on shapes that are drawn directly."""

import numpy as np

from pixelpsf.scene.locus import fit_locus, normal_logpdf


def test_a_chip_that_is_out_of_focus_keeps_its_stars_but_not_its_galaxies(rng):
    chips = np.repeat(np.arange(1, 21), 20)
    coords = np.column_stack([chips, rng.uniform(0, 300, (400, 2))])
    widths = np.append(0.2, rng.normal(0, 0.02, 19))
    galaxies, errors = np.arange(400) % 5 == 0, np.full((400, 3), 0.005)
    terms = rng.normal(0, errors) + np.outer(widths[chips - 1], [1, 0, 0])
    terms[galaxies] += rng.normal([0.5, 0, 0], 0.1, (80, 3))

    def others(offsets, variances):
        return normal_logpdf(offsets - [0.3, 0, 0], variances + 0.2**2)

    start, everything = np.abs(terms[:, 0]) < 0.06, np.ones(400, bool)
    arguments = np.full(400, 100), coords, np.zeros((400, 0)), start, everything, others
    stars = fit_locus(terms, errors, *arguments, np.full(3, 0.05)).stars
    assert (stars[:20].tolist(), stars[galaxies].any()) == ((~galaxies[:20]).tolist(), False)
