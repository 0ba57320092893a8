"""Everything that a calibration keeps, and the thresholds that follow from it."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_robust_cp._checks import (
    CheckedOptions,
    TensorLike,
    as_work_tensor,
    check_finite,
    check_flag,
    check_fraction,
    check_integer,
    option,
)
from lightning_robust_cp._math.density_ratio import Histogram
from lightning_robust_cp._math.directions import Direction
from lightning_robust_cp._math.divergences import NAMED, Divergence
from lightning_robust_cp._math.groups import GroupedScores
from lightning_robust_cp._math.indexed_rows import distinct_rows
from lightning_robust_cp._math.quantiles import coverage_of_order
from lightning_robust_cp._math.tracing import is_traced
from lightning_robust_cp._table_labels import ColumnLabels, check_tables_agree
from lightning_robust_cp._tasks import CLASSIFICATION
from lightning_robust_cp._tasks.base import Ignored, Scorer, SetRule, Task
from lightning_robust_cp._tasks.grouping import BY_EXAMPLE, with_groups
from lightning_robust_cp._tasks.shapes import LabelledOutputs, UnlabelledOutputs, UserRows, embedding_rows
from lightning_robust_cp.predictor._familiarity import EmbeddingSummary


@dataclass(frozen=True)
class SetOptions(CheckedOptions):
    """The options that a calibration keeps as they were given. `calibrate` describes each.

    They are stored under these names, so a new one needs a value for older formats in `_storage`.
    """

    alpha: float = option(check_fraction)
    delta: float = option(check_fraction, one=True)
    confidence: float | None = option(check_fraction, optional=True)
    per_class: bool = option(check_flag)
    non_empty: bool = option(check_flag)
    ignore_index: int | None = option(check_integer, optional=True)
    ignore_nan: bool = option(check_flag)
    per_target: bool = option(check_flag)
    joint: bool = option(check_flag)

    @property
    def ignored(self) -> Ignored:
        return Ignored(self.ignore_index, self.ignore_nan)

    def as_dict(self) -> dict[str, Any]:
        """These options alone, also of a subclass that has more."""
        return {field.name: getattr(self, field.name) for field in fields(SetOptions)}

    def check_suits(self, task: Task) -> None:
        if self.per_class and task != CLASSIFICATION:
            raise ValueError(f"`per_class` is for classification, and this is {task.name}. Leave it out.")


class Cutoffs(NamedTuple):
    """The order of the threshold among the scores, and with `per_class` or `per_target` the threshold of each."""

    order: float
    class_thresholds: Tensor | None


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a predictor knows. Its tensors are on the CPU, and hold a few numbers for each calibration row.

    Attributes:
        scorer: The score, and how outputs are read.
        options: What the sets promise.
        scores: The score of each row, or where the task scores cells, of each cell.
        labels: The class or cell of each score, if the task has such.
        groups: The group of each score, unless each is its own. The cells of a row are a group by default.
        shares: Each cell's share of its row.
        grouping: `"ids"` or `"example"` if the user gave groups.
        difficulty: How hard the model finds each row. NaN where it comes from a direction that overfits the row.
        is_sampled: Marks one row of each example or group, if those have several. The alarms compare with these.
        direction: The worst direction of the embeddings, if there were any.
        summary: What is kept of those embeddings, to tell unfamiliar ones.
        rho: The shift that the sets withstand.
        rho_source: `"fixed"`, `"adapted"`, or the estimator.
        divergence: What rho is measured in.
        class_dim: Where outputs hold their classes, if they had several rows for each example.
        logits_inferred: Whether the outputs were taken for logits without the user saying so.
        column_labels: Those of the arguments that were tables.
        stored_cutoffs: The `cutoffs` of a file, so that sets can be made without a user's own divergence.
    """

    scorer: Scorer
    options: SetOptions
    scores: Tensor
    labels: Tensor | None
    groups: Tensor | None
    shares: Tensor | None
    grouping: str | None
    difficulty: Tensor | None
    is_sampled: Tensor | None
    direction: Direction | None
    summary: EmbeddingSummary | None
    rho: float
    rho_source: str
    divergence: Divergence
    class_dim: int | None
    logits_inferred: bool
    column_labels: ColumnLabels
    stored_cutoffs: Cutoffs | None = None

    @property
    def task(self) -> Task:
        return self.scorer.task

    # Thresholds

    @cached_property
    def grouped(self) -> GroupedScores:
        return GroupedScores(self.scores, self.groups, self.shares)

    def _order_among(self, scores: GroupedScores) -> float:
        return scores.robust_order(self.options.alpha, self.rho, self.divergence, self.options.confidence)

    def by_label(self) -> list[GroupedScores] | None:
        """The scores of each class or target, where each has a threshold of its own."""
        if not (self.options.per_class or self.options.per_target) or self.labels is None:
            return None
        counts = self.labels.bincount(minlength=self.scorer.num_classes).tolist()
        grouped = GroupedScores(self.scores, None if self.grouping is None else self.groups)
        return [grouped.take(index) for index in self.labels.argsort(stable=True).split(counts)]

    @cached_property
    def cutoffs(self) -> Cutoffs:
        if self.stored_cutoffs is not None:
            return self.stored_cutoffs
        by_label = self.by_label()
        class_thresholds = None
        if by_label is not None:
            orders = {n: self._order_among(scores) for n, scores in {scores.n: scores for scores in by_label}.items()}
            class_thresholds = torch.stack([scores.score_at(orders[scores.n]) for scores in by_label])
        return Cutoffs(self._order_among(self.grouped), class_thresholds)

    @cached_property
    def threshold(self) -> float:
        return float(self.grouped.score_at(self.cutoffs.order))

    @cached_property
    def standard_threshold(self) -> float:
        return float(self.grouped.score_at(self.grouped.robust_order(self.options.alpha, 0.0, NAMED["chi2"], None)))

    @cached_property
    def rule(self) -> SetRule:
        class_thresholds = self.cutoffs.class_thresholds
        return SetRule(self.threshold if class_thresholds is None else class_thresholds, self.options.non_empty)

    def with_rho(self, rho: float, source: str | None = None) -> "Calibration":
        return replace(self, rho=rho, rho_source=source or self.rho_source, stored_cutoffs=None)

    def with_options(self, **changes: object) -> "Calibration":
        options = replace(self.options, **changes)  # type: ignore[arg-type]
        options.check_suits(self.task)
        return replace(self, options=options, stored_cutoffs=None)

    def standard(self) -> "Calibration":
        """Standard split conformal prediction on the same scores."""
        plain = self.with_options(confidence=None, per_class=False).with_rho(0.0)
        # A user's own divergence may be absent, or ask for more even at rho = 0.
        return replace(plain, stored_cutoffs=replace(plain, divergence=NAMED["chi2"]).cutoffs)

    def coverage_bound(self, true_rho: float) -> float:
        """The bound of Theorem 1. With `per_class`, that of the worst class."""
        by_label = self.by_label()
        if by_label is None:
            return coverage_of_order(self.cutoffs.order, self.grouped.n, true_rho, self.divergence)
        sizes = {scores.n: scores for scores in by_label}
        return min(coverage_of_order(self._order_among(sizes[n]), n, true_rho, self.divergence) for n in sizes)

    # New rows

    def check_preds(self, preds: Tensor, rows: UserRows) -> None:
        """Refuse unlabelled rows that would get wrong sets. With `ignore_nan`, a NaN forecast just gets NaN bounds."""
        if self.options.ignore_nan and not self.task.has_classes:
            preds = preds.masked_fill(preds.isnan(), 1)
        self.scorer.check_preds(preds, self.logits_inferred, rows)

    def read_unlabelled(self, preds: TensorLike, embeddings: TensorLike | None) -> UnlabelledOutputs:
        """Checked rows, ready for their sets. A traced graph checks no values."""
        outputs = self.scorer.read(as_work_tensor("preds", preds), self.class_dim)
        if not self.scorer.needs_embeddings:
            embeddings = None
        if embeddings is not None:
            matrix = embedding_rows(embeddings, outputs.lead, outputs.class_dim, outputs.preds.device)
            outputs = outputs._replace(embeddings=matrix)
        if not is_traced():
            check_tables_agree(self.column_labels, preds=preds, embeddings=embeddings)
            self.check_preds(outputs.preds, UserRows(outputs.lead[0]))
            if outputs.embeddings is not None:
                check_finite("embeddings", distinct_rows(outputs.embeddings))
        return self.scorer.with_scale(outputs)

    def read_labelled(
        self, preds: TensorLike, target: TensorLike, embeddings: TensorLike | None, groups: object = None
    ) -> tuple[LabelledOutputs, Tensor]:
        """The rows of a user's outputs that count, not yet checked, and their indices."""
        check_tables_agree(self.column_labels, preds=preds, target=target, embeddings=embeddings, groups=groups)
        outputs = self.task.read(as_work_tensor("preds", preds), target, embeddings, self.class_dim)
        if groups is None and self.grouping == BY_EXAMPLE:
            groups = BY_EXAMPLE
        return self.task.drop_unlabelled(with_groups(outputs, groups), self.options.ignored)

    # What deployment rows are compared with

    def known_difficulty(self) -> Tensor:
        """`difficulty`, or an error that says how to get one."""
        if self.difficulty is None:
            raise ValueError(
                "This calibration cannot tell hard rows from easy ones without labels. Calibrate with `embeddings`, "
                "or with a score that predicts a spread ('normalized' or 'cqr')."
            )
        return self.difficulty

    @property
    def lacks_examples(self) -> bool:
        """Whether its rows were tokens or pixels, and it does not know which of them are independent."""
        return self.class_dim is not None and self.is_sampled is None and self.grouping is None

    @cached_property
    def histogram(self) -> Histogram:
        """Of the difficulty of independent rows."""
        difficulty = self.known_difficulty()
        if self.is_sampled is not None:
            difficulty = difficulty[self.is_sampled]
        return Histogram.of(difficulty[~difficulty.isnan()])
