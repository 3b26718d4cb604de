"""A stand-in for a GPU: tensors that hold real values, but refuse to mix with the CPU's.

They claim to be on torch's "meta" device, so nothing has to be registered for the whole process.
"""

from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("meta")

# On CUDA, these wait until the device has finished: their result or its size is needed at once.
WAITING = {
    *("_local_scalar_dense", "equal", "allclose", "is_nonzero", "_linalg_check_errors"),
    *("nonzero", "masked_select", "_unique2", "unique_dim", "repeat_interleave", "bincount"),
    *("_linalg_eigh", "_linalg_svd", "linalg_pinv", "linalg_lstsq"),
}


@dataclass
class Counts:
    operations: int = 0  # views launch nothing, and do not count
    waits: int = 0  # for the device, by the host
    uploads: int = 0


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        shape = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, **shape, dtype=held.dtype, device=DEVICE
        )
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return dispatch(Counts(), function, args, kwargs or {})


def unwrapped(value, tensors):
    """Notes each tensor that it meets. Torch's own tree functions are much slower."""
    if isinstance(value, torch.Tensor):
        tensors.append(value)
        return value.held if isinstance(value, OnDevice) else value
    if isinstance(value, list | tuple):
        return [unwrapped(item, tensors) for item in value]
    return value


def wrapped(value):
    if isinstance(value, list | tuple):
        return type(value)([wrapped(item) for item in value])
    return OnDevice(value) if isinstance(value, torch.Tensor) else value


def dispatch(counts, function, args, kwargs):
    name, target = function.overloadpacket.__name__, kwargs.get("device")
    tensors = []
    plain_args = unwrapped(args, tensors)
    plain_kwargs = {key: unwrapped(value, tensors) for key, value in kwargs.items()}
    resident = [tensor for tensor in tensors if isinstance(tensor, OnDevice)]
    if not resident and target != DEVICE:
        return function(*args, **kwargs)
    on_host = [t for t in tensors if not isinstance(t, OnDevice) and t.ndim > 0]
    is_indexed = name == "index" and isinstance(args[0], OnDevice)  # CUDA uploads the indices
    if resident and on_host and name != "copy_" and not is_indexed:
        raise RuntimeError(f"{function} mixes the device with a CPU tensor of {on_host[0].shape}.")
    leaves = target not in (None, DEVICE) or (name == "copy_" and args[0] is not resident[0])
    masked = name in ("index", "index_put_") and any(t.dtype == torch.bool for t in tensors[1:])
    counts.operations += not function.is_view
    counts.uploads += bool(on_host)
    counts.waits += leaves or masked or name in WAITING
    result = function(*plain_args, **plain_kwargs | ({"device": "cpu"} if target else {}))
    if leaves:
        return result
    if name.endswith("_") and result is args[0].held:  # in place
        if result.shape != args[0].shape:
            torch.Tensor.data.__set__(args[0], OnDevice(result))
        return args[0]
    return wrapped(result)


class Operations(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return dispatch(self.counts, function, args, kwargs or {})


class Constructors(TorchFunctionMode):
    """Building a tensor from Python data bypasses the dispatcher, and would lose the values."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], OnDevice):
            return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
        if function is torch.Tensor.tolist:
            return args[0].cpu().tolist()
        to_device = str(kwargs.get("device")) == "meta"
        if function in (torch.tensor, torch.as_tensor) and to_device:
            if isinstance(args[0], OnDevice):
                return args[0].to(kwargs.get("dtype") or args[0].dtype)
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if function is torch.Tensor.__setitem__ and not torch.is_tensor(args[2]):
            args = (*args[:2], args[0].new_full((), args[2]))
        return function(*args, **kwargs)


@contextmanager
def simulated_device():
    counts = Counts()
    with Constructors(), Operations(counts):
        yield counts
