"""A run's verdicts: `summary.json`, which the terminal and the report repeat."""

import json
from collections import Counter
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from pixelpsf.errors import first_few
from pixelpsf.io.files import write_text
from pixelpsf.results.fits_files import FORMAT_VERSION
from pixelpsf.validation.verdict import Grade, Verdict

SUMMARY = "summary.json"


@dataclass(frozen=True)
class Summary:
    """`frames` has the verdict of each frame, and of each mosaic."""

    frames: dict[str, Verdict]

    @property
    def grade(self) -> Grade:
        """The worst. Some untested frames among others call only for care."""
        grades = {verdict.verdict for verdict in self.frames.values()}
        worst = max(grades, key=list(Grade).index)
        return Grade.WITH_CARE if worst is Grade.UNTESTED and len(grades) > 1 else worst

    @property
    def reason(self) -> str:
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
        """The PSFs' widths and errors, in one line."""

        def span(values: list[float | None], style: str, unit: str = "") -> str:
            known = sorted(value for value in values if value is not None)
            ends = dict.fromkeys(format(value, style) for value in known[:1] + known[-1:])
            return " to ".join(ends) + unit if ends else "not measured"

        widths = span([verdict.fwhm for verdict in self.frames.values()], ".2f", " pixels")
        errors = span([verdict.psf_error for verdict in self.frames.values()], ".1%")
        return f"FWHM: {widths}. PSF error: {errors}."

    @property
    def warnings(self) -> list[str]:
        """Each once, after the frames that it is about."""
        frames: dict[str, list[str]] = {}
        for name, verdict in self.frames.items():
            for warning in verdict.warnings:
                frames.setdefault(warning, []).append(name)
        return [f"{first_few(names, 3)}: {warning}" for warning, names in frames.items()]

    def write(self, folder: Path) -> None:
        frames = {name: asdict(verdict) for name, verdict in self.frames.items()}
        content = {"format_version": FORMAT_VERSION, "verdict": self.grade, "frames": frames}
        write_text(folder / SUMMARY, json.dumps(content, indent=2))


def _verdict_from(stored: dict[str, Any]) -> Verdict:
    verdict = Verdict(**stored)
    return replace(verdict, verdict=Grade(verdict.verdict), warnings=tuple(verdict.warnings))


@dataclass(frozen=True)
class StoredVerdict:
    """One frame's, kept in a run's `folder` for other shards and for a run that resumes."""

    folder: Path
    frame: str

    @property
    def path(self) -> Path:
        return self.folder / ".verdicts" / f"{self.frame}.json"

    def read(self, key: str | None = None) -> Verdict | None:
        """None if there is none, or if it was worked out from other things than a `key` tells."""
        if not self.path.exists():
            return None
        stored = json.loads(self.path.read_text(encoding="utf-8"))
        return _verdict_from(stored["verdict"]) if key in (None, stored["key"]) else None

    def write(self, key: str, verdict: Verdict) -> None:
        write_text(self.path, json.dumps({"key": key, "verdict": asdict(verdict)}))
