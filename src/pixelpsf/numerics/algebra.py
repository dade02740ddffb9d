"""Torch's products and inverses, by whichever library is quickest on a CPU.

On AMD processors torch's own BLAS takes twice as long as NumPy's or oneDNN, and it makes no use of
symmetry. On a GPU, or where gradients are wanted, these are plain torch.
"""

from contextlib import AbstractContextManager, nullcontext

import torch
from scipy import linalg
from torch import Tensor
from torch.nn import functional

from pixelpsf.numerics.threads import multithreaded_blas

# Multiplications, below which it takes longer to share a product among the cores than that saves:
# for oneDNN, which has torch's threads, and for NumPy, whose own go on to spin beside those.
_LARGE_FOR_ONEDNN, _LARGE_FOR_NUMPY = 2**23, 2**31
_HAS_ONEDNN = torch.backends.mkldnn.is_available()


def product(a: Tensor, b: Tensor) -> Tensor:
    """Multiply by a matrix.

    Parameters
    ----------
    a : Tensor
        (..., k).
    b : Tensor
        (k, m).

    Returns
    -------
    Tensor
        `a @ b`, (..., m).
    """
    if not _suit_numpy(a, b) or a.ndim == 1:
        return a @ b
    large = a.numel() * b.shape[1] > _LARGE_FOR_ONEDNN
    if large and torch.get_num_threads() > 1 and a.dtype == torch.float32 and _HAS_ONEDNN:
        rows, weights = (matrix.contiguous().to_mkldnn() for matrix in (a.flatten(0, -2), b.T))
        return functional.linear(rows, weights).to_dense().view(*a.shape[:-1], b.shape[1])
    return torch.from_numpy(a.flatten(0, -2).numpy() @ b.numpy()).view(*a.shape[:-1], b.shape[1])


def gram(rows: Tensor) -> Tensor:
    """Form the inner products of a matrix's rows, using their symmetry.

    Parameters
    ----------
    rows : Tensor
        (n, k).

    Returns
    -------
    Tensor
        `rows @ rows.T`, (n, n).
    """
    if not _suit_numpy(rows):
        return rows @ rows.T
    array = rows.numpy()
    with _blas_threads_for(rows):
        return torch.from_numpy(array @ array.T)


def cholesky(upper: Tensor) -> Tensor:
    """Factor a positive definite matrix.

    Parameters
    ----------
    upper : Tensor
        (n, n). Only its upper triangle is read, and it may be overwritten.

    Returns
    -------
    Tensor
        The lower triangular `L` for which `L @ L.T` is the matrix.
    """
    if not _suit_numpy(upper) or torch.get_num_threads() > 1:
        return torch.linalg.cholesky(upper.T)  # LAPACK takes columns first.
    return torch.from_numpy(linalg.cholesky(upper.numpy().T, True, True, check_finite=False))


def divide_by_lower(root: Tensor, rows: Tensor) -> Tensor:
    """Return `rows @ inv(root)`, for a lower triangular `root`.

    If that is the Cholesky factor of a precision, this turns unit normals into draws.
    """
    return torch.linalg.solve_triangular(root, rows, upper=False, left=False)


def divide_by_upper(root: Tensor, rows: Tensor) -> Tensor:
    """Return `rows @ inv(root.T)`, for a lower triangular `root`.

    If that is the Cholesky factor of a covariance, this whitens the rows.
    """
    return torch.linalg.solve_triangular(root.T, rows, upper=True, left=False)


def inverse_from(root: Tensor) -> Tensor:
    """Invert a matrix, given its Cholesky factor.

    Parameters
    ----------
    root : Tensor
        (n, n), lower triangular.

    Returns
    -------
    Tensor
        The inverse of `root @ root.T`.
    """
    if not _suit_numpy(root) or not len(root):
        return torch.cholesky_inverse(root)
    (potri,) = linalg.get_lapack_funcs(["potri"], [root.numpy()])
    with _blas_threads_for(root):
        upper = torch.from_numpy(potri(root.numpy(), lower=True)[0].T)
    inverse = upper + upper.T
    inverse.diagonal().mul_(0.5)
    return inverse


def _suit_numpy(*tensors: Tensor) -> bool:
    """Return whether NumPy can stand in for torch: on a CPU, without gradients or autocast."""
    on_cpu = all(tensor.is_cpu and not tensor.requires_grad for tensor in tensors)
    return on_cpu and not torch.is_autocast_enabled("cpu")


def _blas_threads_for(matrix: Tensor) -> AbstractContextManager[object]:
    """Give NumPy's BLAS all of torch's cores, if the work on this matrix is large enough."""
    large = len(matrix) * matrix.numel() > _LARGE_FOR_NUMPY
    return multithreaded_blas() if large and torch.get_num_threads() > 1 else nullcontext()
