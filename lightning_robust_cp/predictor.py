"""The calibrated predictor."""

import os
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from lightning_robust_cp._core import adaptation, storage
from lightning_robust_cp._core.record import Record
from lightning_robust_cp._core.rows import labelled_rows
from lightning_robust_cp._core.values import check_rows
from lightning_robust_cp.functional._checks import check_flag, check_fraction, check_non_negative
from lightning_robust_cp.functional._divergences import DivergenceLike
from lightning_robust_cp.scores._registry import Score, Task, describe_score

__all__ = ["RobustPredictor"]

_UNCHANGED: Any = ...


class RobustPredictor(nn.Module):
    """Turns a model's outputs into prediction sets. Get one from `calibrate`, `callback.predictor` or `load`.

    It has no parameters or buffers: it runs on the device of its input, and `.half()` never rounds its threshold.
    """

    def __init__(self, record: Record) -> None:
        super().__init__()
        if not isinstance(record, Record):
            raise TypeError("Make a RobustPredictor with `calibrate(...)` or `RobustPredictor.load(path)`.")
        self._use(record)

    def _use(self, record: Record) -> None:
        # Computed now, because a traced `forward` must find a plain number.
        self._record, self._threshold = record, record.threshold

    @property
    def threshold(self) -> float:
        """The largest score that a set admits, unless there are `class_thresholds`."""
        return self._threshold

    @property
    def standard_threshold(self) -> float:
        """The threshold of standard split conformal prediction on the same scores."""
        return self._record.standard_threshold

    @property
    def class_thresholds(self) -> Tensor | None:
        """With `per_class=True`, the threshold of each class."""
        thresholds = self._record.class_thresholds
        return None if thresholds is None else thresholds.clone()

    @property
    def rho(self) -> float:
        """The size of the shift that the sets withstand."""
        return self._record.rho

    @property
    def alpha(self) -> float:
        """The share of targets that the sets may miss."""
        return self._record.alpha

    @property
    def task(self) -> Task:
        """`"classification"` or `"regression"`."""
        return self._record.scorer.task

    @property
    def calibration_scores(self) -> Tensor:
        """The score of each calibration row."""
        return self._record.scores.clone()

    def forward(self, preds: Any) -> Tensor:
        """Sets as booleans (n, classes), or for regression the lower and upper bounds (n, 2).

        Per-token and per-pixel outputs keep their layout. An interval whose lower bound is the larger is empty.
        """
        record = self._record
        scorer, (rows, lead, dim) = record.scorer, record.unlabelled(preds)
        if scorer.task == "regression":
            bounds = scorer.intervals(rows, self._threshold, record.non_empty)
            return bounds.to(torch.promote_types(rows.dtype, torch.float32)).reshape(*lead, 2)
        cut = self._threshold if record.class_thresholds is None else record.cut(rows.device)
        sets = scorer.sets(rows, cut, record.non_empty)
        return sets.reshape(*lead, scorer.num_classes).movedim(-1, dim)

    def scores(self, preds: Any, target: Any) -> Tensor:
        """The score (n,) of each labelled row, such as `coverage_sensitivity` takes."""
        record = self._record
        rows = labelled_rows(preds, target, None, self.task, record.class_dim, record.ignore_index)
        check_rows(rows, record.scorer, record.logits_inferred)
        return record.scorer.scores(rows.preds, rows.target, record.scorer.noise_from_content(rows.preds))[0]

    def adapt(self, preds: Any, embeddings: Any = None, *, residual_rho: float | None = None) -> "RobustPredictor":
        """A new predictor whose rho fits these unlabelled deployment outputs.

        It assumes that rows which look equally hard to the model are as hard in deployment as in calibration. It
        cannot see changed labels on unchanged inputs, or a model that has become confidently wrong.

        Args:
            preds: The model's outputs on deployment data: at least 100 rows, better 1000.
            embeddings: Their embeddings. Only a regression score that predicts no spread needs them.
            residual_rho: A further shift to withstand, beyond what the outputs show.
        """
        residual_rho = None if residual_rho is None else check_non_negative("residual_rho", residual_rho)
        difficulty = self._record.difficulty_of(preds, embeddings)
        if len(difficulty) == 0:
            raise ValueError("`preds` has no rows. Pass the model's outputs on deployment data.")
        record, notes = adaptation.adapt(self._record, difficulty, residual_rho)
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return predictor_of(record)

    def with_options(
        self,
        *,
        alpha: float = _UNCHANGED,
        rho: float = _UNCHANGED,
        confidence: float | None = _UNCHANGED,
        per_class: bool = _UNCHANGED,
        non_empty: bool = _UNCHANGED,
    ) -> "RobustPredictor":
        """A new predictor from the stored scores, with some options of `calibrate` changed.

        An estimated rho keeps its value: it is not estimated again for a new alpha.
        """
        changes: dict[str, Any] = {}
        if alpha is not _UNCHANGED:
            changes["alpha"] = check_fraction("alpha", alpha)
        if rho is not _UNCHANGED:
            changes.update(rho=check_non_negative("rho", rho), rho_source="fixed")
        if confidence is not _UNCHANGED:
            changes["confidence"] = None if confidence is None else check_fraction("confidence", confidence)
        for name, flag in (("per_class", per_class), ("non_empty", non_empty)):
            if flag is not _UNCHANGED:
                changes[name] = check_flag(name, flag)
        if changes.get("per_class") and self.task == "regression":
            raise ValueError("`per_class` is for classification, and this predictor is for regression.")
        record = self._record.changed(**changes)
        return predictor_of(record)

    def coverage_bound(self, true_rho: float) -> float:
        """The mean coverage that is left if the true shift is `true_rho`. With `per_class`, that of the worst class."""
        return self._record.coverage_bound(check_non_negative("true_rho", true_rho))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the predictor to a file, atomically."""
        storage.write(storage.to_state(self._record), path)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        prefix: str | None = None,
        score: Score | None = None,
        divergence: DivergenceLike | None = None,
        weights_only: bool = True,
    ) -> "RobustPredictor":
        """Open a file from `save`, or the calibration in a Lightning checkpoint if it fits the weights there.

        Args:
            path: The file.
            prefix: Which callback's calibration to take, if the checkpoint holds several.
            score: Your own score, if the calibration used one. Code is never stored.
            divergence: Your own divergence, likewise. Sets can be made without it.
            weights_only: Set it to False for a checkpoint that you trust and that holds other Python objects.
        """
        return cls(storage.from_state(storage.read(path, prefix, weights_only)["predictor"], score, divergence))

    def get_extra_state(self) -> dict[str, Any]:
        return storage.to_state(self._record)

    def set_extra_state(self, state: Any) -> None:
        self._use(storage.from_state(state, self._record.scorer.score, self._record.divergence))

    def extra_repr(self) -> str:
        record = self._record
        return (
            f"alpha={self.alpha:g}, rho={self.rho:.4g}, divergence={record.divergence.name!r}, "
            f"score={describe_score(record.scorer.score)['name']!r}, threshold={self.threshold:.4g}, "
            f"rows={len(record.scores)}"
        )


def predictor_of(record: Record) -> RobustPredictor:
    """For a public function that has just made `record`: its caller is warned of an infinite threshold."""
    if (message := record.why_infinite()) is not None:
        warnings.warn(message, stacklevel=3)
    return RobustPredictor(record)
