"""An accelerator, imitated on a CPU. Its tensors say that they are on CUDA, so the code takes the paths of a GPU."""

from collections import Counter

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("cuda", 0)
_HOST = torch.device("cpu")
# The host needs a value, or the size of the result.
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2", "_linalg_check_errors"}


def _is_on_device(value):
    return value == DEVICE if isinstance(value, torch.device) else getattr(value, "is_imitated", False)


def _is_host(value):
    return isinstance(value, str | torch.device) and str(value) == "cpu"


def _has_mask(indices):
    return any(index is not None and index.dtype == torch.bool for index in indices)


class _Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.launches = Counter()
        self.waits = Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        if name in _WAITING or (name.startswith("index") and isinstance(args[1], list) and _has_mask(args[1])):
            self.waits[name] += 1
        if not operation.is_view and "empty" not in name and name != "_local_scalar_dense":
            self.launches[name] += 1
        return operation(*args, **kwargs or {})


class Accelerator(TorchFunctionMode):
    """Counts the `launches` of operations on `DEVICE`, and the host's `waits` for it, by their names."""

    def __init__(self):
        super().__init__()
        self._operations = _Operations()
        self.launches = self._operations.launches
        self.waits = self._operations.waits

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        values = tree_leaves((args, kwargs))
        if not any(map(_is_on_device, values)):
            return function(*args, **kwargs)
        if function == Tensor.device.__get__:
            return DEVICE
        if function == Tensor.is_cpu.__get__:
            return False
        assert function != Tensor.numpy, "numpy cannot read a tensor on the device"
        if function in (Tensor.cpu, Tensor.tolist) or any(map(_is_host, values)):
            self.waits["copy to the host"] += _is_on_device(args[0])
            return function(args[0].detach(), *args[1:], **kwargs)
        if function == Tensor.to and not _is_on_device(args[0]):
            args = (args[0].clone(), *args[1:])
        elif function not in (Tensor.__getitem__, Tensor.__setitem__, Tensor.copy_):
            on_host = [value for value in values if isinstance(value, Tensor) and not _is_on_device(value)]
            assert all(value.ndim == 0 for value in on_host), f"{function.__name__} got tensors on two devices"
        args, kwargs = tree_map(lambda value: _HOST if isinstance(value, torch.device) else value, (args, kwargs))
        with self._operations:
            result = function(*args, **kwargs)
        for value in tree_leaves(result):
            if isinstance(value, Tensor):
                value.is_imitated = True
        return result
