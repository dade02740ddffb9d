"""`Prior`: a trained denoiser, with the conventions of its PSFs and what it was made for."""

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pixelpsf.errors import InputError, first_line
from pixelpsf.prior.backbone import Network
from pixelpsf.prior.denoiser import Denoiser
from pixelpsf.prior.gaussian import GaussianBase
from pixelpsf.prior.options import NORM_RADIUS, Architecture
from pixelpsf.prior.templates import scale_free
from pixelpsf.psf.grid import CENTRING_WINDOW, PSF_SIZE, Array, PSFGrid
from pixelpsf.psf.layout import GridLayout


def usable_device(device: str) -> torch.device:
    """Check that torch can compute in double precision on a device.

    Parameters
    ----------
    device : str
        A torch device, or "auto" for a CUDA GPU if there is one.

    Returns
    -------
    torch.device
        That device.

    Raises
    ------
    InputError
        If it cannot be used.
    """
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = first_line(error)[:120]  # Torch goes on to list every backend that it has.
        raise InputError(f"device={device} cannot be used: {cause}") from None


@dataclass(frozen=True, eq=False)
class Prior:
    """A distribution over effective PSFs of 128x128 samples.

    Get one from `load_prior`.

    Attributes
    ----------
    denoiser : Denoiser
        Its Gaussian base, and any network.
    norm_radius : float
        PSFs have unit flux within this many pixels.
    detector, filter : str or None
        What it was made for, such as "ACS/WFC" and "F814W".
    layout : GridLayout or None
        Where the nodes of its templates' grid are on the detector.
    field_coefficients : Tensor or None
        (nodes, rank), the base's coefficients of the template at each node.
    examples : ndarray or None
        A few of its training templates, to show beside its draws.
    provenance : dict
        The templates, settings and scores of its training.
    sha256 : str
        The hash of its file.
    oversampling : int
        Samples per pixel: 4, or fewer for wide PSFs.
    centring_window : float
        The sigma, in pixels, of the window whose centroid is a PSF's centre.
    placed : bool
        Whether it is a mixture, with components around the templates of its grid.

    Examples
    --------
    >>> prior = pixelpsf.load_prior()
    >>> prior.mean_at(chip=1, x=2048, y=1024).shape, prior.cutout_size
    ((128, 128), 32)
    """

    denoiser: Denoiser
    norm_radius: float = NORM_RADIUS
    detector: str | None = None
    filter: str | None = None
    layout: GridLayout | None = None
    field_coefficients: Tensor | None = None
    examples: Array | None = None
    provenance: dict[str, Any] = field(default_factory=dict)
    sha256: str = ""
    oversampling: int = 4
    centring_window: float = CENTRING_WINDOW
    placed: bool = False

    @property
    def is_gaussian(self) -> bool:
        """Whether it is only its Gaussian base, with no network and no mixture."""
        return self.denoiser.network is None and not self.placed

    @property
    def is_wide(self) -> bool:
        """Whether it spans unlike telescopes' PSFs, and not only one camera's."""
        return self.provenance.get("templates", {}).get("family") == "wide"

    @cached_property
    def psf_grid(self) -> PSFGrid:
        """How its PSFs' samples lie on the pixels."""
        return PSFGrid(self.oversampling)

    @property
    def raster(self) -> PSFGrid:
        """The same as `psf_grid`, under the name that earlier releases used."""
        return self.psf_grid

    @property
    def cutout_size(self) -> int:
        """The side, in pixels, of the cutouts that this prior takes."""
        return self.psf_grid.cutout_size

    @property
    def base(self) -> GaussianBase:
        """The Gaussian that its network corrects."""
        return self.denoiser.base

    @property
    def device(self) -> torch.device:
        """Where its tensors are."""
        return self.base.mean.device

    @cached_property
    def mean_psf(self) -> Array:
        """The mean ePSF (128, 128)."""
        return self.psf_grid.normalise(self.base.mean.cpu().double().numpy(), self.norm_radius)

    @cached_property
    def fwhm(self) -> float:
        """The mean ePSF's full width at half maximum, in pixels."""
        return self.psf_grid.fwhm(self.mean_psf)

    @cached_property
    def mode_images(self) -> Tensor:
        """The change of the PSF (rank, 128, 128) for a unit of each coefficient of the base."""
        return self.base.scale * self.base.expand(torch.eye(self.base.rank, device=self.device))

    def psf_from(self, coefficients: Tensor) -> Array:
        """Turn coefficients of the base into PSFs.

        Parameters
        ----------
        coefficients : Tensor
            (..., k), of the k leading modes.

        Returns
        -------
        ndarray
            PSFs (..., 128, 128).
        """
        z = self.base.expand(coefficients.to(self.device, torch.float32))
        return self.base.to_psf(z).cpu().numpy()

    def mean_at(self, chip: int, x: float, y: float) -> Array:
        """Give the templates' mean PSF at a position on the detector.

        Parameters
        ----------
        chip : int
            The CCDCHIP.
        x, y : float
            0-based position on the whole detector, which for a subarray is not that in its array.

        Returns
        -------
        ndarray
            (128, 128), indexed [y, x]. It is `mean_psf` if the templates had no grid.
        """
        if self.layout is None or self.field_coefficients is None:
            return self.mean_psf
        weights = self.layout.weights(chip, x, y)
        psf = np.tensordot(weights[weights != 0], self.node_psfs[weights != 0], 1)
        return self.psf_grid.normalise(psf, self.norm_radius)

    @cached_property
    def node_psfs(self) -> Array:
        """The templates' mean PSF (nodes, 128, 128) at each node of `layout`, not normalised."""
        assert self.field_coefficients is not None
        return self.psf_from(self.field_coefficients).astype(float)

    def with_network(
        self, network: Network | Architecture | None, sigma_range: tuple[float, float] | None = None
    ) -> "Prior":
        """Put another network on this prior's base.

        Parameters
        ----------
        network : Network, Architecture or None
            A trained one, the architecture of a new one, or None for the base alone.
        sigma_range : tuple, optional
            The lowest and highest noise level of its training.

        Returns
        -------
        Prior
            A copy.
        """
        denoiser = Denoiser(self.base, network, sigma_range)
        placed = denoiser.architecture is not None and denoiser.architecture.any_base
        return replace(self, denoiser=denoiser, sha256="", placed=placed)

    def to(self, device: str) -> "Prior":
        """Move this prior to a device.

        Parameters
        ----------
        device : str
            A torch device, or "auto" for a CUDA GPU if there is one.

        Returns
        -------
        Prior
            Itself if it is there already, or else a copy.
        """
        target = usable_device(device)
        if target == self.device:
            return self
        return replace(self, denoiser=copy.deepcopy(self.denoiser).to(target))


