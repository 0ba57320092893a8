"""Finds tensors in a batch, and in what a layer or a step returned."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from .errors import CaptureError

Keys = tuple[Hashable, ...]  # the keys, positions and attribute names that lead into a nested value
BatchKey = str | int

_TARGET_KEYS = ("target", "targets", "label", "labels", "y")
_DEEPEST_NESTING = 6


def _children(value: object, any_object: bool) -> list[tuple[Hashable, object]]:
    if isinstance(value, tuple | list):
        return list(enumerate(value))
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, nn.Module | type):
        return []
    if is_dataclass(value):
        return [(field.name, getattr(value, field.name, None)) for field in fields(value)]
    if any_object and hasattr(value, "__dict__"):
        return list(vars(value).items())
    logits = getattr(value, "logits", None)
    return [("logits", logits)] if isinstance(logits, Tensor) else []


def tensors_in(value: object, *, any_object: bool = False, keys: Keys = ()) -> Iterator[tuple[Keys, Tensor]]:
    """The tensors in a nested value, each with the keys that lead to it.

    `any_object` also searches the attributes of objects, such as the batches of graph libraries.
    """
    if isinstance(value, Tensor):
        yield keys, value
    elif len(keys) < _DEEPEST_NESTING and not isinstance(value, str | int | float | None):
        for key, child in _children(value, any_object):
            yield from tensors_in(child, any_object=any_object, keys=(*keys, key))


def as_batch_key(keys: Keys) -> BatchKey:
    """What a user writes to name a part of the batch. Private attributes only hold what public ones give."""
    public = [key for key in keys if not str(key).startswith("_")] or list(keys)
    if len(public) == 1 and isinstance(public[0], int):
        return public[0]
    return ".".join(map(str, public))


def entry(container: object, key: BatchKey) -> object:
    """An item or attribute, or None."""
    if isinstance(container, Mapping):
        return container.get(key)
    if isinstance(key, str):
        return None if isinstance(container, Tensor) else getattr(container, key, None)
    if isinstance(container, tuple | list) and -len(container) <= key < len(container):
        return container[key]
    return None


def nested_entry(batch: object, key: BatchKey) -> object:
    """The entry at a key, or at dotted keys such as `"source.1"`. A command line gives positions as text."""
    value = entry(batch, key)
    if value is not None or isinstance(key, int):
        return value
    first, dot, rest = key.partition(".")
    value = entry(batch, first)
    if value is None and first.lstrip("-").isdigit():
        value = entry(batch, int(first))
    return nested_entry(value, rest) if dot else value


def describe_batch(batch: object) -> str:
    if isinstance(batch, Mapping):
        return f"a dict with the keys {list(batch)}"
    if isinstance(batch, tuple | list):
        return f"a sequence of {len(batch)}"
    return f"a {type(batch).__name__}"


def named_entry(batch: object, option: str, key: BatchKey) -> object:
    """The part of the batch that the user named with `option`."""
    value = nested_entry(batch, key)
    if value is None:
        raise CaptureError(
            f"RobustConformalCallback's `{option}={key!r}` is not in the batch, which is {describe_batch(batch)}. "
            f"Correct `{option}`."
        )
    return value


def usual_target(batch: object) -> object:
    """The entry that convention makes the target: one with a usual name, or the second of a pair. Or None."""
    named = [entry(batch, key) for key in _TARGET_KEYS]
    found = [value for value in named if value is not None]
    if not found and isinstance(batch, tuple | list) and len(batch) == 2:
        found = [batch[1]] if isinstance(batch[1], Tensor | np.ndarray) else []
    return found[0] if len(found) == 1 else None


def _holds_floats(value: object) -> bool:
    if isinstance(value, Tensor):
        return value.is_floating_point()
    return isinstance(value, np.ndarray) and value.dtype.kind == "f"


class Returned(NamedTuple):
    """What a step returned for the callback. Each part may be None."""

    preds: object
    target: object
    mask: object
    embeddings: object
    whole: object

    @property
    def are_given(self) -> tuple[bool, ...]:
        """For each part, whether the step returned it."""
        return tuple(part is not None for part in (self.preds, self.target, self.mask, self.embeddings))

    @property
    def loss(self) -> object:
        return self.whole if isinstance(self.whole, Tensor) else entry(self.whole, "loss")

    @classmethod
    def of(cls, outputs: object) -> "Returned":
        if outputs is None or isinstance(outputs, Tensor):
            return cls(None, None, None, None, outputs)
        # Integer `preds` are an argmax that the step returns for another purpose.
        candidates = [entry(outputs, "preds"), entry(outputs, "logits")]
        preds = next(filter(_holds_floats, candidates), None)
        return cls(preds, entry(outputs, "target"), entry(outputs, "mask"), entry(outputs, "embeddings"), outputs)
