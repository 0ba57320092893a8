"""Everything that a calibration keeps, and the thresholds that follow from it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lightning_robust_cp._core.rows import columns_last, embedding_rows
from lightning_robust_cp._core.scorer import Scorer
from lightning_robust_cp._core.values import check_preds
from lightning_robust_cp.functional._checks import as_tensor, check_finite
from lightning_robust_cp.functional._directions import Direction
from lightning_robust_cp.functional._divergences import NAMED, Divergence
from lightning_robust_cp.functional._numerics import to_exact
from lightning_robust_cp.functional._quantiles import (
    coverage_of_rank,
    robust_rank,
    score_of_rank,
    standard_rank,
    too_few_rows,
)


@dataclass(frozen=True, eq=False)
class Record:
    """A calibration. Its tensors are on the CPU, and hold a few numbers for each row.

    `rank` and `class_thresholds` are kept, not derived, so that sets can be made without a user's own divergence.
    `difficulty` is NaN for rows on which it comes from a direction that overfits them.
    """

    scorer: Scorer
    scores: Tensor
    labels: Tensor | None
    difficulty: Tensor | None
    direction: Direction | None
    alpha: float
    rho: float
    rho_source: str
    divergence: Divergence
    delta: float
    confidence: float | None
    non_empty: bool
    ignore_index: int | None
    class_dim: int | None
    logits_inferred: bool
    rank: int
    class_thresholds: Tensor | None

    @classmethod
    def derive(cls, *, per_class: bool, **fields: Any) -> "Record":
        """A record whose thresholds follow from its other fields."""
        scores, labels = fields["scores"], fields["labels"]

        def rank_among(n: int) -> int:
            return robust_rank(n, fields["alpha"], fields["rho"], fields["divergence"], fields["confidence"])

        class_thresholds = None
        if per_class:
            counts = labels.bincount(minlength=fields["scorer"].num_classes).tolist()
            ranks = {count: rank_among(count) for count in set(counts)}
            groups = scores[labels.argsort()].split(counts)
            class_thresholds = torch.stack([score_of_rank(group, ranks[len(group)]) for group in groups])
        return cls(**fields, rank=rank_among(len(scores)), class_thresholds=class_thresholds)

    def changed(self, **changes: Any) -> "Record":
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        del fields["rank"], fields["class_thresholds"]
        return self.derive(**{"per_class": self.per_class, **fields, **changes})

    def standard(self) -> "Record":
        """Standard split conformal prediction on the same scores."""
        plain = self.changed(rho=0.0, divergence=NAMED["chi2"], confidence=None, per_class=False)
        return replace(plain, divergence=self.divergence)

    @property
    def per_class(self) -> bool:
        return self.class_thresholds is not None

    @cached_property
    def threshold(self) -> float:
        return float(score_of_rank(self.scores, self.rank))

    @cached_property
    def standard_threshold(self) -> float:
        return float(score_of_rank(self.scores, standard_rank(len(self.scores), self.alpha)))

    def cut(self, device: torch.device) -> float | Tensor:
        """What the scores of all labels are compared with."""
        return self.threshold if self.class_thresholds is None else to_exact(self.class_thresholds, device)

    def coverage_bound(self, true_rho: float) -> float:
        if self.class_thresholds is None or self.labels is None:
            return coverage_of_rank(self.rank, len(self.scores), true_rho, self.divergence)
        counts = set(self.labels.bincount().tolist())
        ranks = {n: robust_rank(n, self.alpha, self.rho, self.divergence, self.confidence) for n in counts}
        return min(coverage_of_rank(rank, n, true_rho, self.divergence) for n, rank in ranks.items())

    def why_infinite(self) -> str | None:
        """What the user must be told if some labels are in every set."""
        if self.rho == math.inf:
            return "rho is infinite, so every set holds everything."
        if self.rank > len(self.scores):
            return too_few_rows(len(self.scores), self.alpha, self.rho, self.divergence, self.confidence)
        if self.threshold == math.inf:
            return (
                "The threshold is infinite, so every set holds everything: too many calibration targets have an "
                "infinite score. Check for `-inf` logits or zero probabilities on true labels."
            )
        if self.class_thresholds is not None and (rare := int(self.class_thresholds.isinf().sum())):
            return (
                f"{rare} of {len(self.class_thresholds)} classes have too few calibration rows for a threshold of "
                "their own, so they are in every set. Add rows of those classes, raise alpha or lower rho."
            )
        return None

    def unlabelled(self, preds: Any) -> tuple[Tensor, tuple[int, ...], int]:
        """Checked rows of outputs, their leading shape, and the dimension that held their columns."""
        arranged, dim = columns_last(torch.atleast_1d(as_tensor("preds", preds)), self.scorer.columns, self.class_dim)
        rows = arranged.flatten(0, -2)
        if not torch.compiler.is_compiling():
            check_preds(rows, self.scorer, self.logits_inferred)
        return rows, tuple(arranged.shape[:-1]), dim

    def difficulty_of(self, preds: Any, embeddings: Any) -> Tensor:
        """For unlabelled outputs, the number that `difficulty` holds for the calibration rows."""
        rows, lead, dim = self.unlabelled(preds)
        difficulty = self.scorer.difficulty(rows)
        if difficulty is not None:
            return difficulty
        if embeddings is None or self.direction is None:
            self.reference_difficulty()  # raises its own advice if it was the calibration that had no embeddings
            raise ValueError(
                "This regression score predicts no spread, so a shift shows only in the embeddings. Pass `embeddings`."
            )
        matrix = embedding_rows(embeddings, lead, dim, rows.device)
        check_finite("embeddings", matrix)
        return self.direction(matrix)

    def reference_difficulty(self) -> tuple[Tensor, Tensor]:
        """The difficulty and the score of the calibration rows that deployment rows can be compared with."""
        if self.difficulty is None:
            raise ValueError(
                "This calibration cannot tell hard rows from easy ones without labels. Calibrate with `embeddings`, "
                "or with a score that predicts a spread ('normalized' or 'cqr')."
            )
        known = ~self.difficulty.isnan()
        return self.difficulty[known], self.scores[known]
