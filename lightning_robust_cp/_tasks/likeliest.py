"""Scores that grow with a label's rank, from the likeliest few labels of each row instead of a sort of all.

The arithmetic is that of the full sort, so the results are the same. A row that the few do not decide is reported.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp.scores import APS

COUNT = 24
FEWEST_CLASSES = 128  # with fewer, a full sort is as quick
_ROUNDING = 1e-9


class Likeliest(NamedTuple):
    """The `labels` (n, COUNT) in order, their `scores`, and which of them are likelier than every label left out."""

    labels: Tensor
    scores: Tensor
    is_settled: Tensor

    @classmethod
    def of(cls, score: APS, labels: Tensor, log_probs: Tensor, noise: Tensor) -> "Likeliest":
        """From the likeliest `labels` in ascending order of their numbers, which is how ties are ranked."""
        ordered, order = log_probs.sort(dim=1, descending=True, stable=True)
        is_settled = ordered > ordered[:, -1:]
        return cls(labels.gather(1, order), score.of_ordered(ordered, noise), is_settled)

    def scores_of(self, target: Tensor) -> tuple[Tensor, Tensor]:
        """The score (n, 1) of each row's `target` (n, 1), and the rows in which it is not known."""
        is_target = (self.labels == target) & self.is_settled
        scores = torch.where(is_target, self.scores, 0).sum(dim=1, keepdim=True)
        return scores, ~is_target.any(dim=1)

    def write_sets(self, threshold: float, out: Tensor) -> Tensor:
        """Fill `out` with the sets, and give the rows whose set may reach further."""
        out.zero_().scatter_(1, self.labels, self.scores <= threshold)
        return self.may_reach_further(threshold)

    def may_reach_further(self, threshold: float) -> Tensor:
        return ~(self.is_settled | (self.scores > threshold + _ROUNDING)).all(dim=1)
