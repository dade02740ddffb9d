"""Getting the most out of a CPU."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

# Multiplications, below which oneDNN takes longer to set a product up than it saves.
_LARGE_PRODUCT = 2**23


@cache
def _openblas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


@contextmanager
def torch_has_the_cores() -> Iterator[None]:
    """Run without gradients, and with numpy's BLAS on one thread.

    The large products are torch's. OpenBLAS threads spin after each small numpy product, on the
    very cores that torch needs next.
    """
    with _openblas().limit(limits=1), torch.no_grad():
        yield


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`, for a matrix `b`. On AMD processors oneDNN is twice as quick as torch's BLAS."""
    plain = a.is_cpu and a.dtype == torch.float32 and not (a.requires_grad or b.requires_grad)
    large = a.ndim > 1 and a.numel() * b.shape[1] > _LARGE_PRODUCT
    if plain and large and _has_onednn() and not torch.is_autocast_enabled("cpu"):
        return torch.ops.mkldnn._linear_pointwise(a.contiguous(), b.T, None, "none", [], "")
    return a @ b


@cache
def _has_onednn() -> bool:
    return torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def reuse_freed_memory() -> None:
    """Have glibc keep freed tensors' pages, where it would unmap them and fault them in again.

    This holds for the whole process, so only the commands call it.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(trim_threshold, 256 * 2**20)
        libc.mallopt(mmap_threshold, 32 * 2**20)
