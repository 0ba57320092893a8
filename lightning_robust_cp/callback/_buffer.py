"""Holds an epoch's rows in one allocation, and a uniform subsample of them beyond a limit."""

import math

import torch
from torch import Tensor

from lightning_robust_cp.functional._numerics import chunks
from lightning_robust_cp.functional._random import Stream, hashed

SKIPPED = -1


class RowBuffer:
    """Columns of equal length. The first holds each row's unique key, or `SKIPPED`.

    The subsample is the rows whose hashed keys are smallest, so it does not depend on batches or ranks. Adding rows
    never waits for the device.
    """

    def __init__(self, limit: int | None, seed: int) -> None:
        self._limit, self._seed = limit, seed
        self._slack = math.inf if limit is None else limit // 4 + 1
        self._storage: list[Tensor] = []
        self._size = 0

    @property
    def columns(self) -> list[Tensor]:
        return [column[: self._size] for column in self._storage]

    def priority(self, keys: Tensor) -> Tensor:
        return hashed(keys, self._seed, Stream.SUBSAMPLE).masked_fill_(keys == SKIPPED, torch.iinfo(torch.int64).max)

    def _sample(self, keys: Tensor, limit: int) -> Tensor:
        return self.priority(keys).topk(limit, largest=False, sorted=False).indices.sort().values

    def add(self, columns: list[Tensor], expected: float, device: torch.device) -> None:
        """Append a batch. `expected` is the likely number of rows in the epoch, or infinity if that is unknown."""
        if self._storage and [new.shape[1:] for new in columns] != [old.shape[1:] for old in self._storage]:
            raise ValueError(
                "Predictions and embeddings must have the same columns in every batch, got "
                f"{[tuple(new.shape) for new in columns[2:]]} after {[tuple(old.shape) for old in self.columns[2:]]}."
            )
        most = math.inf if self._limit is None else self._limit + self._slack
        if self._limit is not None and len(columns[0]) > self._limit:
            sample = self._sample(columns[0], self._limit)
            columns = [column[sample] for column in columns]
        for part in chunks(len(columns[0]), 1, int(min(self._slack, 2**62))):
            count = part.stop - part.start
            if self._limit is not None and self._size + count > most:
                self.keep(self._sample(self.columns[0], self._limit))
            self._reserve(columns, self._size + count, expected, most, device)
            for stored, column in zip(self._storage, columns, strict=True):
                stored[self._size : self._size + count] = column[part]
            self._size += count

    def _reserve(self, like: list[Tensor], rows: int, expected: float, most: float, device: torch.device) -> None:
        if not self._storage:
            capacity = int(min(max(rows, expected if expected < math.inf else 0), most))
            self._storage = [column.new_empty(capacity, *column.shape[1:], device=device) for column in like]
        for number, old in enumerate(self._storage):
            dtype = torch.promote_types(old.dtype, like[number].dtype)
            if rows > len(old) or dtype != old.dtype:
                self._storage[number] = old.new_empty(
                    int(min(max(rows * 1.25, len(old)), most)), *old.shape[1:], dtype=dtype
                )
                self._storage[number][: self._size] = old[: self._size]

    def keep(self, rows: Tensor) -> None:
        """Keep only `rows`, which ascend, so that moving them down in chunks overwrites none that is still to move."""
        if len(rows) < self._size:
            for column in self._storage:
                for part in chunks(len(rows), math.prod(column.shape[1:]), 2**22):
                    column[part] = column[rows[part]]
        self._size = len(rows)
