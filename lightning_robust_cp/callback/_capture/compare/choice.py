"""Chooses, among the pairs of a step, the one that the model is judged by."""

from collections.abc import Callable, Sequence
from itertools import combinations

import torch

from ..containers import as_batch_key
from ..errors import MASK_LINE, RETURN_LINE, SEVERAL_HEADS, Fix, Question, ask, fix_for_head
from ..follow import numbered_rows
from ..record import Authority, Call, Node, descendants
from .pair import Pair, targets_of

LOSSES = (Authority.LOSS, Authority.OWN_LOSS, Authority.OWN_CLASS)


def prefer(pairs: Sequence[Pair], condition: Callable[[Pair], bool]) -> list[Pair]:
    """The pairs that meet the condition, or all of them if none does."""
    return [pair for pair in pairs if condition(pair)] or list(pairs)


def _is_distillation(pair: Pair, others: Sequence[Pair]) -> bool:
    """Whether it matches features, or the logits of another pair, with a teacher's that the batch holds."""
    node = pair.scores
    if pair.layout.has_classes or node.shape[1:].numel() == 1:
        return False
    is_hidden = bool(node.layers) and all(call.is_read for call in node.layers)
    return is_hidden or any(other.scores.layers == node.layers for other in others if other.layout.has_classes)


def _name_of_head(calls: frozenset[Call], rivals: Sequence[Call]) -> str:
    """The name to give as `preds_layer`: the layer, or the innermost module around several."""
    first = min(calls, key=lambda call: call.name)
    for outer in reversed(first.around) if len({call.name for call in calls}) > 1 else ():
        if all(outer in call.around for call in calls) and not any(outer in rival.around for rival in rivals):
            return outer.name
    return first.name


def _one_head(pairs: list[Pair]) -> list[Pair]:
    """The pairs of the one head, or of the ensemble, that is judged. Several heads are a question."""
    judged = prefer(pairs, lambda pair: pair.comparison.authority is Authority.METRIC)
    judged = [pair for pair in pairs if pair.comparison.authority in LOSSES] or judged
    groups = {pair.scores.head_names: pair.scores.layers for pair in judged}
    names = {name for group in groups for name in group}
    if not any(set(first).isdisjoint(second) for first, second in combinations(groups, 2)):
        return [pair for pair in pairs if not names or names.intersection(pair.scores.head_names)]
    ensembles = [pair for pair in pairs if names.issubset(pair.scores.head_names)]
    if ensembles:
        return ensembles
    calls = [call for layers in groups.values() for call in layers]
    found = [_name_of_head(layers, [call for call in calls if call not in layers]) for layers in groups.values()]
    raise ask(SEVERAL_HEADS, [fix_for_head(name) for name in dict.fromkeys(found)])


def _surest(pairs: list[Pair]) -> list[Pair]:
    """Those of the highest authority. But a metric on some rows says less than a loss on all of them."""
    known = [pair for pair in pairs if pair.comparison.authority in (Authority.LOSS, Authority.METRIC)]
    own = [pair for pair in pairs if pair.comparison.authority is Authority.OWN_LOSS and not pair.selects]
    is_outdone = all(pair.comparison.authority is Authority.METRIC and pair.selects for pair in known)
    if known and not (is_outdone and any(_equal(targets_of(pair)[1], None) for pair in own)):
        return known
    others = [pair for pair in pairs if pair not in known]
    highest = min(pair.comparison.authority.value for pair in others)
    return [pair for pair in others if pair.comparison.authority.value == highest]


def _equal(first: torch.Tensor | None, second: torch.Tensor | None) -> bool:
    if first is None or second is None:
        return all(mask is None or bool(mask.all()) for mask in (first, second))
    return first.shape == second.shape and torch.allclose(first.float(), second.float(), 0, 0, equal_nan=True)


