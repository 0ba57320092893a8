"""Tells whether weights are the ones that a calibration was made for."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor, nn

from lightning_robust_cp._private_names import WRAPPER_NAMES

_SAMPLED_ENTRIES = 64

Fingerprint = dict[str, str]


def plain_name(name: str) -> str:
    """The name as it is without `torch.compile`, activation checkpointing and FSDP."""
    return ".".join(part for part in name.split(".") if part not in WRAPPER_NAMES)


def statistics_of(module: nn.Module) -> dict[str, Tensor]:
    return {name: value for name, value in module.named_buffers() if name.endswith(("running_mean", "running_var"))}


def weights_of(module: nn.Module) -> dict[str, Tensor]:
    """Parameters and normalisation statistics. Other buffers are left out, since validation may well change them."""
    return {**dict(module.named_parameters()), **statistics_of(module)}


def _summary(tensor: Tensor) -> Tensor:
    """The wrapping sum of all float32 bit patterns sees a change to any entry, and a sample sees a reordering."""
    tensor = tensor.detach()
    if hasattr(tensor, "full_tensor"):
        tensor = tensor.full_tensor()
    bits = tensor.float().flatten().contiguous().view(torch.int32)
    sample = bits[:: len(bits) // _SAMPLED_ENTRIES + 1]
    return torch.cat([bits.sum(0, keepdim=True, dtype=torch.int32), sample])


def fingerprint(weights: Mapping[str, object] | Iterator[tuple[str, object]]) -> Fingerprint:
    """A digest of each tensor that is the same on every device. Stored state depends on it: never change it.

    Sharded tensors are gathered one at a time, so with those every rank must call it.
    """
    by_device: dict[torch.device, dict[str, Tensor]] = defaultdict(dict)
    for name, tensor in weights.items() if isinstance(weights, Mapping) else weights:
        if isinstance(tensor, Tensor) and not nn.parameter.is_lazy(tensor) and tensor.is_floating_point():
            by_device[tensor.device][plain_name(name)] = _summary(tensor)
    digests = {}
    for summaries in by_device.values():
        on_cpu = torch.cat(list(summaries.values())).cpu()  # one wait for the device
        lengths = [len(summary) for summary in summaries.values()]
        for name, summary in zip(summaries, on_cpu.split(lengths), strict=True):
            digests[name] = hashlib.blake2b(summary.numpy().astype("<i4").tobytes(), digest_size=8).hexdigest()
    return digests


def matches(expected: Fingerprint, found: Fingerprint) -> bool:
    """Only tensors on both sides are compared, because a checkpoint may leave out frozen ones."""
    expected = {plain_name(name): digest for name, digest in expected.items()}
    shared = expected.keys() & found.keys()
    return (bool(shared) or not expected) and all(expected[name] == found[name] for name in shared)
