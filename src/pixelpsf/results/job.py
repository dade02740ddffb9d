"""The options of a run that writes a results folder. This module imports no heavy library."""

import json
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from pathlib import Path
from typing import Any, Self

from pixelpsf.analysis.options import Options, as_names, means_all
from pixelpsf.errors import InputError, require_choice, require_range
from pixelpsf.field.options import FIELD_FORMATS
from pixelpsf.images.options import MAP_OPTIONS
from pixelpsf.io.files import PathLike, file_of, require_file, sha256, split_extension
from pixelpsf.io.inputs import is_results_folder
from pixelpsf.prior.names import AUTOMATIC_PRIORS, find_prior
from pixelpsf.psf.exports import PSF_FORMATS

EXPORTS = tuple(sorted({*PSF_FORMATS, *FIELD_FORMATS}))


@dataclass(frozen=True)
class Job(Options):
    """The options of an analysis, with its input files and the options of its results folder."""

    input: PathLike | Sequence[PathLike]
    output: Path
    _: KW_ONLY
    exports: Sequence[str] = ()
    report: bool = True
    shard: int = 0
    n_shards: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range("seed", self.seed, 0, 2**63 - 1, whole=True)
        require_range("n_shards", self.n_shards, 1, 100_000, whole=True)
        require_range("shard", self.shard, 0, self.n_shards - 1, whole=True)
        for name in self.exports:
            require_choice("each of exports", name, EXPORTS)
        need_position = set(self.exports) - set(FIELD_FORMATS)
        if need_position and self.psf_at is None and not self.coordinates:
            raise InputError(
                f"exports=[{min(need_position)}] writes the PSF at a position; give psf_at= too, "
                "or x= and y="
            )

    @classmethod
    def from_keywords(cls, **given: Any) -> Self:
        """Build a job from the command's options. By default a results folder is its own output."""
        for name in ("output", "prior", "stars", "psf_at", "measure", *MAP_OPTIONS):
            if not isinstance(given.get(name), str | os.PathLike | None):
                raise InputError(
                    f"{name} must be a path here, since a results folder records its inputs by "
                    "their files; fit_image and fit_images also take objects in memory"
                )
        if given.get("output") is None:
            source = given["input"]
            given["output"] = source if is_results_folder(source) else "outputs/results"
        tables = ["stars", "psf_at"] + ([] if means_all(given.get("measure")) else ["measure"])
        for name in ("output", *tables):
            if given.get(name) is not None:
                given[name] = Path(given[name]).expanduser()
        return super().from_keywords(**given | {"exports": as_names(given.get("exports"))})

    @property
    def psf_exports(self) -> list[str]:
        """The formats in `exports` that are written for each requested position."""
        return [name for name in self.exports if name in PSF_FORMATS]

    @property
    def field_exports(self) -> list[str]:
        """The formats in `exports` that are written for each whole image."""
        return [name for name in self.exports if name in FIELD_FORMATS]

    def require_files(self) -> None:
        """Raise InputError if a file that an option names is missing. `input` is not checked."""
        if self.prior not in AUTOMATIC_PRIORS:
            find_prior(str(self.prior))
        maps = [str(given) for name in MAP_OPTIONS if (given := getattr(self.calibration, name))]
        paths = [self.stars, *self.tables, *map(file_of, maps)]
        if self.library is not None and not Path(self.library).is_dir():
            paths.append(self.library)
        if not is_results_folder(self.input):  # A results folder may already describe the mosaic.
            paths.append(self.mosaic)
        for path in filter(None, paths):
            require_file(path)

    @property
    def has_requests(self) -> bool:
        """Whether the job asks for PSFs at positions, fluxes, exports or matched images."""
        photometry = self.measure or self.artificial_stars
        files = self.exports or self.match_to is not None
        return bool(self.psf_at or self.coordinates or photometry or files)

    @property
    def tables(self) -> list[Path]:
        """The files that `psf_at` and `measure` name."""
        return [table for table in (self.psf_at, self.measure) if isinstance(table, Path)]

    def writes_to(self, folder: Path) -> bool:
        """Return whether a folder is this job's `output`."""
        return folder.resolve() == self.output.resolve()

    def sampling_settings(self) -> dict[str, Any]:
        """Collect the settings that determine a star's draws, in the form that `run.json` has."""
        calibration = asdict(self.calibration)
        for name in MAP_OPTIONS:
            if calibration[name] is not None:
                path, extension = split_extension(calibration[name])
                calibration[name] = [sha256(path), extension]
        settings = {
            "prior": self.prior
            if self.prior in AUTOMATIC_PRIORS
            else sha256(find_prior(self.prior)),
            "sampler": asdict(self.sampler),
            "n_samples": self.n_samples,
            "seed": self.seed,
            "stars": self.stars and {"sha256": sha256(self.stars), "chip": self.chip},
            "calibration": calibration,
            "selection": asdict(self.selection),
        }
        return json.loads(json.dumps(settings))  # Tuples become lists.
