"""Getting the most out of a CPU."""

import ctypes
import platform
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import torch
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController
from torch import Tensor

Item = TypeVar("Item")
Result = TypeVar("Result")

# Multiplications, below which oneDNN takes longer to set a product up than it saves.
_LARGE_PRODUCT = 2**23
# More threads than this only wait for Python's lock, and each holds a star's arrays.
_MOST_THREADS = 8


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


def side_by_side(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map`, with each of torch's cores at work on an item of its own.

    One star's matrices are too small to share out. Only a few items are begun ahead of need.
    """
    cores = torch.get_num_threads()
    if cores == 1:
        yield from map(torch.no_grad()(function), items)
        return
    threads, begun = min(cores, _MOST_THREADS), deque[Future[Result]]()
    pool = ThreadPoolExecutor(threads, initializer=_keep_to_one_core)
    with _openblas().limit(limits=1):
        try:
            for item in items:
                begun.append(pool.submit(function, item))
                if len(begun) > 2 * threads:
                    yield begun.popleft().result()
            while begun:
                yield begun.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(cores)  # Threads that start later take the last setting.


def _keep_to_one_core() -> None:
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)


@cache
def has_bfloat16() -> bool:
    """Whether this CPU computes in it, and does not just emulate it."""
    return _has_onednn() and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def _for_numpy(*tensors: Tensor) -> bool:
    plain = all(tensor.is_cpu and not tensor.requires_grad for tensor in tensors)
    return plain and not torch.is_autocast_enabled("cpu")


def gram(rows: Tensor) -> Tensor:
    """`rows @ rows.T`. NumPy works out only half of it."""
    if not _for_numpy(rows):
        return rows @ rows.T
    array = rows.numpy()
    return torch.from_numpy(array @ array.T)


def inverse_from(root: Tensor) -> Tensor:
    """`torch.cholesky_inverse`, in a third of its time."""
    if not _for_numpy(root) or not len(root):
        return torch.cholesky_inverse(root)
    (potri,) = lapack.get_lapack_funcs(["potri"], [root.numpy()])
    upper = torch.from_numpy(potri(root.numpy(), lower=True)[0].T)
    inverse = upper + upper.T
    inverse.diagonal().mul_(0.5)
    return inverse


def product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b`, for a matrix `b`. On AMD processors NumPy and oneDNN take half of torch's time.

    oneDNN shares torch's threads, but has only single precision and is slow to set up.
    """
    if not _for_numpy(a, b) or a.ndim == 1:
        return a @ b
    shared_out = torch.get_num_threads() > 1 and a.numel() * b.shape[1] > _LARGE_PRODUCT
    if shared_out and a.dtype == torch.float32 and _has_onednn():
        # With gaps between its numbers, it would take a hundred times as long.
        weights = b.T if b.is_contiguous() else b.T.contiguous()
        return torch.ops.mkldnn._linear_pointwise(a.contiguous(), weights, None, "none", [], "")
    rows = a.flatten(0, -2).numpy() @ b.numpy()
    return torch.from_numpy(rows).view(*a.shape[:-1], b.shape[1])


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
