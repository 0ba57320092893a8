"""Scores that come in groups, such as the slices of a patient (Lee, Barber and Willett 2023).

Each group has mass 1, shared among its scores. The groups are exchangeable where their rows are not, so n in every
finite-sample correction is the number of groups, and the *order* of a threshold is the mass at or below it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._math import quantiles
from lightning_robust_cp._math.devices import running_sum, sums_by
from lightning_robust_cp._math.divergences import Divergence
from lightning_robust_cp._math.pools import Pools
from lightning_robust_cp._math.random import Stream, first_halves, hashed, uniform

_MOST_DRAWS = 20_000


def masses_of(groups: Tensor, shares: Tensor | None = None) -> Tensor:
    """The mass of each row, on the CPU. Within a group it is proportional to `shares`, or equal."""
    groups = groups.cpu().long()
    shares = torch.ones_like(groups, dtype=torch.float64) if shares is None else shares.cpu().double()
    totals = sums_by(groups, shares)[groups]
    return torch.where(totals > 0, shares / totals, 0.0)


class CoverageByKind(NamedTuple):
    """The `kinds` that occur, in order. For each, its `coverage`, and the `counts` of rows or groups behind that."""

    kinds: Tensor
    coverage: Tensor
    counts: Tensor


def coverage_by_kind(kinds: Tensor, covered: Tensor, groups: Tensor | None) -> CoverageByKind:
    """Within each kind, such as a class, each of the `groups` counts once. The result is on the CPU."""
    present, which, counts = kinds.cpu().unique(return_inverse=True, return_counts=True)
    covered = covered.cpu().double()
    if groups is not None:
        pairs, pair_of_row = (groups.cpu() * len(present) + which).unique(return_inverse=True)
        covered = sums_by(pair_of_row, covered) / pair_of_row.bincount()
        which = pairs % len(present)
        counts = which.bincount()
    return CoverageByKind(present, sums_by(which, covered) / counts, counts)


def draw_by_mass(masses: Tensor, groups: Tensor, seed: int, draws_each: int | None = None) -> Tensor:
    """Ascending indices, with repeats, among which each group has equally many. Plain shares of them are weighted."""
    groups = groups.cpu().long()
    present = masses.nonzero()[:, 0]
    count = len(groups[present].unique())
    if count == 0:
        return present
    draws_each = draws_each or max(1, min(len(present), _MOST_DRAWS) // count)
    shuffled = present[hashed(present, seed, Stream.EXAMPLE_ROW).argsort()]
    by_group = shuffled[groups[shuffled].argsort(stable=True)]
    # Evenly spaced points on the line of cumulative mass, from a random start in each group.
    draws = torch.arange(count * draws_each, device="cpu")
    points = (draws + uniform(draws // draws_each, seed, Stream.DRAWS)) / draws_each
    chosen = torch.searchsorted(running_sum(masses[by_group]), points).clamp_(max=len(by_group) - 1)
    return by_group[chosen].sort().values


def lowest_of_each(groups: Tensor, priority: Tensor) -> Tensor:
    """A mask of the row of each group whose `priority` is lowest. Groups are numbers from 0, and priorities differ."""
    lowest = priority.new_empty(int(groups.max()) + 1 if len(groups) else 0)
    lowest.scatter_reduce_(0, groups, priority, "amin", include_self=False)
    return priority == lowest[groups]


def first_halves_of(
    n: int, groups: Tensor | None, seeds: Sequence[int], device: torch.device, count: int | None = None
) -> Tensor:
    """For each seed, a mask of half of n rows, or of the rows of half of the `count` groups, numbered from 0."""
    if groups is None:
        return first_halves(n, seeds, torch.arange(n, device=device))
    return first_halves(int(groups.max()) + 1 if count is None else count, seeds, groups.to(device))


def first_half_of(n: int, groups: Tensor | None, seed: int, device: torch.device) -> Tensor:
    return first_halves_of(n, groups, [seed], device)[0]


@dataclass(frozen=True, eq=False)
class GroupedScores:
    """Scores with the group of each. Without `groups`, each is its own, and orders are integers."""

    scores: Tensor
    groups: Tensor | None = None
    shares: Tensor | None = None

    @cached_property
    def n(self) -> int:
        return len(self.scores) if self.groups is None else len(self.groups.unique())

    @cached_property
    def masses(self) -> Tensor | None:
        """The mass of each score, on the CPU. None if each has the mass 1."""
        return None if self.groups is None else masses_of(self.groups, self.shares)

    @cached_property
    def _as_one_pool(self) -> Pools:
        return Pools(self.scores.cpu(), self.masses)

    def take(self, index: Tensor) -> "GroupedScores":
        groups = None if self.groups is None else self.groups[index]
        shares = None if self.shares is None else self.shares[index]
        return GroupedScores(self.scores[index], groups, shares)

    def in_pools(self, pools: Tensor, count: int, weights: Tensor | None) -> tuple[Pools, Tensor]:
        """Divided among `count` pools, with each one's n. A group counts once in each pool, times its weight."""
        if self.groups is None:
            return Pools(self.scores, weights, pools, count), pools.bincount(minlength=count)
        pairs, pair_of_score = (self.groups * count + pools).unique(return_inverse=True)
        masses = masses_of(pair_of_score, self.shares)
        weighted = masses if weights is None else masses * weights
        return Pools(self.scores, weighted, pools, count), (pairs % count).bincount(minlength=count)

    def order_among(self, n: int, alpha: float, rho: float, divergence: Divergence, confidence: float | None) -> float:
        """The mass that the threshold of n such rows or groups must reach. Beyond n, it is infinite."""
        order_of = quantiles.robust_order if self.groups is None else quantiles.robust_mass
        return order_of(n, alpha, rho, divergence, confidence)

    def robust_order(self, alpha: float, rho: float, divergence: Divergence, confidence: float | None) -> float:
        return self.order_among(self.n, alpha, rho, divergence, confidence)

    def score_at(self, order: float) -> Tensor:
        """The smallest score with that mass at or below it, or infinity if there is none."""
        return self._as_one_pool.threshold_at(order / (self.n + 1))

    def rho_for(self, threshold: float, alpha: float, divergence: Divergence) -> float:
        """The largest shift under which `threshold` covers 1 - alpha."""
        is_covered = self.scores.cpu().double() <= threshold
        mass = is_covered.sum() if self.masses is None else self.masses[is_covered].sum()
        return quantiles.rho_for_order(min(float(mass), self.n), self.n, alpha, divergence)
