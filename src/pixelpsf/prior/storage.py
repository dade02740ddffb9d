"""Reading and writing priors and networks, as safetensors with JSON metadata and no code."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from pixelpsf.errors import InputError, first_line
from pixelpsf.io.files import (
    PathLike,
    atomic_path,
    bundled_folder,
    require_file,
    require_format,
    sha256,
)
from pixelpsf.prior.backbone import Network, build_network
from pixelpsf.prior.denoiser import AnyBaseAdapter, Denoiser
from pixelpsf.prior.gaussian import GaussianBase
from pixelpsf.prior.names import DEFAULT_PRIOR, PRIOR_FILE, find_prior
from pixelpsf.prior.options import MLP, UNET, Architecture, Target
from pixelpsf.prior.prior import Prior
from pixelpsf.psf.grid import OVERSAMPLINGS, PSF_CENTRE, PSF_SIZE
from pixelpsf.psf.layout import GridLayout
from pixelpsf.version import __version__

FORMAT_VERSION = 4
NETWORK_FILE, FAMILY_FILE = "network.safetensors", "family.safetensors"


def save_prior(prior: Prior, path: PathLike, scale_free: bool = False) -> None:
    """Write a prior atomically. `load_prior` refuses `scale_free` files, which lack a PSF size."""
    with atomic_path(path) as scratch:
        scratch.write_bytes(prior_bytes(prior, scale_free))


def prior_bytes(prior: Prior, scale_free: bool = False) -> bytes:
    """Serialise a prior to the contents of its file. Equal priors always give identical bytes."""
    denoiser, base = prior.denoiser, prior.base
    tensors = {
        "base.mean": base.mean,
        "base.scale": base.scale,
        "base.modes": base.modes.half(),
        "base.variances": base.variances,
        **_weights_to_store(denoiser, denoiser.architecture),
    }
    if prior.field_coefficients is not None:
        tensors["field.coefficients"] = prior.field_coefficients
    if prior.examples is not None:
        tensors["examples"] = torch.from_numpy(prior.examples)
    description = {
        "conventions": {
            "oversampling": prior.oversampling,
            "size": PSF_SIZE,
            "centre": PSF_CENTRE,
            "centring_window": prior.centring_window,
            "norm_radius": prior.norm_radius,
            "includes_pixel": not scale_free,
        },
        "detector": prior.detector,
        "filter": prior.filter,
        "architecture": denoiser.architecture and asdict(denoiser.architecture),
        "sigma_range": [denoiser.sigma_min, denoiser.sigma_max],
        "layout": prior.layout and asdict(prior.layout),
        "placed": prior.placed,
        "provenance": prior.provenance,
    }
    return _to_bytes(tensors, description)


def with_hash(prior: Prior) -> Prior:
    """Return a copy of a prior whose `sha256` is the hash that its file would have."""
    return replace(prior, sha256=hashlib.sha256(prior_bytes(prior)).hexdigest())


def save_network(network: Network, provenance: dict[str, Any], path: PathLike) -> None:
    """Atomically write a network that suits any PCA model, with a JSON record of its training."""
    description = {"architecture": asdict(network.architecture), "provenance": provenance}
    with atomic_path(path) as scratch:
        scratch.write_bytes(_to_bytes(_weights_to_store(*network), description))


def _weights_to_store(module: nn.Module, architecture: Architecture | None) -> dict[str, Tensor]:
    """Copy a module's weights, in half precision for some of the built-in networks.

    Those that suit any PCA model or take only coefficients go into automatic priors: size matters.
    """
    ours = architecture is not None and architecture.backbone.name in (UNET, MLP)
    halved = ours and architecture and (architecture.any_base or not architecture.images)
    return {
        name: tensor.half() if halved else tensor.clone()  # Safetensors rejects shared memory.
        for name, tensor in module.state_dict().items()
    }


def _to_bytes(tensors: dict[str, Tensor], description: dict[str, Any]) -> bytes:
    versions = {"format_version": FORMAT_VERSION, "package_version": __version__}
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    return save(tensors, {"pixelpsf": json.dumps(versions | description)})


def load_prior(
    name: PathLike = DEFAULT_PRIOR, device: str = "cpu", *, trust_code: bool = False
) -> Prior:
    """Load a shipped prior by name, or any prior from its file.

    Parameters
    ----------
    name : str or Path
        A shipped prior's name, a safetensors file, or a folder that contains `prior.safetensors`,
        such as a results folder. The default is the prior for ACS/WFC F814W.
    device : str
        A torch device, or "auto" for a CUDA GPU if one is available.
    trust_code : bool
        Whether to import and run a third-party network class that the file names. If False, such
        a prior is refused, so that opening a file cannot run arbitrary code.

    Returns
    -------
    Prior
        The prior, on `device` and ready for sampling.

    Examples
    --------
    >>> pixelpsf.load_prior().filter
    'F814W'
    """
    path = find_prior(name)
    with _open(path, "prior") as (tensors, description):
        if not description["conventions"].get("includes_pixel", True):
            raise InputError(f"this PSF family is scale-free; use {PRIOR_FILE} from its folder")
        prior = _build_prior(tensors, description, trust_code)
    return replace(prior, sha256=sha256(path)).to(device)


def load_network(path: Path) -> Network:
    """Load a network that suits any PCA model (`any_base`), as written by `save_network`."""
    with _open(require_file(path), "network") as (weights, description):
        architecture = _trusted_architecture(description["architecture"], trust_code=False)
        network = build_network(architecture, AnyBaseAdapter.ports)
        network.backbone.eval().requires_grad_(False).load_state_dict(weights)
    return network


@cache
def shipped_prior() -> Prior:
    """Load the shipped diffusion prior for ACS/WFC F814W, and cache it in memory."""
    return load_prior()


@cache
def shipped_network() -> Network:
    """Load and cache the shipped network that suits any PCA model, used for unknown cameras."""
    return load_network(bundled_folder("data") / "any_base" / NETWORK_FILE)


@cache
def shipped_family() -> Prior:
    """Load and cache the shipped prior over diverse scale-free PSFs, for `prior.scale_family`."""
    with _open(require_file(bundled_folder("data") / "wide" / FAMILY_FILE), "family") as content:
        return _build_prior(*content, trust_code=False)


def _trusted_architecture(stored: dict[str, Any], trust_code: bool) -> Architecture:
    """Rebuild a stored architecture. A third-party network class requires `trust_code`."""
    backbone = Target(**stored.get("backbone", {"name": UNET}))
    if backbone.name not in (UNET, MLP) and not trust_code:
        raise InputError(
            f"opening this file would import and run the network class {backbone.name}; if you "
            "trust that code and this file, set trust_code=true, or in a training run "
            "source.trust_code=true"
        )
    return replace(Architecture(**stored), backbone=backbone)


@contextmanager
def _open(path: Path, kind: str) -> Iterator[tuple[dict[str, Tensor], dict[str, Any]]]:
    """Yield a file's tensors and metadata, and report errors in using them as `InputError`."""
    try:
        with safe_open(path, "pt") as stored:
            description = json.loads((stored.metadata() or {}).get("pixelpsf", "{}"))
            require_format(dict(description).get("format_version"), FORMAT_VERSION, kind)
            tensors = {name: stored.get_tensor(name).clone() for name in stored.keys()}  # noqa: SIM118
        if not all(torch.isfinite(tensor).all() for tensor in tensors.values()):
            raise InputError(f"the {kind} is corrupt: it holds NaN or infinite values")
        # Weight initialisation must not advance the caller's random number generator.
        with torch.random.fork_rng(devices=[]):
            yield tensors, description
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (SafetensorError, KeyError, ValueError, TypeError, RuntimeError, IndexError) as error:
        cause = first_line(error)
        raise InputError(f"{path}: corrupt, or not a pixelpsf {kind} ({cause})") from None


