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
from lightning_robust_cp._math.divergences import NAMED, Divergence, coverage_after_shift
from lightning_robust_cp._math.groups import GroupedScores
from lightning_robust_cp._math.indexed_rows import distinct_rows
from lightning_robust_cp._math.quantiles import coverage_of_order
from lightning_robust_cp._math.tracing import is_traced
from lightning_robust_cp._table_labels import ColumnLabels, check_tables_agree
from lightning_robust_cp._tasks import CLASSIFICATION
from lightning_robust_cp._tasks.base import Ignored, Scorer, SetRule, Task
from lightning_robust_cp._tasks.grouping import BY_EXAMPLE, with_groups
from lightning_robust_cp._tasks.shapes import LabelledOutputs, UnlabelledOutputs, UserRows, embedding_rows
from lightning_robust_cp._tasks.strata import StratumNames, check_weights, with_strata_and_weights
from lightning_robust_cp.predictor._familiarity import EmbeddingSummary
from lightning_robust_cp.predictor._pooling import Pooling
from lightning_robust_cp.predictor._threshold_table import ThresholdTable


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

    def check_suits_weights(self, has_weights: bool) -> None:
        if has_weights and self.confidence is not None:
            raise ValueError(
                "`confidence` needs rows that count alike, so it does not support `weights`. Leave it out."
            )


