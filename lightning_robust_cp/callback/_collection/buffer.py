"""Holds an epoch's rows in one allocation, and a uniform subsample of them beyond a limit."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from lightning_robust_cp._math.indexed_rows import Matrix, dense
from lightning_robust_cp._math.numerics import chunks
from lightning_robust_cp._math.random import Stream, hashed
from lightning_robust_cp.callback._collection.loaders import SKIPPED

_LAST = torch.iinfo(torch.int64).max
_GROWTH = 1.25
_MOVED_AT_ONCE = 2**20


class RowBuffer:
    """Named columns of equal length. The column `"keys"` holds each row's unique key, or `SKIPPED`.

    The subsample is the rows whose hashed keys are smallest, so it does not depend on batches or ranks. Adding rows
    never waits for the device.
    """

    def __init__(self, limit: int | None, seed: int) -> None:
        self._limit = limit
        self._seed = seed
        # Room beyond the limit, so that the subsample is not drawn anew for each batch.
        self._slack = 2**62 if limit is None else limit // 8 + 1
        self._most = (limit or 0) + self._slack
        self._storage: dict[str, Tensor] = {}
        self._size = 0

    @property
    def columns(self) -> dict[str, Tensor]:
        return {name: column[: self._size] for name, column in self._storage.items()}

    def rows_after(self, count: int, expected: float) -> float:
        """How many rows it will have room for once `count` more are added, if the epoch is to have `expected`."""
        return min(max(self._size + count, expected if expected < math.inf else 0), self._most)

    def priority(self, columns: Mapping[str, Matrix]) -> Tensor:
        """The rows with the lowest values are kept. With groups, each keeps a row before any keeps a second."""
        keys = dense(columns["keys"])
        priority = hashed(keys, self._seed, Stream.SUBSAMPLE).masked_fill_(keys == SKIPPED, _LAST)
        if "groups" not in columns:
            return priority
        shuffled = priority.argsort()
        groups, order = columns["groups"][shuffled].sort(stable=True)
        place_in_group = torch.arange(len(keys), device=keys.device) - torch.searchsorted(groups, groups)
        by_group = (place_in_group << 32) + (hashed(groups, self._seed, Stream.SUBSAMPLE) & (2**32 - 1))
        return priority.scatter(0, shuffled[order], by_group).masked_fill_(keys == SKIPPED, _LAST)

    def sample(self, columns: Mapping[str, Matrix], limit: int) -> Tensor:
        return self.priority(columns).topk(limit, largest=False, sorted=False).indices.sort().values

    def add(self, columns: Mapping[str, Matrix], expected: float, device: torch.device) -> None:
        """Append a batch. A column that it lacks is dropped.

        Args:
            columns: The batch.
            expected: The likely number of rows in the epoch, or infinity if that is unknown.
            device: Where to hold them.
        """
        self._storage = {name: stored for name, stored in self._storage.items() if name in columns}
        for name, stored in self._storage.items():
            if stored.shape[1:] != columns[name].shape[1:]:
                raise ValueError(
                    f"RobustConformalCallback needs `{name}` with the same columns in every batch, got "
                    f"{tuple(columns[name].shape)} after {(self._size, *stored.shape[1:])}."
                )
        count = len(columns["keys"])
        sample = None
        if self._limit is not None and count > self._limit:
            sample = self.sample(columns, self._limit)
            count = self._limit
        widest = max(math.prod(column.shape[1:]) for column in columns.values())
        for part in chunks(count, 1, min(self._slack, _MOVED_AT_ONCE // widest)):
            size = self._size + part.stop - part.start
            if self._limit is not None and size > self._most:
                self.keep(self.sample(self.columns, self._limit))
                size = self._size + part.stop - part.start
            try:
                self._reserve(columns, size, expected, device)
            except torch.OutOfMemoryError:
                self._storage = {name: column.cpu() for name, column in self.columns.items()}
                self._reserve(columns, size, expected, torch.device("cpu"))
            for name, stored in self._storage.items():
                stored[self._size : size] = columns[name][part if sample is None else sample[part]].to(stored.device)
            self._size = size

    def _reserve(self, like: Mapping[str, Matrix], needed: int, expected: float, device: torch.device) -> None:
        if not self._storage:
            wanted = max(needed, expected) if expected < math.inf else needed
            capacity = int(min(wanted, self._most))
            self._storage = {
                name: torch.empty(capacity, *new.shape[1:], dtype=new.dtype, device=device)
                for name, new in like.items()
            }
        for name, old in self._storage.items():
            dtype = torch.promote_types(old.dtype, like[name].dtype)
            if needed > len(old) or dtype != old.dtype:
                capacity = int(min(max(needed * _GROWTH, len(old)), self._most))
                self._storage[name] = old.new_empty(capacity, *old.shape[1:], dtype=dtype)
                self._storage[name][: self._size] = old[: self._size]

    def keep(self, indices: Tensor) -> None:
        """Keep only these rows. They ascend, so moving them down in chunks overwrites none that is still to move."""
        if len(indices) < self._size:
            for column in self._storage.values():
                for part in chunks(len(indices), math.prod(column.shape[1:]), _MOVED_AT_ONCE):
                    column[part] = column[indices[part]]
        self._size = len(indices)

    def clear(self) -> None:
        self._storage = {}
        self._size = 0
