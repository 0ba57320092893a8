"""Precision, chunking and sorting."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from lightning_robust_cp._math.indexed_rows import Matrix
from lightning_robust_cp._math.tracing import is_traced


def exact_dtype(device: torch.device) -> torch.dtype:
    """The widest float that `device` has."""
    return torch.float32 if device.type == "mps" else torch.float64


def to_exact(values: Tensor, device: torch.device | None = None) -> Tensor:
    """The values in the widest float, on `device` or where they are."""
    device = values.device if device is None else device
    # In two steps, because a copy from MPS that changes both device and dtype can write nothing.
    if device.type == "mps":
        return values.to(exact_dtype(device)).to(device)
    return values.to(device).to(exact_dtype(device))


def product_dtype(values: Tensor) -> torch.dtype:
    """The dtype for large matrix products: float32, unless that would lose digits of `values`."""
    if values.dtype in (torch.float64, torch.int64, torch.int32):
        return exact_dtype(values.device)
    return torch.float32


def no_autocast(device: torch.device) -> AbstractContextManager[object]:
    if torch.amp.is_autocast_available(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def as_fraction(value: float) -> Fraction:
    """The ratio that a float stands for (0.1 is 1/10), so that counts compare with it exactly."""
    fraction = Fraction(value).limit_denominator(10**9)
    return fraction if 0 < fraction < 1 else Fraction(value)


def ceil_share(share: float, n: int) -> int:
    """The fewest of n rows that make up `share`."""
    return math.ceil(as_fraction(share) * n)


def chunks(rows: int, width: int, elements: int) -> Iterator[slice]:
    """Near-equal slices of at most `elements` entries each. There is always one, so results can be concatenated."""
    count = max(1, math.ceil(rows / max(1, elements // max(1, width))))
    step = max(1, math.ceil(rows / count))
    return (slice(start, min(start + step, rows)) for start in range(0, max(rows, 1), step))


def row_chunks(values: Matrix, on_cpu: int = 2**17) -> Iterator[slice]:
    """Chunks for element-wise work: cache-sized on a CPU, large enough to fill an accelerator elsewhere."""
    elements = on_cpu if values.device.type == "cpu" else 2**24
    return chunks(len(values), math.prod(values.shape[1:]), elements)


def in_chunks(values: Tensor, on_cpu: int = 2**17) -> Iterator[slice]:
    """Chunks of rows. A traced graph takes all at once, because it must not depend on the batch size."""
    if is_traced():
        return iter([slice(None)])
    return row_chunks(values, on_cpu)


def map_chunks(work: Callable[[slice], Tensor], values: Tensor, on_cpu: int = 2**17) -> Tensor:
    """The results of `work` for each chunk of the rows of `values`, joined.

    They go straight into one tensor. Kept in a list, they would split the freed memory of the chunks, so that it
    could not be used again.
    """
    first_part, *later_parts = in_chunks(values, on_cpu)
    first = work(first_part)
    if not later_parts:
        return first
    joined = first.new_empty(len(values), *first.shape[1:])
    joined[first_part] = first
    for part in later_parts:
        joined[part] = work(part)
    return joined


def _on_row_blocks(work: Callable[[slice], None], rows: int, width: int) -> None:
    """Run single-threaded numpy work on as many threads as torch may use."""
    threads = min(torch.get_num_threads(), rows)
    if threads <= 1 or rows * width <= 2**17:
        work(slice(None))
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, chunks(rows, 1, math.ceil(rows / threads))))


def sort_rows_(values: Tensor) -> Tensor:
    """Sort each row in place. On a CPU numpy's vectorised sort is an order of magnitude faster than torch's."""
    if values.device.type != "cpu":
        return values.copy_(values.sort(dim=1).values)
    array = values.numpy()
    _on_row_blocks(lambda rows: array[rows].sort(axis=1), *array.shape)
    return values


def argsort_rows(values: Tensor) -> Tensor:
    """The order of each row, with ties in any order."""
    if values.device.type != "cpu":
        return values.argsort(dim=1)
    array = values.numpy()
    order = np.empty(values.shape, dtype=np.int64)
    _on_row_blocks(lambda rows: np.copyto(order[rows], array[rows].argsort(axis=1)), *array.shape)
    return torch.from_numpy(order)


def places_of_largest(values: Tensor, count: int) -> Tensor:
    """The columns of each row's `count` largest entries, in ascending order. Of equal entries it takes any.

    On a CPU `topk` is slow and `amax` is quick. So the columns are dealt into groups, and only the `count` groups with
    the largest maxima are searched.
    """
    rows, width = values.shape
    size = math.isqrt(width // count)
    groups = width // size
    maxima = values[:, : size * groups].view(rows, size, groups).amax(dim=1)
    columns = torch.arange(width, device=values.device)
    in_best = maxima.topk(count, dim=1, sorted=False).indices[:, None] + columns[:size, None] * groups
    candidates = torch.cat([in_best.flatten(1), columns[size * groups :].expand(rows, -1)], dim=1)
    largest = values.gather(1, candidates).topk(count, dim=1, sorted=False).indices
    return sort_rows_(candidates.gather(1, largest))


def first_true(holds: Callable[[int], bool], low: int, high: int) -> int:
    """The smallest integer in [low, high) at which a monotone condition holds, or `high`."""
    while low < high:
        middle = (low + high) // 2
        if holds(middle):
            high = middle
        else:
            low = middle + 1
    return low
