"""The prior's Gaussian model (its base): a mean, a per-sample scale and a low-rank covariance."""

from collections.abc import Iterable

import numpy as np
import torch
from scipy import fft, linalg, ndimage
from torch import Tensor, nn

from pixelpsf.errors import InputError
from pixelpsf.numerics.algebra import product
from pixelpsf.psf.grid import PSF_SIZE, Array

# Eigenvalues below this fraction of the largest are rounding noise in single precision.
_MIN_EIGENVALUE_RATIO = 1e-7
# Templates count as identical if their RMS scatter is below this fraction of the peak.
_MIN_SCATTER = 1e-5
# The sigma, in samples, that smooths the per-sample scale, so modes need not cancel its detail.
_SCALE_BLUR = 1.5


def _dct_matrix(n_frequencies: int) -> Tensor:
    """Return the first rows (n_frequencies, 128) of the orthonormal DCT matrix."""
    return torch.from_numpy(fft.dct(np.eye(PSF_SIZE), norm="ortho", axis=0)[:n_frequencies]).float()


def _principal_components(samples: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Return the leading PCA variances (k,) and unit vectors (k, d) of zero-mean data (n, d)."""
    n, d = samples.shape
    # The Gram matrix has the same eigenvalues as the covariance, and is smaller when n < d.
    rows = (samples if n < d else samples.T).numpy()
    leading = (max(len(rows) - rank, 0), len(rows) - 1)
    found = linalg.eigh(rows @ rows.T / n, subset_by_index=leading)
    variances, vectors = map(torch.from_numpy, found)
    rank = min(rank, int((variances > _MIN_EIGENVALUE_RATIO * variances[-1]).sum()))
    variances, vectors = variances.flip(0)[:rank], vectors.flip(1)[:, :rank]
    if n < d:  # Rounding mixes strong modes into weak ones; QR restores their orthogonality.
        vectors = torch.linalg.qr(samples.T @ vectors).Q
    return variances, vectors.T


class GaussianBase(nn.Module):
    """The distribution `PSF = mean + scale * z`, with `z = U c` and `c ~ N(0, diag(variances))`.

    `z` is called a standardised PSF, and `c` its coefficients. `mean` and `scale` are (128, 128),
    indexed [y, x], and `variances` (rank,) is in descending order. `modes` (rank, f, f) holds the
    lowest DCT terms of the columns of `U`; a 4x oversampled ePSF has almost no power above these.
    The modes are orthonormal, as `project` requires, unless `mapped` has transformed them.
    """

    mean: Tensor
    scale: Tensor
    modes: Tensor
    variances: Tensor
    dct: Tensor
    _coarse: Tensor | None

    def __init__(self, mean: Tensor, scale: Tensor, modes: Tensor, variances: Tensor) -> None:
        super().__init__()
        # Round the modes to the stored precision, so that saving does not change a trained prior.
        tensors = {"mean": mean, "scale": scale, "modes": modes.half(), "variances": variances}
        for name, tensor in {**tensors, "dct": _dct_matrix(modes.shape[-1])}.items():
            self.register_buffer(name, tensor.float().contiguous(), persistent=False)
        self.register_buffer("_coarse", None, persistent=False)

    @property
    def rank(self) -> int:
        return len(self.variances)

    def standardise(self, psf: Tensor) -> Tensor:
        """Convert PSFs (..., 128, 128) to standardised PSFs `z`."""
        return (psf - self.mean) / self.scale

    def to_psf(self, z: Tensor) -> Tensor:
        """Convert standardised PSFs `z` (..., 128, 128) to PSFs."""
        return self.mean + self.scale * z

    def project(self, z: Tensor) -> Tensor:
        """Project standardised PSFs (..., 128, 128) onto the modes, to coefficients (..., rank)."""
        return product((self.dct @ product(z, self.dct.T)).flatten(-2), self.modes.flatten(1).T)

    def expand(self, coefficients: Tensor) -> Tensor:
        """Convert the k leading coefficients (..., k) to standardised PSFs (..., 128, 128)."""
        spectra = product(coefficients, self.modes[: coefficients.shape[-1]].flatten(1))
        return product(self.dct.T @ spectra.unflatten(-1, self.modes.shape[1:]), self.dct)

    def coarse_modes(self) -> Tensor:
        """Return the mode images, subsampled by 2 per axis, and their squares (2, rank, 64²)."""
        if self._coarse is None:
            with torch.autocast(self.mean.device.type, enabled=False):
                modes = self.expand(torch.eye(self.rank).to(self.mean))[:, ::2, ::2].flatten(1)
            self._coarse = torch.stack([modes, modes.square()])
        return self._coarse

    def mapped(self, matrix: Tensor, n_frequencies: int) -> "GaussianBase":
        """Return the distribution of `matrix @ PSF @ matrix.T`, with unchanged coefficients."""
        axis, mean = _dct_matrix(n_frequencies) @ matrix, matrix @ self.mean @ matrix.T
        modes = axis @ product(self.scale * self.expand(torch.eye(self.rank)), axis.T)
        largest = modes.abs().max()
        return GaussianBase(mean, largest.expand_as(mean), modes / largest, self.variances)

    @classmethod
    def fit(
        cls, batches: Iterable[Array], rank: int, n_frequencies: int, scale_power: float
    ) -> "GaussianBase":
        """Fit the model to batches of PSFs (n, 128, 128) by principal component analysis.

        At most `rank` modes are kept, with `n_frequencies` DCT terms per axis. The scale is the
        smoothed standard deviation to `scale_power`, normalised so that `z` has a mean square of
        about 1. A power of 1 weights all samples equally; lower powers favour the PSF's core, which
        has the highest signal to noise.
        """
        psfs = np.concatenate(list(batches))
        mean = psfs.mean(0, dtype=np.float64).astype(np.float32)
        psfs -= mean
        variance = np.einsum("nij,nij->ij", psfs, psfs) / len(psfs)
        if not variance.max() > (_MIN_SCATTER * mean.max()) ** 2:
            raise InputError("the augmented templates are identical, so no prior can be fitted")
        log_std = 0.5 * np.log(ndimage.gaussian_filter(variance, _SCALE_BLUR).clip(1e-14))
        scale = np.exp(scale_power * ndimage.gaussian_filter(log_std, _SCALE_BLUR))
        scale *= np.sqrt(np.mean(variance / scale**2))
        psfs /= scale
        dct = _dct_matrix(n_frequencies)
        spectra = [(dct @ z @ dct.T).flatten(1) for z in torch.from_numpy(psfs).split(512)]
        variances, vectors = _principal_components(torch.cat(spectra), rank)
        modes = vectors.unflatten(1, (n_frequencies, n_frequencies))
        return cls(torch.from_numpy(mean), torch.from_numpy(scale), modes, variances)
