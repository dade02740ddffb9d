"""The manual: its tutorial runs, its links lead somewhere, and it names every option."""

import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
import yaml

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "data/README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def prose(page):
    return CODE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def test_links_within_the_project_resolve():
    broken = [
        f"{page.relative_to(ROOT)}: {link}"
        for page in PAGES
        for link in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"]+)', prose(page))
        if not resolves(link, page)
    ]
    assert not broken


def test_every_option_of_sampling_is_listed():
    options = set(yaml.safe_load((ROOT / "conf/sample/config.yaml").read_text()))
    named = set(re.findall(r"`(\w+)", prose(ROOT / "docs/options.md")))
    assert options - named == {"defaults", "hydra"}


def test_the_tutorial_finds_the_fluxes_of_its_pair(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    steps, _ = page.split("## With your own image")
    names = {}
    for language, code in CODE.findall(steps):
        if language == "python":
            exec(code, names)
            continue
        for line in code.splitlines():
            program, *arguments = shlex.split(line)
            if program == "pixelpsf-sample":  # In this process, which has done the imports.
                status, printed, errors = command("sample", *arguments)
                assert status == 0, errors
                assert "Can I trust this PSF? Yes." in printed
            else:
                subprocess.run(line, shell=True, check=True)

    assert "<strong>Yes.</strong>" in Path("tutorial/report.html").read_text(encoding="utf-8")
    assert names["draws"].psf.shape == (32, 127, 127)
    best, truth = (
        names["best"],
        [int(n.replace(",", "")) for n in re.findall(r"\d\d,\d{3}\b", steps)],
    )
    assert len({fluxes[0] for fluxes in names["fluxes"]}) == 32
    errors = np.hypot(best["flux_err"], best["psf_err"])
    assert best["flux_fit"].value == pytest.approx(truth, abs=3 * errors.min())
    assert 0 < best["psf_err"].min() < errors.max() < 0.01 * min(truth)
