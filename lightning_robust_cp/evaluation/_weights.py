"""How much each row counts in the figures of an evaluation."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._math.groups import draw_by_mass, masses_of
from lightning_robust_cp._tasks.base import Outcome
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.predictor._scored import ScoredShard


def _mean(values: Tensor, weights: Tensor | None) -> float:
    if weights is None:
        return float(values.mean())
    return float((values.cpu().double() * weights).sum() / weights.sum())


class RowWeights(NamedTuple):
    """Each group counts once. A row without a target counts for size, but not for coverage. None means all alike."""

    of_rows: Tensor | None
    of_targets: Tensor | None

    @classmethod
    def of(cls, calibration: Calibration, scored: ScoredShard) -> "RowWeights":
        has_target = scored.shard.gather(calibration.task.has_target(scored.outputs.target).byte()).cpu()
        if scored.groups is not None:
            return cls(masses_of(scored.groups), masses_of(scored.groups, has_target))
        return cls(None, None if has_target.all() else has_target.double())

    def times(self, weights: Tensor) -> "RowWeights":
        """For coverage, with the user's own `weights` on top."""
        relative = weights.cpu().double() / float(weights.max())
        return self._replace(of_targets=relative if self.of_targets is None else relative * self.of_targets)

    def mean(self, values: Tensor) -> float:
        return _mean(values, self.of_rows)

    def coverage(self, outcome: Outcome) -> float:
        return min(_mean(outcome.covered, self.of_targets), 1.0)

    def draw(self, scored: ScoredShard, seed: int) -> Tensor:
        """The places of rows that count alike for coverage, with repeats."""
        device = scored.scores.device
        if self.of_targets is None:
            return torch.arange(scored.shard.total, device=device)
        if scored.groups is None:
            return self.of_targets.nonzero()[:, 0].to(device)
        return draw_by_mass(self.of_targets, scored.groups, seed).to(device)
