"""Tells which meetings of the model and the batch are comparisons that were written by hand.

A meeting may also just add a level, or apply a mask. Only the graph is looked at here, and no value.
"""

from collections.abc import Hashable
from dataclasses import replace
from itertools import permutations

import torch
from torch import Tensor

from ..follow.rows import blanked_on_the_way, without_changes
from ..follow.scale import scale_along
from ..record.functions import LINKS, ORDER_TESTS, Effect, names_in
from ..record.graph import Node, ancestry, before_reshaping, map_nested, path_between, reachable
from ..record.known import Authority, Compares, Comparison
from ..record.lineage import apply
from ..record.recording import Recording

_MAGNITUDES = names_in("abs absolute square pow norm linalg_norm linalg_vector_norm cosh hypot var std")
_HINGES = ORDER_TESTS | names_in("max maximum amax min minimum fmax relu leaky_relu clamp softplus sign heaviside")
_FACTORS = ("mul", "div", "neg", "where", "masked_fill", "nan_to_num", "setitem")
_CHANGING = (Effect.CHANGES, Effect.MIXES)
_PRODUCTS = ("mul", "einsum", "dot", "matmul", "bmm", "xlogy", "special_xlogy", "soft_margin_loss")


def _identity(node: Node) -> Hashable:
    """The same for tensors that were cut from the same one in the same way."""
    node = before_reshaping(node)
    if node.effect not in (Effect.MOVES, Effect.SELECTS):
        return node.serial
    return node.made_by, node.output_number, repr(map_nested(node.args, Node, _identity))


def _found(name: str, compares: Compares, preds: Node, target: Node, meeting: Node) -> Comparison:
    return Comparison(name, compares, Authority.OWN_LOSS, preds, target, result=meeting, is_by_hand=True)


def _with_later_levels(meeting: Node, model: Node) -> tuple[Node, Node]:
    """The whole prediction and its error, where the step goes on as in `target - output - level`."""
    error = meeting
    is_model_first = meeting.inputs[0] is model
    while len(error.users) == 1 and error.users[0].made_by in ("add", "sub") and not error.users[0].kwargs:
        first, *levels = error.users[0].inputs
        if first is not error or not levels or levels[0].layers or not levels[0].entries:
            break
        error = error.users[0]
        model = apply(torch.add if (error.made_by == "add") == is_model_first else torch.sub, model, levels[0])
    return model, error


def _error(meeting: Node, model: Node, batch: Node, ordered: set[Hashable], residuals: set[Node]) -> Comparison | None:
    """A difference or a ratio that goes on into `abs`, a square or a hinge.

    `ordered` met the batch in `<` or `>`. `residuals` were compared with a constant by a known loss or likelihood.
    """

    def carrying(node: Node) -> list[Node]:
        return [user for user in node.users if user.made_by in _FACTORS or user.effect not in _CHANGING]

    if meeting.made_by == "div":
        starts = [user for user in meeting.users if user.made_by == "log" or ("sub" in user.made_by and 1 in user.args)]
    else:
        model, *starts = _with_later_levels(meeting, model)
    errors = set(reachable(starts, carrying))
    users = [user for error in errors for user in error.users]
    signatures = {error.signature for error in errors}  # the difference may be written twice
    factors = [[node for node in user.inputs if node.signature in signatures] for user in users]
    is_squared = any(user.made_by in _PRODUCTS and len(own) > 1 for user, own in zip(users, factors, strict=True))
    is_squared |= not residuals.isdisjoint([meeting, *errors])
    if any(user.made_by in _HINGES for user in users) or (users and _identity(model) in ordered):
        return _found("a pinball loss", Compares.QUANTILES, model, batch, meeting)
    if is_squared or any(user.made_by in _MAGNITUDES for user in users):
        return _found("an error", Compares.VALUES, model, batch, meeting)
    return None


def _of_scores(meeting: Node, model: Node, target: Node) -> Comparison | None:
    """With the logits before the softmax or sigmoid that `model` has been through, arranged as it is."""
    links = [node for node in ancestry(model) if node.made_by in LINKS and node.layers]
    is_binary = bool(links) and "sigmoid" in links[0].made_by
    found = _found("a cross-entropy", Compares.LOGITS if is_binary else Compares.CLASSES, model, target, meeting)
    if not links:
        return replace(found, authority=Authority.GUESS) if model.kept is not None else None
    logits = links[0].inputs[0]
    if is_binary and logits.made_by == "neg" and logits.kept is not None:  # the chance of the other class
        return None
    found.preds = None if logits.kept is None else without_changes(logits, model)
    if found.preds is not None:
        return replace(found, link_input=logits, blanked=blanked_on_the_way(logits, model))
    # Such as an average of probabilities, whose logarithm stands for logits.
    is_logarithm = before_reshaping(model).made_by == "log" and model.kept is not None and not is_binary
    return replace(found, preds=model) if is_logarithm else None