def _build_prior(
    tensors: dict[str, Tensor], description: dict[str, Any], trust_code: bool
) -> Prior:
    conventions = description["conventions"]
    if conventions["oversampling"] not in OVERSAMPLINGS:
        raise InputError(f"the prior is corrupt: its oversampling is not one of {OVERSAMPLINGS}")
    names = "mean", "scale", "modes", "variances"
    base = GaussianBase(*(tensors.pop(f"base.{name}") for name in names))
    field_coefficients = tensors.pop("field.coefficients", None)
    examples = tensors.pop("examples", None)
    architecture, layout = description["architecture"], description["layout"]
    layout = layout and GridLayout(tuple(layout["x"]), tuple(layout["y"]), layout.get("chips", 1))
    gaussian = Prior(
        Denoiser(base),
        norm_radius=conventions["norm_radius"],
        detector=description["detector"],
        filter=description["filter"],
        layout=layout,
        field_coefficients=field_coefficients,
        examples=None if examples is None else examples.numpy(),
        provenance=description["provenance"],
        oversampling=conventions["oversampling"],
        centring_window=conventions["centring_window"],
    )
    architecture = architecture and _trusted_architecture(architecture, trust_code)
    prior = gaussian.with_network(architecture, description["sigma_range"])
    prior.denoiser.eval().requires_grad_(False).load_state_dict(tensors)
    return replace(prior, placed=description.get("placed", prior.placed))
