"""Rows with too many classes to keep, as a language model's. Each is reduced to about 200 numbers.

They are the target's score, the difficulty, whether the target is the likeliest label, the ten best labels, and the
sorted scores at some ranks. So scores and coverage are exact, as is a set's size up to 32 labels. Beyond that the ranks
lie 5% apart, and a size is taken to be midway between two.
"""

import math
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from lightning_robust_cp._math.numerics import map_chunks, places_of_largest, product_dtype, sort_rows_
from lightning_robust_cp._tasks.base import Outcome, ScoredRows, SetRule
from lightning_robust_cp.scores import APS, ClassificationScore

LogProbabilities = Callable[[Tensor, slice], Tensor]  # from any entries of the outputs, in some of their rows

FEWEST_CLASSES = 1025  # with fewer, little would be saved

_EXACT_RANKS = 32
_RANK_STEP = 1.05
_NAMED_LABELS = 10
_UNNAMED = -1

# The columns of a condensed row.
_SCORE = 0
_DIFFICULTY = 1
_IS_LIKELIEST = 2
_BEST_LABELS = slice(3, 3 + _NAMED_LABELS)
_SORTED_SCORES = slice(_BEST_LABELS.stop, None)


@cache
def _ranks(classes: int) -> tuple[int, ...]:
    ranks = list(range(1, _EXACT_RANKS + 1))
    while ranks[-1] < classes:
        ranks.append(min(math.ceil(ranks[-1] * _RANK_STEP), classes))
    return tuple(ranks)


def width_for(classes: int) -> int:
    return _BEST_LABELS.stop + len(_ranks(classes))


def _places(like: Tensor) -> Tensor:
    """Of the kept ranks, in a sorted row."""
    return torch.tensor(_ranks(like.shape[1]), device=like.device) - 1


def condense(log_probs: Tensor, scores: Tensor, labels: Tensor) -> Tensor:
    """From the log-probabilities and scores of all classes, and the labels (n, 1). `scores` is overwritten."""
    highest, likeliest = log_probs.max(dim=1, keepdim=True)
    best_labels = scores.topk(_NAMED_LABELS, dim=1, largest=False).indices
    columns = [scores.gather(1, labels), -highest, likeliest == labels, best_labels]
    columns.append(sort_rows_(scores).index_select(1, _places(scores)))
    return torch.cat([column.to(scores.dtype) for column in columns], dim=1)


def condense_in_order(
    score: ClassificationScore, preds: Tensor, log_probs_of: LogProbabilities, labels: Tensor, noise: Tensor
) -> Tensor:
    """The same for a score that never falls as a label gets less likely. One sort of the raw `preds` then serves."""
    ordered = sort_rows_(preds.to(product_dtype(preds)).neg()).neg_()
    places = _places(preds)
    every_row = slice(None)

    def own_and_kept_by_rank(part: slice) -> Tensor:
        assert isinstance(score, APS)
        scores = score.of_ordered(log_probs_of(ordered[part], part), noise[part])
        own_place = _labels_before(log_probs_of(preds[part], part), labels[part])
        return torch.cat([scores.gather(1, own_place), scores.index_select(1, places)], dim=1)

    if isinstance(score, APS):
        scores = map_chunks(own_and_kept_by_rank, preds)
    else:
        own_and_kept = torch.cat([preds.gather(1, labels), ordered.index_select(1, places)], dim=1)
        scores = score(log_probs_of(own_and_kept, every_row), noise)
    named = places_of_largest(preds, _NAMED_LABELS)
    best_labels = named.gather(1, preds.gather(1, named).argsort(dim=1, descending=True, stable=True))
    is_likeliest = preds.max(dim=1, keepdim=True).indices == labels
    columns = [scores[:, :1], -log_probs_of(ordered[:, :1], every_row), is_likeliest, best_labels, scores[:, 1:]]
    return torch.cat([column.to(scores.dtype) for column in columns], dim=1)


def _labels_before(log_probs: Tensor, labels: Tensor) -> Tensor:
    """How many rank before each row's label (n, 1). Equally likely labels rank by their numbers."""
    own = log_probs.gather(1, labels)
    has_lower_number = torch.arange(log_probs.shape[1], device=labels.device) < labels
    is_before = (log_probs > own) | ((log_probs == own) & has_lower_number)
    return is_before.view(torch.uint8).sum(dim=1, keepdim=True, dtype=torch.int32).long()


def scored_rows(rows: Tensor, labels: Tensor) -> ScoredRows:
    return ScoredRows(rows[:, _SCORE].clone(), rows[:, _DIFFICULTY].clone(), labels)


def outcome(rows: Tensor, classes: int, rule: SetRule) -> Outcome:
    threshold = rule.threshold_at(slice(None), rows.device)
    ranks = rows.new_tensor([0, *_ranks(classes), classes + 1])
    inside = (rows[:, _SORTED_SCORES] <= threshold).sum(dim=1)
    sizes = ((ranks[inside] + ranks[inside + 1] - 1) / 2).round()
    covered = (rows[:, _SCORE, None] <= threshold)[:, 0]
    if rule.non_empty:
        covered |= (sizes == 0) & (rows[:, _IS_LIKELIEST] == 1)
        sizes.clamp_(min=1)
    return Outcome(covered, sizes, sizes == 0)


def members(rows: Tensor, classes: int, rule: SetRule) -> list[list[int]]:
    """Each row's set, the best label first. Those after the tenth are not known, and stand as -1."""
    sizes = outcome(rows, classes, rule).size.long().tolist()
    best = rows[:, _BEST_LABELS].long().tolist()
    return [labels[:size] + [_UNNAMED] * (size - _NAMED_LABELS) for labels, size in zip(best, sizes, strict=True)]
