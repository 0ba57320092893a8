"""Regression with several targets: `per_target` covers each of them, and `joint` all at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_robust_cp._checks import TensorLike, TooFewRows, as_tensor
from lightning_robust_cp._distributed import RowShard
from lightning_robust_cp._math.numerics import to_exact
from lightning_robust_cp._math.tracing import is_traced
from lightning_robust_cp._tasks.base import Outcome, ScoredRows, Scorer, SetRule, Task, exact_copy
from lightning_robust_cp._tasks.cells import CellScorer, CellTask, share_of
from lightning_robust_cp._tasks.regression import MISSING_TARGETS, IntervalScorer, Regression, is_within
from lightning_robust_cp._tasks.shapes import (
    LabelledOutputs,
    Outputs,
    UnlabelledOutputs,
    UserRows,
    columns_last,
    same_order_of_entries,
)
from lightning_robust_cp.scores._registry import Score

_MOST_WRITTEN_TARGETS = 4
_SMALLEST_SCALE = 1e-30


def _first_few(texts: list[str]) -> str:
    more = [f"and {len(texts) - _MOST_WRITTEN_TARGETS} more"] if len(texts) > _MOST_WRITTEN_TARGETS else []
    return ", ".join(texts[:_MOST_WRITTEN_TARGETS] + more)


class PerTarget(CellTask, Regression):
    """Outputs are (n, k), or (n, k, columns) for a score that needs several. Sets are bounds (n, k, 2)."""

    @property
    def cells(self) -> Task:
        return Regression()

    def scorer(self, score: Score, columns: int, probabilities: bool, seed: int) -> Scorer:
        return PerTargetScorer(score, columns, probabilities, seed)

    def check_set_targets(self, sets: Tensor, target: Tensor | None) -> None:
        if target is not None:
            _check_cells(target)
            sets = sets.reshape(*target.shape, 2)[~target.isnan()]
        self.cells.check_set_targets(sets, None)

    def covers_cells(self, sets: Tensor, target: Tensor) -> Tensor:
        return is_within(sets.reshape(*target.shape, 2), target)

    def sizes(self, sets: Tensor, target: Tensor | None) -> Tensor:
        """The mean width of a row's intervals that have a target."""
        widths = self.cells.sizes(sets.reshape(-1, 2), None)
        if target is None:
            return widths
        is_missing = target.isnan()
        return widths.view(target.shape).masked_fill_(is_missing, 0).sum(dim=1) / (~is_missing).sum(dim=1)

    def covers(self, sets: Tensor, target: Tensor, counted: Tensor) -> Tensor:
        return share_of(self.covers_cells(sets, target), ~target.isnan()) * counted

    def write_target(self, target: list[float], class_names: Sequence[str] | None) -> str:  # type: ignore[override]
        return _first_few([self.cells.write_target(value, None) for value in target])

    def write_set(self, members: list[list[float]], class_names: Sequence[str] | None) -> str:  # type: ignore[override]
        return _first_few([self.cells.write_set(bounds, None) for bounds in members])


class Joint(PerTarget):
    """As `PerTarget`, but a row is covered only if all its targets are."""

    def scorer(self, score: Score, columns: int, probabilities: bool, seed: int) -> Scorer:
        return JointScorer(score, columns, probabilities, seed)

    def covers(self, sets: Tensor, target: Tensor, counted: Tensor) -> Tensor:
        return (self.covers_cells(sets, target) | target.isnan()).all(dim=1) & counted


def _check_cells(target: Tensor) -> None:
    if target.isinf().any():
        raise ValueError(MISSING_TARGETS)


