"""A stand-in for a GPU, since the tests have none.

Its tensors say that they are on the "meta" device, and hold real numbers. As on a GPU, NumPy
cannot read them, and mixing them with the host's tensors fails. Each copy to the host is counted.
"""

from contextlib import contextmanager

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

DEVICE = torch.device("meta")
_aten = torch.ops.aten
#: These may take tensors of both devices, and these give the host a number.
_MIXING = {_aten.copy_, _aten.index, _aten.index_put_}
_WAITING = {_aten._local_scalar_dense, _aten.equal, _aten.is_nonzero, _aten.item}


class DeviceTensor(torch.Tensor):
    @staticmethod
    def __new__(cls, numbers):
        arguments = {"strides": numbers.stride(), "dtype": numbers.dtype, "device": DEVICE}
        with torch.inference_mode(False):
            tensor = torch.Tensor._make_wrapper_subclass(cls, numbers.shape, **arguments)
        tensor.numbers = numbers
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {}, [])


def _run(operation, args, kwargs, copies):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    here = [isinstance(tensor, DeviceTensor) for tensor in tensors]
    hosts = [
        tensor for tensor, is_here in zip(tensors, here, strict=True) if tensor.ndim and not is_here
    ]
    kind = operation.overloadpacket
    if any(here) and hosts and (kind not in _MIXING or (kind is not _aten.copy_ and not here[0])):
        raise RuntimeError(f"{operation} got tensors on two devices")
    stays = here[0] if kind is _aten.copy_ else any(here)
    stays = stays if kwargs.get("device") is None else kwargs["device"] == DEVICE
    if any(here) and (kind in _WAITING or not stays):
        copies.append(1 if kind in _WAITING else tensors[here.index(True)].numel())

    def on_host(value):
        if isinstance(value, torch.device):
            return torch.device("cpu")
        return value.numbers if isinstance(value, DeviceTensor) else value

    result = operation(*tree_map(on_host, args), **tree_map(on_host, kwargs))
    if kind.__name__.endswith("_") and result is on_host(args[0]):
        return args[0]
    return tree_map_only(torch.Tensor, DeviceTensor, result) if stays else result


class _Operations(TorchDispatchMode):
    def __init__(self, copies):
        super().__init__()
        self.copies = copies

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _run(operation, args, kwargs or {}, self.copies)


class _Constructors(TorchFunctionMode):
    """These would make a real meta tensor, which has no numbers."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        if function is torch.Tensor.new_tensor and isinstance(args[0], DeviceTensor):
            return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
        return function(*args, **kwargs)


@contextmanager
def stand_in_device():
    """Yield a list that gets the size of each copy to the host."""
    copies = []
    with _Constructors(), _Operations(copies):
        yield copies


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def trainer_arguments():
    """With these, Lightning moves the module and its batches to the stand-in."""
    strategy = SingleDeviceStrategy(DEVICE, accelerator=_Accelerator())
    return {"strategy": strategy, "accelerator": "auto", "inference_mode": False}
