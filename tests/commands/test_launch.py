import argparse
import sys

import pytest

from pixelpsf.commands.launch import launch, plain


@pytest.fixture
def typed(monkeypatch, capsys, tmp_path):
    """Launches a task that does nothing; returns (each job's options, stderr), or None and why."""
    monkeypatch.chdir(tmp_path)

    def run(*words, command="sample"):
        jobs = []
        monkeypatch.setattr(sys, "argv", [command, *words])
        try:
            launch(lambda config: jobs.append(plain(config)), command)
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
