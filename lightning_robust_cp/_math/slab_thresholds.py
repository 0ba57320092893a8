"""The smallest threshold that covers every slab of a direction: the inner step of Algorithms 1 and 2.

`slabs` says what a slab is. Lowering the threshold misses the rows one by one, the hardest first, so the task is to
find how many misses a direction *tolerates* before some slab misses more than a share alpha. Only the
floor(alpha n) + 1 largest scores can be misses, so the search needs only the positions of these *suspects*. It bisects
on the number of misses, with three tests of rising cost: `slab_screen`, the suspects alone, and all gaps.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_robust_cp._math.numerics import argsort_rows, as_fraction, ceil_share, chunks, sort_rows_
from lightning_robust_cp._math.slab_screen import may_fail
from lightning_robust_cp._math.slabs import NEVER, Region, cuts_of, largest_excess

_FEW_COPIES = 3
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
        passing = torch.where(failed, passing, middle)
        failing = torch.where(failed, middle, failing)
    return passing


def _upper_set_test(suspects: _Suspects, smallest: Tensor, n: int, alpha: Fraction) -> Callable[[Tensor], Tensor]:
    """A test for failing upper sets. The worst one starts at a miss, or has the `smallest` size that is allowed."""
    length = torch.maximum(n - suspects.below, smallest)
    allowed = (length * alpha.numerator // alpha.denominator).flip(1)
    hardness = suspects.hardness.flip(1)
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
        if windows is not None:
            in_window = in_window * windows
        # As in `largest_excess`, for the slabs that start and stop at a suspect.
        misses *= alpha.denominator
        lowest = (misses[:, :-1] - start_cost).cummin(dim=1).values.gather(1, last_outside)
        excess = lowest.neg_().add_(misses[:, 1:]).sub_(stop_cost).amax(dim=1, keepdim=True)
        return (excess > 0) | (in_window.amax(dim=1, keepdim=True) > math.floor(alpha * size))

    return fails


def _dense_slab_test(suspects: _Suspects, ordered: Tensor, size: int, alpha: Fraction) -> Callable[[Tensor], Tensor]:
    """An exact test for failing slabs, over all gaps."""
    cuts = cuts_of(ordered)

    def fails(count: Tensor) -> Tensor:
        missed = (suspects.hardness < count).long()
        misses = torch.zeros_like(cuts, dtype=torch.int64).scatter_add_(1, suspects.above, missed).cumsum_(dim=1)
        return largest_excess(misses, cuts, size, "slab", alpha.numerator, alpha.denominator).value > 0

    return fails


def _whole_windows(suspects: _Suspects, ordered: Tensor, size: int) -> Tensor:
    """Whether the `size` rows that end at each suspect split no tie, and so are a slab."""
    n = ordered.shape[1]
    # A window that would start before the first row is the first `size` rows, and is cut at its other end.
    cut = torch.where(suspects.above >= size, suspects.above - size, size)
    before = ordered.gather(1, (cut - 1).clamp_(0, n - 1))
    after = ordered.gather(1, cut.clamp(0, n - 1))
    return (cut == 0) | (cut == n) | (before != after)


def _gaps_around(values: Tensor, ordered: Tensor) -> tuple[Tensor, Tensor]:
    """The gap below and the gap above all copies of each of `values` in its row of `ordered`."""
    below = torch.searchsorted(ordered, values)
    above = below + 1
    # Stepping over a few copies is quicker than a second search.
    for _ in range(_FEW_COPIES):
        is_copy = ordered.gather(1, above.clamp(max=ordered.shape[1] - 1)) == values
        is_copy &= above < ordered.shape[1]
        if not is_copy.any():
            return below, above
        above += is_copy
    return below, torch.searchsorted(ordered, values, right=True)


def _tolerated(
    hardest_values: Tensor, ordered: Tensor, alpha: Fraction, size: int, region: Region, at_most: int
) -> Tensor:
    """The misses that each direction tolerates, from the suspects' projections and all projections in order."""
    n = ordered.shape[1]
    hardness = argsort_rows(hardest_values)
    values = hardest_values.gather(1, hardness)
    suspects = _Suspects(hardness, *_gaps_around(values, ordered))
    tolerated = torch.full_like(hardness[:, :1], at_most)
    if region == "upper":
        smallest = n - torch.searchsorted(ordered, ordered[:, n - size, None].contiguous())
        return _bisect(_upper_set_test(suspects, smallest, n, alpha), tolerated + 1)[:, 0]

    fails = _sparse_slab_test(suspects, size, alpha)
    tolerated = _bisect(fails, tolerated + 1)

    # Where only a window that splits a tie fails next, the sparse answer is not proven: search all gaps.
    is_proven = (tolerated == at_most) | fails(tolerated + 1, _whole_windows(suspects, ordered, size))
    unproven = (~is_proven[:, 0]).nonzero()[:, 0]
    if len(unproven):
        for part in chunks(len(unproven), n, 2**20):
            directions = unproven[part]
            dense = _dense_slab_test(suspects.select(directions), ordered[directions], size, alpha)
            tolerated[directions] = _bisect(dense, torch.full_like(tolerated[directions], at_most + 1))
    return tolerated[:, 0]


