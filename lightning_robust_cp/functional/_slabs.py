"""The worst slab along each of many directions, exactly and in O(n log n).

A slab is a run of at least m = ceil(delta n) rows in the order of their projections that splits no tie. An upper
set is a slab that reaches the top. Rates are ratios of integers throughout, so no comparison is ever rounded.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_robust_cp.functional._checks import as_tensor, as_vector, check_choice, check_fraction, check_no_nan
from lightning_robust_cp.functional._numerics import (
    argsort_rows,
    as_fraction,
    ceil_share,
    chunks,
    product_dtype,
    row_chunks,
    sort_rows_,
    to_exact,
)

Region = Literal["slab", "upper"]
REGIONS = ("slab", "upper")
PROJECTIONS_PER_CHUNK = 2**24
_NEVER = 2**61


class Slabs(NamedTuple):
    """For each direction, the worst slab's coverage and the projections that bound it: `low < p <= high`."""

    coverage: Tensor
    low: Tensor
    high: Tensor


def _cuts(ordered: Tensor) -> Tensor:
    """Which of the n + 1 gaps around sorted projections may bound a slab."""
    return F.pad(ordered[:, 1:] != ordered[:, :-1], (1, 1), value=True)


def _largest_excess(
    misses: Tensor, cuts: Tensor, size: int, region: Region, numerator: Tensor | int, denominator: Tensor | int
) -> tuple[Tensor, Tensor, Tensor]:
    """The slab that maximises `denominator * misses - numerator * length`: that excess, its start and its stop.

    `misses` holds prefix sums. The excess is positive exactly when a slab misses more often than the given rate.
    Of equally bad slabs the highest is taken, because fitted directions point towards hard rows.
    """
    n = misses.shape[1] - 1
    height = misses * denominator - torch.arange(n + 1, device=misses.device) * numerator
    lowest, starts = height.masked_fill(~cuts, _NEVER)[:, : n + 1 - size].cummin(dim=1)
    excess = (height[:, size:] - lowest).masked_fill_(~cuts[:, size:], -_NEVER).flip(1)
    best, from_top = excess[:, : 1 if region == "upper" else None].max(dim=1, keepdim=True)
    return best, starts.gather(1, n - size - from_top), n - from_top


def _search_slabs(missed: Tensor, projections: Tensor, size: int, region: Region) -> Slabs:
    order = argsort_rows(projections)
    ordered = projections.gather(1, order)
    misses, cuts = F.pad(missed[order].cumsum(dim=1), (1, 0)), _cuts(ordered)
    start, stop = torch.zeros_like(order[:, :1]), torch.full_like(order[:, :1], len(missed))
    # Dinkelbach's iteration: the slab of largest excess over the current rate has a higher rate, until none has.
    active = torch.arange(len(order), device=order.device)
    while len(active):
        sums, first, last = misses[active], start[active], stop[active]
        count = sums.gather(1, last) - sums.gather(1, first)
        excess, start[active], stop[active] = _largest_excess(sums, cuts[active], size, region, count, last - first)
        active = active[excess[:, 0] > 0]
    covered = stop - start - (misses.gather(1, stop) - misses.gather(1, start))
    bounds = F.pad(F.pad(ordered[:, :-1], (1, 0), value=-math.inf), (0, 1), value=math.inf)
    coverage = to_exact(covered) / (stop - start)
    return Slabs(coverage[:, 0], bounds.gather(1, start)[:, 0], bounds.gather(1, stop)[:, 0])


def worst_slabs(covered: Tensor, projections: Tensor, delta: float, region: Region = "slab") -> Slabs:
    size = ceil_share(delta, len(covered))
    parts = [_search_slabs(~covered, projections[rows], size, region) for rows in row_chunks(projections)]
    return Slabs(*(torch.cat(field) for field in zip(*parts, strict=True)))


def in_worst_slab(covered: Tensor, projection: Tensor, choose: Tensor, delta: float) -> Tensor:
    """Which of all rows lie in the slab that is worst on the rows `choose`."""
    slab = worst_slabs(covered[choose], projection[None, choose], delta)
    return (projection > slab.low) & (projection <= slab.high)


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
    stop_cost = (suspects.above * alpha.numerator).masked_fill_(first_inside == 0, _NEVER)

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
    cuts = _cuts(ordered)

    def fails(count: Tensor) -> Tensor:
        missed = (suspects.hardness < count).long()
        misses = torch.zeros_like(cuts, dtype=torch.int64).scatter_add_(1, suspects.above, missed).cumsum_(dim=1)
        return _largest_excess(misses, cuts, size, "slab", alpha.numerator, alpha.denominator)[0] > 0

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


def tolerated_misses_(
    hardest: Tensor, projections: Tensor, alpha: float, delta: float, region: Region, at_most: int | None = None
) -> Tensor:
    """For each direction, how many of the `hardest` rows may be missed with every slab still covered at 1 - alpha.

    The score of the next row is the threshold. Counts above `at_most` are cut off, which saves their search.
    `projections` is sorted in place.
    """
    at_most = len(hardest) - 1 if at_most is None else at_most
    values = projections.index_select(1, hardest[: at_most + 1])
    ordered, size = sort_rows_(projections), ceil_share(delta, projections.shape[1])
    rate = as_fraction(alpha).limit_denominator(10**9)
    return torch.cat(
        [_tolerated(values[rows], ordered[rows], rate, size, region, at_most) for rows in row_chunks(values)]
    )


def _checked_projections(projections: Any, rows: Tensor) -> Tensor:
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
    matrix = _checked_projections(projections, covered)
    delta, region = check_fraction("delta", delta, one=True), check_choice("region", region, REGIONS)
    return worst_slabs(covered.bool(), torch.atleast_2d(matrix), delta, region).coverage.view(matrix.shape[:-1])


def worst_slab_threshold(
    scores: Any, projections: Any, alpha: float, delta: float = 0.1, *, region: Region = "slab"
) -> Tensor:
    """The smallest threshold that covers `1 - alpha` of every slab with a share `delta` of the rows.

    `scores` has shape (n,); `projections` has shape (n,) or (k, n), and the result () or (k,).

    >>> worst_slab_threshold(torch.tensor([1.0, 2.0, 3.0, 6.0, 5.0, 4.0]), torch.arange(6.0), alpha=0.5, delta=0.3)
    tensor(5.)
    """
    scores = as_vector("scores", scores)
    matrix = _checked_projections(projections, scores)
    alpha, delta = check_fraction("alpha", alpha), check_fraction("delta", delta, one=True)
    region, hardest, rows = (
        check_choice("region", region, REGIONS),
        hardest_rows(scores, alpha),
        torch.atleast_2d(matrix),
    )
    tolerated = [
        tolerated_misses_(hardest, rows[part].clone(memory_format=torch.contiguous_format), alpha, delta, region)
        for part in chunks(len(rows), len(scores), PROJECTIONS_PER_CHUNK)
    ]
    return scores[hardest[torch.cat(tolerated)]].view(matrix.shape[:-1])
