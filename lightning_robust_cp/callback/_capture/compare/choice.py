"""Chooses, among the plausible comparisons, the one that the model is judged by."""

from collections.abc import Callable, Sequence
from itertools import combinations

import torch

from ..containers import as_batch_key
from ..errors import MASK_LINE, RETURN_LINE, SEVERAL_HEADS, Fix, Question, ask, fix_for_head
from ..record.graph import Node, after_reshaping
from ..record.known import KNOWN, LOSSES, Authority
from .pair import Pair
from .pieces import as_pieces
from .plausible import has_swapped_labels
from .targets import count_of_counted, targets_of


def prefer(pairs: Sequence[Pair], condition: Callable[[Pair], bool]) -> list[Pair]:
    """The pairs that meet the condition, or all of them if none does."""
    return [pair for pair in pairs if condition(pair)] or list(pairs)


def _matches_features(pair: Pair) -> bool:
    """Whether it matches a hidden layer's output with a teacher's that the batch holds."""
    is_hidden = bool(pair.scores.layers) and all(call.is_read for call in pair.scores.layers)
    return is_hidden and not pair.has_classes and pair.scores.shape[1:].numel() > 1


def _without_accounted(pairs: list[Pair]) -> list[Pair]:
    """Beside a loss of torch, a head that a known loss or metric accounts for is no further head."""
    known = [pair for pair in pairs if pair.authority in KNOWN]
    if not any(pair.authority is Authority.LOSS and not pair.mixes_examples for pair in known):
        return pairs
    heads = {name for pair in known for name in pair.scores.head_names}
    return [pair for pair in pairs if pair in known or not heads.issuperset(pair.scores.head_names)]


def _one_head(pairs: list[Pair]) -> list[Pair]:
    """The pairs of the one head, or of the ensemble, that is judged. Several heads are a question."""
    judged = prefer(pairs, lambda pair: pair.authority is Authority.METRIC)
    judged = [pair for pair in pairs if pair.authority in LOSSES] or judged
    groups = list(dict.fromkeys(pair.scores.head_names for pair in judged))
    names = {name for group in groups for name in group}
    if not any(set(first).isdisjoint(second) for first, second in combinations(groups, 2)):
        return [pair for pair in pairs if not names or names.intersection(pair.scores.head_names)]
    ensembles = [pair for pair in pairs if names.issubset(pair.scores.head_names)]
    if ensembles:
        return ensembles
    raise ask(SEVERAL_HEADS, [fix_for_head(name) for name in dict.fromkeys(group[0] for group in groups)])


def _outdoes(own: Pair, metrics: list[Pair]) -> bool:
    """Metrics on some rows say less than a loss on all rows, or than the step's loss on more."""
    if own.authority is not Authority.OWN_LOSS:
        return False
    has_more = own.comparison.is_in_loss and count_of_counted(own) > max(map(count_of_counted, metrics))
    return has_more or (not own.selects and count_of_counted(own) == own.count)


def _surest(pairs: list[Pair]) -> list[Pair]:
    """Those of the highest authority."""
    known = [pair for pair in pairs if pair.authority in KNOWN]
    are_partial = all(pair.authority is Authority.METRIC and pair.selects for pair in known)
    if known and not (are_partial and any(_outdoes(pair, known) for pair in pairs)):
        return known
    others = [pair for pair in pairs if pair not in known]
    highest = min(pair.authority.value for pair in others)
    return [pair for pair in others if pair.authority.value == highest]


def _is_sliced_afterwards(pair: Pair) -> bool:
    """As the error of the last step is in `(preds - target)[:, -1]`."""
    result = pair.comparison.result
    uses = [] if result is None else after_reshaping(result)
    slices = [use for use in uses if use.made_by in ("getitem", "select", "narrow") and not use.selectors]
    return len(uses) == len(slices) == 1


