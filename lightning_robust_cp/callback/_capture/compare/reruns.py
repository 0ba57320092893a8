"""Runs a step's operations again on other targets, to see whether the predictions move with them."""

from contextlib import suppress

import torch

from ..errors import required
from ..follow.rows import numbered_rows, run_path
from ..record.functions import Effect
from ..record.graph import Node, descendants, path_between, reachable
from ..record.recording import Recording
from .pair import Pair
from .targets import targets_of

_ROUNDING = 1e-3  # as a share of the values, or of their range
_SORTING = ("sort", "argsort", "topk")


def all_sources(node: Node) -> list[Node]:
    """Its operands, also within a user's own layer."""
    return node.operands if node.inner is None else [node.inner]


def _only_source(node: Node) -> list[Node]:
    parents = [parent for parent in node.inputs if parent.entries]
    return parents if len(parents) == 1 and node.effect in (Effect.KEEPS, Effect.MOVES, Effect.CHANGES) else []


def _moves_with_target(row: int, place: int, path: list[Node], pair: Pair) -> bool:
    """Runs the `path` again with the lowest and the highest value at that `place` of the batch's entry."""
    entry = required(pair.entry)
    predictions = []
    for extreme in entry.value.nan_to_num().aminmax():
        tried = run_path(path, {entry: extreme.where(numbered_rows(entry, None) == place, entry.value)})
        predictions.append(pair.as_matrix(tried.get(pair.scores, pair.scores.value))[row])
    lowest, highest = pair.target.value.nan_to_num().aminmax()
    return bool(((predictions[1] - predictions[0]).abs() > _ROUNDING * (highest - lowest)).any())


def sees_own_target(pair: Pair, recording: Recording) -> bool:
    """For a target that is cut from more, such as a window: whether the first or last prediction moves with its own."""
    entry = pair.entry
    if entry is None or entry not in pair.scores.entries:
        return False
    cuts = [node for node in path_between(entry, pair.target) if node.effect is Effect.SELECTS]
    places = pair.places
    if places is None or all(any(selector.entries for selector in cut.selectors) for cut in cuts):
        return False
    # What the model is given, such as a blurred picture, is at hand in deployment. Masks stay as they were.
    given = set(reachable([call.input for call in recording.calls if call.input], _only_source))
    path = [node for node in path_between(entry, pair.scores) if node not in given and node.is_float]
    path = [node for node in path if node.func and not node.is_random]
    counted = targets_of(pair)[1]
    rows = list(range(pair.count)) if counted is None else counted.nonzero()[:, 0].tolist()
    with suppress(RuntimeError):  # a step that needs autocast
        return any(_moves_with_target(row, int(places[row]), path, pair) for row in rows[:1] + rows[-1:])
    return False


def is_scaled_by_itself(pair: Pair, recording: Recording) -> bool:
    """Whether the target and the model's input are scaled by a statistic of their window that includes the target."""
    entry = pair.entry
    if entry is None or pair.has_classes or pair.places is None:
        return False
    path = [node for node in path_between(entry, pair.target) if node.is_float and node.func and not node.is_random]
    given = set(reachable(recording.model_inputs, lambda node: node.inputs))
    levels = {node for node in given.intersection(path) if node.effect is Effect.MIXES}
    if not levels or all(node.effect is not Effect.SELECTS for node in path):
        return False
    lowest, highest = entry.value.nan_to_num().aminmax()
    raised = entry.value + (highest - lowest) * (numbered_rows(entry, None) == pair.places[0])
    with suppress(RuntimeError, KeyError):  # a step that needs autocast, or makes whole or random targets
        runs = [run_path(steps, {entry: raised}) for steps in (path, [op for op in path if op not in levels])]
        with_new_level, with_old_level = (pair.per_row(values[pair.target])[0] for values in runs)
        return not with_new_level.allclose(with_old_level, _ROUNDING, equal_nan=True)
    return False


def _work_on_target(preds: Node, source: Node, pair: Pair) -> list[Node]:
    """The way from `source` to `preds`, without the masks and orders that the target or the loss gets too."""
    loss = descendants(pair.comparison.result) if pair.comparison.result else []
    factors = [operand for node in loss for operand in node.operands if operand.is_of_batch]
    behind = reachable([pair.target, *factors], lambda node: node.operands)
    shared = {choice.signature for node in behind for choice in node.selectors}
    shared |= {node.signature for node in behind if node.dtype == torch.bool}
    is_sorted = any(node.made_by in _SORTING for node in behind)
    reached = {source: None}
    for node in reachable([preds], all_sources):
        is_shared = node.signature in shared or (is_sorted and node.made_by in _SORTING)
        can_repeat = (node.func or node.inner) and not node.is_random
        if can_repeat and not is_shared and not reached.keys().isdisjoint(all_sources(node)):
            reached[node] = None
    return list(reached)[1:]


def follows_swapped_targets(preds: Node, source: Node, pair: Pair) -> bool:
    """Whether the predictions change once the rows that count have swapped their targets. That leaves masks alone."""
    path = _work_on_target(preds, source, pair)
    places = pair.places_in(source) if preds in path else None
    if places is None:
        return False
    counted = targets_of(pair)[1]
    places = places if counted is None else places[counted]
    places = places[places >= 0].unique().to(source.device, torch.long)
    with suppress(RuntimeError, IndexError):  # a step that needs autocast
        swapped = source.value.put(places, source.value.take(places.roll(1)))
        before, after = (run_path(path, {source: values})[preds] for values in (source.value, swapped))
        return not before.allclose(after, _ROUNDING, equal_nan=True)
    return False
