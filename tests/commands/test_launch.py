import argparse
import subprocess
import sys

import pytest
from omegaconf import OmegaConf

from pixelpsf import Sampler
from pixelpsf.commands.launch import build, launch, to_dict


@pytest.fixture
def typed(monkeypatch, capsys, tmp_path):
    """Launches a task that does nothing; returns (each job's options, stderr), or None and why."""
    monkeypatch.chdir(tmp_path)

    def run(*words, command="sample"):
        jobs = []
        monkeypatch.setattr(sys, "argv", [command, *words])
        try:
            launch(lambda config: jobs.append(to_dict(config)), command)
        except SystemExit as stop:
            jobs = None if stop.code else jobs
        return jobs, capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    ("words", "inputs"),
    [
        (["input=a", "seed=1", "input=b"], [["a", "b"]]),
        (["input=a", "b c", "d,e", "x=1.fits", "007"], [["a", "b c", "d,e", "x=1.fits", "007"]]),
        (["a", "seed=1", "b", "--config-name", "config", "c"], [["a", "b", "c"]]),
        (["input=a\nb"], [["a", "b"]]),
        (["input=[é, 'a,b']", "input=run[1]/*"], [["é", "a,b", "run[1]/*"]]),
        (["results"], ["results"]),
        (["input=é (1),b'c.fits"], ["é (1),b'c.fits"]),
        (["input=C:\\frames\\"], ["C:\\frames\\"]),
        (["a,b", "-m", "c\\", "seed=1,2"], [["a,b", "c\\"]] * 2),
        (["--multi", "input=a,[b,c]"], ["a", ["b", "c"]]),
    ],
)
def test_every_file_reaches_the_task(typed, tmp_path, words, inputs):
    (tmp_path / "x=1.fits").touch()
    jobs, errors = typed(*words)
    assert ([job["input"] for job in jobs], errors) == (inputs, "")


def test_the_other_commands_gather_their_lists_too(typed):
    (job,), _ = typed("input=a", "b", "input=c", command="train")
    assert job["source"]["input"] == ["a", "b", "c"]
    (job,), _ = typed("frames=a", "b", "grids=c", "grids=[d]", command="download")
    assert (job["frames"], job["grids"]) == (["a", "b"], ["c", "d"])


def test_an_option_that_has_no_effect_gets_a_warning(typed):
    (job,), errors = typed("stars=a", "stars=b", "seed=1", "seed=1", "+n_sample=3")
    assert job["stars"] == "b"
    assert errors.splitlines() == [
        "warning: stars= is given more than once; 'b' is used, and not 'a'",
        "warning: there is no option n_sample; the nearest is n_samples=",
    ]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("sample input=", "input= is empty"),
        ("sample input=a mask=b c", "c: mask= takes one value"),
        ("download j94f05bgq", "put it after grids= or frames="),
        ("sample threshold=3", "the nearest is detection.threshold="),
        ("sample -m seed=1,2 samplr=gaussian", "the nearest is sampler="),
        ("sample sampler=gausian", "the nearest is sampler=gaussian"),
        ("sample sampler.steps=3", "sampler.steps= needs sampler=paper"),
        ("sample hydra/luncher=joblib", "the nearest is hydra/launcher="),
        ("sample --output out", "the nearest is output="),
        ("train source=optics source.telescope.diamter=1", "is source.telescope.diameter=\n"),
        ("download grid=[a]", "the nearest is grids="),
        ("download --halp", "the nearest is --help"),
    ],
)
def test_a_slip_gets_one_line_that_says_what_to_type(typed, line, cause):
    command, *words = line.split()
    jobs, errors = typed(*words, command=command)
    assert (jobs, errors.count("\n")) == (None, 1)
    assert cause in errors
    assert "+" not in errors


def test_hydra_starts_where_argparse_checks_help_as_in_python_3_14(typed, monkeypatch):
    container, add = argparse._ActionsContainer, argparse._ActionsContainer.add_argument

    def check_help(self, action):
        if not isinstance(action.help, str | None):
            raise ValueError("badly formed help string")

    def add_and_check(self, *names, **options):
        self._check_help(action := add(self, *names, **options))
        return action

    monkeypatch.setattr(container, "_check_help", check_help, raising=False)
    monkeypatch.setattr(container, "add_argument", add_and_check)
    assert typed("seed=3")[0][0]["seed"] == 3
    assert argparse.ArgumentParser._check_help is check_help


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--hydra-help", "--multirun,-m"),
        ("--version", "Hydra 1.3"),
        ("sampler=paper --cfg job --resolve -p sampler", "# @package sampler"),
        ("--info searchpath", "conf/sample"),
        ("-sc install=bash", "complete -o"),
    ],
)
def test_hydras_own_flags_work(command, flags, expected):
    status, printed, _ = command("sample", *flags.split())
    assert status == 0
    assert expected in printed


def test_help_has_the_groups_and_the_options_of_the_choices_made(command):
    status, printed, _ = command("sample", "sampler=paper", "--help")
    assert status == 0
    assert "sampler=gaussian|moment|paper\n" in printed
    assert "  correctors: 2\n" in printed


EACH_COMMAND_LINE = """
import contextlib, importlib, sys
for line in sys.argv[1:]:
    sys.argv = line.split()
    with contextlib.suppress(SystemExit):
        importlib.import_module(f"pixelpsf.commands.{sys.argv[0]}").main()
heavy = {"astropy", "matplotlib", "numpy", "photutils", "pytorch_lightning", "scipy", "torch"}
print("Loaded:", *sorted(heavy & set(sys.modules)))
"""


def test_help_and_errors_in_the_options_load_no_heavy_library(tmp_path):
    (tmp_path / "a.fits").write_text("never opened")
    causes = {
        "sample n_samples=0": "n_samples must be",
        "sample +detection.sigma=3": "no option detection.sigma",
        "sample a.fits gain=high": "gain must be",
        "sample a.fits report=maybe": "report must be true or false",
        "sample a.fits mask=b.fits[DQ]": "b.fits: no such file",
        "sample a.fits mosaic=c.fits": "c.fits: no such file",
        "sample d.fits e.fits": "d.fits: no such file",
        "train a.fits schedule.epoch=1": "the nearest is schedule.epochs=",
        "train a.fits resume=f.ckpt": "f.ckpt: no such file",
        "train source=optics source.pixel_scale=0.1": "needs source.wavelength_nm",
        "train source=stars input=g": "g: no such folder",
        "download frames=h": "not a rootname",
    }
    line = [sys.executable, "-c", EACH_COMMAND_LINE, "train --help", *causes]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, check=True)
    for cause, error in zip(causes.values(), done.stderr.splitlines(), strict=True):
        assert cause in error
    assert done.stdout.endswith("Loaded:\n")
    assert [path.name for path in tmp_path.iterdir()] == ["a.fits"]


def test_configs_that_name_the_earlier_paths_of_the_options_still_build():
    sampler = {"_target_": "pixelpsf.options.sampling.Sampler", "name": "gaussian"}
    network = {"_target_": "pixelpsf.options.training.Architecture", "width": 8}
    model = {"_target_": "pixelpsf.options.training.Model", "network": network}
    assert build(OmegaConf.create(sampler)) == Sampler("gaussian")
    assert build(OmegaConf.create(model)).network.width == 8
