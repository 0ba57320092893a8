"""From scores, their masses and a level to a threshold. Every calibrated threshold comes from here.

A *pool* is the scores that share a threshold: all of them, or those of one class, target or stratum. Rows, groups,
labels and weights differ only in their masses. The work is in numpy, whose small operations are far cheaper to call.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lightning_robust_cp._math.devices import kth_smallest

MASS_ROUNDING = 1e-12  # of a sum of masses, relative to the total


class _Sorted(NamedTuple):
    """The scores by pool, and ascending within each. The first two arrays end in a spare entry."""

    scores: np.ndarray
    mass_up_to: np.ndarray  # of each score and those before it in its pool
    starts: np.ndarray  # of each pool, and then the end of the last
    totals: np.ndarray


def _running_sums(masses: np.ndarray, pools: np.ndarray, longest: int) -> np.ndarray:
    """Within each pool, by doubling. One sum over all would lose a light pool's digits beside a heavy one."""
    sums = masses.copy()
    reach = 1
    while reach < longest:
        sums[reach:] += sums[:-reach] * (pools[reach:] == pools[:-reach])
        reach *= 2
    return sums


@dataclass(frozen=True, eq=False)
class Pools:
    """`masses` (n,) are float64, and None gives each score the mass 1. `of_scores` (n,) numbers each score's pool."""

    scores: Tensor
    masses: Tensor | None = None
    of_scores: Tensor | None = None
    count: int = 1

    @cached_property
    def _sorted(self) -> _Sorted:
        scores = self.scores.cpu().double().numpy()
        order = scores.argsort()
        pools = np.zeros(len(scores), dtype=np.int64)
        if self.of_scores is not None:
            pools = self.of_scores.cpu().numpy()
            order = order[pools[order].astype(np.min_scalar_type(self.count)).argsort(kind="stable")]
            pools = pools[order]
        sizes = np.bincount(pools, minlength=self.count)
        starts = np.append(0, sizes.cumsum())
        if self.masses is None:
            sums = np.arange(1.0, len(scores) + 1) - starts[pools]
        else:
            sums = _running_sums(self.masses.cpu().numpy()[order], pools, sizes.max())
        sums = np.append(sums, 0)
        return _Sorted(np.append(scores[order], math.inf), sums, starts, sums[starts[1:] - 1] * (sizes > 0))

    def _first_at_least(self, values: np.ndarray, wanted: np.ndarray, pool: ArrayLike) -> np.ndarray:
        """For each `wanted` number, the first place in its pool whose value reaches it, or else the pool's end."""
        if self.count == 1:
            return np.asarray(values[:-1].searchsorted(wanted))
        starts = self._sorted.starts
        low = starts[:-1][np.asarray(pool)]
        high = starts[1:][np.asarray(pool)]
        for _ in range(max(int(np.diff(starts).max()).bit_length(), 1)):
            middle = (low + high) // 2
            is_below = (values[middle] < wanted) & (low < high)
            low = np.where(is_below, middle + 1, low)
            high = np.where(is_below, high, middle)
        return low

    def threshold_at(self, level: ArrayLike, new_mass: ArrayLike = 1.0, pool: ArrayLike = 0) -> Tensor:
        """The smallest score of a `pool` with a share `level` of its mass at or below it. The arguments broadcast.

        The mass includes that of the new row, whose score is not known and so counts as infinite. Hence the threshold
        is infinite if the scores alone do not reach the level.
        """
        is_plain = self.masses is None and self.of_scores is None
        total = np.asarray(len(self.scores) if is_plain else self._sorted.totals[np.asarray(pool)])
        needed = (np.asarray(level) - MASS_ROUNDING) * (total + new_mass)
        is_reached = (needed <= total) & (total > 0) & (np.asarray(level) < 1)
        if is_plain and needed.ndim == 0:  # this needs no sort, and stays on the device
            if is_reached:
                return kth_smallest(self.scores, max(math.ceil(needed), 1))
            return self.scores.new_full((), math.inf, dtype=None if self.scores.is_floating_point() else torch.float32)
        place = self._first_at_least(self._sorted.mass_up_to, needed, pool)
        return torch.from_numpy(np.where(is_reached, self._sorted.scores[place], math.inf))

    def place_of(self, values: np.ndarray, pool: ArrayLike = 0) -> np.ndarray:
        """The number of scores in earlier pools, plus the number below each value in its own."""
        return self._first_at_least(self._sorted.scores, values, pool)

    def share_from(self, values: np.ndarray, new_mass: ArrayLike = 1.0, pool: ArrayLike = 0) -> np.ndarray:
        """The share of a pool's mass, with the new row's, at or above each value. This undoes `threshold_at`."""
        _, mass_up_to, starts, totals = self._sorted
        place = self.place_of(values, pool)
        below = mass_up_to[place - 1] * (place > starts[np.asarray(pool)])
        total = totals[np.asarray(pool)]
        return np.where(total > 0, (total - below + new_mass) / np.maximum(total + new_mass, math.ulp(0)), 1.0)