def hardest_rows(scores: Tensor, alpha: float) -> Tensor:
    """The rows whose scores can be a worst-slab threshold, hardest first. All rows are a slab, so these are few."""
    return scores.topk(math.floor(as_fraction(alpha) * scores.shape[-1]) + 1).indices


def tolerated_misses(
    hardest: Tensor, projections: Tensor, alpha: float, delta: float, region: Region, at_most: int
) -> Tensor:
    """For each direction, how many of the `hardest` rows may be missed with every slab still covered at 1 - alpha.

    The score of the next row is the threshold. Counts above `at_most` are cut off, which saves their search.
    """
    count, n = projections.shape
    size = ceil_share(delta, n)
    rate = as_fraction(alpha).limit_denominator(10**9)
    tolerated = hardest.new_full((count,), at_most)
    if at_most == 0:
        return tolerated
    undecided = torch.arange(count, device=projections.device)
    if region == "slab" and at_most < len(hardest) - 1:
        parts = chunks(count, n, _SORTED_PER_CHUNK)
        is_undecided = torch.cat([may_fail(projections[part], hardest[:at_most], rate, size) for part in parts])
        undecided = undecided[is_undecided]
    if len(undecided):
        for part in chunks(len(undecided), n, _SORTED_PER_CHUNK):
            block = projections.index_select(0, undecided[part])
            values = block.index_select(1, hardest[: at_most + 1])
            tolerated[undecided[part]] = _tolerated(values, sort_rows_(block), rate, size, region, at_most)
    return tolerated


def slab_thresholds(scores: Tensor, projections: Tensor, alpha: float, delta: float, region: Region) -> Tensor:
    """For each of `projections` (k, n), the smallest of `scores` (n,) that covers all its slabs at 1 - alpha."""
    hardest = hardest_rows(scores, alpha)
    tolerated = tolerated_misses(hardest, projections, alpha, delta, region, len(hardest) - 1)
    return scores[hardest[tolerated]]


def held_out_thresholds(
    scores: Tensor, projections: Tensor, fitting: Tensor, alpha: float, delta: float, region: Region
) -> Tensor:
    """As `slab_thresholds`, but each of `projections` (k, n) is judged on the rows outside its mask in `fitting`."""
    rate = as_fraction(alpha).limit_denominator(10**9)
    counts = (~fitting).sum(dim=1).tolist()
    held_out_first = fitting.argsort(dim=1, stable=True)
    thresholds = scores.new_empty(len(counts))
    for n in set(counts):
        alike = held_out_first.new_tensor([number for number, count in enumerate(counts) if count == n])
        rows = held_out_first[alike, :n]
        own_scores = scores[rows]
        own_projections = projections[alike[:, None], rows]
        hardest = hardest_rows(own_scores, alpha)
        values = own_projections.gather(1, hardest)
        ordered = sort_rows_(own_projections)
        tolerated = _tolerated(values, ordered, rate, ceil_share(delta, n), region, hardest.shape[1] - 1)
        thresholds[alike] = own_scores.gather(1, hardest.gather(1, tolerated[:, None]))[:, 0]
    return thresholds
