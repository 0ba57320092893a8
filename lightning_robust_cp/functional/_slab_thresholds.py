"""The smallest threshold that covers every slab of a direction. `_slabs` says what a slab is.

Only the floor(alpha n) + 1 largest scores can be misses, so the search needs only the positions of these suspects.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_robust_cp.functional._checks import as_vector, check_choice, check_fraction
from lightning_robust_cp.functional._numerics import (
    argsort_rows,
    as_fraction,
    ceil_share,
    chunks,
    row_chunks,
    sort_rows_,
)
from lightning_robust_cp.functional._slabs import NEVER, REGIONS, Region, checked_projections, cuts_of, largest_excess

_ROWS_PER_BIN = 4
_SORTED_PER_CHUNK = 2**21


class _Suspects(NamedTuple):
    """The rows that can be misses, in the order of each direction, with the gaps just below and above each."""

    hardness: Tensor  # 0 for the row with the largest score, which is the first to be missed
    below: Tensor
    above: Tensor

    def select(self, directions: Tensor) -> "_Suspects":
        return _Suspects(*(field[directions] for field in self))


def _bisect(fails: Callable[[Tensor], Tensor], failing: Tensor) -> Tensor:
    """For each direction the largest count of misses that does not fail, given a count that does."""
    passing = torch.zeros_like(failing)
    for _ in range(int(failing.max()).bit_length()):
        middle = (passing + failing) // 2
        failed = fails(middle)
        passing, failing = torch.where(failed, passing, middle), torch.where(failed, middle, failing)
    return passing


def _upper_set_test(suspects: _Suspects, smallest: Tensor, n: int, alpha: Fraction) -> Callable[[Tensor], Tensor]:
    allowed = torch.maximum(n - suspects.below, smallest) * alpha.numerator // alpha.denominator
    hardness, allowed = suspects.hardness.flip(1), allowed.flip(1)
    return lambda count: ((hardness < count).cumsum(dim=1) > allowed).any(dim=1, keepdim=True)


def _sparse_slab_test(suspects: _Suspects, size: int, alpha: Fraction) -> Callable[..., Tensor]:
    """A test for failing slabs that looks at the suspects alone.

    The misses of a failing slab either span `size` rows, and are a failing slab themselves, or lie in the `size`
    rows that end at the last of them. Such a window may split a tie, so the test can fail where no slab does;
    `windows` restricts it to those that are known to be slabs.
    """
    first_inside = torch.searchsorted(suspects.below, suspects.above - size, right=True)
    last_outside = (first_inside - 1).clamp_(min=0)
    start_cost = suspects.below * alpha.numerator
    stop_cost = (suspects.above * alpha.numerator).masked_fill_(first_inside == 0, NEVER)

    def fails(count: Tensor, windows: Tensor | None = None) -> Tensor:
        misses = F.pad(suspects.hardness < count, (1, 0)).cumsum(dim=1)
        in_window = misses[:, 1:] - misses.gather(1, first_inside)
        in_window = in_window if windows is None else in_window * windows
        misses *= alpha.denominator
        lowest = (misses[:, :-1] - start_cost).cummin(dim=1).values.gather(1, last_outside)
        excess = lowest.neg_().add_(misses[:, 1:]).sub_(stop_cost).amax(dim=1, keepdim=True)
        return (excess > 0) | (in_window.amax(dim=1, keepdim=True) > math.floor(alpha * size))

    return fails


def _dense_slab_test(suspects: _Suspects, ordered: Tensor, size: int, alpha: Fraction) -> Callable[[Tensor], Tensor]:
    cuts = cuts_of(ordered)

    def fails(count: Tensor) -> Tensor:
        missed = (suspects.hardness < count).long()
        misses = torch.zeros_like(cuts, dtype=torch.int64).scatter_add_(1, suspects.above, missed).cumsum_(dim=1)
        return largest_excess(misses, cuts, size, "slab", alpha.numerator, alpha.denominator)[0] > 0

    return fails


def _tolerated(
    hardest_values: Tensor, ordered: Tensor, alpha: Fraction, size: int, region: Region, at_most: int
) -> Tensor:
    n = ordered.shape[1]
    hardness = argsort_rows(hardest_values)
    values = hardest_values.gather(1, hardness)
    suspects = _Suspects(hardness, torch.searchsorted(ordered, values), torch.searchsorted(ordered, values, right=True))
    tolerated = torch.full_like(hardness[:, :1], at_most)
    if region == "upper":
        smallest = n - torch.searchsorted(ordered, ordered[:, n - size, None].contiguous())
        return _bisect(_upper_set_test(suspects, smallest, n, alpha), tolerated + 1)[:, 0]

    failing = _sparse_slab_test(suspects, size, alpha)(tolerated)[:, 0].nonzero()[:, 0]
    if len(failing):
        few = suspects.select(failing)
        fails = _sparse_slab_test(few, size, alpha)
        tolerated[failing] = _bisect(fails, tolerated[failing])
        # Where only a window that splits a tie fails next, the sparse answer is not proven: search all cuts.
        cut = torch.where(few.above >= size, few.above - size, size)
        before, after = (ordered[failing[:, None], (cut + step).clamp_(0, n - 1)] for step in (-1, 0))
        unproven = failing[~fails(tolerated[failing] + 1, (cut == 0) | (cut == n) | (before != after))[:, 0]]
        for part in chunks(len(unproven), n, 2**20) if len(unproven) else ():
            rows = unproven[part]
            dense = _dense_slab_test(suspects.select(rows), ordered[rows], size, alpha)
            tolerated[rows] = _bisect(dense, torch.full_like(tolerated[rows], at_most + 1))
    return tolerated[:, 0]


def hardest_rows(scores: Tensor, alpha: float) -> Tensor:
    """The rows whose scores can be a worst-slab threshold, hardest first. All rows are a slab, so these are few."""
    return scores.topk(math.floor(as_fraction(alpha) * len(scores)) + 1).indices


def _may_fail(projections: Tensor, missed: Tensor, alpha: Fraction, size: int) -> Tensor:
    """False for the directions whose slabs certainly tolerate the rows `missed`. It costs far less than a sort.

    A histogram bounds each miss's position, and the bounds are taken so that every slab looks too short.
    """
    bins, values = projections.shape[1] // _ROWS_PER_BIN + 1, projections.index_select(1, missed)
    low, high = (end.nan_to_num(0, 0, 0) for end in values.aminmax(dim=1, keepdim=True))
    scale = (bins / (high - low)).clamp_(1e-30, 1e30)

    def bin_of(values: Tensor, rows: slice) -> Tensor:
        return (values[rows] - low[rows]).mul_(scale[rows]).clamp_(0, bins - 1).long()

    counts = torch.zeros(len(values), bins + 1, dtype=torch.int32, device=values.device)
    for rows in row_chunks(projections):
        index = bin_of(projections, rows)
        counts[rows, 1:].scatter_add_(1, index, counts.new_ones(()).expand_as(index))
    counts, bin_ = counts.cumsum_(dim=1), sort_rows_(bin_of(values, slice(None)).int()).long()
    suspects = _Suspects(
        torch.zeros_like(bin_), counts.gather(1, bin_ + 1).long() - 1, counts.gather(1, bin_).long() + 1
    )
    return _sparse_slab_test(suspects, size, alpha)(1)[:, 0]


def tolerated_misses(
    hardest: Tensor, projections: Tensor, alpha: float, delta: float, region: Region, at_most: int
) -> Tensor:
    """For each direction, how many of the `hardest` rows may be missed with every slab still covered at 1 - alpha.

    The score of the next row is the threshold. Counts above `at_most` are cut off, which saves their search.
    """
    size, rate = ceil_share(delta, projections.shape[1]), as_fraction(alpha).limit_denominator(10**9)
    tolerated = hardest.new_full((len(projections),), at_most)
    if at_most == 0:
        return tolerated
    undecided = torch.arange(len(projections), device=projections.device)
    if region == "slab" and at_most < len(hardest) - 1:
        parts = chunks(len(projections), projections.shape[1], _SORTED_PER_CHUNK)
        undecided = undecided[
            torch.cat([_may_fail(projections[rows], hardest[:at_most], rate, size) for rows in parts])
        ]
    for part in chunks(len(undecided), projections.shape[1], _SORTED_PER_CHUNK) if len(undecided) else ():
        block = projections.index_select(0, undecided[part])
        values = block.index_select(1, hardest[: at_most + 1])
        tolerated[undecided[part]] = _tolerated(values, sort_rows_(block), rate, size, region, at_most)
    return tolerated


def worst_slab_threshold(
    scores: Any, projections: Any, alpha: float, delta: float = 0.1, *, region: Region = "slab"
) -> Tensor:
    """The smallest threshold that covers `1 - alpha` of every slab with a share `delta` of the rows.

    `scores` has shape (n,); `projections` has shape (n,) or (k, n), and the result () or (k,).

    >>> worst_slab_threshold(torch.tensor([1.0, 2.0, 3.0, 6.0, 5.0, 4.0]), torch.arange(6.0), alpha=0.5, delta=0.3)
    tensor(5.)
    """
    scores = as_vector("scores", scores)
    matrix = checked_projections(projections, scores)
    alpha, delta = check_fraction("alpha", alpha), check_fraction("delta", delta, one=True)
    region, hardest = check_choice("region", region, REGIONS), hardest_rows(scores, alpha)
    tolerated = tolerated_misses(hardest, torch.atleast_2d(matrix), alpha, delta, region, len(hardest) - 1)
    return scores[hardest[tolerated]].view(matrix.shape[:-1])
