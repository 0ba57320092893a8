"""Divides the calibration scores among the strata and labels that each get a threshold of their own."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_robust_cp._math.divergences import Divergence, level_before_shift
from lightning_robust_cp._math.groups import GroupedScores
from lightning_robust_cp._math.numerics import chunks
from lightning_robust_cp._math.pools import Pools
from lightning_robust_cp._tasks.strata import StratumNames


class Pooling(NamedTuple):
    """A pool for each stratum and label, numbered line by line. Without strata or labels, there is one of each.

    Attributes:
        units: The scores, with the groups that count once in each pool.
        pools: Their weights are divided by the largest, which so gives a new row without a weight the mass 1.
        sizes: The number of rows or groups (strata, labels).
        largest_weight: None without weights.
    """

    units: GroupedScores
    pools: Pools
    sizes: Tensor
    largest_weight: float | None

    @classmethod
    def of(
        cls,
        units: GroupedScores,
        labels: Tensor | None,
        label_count: int,
        strata: Tensor | None,
        names: StratumNames | None,
        weights: Tensor | None,
    ) -> "Pooling":
        of_scores = torch.zeros_like(units.scores, dtype=torch.int64) if labels is None else labels
        if strata is not None and names is not None:
            of_scores = of_scores + label_count * torch.searchsorted(strata.new_tensor(list(names)), strata)
        largest = None if weights is None else float(weights.max())
        relative = None if weights is None else weights / weights.max()
        pools, sizes = units.in_pools(of_scores, label_count * max(len(names or ()), 1), relative)
        return cls(units, pools, sizes.view(-1, label_count), largest)

    @property
    def numbers(self) -> np.ndarray:
        """Of the pools (strata, labels)."""
        return np.arange(self.pools.count).reshape(self.sizes.shape)

    def scores_of(self, pool: int) -> GroupedScores:
        assert self.pools.of_scores is not None
        return self.units.take(self.pools.of_scores == pool)

    def levels(self, alpha: float, rho: float, divergence: Divergence, confidence: float | None) -> Tensor:
        """The share of each pool's mass (strata, labels) that its threshold must reach."""
        if self.largest_weight is not None:
            return torch.full_like(self.sizes, level_before_shift(1 - alpha, rho, divergence), dtype=torch.float64)
        sizes, which = self.sizes.unique(return_inverse=True)
        levels = [self.units.order_among(n, alpha, rho, divergence, confidence) / (n + 1) for n in sizes.tolist()]
        return torch.tensor(levels, dtype=torch.float64, device="cpu")[which]

    def thresholds(self, levels: Tensor) -> Tensor:
        """(strata, labels), for a new row without a weight."""
        return self.pools.threshold_at(levels.numpy(), 1.0, self.numbers)

    def new_masses(self, weights: Tensor) -> np.ndarray:
        """(rows, 1), from the weights of new rows."""
        assert self.largest_weight is not None
        return (weights.cpu().double() / self.largest_weight).clamp_(max=1e300).numpy()[:, None]

    def thresholds_of_rows(self, levels: Tensor, lines: Tensor, weights: Tensor) -> Tensor:
        """(rows, labels), for new rows with these weights in the strata of those `lines`."""
        masses = self.new_masses(weights)
        thresholds = levels.new_empty(len(lines), levels.shape[1])
        for part in chunks(len(lines), levels.shape[1], 2**17):
            own = lines[part].numpy()
            thresholds[part] = self.pools.threshold_at(levels.numpy()[own], masses[part], self.numbers[own])
        return thresholds
