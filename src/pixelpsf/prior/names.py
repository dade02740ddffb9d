"""What `prior=` may name."""

from pathlib import Path

from pixelpsf.errors import InputError
from pixelpsf.io.files import PathLike, bundled_folder, require_file

# Values of `prior` that leave the choice to us.
AUTOMATIC_PRIORS = ("auto", "generic")
# The shipped prior that `load_prior()` opens.
DEFAULT_PRIOR = "acs_wfc_f814w"
PRIOR_FILE = "prior.safetensors"


def find_prior(name: PathLike) -> Path:
    """Find a prior's file, without opening it.

    Parameters
    ----------
    name : str or Path
        A shipped prior's name, a safetensors file, or a folder that holds `PRIOR_FILE`.

    Returns
    -------
    Path
        A file that exists.
    """
    shipped = {path.stem: path for path in bundled_folder("data").glob("*.safetensors")}
    if str(name) in shipped:
        return shipped[str(name)]
    path = Path(name).expanduser()
    if not path.exists():
        raise InputError(f"{name}: no such prior file; shipped priors are {', '.join(shipped)}")
    return require_file(path / PRIOR_FILE if path.is_dir() else path)