def _pick(meeting: Node, model: Node, labels: Node) -> Comparison | None:
    """`scores.gather(1, labels)` or `scores[rows, labels]`."""
    found = _of_scores(meeting, model, labels)
    if found is None or found.compares is not Compares.CLASSES:
        return None
    if meeting.made_by != "getitem":
        return replace(found, class_dim=meeting.argument(1 if meeting.made_by == "gather" else 2, "dim"))
    index = meeting.args[1]
    if not isinstance(index, tuple) or len(index) != len(model.shape) or Ellipsis in index:
        return None
    place = max(place for place, part in enumerate(index) if part is labels)
    others = index[:place] + index[place + 1 :]
    are_ranges = all(isinstance(part, Node) and before_reshaping(part).made_by == "arange" for part in others)
    if are_ranges and meeting.shape == model.shape[:place] + model.shape[place + 1 :]:
        return replace(found, class_dim=place)
    rows = apply(Tensor.__getitem__, apply(Tensor.movedim, found.preds, place, -1), others)
    return replace(found, preds=rows, class_dim=-1, blanked=None)


def _unweighted(labels: Node) -> Node:
    """The labels before they were multiplied by a weight or a mask."""
    while labels.made_by in ("mul", "neg") and (parents := [node for node in labels.inputs if node.entries]):
        labels = max(parents, key=lambda node: (node.shape.numel(), before_reshaping(node).dtype != torch.bool))
    return labels


def _is_complement(labels: Node, other: Node) -> bool:
    """Whether the first are `1 - other`, or are `y == 0` beside `y` or `y == 1`."""
    labels, other = before_reshaping(labels), before_reshaping(other)
    if labels.made_by == "eq" and 0 in labels.args:
        is_test_for_one = other.made_by == "eq" and 1 in other.args
        return _identity(labels.inputs[0]) == _identity(other.inputs[0] if is_test_for_one else other)
    is_flipped = labels.made_by in ("rsub", "invert", "logical_not", "sub")
    return is_flipped and any(_identity(_unweighted(node)) == _identity(other) for node in labels.inputs)


def _before_signs(factor: Node) -> Node:
    """The labels in `2 * labels - 1` and its like. Any other factor stays as it is."""
    labels = factor
    while labels.made_by in ("mul", "sub", "rsub", "neg") and len(labels.inputs) == 1:
        labels = labels.inputs[0]
    scale = scale_along(path_between(labels, factor), labels)
    return labels if (scale.slope, scale.offset) in ((2, -1), (-2, 1)) else factor


def _product(meeting: Node, model: Node, factor: Node) -> Comparison | None:
    """Scores times a one-hot, smoothed or binary target."""
    found = _of_scores(meeting, model, factor)
    if found is None or (found.compares is Compares.CLASSES and found.authority is not Authority.GUESS):
        return found
    if found.authority is Authority.GUESS:
        return replace(found, compares=Compares.UNKNOWN, target=_before_signs(factor))
    found.target = _unweighted(factor)
    masked = blanked_on_the_way(found.target, factor)
    if masked is not None:
        found.blanked = masked if found.blanked is None else masked | found.blanked
    return found


def _branches(meeting: Node, condition: Node) -> Comparison | None:
    """`where(labels == 1, p, 1 - p)`, or the other way round."""
    found = _of_scores(meeting, meeting.inputs[0], condition) or _of_scores(meeting, meeting.inputs[1], condition)
    if found is None or found.compares is not Compares.LOGITS or found.link_input is None:
        return None
    flips = [node.made_by in ("rsub", "neg") for node in path_between(found.link_input, meeting.inputs[0])]
    is_flipped = flips[:1] == [True] or "rsub" in [node.made_by for node in ancestry(meeting.inputs[0])]
    return replace(found, target=apply(torch.logical_not, condition)) if is_flipped else found