def scale_family(family: Prior, size: float, psf_grid: PSFGrid) -> Prior:
    """Turn a prior on scale-free PSFs into one on effective PSFs of a given size.

    Scaling and the pixel are linear, so they change the base's modes and leave its coefficients.
    The network sees only those, and so serves every size as it is.

    Parameters
    ----------
    family : Prior
        On the grid of `templates.scale_free`.
    size : float
        The PSFs' typical `scale_free.rms_radius`, in pixels.
    psf_grid : PSFGrid
        How the new prior's samples lie on the pixels.

    Returns
    -------
    Prior
        With the same network, on the CPU.
    """
    matrix, base = scale_free.pixel_matrix(size, psf_grid), family.base
    mean = matrix @ base.mean.cpu().numpy() @ matrix.T
    matrix /= psf_grid.enclosed_flux(mean, psf_grid.norm_radius) ** 0.5
    base = family.to("cpu").base.mapped(torch.from_numpy(matrix).float(), PSF_SIZE // 2)
    examples = family.examples
    if examples is not None:
        examples = (matrix @ examples @ matrix.T).astype(examples.dtype)
    return replace(
        family,
        denoiser=Denoiser(base, family.denoiser.trained),
        norm_radius=psf_grid.norm_radius,
        examples=examples,
        sha256="",
        oversampling=psf_grid.oversampling,
        centring_window=scale_free.CENTRING_WINDOW * size,
    )
