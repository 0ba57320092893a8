"""The shift that unlabelled outputs show."""

import math
from typing import Any

import torch
from torch import Tensor
from torchmetrics.utilities import rank_zero_warn

from lightning_robust_cp._checks import TensorLike
from lightning_robust_cp._old_pickles import upgrade_attributes
from lightning_robust_cp._tasks.shapes import UnlabelledOutputs
from lightning_robust_cp.metrics._base import ExactMetric
from lightning_robust_cp.predictor import RobustPredictor, _storage
from lightning_robust_cp.predictor._empty import are_empty, can_miss_by_being_empty, too_many_empty
from lightning_robust_cp.predictor._familiarity import UNFAMILIAR
from lightning_robust_cp.predictor._observation import observe
from lightning_robust_cp.predictor._predictor import calibration_of

_LACKS_EXAMPLES = (
    "This calibration does not record which tokens or pixels share an example, as none before format version 3 does. "
    "So `exceeded` may raise more false alarms than it states. Calibrate again."
)


class ShiftMonitor(ExactMetric):
    """How far unlabelled outputs have moved from the calibration data, in the unit of `predictor.rho`.

    It counts examples in ten bins of difficulty, the number that `RobustPredictor.adapt` uses, so its memory is
    constant. Of an example's tokens or pixels it takes one at random, since they are not independent.
    The value is the divergence between those counts and the calibration's, less what noise alone would give.
    `compute` warns when it clearly exceeds the predictor's rho, and when clearly more than alpha of the sets are empty.

    A model that has become confidently wrong leaves the difficulty as it was. Given embeddings, `unfamiliar` tests
    for that, and `compute` warns of it too. Neither alarm can see a change of the labels alone.

    Args:
        predictor: The predictor whose calibration data is the reference.

    Examples:
        >>> from lightning_robust_cp import calibrate
        >>> logits = torch.linspace(0, 9, 500)[:, None] * torch.tensor([1.0, 0.0])
        >>> monitor = ShiftMonitor(calibrate(logits, torch.zeros(500, dtype=torch.long), rho=0.01))
        >>> monitor.update(logits / 2)
        >>> monitor.exceeded()
        True
    """

    higher_is_better = False
    counts: Tensor
    empty: Tensor
    moments: Tensor
    _in_forward = False

    def __init__(self, predictor: RobustPredictor, **kwargs: object) -> None:
        calibration = calibration_of(predictor)
        histogram = calibration.histogram
        weights = None if calibration.direction is None else calibration.direction.weights.tolist()
        super().__init__((histogram.edges.tolist(), weights), **kwargs)
        self._calibration = calibration
        self.add_state("counts", torch.zeros_like(histogram.counts), dist_reduce_fx="sum")
        self.add_state("empty", torch.tensor(0), dist_reduce_fx="sum")
        if calibration.summary is not None:
            self.add_state("moments", torch.zeros_like(calibration.summary.moments), dist_reduce_fx="sum")

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_calibration": _storage.to_pickled(self._calibration)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = upgrade_attributes(state, "_calibration")
        super().__setstate__(attributes)
        self._calibration = _storage.from_pickled(attributes["_calibration"])
        if "empty" not in attributes:  # it was pickled before format version 3
            self.add_state("empty", self.counts.new_zeros(()), dist_reduce_fx="sum")

    def update(self, preds: Tensor, embeddings: Tensor | None = None, mask: TensorLike | None = None) -> None:
        """Add a batch.

        Args:
            preds: The model's outputs, as the predictor takes them.
            embeddings: Their embeddings (n, d), for `unfamiliar`. A regression score that predicts no spread
                always needs them.
            mask: True or 1 for the tokens or pixels that count, such as an attention mask (n, tokens). Leave out
                what calibration skipped. It may also have one entry for each example.

        Raises:
            ValueError: If a value is unusable, or embeddings are needed and missing.
        """
        calibration = self._calibration
        difficulty, sampled, moments, rows = observe(calibration, preds, embeddings, mask, seen=self.counts.sum())
        if len(sampled) < len(difficulty) and calibration.lacks_examples:
            rank_zero_warn(_LACKS_EXAMPLES)
        if can_miss_by_being_empty(calibration) and len(rows):
            outputs = UnlabelledOutputs(rows, (len(rows),), -1)
            sets = calibration.scorer.sets(calibration.scorer.with_scale(outputs), calibration.rule)
            is_empty = ~sets.any(dim=-1) if calibration.task.has_classes else are_empty(calibration, sets)
            self.empty += (
                (is_empty.reshape(len(rows), -1).sum() / is_empty[0].numel()).round().long().to(self.empty.device)
            )
        self.counts += calibration.histogram.count(sampled).to(self.counts.device)
        if moments is not None:
            self.moments += moments.to(self.moments.device)

    def compute(self) -> Tensor:
        """Return the observed shift, as a scalar. Without any rows it is NaN."""
        observed = math.nan
        if self.counts.any():
            shift = self._calibration.histogram.shift(self.counts, self._calibration.divergence)
            observed = shift.observed
            # `forward` also computes each single batch, which would raise a false alarm every 100 batches.
            if shift.exceeds(self._calibration.rho) and not self._in_forward:
                rank_zero_warn(shift.describe_alarm(self._calibration.rho))
            examples = int(self.counts.sum())
            of_empty_sets = too_many_empty(self._calibration, int(self.empty) / examples, examples)
            if of_empty_sets is not None and not self._in_forward:
                rank_zero_warn(of_empty_sets)
        summary = self._calibration.summary
        if summary is not None and not self._in_forward and summary.is_unfamiliar(self.moments):
            rank_zero_warn(UNFAMILIAR)
        return torch.tensor(observed, dtype=torch.float32, device=self.counts.device)

    def forward(self, preds: Tensor, embeddings: Tensor | None = None, mask: TensorLike | None = None) -> Tensor:
        """Add a batch, and give the shift that this batch alone shows."""
        self._in_forward = True
        try:
            return super().forward(preds, embeddings, mask)
        finally:
            self._in_forward = False

    def exceeded(self) -> bool:
        """Whether the shift exceeds the predictor's rho by more than noise. Every rank must call it."""
        with self.sync_context(should_sync=self.sync_on_compute):
            counts = self.counts.clone()
        if not counts.any():
            return False
        calibration = self._calibration
        return calibration.histogram.shift(counts, calibration.divergence).exceeds(calibration.rho)

    def unfamiliar(self) -> bool:
        """Test whether the embeddings differ from the calibration's by more than chance. Every rank must call it.

        Returns:
            The alarm. Without a shift, at most about 1 look in 100 raises it. With under 20 examples it is False.

        Raises:
            ValueError: If the predictor has no summary of its embeddings, or `update` was given none.
        """
        summary = self._calibration.summary
        if summary is None:
            raise ValueError(
                "This predictor has no summary of its calibration embeddings: it had none, had under 20 examples, or "
                "was stored in format version 1. Calibrate again with `embeddings`."
            )
        with self.sync_context(should_sync=self.sync_on_compute):
            has_rows = bool(self.counts.any())
            moments = self.moments.clone()
        if has_rows and not moments.any():
            raise ValueError("`unfamiliar` tests embeddings. Pass them too: `monitor.update(preds, embeddings)`.")
        return summary.is_unfamiliar(moments)