def _equal(first: torch.Tensor | None, second: torch.Tensor | None) -> bool:
    if first is None or second is None:
        return all(mask is None or bool(mask.all()) for mask in (first, second))
    return first.shape == second.shape and torch.allclose(first.float(), second.float(), 0, 0, equal_nan=True)


def _have_same_targets(first: Pair, second: Pair) -> bool:
    (target, counted), (other, other_counted) = targets_of(first), targets_of(second)
    if counted is not None and other_counted is not None:  # one may still have the marks of padding
        target, other = target[counted], other[other_counted]
    return _equal(target, other) and _equal(counted, other_counted)


def have_same_places(first: Pair, second: Pair) -> bool:
    """Whether their targets are the same elements of the batch."""
    return _equal(first.places, second.places)


def _say_the_same(first: Pair, second: Pair) -> bool:
    if first.scores.layers == second.scores.layers and first.scale.matches(second.scale):
        # The places come first: they are cheap, and a loop over rows makes many pairs that differ in them.
        are_apart = first.entry is second.entry and not have_same_places(first, second)
        return not are_apart and _have_same_targets(first, second)
    if not _have_same_targets(first, second):
        return False
    return _equal(first.as_matrix(first.scores.value), second.as_matrix(second.scores.value))


def _tie(pairs: list[Pair]) -> Question:
    keys = {as_batch_key(pair.entry.keys): None for pair in pairs if pair.entry and pair.entry.keys is not None}
    if len(keys) == len(pairs):
        fixes: list[Fix] = [{"prefix": f"robust_cp_{key}", "target_key": key} for key in keys]
        return ask("found losses for several targets, and never pools them. Add a callback for each", fixes)
    names = ", ".join(dict.fromkeys(pair.comparison.name for pair in pairs))
    cause = f"found {len(pairs)} equally plausible calls of {names}, on other rows or other predictions"
    return ask(cause, line=MASK_LINE if any(pair.selects for pair in pairs) else RETURN_LINE)


def choose(pairs: list[Pair], usual_target: Node | None) -> list[Pair]:
    """The pair that is meant, or the pieces that make it up. Asks if several are equally plausible."""
    if len(pairs) == 1:
        return pairs
    pairs = prefer(_without_accounted(pairs), lambda pair: bool(pair.scores.layers))
    pairs = prefer(pairs, lambda pair: pair.entry is not None)
    pairs = prefer(pairs, lambda pair: not _matches_features(pair))
    pairs = _surest(prefer(_one_head(pairs), lambda pair: not pair.mixes_examples))
    pairs = prefer(pairs, lambda pair: not pair.target.is_picked_by_model)
    best = prefer(pairs, lambda pair: pair.scale.of_all_columns.is_unchanged)
    best = prefer(best, lambda pair: pair.authority is Authority.LOSS)
    if not any(pair.authority in KNOWN for pair in best):
        best = prefer(best, lambda pair: pair.comparison.is_in_loss)
    best = prefer(best, lambda pair: not pair.selects and not _is_sliced_afterwards(pair))
    best = prefer(best, lambda pair: pair.has_target(usual_target))
    best = prefer(best, lambda pair: not pair.comparison.is_by_hand or pair.target_scale.is_unchanged)
    best = prefer(best, lambda pair: not (pair.comparison.is_by_hand and has_swapped_labels(pair)))
    if not any(pair.has_classes for pair in best):  # a likelihood or quantiles, over an error of their centre
        best = prefer(best, lambda pair: pair.comparison.spread is not None or pair.columns > 1)
    distinct: list[Pair] = []
    for pair in best:
        if not any(_say_the_same(other, pair) for other in distinct):
            distinct.append(pair)
    pieces = distinct if len(distinct) == 1 else as_pieces(distinct)
    if pieces is not None:
        return pieces
    # Each view has a loss of its own, and their average has one too.
    views = frozenset().union(*(pair.scores.layers for pair in distinct))
    averages = [pair for pair in pairs if pair.scores.layers >= views and pair not in best]
    if averages and len(views) > 1:
        return choose(averages, usual_target)
    raise _tie(distinct)
