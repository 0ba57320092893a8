"""The shift that unlabelled outputs show."""

import math
from typing import Any

import torch
from torch import Tensor
from torchmetrics.utilities import rank_zero_warn

from lightning_robust_cp.functional._density_ratio import Histogram
from lightning_robust_cp.metrics._base import ExactMetric
from lightning_robust_cp.predictor import RobustPredictor


class ShiftMonitor(ExactMetric):
    """How far unlabelled outputs have moved from the calibration data, in the unit of `predictor.rho`.

    It counts rows in ten bins of difficulty, the number that `RobustPredictor.adapt` uses, so its memory is constant.
    The value is the divergence between those counts and the calibration's, less what noise alone would give.
    `compute` warns when it clearly exceeds the predictor's rho. A shift that leaves difficulty alone is invisible.

    >>> from lightning_robust_cp import calibrate
    >>> logits = torch.linspace(0, 9, 500)[:, None] * torch.tensor([1.0, 0.0])
    >>> monitor = ShiftMonitor(calibrate(logits, torch.zeros(500, dtype=torch.long), rho=0.01))
    >>> monitor.update(logits / 2)
    >>> monitor.exceeded()
    True
    """

    higher_is_better = False
    counts: Tensor
    _in_forward = False

    def __init__(self, predictor: RobustPredictor, **kwargs: Any) -> None:
        record = predictor._record
        histogram, weights = Histogram.of(record.reference_difficulty()[0]), getattr(record.direction, "weights", None)
        super().__init__((histogram.edges.tolist(), None if weights is None else weights.tolist()), **kwargs)
        self._record, self._histogram = record, histogram
        self.add_state("counts", torch.zeros_like(histogram.counts), dist_reduce_fx="sum")

    def update(self, preds: Tensor, embeddings: Tensor | None = None) -> None:
        self.counts += self._histogram.count(self._record.difficulty_of(preds, embeddings))

    def compute(self) -> Tensor:
        observed = math.nan
        if self.counts.any():
            shift = self._histogram.shift(self.counts, self._record.divergence)
            observed = shift.observed
            # `forward` also computes each single batch, which would raise a false alarm every 100 batches.
            if shift.exceeds(self._record.rho) and not self._in_forward:
                rank_zero_warn(shift.alarm(self._record.rho))
        return torch.tensor(observed, dtype=torch.float32, device=self.counts.device)

    def forward(self, preds: Tensor, embeddings: Tensor | None = None) -> Tensor:
        """Add a batch, and give the shift that this batch alone shows."""
        self._in_forward = True
        try:
            return super().forward(preds, embeddings)
        finally:
            self._in_forward = False

    def exceeded(self) -> bool:
        """Whether the shift exceeds the predictor's rho by more than noise. Every rank must call it."""
        with self.sync_context(should_sync=self.sync_on_compute):
            counts = self.counts.clone()
        return bool(counts.any()) and self._histogram.shift(counts, self._record.divergence).exceeds(self._record.rho)
