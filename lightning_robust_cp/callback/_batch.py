"""Finds predictions and targets in what a step returned and in its batch."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from lightning_robust_cp.callback._head import CaptureError

_TARGET_KEYS = ("target", "targets", "label", "labels", "y")


def entry(container: Any, key: Any) -> Any:
    """An item or attribute, or None."""
    if isinstance(container, Mapping):
        return container.get(key)
    if isinstance(key, int):
        return (
            container[key] if isinstance(container, tuple | list) and -len(container) <= key < len(container) else None
        )
    return None if isinstance(container, Tensor) else getattr(container, key, None)


def returned_preds(outputs: Any) -> Any:
    """`preds` or `logits`. Integer `preds` are an argmax that the step returns for another purpose."""
    for key in ("preds", "logits"):
        value = entry(outputs, key)
        if (isinstance(value, Tensor) and value.is_floating_point()) or (
            isinstance(value, np.ndarray) and value.dtype.kind == "f"
        ):
            return value
    return None


def _contents(batch: Any) -> str:
    if isinstance(batch, Mapping):
        return f"a dict with the keys {list(batch)}"
    return f"a sequence of {len(batch)}" if isinstance(batch, tuple | list) else f"a {type(batch).__name__}"


def named_entry(batch: Any, option: str, key: str | int) -> Any:
    # A command line gives positions as text.
    position = isinstance(key, str) and isinstance(batch, tuple | list) and key.lstrip("-").isdigit()
    value = entry(batch, int(key) if position else key)
    if value is None:
        raise CaptureError(f"`{option}={key!r}` is not in the batch, which is {_contents(batch)}. Correct `{option}`.")
    return value


def find_target(outputs: Any, batch: Any, target_key: str | int | None) -> Any:
    if (target := entry(outputs, "target")) is not None:
        return target
    if target_key is not None:
        return named_entry(batch, "target_key", target_key)
    keys: list[Any] = [key for key in _TARGET_KEYS if entry(batch, key) is not None]
    if not keys and isinstance(batch, tuple | list) and len(batch) == 2 and isinstance(batch[1], Tensor | np.ndarray):
        keys = [1]
    if len(keys) == 1:
        return entry(batch, keys[0])
    example = keys[0] if keys else list(batch)[-1] if isinstance(batch, Mapping) and batch else 1
    raise CaptureError.asking(
        f"cannot tell which part of the batch is the target: it is {_contents(batch)}", f"target_key={example!r}"
    )