class Cutoffs(NamedTuple):
    """All that the divergence has a say in.

    Attributes:
        order: That of the threshold among all scores.
        class_thresholds: With `per_class` or `per_target`, the threshold of each. None where there are `levels`.
        levels: With strata or weights, the share of the mass that each pool's threshold must reach.
    """

    order: float
    class_thresholds: Tensor | None
    levels: Tensor | None = None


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
        strata: The number of each score's stratum, if the user gave strata.
        stratum_names: Those of the calibration rows' strata, by ascending number.
        weights: The weight of each score's row, if the user gave weights.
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
    strata: Tensor | None = None
    stratum_names: StratumNames | None = None
    weights: Tensor | None = None
    stored_cutoffs: Cutoffs | None = None

    @property
    def task(self) -> Task:
        return self.scorer.task

    # Thresholds

    @cached_property
    def grouped(self) -> GroupedScores:
        return GroupedScores(self.scores, self.groups, self.shares)

    @property
    def is_by_label(self) -> bool:
        """Whether each class or target has a threshold of its own."""
        return (self.options.per_class or self.options.per_target) and self.labels is not None

    @cached_property
    def pooling(self) -> Pooling:
        if not self.is_by_label:
            return Pooling.of(self.grouped, None, 1, self.strata, self.stratum_names, self.weights)
        units = GroupedScores(self.scores, None if self.grouping is None else self.groups)
        return Pooling.of(units, self.labels, self.scorer.num_classes, self.strata, self.stratum_names, self.weights)

    @cached_property
    def cutoffs(self) -> Cutoffs:
        if self.stored_cutoffs is not None:
            return self.stored_cutoffs
        asked = (self.options.alpha, self.rho, self.divergence, self.options.confidence)
        order = self.grouped.robust_order(*asked)
        if self.strata is not None or self.weights is not None:
            return Cutoffs(order, None, self.pooling.levels(*asked))
        return Cutoffs(order, self.pooling.thresholds(self.pooling.levels(*asked))[0] if self.is_by_label else None)

    @cached_property
    def table(self) -> ThresholdTable:
        order, class_thresholds, levels = self.cutoffs
        if levels is not None:
            values = self.pooling.thresholds(levels)
        else:
            values = (self.grouped.score_at(order) if class_thresholds is None else class_thresholds).reshape(1, -1)
        return ThresholdTable.of(values, self.stratum_names, self.is_by_label, self.options.non_empty)

    @property
    def rule(self) -> SetRule:
        """For a row with no weight, and no stratum that is known."""
        return self.table.rule

    def rule_for(self, outputs: LabelledOutputs | UnlabelledOutputs) -> SetRule:
        levels = self.cutoffs.levels
        if outputs.weights is None or self.weights is None or levels is None:
            return self.table.rule_for(outputs.strata)
        lines = self.lines_of(outputs)
        own = self.pooling.thresholds_of_rows(levels, lines.clamp(max=len(levels) - 1), outputs.weights)
        is_unseen = lines[:, None] == len(levels)
        return SetRule(torch.where(is_unseen, self.table.values[-1], own), self.options.non_empty)

    def lines_of(self, outputs: LabelledOutputs | UnlabelledOutputs) -> Tensor:
        """Each row's line in the `table`, on the CPU."""
        if outputs.strata is None:
            return torch.zeros(len(outputs.preds), dtype=torch.int64, device="cpu")
        return self.table.lines_of(outputs.strata.cpu())

    @cached_property
    def threshold(self) -> float:
        threshold = self.rule.threshold
        return float(self.grouped.score_at(self.cutoffs.order)) if isinstance(threshold, Tensor) else threshold

    @cached_property
    def standard_threshold(self) -> float:
        return float(self.grouped.score_at(self.grouped.robust_order(self.options.alpha, 0.0, NAMED["chi2"], None)))

    def with_rho(self, rho: float, source: str | None = None) -> "Calibration":
        changed = replace(self, rho=rho, rho_source=source or self.rho_source, stored_cutoffs=None)
        vars(changed).update({name: vars(self)[name] for name in ("grouped", "pooling") if name in vars(self)})
        return changed  # which need not sort the scores again

    def with_options(self, **changes: object) -> "Calibration":
        options = replace(self.options, **changes)  # type: ignore[arg-type]
        options.check_suits(self.task)
        options.check_suits_weights(self.weights is not None)
        return replace(self, options=options, stored_cutoffs=None)

    def without_shift(self) -> "Calibration":
        """Standard split conformal prediction on the same scores, strata and weights."""
        plain = self.with_options(confidence=None, per_class=False).with_rho(0.0)
        # A user's own divergence may be absent, or ask for more even at rho = 0.
        return replace(plain, stored_cutoffs=replace(plain, divergence=NAMED["chi2"]).cutoffs)

    def standard(self) -> "Calibration":
        """Standard split conformal prediction on the same scores alone."""
        return replace(self, strata=None, stratum_names=None, weights=None).without_shift()

    def coverage_bound(self, true_rho: float) -> float:
        """The bound of Theorem 1, for the worst class, target or stratum."""
        order, _, levels = self.cutoffs
        if levels is None and not self.is_by_label:
            return coverage_of_order(order, self.grouped.n, true_rho, self.divergence)
        if levels is None:
            levels = self.pooling.levels(self.options.alpha, self.rho, self.divergence, self.options.confidence)
        level = float(levels.min())
        return 1.0 if level >= 1 else coverage_after_shift(level, true_rho, self.divergence)

    # New rows

    def check_preds(self, preds: Tensor, rows: UserRows) -> None:
        """Refuse unlabelled rows that would get wrong sets. With `ignore_nan`, a NaN forecast just gets NaN bounds."""
        if self.options.ignore_nan and not self.task.has_classes:
            preds = preds.masked_fill(preds.isnan(), 1)
        self.scorer.check_preds(preds, self.logits_inferred, rows)

    def check_has_strata(self, strata: object) -> None:
        if strata is None and self.strata is not None:
            raise ValueError(
                "This predictor has a threshold for each stratum, so it needs each row's. Pass `strata=`, or give the "
                "callback a `strata_key`."
            )

    def check_takes(self, strata: object, weights: object) -> None:
        """Refuse what would be ignored, or is missing."""
        self.check_has_strata(strata)
        for name, given, own in (("strata", strata, self.strata), ("weights", weights, self.weights)):
            if given is not None and own is None:
                raise ValueError(
                    f"This predictor was calibrated without `{name}`. Leave them out, or calibrate with them."
                )
        if not is_traced():
            return
        if weights is not None:
            raise ValueError("A traced or exported graph cannot take `weights`. Without them, the largest stands in.")
        are_whole = all(name in (str(number), "False", "True") for number, name in (self.stratum_names or {}).items())
        if strata is not None and not (are_whole and isinstance(strata, Tensor) and not strata.is_floating_point()):
            raise ValueError("A traced or exported graph takes `strata` as integers. Calibrate with integer ids too.")

    def read_unlabelled(
        self, preds: TensorLike, embeddings: TensorLike | None, strata: object = None, weights: object = None
    ) -> UnlabelledOutputs:
        """Checked rows, ready for their sets. A traced graph checks no values."""
        outputs = self.scorer.read(as_work_tensor("preds", preds), self.class_dim)
        outputs = with_strata_and_weights(outputs, strata, weights)
        if not self.scorer.needs_embeddings:
            embeddings = None
        if embeddings is not None:
            matrix = embedding_rows(embeddings, outputs.lead, outputs.class_dim, outputs.preds.device)
            outputs = outputs._replace(embeddings=matrix)
        if not is_traced():
            check_tables_agree(self.column_labels, preds=preds, embeddings=embeddings, strata=strata, weights=weights)
            self.check_preds(outputs.preds, UserRows(outputs.lead[0]))
            check_weights(outputs.weights)
            if outputs.embeddings is not None:
                check_finite("embeddings", distinct_rows(outputs.embeddings))
        return self.scorer.with_scale(outputs)

    def read_labelled(
        self,
        preds: TensorLike,
        target: TensorLike,
        embeddings: TensorLike | None,
        groups: object = None,
        strata: object = None,
        weights: object = None,
    ) -> tuple[LabelledOutputs, Tensor]:
        """The rows of a user's outputs that count, not yet checked, and their indices."""
        per_row = {"embeddings": embeddings, "groups": groups, "strata": strata, "weights": weights}
        check_tables_agree(self.column_labels, preds=preds, target=target, **per_row)
        outputs = self.task.read(as_work_tensor("preds", preds), target, embeddings, self.class_dim)
        if groups is None and self.grouping == BY_EXAMPLE:
            groups = BY_EXAMPLE
        outputs = with_strata_and_weights(with_groups(outputs, groups), strata, weights)
        return self.task.drop_unlabelled(outputs, self.options.ignored)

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
