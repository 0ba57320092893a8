"""A matrix that is known by the numbers of its rows, such as one embedding for each pixel of a batch of images."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_robust_cp._math.tracing import is_traced


@dataclass(frozen=True, eq=False)
class IndexedRows:
    """The rows `source.flatten(0, -2)[index]`. They are copied only when they are asked for."""

    source: Tensor
    index: Tensor

    def __len__(self) -> int:
        return len(self.index)

    @property
    def shape(self) -> torch.Size:
        return torch.Size([len(self.index), self.source.shape[-1]])

    @property
    def dtype(self) -> torch.dtype:
        return self.source.dtype

    @property
    def device(self) -> torch.device:
        return self.source.device

    def __getitem__(self, rows: Tensor | slice) -> Tensor:
        rest = self.index[rows]
        if self.source.ndim == 2 and rest.ndim == 1:  # quicker than indexing
            return self.source.index_select(0, rest)
        places: list[Tensor] = []
        for size in reversed(self.source.shape[1:-1]):
            places.insert(0, rest % size)
            rest = rest // size
        return self.source[(rest, *places)]

    def cpu(self) -> "IndexedRows":
        return IndexedRows(self.source.cpu(), self.index.cpu())


Matrix = Tensor | IndexedRows


def row_numbers(count: int, device: torch.device) -> Tensor:
    """An index of all rows, in half the usual memory where that will do."""
    return torch.arange(count, device=device, dtype=torch.int32 if not is_traced() and count < 2**31 else torch.int64)


def rows_at(matrix: Matrix, index: Tensor) -> IndexedRows:
    index = index.to(matrix.device)
    if isinstance(matrix, IndexedRows):
        return IndexedRows(matrix.source, matrix.index[index])
    return IndexedRows(matrix, index)


def dense(matrix: Matrix) -> Tensor:
    return matrix[:] if isinstance(matrix, IndexedRows) else matrix


def distinct_rows(matrix: Matrix) -> Tensor:
    """Each row of the matrix that is in use, at least once."""
    if isinstance(matrix, IndexedRows):
        return IndexedRows(matrix.source, matrix.index.bincount().nonzero()[:, 0])[:]
    return matrix


def for_each_row(work: Callable[[Tensor], Tensor], matrix: Matrix) -> Tensor:
    """`work(dense(matrix))`, where a row that is repeated is worked on once."""
    if isinstance(matrix, IndexedRows):
        return work(matrix.source.flatten(0, -2))[matrix.index]
    return work(matrix)
