"""Valid values of the `prior=` option, and the lookup of prior files."""

from pathlib import Path

from pixelpsf.errors import InputError
from pixelpsf.io.files import PathLike, bundled_folder, require_file

# Values of the `prior` option for which pixelpsf chooses or builds the prior automatically.
AUTOMATIC_PRIORS = ("auto", "generic")
# The name of the shipped prior that `load_prior()` opens by default.
DEFAULT_PRIOR = "acs_wfc_f814w"
PRIOR_FILE = "prior.safetensors"


def find_prior(name: PathLike) -> Path:
    """Return the file for a shipped prior's name, a path, or a folder that holds `PRIOR_FILE`."""
    shipped = {path.stem: path for path in bundled_folder("data").glob("*.safetensors")}
    if str(name) in shipped:
        return shipped[str(name)]
    path = Path(name).expanduser()
    if not path.exists():
        raise InputError(f"{name}: no such prior file; shipped priors are {', '.join(shipped)}")
    return require_file(path / PRIOR_FILE if path.is_dir() else path)
