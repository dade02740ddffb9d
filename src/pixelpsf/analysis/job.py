"""The options of a sampling run. `conf/sample/config.yaml` gives their meanings."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from pixelpsf.errors import InputError, require_choice, require_range, require_switches
from pixelpsf.field.options import EXPORTS, FIELDS, PSF_SIZES, Drizzling
from pixelpsf.images.options import MAP_OPTIONS, Calibration, split_extension
from pixelpsf.inference.options import BASELINES, MAX_DRAWS, SamplerSettings
from pixelpsf.io.files import PathLike, require_file, sha256
from pixelpsf.io.inputs import is_results_folder
from pixelpsf.prior.names import AUTOMATIC_PRIORS, find_prior
from pixelpsf.scene.options import Selection


def json_hash(value: object) -> str:
    """Hash a value that JSON can hold, to tell later whether a file was made from the same."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True)
class Job:
    """The options of `pixelpsf-sample`, checked without opening any file.

    Fields have the options' names, but `method` is `field=`, `drizzling` is the group `drizzle`,
    and `selection` is the group `detection`.
    """

    input: PathLike | Sequence[PathLike]
    output: Path
    stars: PathLike | None = None
    chip: int | None = None
    prior: PathLike = "auto"
    sampler: SamplerSettings = field(default_factory=SamplerSettings)
    n_samples: int = 32
    seed: int = 0
    device: str = "auto"
    calibration: Calibration = field(default_factory=Calibration)
    selection: Selection = field(default_factory=Selection)
    baselines: Sequence[str] = BASELINES
    library: PathLike | None = None
    leave_one_out: bool = True
    psf_at: PathLike | None = None
    psf_size: int | None = None
    measure: PathLike | None = None
    exports: Sequence[str] = ()
    mosaic: Path | None = None
    drizzling: Drizzling = field(default_factory=Drizzling)
    together: bool = True
    diagnostics: bool = True
    method: str = "joint"
    report: bool = True
    shard: int = 0
    n_shards: int = 1
    trust_code: bool = False
    reference: str | None = None
    x: float | None = None
    y: float | None = None
    ra: float | str | None = None
    dec: float | str | None = None

    def __post_init__(self) -> None:
        require_switches(self)
        require_range("n_samples", self.n_samples, 1, MAX_DRAWS, whole=True)
        require_range("seed", self.seed, 0, 2**63 - 1, whole=True)
        require_range("n_shards", self.n_shards, 1, 100_000, whole=True)
        require_range("shard", self.shard, 0, self.n_shards - 1, whole=True)
        require_choice("field", self.method, FIELDS)
        if self.chip is not None:
            require_range("chip", self.chip, 0, 999, whole=True)
        if self.psf_size is not None:
            require_range("psf_size", self.psf_size, *PSF_SIZES, whole=True)
        if self.mosaic is not None and self.method != "joint":
            raise InputError(f"mosaic= needs field=joint, not {self.method}")
        for name in self.baselines:
            require_choice("each of baselines", name, BASELINES)
        for name in self.exports:
            require_choice("each of exports", name, EXPORTS)
        if self.coordinates.keys() not in ({"x", "y"}, {"ra", "dec"}, set()):
            raise InputError("a position is x= with y=, or else ra= with dec=")
        if self.coordinates and self.psf_at is not None:
            typed = "= and ".join(self.coordinates)
            raise InputError(f"give either psf_at= or {typed}=, and not both")

    @property
    def coordinates(self) -> dict[str, object]:
        """The `x` and `y`, or `ra` and `dec`, that were typed in place of `psf_at`, if any."""
        coordinates = {"x": self.x, "y": self.y, "ra": self.ra, "dec": self.dec}
        return {name: value for name, value in coordinates.items() if value is not None}

    def require_files(self) -> None:
        """Refuse any path but `input` that names no file. No file is opened."""
        if self.prior not in AUTOMATIC_PRIORS:
            find_prior(str(self.prior))
        maps = [str(given) for name in MAP_OPTIONS if (given := getattr(self.calibration, name))]
        paths = [self.stars, self.psf_at, self.measure, *(split_extension(m)[0] for m in maps)]
        if self.library is not None and not Path(self.library).is_dir():
            paths.append(self.library)
        if not is_results_folder(self.input):  # Which may have what it needs of the mosaic.
            paths.append(self.mosaic)
        for path in filter(None, paths):
            require_file(path)

    @property
    def has_requests(self) -> bool:
        """Whether it asks for PSFs at positions, for fluxes or for exports."""
        return bool(self.psf_at or self.coordinates or self.measure or self.exports)

    def writes_to(self, folder: Path) -> bool:
        """Tell whether a folder is this job's `output`."""
        return folder.resolve() == self.output.resolve()

    def sampling_settings(self) -> dict[str, Any]:
        """Collect all that fixes a star's draws, but for the frames, as `run.json` holds it."""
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
