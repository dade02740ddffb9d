"""What `prior=` may name."""

from pathlib import Path

from pixelpsf.errors import InputError
from pixelpsf.io.files import PathLike, bundled, require_file

# Values of `prior` that leave the choice to us.
AUTOMATIC = ("auto", "generic")
DEFAULT_PRIOR = "acs_wfc_f814w"
PRIOR_FILE = "prior.safetensors"


def find_prior(name: PathLike) -> Path:
    """The file that a shipped prior's name, a path or a training folder stands for."""
    shipped = {path.stem: path for path in bundled("data").glob("*.safetensors")}
    if str(name) in shipped:
        return shipped[str(name)]
    path = Path(name).expanduser()
    if not path.exists():
        raise InputError(f"{name}: no such prior file; shipped priors are {', '.join(shipped)}")
    return require_file(path / PRIOR_FILE if path.is_dir() else path)
