"""Where the tensors that share a storage lie in it, so that a write to one can be followed into the others."""

from typing import NamedTuple

import torch
from torch import Tensor


class View(NamedTuple):
    shape: torch.Size
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype

    @property
    def end(self) -> int:
        """The place after its last element."""
        return self.offset + 1 + sum((size - 1) * step for size, step in zip(self.shape, self.strides, strict=True))

    def may_overlap(self, other: "View") -> bool:
        return self.dtype != other.dtype or (self.offset < other.end and other.offset < self.end)

    def encloses(self, other: "View") -> bool:
        """Whether it lies in one piece and in order, with the `other` inside."""
        is_contiguous = self.strides == tuple(self.shape[dim + 1 :].numel() for dim in range(len(self.shape)))
        return is_contiguous and self.dtype == other.dtype and self.offset <= other.offset < other.end <= self.end

    def of(self, storage: Tensor) -> Tensor:
        return storage.as_strided(self.shape, self.strides, self.offset)


def assigned(buffer: Tensor, values: Tensor, view: View) -> Tensor:
    """As `torch.as_strided_scatter`, whose gradient leaves out the rest of the buffer."""
    result = buffer.clone(memory_format=torch.contiguous_format)
    view.of(result).copy_(values)
    return result
