"""`pixelpsf-download`: fetch STDPSF template grids, HST frames and focus-diverse ePSFs from STScI.

Each download is written to a temporary file, and renamed only after it has been read and validated.
The `fetch_*` functions return the file's path and whether it was downloaded (False if it already
existed). Their `timeout` is the number of seconds to wait for the server.
"""

import http.client
import importlib
import logging.handlers
import os
import re
import socket
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from http import HTTPStatus
from pathlib import Path
from types import ModuleType
from typing import Any

from omegaconf import DictConfig

from pixelpsf.analysis.options import as_names
from pixelpsf.commands.launch import launch, to_dict
from pixelpsf.commands.terminal import JobFailed, one_line_errors, say
from pixelpsf.errors import InputError, require_choice, require_range
from pixelpsf.io.files import atomic_path

_MAST_URL = "https://mast.stsci.edu/api/v0.1/Download/file"
_TOKEN_VARIABLE = "MAST_API_TOKEN"


def _check_grid(path: Path) -> None:
    from pixelpsf.prior.templates.stdpsf import read_grid  # Deferred, as the import is slow.

    read_grid(path)


def _check_frame(path: Path) -> None:
    from pixelpsf.images.reading import check_image

    check_image(path)


def _import_extra(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{module} is missing: run pip install ".[download]" in the clone'
        ) from None


@contextmanager
def _downloading(what: str, timeout: float) -> Iterator[None]:
    """Set the default socket timeout, and convert any failure to an InputError naming `what`."""
    # A process-wide timeout is needed because acstools makes some requests without a timeout.
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(timeout)
    try:
        yield
    except (InputError, OSError, http.client.HTTPException) as error:
        cause = re.sub(r"^\S.*?\.(part|fits): ", "the download is unusable: ", str(error), count=1)
        raise InputError(f"{what}: {cause}") from None
    finally:
        socket.setdefaulttimeout(before)


def _checked_rootname(rootname: str) -> str:
    if not re.fullmatch(r"[a-zA-Z][a-zA-Z0-9]{8}", rootname):
        raise InputError(f"{rootname!r} is not a rootname, which has 9 letters and digits")
    return rootname.lower()


def _get(url: str, timeout: float, auth: Callable | None = None) -> Any:
    return _import_extra("requests").get(url, timeout=timeout, auth=auth, stream=True)


def _save(response: Any, path: Path, check: Callable[[Path], object]) -> None:
    """Write an HTTP response's body to `path`, provided that `check` can read the download."""
    response.raise_for_status()
    with atomic_path(path) as scratch:
        with scratch.open("wb") as stream:
            stream.writelines(response.iter_content(chunk_size=2**20))
        check(scratch)


def _sign_for_mast(request: Any) -> Any:
    """Add the user's MAST token, if set. `requests` removes it on a redirect to another host."""
    if token := os.environ.get(_TOKEN_VARIABLE, "").strip():
        # Check here, because the error from http.client would print the secret token.
        if not (token.isascii() and token.isprintable()):
            raise InputError(f"{_TOKEN_VARIABLE} contains non-ASCII or unprintable characters")
        request.headers["Authorization"] = f"token {token}"
    return request


def fetch_grid(name: str, folder: Path, base_url: str, timeout: float) -> tuple[Path, bool]:
    """Download an STDPSF grid, such as ACSWFC_F814W_SM4, into `folder` unless it is already there.

    The name is tried as given, then in upper case. `base_url` has one subfolder per camera.
    """
    if not re.fullmatch(r"[A-Za-z0-9]+_[A-Za-z0-9_]+", name):
        raise InputError(f"{name!r} is not an STDPSF grid's name, such as ACSWFC_F814W_SM4")
    camera, _, rest = name.partition("_")
    camera = camera.upper()
    paths = [folder / f"STDPSF_{camera}_{end}.fits" for end in dict.fromkeys([rest, rest.upper()])]
    if found := next(filter(Path.exists, paths), None):
        return found, False
    with _downloading(name, timeout):
        for path in paths:
            with _get(f"{base_url.rstrip('/')}/{camera}/{path.name}", timeout) as response:
                if response.status_code != HTTPStatus.NOT_FOUND or path == paths[-1]:
                    _save(response, path, _check_grid)
                    break
    return path, True


def fetch_frame(
    rootname: str, product: str, folder: Path, base_url: str | None, timeout: float
) -> tuple[Path, bool]:
    """Download a calibrated HST frame ("flt" or "flc") from MAST, or from `base_url` if given.

    astroquery is not used because its downloads have no timeout.
    """
    require_choice("product", product, ("flt", "flc"))
    path = folder / f"{_checked_rootname(rootname)}_{product}.fits"
    if path.exists():
        return path, False
    url = f"{base_url or _MAST_URL}?uri=mast:HST/product/{path.name}"
    with _downloading(path.name, timeout), _get(url, timeout, _sign_for_mast) as response:
        if response.status_code in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            raise InputError(
                f"MAST refused access ({response.status_code}); a frame that is not yet public "
                f"needs a valid token in {_TOKEN_VARIABLE}"
            )
        _save(response, path, _check_frame)
    return path, True


def fetch_epsfs(rootname: str, folder: Path, timeout: float) -> tuple[Path, bool]:
    """Download the focus-diverse ePSF grid of an ACS/WFC frame into `folder`, using acstools."""
    rootname = _checked_rootname(rootname)
    if found := sorted(folder.glob(f"{rootname}-*.fits")):
        return found[0], False
    service = _import_extra("acstools.focus_diverse_epsfs")
    folder.mkdir(parents=True, exist_ok=True)
    # On most failures acstools only logs the cause and returns None, so capture its log.
    log = logging.handlers.BufferingHandler(100)
    service.LOG.addHandler(log)
    service.LOG.disabled = service.LOG.propagate = False
    try:
        with (
            _downloading(f"ePSFs of {rootname}", timeout),
            tempfile.TemporaryDirectory(prefix=".", dir=folder) as scratch,
        ):
            try:
                name = service.psf_retriever(rootname, scratch, timeout=timeout)
            except TypeError:
                raise InputError("the service sent no file name") from None
            if name is None:
                raise InputError(log.buffer[-1].getMessage() if log.buffer else "no file received")
            _check_grid(name)
            return Path(name).replace(folder / Path(name).name), True
    finally:
        service.LOG.removeHandler(log)


def download(config: DictConfig) -> None:
    """Download each requested file. A failure is reported, and the other downloads continue."""
    with one_line_errors():
        options, output = to_dict(config), Path(config.output).expanduser()
        timeout = config.timeout
        require_range("timeout", timeout, 0.01, 86_400)
        fetches = [
            partial(fetch_grid, name, output / "templates", config.grid_url, timeout)
            for name in as_names(options["grids"])
        ]
        for name in as_names(options["frames"]):
            where = (output / "frames", config.mast_url, timeout)
            fetches.append(partial(fetch_frame, name, config.product, *where))
            if config.epsfs:
                fetches.append(partial(fetch_epsfs, name, output / "epsfs", timeout))
        if not fetches:
            raise InputError("nothing to download: give grids=[...] or frames=[...]")
    failures = 0
    for fetch in fetches:
        try:
            with one_line_errors():
                path, fetched = fetch()
                say(f"{'Downloaded' if fetched else 'Already there:'} {path}")
        except JobFailed:
            failures += 1
    if failures:
        raise JobFailed(f"{failures} downloads failed")


def main() -> None:
    launch(download, "download")
