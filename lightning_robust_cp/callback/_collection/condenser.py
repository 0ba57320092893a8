"""Scores each batch as it comes, once an epoch's logits would be too many to keep."""

from collections.abc import Mapping

import torch
from torch import Tensor

from lightning_robust_cp._math.devices import on_work_device
from lightning_robust_cp._math.indexed_rows import Matrix, dense
from lightning_robust_cp._math.numerics import chunks, no_autocast
from lightning_robust_cp._math.random import Stream
from lightning_robust_cp._tasks.base import Task
from lightning_robust_cp._tasks.classification import Classification, ClassScorer, looks_like_probabilities
from lightning_robust_cp._tasks.condensed import FEWEST_CLASSES
from lightning_robust_cp._tasks.shapes import LabelledOutputs
from lightning_robust_cp.calibration._options import CalibrationOptions
from lightning_robust_cp.callback._capture.take.embeddings import predictions_as_covariates
from lightning_robust_cp.callback._collection.loaders import ROW_BITS, SKIPPED

MOST_KEPT_BYTES = 2**29  # of logits, over all ranks


class Condenser:
    """`layout` is None until condensing starts. Then it is the columns, and whether they are probabilities."""

    def __init__(self, calibrating: CalibrationOptions) -> None:
        self.layout: tuple[int, bool] | None = None
        self._calibrating = calibrating

    @property
    def scorer(self) -> ClassScorer | None:
        if self.layout is None:
            return None
        score = self._calibrating.score or ClassScorer.task.default_score()
        return ClassScorer(score, *self.layout, self._calibrating.seed)

    def start_if_needed(self, task: Task, keys: Tensor, preds: Matrix, rows: float) -> bool:
        """Whether condensing starts with this batch, given how many `rows` all ranks would keep."""
        # A threshold for each class needs every class's score.
        if self.layout is not None or not isinstance(task, Classification) or self._calibrating.per_class:
            return False
        if preds.shape[1] < FEWEST_CLASSES or rows * preds.shape[1] * preds.dtype.itemsize <= MOST_KEPT_BYTES:
            return False
        counted = (keys != SKIPPED).nonzero()[:, 0]
        if len(counted) == 0 or not preds.dtype.is_floating_point:
            return False
        declared = self._calibrating.probabilities
        self.layout = (preds.shape[1], looks_like_probabilities(preds[counted[:8]]) if declared is None else declared)
        return True

    def condense(self, batch: Mapping[str, Matrix]) -> Mapping[str, Matrix]:
        """The rows that count, with condensed `preds`. Without embeddings they get `covariates` in their place."""
        scorer = self.scorer
        if scorer is None:
            return batch
        counted = (dense(batch["keys"]) != SKIPPED).nonzero()[:, 0]
        # In parts, so that the logits are never copied whole.
        parts = chunks(len(counted), scorer.columns, 2**22 if counted.is_cpu else 2**25)
        done = [_condensed(scorer, batch, counted[part]) for part in parts]
        return {name: torch.cat([columns[name] for columns in done]) for name in done[0]}


def _condensed(scorer: ClassScorer, batch: Mapping[str, Matrix], rows: Tensor) -> dict[str, Tensor]:
    columns = {name: on_work_device(column[rows]) for name, column in batch.items()}
    preds = columns["preds"]
    if "embeddings" not in columns:
        columns["covariates"] = predictions_as_covariates(preds)
    # A row's place among those of all ranks is not known yet, so its key gives its draw.
    noise = scorer.noise(columns["keys"], Stream.CONDENSED)
    outputs = LabelledOutputs(preds, columns["target"], positions=columns["keys"] >> ROW_BITS)
    with no_autocast(preds.device):
        return {**columns, "preds": scorer.condense(outputs, noise)}
