"""A stand-in for a CUDA GPU, which finds the mistakes that only a second device reveals."""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

GPU = torch.device("cuda", 0)
# These functions accept tensors of both devices: they copy, take indices or read only a shape.
MIXING = {"copy_", "__setitem__", "__set__", "view_as", "expand_as", "reshape_as"}
MIXING |= {"_has_compatible_shallow_copy_type"}


def on_gpu(tensor):
    return getattr(tensor.untyped_storage(), "on_gpu", False)


def tensors(values):
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]


def placed(values, gpu):
    for tensor in tensors(values):
        tensor.untyped_storage().on_gpu = gpu
    return values


class SimulatedGPU(TorchFunctionMode):
    """Computes on the CPU, but labels memory as CUDA's and refuses what CUDA refuses.

    `calls` counts the operations that ran on the simulated device.
    """

    calls = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        if function == Tensor.device.__get__:
            return GPU if on_gpu(args[0]) else function(*args)
        if function == Tensor.is_cpu.__get__:
            return not on_gpu(args[0])
        if name in ("to", "cpu"):
            return self.move(name, *args, **kwargs)
        if kwargs.get("device") is not None:
            gpu = torch.device(kwargs.pop("device")).type == "cuda"
            result = function(*args, **kwargs)
            return placed(result.clone() if tensors(args) else result, gpu)
        given = tensors((args, kwargs))
        if not any(map(on_gpu, given)):
            return function(*args, **kwargs)
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name == "__getitem__" and on_gpu(args[0]):
            given = given[:1]
        if name == "__setitem__" and not isinstance(args[1], int | slice):
            given = [args[0], *tensors(args[2])] if tensors(args[1]) else []
            name = "index_put_"
        if name not in MIXING and any(t.ndim and not on_gpu(t) for t in given):
            raise RuntimeError(f"{name} expected all tensors to be on the same device")
        self.calls += 1
        result = function(*args, **kwargs)
        return result if name in MIXING else placed(result, True)

    def move(self, name, tensor, *args, **kwargs):
        gpu, dtype = name == "to" and on_gpu(tensor), tensor.dtype
        for value in (*args, *kwargs.values()):
            if isinstance(value, Tensor):
                gpu, dtype = on_gpu(value), value.dtype
            elif isinstance(value, str | torch.device):
                gpu = torch.device(value).type == "cuda"
            elif isinstance(value, torch.dtype):
                dtype = value
        layout = kwargs.get("memory_format", torch.preserve_format)
        return placed(tensor.to(dtype, copy=gpu != on_gpu(tensor), memory_format=layout), gpu)
