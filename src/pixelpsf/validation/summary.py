"""A run's verdicts: `summary.json`, which the terminal and the report repeat."""

import json
from collections import Counter
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from pixelpsf.errors import first_few
from pixelpsf.io.files import write_text
from pixelpsf.results.fits_files import FORMAT_VERSION
from pixelpsf.validation.verdict import Grade, Verdict


@dataclass(frozen=True)
class Summary:
    """The verdicts of a whole run.

    Attributes
    ----------
    frames : dict[str, Verdict]
        That of each frame and of each mosaic, by name.
    """

    frames: dict[str, Verdict]

    @property
    def grade(self) -> Grade:
        """The worst frame's grade. Some untested frames among others call only for care."""
        grades = {verdict.verdict for verdict in self.frames.values()}
        worst = max(grades, key=list(Grade).index)
        return Grade.WITH_CARE if worst is Grade.UNTESTED and len(grades) > 1 else worst

    @property
    def reason(self) -> str:
        """The only frame's reason, or how many frames have each grade."""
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
        """Each distinct warning, after the names of the frames that it is about."""
        frames: dict[str, list[str]] = {}
        for name, verdict in self.frames.items():
            for warning in verdict.warnings:
                frames.setdefault(warning, []).append(name)
        return [f"{first_few(names, 3)}: {warning}" for warning, names in frames.items()]

    def write(self, folder: Path) -> None:
        """Write `summary.json` into a run's folder."""
        frames = {name: asdict(verdict) for name, verdict in self.frames.items()}
        content = {"format_version": FORMAT_VERSION, "verdict": self.grade, "frames": frames}
        write_text(folder / "summary.json", json.dumps(content, indent=2))


@dataclass(frozen=True)
class StoredVerdict:
    """The file in a run's `folder` that keeps a frame's verdict, for other shards and restarts."""

    folder: Path
    frame: str

    @property
    def path(self) -> Path:
        return self.folder / ".verdicts" / f"{self.frame}.json"

    def read(self, key: str | None = None) -> Verdict | None:
        """Read the verdict; None if there is none, or if it was stored under another `key`."""
        if not self.path.exists():
            return None
        stored = json.loads(self.path.read_text(encoding="utf-8"))
        if key not in (None, stored["key"]):
            return None
        verdict = Verdict(**stored["verdict"])
        return replace(verdict, verdict=Grade(verdict.verdict), warnings=tuple(verdict.warnings))

    def write(self, key: str, verdict: Verdict) -> None:
        """Store a verdict, under a `key` that identifies what it was worked out from."""
        write_text(self.path, json.dumps({"key": key, "verdict": asdict(verdict)}))
