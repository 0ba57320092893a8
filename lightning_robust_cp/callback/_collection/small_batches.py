"""Joins small batches, since storing one costs the host the same whatever its size."""

import torch
from torch import Tensor

from lightning_robust_cp.callback._capture.take.batch import CapturedBatch

_MOST_BATCHES = 64
_MOST_ENTRIES = 2**14  # of each tensor of a batch
_TENSORS = ("preds", "target", "embeddings", "groups", "counted")


def _form_of(rows: CapturedBatch) -> tuple[object, ...] | None:
    """The same for batches that can be joined. None for one that cannot."""
    parts = [getattr(rows, name) for name in _TENSORS]
    are_small = all(part is None or (isinstance(part, Tensor) and part.numel() <= _MOST_ENTRIES) for part in parts)
    if not are_small or rows.examples is not None or rows.replaces_earlier:
        return None
    return rows.example_count, rows.class_dim, *(None if part is None else (part.shape, part.dtype) for part in parts)


class SmallBatches:
    """The batches that wait to be stored. All have the same form."""

    def __init__(self) -> None:
        self._first: CapturedBatch | None = None
        self._form: tuple[object, ...] | None = None
        self._parts: dict[str, list[Tensor]] = {}

    def __len__(self) -> int:
        return len(self._parts.get("preds", ()))

    def add(self, rows: CapturedBatch) -> bool:
        """Whether the batch can wait with the others. If so it is copied, since the model may reuse its memory."""
        form = _form_of(rows)
        if form is None or (self._first is not None and form != self._form) or len(self) == _MOST_BATCHES:
            return False
        self._first = self._first or rows
        self._form = form
        for name in _TENSORS:
            if (part := getattr(rows, name)) is not None:
                self._parts.setdefault(name, []).append(part.clone())
        return True

    def take(self) -> CapturedBatch | None:
        """All that wait, as one batch."""
        if self._first is None:
            return None
        count = None if self._first.example_count is None else self._first.example_count * len(self)
        joined = {name: torch.cat(parts) for name, parts in self._parts.items()}
        rows = self._first._replace(example_count=count, **joined)  # type: ignore[arg-type]
        self._first = None
        self._parts = {}
        return rows
