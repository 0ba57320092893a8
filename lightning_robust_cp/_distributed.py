"""Rows that are spread over processes. In a single process every operation here is the identity."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")

_FAILED = -1
_IS_SHARED = "_is_known_to_all_processes"  # an attribute of an exception
_BUILT_IN_ERRORS = (ValueError, NotImplementedError, torch.OutOfMemoryError, RuntimeError, MemoryError, Exception)


@dataclass(frozen=True)
class Processes:
    """The default process group, which exchanges tensors on `device`, or this process alone if that is None.

    Each exchange begins with a roll call, which a process that has failed within `failing_together` answers too. So
    the others hear of its error wherever they wait for it.
    """

    device: torch.device | None = None

    @property
    def size(self) -> int:
        return 1 if self.device is None else dist.get_world_size()

    @property
    def index(self) -> int:
        """This process's global rank."""
        return 0 if self.device is None else dist.get_rank()

    def sum(self, values: Tensor) -> Tensor:
        if self.device is None:
            return values
        total = values.to(self.device, copy=True).contiguous()
        self._call_the_roll()
        dist.all_reduce(total)
        return total.to(values.device)

    def share(self, value: T) -> list[T]:
        """Each process's small Python value."""
        if self.device is None:
            return [value]
        self._call_the_roll()
        return self._values_of_all(value)

    def _values_of_all(self, value: T) -> list[T]:
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value)
        return values

    def concat(self, values: Tensor) -> Tensor:
        """Each process's rows, in their order. They may hold different numbers of rows, or none."""
        if self.device is None:
            return values
        counts = self._call_the_roll(count=len(values))
        padded = values.new_zeros(max(*counts, 1), *values.shape[1:], device=self.device)
        padded[: len(values)] = values
        parts = [torch.empty_like(padded) for _ in counts]
        self._call_the_roll()
        dist.all_gather(parts, padded)
        return torch.cat([part[:count] for part, count in zip(parts, counts, strict=True)]).to(values.device)

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise an error of one kind on every process if the block raises on any."""
        try:
            yield
        except Exception as error:
            if not hasattr(error, _IS_SHARED):
                self._call_the_roll(error)
            raise
        self._call_the_roll()

    def _call_the_roll(self, own_error: Exception | None = None, count: int = 0) -> list[int]:
        """Each process's `count`, unless any has failed."""
        if self.device is None:
            return [count]
        answers = torch.zeros(self.size, dtype=torch.int64, device=self.device)
        answers[self.index] = count if own_error is None else _FAILED
        dist.all_reduce(answers)
        counts = answers.tolist()
        if _FAILED in counts:
            self._share_errors(own_error)
        return counts

    def _share_errors(self, own_error: Exception | None) -> None:
        """Raise the first process's error, unless the caller has one of that kind to raise."""
        own_report = None
        if own_error is not None:
            own_kind = next(kind for kind in type(own_error).__mro__ if _travels(kind))
            own_report = (own_kind, f"On rank {self.index}: {own_error}")
        kind, message = next(report for report in self._values_of_all(own_report) if report is not None)
        if own_error is None or own_kind is not kind:
            raise _marked_as_shared(kind(message))
        _marked_as_shared(own_error)


def _marked_as_shared(error: Exception) -> Exception:
    setattr(error, _IS_SHARED, True)
    return error


def _travels(kind: type) -> bool:
    """Whether another process can rebuild an exception of this type from its message."""
    return kind in _BUILT_IN_ERRORS or kind.__module__.startswith("lightning_robust_cp")


@dataclass(frozen=True)
class RowShard:
    """This process's part of `total` rows. `places` says where each stands in the order of a single process."""

    places: Tensor
    total: int
    processes: Processes

    @classmethod
    def of_one_process(cls, total: int, device: torch.device) -> "RowShard":
        return cls(torch.arange(total, device=device), total, Processes())

    @cached_property
    def _order(self) -> Tensor:
        return self.processes.concat(self.places).argsort()

    def gather(self, values: Tensor) -> Tensor:
        """From one value for each local row to one for each of all rows, in order."""
        if self.processes.size == 1:
            return values
        return self.processes.concat(values)[self._order]
