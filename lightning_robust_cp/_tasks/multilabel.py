"""Multi-label classification and binary masks: a set covers the share of an example's true labels that it holds.

This is conformal risk control (Angelopoulos et al. 2024). Each true label gets a score, and an example's labels share
its mass, so the weighted coverage of the scores is the mean recall. Recall lies in [0, 1], and of all such losses with
one mean the two-valued one fares worst under a shift. So the level g^-1(1 - alpha) of Proposition 1 is valid for it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_robust_cp._checks import TensorLike, as_tensor
from lightning_robust_cp._distributed import Processes
from lightning_robust_cp._math.numerics import in_chunks, map_chunks
from lightning_robust_cp._math.random import Stream, hashed
from lightning_robust_cp._math.tracing import is_traced
from lightning_robust_cp._tasks.base import (
    Outcome,
    ScoredRows,
    Scorer,
    SetRule,
    Task,
    exact_copy,
)
from lightning_robust_cp._tasks.cells import CellScorer, CellTask, share_of
from lightning_robust_cp._tasks.classification import Classification, looks_like_probabilities
from lightning_robust_cp._tasks.shapes import Aligned, LabelledOutputs, UnlabelledOutputs, UserRows, as_matrix
from lightning_robust_cp.scores import LAC, NLL
from lightning_robust_cp.scores._registry import Score

# A random part of an example's true labels has the same expected recall as all, and keeps a mask's calibration small.
_MOST_SCORED_LABELS = 1024
_MOST_SHOWN_LABELS = 50
_MASKS = 1  # the `class_dim` of masks, whose size may change from call to call


def _within_0_and_1(preds: Tensor) -> bool:
    return looks_like_probabilities(preds.reshape(-1, 1))


class BinaryCells(Classification):
    """Reads each label of a multi-label output as a row with two classes."""

    @property
    def whole(self) -> Task:
        return Multilabel()

    def align(self, preds: Tensor, target: Tensor, class_dim: int | None) -> Aligned | None:
        if preds.squeeze().shape != target.squeeze().shape:
            return None
        return Aligned(preds[..., None], target, _MASKS if preds.ndim > 2 else None)


class Multilabel(CellTask):
    """Outputs are a logit or a probability for each label, and targets are 0 or 1 in the same shape."""

    name = "multilabel"
    has_classes = True
    size_name = "set size"
    target_name = "a true label"

    @property
    def cells(self) -> Task:
        return BinaryCells()

    def align(self, preds: Tensor, target: Tensor, class_dim: int | None) -> Aligned | None:
        return self.cells.align(preds, target, class_dim)

    def filler(self, probabilities: bool) -> float:
        return 0.0 if probabilities else -math.inf

    def takes_score(self, score: object) -> bool:
        return type(score) in (NLL, LAC)

    def default_score(self) -> Score:
        return NLL()

    def scorer(self, score: Score, columns: int, probabilities: bool, seed: int) -> Scorer:
        return LabelScorer(score, columns, probabilities, seed)

    def are_probabilities(self, preds: Tensor, declared: bool | None, processes: Processes) -> bool:
        if not preds.is_floating_point():
            raise ValueError(f"`preds` must be logits or probabilities, got {preds.dtype}. Do not threshold them.")
        if declared is not None:
            return declared
        # A NaN may be in a cell without a target, and says nothing.
        return all(processes.share(all(_within_0_and_1(preds[part].nan_to_num(0)) for part in in_chunks(preds))))

    def check_sets(self, sets: Tensor, check_values: bool) -> Tensor:
        return self.cells.check_sets(sets, check_values)

    def sets_as_rows(self, sets: Tensor, class_dim: int | None) -> Tensor:
        return as_matrix(sets)

    def read_sets(
        self, sets: Tensor, target: Tensor, embeddings: TensorLike | None, class_dim: int | None
    ) -> LabelledOutputs:
        return self.read(sets, target, embeddings, None)

    def check_set_targets(self, sets: Tensor, target: Tensor | None) -> None:
        if target is not None:
            _check_binary(target)

    def covers_cells(self, sets: Tensor, target: Tensor) -> Tensor:
        return sets

    def covers(self, sets: Tensor, target: Tensor, counted: Tensor) -> Tensor:
        return share_of(sets, target == 1) * counted

    def has_target(self, target: Tensor) -> Tensor:
        """An example without a true label has no recall, so it counts for set size alone."""
        return (target == 1).any(dim=1)

    def sizes(self, sets: Tensor, target: Tensor | None) -> Tensor:
        return sets.sum(dim=1)

    def write_target(self, target: list[int] | str, class_names: Sequence[str] | None) -> str:
        return self.write_set(target, class_names)

    def write_set(self, members: list[int] | str, class_names: Sequence[str] | None) -> str:
        return members if isinstance(members, str) else self.cells.write_set(members, class_names)


def _check_binary(target: Tensor) -> None:
    if not ((target == 0) | (target == 1) | target.isnan()).all():
        raise ValueError(
            "For `task='multilabel'`, `target` must hold only 0 and 1. To skip missing labels, set `ignore_nan=True` "
            "if they are NaN, or else `ignore_index`."
        )


def _listed(is_member: Tensor) -> list[int] | str:
    count = int(is_member.sum())
    return is_member.nonzero()[:, 0].tolist() if count <= _MOST_SHOWN_LABELS else f"{count} labels"


@dataclass(frozen=True)
class LabelScorer(CellScorer):
    """A row's difficulty is the mean over its labels of minus the log of the likelier answer's probability."""

    task = Multilabel()

    @property
    def num_classes(self) -> int:
        return self.columns

    @property
    def promise(self) -> str:
        return "On average over new examples that have a true label, the sets contain at least {level} of those labels"

    def read(self, preds: TensorLike, class_dim: int | None) -> UnlabelledOutputs:
        values = torch.atleast_1d(as_tensor("preds", preds))
        matrix = as_matrix(values)
        if not (class_dim == _MASKS and values.ndim > 2):
            self._check_width(matrix.shape[1])
        return UnlabelledOutputs(matrix, (values.shape[0],), -1, shape=tuple(values.shape))

    def check_columns(self, outputs: LabelledOutputs) -> None:
        if outputs.class_dim != _MASKS:
            self._check_width(outputs.preds.shape[1])

    def _check_width(self, width: int) -> None:
        if width != self.columns:
            raise ValueError(f"`preds` must have shape (n, {self.columns}), as in calibration, got {width} labels.")

    def check_target(self, target: Tensor) -> None:
        _check_binary(target)

    def check_preds(self, preds: Tensor, logits_inferred: bool, rows: UserRows) -> None:
        rows.refuse(preds.isnan().any(dim=1), "NaN")
        if self.probabilities and not _within_0_and_1(preds):
            raise ValueError(
                "`preds` must be probabilities, as in calibration. Apply a sigmoid, or calibrate on logits."
            )
        if logits_inferred and preds.numel() >= 32 and _within_0_and_1(preds):
            raise ValueError(
                "`preds` look like probabilities, but the calibration uses logits. Pass the logits. "
                "If these are logits, calibrate with `probabilities=False`."
            )

    def _label_scores(self, preds: Tensor) -> Tensor:
        values = exact_copy(preds)
        log_probs = values.log_() if self.probabilities else F.logsigmoid(values)
        scores = self.score(log_probs, log_probs[:, :1])
        if is_traced():  # a graph cannot refuse NaN, and gives it every label
            return scores
        return scores.nan_to_num_(math.inf, math.inf, -math.inf)  # a label with neither a target nor a prediction

    def scores_of_all_labels(self, preds: Tensor, noise: Tensor) -> Iterator[tuple[slice, Tensor]]:
        return ((part, self._label_scores(preds[part])) for part in in_chunks(preds))

    def _scored_labels(self, is_true: Tensor, noise: Tensor) -> Tensor:
        if is_true.shape[1] <= _MOST_SCORED_LABELS:
            return is_true
        start = (noise * 2**23).long() << 32
        priority = hashed(start + torch.arange(is_true.shape[1], device=noise.device), self.seed, Stream.SUBSAMPLE)
        priority.masked_fill_(~is_true, torch.iinfo(torch.int64).max)
        chosen = priority.topk(_MOST_SCORED_LABELS, dim=1, largest=False).indices
        return torch.zeros_like(is_true).scatter_(1, chosen, True) & is_true

    def _scores(self, outputs: LabelledOutputs, noise: Tensor) -> ScoredRows:
        scores = []
        cells = []
        for part in in_chunks(outputs.preds):
            is_scored = self._scored_labels(outputs.target[part] == 1, noise[part])
            scores.append(self._label_scores(outputs.preds[part])[is_scored])
            cells.append(is_scored.nonzero() + torch.tensor([part.start, 0], device=noise.device))
        rows, labels = torch.cat(cells).unbind(1)
        return ScoredRows(torch.cat(scores), self.difficulty(outputs.preds), labels, rows)

    def difficulty(self, preds: Tensor) -> Tensor:
        parts = []
        for part in in_chunks(preds):
            values = exact_copy(preds[part])
            likelier = torch.maximum(values, 1 - values).log_() if self.probabilities else F.logsigmoid(values.abs_())
            parts.append(-likelier.nanmean(dim=1))
        return torch.cat(parts)

    def _members(self, scores: Tensor, rule: SetRule, part: slice) -> Tensor:
        sets = rule.admits(scores, part)
        if rule.non_empty:  # the likeliest label is in every set that has any
            labels = torch.arange(scores.shape[1], device=scores.device)
            return sets | (labels == scores.argmin(dim=1, keepdim=True))
        return sets

    def _sets(self, preds: Tensor, rule: SetRule) -> Tensor:
        return map_chunks(lambda part: self._members(self._label_scores(preds[part]), rule, part), preds)

    def sets(self, outputs: UnlabelledOutputs, rule: SetRule) -> Tensor:
        return self._sets(outputs.preds, rule).reshape(outputs.shape)

    def covered_cells(self, outputs: LabelledOutputs, rule: SetRule) -> Tensor:
        return self._sets(outputs.preds, rule)

    def outcomes(self, outputs: LabelledOutputs, noise: Tensor, scores: Tensor, rules: list[SetRule]) -> list[Outcome]:
        recall = noise.new_empty(len(rules), len(noise))
        sizes = torch.empty_like(recall)
        for part in in_chunks(outputs.preds):
            label_scores = self._label_scores(outputs.preds[part])
            is_true = outputs.target[part] == 1
            for number, rule in enumerate(rules):
                sets = self._members(label_scores, rule, part)
                recall[number, part] = share_of(sets, is_true)
                sizes[number, part] = sets.sum(dim=1)
        return [Outcome(share, size, size == 0) for share, size in zip(recall, sizes, strict=True)]

    def examples(
        self, outputs: LabelledOutputs, noise: Tensor, rule: SetRule
    ) -> list[tuple[list[int] | str, list[int] | str]]:
        pairs = zip(outputs.target == 1, self._sets(outputs.preds, rule), strict=True)
        return [(_listed(is_true), _listed(members)) for is_true, members in pairs]
