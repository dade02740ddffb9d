"""The `Prior` class: a trained denoiser, its PSF conventions, and its detector and filter."""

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
    """Return the named torch device ("auto" prefers CUDA), after checking it supports float64."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = first_line(error)[:120]  # Torch's full message lists every backend.
        raise InputError(f"device={device} cannot be used: {cause}") from None


@dataclass(frozen=True, eq=False)
class Prior:
    """A probability distribution over effective PSFs (ePSFs) of 128x128 samples.

    Use `load_prior` to obtain one.

    Attributes
    ----------
    denoiser : Denoiser
        The Gaussian PCA model (the base), and the diffusion network that corrects it, if any.
    norm_radius : float
        The radius, in pixels, within which PSFs have unit flux.
    detector, filter : str or None
        The detector and filter that the prior was made for, such as "ACS/WFC" and "F814W".
    layout : GridLayout or None
        The detector positions of the nodes of the template grid.
    field_coefficients : Tensor or None
        The PCA coefficients (nodes, rank) of the mean template at each node.
    examples : ndarray or None
        A few training templates, for display beside draws from the prior.
    provenance : dict
        A record of the templates, settings and scores of the training run.
    sha256 : str
        The hash of the prior's file.
    oversampling : int
        Samples per pixel: 4, or fewer for wide PSFs.
    centring_window : float
        The sigma, in pixels, of the Gaussian window whose centroid defines a PSF's centre.
    placed : bool
        Whether the prior is a mixture, with components centred on the templates of the grid.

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
        """Whether the prior is a single Gaussian, with no network and no mixture."""
        return self.denoiser.network is None and not self.placed

    @property
    def is_wide(self) -> bool:
        """Whether the prior was trained with `source=wide`, on PSFs of many kinds of telescope."""
        return self.provenance.get("templates", {}).get("family") == "wide"

    @cached_property
    def psf_grid(self) -> PSFGrid:
        """The grid of PSF samples, relative to the image's pixels."""
        return PSFGrid(self.oversampling)

    @property
    def raster(self) -> PSFGrid:
        """An alias of `psf_grid`, kept for backward compatibility."""
        return self.psf_grid

    @property
    def cutout_size(self) -> int:
        """The side, in pixels, of the star cutouts that this prior requires."""
        return self.psf_grid.cutout_size

    @property
    def base(self) -> GaussianBase:
        """The Gaussian PCA model that the prior's network corrects."""
        return self.denoiser.base

    @property
    def device(self) -> torch.device:
        """The torch device that holds the prior's tensors."""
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
        """The change in the PSF (rank, 128, 128) per unit change of each PCA coefficient."""
        return self.base.scale * self.base.expand(torch.eye(self.base.rank, device=self.device))

    def psf_from(self, coefficients: Tensor) -> Array:
        """Convert PCA coefficients of the prior's Gaussian model to PSFs.

        Parameters
        ----------
        coefficients : Tensor
            The coefficients (..., k) of the k leading modes.

        Returns
        -------
        ndarray
            The PSFs (..., 128, 128).
        """
        z = self.base.expand(coefficients.to(self.device, torch.float32))
        return self.base.to_psf(z).cpu().numpy()

    def mean_at(self, chip: int, x: float, y: float) -> Array:
        """Return the templates' mean PSF at a position on the detector.

        Parameters
        ----------
        chip : int
            The chip number, as in the CCDCHIP keyword.
        x, y : float
            The 0-based position on the full detector. For a subarray, include its offset.

        Returns
        -------
        ndarray
            The ePSF (128, 128), indexed [y, x]. It equals `mean_psf` if there is no template grid.
        """
        if self.layout is None or self.field_coefficients is None:
            return self.mean_psf
        weights = self.layout.weights(chip, x, y)
        psf = np.tensordot(weights[weights != 0], self.node_psfs[weights != 0], 1)
        return self.psf_grid.normalise(psf, self.norm_radius)

    @cached_property
    def node_psfs(self) -> Array:
        """The unnormalised mean template (nodes, 128, 128) at each node of the detector grid."""
        assert self.field_coefficients is not None
        return self.psf_from(self.field_coefficients).astype(float)

    def with_network(
        self, network: Network | Architecture | None, sigma_range: tuple[float, float] | None = None
    ) -> "Prior":
        """Combine this prior's Gaussian PCA model with a different network.

        Parameters
        ----------
        network : Network, Architecture or None
            A trained network, the architecture of a new one, or None for no network.
        sigma_range : tuple, optional
            The minimum and maximum noise level that the network is trained on.

        Returns
        -------
        Prior
            A copy of this prior with the given network.
        """
        denoiser = Denoiser(self.base, network, sigma_range)
        placed = denoiser.architecture is not None and denoiser.architecture.any_base
        return replace(self, denoiser=denoiser, sha256="", placed=placed)

    def to(self, device: str) -> "Prior":
        """Move this prior to a device.

        Parameters
        ----------
        device : str
            A torch device, or "auto" for a CUDA GPU if one is available.

        Returns
        -------
        Prior
            This prior if it is already on that device, and otherwise a copy.
        """
        target = usable_device(device)
        if target == self.device:
            return self
        return replace(self, denoiser=copy.deepcopy(self.denoiser).to(target))


def scale_family(family: Prior, size: float, psf_grid: PSFGrid) -> Prior:
    """Convert a prior over scale-free PSFs into a prior over ePSFs of a given size, on the CPU.

    `size` is the PSFs' typical RMS radius in pixels. Scaling and pixel integration are
    linear, so they change the PCA modes but not the coefficients. The network takes only
    coefficients, and therefore works at every size without retraining.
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
