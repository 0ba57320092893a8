"""Tells which comparisons are of predictions with targets, and chooses the one that the model is judged by."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations

import torch

from lightning_robust_cp._tasks import CLASSIFICATION, MULTILABEL
from lightning_robust_cp._tasks.base import Task
from ..containers import as_batch_key
from ..errors import MASK_LINE, RETURN_LINE, SEVERAL_HEADS, Fix, Question, ask, fix_for_head
from ..record.functions import LOGARITHMS
from ..record.graph import Call, Node, ancestry, descendants, identity, reachable
from ..record.known import Authority, Compares, Comparison
from .layout import Layout, before_changes, find_layout
from .pair import Pair
from .pieces import as_pieces
from .targets import targets_of
from .trial import is_flipped, with_complement

LOSSES = (Authority.LOSS, Authority.OWN_LOSS, Authority.OWN_CLASS)


def _pair_of(found: Comparison, task: Task | None) -> Pair | None:
    flips = is_flipped(found)
    layout = None if flips is None else find_layout(with_complement(found) if flips else found, task)
    if layout is None:
        return None
    is_cell_by_cell = found.preds.is_float and found.preds.shape.numel() == found.target.shape.numel()
    if task == MULTILABEL.cells and layout.has_classes and is_cell_by_cell:
        # A binary mask, or labels of which each row happens to have one.
        layout = Layout(task, None, is_smoothed_binary=layout.is_smoothed_binary)
    if task is not None and layout.task not in (None, task):
        return None
    pair = Pair(found, replace(layout, task=layout.task or task, is_flipped=bool(flips)))
    return None if pair.is_decided and pair.decided_rows is None else pair


def _is_mask(pair: Pair) -> bool:
    return not pair.layout.is_one_hot and any(node.dtype == torch.bool for node in ancestry(pair.comparison.target))


def _may_be_misses(pair: Pair) -> bool:
    """Of two classes, a term for the wrong one looks like swapped labels. Only a logarithm shows that they are."""
    found = pair.comparison
    labels = before_changes(found.target) if pair.columns == 2 and not pair.is_decided else None
    if labels is None or any("log" in node.made_by and node.layers for node in ancestry(found.result or found.preds)):
        return False
    labels = pair.as_matrix(labels.reshape(pair.scores.shape)) if pair.layout.is_one_hot else labels.reshape(-1, 1)
    return bool((labels == 1 - targets_of(pair)[0][:, None]).all())


def _is_plausible(pair: Pair, usual_target: Node | None) -> bool:
    found = pair.comparison
    if not found.is_by_hand:
        return True
    is_of_totals = pair.count == 1 and pair.entry is not None and pair.entry.shape.numel() > 1
    is_of_totals = is_of_totals and any(node.made_by in ("mean", "sum", "std") for node in ancestry(found.target))
    is_constant = not found.target.history  # no value of the batch had a say in it, even by way of numpy
    if is_of_totals or (is_constant and usual_target is not None) or _may_be_misses(pair):
        return False
    if found.authority is Authority.GUESS:
        return pair.has_target(usual_target) or pair.layout.is_one_hot or found.class_dim is not None
    if found.compares is not Compares.LOGITS or usual_target in (None, pair.entry) or not _is_mask(pair):
        return True
    # Probabilities times booleans beside the usual target are only masked, unless a logarithm makes them a loss.
    if found.result is None or usual_target in found.result.entries:  # they weigh a loss on the usual target
        return False
    nearby = reachable(descendants(found.result), lambda node: node.inputs)
    return any(node.made_by in LOGARITHMS for node in nearby)


def _loser(earlier: Pair, later: Pair, usual_target: Node | None) -> Pair:
    """Of two pairs in a chain, either the first helps to make the predictions, or the second weighs the loss."""
    is_guess = earlier.comparison.authority is Authority.GUESS and later.comparison.authority is not Authority.GUESS
    if is_guess or not (later.comparison.is_by_hand or later.comparison.authority is Authority.OWN_CLASS):
        return earlier
    both = earlier, later
    ranks = [(pair.has_target(usual_target), bool(pair.entry), not _is_mask(pair), pair.count > 1) for pair in both]
    if ranks[0] != ranks[1]:
        return earlier if ranks[0] < ranks[1] else later
    # A difference with the labels that goes on into their binary loss is a margin.
    is_margin = later.comparison.compares is Compares.LOGITS and later.entry is earlier.entry
    if is_margin and not earlier.layout.has_classes:
        return earlier
    return later if later.layout.has_classes else earlier


def pairs_among(comparisons: list[Comparison], task: Task | None, usual_target: Node | None) -> list[Pair]:
    """Those that compare predictions with targets of the `task`, if one is given."""
    pairs = [pair for found in comparisons if (pair := _pair_of(found, task)) and _is_plausible(pair, usual_target)]
    by_hand = [pair for pair in pairs if pair.comparison.is_by_hand]
    losers = set()
    for later in pairs if by_hand else ():
        behind = set(ancestry(later.comparison.result or later.comparison.preds))
        for earlier in by_hand:
            if earlier.comparison.result in behind and earlier is not later:
                losers.add(_loser(earlier, later, usual_target))
    # A head that a known loss or metric already accounts for is no further head.
    known = [pair for pair in pairs if pair.comparison.authority in (Authority.LOSS, Authority.METRIC)]
    if any(pair.comparison.authority is Authority.LOSS and not pair.mixes_examples for pair in known):
        heads = {name for pair in known for name in pair.scores.head_names}
        losers |= {pair for pair in pairs if pair not in known and heads.issuperset(pair.scores.head_names)}
    return [pair for pair in pairs if pair not in losers]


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


def _is_only_tested(pair: Pair) -> bool:
    """As the error is that chooses the branch of a Huber loss."""
    results = [pair.comparison.result] if pair.comparison.result else []
    later = reachable(results, lambda node: [user for user in node.users if user.is_float])
    return bool(later) and all(node.users and node.shape for node in later)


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


def _have_same_targets(first: Pair, second: Pair) -> bool:
    (target, counted), (other, other_counted) = targets_of(first), targets_of(second)
    if first.layout.is_flipped == second.layout.is_flipped or target.shape != other.shape:
        return _equal(target, other) and _equal(counted, other_counted)
    # The other class's term has factors of its own. Of several labels, only those that are there make a threshold.
    rows = slice(None) if counted is None else counted
    return first.layout.task != CLASSIFICATION or _equal(target[rows], other[rows])


def have_same_places(first: Pair, second: Pair) -> bool:
    """Whether their targets are the same elements of the batch."""
    return _equal(first.places_in(first.entry), second.places_in(second.entry))


def _say_the_same(first: Pair, second: Pair) -> bool:
    if first.scores.layers == second.scores.layers and first.scale.matches(second.scale):
        # The places come first: they are cheap, and a loop over rows makes many pairs that differ in them.
        are_apart = first.entry is second.entry and not have_same_places(first, second)
        return not are_apart and _have_same_targets(first, second)
    if not _have_same_targets(first, second):
        return False
    return _equal(first.as_matrix(first.scores.value), second.as_matrix(second.scores.value))


def _is_made_from(pair: Pair, other: Pair) -> bool:
    labels = identity(other.comparison.target)
    return labels != identity(pair.comparison.target) and labels in map(identity, ancestry(pair.comparison.target))


def _tie(pairs: list[Pair]) -> Question:
    keys = {as_batch_key(pair.entry.keys): None for pair in pairs if pair.entry and pair.entry.keys is not None}
    if len(keys) == len(pairs):
        fixes: list[Fix] = [{"prefix": f"robust_cp_{key}", "target_key": key} for key in keys]
        return ask("found losses for several targets, and never pools them. Add a callback for each", fixes)
    names = ", ".join(dict.fromkeys(pair.comparison.name for pair in pairs))
    cause = f"found {len(pairs)} equally plausible calls of {names}, on other rows or other predictions"
    return ask(cause, line=MASK_LINE if any(pair.selects for pair in pairs) else RETURN_LINE)


def choose(pairs: list[Pair], usual_target: Node | None, loss: Node | None) -> list[Pair]:
    """The pair that is meant, or the pieces that make it up. Asks if several are equally plausible.

    `loss` is the one that the step returned.
    """
    if len(pairs) == 1:
        return pairs
    pairs = prefer(pairs, lambda pair: bool(pair.scores.layers))
    pairs = prefer(pairs, lambda pair: pair.entry is not None)
    pairs = prefer(pairs, lambda pair: not _is_distillation(pair, pairs))
    pairs = _surest(prefer(_one_head(pairs), lambda pair: not pair.mixes_examples))
    pairs = prefer(pairs, lambda pair: not pair.comparison.target.is_picked_by_model)
    best = prefer(pairs, lambda pair: pair.scale.of_all_columns.is_unchanged)
    best = prefer(best, lambda pair: pair.comparison.authority is Authority.LOSS)
    best = prefer(best, lambda pair: not _is_only_tested(pair))
    if loss is not None and all(pair.comparison.is_by_hand for pair in best):
        behind_loss = set(ancestry(loss))
        best = prefer(best, lambda pair: pair.comparison.result in behind_loss)
    best = prefer(best, lambda pair: not pair.selects)
    best = prefer(best, lambda pair: pair.has_target(usual_target))
    best = prefer(best, lambda pair: not pair.comparison.is_by_hand or pair.target_scale.is_unchanged)
    if not any(pair.layout.has_classes for pair in best):  # a likelihood or quantiles, over an error of their centre
        best = prefer(best, lambda pair: pair.comparison.spread is not None or pair.columns > 1)
    elif all(pair.comparison.is_by_hand for pair in best):  # labels, over what is made of them, as in Tversky's loss
        best = prefer(best, lambda pair: not any(_is_made_from(pair, other) for other in best))
    distinct: list[Pair] = []
    for pair in sorted(best, key=lambda pair: pair.layout.is_flipped):
        if not any(_say_the_same(other, pair) for other in distinct):
            distinct.append(pair)
    pieces = distinct if len(distinct) == 1 else as_pieces(distinct)
    if pieces is not None:
        return pieces
    # Each view has a loss of its own, and their average has one too.
    views = frozenset().union(*(pair.scores.layers for pair in distinct))
    averages = [pair for pair in pairs if pair.scores.layers >= views and pair not in best]
    if averages and len(views) > 1:
        return choose(averages, usual_target, loss)
    raise _tie(distinct)
