"""What devices cannot do, and the ways around it.

With `torch.use_deterministic_algorithms(True)`, some supported torch refuses on CUDA `kthvalue`, a weighted `bincount`
and a `cumsum` of floats. They are avoided on every device, so that a test on a CPU can tell.
"""

import torch
from torch import Tensor

from lightning_robust_cp._math.tracing import is_traced

LACKS_OF_A_DEVICE = (torch.OutOfMemoryError, MemoryError, NotImplementedError)


def work_device(device: torch.device) -> torch.device:
    """Where to work on tensors from `device`. MPS has no float64, and lacks several operations."""
    return torch.device("cpu") if device.type == "mps" else device


def on_work_device(values: Tensor) -> Tensor:
    return values.cpu() if values.is_mps else values


def may_be_device_error(error: BaseException) -> bool:
    """Whether a CPU may succeed. torch gives plain errors too for what a device lacks, so only trying can tell."""
    return isinstance(error, (*LACKS_OF_A_DEVICE, RuntimeError, TypeError))


def kth_smallest(values: Tensor, k: int) -> Tensor:
    """The k-th smallest entry of a vector, counted from 1."""
    return values.topk(k, largest=False, sorted=False).values.max()


def sums_by(index: Tensor, values: Tensor | None, length: int = 0) -> Tensor:
    """For each number below `length` or in `index`, the sum of its `values`, or without values its count."""
    if values is None:
        return index.bincount(minlength=length)
    if len(index):
        length = max(length, int(index.max()) + 1)
    return values.new_zeros(length).index_add_(0, index.long(), values)


def running_sum(values: Tensor) -> Tensor:
    """The cumulative sums of floats along the last dimension."""
    if is_traced() or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(dim=-1)
    if values.device.type == "cpu":
        return torch.from_numpy(values.numpy().cumsum(axis=-1))
    return running_sum_by_doubling(values)


def running_sum_by_doubling(values: Tensor) -> Tensor:
    """After step j, each entry is the sum of the 2^j entries that end at it."""
    sums = values.clone()
    reach = 1
    while reach < values.shape[-1]:
        sums[..., reach:] = sums[..., reach:] + sums[..., :-reach]
        reach *= 2
    return sums
