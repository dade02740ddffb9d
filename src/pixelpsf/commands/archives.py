"""Downloading template grids, frames and focus-diverse ePSFs.

A file takes its name only after it has been read through and found to be what was asked for.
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
from http import HTTPStatus
from pathlib import Path
from types import ModuleType
from typing import Any

from pixelpsf.errors import InputError, require_choice
from pixelpsf.io.files import atomic_path

_MAST_URL = "https://mast.stsci.edu/api/v0.1/Download/file"
_TOKEN_VARIABLE = "MAST_API_TOKEN"


def _check_grid(path: Path) -> None:
    from pixelpsf.prior.templates.stdpsf import (
        read_grid,  # Late, so that a bad name is refused at once.
    )

    read_grid(path)


def _check_frame(path: Path) -> None:
    from pixelpsf.images.reading import check_image

    check_image(path)


def _import_extra(module: str) -> ModuleType:
    """Import a module of the `download` extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{module} is missing: run pip install ".[download]" in the clone'
        ) from None


@contextmanager
def _downloading(what: str, timeout: float) -> Iterator[None]:
    """Limit each socket's wait, and turn any failure into an InputError that names `what`."""
    # acstools makes some of its requests with no time limit of their own.
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(timeout)
    try:
        yield
    except (InputError, OSError, http.client.HTTPException) as error:
        cause = re.sub(r"^\S.*?\.(part|fits): ", "what came is unusable: ", str(error), count=1)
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
    """Write a response to `path`, but only if `check` can read what came."""
    response.raise_for_status()
    with atomic_path(path) as scratch:
        with scratch.open("wb") as stream:
            stream.writelines(response.iter_content(chunk_size=2**20))
        check(scratch)


def _sign_for_mast(request: Any) -> Any:
    """Add the user's token, if any. requests drops it on a redirect to another host."""
    if token := os.environ.get(_TOKEN_VARIABLE, "").strip():
        if not (token.isascii() and token.isprintable()):  # http.client's error would quote it.
            raise InputError(f"{_TOKEN_VARIABLE} holds characters that no token has")
        request.headers["Authorization"] = f"token {token}"
    return request


def fetch_grid(name: str, folder: Path, base_url: str, timeout: float) -> tuple[Path, bool]:
    """Download an STDPSF grid.

    Parameters
    ----------
    name : str
        Such as ACSWFC_F814W_SM4. It is tried as it is spelt, and then in capitals.
    folder : Path
        Where the file goes.
    base_url : str
        The archive, which has a folder for each camera.
    timeout : float
        Seconds to wait for the server.

    Returns
    -------
    path : Path
        The file.
    fetched : bool
        False if it was already there.
    """
    if not re.fullmatch(r"[A-Za-z0-9]+_[A-Za-z0-9_]+", name):
        raise InputError(f"{name!r} is not a grid's name, such as ACSWFC_F814W_SM4")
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
    """Download a calibrated HST frame from MAST.

    It does not use astroquery, whose downloads take no time limit.

    Parameters
    ----------
    rootname : str
        The exposure's nine letters and digits.
    product : str
        "flt" or "flc".
    folder : Path
        Where the file goes.
    base_url : str or None
        A download service in place of MAST's.
    timeout : float
        Seconds to wait for the server.

    Returns
    -------
    path : Path
        The file.
    fetched : bool
        False if it was already there.
    """
    require_choice("product", product, ("flt", "flc"))
    path = folder / f"{_checked_rootname(rootname)}_{product}.fits"
    if path.exists():
        return path, False
    url = f"{base_url or _MAST_URL}?uri=mast:HST/product/{path.name}"
    with _downloading(path.name, timeout), _get(url, timeout, _sign_for_mast) as response:
        if response.status_code in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            raise InputError(
                f"MAST refused it ({response.status_code}); a frame that is not yet public needs "
                f"a valid token in {_TOKEN_VARIABLE}"
            )
        _save(response, path, _check_frame)
    return path, True


def fetch_epsfs(rootname: str, folder: Path, timeout: float) -> tuple[Path, bool]:
    """Download the focus-diverse ePSF grid of an ACS/WFC frame, through acstools.

    Parameters
    ----------
    rootname : str
        The exposure's nine letters and digits.
    folder : Path
        Where the file goes, under the name that acstools gives it.
    timeout : float
        Seconds to wait for the server.

    Returns
    -------
    path : Path
        The file.
    fetched : bool
        False if it was already there.
    """
    rootname = _checked_rootname(rootname)
    if found := sorted(folder.glob(f"{rootname}-*.fits")):
        return found[0], False
    service = _import_extra("acstools.focus_diverse_epsfs")
    folder.mkdir(parents=True, exist_ok=True)
    # On most failures it logs the cause and returns None.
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
                raise InputError(log.buffer[-1].getMessage() if log.buffer else "nothing came")
            _check_grid(name)
            return Path(name).replace(folder / Path(name).name), True
    finally:
        service.LOG.removeHandler(log)
