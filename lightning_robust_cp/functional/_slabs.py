"""The worst slab along each of many directions, exactly and in O(n log n).

A slab is a run of at least m = ceil(delta n) rows in the order of their projections that splits no tie. An upper
set is a slab that reaches the top. Rates are ratios of integers throughout, so no comparison is ever rounded.
"""

import math
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_robust_cp.functional._checks import as_tensor, as_vector, check_choice, check_fraction, check_no_nan
from lightning_robust_cp.functional._numerics import (
    argsort_rows,
    ceil_share,
    product_dtype,
    row_chunks,
    to_exact,
)

Region = Literal["slab", "upper"]
REGIONS = ("slab", "upper")
PROJECTIONS_PER_CHUNK = 2**24
NEVER = 2**61


class Slabs(NamedTuple):
    """For each direction, the worst slab's coverage and the projections that bound it: `low < p <= high`."""

    coverage: Tensor
    low: Tensor
    high: Tensor


def cuts_of(ordered: Tensor) -> Tensor:
    """Which of the n + 1 gaps around sorted projections may bound a slab."""
    return F.pad(ordered[:, 1:] != ordered[:, :-1], (1, 1), value=True)


def largest_excess(
    misses: Tensor, cuts: Tensor, size: int, region: Region, numerator: Tensor | int, denominator: Tensor | int
) -> tuple[Tensor, Tensor, Tensor]:
    """The slab that maximises `denominator * misses - numerator * length`: that excess, its start and its stop.

    `misses` holds prefix sums. The excess is positive exactly when a slab misses more often than the given rate.
    Of equally bad slabs the highest is taken, because fitted directions point towards hard rows.
    """
    n = misses.shape[1] - 1
    height = misses * denominator - torch.arange(n + 1, device=misses.device) * numerator
    lowest, starts = height.masked_fill(~cuts, NEVER)[:, : n + 1 - size].cummin(dim=1)
    excess = (height[:, size:] - lowest).masked_fill_(~cuts[:, size:], -NEVER).flip(1)
    best, from_top = excess[:, : 1 if region == "upper" else None].max(dim=1, keepdim=True)
    return best, starts.gather(1, n - size - from_top), n - from_top


def _in_order(missed: Tensor, projections: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The sorted projections, the prefix sums of the misses in that order, and the cuts."""
    order = argsort_rows(projections)
    ordered = projections.gather(1, order)
    return ordered, F.pad(missed.expand_as(order).gather(1, order), (1, 0)).cumsum(dim=1), cuts_of(ordered)


def _search_slabs(missed: Tensor, projections: Tensor, size: int, region: Region) -> Slabs:
    ordered, misses, cuts = _in_order(missed, projections)
    start, stop = torch.zeros_like(misses[:, :1]), torch.full_like(misses[:, :1], len(missed))
    # Dinkelbach's iteration: the slab of largest excess over the current rate has a higher rate, until none has.
    active = torch.arange(len(misses), device=misses.device)
    while len(active):
        sums, first, last = misses[active], start[active], stop[active]
        count = sums.gather(1, last) - sums.gather(1, first)
        excess, start[active], stop[active] = largest_excess(sums, cuts[active], size, region, count, last - first)
        active = active[excess[:, 0] > 0]
    covered = stop - start - (misses.gather(1, stop) - misses.gather(1, start))
    bounds = F.pad(F.pad(ordered[:, :-1], (1, 0), value=-math.inf), (0, 1), value=math.inf)
    coverage = to_exact(covered) / (stop - start)
    return Slabs(coverage[:, 0], bounds.gather(1, start)[:, 0], bounds.gather(1, stop)[:, 0])


def worst_slabs(covered: Tensor, projections: Tensor, delta: float, region: Region = "slab") -> Slabs:
    size = ceil_share(delta, len(covered))
    parts = [_search_slabs(~covered, projections[rows], size, region) for rows in row_chunks(projections)]
    return Slabs(*(torch.cat(field) for field in zip(*parts, strict=True)))


def worst_of_directions(covered: Tensor, projections: Iterable[Tensor], delta: float) -> int:
    """The number of a direction whose worst slab is the worst of all. The directions come in chunks.

    All share one Dinkelbach iteration, so most are dismissed in a single step.
    """
    missed, size = ~covered, ceil_share(delta, len(covered))
    worst, seen, count, length = 0, 0, int(missed.sum()), len(missed)
    for block in (chunk[rows] for chunk in projections for rows in row_chunks(chunk)):
        _, misses, cuts = _in_order(missed, block)
        numbers, seen = torch.arange(seen, seen + len(block), device=block.device), seen + len(block)
        while len(numbers):
            excess, start, stop = largest_excess(misses, cuts, size, "slab", count, length)
            best, worse = int(excess.argmax()), excess[:, 0] > 0
            if worse[best]:
                worst, length = int(numbers[best]), int(stop[best] - start[best])
                count = int(misses[best, stop[best]] - misses[best, start[best]])
            numbers, misses, cuts = numbers[worse], misses[worse], cuts[worse]
    return worst


def in_worst_slab(covered: Tensor, projection: Tensor, choose: Tensor, delta: float) -> Tensor:
    """Which of all rows lie in the slab that is worst on the rows `choose`."""
    slab = worst_slabs(covered[choose], projection[None, choose], delta)
    return (projection > slab.low) & (projection <= slab.high)


def checked_projections(projections: Any, rows: Tensor) -> Tensor:
    matrix = as_tensor("projections", projections)
    if matrix.ndim not in (1, 2) or matrix.shape[-1] != len(rows) or matrix.numel() == 0:
        raise ValueError(
            f"`projections` must have shape (n,) or (directions, n) with n = {len(rows)}, got {tuple(matrix.shape)}. "
            "Transpose it if directions are its columns."
        )
    check_no_nan("projections", matrix)
    return matrix.to(rows.device, product_dtype(matrix))


def worst_slab_coverage(covered: Any, projections: Any, delta: float = 0.1, *, region: Region = "slab") -> Tensor:
    """The lowest coverage of any slab that holds a share `delta` of the rows, for each direction.

    `covered` is boolean with shape (n,); `projections` has shape (n,) or (k, n), and the result () or (k,). The slab
    is chosen and measured on the same rows, which reads too low as an estimate: `WorstSlabCoverage` splits them.

    >>> worst_slab_coverage([True, False, False, True, True, True], torch.arange(6.0), delta=0.5)
    tensor(0.3333, dtype=torch.float64)
    """
    covered = as_vector("covered", covered)
    if not ((covered == 0) | (covered == 1)).all():
        raise ValueError("`covered` must hold only True and False, or 1 and 0. Pass `scores <= threshold`.")
    matrix = checked_projections(projections, covered)
    delta, region = check_fraction("delta", delta, one=True), check_choice("region", region, REGIONS)
    return worst_slabs(covered.bool(), torch.atleast_2d(matrix), delta, region).coverage.view(matrix.shape[:-1])
