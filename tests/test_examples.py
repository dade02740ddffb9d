"""The worked examples, run as they are."""

import logging
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # AstroPhot adds a handler that would print into other tests' output.
    monkeypatch.setattr(logging.getLogger(), "handlers", logging.getLogger().handlers.copy())

    def example(name):
        names = runpy.run_path(EXAMPLES / f"{name}.py")
        plt.close(names["figure"])
        assert plt.imread(f"{name}.png").std() > 0.1
        return names

    return example


def test_free_modes_find_the_host_and_widen_its_error(run):
    names = run("quasar_host")
    (_, fixed_error, _), (free, free_error, residuals) = names["results"].values()
    assert abs(free - names["HOST"]) < 3 * free_error < 0.5 * names["HOST"]
    assert free_error > 2 * fixed_error
    assert np.mean(residuals**2) < 1.2


@pytest.mark.filterwarnings("ignore:Input PSF model has at least one negative")
def test_the_error_map_explains_a_lensed_quasars_residuals(run):
    names = run("lensed_quasar")
    (_, _, without), (radius, error, residuals) = names["results"].values()
    assert abs(radius - names["TRUTH"][0]) < 3 * error < 0.005
    assert np.mean(residuals**2) < min(np.mean(without**2) - 0.03, 1.05)
