"""Operations that keep their result when a predictor is recorded as a graph, and exported to ONNX."""

import traceback

import torch
from torch import Tensor

_SMALL = 1e-4  # below it, four terms of a series are exact in float64
_ROOM_FOR_TIES = 2**-44


def is_traced() -> bool:
    """Whether a graph is being recorded. It must not depend on the values, nor on the size of the batch."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def _is_for_onnx() -> bool:
    if not is_traced():
        return False
    if torch.onnx.is_in_onnx_export():
        return True
    if torch.compiler.is_dynamo_compiling():
        return False
    # The exporter of torch 2.6 does not set that flag.
    callers = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None)]
    return any(caller.startswith("torch.onnx") for caller in callers)


def unrounded(number: float, device: torch.device) -> float | Tensor:
    """A number to compute with in float64. The ONNX exporter rounds a Python float to float32."""
    return torch.tensor(number, dtype=torch.float64, device=device) if _is_for_onnx() else number


def with_room_for_ties(threshold: float | Tensor) -> float | Tensor:
    """A runtime's `exp` and `log` differ from torch's in the last digits. A label tied with the threshold must stay."""
    if isinstance(threshold, Tensor) and _is_for_onnx():
        return threshold + threshold.abs() * _ROOM_FOR_TIES
    return threshold


def stable_sort(values: Tensor, descending: bool = False) -> tuple[Tensor, Tensor]:
    """The values and their indices along the last dimension, with ties in their given order."""
    if _is_for_onnx():  # its `TopK` is always stable, and takes no such option
        return values.topk(values.shape[-1], largest=descending)
    return values.sort(dim=-1, descending=descending, stable=True)


def log1p(x: Tensor) -> Tensor:
    """ONNX computes log(1 + x), which loses a small x."""
    if not _is_for_onnx():
        return x.log1p()
    return torch.where(x.abs() < _SMALL, x - x * x * (6 - x * (4 - 3 * x)) / 12, x.log1p())


def expm1(x: Tensor) -> Tensor:
    """ONNX computes exp(x) - 1, which loses a small x."""
    if not _is_for_onnx():
        return x.expm1()
    return torch.where(x.abs() < _SMALL, x + x * x * (12 + x * (4 + x)) / 24, x.expm1())