@dataclass(frozen=True)
class PerTargetScorer(CellScorer):
    """Each target is calibrated on its own scores. `learned` holds the number of `targets`, and their `shape`."""

    task = PerTarget()

    @property
    def num_classes(self) -> int:
        return self.learned["targets"]

    @property
    def promise(self) -> str:
        return "Each target's interval contains the true value for at least {level} of new examples"

    @property
    def _of_a_cell(self) -> IntervalScorer:
        return IntervalScorer(self.score, self.columns // self.num_classes, False, self.seed)

    def _as_cells(self, preds: Tensor) -> Tensor:
        return preds.reshape(-1, self._of_a_cell.columns)

    def settled(self, outputs: LabelledOutputs, shard: RowShard) -> Scorer:
        scorer = replace(self, learned={"targets": outputs.target.shape[1], "shape": list(outputs.cell_shape)})
        cells = outputs._replace(preds=scorer._as_cells(outputs.preds))
        return replace(scorer, score=scorer._of_a_cell.settled(cells, shard).score)

    def read(self, preds: TensorLike, class_dim: int | None) -> UnlabelledOutputs:
        values = torch.atleast_1d(as_tensor("preds", preds))
        arranged, _ = columns_last(values, self._of_a_cell.columns, class_dim or -1)
        if math.prod(arranged.shape[1:]) != self.columns:
            raise ValueError(
                f"`preds` must hold {self.num_classes} targets for each example, as in calibration, got "
                f"{tuple(values.shape)}. Pass the same model's outputs, with a batch dimension."
            )
        self._check_arrangement(arranged.shape[1:-1])
        matrix = arranged.reshape(values.shape[0], self.columns)
        return UnlabelledOutputs(matrix, (values.shape[0],), -1, shape=tuple(arranged.shape[:-1]))

    def _check_arrangement(self, shape: Sequence[int]) -> None:
        calibrated = self.learned.get("shape")
        if calibrated and shape and not is_traced() and not same_order_of_entries(calibrated, shape):
            raise ValueError(
                f"The targets of an example had the shape {tuple(calibrated)} in calibration, and now have "
                f"{tuple(shape)}. Give `preds` the same axes, in the same order."
            )

    def check_columns(self, outputs: LabelledOutputs) -> None:
        super().check_columns(outputs)
        self._check_arrangement(outputs.cell_shape)

    def check_target(self, target: Tensor) -> None:
        _check_cells(target)
        self._of_a_cell.check_target(target.nan_to_num())

    def check_preds(self, preds: Tensor, logits_inferred: bool, rows: UserRows) -> None:
        self._of_a_cell.check_preds(self._as_cells(preds), logits_inferred, rows)

    def _cell_scores(self, outputs: LabelledOutputs) -> Tensor:
        """(n, k), with NaN where the target is missing."""
        preds = self._as_cells(self.preds_that_count(outputs))
        cells = LabelledOutputs(preds, outputs.target.nan_to_num().reshape(-1))
        scores = self._of_a_cell.scores(cells, cells.target).scores.view(outputs.target.shape)
        return scores.masked_fill_(outputs.target.isnan(), math.nan)

    def _scores(self, outputs: LabelledOutputs, noise: Tensor) -> ScoredRows:
        rows, labels = (~outputs.target.isnan()).nonzero().unbind(1)
        return ScoredRows(self._cell_scores(outputs)[rows, labels], self.difficulty(outputs.preds), labels, rows)

    def difficulty(self, preds: Tensor) -> Tensor | None:
        spread = self._of_a_cell.difficulty(self._as_cells(preds))
        return None if spread is None else spread.view(-1, self.num_classes).nanmean(dim=1)

    def _bounds(self, outputs: LabelledOutputs | UnlabelledOutputs, rule: SetRule) -> Tensor:
        preds = outputs.preds
        threshold = rule.threshold_at(slice(None), preds.device)
        thresholds = threshold * exact_copy(torch.ones_like(preds[:, : self.num_classes]))
        scale = None if outputs.scale is None else outputs.scale.reshape(-1)
        cells = LabelledOutputs(self._as_cells(preds), thresholds, scale=scale)
        bounds = self._of_a_cell.bounds(cells, SetRule(thresholds.reshape(-1, 1), rule.non_empty))
        return bounds.view(-1, self.num_classes, 2)

    def sets(self, outputs: UnlabelledOutputs, rule: SetRule) -> Tensor:
        return self._bounds(outputs, rule).reshape(*outputs.shape, 2)

    def covered_cells(self, outputs: LabelledOutputs, rule: SetRule) -> Tensor:
        return is_within(self._bounds(outputs, rule), outputs.target)

    def outcomes(self, outputs: LabelledOutputs, noise: Tensor, scores: Tensor, rules: list[SetRule]) -> list[Outcome]:
        target = outputs.target
        found = []
        for rule in rules:
            bounds = self._bounds(outputs, rule)
            covered = self.task.covers(bounds, target, self.task.has_target(target))
            measured = self._of_a_cell.measured(bounds.view(-1, 2), self._as_cells(outputs.preds))
            is_empty = (bounds[..., 0] > bounds[..., 1]) & ~target.isnan()
            found.append(Outcome(covered, self.task.sizes(measured, target), is_empty.any(dim=1)))
        return found

    def examples(
        self, outputs: LabelledOutputs, noise: Tensor, rule: SetRule
    ) -> list[tuple[list[float], list[list[float]]]]:
        return list(zip(outputs.target.tolist(), self._bounds(outputs, rule).tolist(), strict=True))


def _group_means(scores: Tensor, groups: Tensor, shard: RowShard) -> tuple[Tensor, Tensor]:
    """Each group's mean score for each target, NaN if it has none. Also gives the line of each of our rows."""
    distinct, lines = shard.gather(groups).unique(return_inverse=True)
    own_lines = lines[shard.places]

    def sums(values: Tensor) -> Tensor:
        return shard.processes.sum(scores.new_zeros(len(distinct), scores.shape[1]).index_add_(0, own_lines, values))

    return sums(scores.nan_to_num(0)) / sums(to_exact(~scores.isnan())), own_lines


@dataclass(frozen=True)
class JointScorer(PerTargetScorer):
    """A row's score is the largest of its targets', each divided by the mean score of that target: `learned["scales"]`.

    A calibration row's own scores are left out of those means, but it still counts in their divisor. That can only
    raise its score above what it would be if the new row had entered the means too. With the new row in them, all
    rows are exchangeable, so the coverage is exact without setting any rows aside. With groups, each group
    enters the means once, and is left out whole.
    """

    task = Joint()
    scores_cells = False

    @property
    def promise(self) -> str:
        return "The intervals contain the true values of all targets at once for at least {level} of new examples"

    def _cell_scores(self, outputs: LabelledOutputs) -> Tensor:
        return super()._cell_scores(outputs).clamp_(min=0)  # the argument above needs scores of one sign

    def learn(self, outputs: LabelledOutputs, shard: RowShard) -> tuple[Scorer, LabelledOutputs]:
        scores = self._cell_scores(outputs)
        if outputs.groups is None:
            own = scores
            totals = shard.processes.sum(scores.nansum(dim=0))
            counts = shard.processes.sum((~scores.isnan()).sum(dim=0))
        else:
            means, groups = _group_means(scores, outputs.groups, shard)
            own = means[groups]
            totals = means.nansum(dim=0)
            counts = (~means.isnan()).sum(dim=0)
        if not counts.all():
            raise TooFewRows(f"Target {int(counts.argmin())} is missing in every row. Pass rows that have it.")
        scales = (totals / counts).clamp(min=_SMALLEST_SCALE)
        left_out = ((totals - own.nan_to_num(0)) / counts).clamp_(min=_SMALLEST_SCALE)
        return replace(self, learned={**self.learned, "scales": scales.cpu()}), outputs._replace(scale=left_out)

    def with_scale(self, outputs: Outputs) -> Outputs:
        if outputs.scale is not None:
            return outputs
        scales = to_exact(self.learned["scales"], outputs.preds.device)
        return outputs._replace(scale=scales.expand(outputs.preds.shape[0], -1))

    def _scores(self, outputs: LabelledOutputs, noise: Tensor) -> ScoredRows:
        assert outputs.scale is not None
        scaled = self._cell_scores(outputs).nan_to_num_(0) / outputs.scale
        return ScoredRows(scaled.amax(dim=1), self.difficulty(outputs.preds))
