"""The Gaussian base: a mean, a per-pixel scale, and a low-rank covariance."""

from collections.abc import Iterable

import numpy as np
import torch
from scipy import fft, linalg, ndimage
from torch import Tensor, nn

from pixelpsf.errors import InputError
from pixelpsf.numerics.algebra import product
from pixelpsf.psf.grid import PSF_SIZE, Array

# Single precision resolves nothing below this fraction of the largest eigenvalue.
_MIN_EIGENVALUE_RATIO = 1e-7
# Templates that differ by under this fraction of the peak differ only by rounding.
_MIN_SCATTER = 1e-5
# In samples: the scale is blurred by this, so that it brings no detail that the modes must undo.
_SCALE_BLUR = 1.5


def _dct_matrix(n_frequencies: int) -> Tensor:
    """Return the lowest rows (n_frequencies, 128) of the orthonormal cosine transform."""
    return torch.from_numpy(fft.dct(np.eye(PSF_SIZE), norm="ortho", axis=0)[:n_frequencies]).float()


def _principal_components(samples: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Find the leading variances (k,) and unit vectors (k, d) of samples (n, d) with zero mean."""
    n, d = samples.shape
    # The Gram matrix has the covariance's eigenvalues, and is the smaller one for few samples.
    rows = (samples if n < d else samples.T).numpy()
    leading = (max(len(rows) - rank, 0), len(rows) - 1)
    found = linalg.eigh(rows @ rows.T / n, subset_by_index=leading)
    variances, vectors = map(torch.from_numpy, found)
    rank = min(rank, int((variances > _MIN_EIGENVALUE_RATIO * variances[-1]).sum()))
    variances, vectors = variances.flip(0)[:rank], vectors.flip(1)[:, :rank]
    if n < d:  # Rounding leaks strong modes into weak ones; QR takes them out again.
        vectors = torch.linalg.qr(samples.T @ vectors).Q
    return variances, vectors.T


class GaussianBase(nn.Module):
    """The distribution `PSF = mean + scale * z`, with `z = U c` and `c ~ N(0, diag(variances))`.

    `z` is called a standardised PSF, and `c` its coefficients.

    Parameters
    ----------
    mean, scale : Tensor
        (128, 128), indexed [y, x].
    modes : Tensor
        (rank, f, f), the lowest DCT terms of the columns of `U`; an ePSF at 4x has next to no power
        above those. They are orthonormal, as `project` needs, unless the base was `mapped`.
    variances : Tensor
        (rank,), largest first.
    """

    mean: Tensor
    scale: Tensor
    modes: Tensor
    variances: Tensor
    dct: Tensor
    _coarse: Tensor | None

    def __init__(self, mean: Tensor, scale: Tensor, modes: Tensor, variances: Tensor) -> None:
        super().__init__()
        # Rounded as the file stores them, so that a saved prior is the one that was trained.
        tensors = {"mean": mean, "scale": scale, "modes": modes.half(), "variances": variances}
        for name, tensor in {**tensors, "dct": _dct_matrix(modes.shape[-1])}.items():
            self.register_buffer(name, tensor.float().contiguous(), persistent=False)
        self.register_buffer("_coarse", None, persistent=False)

    @property
    def rank(self) -> int:
        return len(self.variances)

    def standardise(self, psf: Tensor) -> Tensor:
        """Map PSFs (..., 128, 128) to `z`."""
        return (psf - self.mean) / self.scale

    def to_psf(self, z: Tensor) -> Tensor:
        """Map `z` (..., 128, 128) to PSFs."""
        return self.mean + self.scale * z

    def project(self, z: Tensor) -> Tensor:
        """Apply `U^T`, from standardised PSFs (..., 128, 128) to coefficients (..., rank)."""
        return product((self.dct @ product(z, self.dct.T)).flatten(-2), self.modes.flatten(1).T)

    def expand(self, coefficients: Tensor) -> Tensor:
        """Apply `U`, from the k leading coefficients (..., k) to `z` (..., 128, 128)."""
        spectra = product(coefficients, self.modes[: coefficients.shape[-1]].flatten(1))
        return product(self.dct.T @ spectra.unflatten(-1, self.modes.shape[1:]), self.dct)

    def coarse_modes(self) -> Tensor:
        """Return every second sample of the columns of `U`, and their squares: (2, rank, 64²)."""
        if self._coarse is None:
            with torch.autocast(self.mean.device.type, enabled=False):
                modes = self.expand(torch.eye(self.rank).to(self.mean))[:, ::2, ::2].flatten(1)
            self._coarse = torch.stack([modes, modes.square()])
        return self._coarse

    def mapped(self, matrix: Tensor, n_frequencies: int) -> "GaussianBase":
        """Build the base of `matrix @ PSF @ matrix.T`, in which each PSF keeps its coefficients."""
        axis, mean = _dct_matrix(n_frequencies) @ matrix, matrix @ self.mean @ matrix.T
        modes = axis @ product(self.scale * self.expand(torch.eye(self.rank)), axis.T)
        largest = modes.abs().max()
        return GaussianBase(mean, largest.expand_as(mean), modes / largest, self.variances)

    @classmethod
    def fit(
        cls, batches: Iterable[Array], rank: int, n_frequencies: int, scale_power: float
    ) -> "GaussianBase":
        """Estimate a base from example PSFs, by principal component analysis.

        Parameters
        ----------
        batches : iterable of ndarray
            Augmented templates, each (n, 128, 128).
        rank : int
            The most modes to keep.
        n_frequencies : int
            The DCT terms to keep along each axis.
        scale_power : float
            The scale is the smoothed standard deviation to this power. At 1 all samples count
            alike; lower powers favour the core, which a star's photons measure best.

        Returns
        -------
        GaussianBase
            Its `z` has a mean square of about 1.
        """
        psfs = np.concatenate(list(batches))
        mean = psfs.mean(0, dtype=np.float64).astype(np.float32)
        psfs -= mean
        variance = np.einsum("nij,nij->ij", psfs, psfs) / len(psfs)
        if not variance.max() > (_MIN_SCATTER * mean.max()) ** 2:
            raise InputError("the augmented templates are all alike; there is no prior to learn")
        log_std = 0.5 * np.log(ndimage.gaussian_filter(variance, _SCALE_BLUR).clip(1e-14))
        scale = np.exp(scale_power * ndimage.gaussian_filter(log_std, _SCALE_BLUR))
        scale *= np.sqrt(np.mean(variance / scale**2))
        psfs /= scale
        dct = _dct_matrix(n_frequencies)
        spectra = [(dct @ z @ dct.T).flatten(1) for z in torch.from_numpy(psfs).split(512)]
        variances, vectors = _principal_components(torch.cat(spectra), rank)
        modes = vectors.unflatten(1, (n_frequencies, n_frequencies))
        return cls(torch.from_numpy(mean), torch.from_numpy(scale), modes, variances)
