"""Single-label classification: a set is some of the classes, and covers if the label is among them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lightning_robust_cp._checks import TensorLike
from lightning_robust_cp._distributed import Processes
from lightning_robust_cp._math.indexed_rows import IndexedRows, row_numbers
from lightning_robust_cp._math.numerics import chunks, in_chunks, map_chunks, places_of_largest
from lightning_robust_cp._math.tracing import is_traced
from lightning_robust_cp._tasks import condensed, likeliest, softmax
from lightning_robust_cp._tasks.base import (
    Ignored,
    Outcome,
    ScoredRows,
    Scorer,
    SetRule,
    Task,
    check_embeddings,
    exact_copy,
)
from lightning_robust_cp._tasks.shapes import (
    Aligned,
    AmbiguousClassDim,
    LabelledOutputs,
    UnlabelledOutputs,
    UserRows,
    align_one_target_per_row,
    as_matrix,
    is_flat,
    only_dim,
)
from lightning_robust_cp.scores import APS, LAC, NLL, RAPS, SAPS
from lightning_robust_cp.scores._registry import Score

MOST_COPIED_ENTRIES = 2**24
_MOST_WRITTEN_LABELS = 10
_QUICK_CHUNK = 2**21  # of entries, for work that needs no float64 copy of them


def labels_of_one_hot(target: Tensor, dim: int) -> Tensor:
    """Class numbers. A row that is not one-hot gets a fraction, which the check of values refuses, or its NaN."""
    is_one = target == 1
    is_one_hot = ((target == 0) | is_one).all(dim) & (is_one.sum(dim) == 1)
    labels = is_one.byte().argmax(dim).float().masked_fill_(~is_one_hot, 0.5)
    return labels.masked_fill_(target.isnan().any(dim), math.nan)


def looks_like_probabilities(preds: Tensor, *, expects_logits: bool = False) -> bool:
    """They may have been rounded to bfloat16, or to two decimals. But a few logits come as near by chance."""
    tolerance = 1e-6 if expects_logits and preds.numel() < 8 else 0.03

    def holds(part: Tensor) -> bool:
        if part.numel() == 0:
            return not expects_logits
        low, high = part.aminmax()
        if not (low >= 0 and high <= 1):
            return False
        return part.shape[1] == 1 or bool((part.float().sum(dim=1) - 1).abs().max() < tolerance)

    # Logits fail on their first rows, which spares a pass over all.
    return holds(preds[:8]) and all(holds(preds[part]) for part in in_chunks(preds, _QUICK_CHUNK))


def _check_labels(target: Tensor, num_classes: int) -> None:
    if target.is_floating_point() and not (target == target.round()).all():
        raise ValueError(
            "`target` must hold class numbers or one-hot rows, but it holds NaN, fractions, soft labels or several "
            "labels in a row. Set `task='multilabel'` for several labels, `task='regression'` for numbers, or "
            "`ignore_nan=True` to skip NaN."
        )
    wrong = target[(target < 0) | (target >= num_classes)]
    if len(wrong):
        raise ValueError(
            f"`target` has the label {wrong[0]:g}, which is out of range for {num_classes} classes. "
            f"Number the classes from 0 to {num_classes - 1}, or set `ignore_index={wrong[0]:g}` to skip such rows."
        )


class Classification(Task):
    """Outputs are logits or probabilities: one for each class, or one for two classes."""

    name = "classification"
    has_classes = True
    size_name = "set size"

    def align(self, preds: Tensor, target: Tensor, class_dim: int | None) -> Aligned | None:
        # With three dimensions, (n, t, 1) against (n, t) is one output for each token.
        is_matrix = is_flat(preds) and preds.ndim != 3
        if is_matrix and as_matrix(preds).shape == target.shape and target.shape[1] != 1:
            return Aligned(as_matrix(preds), labels_of_one_hot(target, 1), None)
        aligned = align_one_target_per_row(preds, target, class_dim)
        if aligned is not None or preds.shape != target.shape:
            return aligned
        dim = only_dim([1, -1], preds, class_dim)
        return None if dim is None else Aligned(preds.movedim(dim, -1), labels_of_one_hot(target, dim), dim)

    def read_in_place(
        self, preds: TensorLike, target: TensorLike, embeddings: TensorLike | None, class_dim: int | None
    ) -> LabelledOutputs:
        """As `read`, but the scores of very many pixels or tokens are never copied as a whole."""
        outputs = self._with_columns_last(preds, target, embeddings, class_dim)
        arranged = outputs.preds
        if arranged.ndim == 2 or arranged.shape[-1] == 1 or arranged.numel() <= MOST_COPIED_ENTRIES:
            return outputs._replace(preds=arranged.flatten(0, -2))
        rows: Any = IndexedRows(arranged, row_numbers(len(outputs.target), arranged.device))
        return outputs._replace(preds=rows)

    def is_labelled(self, outputs: LabelledOutputs, ignored: Ignored) -> Tensor:
        counted = super().is_labelled(outputs, ignored)
        return counted if ignored.label is None else counted & (outputs.target != ignored.label)

    def takes_score(self, score: object) -> bool:
        return not hasattr(score, "interval")

    def default_score(self) -> Score:
        return NLL()

    def scorer(self, score: Score, columns: int, probabilities: bool, seed: int) -> Scorer:
        return ClassScorer(score, columns, probabilities, seed)

    def are_probabilities(self, preds: Tensor, declared: bool | None, processes: Processes) -> bool:
        if not preds.dtype.is_floating_point:
            raise ValueError(f"`preds` must be logits or probabilities, got {preds.dtype}. Do not take the argmax.")
        if declared is not None:
            return declared
        probabilities = all(processes.share(looks_like_probabilities(preds)))
        if probabilities and preds.shape[1] == 1:
            raise ValueError(
                "`preds` is one column within [0, 1], which may be probabilities or logits. "
                "Set `probabilities=True` or `probabilities=False`."
            )
        return probabilities

    def check_sets(self, sets: Tensor, check_values: bool) -> Tensor:
        is_binary = sets.dtype == torch.bool or not check_values or bool(((sets == 0) | (sets == 1)).all())
        if sets.ndim < 2 or not is_binary:
            raise ValueError(
                f"`sets` must be booleans (n, classes), got {sets.dtype} {tuple(sets.shape)}. Pass "
                "`predictor(logits)`, not the logits. For intervals, set `task='regression'`."
            )
        return sets.bool()

    def sets_as_rows(self, sets: Tensor, class_dim: int | None) -> Tensor:
        if sets.ndim == 2:
            return sets
        if class_dim is None:
            raise AmbiguousClassDim.of(sets)
        return sets.movedim(class_dim, -1).flatten(0, -2)

    def read_sets(
        self, sets: Tensor, target: Tensor, embeddings: TensorLike | None, class_dim: int | None
    ) -> LabelledOutputs:
        return self.read(sets, target, embeddings, class_dim)

    def check_set_targets(self, sets: Tensor, target: Tensor | None) -> None:
        if target is not None:
            _check_labels(target, sets.shape[1])

    def covers(self, sets: Tensor, target: Tensor, counted: Tensor) -> Tensor:
        labels = target.masked_fill(~counted, 0).long()
        return sets.gather(1, labels[:, None])[:, 0] & counted

    def sizes(self, sets: Tensor, target: Tensor | None) -> Tensor:
        return sets.sum(dim=1)

    def write_target(self, target: int, class_names: Sequence[str] | None) -> str:
        return str(target) if class_names is None else class_names[target]

    def write_set(self, members: list[int], class_names: Sequence[str] | None) -> str:
        names = [str(label) if class_names is None else class_names[label] for label in members[:_MOST_WRITTEN_LABELS]]
        if len(members) > _MOST_WRITTEN_LABELS:
            names.append(f"and {len(members) - _MOST_WRITTEN_LABELS} more")
        return "{" + ", ".join(names) + "}"


class Undecided(Classification):
    """Reads outputs before the task is known. Classification admits every shape that does not need a task named."""

    def is_labelled(self, outputs: LabelledOutputs, ignored: Ignored) -> Tensor:
        # `ignore_index` never drops a regression target, for which it is a value like any other.
        may_be_regression = outputs.preds.shape[1] == 1 and outputs.target.is_floating_point()
        return super().is_labelled(outputs, ignored._replace(label=None) if may_be_regression else ignored)


def _in_groups(mask: Tensor, columns: int) -> Iterator[Tensor]:
    """The indices of the marked rows, few enough at a time to be copied."""
    indices = mask.nonzero()[:, 0]
    return (indices[part] for part in chunks(len(indices), columns, 2**22) if len(indices))


def _members(scores: Tensor, log_probs: Tensor, rule: SetRule, part: slice) -> Tensor:
    """Which labels are in each set."""
    sets = rule.admits(scores, part)
    if rule.non_empty:
        top = log_probs.argmax(dim=1, keepdim=True)
        is_empty = ~sets.any(dim=1, keepdim=True)
        sets.scatter_(1, top, sets.gather(1, top) | is_empty)
    return sets


@dataclass(frozen=True)
class ClassScorer(Scorer):
    """A row's difficulty is minus the log of its top probability."""

    task = Classification()

    def check(self, outputs: LabelledOutputs, logits_inferred: bool) -> None:
        if outputs.condensed_by is None:
            super().check(outputs, logits_inferred)
            return
        if (outputs.condensed_by.columns, outputs.condensed_by.probabilities) != (self.columns, self.probabilities):
            kind = "probabilities" if self.probabilities else "logits"
            raise ValueError(f"`preds` must be {kind} with {self.columns} columns, as in calibration.")
        check_embeddings(outputs)

    def condense(self, outputs: LabelledOutputs, noise: Tensor) -> Tensor:
        """The checked rows, as `condensed.py` describes them."""
        self.check(outputs, logits_inferred=False)
        labels = outputs.target.long()[:, None]
        if type(self.score) in (NLL, LAC, APS, RAPS, SAPS):
            log_probs_of = partial(self._log_probabilities, self._normaliser(outputs.preds))
            return condensed.condense_in_order(self.score, outputs.preds, log_probs_of, labels, noise)
        rows = noise.new_empty(len(labels), condensed.width_for(self.columns))
        for part, log_probs, scores in self._label_scores(outputs.preds, noise):
            rows[part] = condensed.condense(log_probs, scores, labels[part])
        return rows

    def check_target(self, target: Tensor) -> None:
        _check_labels(target, self.num_classes)

    def check_preds(self, preds: Tensor, logits_inferred: bool, rows: UserRows) -> None:
        if preds.shape.numel() == 0:
            return
        top = map_chunks(lambda part: preds[part].amax(dim=1), preds, _QUICK_CHUNK)
        rows.refuse(top.isnan(), "NaN")
        if self.columns > 1:
            rows.refuse(top == -torch.inf, "-inf for every class")
        if self.probabilities and not looks_like_probabilities(preds):
            raise ValueError(
                "`preds` must be probabilities, in [0, 1] with rows that sum to 1, because the calibration uses "
                "probabilities. Apply softmax or sigmoid, or calibrate on logits."
            )
        are_enough = self.columns > 1 or len(preds) >= 32  # a few single logits can lie within [0, 1]
        if logits_inferred and are_enough and looks_like_probabilities(preds, expects_logits=True):
            raise ValueError(
                "`preds` look like probabilities, but the calibration uses logits. Pass the logits. "
                "If these are logits, calibrate with `probabilities=False`."
            )

    def _exact_logits(self, preds: Tensor) -> Tensor:
        """A copy with one logit for each class."""
        values = exact_copy(preds)
        if self.columns == 1:
            other_class = 1 - values if self.probabilities else torch.zeros_like(values)
            values = torch.cat([other_class, values], dim=1)
        return values.log_() if self.probabilities else values

    def _normaliser(self, preds: Tensor) -> softmax.Normaliser:
        return softmax.normaliser_of(preds, self._exact_logits)

    def _log_probabilities(self, normaliser: softmax.Normaliser, entries: Tensor, part: slice) -> Tensor:
        of_part = softmax.Normaliser(normaliser.top[part], normaliser.difficulty[part])
        return of_part.log_probabilities_(self._exact_logits(entries))

    def _log_probabilities_of(self, preds: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Those of some `labels` (n, k) of each row. Also gives each row's difficulty (n, 1)."""
        normaliser = self._normaliser(preds)
        if self.columns == 1:
            logits = self._exact_logits(preds).gather(1, labels)
        else:
            picked = map_chunks(lambda part: preds[part].gather(1, labels[part]), preds, _QUICK_CHUNK)
            logits = self._exact_logits(picked)
        return normaliser.log_probabilities_(logits), normaliser.difficulty

    @property
    def _is_by_own_probability(self) -> bool:
        """Whether a label's score falls with its own probability and depends on nothing else."""
        return type(self.score) in (NLL, LAC)

    def _is_by_rank(self, preds: Tensor) -> bool:
        """Whether the likeliest few labels can stand in for a sort of all."""
        if type(self.score) not in (APS, RAPS, SAPS) or self.columns < likeliest.FEWEST_CLASSES or is_traced():
            return False
        # A GPU may round a short sum differently from a long one, which would split ties between unrandomised scores.
        return self.score.randomized or preds.device.type == "cpu"

    def _likeliest(self, preds: Tensor, noise: Tensor) -> tuple[likeliest.Likeliest, Tensor]:
        """Also gives each row's difficulty (n, 1)."""
        labels = map_chunks(lambda part: places_of_largest(preds[part], likeliest.COUNT), preds, _QUICK_CHUNK)
        log_probs, difficulty = self._log_probabilities_of(preds, labels)
        return likeliest.Likeliest.of(self.score, labels, log_probs, noise), difficulty

    def _label_scores(self, preds: Tensor, noise: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """For each chunk: its rows, their log-probabilities, and the scores of all labels."""
        for part in in_chunks(preds):
            log_probs = softmax.log_softmax_(self._exact_logits(preds[part]))
            scores = self.score(log_probs, noise[part])
            if not isinstance(scores, Tensor) or scores.shape != log_probs.shape:
                raise ValueError(
                    f"`score` must return a tensor of shape {tuple(log_probs.shape)}, one score for each label, "
                    f"got {getattr(scores, 'shape', type(scores).__name__)}."
                )
            yield part, log_probs, scores.to(log_probs.dtype)

    def scores_of_all_labels(self, preds: Tensor, noise: Tensor) -> Iterator[tuple[slice, Tensor]]:
        return ((part, scores) for part, _, scores in self._label_scores(preds, noise))

    def _scores(self, outputs: LabelledOutputs, noise: Tensor) -> ScoredRows:
        preds = outputs.preds
        if outputs.condensed_by is not None:
            return condensed.scored_rows(preds, outputs.target.long())
        labels = outputs.target.long()[:, None]
        few = None
        if self._is_by_own_probability:
            log_probs, difficulty = self._log_probabilities_of(preds, labels)
            picked = self.score(log_probs, noise)
        elif self._is_by_rank(preds):
            few, difficulty = self._likeliest(preds, noise)
            picked, is_unknown = few.scores_of(labels)
            for rows in _in_groups(is_unknown, self.columns):
                for part, _, scores in self._label_scores(preds[rows], noise[rows]):
                    picked[rows[part]] = scores.gather(1, labels[rows[part]])
        else:
            picked = torch.empty_like(noise)
            difficulty = torch.empty_like(noise)
            for part, log_probs, scores in self._label_scores(preds, noise):
                picked[part] = scores.gather(1, labels[part])
                difficulty[part] = -log_probs.amax(dim=1, keepdim=True)
        return ScoredRows(picked[:, 0], difficulty[:, 0], labels[:, 0], likeliest=few)

    def difficulty(self, preds: Tensor) -> Tensor:
        return self._normaliser(preds).difficulty[:, 0]

    def _lowest_log_probability(self, preds: Tensor, rule: SetRule) -> float | None:
        """The log-probability that a label needs, where the float32 screen can decide by that alone."""
        are_plain_logits = self.columns > 1 and not self.probabilities and preds.dtype != torch.float64
        if is_traced() or isinstance(rule.threshold, Tensor):
            return None
        if not (self._is_by_own_probability and are_plain_logits):
            return None
        lowest = -rule.threshold if type(self.score) is NLL else math.log(max(1 - rule.threshold, 1e-300))
        return lowest if lowest > -20 else None  # beyond that, `1 - p` is itself rounded

    def scores_up_to(
        self, highest: float, preds: Tensor, noise: Tensor, own: ScoredRows
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """In parts, the row and the score of every label that scores at most `highest`. `own` are the rows' scores."""
        lowest = self._lowest_log_probability(preds, SetRule(highest, non_empty=False))
        if lowest is not None and own.difficulty is not None:
            for rows, log_probs in softmax.likelier_than(lowest, preds, own.difficulty):
                scores = self.score(log_probs, noise[rows])[:, 0]
                yield rows[scores <= highest], scores[scores <= highest]
            return
        is_open = torch.ones_like(own.scores, dtype=torch.bool)
        if own.likeliest is not None:
            is_open = own.likeliest.may_reach_further(highest)
            is_within = (own.likeliest.scores <= highest) & ~is_open[:, None]
            yield is_within.nonzero()[:, 0], own.likeliest.scores[is_within]
        for rows in _in_groups(is_open, self.columns):
            for part, _, scores in self._label_scores(preds[rows], noise[rows]):
                yield rows[part][(scores <= highest).nonzero()[:, 0]], scores[scores <= highest]

    def _exact_sets(self, preds: Tensor, noise: Tensor, rule: SetRule, out: Tensor) -> Tensor:
        for part, log_probs, scores in self._label_scores(preds, noise):
            out[part] = _members(scores, log_probs, rule, part)
        return out

    def quick_sets(self, preds: Tensor, rule: SetRule) -> Tensor | None:
        is_plain = preds.ndim == 2 and preds.dtype == torch.float32 and preds.shape[1] == self.columns
        lowest = self._lowest_log_probability(preds, rule) if is_plain and not rule.non_empty else None
        if lowest is None:
            return None
        # For a few rows, the time goes to calling operations, and numpy's are cheaper to call.
        logits = preds.detach()
        above = logits.log_softmax(1).numpy() - lowest
        are_logits = logits.numpy().min() < 0
        if not (are_logits and abs(above).min() > softmax.SCREEN_MARGIN):
            return None
        return torch.from_numpy(above > 0)

    def sets(self, outputs: UnlabelledOutputs, rule: SetRule) -> Tensor:
        preds = outputs.preds
        noise = self.noise_from_content(preds)
        sets = preds.new_empty(preds.shape[0], self.num_classes, dtype=torch.bool)
        lowest = self._lowest_log_probability(preds, rule)
        is_unsure = None
        if lowest is not None:
            is_unsure = softmax.screen(preds, lowest, sets)
        elif self._is_by_rank(preds) and not isinstance(rule.threshold, Tensor):
            is_unsure = self._likeliest(preds, noise)[0].write_sets(rule.threshold, sets)

        if is_unsure is None:
            self._exact_sets(preds, noise, rule, sets)
        else:
            if rule.non_empty:
                is_unsure |= ~sets.any(dim=1)
            for rows in _in_groups(is_unsure, self.columns):
                sets[rows] = self._exact_sets(preds[rows], noise[rows], rule, sets[rows])
        return sets.reshape(*outputs.lead, self.num_classes).movedim(-1, outputs.class_dim)

    def outcomes(self, outputs: LabelledOutputs, noise: Tensor, scores: Tensor, rules: list[SetRule]) -> list[Outcome]:
        if outputs.condensed_by is not None:
            return [condensed.outcome(outputs.preds, self.columns, rule) for rule in rules]
        labels = outputs.target.long()[:, None]
        covered = scores.new_empty(len(rules), len(scores), dtype=torch.bool)
        sizes = scores.new_empty(len(rules), len(scores))
        for part, log_probs, label_scores in self._label_scores(outputs.preds, noise):
            for number, rule in enumerate(rules):
                sets = _members(label_scores, log_probs, rule, part)
                covered[number, part] = sets.gather(1, labels[part])[:, 0]
                sizes[number, part] = sets.view(torch.uint8).sum(dim=1, dtype=torch.int32)
        return [Outcome(hits, size, size == 0) for hits, size in zip(covered, sizes, strict=True)]

    def examples(self, outputs: LabelledOutputs, noise: Tensor, rule: SetRule) -> list[tuple[int, list[int]]]:
        labels = outputs.target.long().tolist()
        if outputs.condensed_by is not None:
            return list(zip(labels, condensed.members(outputs.preds, self.columns, rule), strict=True))
        sets = []
        for part, log_probs, scores in self._label_scores(outputs.preds, noise):
            for is_member, best_first in zip(
                _members(scores, log_probs, rule, part), scores.argsort(dim=1), strict=True
            ):
                sets.append(best_first[is_member[best_first]].tolist())
        return list(zip(labels, sets, strict=True))
