"""Joins small batches, since storing one costs the host the same whatever its size."""

import torch
from torch import Tensor

from lightning_robust_cp.callback._capture.take.batch import CapturedBatch

_MOST_BATCHES = 64
_MOST_ENTRIES = 2**14  # of each tensor of a batch
_TENSORS = ("preds", "target", "embeddings", "counted")


def _tensors_of(rows: CapturedBatch) -> dict[str, Tensor]:
    return {name: part for name in _TENSORS if (part := getattr(rows, name)) is not None} | rows.per_row


def _form_of(rows: CapturedBatch) -> tuple[object, ...] | None:
    """The same for batches that can be joined. None for one that cannot."""
    parts = _tensors_of(rows)
    are_small = all(isinstance(part, Tensor) and part.numel() <= _MOST_ENTRIES for part in parts.values())
    if not are_small or rows.examples is not None or rows.replaces_earlier:
        return None
    return rows.example_count, rows.class_dim, *((name, part.shape, part.dtype) for name, part in parts.items())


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
        for name, part in _tensors_of(rows).items():
            self._parts.setdefault(name, []).append(part.clone())
        return True

    def take(self) -> CapturedBatch | None:
        """All that wait, as one batch."""
        if self._first is None:
            return None
        count = None if self._first.example_count is None else self._first.example_count * len(self)
        joined = {name: torch.cat(parts) for name, parts in self._parts.items()}
        per_row = {name: joined.pop(name) for name in self._first.per_row}
        rows = self._first._replace(example_count=count, per_row=per_row, **joined)  # type: ignore[arg-type]
        self._first = None
        self._parts = {}
        return rows
