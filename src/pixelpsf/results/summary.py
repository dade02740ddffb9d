"""The verdicts of a run: one stored file for each frame, and `summary.json` for all of them."""

import json
from collections import Counter
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from pixelpsf.errors import first_few
from pixelpsf.field.verdict import Grade, Verdict
from pixelpsf.io.files import write_text
from pixelpsf.psf.headers import FORMAT_VERSION


@dataclass(frozen=True)
class Summary:
    """The verdict of each frame and mosaic of a run, by name."""

    frames: dict[str, Verdict]
    reference: str | None = None  # The frame to which a series was registered.

    @property
    def grade(self) -> Grade:
        """The worst grade of any frame. A mix of tested and untested frames gives "with_care"."""
        grades = {verdict.verdict for verdict in self.frames.values()}
        worst = max(grades, key=list(Grade).index)
        return Grade.WITH_CARE if worst is Grade.UNTESTED and len(grades) > 1 else worst

    @property
    def reason(self) -> str:
        """The reason for a single frame's verdict, or else the number of frames in each grade."""
        if len(self.frames) == 1:
            return next(iter(self.frames.values())).reason
        counts = Counter(verdict.verdict for verdict in self.frames.values())
        parts = []
        for grade in filter(counts.get, Grade):
            names = [name for name, verdict in self.frames.items() if verdict.verdict is grade]
            named = "" if grade is Grade.YES else f" ({first_few(names, 3)})"
            parts.append(f"{counts[grade]} {grade.replace('_', ' ')}{named}")
        return f"Of {len(self.frames)} images: {', '.join(parts)}."

    @property
    def figures(self) -> str:
        """One line with the range of the frames' FWHM and of their PSF errors."""

        def span(values: list[float | None], style: str, unit: str = "") -> str:
            known = sorted(value for value in values if value is not None)
            ends = dict.fromkeys(format(value, style) for value in known[:1] + known[-1:])
            return " to ".join(ends) + unit if ends else "not measured"

        widths = span([verdict.fwhm for verdict in self.frames.values()], ".2f", " pixels")
        errors = span([verdict.psf_error for verdict in self.frames.values()], ".1%")
        return f"FWHM: {widths}. PSF error: {errors}."

    @property
    def warnings(self) -> list[str]:
        """Each distinct warning, prefixed with the names of the frames that have it."""
        frames: dict[str, list[str]] = {}
        for name, verdict in self.frames.items():
            for warning in verdict.warnings:
                frames.setdefault(warning, []).append(name)
        return [f"{first_few(names, 3)}: {warning}" for warning, names in frames.items()]

    def write(self, folder: Path) -> None:
        """Write `summary.json` into a run's folder."""
        frames = {name: asdict(verdict) for name, verdict in self.frames.items()}
        content = {"format_version": FORMAT_VERSION, "verdict": self.grade, "frames": frames}
        if self.reference is not None:
            content["reference"] = self.reference
        write_text(folder / "summary.json", json.dumps(content, indent=2))


@dataclass(frozen=True)
class StoredVerdict:
    """The file that keeps the verdict of one image, for other shards and for resumed runs.

    The verdict is stored with two hashes: `field` identifies the field that was tested, and `test`
    the options and targets of the test.
    """

    folder: Path
    image: str

    @property
    def path(self) -> Path:
        return self.folder / ".verdicts" / f"{self.image}.json"

    def read(self, **hashes: str) -> Verdict | None:
        """Read the verdict. Return None if there is none, or if one of the `hashes` differs."""
        if not self.path.exists():
            return None
        stored = json.loads(self.path.read_text(encoding="utf-8"))
        if any(stored.get(name) != value for name, value in hashes.items()):
            return None
        verdict = Verdict(**stored["verdict"])
        return replace(verdict, verdict=Grade(verdict.verdict), warnings=tuple(verdict.warnings))

    def write(self, verdict: Verdict, **hashes: str) -> None:
        write_text(self.path, json.dumps(hashes | {"verdict": asdict(verdict)}))
