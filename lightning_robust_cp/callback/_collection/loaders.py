"""What a loader tells about its examples: their positions, and which of them are repeats."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor
from torch.utils.data import DistributedSampler

from lightning_robust_cp._distributed import Processes
from lightning_robust_cp.callback._capture.containers import Keys, tensors_in
from lightning_robust_cp.callback._capture.errors import CaptureError
from lightning_robust_cp.callback._capture.take.batch import CapturedBatch

Loader = Iterable[object]

# A row's key is its example's position in the high bits, and its number within the example in the low ones.
ROW_BITS = 32
SKIPPED = -1


def flat_loaders(loaders: object) -> list[Loader]:
    return [] if loaders is None else CombinedLoader(loaders, "sequential").flattened


def sampler_of(loader: object) -> object:
    return getattr(getattr(loader, "batch_sampler", None), "sampler", None) or getattr(loader, "sampler", None)


def _length(loader: object) -> float:
    try:
        return len(loader) if isinstance(loader, Sized) else math.inf
    except (TypeError, NotImplementedError):  # a DataLoader over a dataset without a length
        return math.inf


@dataclass(frozen=True)
class Feed:
    """What fills a step's batches: one loader, or those of a `CombinedLoader` whose `mode` is not sequential."""

    loaders: object
    mode: str
    expected_batches: float

    def _loader_at(self, keys: Keys) -> object:
        part: Any = self.loaders
        for key in keys:
            if not isinstance(part, Mapping | list | tuple):
                break
            try:
                part = part[key]  # type: ignore[call-overload]
            except (KeyError, IndexError, TypeError):
                return None
        return None if isinstance(part, Mapping | list | tuple) else part

    def loader_of(self, target_keys: list[Keys]) -> object:
        """The loader that the targets came from."""
        if self.mode == "sequential":
            return self.loaders
        found = [self._loader_at(keys) for keys in target_keys]
        return next((loader for loader in found if loader is not None), flat_loaders(self.loaders)[0])

    def is_repeat(self, batch_index: int, target_keys: list[Keys]) -> bool:
        """Whether the targets come from a loader that has run out and started again.

        Raises:
            CaptureError: If that cannot be told.
        """
        everything = flat_loaders(self.loaders) if self.mode == "max_size_cycle" else []
        if len(everything) < 2:
            return False
        sources = [self._loader_at(keys) for keys in target_keys]
        lengths = [_length(loader) for loader in (sources if sources and None not in sources else everything)]
        repeats = {batch_index >= length for length in lengths}
        if math.inf in lengths or len(repeats) > 1:
            raise CaptureError(
                "RobustConformalCallback cannot tell which rows a `CombinedLoader` in the mode 'max_size_cycle' "
                "repeats, and would count them twice. Use the mode 'sequential', 'min_size' or 'max_size'."
            )
        return repeats.pop()


def _leading_size(batch: object) -> int:
    return next((len(tensor) for _, tensor in tensors_in(batch, any_object=True) if tensor.ndim), 1)


class Positions:
    """Numbers the examples of a loader as a single process would see them, and gives each row a key from that."""

    def __init__(self, loader: object, processes: Processes) -> None:
        sampler = sampler_of(loader)
        self._sampler = sampler if isinstance(sampler, DistributedSampler) else None
        # Without that sampler, the ranks may each read a part of the data, or each read all of it.
        self.may_repeat = processes.size > 1 and self._sampler is None
        self.sampled_part = None if self._sampler is None else self._sampler.rank
        self._first = processes.index if self._sampler is None else self._sampler.rank
        self._stride = processes.size if self._sampler is None else self._sampler.num_replicas
        self._batch_size: int | None = getattr(loader, "batch_size", None)
        self._examples = 0

    def skip(self, batch: object) -> None:
        self._examples += self._batch_size or _leading_size(batch)

    def _sampled_count(self) -> int | None:
        """The number of examples that a `DistributedSampler` put into the next batch, if that is known."""
        if self._sampler is None or self._batch_size is None:
            return None
        return min(self._batch_size, len(self._sampler) - self._examples)

    def keys(self, rows: CapturedBatch, counted: Tensor) -> tuple[Tensor, Tensor | None]:
        """The key of each row of the next batch, or `SKIPPED`; and the order that sorts the rows, unless they are."""
        device = counted.device
        count = len(counted) if rows.example_count is None else rows.example_count
        examples = rows.examples
        sampled = self._sampled_count()
        is_untraced = sampled is not None and sampled != count
        if sampled is not None and is_untraced:  # such as the nodes of several graphs: they go to the first example
            count = sampled
            examples = torch.zeros(len(counted), dtype=torch.int64, device=device)
        positions = self._first + self._stride * torch.arange(self._examples, self._examples + count, device=device)
        self._examples += count
        length = math.inf if self._sampler is None else len(self._sampler.dataset)  # type: ignore[arg-type]
        if is_untraced and count > 1 and self._first + self._stride * (self._examples - 1) >= length:
            warnings.warn(
                "RobustConformalCallback cannot tell which rows belong to the example that `DistributedSampler` "
                "repeats as padding, so they count twice. Use a number of examples that the ranks divide.",
                stacklevel=2,
            )

        order = None
        if examples is None:
            positions = positions[:, None]
            counted = counted.view(count, len(counted) // max(count, 1))
            numbers = counted.cumsum(dim=1)
        else:
            examples, order = examples.long().sort(stable=True)
            positions = positions[examples]
            counted = counted[order]
            running = counted.cumsum(dim=0)
            first_of_example = torch.searchsorted(examples, examples)
            numbers = running - (running - counted.long())[first_of_example]
        if self._sampler is not None:  # it pads the end with repeats
            counted = counted & (positions < length)
        return numbers.add_(positions << ROW_BITS).masked_fill_(~counted, SKIPPED).flatten(), order