def _places(pair: Pair) -> torch.Tensor | None:
    """Where in its entry of the batch each target stands."""
    return None if pair.entry is None else pair.follow_target(numbered_rows(pair.entry, None))


def _say_the_same(first: Pair, second: Pair) -> bool:
    if not all(map(_equal, targets_of(first), targets_of(second))):
        return False
    if first.scores.layers == second.scores.layers and first.scale.matches(second.scale):
        return first.entry is not second.entry or _equal(_places(first), _places(second))
    return _equal(first.as_matrix(first.scores.value), second.as_matrix(second.scores.value))


def _are_pieces(pairs: list[Pair]) -> bool:
    """Whether they are one loss taken in parts, as for each example or time step, and then added up."""
    first = pairs[0]
    results = [pair.comparison.result for pair in pairs if pair.comparison.result is not None]
    if first.entry is None or len(results) < len(pairs):
        return False
    scale = first.scale
    for pair in pairs:
        # The columns of a regression head are pooled, as they are when one loss takes them together.
        is_column = not pair.layout.has_classes and pair.scale.steps[1:] == scale.steps[1:]
        if pair.entry is not first.entry or pair.layout != first.layout or not (is_column or pair.scale.matches(scale)):
            return False
    if not set.intersection(*(set(descendants(result)) for result in results)):
        return False
    known = [places for places in map(_places, pairs) if places is not None]
    return len(known) == len(pairs) and len(torch.cat(known).unique()) == sum(map(len, known))


def _tie(pairs: list[Pair]) -> Question:
    keys = {as_batch_key(pair.entry.keys): None for pair in pairs if pair.entry and pair.entry.keys is not None}
    if len(keys) == len(pairs):
        fixes: list[Fix] = [{"prefix": f"robust_cp_{key}", "target_key": key} for key in keys]
        return ask("found losses for several targets, and never pools them. Add a callback for each", fixes)
    names = ", ".join(dict.fromkeys(pair.comparison.name for pair in pairs))
    cause = f"found {len(pairs)} equally plausible calls of {names}, on other rows or other predictions"
    return ask(cause, line=MASK_LINE if any(pair.selects for pair in pairs) else RETURN_LINE)


def choose(pairs: list[Pair], usual_target: Node | None) -> list[Pair]:
    """The pair that is meant, or the pieces that make it up.

    Raises:
        Question: If several are equally plausible.
    """
    if len(pairs) == 1:
        return pairs
    pairs = prefer(pairs, lambda pair: bool(pair.scores.layers))
    pairs = prefer(pairs, lambda pair: pair.entry is not None)
    pairs = prefer(pairs, lambda pair: not _is_distillation(pair, pairs))
    pairs = _surest(_one_head(pairs))
    pairs = prefer(pairs, lambda pair: not pair.comparison.target.is_picked_by_model)
    best = prefer(pairs, lambda pair: all(step.startswith("columns") for step in pair.scale.all_steps))
    best = prefer(best, lambda pair: pair.comparison.authority is Authority.LOSS)
    best = prefer(best, lambda pair: not pair.selects)
    best = prefer(best, lambda pair: pair.entry is usual_target)
    best = prefer(best, lambda pair: not pair.comparison.is_by_hand or pair.target_scale.is_unchanged)
    if not any(pair.layout.has_classes for pair in best):  # a likelihood or quantiles, over an error of their centre
        best = prefer(best, lambda pair: pair.comparison.spread is not None or pair.columns > 1)
    distinct: list[Pair] = []
    for pair in best:
        if not any(_say_the_same(pair, other) for other in distinct):
            distinct.append(pair)
    if len(distinct) == 1 or _are_pieces(distinct):
        return distinct
    # Each view has a loss of its own, and their average has one too.
    views = frozenset().union(*(pair.scores.layers for pair in distinct))
    averages = [pair for pair in pairs if pair.scores.layers >= views and pair not in best]
    if averages and len(views) > 1:
        return choose(averages, usual_target)
    raise _tie(distinct)