def _comparison_at(meeting: Node, ordered: set[Hashable], residuals: set[Node]) -> Comparison | None:
    operands = meeting.inputs + meeting.selectors
    model = next(node for node in operands if node.layers)
    batch = [node for node in operands if not node.layers and (node.entries or node.is_unseen)][-1]
    name = meeting.made_by
    if name == "eq" and model.kept is not None:
        return replace(_found("an accuracy", Compares.UNKNOWN, model, batch, meeting), authority=Authority.OWN_METRIC)
    if not model.is_float or model in meeting.selectors:
        return None
    if name in ("dist", "pairwise_distance") and model.kept is not None:
        return _found("an error", Compares.VALUES, model, batch, meeting)
    if name in ("sub", "rsub", "div"):
        return _error(meeting, model, batch, ordered, residuals) if model.kept is not None else None
    if name in ("gather", "take_along_dim", "getitem") and batch.dtype != torch.bool:
        return _pick(meeting, model, batch)
    if name in _PRODUCTS:
        return _product(meeting, model, batch)
    if name == "where" and len(meeting.inputs) == 2 and all(node.layers for node in meeting.inputs):
        return _branches(meeting, batch)
    is_choice = name in ("where", "getitem", "masked_select") and batch in meeting.selectors
    found = _of_scores(meeting, model, batch) if is_choice and batch.shape == model.shape else None
    return found if found is not None and found.compares is Compares.CLASSES and found.link_input else None


def _joined(pinballs: list[Comparison]) -> Comparison:
    """One comparison of all quantiles, from a loop over them."""
    columns = list({_identity(found.preds): found.preds for found in pinballs}.values())
    if len(columns) == 1 or len({column.shape for column in columns}) > 1:
        return pinballs[0]
    return replace(pinballs[0], preds=apply(torch.stack, columns, -1), class_dim=-1)


def _without_focal_factor(found: Comparison) -> Comparison:
    """`nll_loss` only picks an entry of each row, and is often given a focal loss for each class."""
    if found.name != "nll_loss" or before_reshaping(found.preds).made_by != "mul" or len(found.preds.layers) != 1:
        return found
    picked = _of_scores(found.preds, found.preds, found.target)
    return found if picked is None else replace(found, preds=picked.preds, blanked=picked.blanked)


def _with_positive_labels(binary: list[Comparison], meetings: list[Node]) -> list[Comparison]:
    """A binary loss has a term for the labels and one for their complement, which must never be taken for them."""
    factors = [
        _unweighted(one) for node in meetings if node.made_by in _PRODUCTS for one in node.inputs if not one.layers
    ]
    targets = [found.target for found in binary]
    positive = []
    for found in binary:
        labels = next((one for one in targets + factors if _is_complement(found.target, one)), None)
        if labels not in targets:
            positive.append(found if labels is None else replace(found, target=labels))
    return positive


def all_comparisons(recording: Recording) -> list[Comparison]:
    """The known ones, and all that may be written by hand. It never waits for the device, so it suits every batch."""
    known = list(map(_without_focal_factor, recording.comparisons))
    if not recording.meetings:
        return known
    last = {call.name for call in recording.calls if call.node is not None and not call.is_read}
    losses = [found.result for found in known if found.result and found.authority is Authority.LOSS]
    after_losses = set(reachable(losses, lambda node: node.users))  # which only weigh or mask them
    meetings = [node for node in recording.meetings if any(last.intersection(n.head_names) for n in node.operands)]
    ordered = {_identity(operand) for node in meetings if node.made_by in ORDER_TESTS for operand in node.inputs}
    sides = [sides for found in known for sides in permutations((found.preds, found.target))]
    residuals = {node for node, other in sides if not other.layers and not other.entries}
    by_hand = [_comparison_at(meeting, ordered, residuals) for meeting in meetings if meeting not in after_losses]
    pinballs: dict[Hashable, list[Comparison]] = {}
    binary: list[Comparison] = []
    others: list[Comparison] = []
    for found in filter(None, by_hand):
        if found.compares is Compares.QUANTILES:
            pinballs.setdefault(_identity(found.target), []).append(found)
        else:
            (binary if found.compares is Compares.LOGITS else others).append(found)
    sided = ordered | {_identity(found.preds) for parts in pinballs.values() for found in parts}
    for place, found in enumerate(known):
        if found.compares is Compares.VALUES and found.spread is None and _identity(found.preds) in sided:
            known[place] = replace(found, compares=Compares.QUANTILES, class_dim=None)  # weighted by the error's side
    return known + others + _with_positive_labels(binary, meetings) + [_joined(parts) for parts in pinballs.values()]
