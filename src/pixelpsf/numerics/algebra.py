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
    """`a @ b`, for a matrix `b`."""
    if not _plain(a, b) or a.ndim == 1:
        return a @ b
    large = a.numel() * b.shape[1] > _LARGE_FOR_ONEDNN
    if large and torch.get_num_threads() > 1 and a.dtype == torch.float32 and _HAS_ONEDNN:
        rows, weights = (matrix.contiguous().to_mkldnn() for matrix in (a.flatten(0, -2), b.T))
        return functional.linear(rows, weights).to_dense().view(*a.shape[:-1], b.shape[1])
    return torch.from_numpy(a.flatten(0, -2).numpy() @ b.numpy()).view(*a.shape[:-1], b.shape[1])


def gram(rows: Tensor) -> Tensor:
    """`rows @ rows.T`."""
    if not _plain(rows):
        return rows @ rows.T
    array = rows.numpy()
    with _cores_for(rows):
        return torch.from_numpy(array @ array.T)


def cholesky(upper: Tensor) -> Tensor:
    """The lower factor of a matrix, from its upper triangle. It may overwrite the matrix."""
    if not _plain(upper) or torch.get_num_threads() > 1:
        return torch.linalg.cholesky(upper.T)  # LAPACK takes columns first.
    return torch.from_numpy(linalg.cholesky(upper.numpy().T, True, True, check_finite=False))


def solve_from(root: Tensor, rows: Tensor) -> Tensor:
    """`rows` times the inverse of `root @ root.T`. Torch's own would copy the factor."""
    half = torch.linalg.solve_triangular(root, rows.T, upper=False)
    return torch.linalg.solve_triangular(root.T, half, upper=True).T


def inverse_from(root: Tensor) -> Tensor:
    """The inverse of `root @ root.T`, for a lower triangle."""
    if not _plain(root) or not len(root):
        return torch.cholesky_inverse(root)
    (potri,) = linalg.get_lapack_funcs(["potri"], [root.numpy()])
    with _cores_for(root):
        upper = torch.from_numpy(potri(root.numpy(), lower=True)[0].T)
    inverse = upper + upper.T
    inverse.diagonal().mul_(0.5)
    return inverse


def _plain(*tensors: Tensor) -> bool:
    on_cpu = all(tensor.is_cpu and not tensor.requires_grad for tensor in tensors)
    return on_cpu and not torch.is_autocast_enabled("cpu")


def _cores_for(matrix: Tensor) -> AbstractContextManager[object]:
    large = len(matrix) * matrix.numel() > _LARGE_FOR_NUMPY
    return multithreaded_blas() if large and torch.get_num_threads() > 1 else nullcontext()
