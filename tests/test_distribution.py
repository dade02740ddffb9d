"""The wheel, its dependencies and its public names."""

import os
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement

import pixelpsf
from scripts.lower_bounds import lower_bounds
from tests.helpers import ok_rows

ROOT = Path(__file__).parents[1]
DEMO = """
import sys
import pixelpsf.commands.sample as command
print(command.__file__)
command.main()
print("Loaded:", *{"pytorch_lightning", "poppy", "kornia"} & set(sys.modules))
"""


def test_the_wheel_runs_the_demo_from_an_empty_folder_without_the_slow_libraries(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(site := tmp_path / "site")
    assert (site / "pixelpsf/results/report/page.html").exists()
    assert (site / "pixelpsf/data/any_base/network.safetensors").exists()
    assert (site / "pixelpsf/conf/train/model/unet.yaml").exists()
    (empty := tmp_path / "empty").mkdir()
    quick = [
        "sampler=gaussian",
        "baselines=[]",
        "leave_one_out=false",
        "report=false",
        "max_stars=2",
    ]
    printed = subprocess.check_output(
        [sys.executable, "-c", DEMO, *quick],
        cwd=empty,
        env=os.environ | {"PYTHONPATH": str(site)},
        text=True,
    )
    assert str(site) in printed
    assert "simulated" in printed
    assert printed.endswith("Loaded:\n")
    assert len(ok_rows(empty / "outputs/demo")) == 2


def test_the_oldest_demo_pins_all_that_a_user_installs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = dict(pin.split("==") for pin in lower_bounds(project, ["# held", "torch==2.99"]))
    assert pins["torch"] == "2.99"
    extras = [project["optional-dependencies"][name] for name in ("download", "sweep", "cluster")]
    for requirement in map(Requirement, sum(extras, project["dependencies"])):
        assert pins[requirement.name] in requirement.specifier


def test_every_public_name_exists():
    assert [getattr(pixelpsf, name).__name__ for name in pixelpsf.__all__] == pixelpsf.__all__


def test_importing_loads_no_heavy_library_and_idle_threads_do_not_spin():
    script = (
        "import os, sys, pixelpsf; pixelpsf.fit_image; "
        "print(os.environ['OMP_WAIT_POLICY'], *{'torch', 'astropy'} & set(sys.modules)); "
        "pixelpsf.Fields; print(*{'photutils', 'scipy.stats', 'matplotlib'} & set(sys.modules))"
    )
    for given, expected in ({}, "PASSIVE"), ({"OMP_WAIT_POLICY": "ACTIVE"}, "ACTIVE"):
        others = {name: value for name, value in os.environ.items() if name != "OMP_WAIT_POLICY"}
        printed = subprocess.check_output([sys.executable, "-c", script], env=others | given)
        assert printed.decode().split() == [expected]
