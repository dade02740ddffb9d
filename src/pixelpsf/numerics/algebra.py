"""Matrix products and inverses of torch tensors, computed by the fastest available CPU library.

On AMD processors torch's BLAS takes twice as long as NumPy's or oneDNN, and it does not exploit
symmetry. On a GPU, or when gradients are required, these functions use plain torch operations.
"""

from contextlib import AbstractContextManager, nullcontext

import torch
from scipy import linalg
from torch import Tensor
from torch.nn import functional

from pixelpsf.numerics.threads import multithreaded_blas

# Number of multiplications above which a product is worth running on several cores. oneDNN shares
# torch's threads. NumPy's limit is higher, as its own threads busy-wait afterwards and slow torch.
_LARGE_FOR_ONEDNN, _LARGE_FOR_NUMPY = 2**23, 2**31
_HAS_ONEDNN = torch.backends.mkldnn.is_available()


def product(a: Tensor, b: Tensor) -> Tensor:
    """Return the matrix product `a @ b`, for `a` of shape (..., k) and `b` of shape (k, m)."""
    if not _can_use_numpy(a, b) or a.ndim == 1:
        return a @ b
    large = a.numel() * b.shape[1] > _LARGE_FOR_ONEDNN
    if large and torch.get_num_threads() > 1 and a.dtype == torch.float32 and _HAS_ONEDNN:
        rows, weights = (matrix.contiguous().to_mkldnn() for matrix in (a.flatten(0, -2), b.T))
        return functional.linear(rows, weights).to_dense().view(*a.shape[:-1], b.shape[1])
    return torch.from_numpy(a.flatten(0, -2).numpy() @ b.numpy()).view(*a.shape[:-1], b.shape[1])


def gram(rows: Tensor) -> Tensor:
    """Return the Gram matrix `rows @ rows.T` of an (n, k) matrix, exploiting its symmetry."""
    if not _can_use_numpy(rows):
        return rows @ rows.T
    array = rows.numpy()
    with _blas_threads_for(rows):
        return torch.from_numpy(array @ array.T)


def cholesky(upper: Tensor) -> Tensor:
    """Return the lower triangular Cholesky factor `L` of a positive definite matrix `L @ L.T`.

    Only the upper triangle of the input is read, and the input may be overwritten.
    """
    if not _can_use_numpy(upper) or torch.get_num_threads() > 1:
        return torch.linalg.cholesky(upper.T)  # The transpose is in LAPACK's column-major order.
    return torch.from_numpy(linalg.cholesky(upper.numpy().T, True, True, check_finite=False))


def divide_by_lower(root: Tensor, rows: Tensor) -> Tensor:
    """Return `rows @ inv(root)`, for a lower triangular `root`.

    If `root` is the Cholesky factor of a precision matrix, this converts standard normal rows to
    draws from the zero-mean Gaussian with that precision.
    """
    return torch.linalg.solve_triangular(root, rows, upper=False, left=False)


def divide_by_upper(root: Tensor, rows: Tensor) -> Tensor:
    """Return `rows @ inv(root.T)`, for a lower triangular `root`.

    If `root` is the Cholesky factor of the rows' covariance matrix, this whitens the rows.
    """
    return torch.linalg.solve_triangular(root.T, rows, upper=True, left=False)


def inverse_from_cholesky(root: Tensor) -> Tensor:
    """Return the inverse of `root @ root.T`, given its lower triangular Cholesky factor `root`."""
    if not _can_use_numpy(root) or not len(root):
        return torch.cholesky_inverse(root)
    (potri,) = linalg.get_lapack_funcs(["potri"], [root.numpy()])
    with _blas_threads_for(root):
        upper = torch.from_numpy(potri(root.numpy(), lower=True)[0].T)
    inverse = upper + upper.T
    inverse.diagonal().mul_(0.5)
    return inverse


def _can_use_numpy(*tensors: Tensor) -> bool:
    """Return whether NumPy can replace torch: CPU tensors, with no gradients and no autocast."""
    on_cpu = all(tensor.is_cpu and not tensor.requires_grad for tensor in tensors)
    return on_cpu and not torch.is_autocast_enabled("cpu")


def _blas_threads_for(matrix: Tensor) -> AbstractContextManager[object]:
    """Return a context in which NumPy's BLAS is multithreaded if the matrix is large enough."""
    large = len(matrix) * matrix.numel() > _LARGE_FOR_NUMPY
    return multithreaded_blas() if large and torch.get_num_threads() > 1 else nullcontext()
