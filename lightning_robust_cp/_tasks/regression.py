"""Regression: a set is an interval, and covers if the target lies in it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_robust_cp._checks import BadOutputs, TensorLike
from lightning_robust_cp._distributed import RowShard
from lightning_robust_cp._math.numerics import to_exact
from lightning_robust_cp._math.rounding import cast_outwards, past_ties
from lightning_robust_cp._math.tracing import is_traced
from lightning_robust_cp._tasks.base import Outcome, ScoredRows, Scorer, SetRule, Task, exact_copy
from lightning_robust_cp._tasks.shapes import (
    Aligned,
    LabelledOutputs,
    UnlabelledOutputs,
    UserRows,
    align_one_target_per_row,
    same_order_of_entries,
)
from lightning_robust_cp.scores import CQR, Absolute, Normalized
from lightning_robust_cp.scores._registry import Score, describe_score
from lightning_robust_cp.scores._regression import Band, Lower, Upper

MISSING_TARGETS = (
    "`target` contains NaN or infinite values. To skip missing targets, write them as NaN and set `ignore_nan=True`."
)


def is_within(bounds: Tensor, target: Tensor) -> Tensor:
    """Whether each target lies between its two bounds, which are the last dimension."""
    lower, upper = to_exact(bounds).unbind(-1)  # beside float32, an integer target would be rounded
    return (lower <= target) & (target <= upper)


class Regression(Task):
    """Outputs are what the score needs for each target: a prediction, perhaps with a scale, or two quantiles."""

    name = "regression"
    has_classes = False
    size_name = "interval width"

    def align(self, preds: Tensor, target: Tensor, class_dim: int | None) -> Aligned | None:
        aligned = align_one_target_per_row(preds, target, class_dim)
        if aligned is None and preds.shape == target.shape:  # each element is a row
            return Aligned(preds[..., None], target, class_dim or -1)
        return aligned

    def takes_score(self, score: object) -> bool:
        return hasattr(score, "interval")

    def default_score(self) -> Score:
        return Absolute()

    def scorer(self, score: Score, columns: int, probabilities: bool, seed: int) -> Scorer:
        return IntervalScorer(score, columns, probabilities, seed)

    def check_sets(self, sets: Tensor, check_values: bool) -> Tensor:
        if sets.ndim < 2 or sets.shape[-1] != 2 or sets.dtype == torch.bool:
            raise ValueError(f"For regression, `sets` must be bounds (n, 2), got {sets.dtype} {tuple(sets.shape)}.")
        return sets

    def sets_as_rows(self, sets: Tensor, class_dim: int | None) -> Tensor:
        return sets.flatten(0, -2)

    def read_sets(
        self, sets: Tensor, target: Tensor, embeddings: TensorLike | None, class_dim: int | None
    ) -> LabelledOutputs:
        target = torch.atleast_1d(target)
        if len(sets) != len(target) or not same_order_of_entries(sets.shape[:-1], target.shape):
            raise ValueError(
                f"`sets` {tuple(sets.shape)} must hold two bounds for each `target` {tuple(target.shape)}. Give them "
                "the target's axes in the same order, and the bounds last."
            )
        return self.read(sets, target.reshape(sets.shape[:-1]), embeddings, -1)

    def check_set_targets(self, sets: Tensor, target: Tensor | None) -> None:
        if target is not None and target.isnan().any():
            raise ValueError(MISSING_TARGETS)
        if sets.isnan().any():
            raise ValueError(
                "`sets` contains NaN. Fix what produced those bounds. If their targets are missing too, pass `target` "
                "and set `ignore_nan=True`."
            )

    def covers(self, sets: Tensor, target: Tensor, counted: Tensor) -> Tensor:
        return is_within(sets, target) & counted

    def sizes(self, sets: Tensor, target: Tensor | None) -> Tensor:
        lower, upper = to_exact(sets).unbind(1)
        return (upper - lower).masked_fill_(upper <= lower, 0)

    def write_target(self, target: float, class_names: Sequence[str] | None) -> str:
        return f"{target:.4g}"

    def write_set(self, members: list[float], class_names: Sequence[str] | None) -> str:
        return f"[{members[0]:.4g}, {members[1]:.4g}]"


def _may_be_labels(target: Tensor, columns: int) -> bool:
    return not target.is_floating_point() and bool(((target >= 0) & (target < columns)).all())


def _with_quantile_columns(score: CQR, preds: Tensor, shard: RowShard) -> CQR:
    """Name the outermost of more than two quantiles. Their order in the model's output is the user's."""
    columns = preds.shape[1]
    if columns > 2:
        totals = shard.processes.sum(to_exact(preds).nan_to_num(0, 0, 0).sum(dim=0))
        lower = int(totals.argmin()) if score.lower is None else score.lower
        upper = columns - 1 - int(totals.flip(0).argmax()) if score.upper is None else score.upper
        score = replace(score, lower=lower, upper=upper)
    for name, column in (("lower", score.lower), ("upper", score.upper)):
        if column is not None and not -columns <= column < columns:
            raise ValueError(f"`CQR({name}={column})` is out of range for {columns} columns. Count from 0.")
    return score


@dataclass(frozen=True)
class IntervalScorer(Scorer):
    """A row's difficulty is its predicted spread, if the score has one."""

    task = Regression()

    def settled(self, outputs: LabelledOutputs, shard: RowShard) -> Scorer:
        score = self.score
        if isinstance(score, CQR) and self.columns > 2 and _may_be_labels(shard.gather(outputs.target), self.columns):
            raise ValueError(
                f"The `score` 'cqr' needs `preds` with the columns of quantiles, but these {self.columns} columns with "
                "their integer targets look like logits with class labels. Use a score for classification, or if they "
                "are quantiles, pass the targets as floats."
            )
        if isinstance(score, CQR) and self.columns >= 2:
            return replace(self, score=_with_quantile_columns(score, outputs.preds, shard))
        needed = getattr(score, "columns", None)
        if needed is not None and len(needed) != self.columns:
            raise ValueError(
                f"The score {describe_score(score)['name']!r} needs `preds` with the columns ({', '.join(needed)}), "
                f"got {self.columns} columns. 'absolute' takes one column, 'normalized' two, and 'cqr' two or more."
            )
        return self

    def check_target(self, target: Tensor) -> None:
        if not target.isfinite().all():
            raise ValueError(MISSING_TARGETS)
        if target.dtype == torch.bfloat16:
            warnings.warn(
                "The regression targets are in bfloat16, which keeps under three digits, so intervals are calibrated "
                "on rounded targets. Keep them in float32: use precision 'bf16-mixed', not 'bf16-true'.",
                stacklevel=2,
            )

    def check_preds(self, preds: Tensor, logits_inferred: bool, rows: UserRows) -> None:
        rows.refuse(~preds.isfinite().all(dim=1), "NaN or infinite values")
        if isinstance(self.score, Normalized) and (self.score.spread(preds) <= 0).any():
            raise BadOutputs(
                "The score 'normalized' needs a positive scale in the second column of `preds`. "
                "Pass a standard deviation, not its logarithm."
            )

    def score_targets(self, preds: Tensor, target: Tensor, scale: Tensor | None) -> Tensor:
        scores = exact_copy(self.score(exact_copy(preds), exact_copy(target)))
        if scores.ndim != 1 or (not is_traced() and scores.shape != target.shape):
            raise ValueError(f"`score` must return shape {tuple(target.shape)}, got {tuple(scores.shape)}.")
        return scores if scale is None else scores / scale

    def _scores(self, outputs: LabelledOutputs, noise: Tensor) -> ScoredRows:
        scores = self.score_targets(outputs.preds, outputs.target, outputs.scale)
        return ScoredRows(scores, self.difficulty(outputs.preds))

    def difficulty(self, preds: Tensor) -> Tensor | None:
        if not hasattr(self.score, "spread"):
            return None
        return exact_copy(self.score.spread(exact_copy(preds)))

    def _thresholds(self, outputs: LabelledOutputs | UnlabelledOutputs, rule: SetRule) -> float | Tensor:
        """One for all rows, or one for each."""
        threshold = rule.threshold_at(slice(None), outputs.preds.device)
        return threshold[:, 0] if isinstance(threshold, Tensor) and threshold.ndim else threshold

    def _intervals(self, preds: Tensor, threshold: float | Tensor) -> Tensor:
        if not isinstance(threshold, Tensor) or threshold.ndim == 0 or isinstance(self.score, Band):
            return self.score.interval(preds, threshold)
        # A user's own score is promised a single number.
        bounds = preds.new_empty(len(preds), 2)
        for value in threshold.unique():
            bounds[threshold == value] = self.score.interval(preds[threshold == value], float(value)).to(bounds.dtype)
        return bounds

    def bounds(self, outputs: LabelledOutputs | UnlabelledOutputs, rule: SetRule) -> Tensor:
        """(n, 2), as a user gets them. They hold every target whose score is within the threshold."""
        preds = outputs.preds
        threshold = self._thresholds(outputs, rule)
        scaled = threshold if outputs.scale is None else threshold * outputs.scale
        exact = to_exact(self._intervals(exact_copy(preds), scaled))
        magnitude = to_exact(preds).abs().sum(dim=1)
        dtype = torch.promote_types(preds.dtype, torch.float32)

        def admits(target: Tensor) -> Tensor:
            return self.score_targets(preds, target, outputs.scale) <= threshold

        lower = cast_outwards(past_ties(exact[:, 0], -1, admits, magnitude), -1, dtype)
        upper = cast_outwards(past_ties(exact[:, 1], 1, admits, magnitude), 1, dtype)
        bounds = torch.stack([lower, upper], dim=1)
        if not rule.non_empty:
            return bounds
        middle = exact.mean(dim=1, keepdim=True).to(dtype)
        return torch.where((lower > upper)[:, None], middle, bounds)

    def sets(self, outputs: UnlabelledOutputs, rule: SetRule) -> Tensor:
        return self.bounds(outputs, rule).reshape(*outputs.lead, 2)

    def measured(self, bounds: Tensor, preds: Tensor) -> Tensor:
        """The bounds (n, 2) whose width is a set's size. With one side open, the prediction stands in for that."""
        if not isinstance(self.score, Upper | Lower):
            return bounds
        finite_side = bounds[:, 1 if isinstance(self.score, Upper) else 0]
        return torch.stack([to_exact(preds[:, 0]), to_exact(finite_side)], dim=1).sort(dim=1).values

    def outcomes(self, outputs: LabelledOutputs, noise: Tensor, scores: Tensor, rules: list[SetRule]) -> list[Outcome]:
        found = []
        for rule in rules:
            bounds = self.bounds(outputs, rule)
            is_empty = bounds[:, 0] > bounds[:, 1]
            size = self.task.sizes(self.measured(bounds, outputs.preds), None)
            found.append(Outcome(is_within(bounds, outputs.target), size, is_empty))
        return found

    def examples(self, outputs: LabelledOutputs, noise: Tensor, rule: SetRule) -> list[tuple[float, list[float]]]:
        return list(zip(outputs.target.tolist(), self.bounds(outputs, rule).tolist(), strict=True))
