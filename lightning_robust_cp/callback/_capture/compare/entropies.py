"""Reads cross-entropies, focal losses and their kin that were written by hand."""

from dataclasses import replace

import torch
from torch import Tensor

from ..follow.masks import blanked_on_the_way
from ..follow.rows import without_changes
from ..follow.scale import output_path, scale_along
from ..record.functions import LINKS, MULTIPLYING, Effect
from ..record.graph import Node, ancestry, before_reshaping, identity, path_between
from ..record.known import Authority, Compares, Comparison
from ..record.lineage import apply


def of_scores(meeting: Node, model: Node, target: Node) -> Comparison | None:
    """With the logits before the softmax or sigmoid that `model` has been through, arranged as it is."""
    links = [node for node in ancestry(model) if node.made_by in LINKS and node.layers]
    is_binary = bool(links) and "sigmoid" in links[0].made_by
    compares = Compares.LOGITS if is_binary else Compares.CLASSES
    found = Comparison.by_hand("a cross-entropy", compares, model, target, meeting)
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


def pick_at(meeting: Node, model: Node, labels: Node) -> Comparison | None:
    """`scores.gather(1, labels)` or `scores[rows, labels]`."""
    found = of_scores(meeting, model, labels)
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
    """Whether the first are `1 - other`."""
    labels = before_reshaping(labels)
    is_flipped = labels.made_by in ("rsub", "invert", "logical_not", "sub")
    return is_flipped and any(identity(_unweighted(node)) == identity(other) for node in labels.inputs)


def _class_in_logarithm(meeting: Node, logits: Node | None) -> int | None:
    """The class of two whose log-probability goes into a product. None unless it is plainly that of one."""
    logarithms = [node for node in output_path(meeting) if node.made_by in ("log", "log1p", "logsigmoid")]
    if logits is None or len(logarithms) != 1:
        return None
    later = path_between(logarithms[0], meeting)
    if any(node.effect is Effect.CHANGES and node.made_by not in ("mul", "div", "neg") for node in later):
        return None
    flips = sum(node.made_by in ("rsub", "neg") for node in path_between(logits, logarithms[0]))
    return 1 - flips % 2


def _labels_beside_logits(factor: Node, meeting: Node, model: Node) -> Node:
    """The labels in `(2 * labels - 1) * logits`, or in `(1 - labels) * logits + ...`. Or the factor as it is."""
    forms = [(2.0, -1.0), (-2.0, 1.0)]
    if model.made_by not in ("softplus", "log") and any(user.made_by == "add" for user in meeting.users):
        forms += [(-1.0, 1.0), (-1.0, 0.0)]
    labels = factor
    while labels.made_by in ("mul", "sub", "rsub", "neg") and len(labels.inputs) == 1:
        labels = labels.inputs[0]
        scale = scale_along(path_between(labels, factor), labels)
        if (scale.slope, scale.offset) in forms:
            return labels
    return factor


def product_at(meeting: Node, model: Node, factor: Node) -> Comparison | None:
    """Scores times a one-hot, smoothed or binary target."""
    found = of_scores(meeting, model, factor)
    if found is None or (found.compares is Compares.CLASSES and found.authority is not Authority.GUESS):
        return found
    if found.authority is Authority.GUESS:
        return replace(found, compares=Compares.UNKNOWN, target=_labels_beside_logits(factor, meeting, model))
    if _class_in_logarithm(meeting, found.link_input) == 0:  # the term for the other class shows the labels
        return None
    found.target = _unweighted(factor)
    masked = blanked_on_the_way(found.target, factor)
    if masked is not None:
        found.blanked = masked if found.blanked is None else masked | found.blanked
    return found


def branches_at(meeting: Node, condition: Node) -> Comparison | None:
    """`where(labels == 1, p, 1 - p)`, or the other way round."""
    found = of_scores(meeting, meeting.inputs[0], condition) or of_scores(meeting, meeting.inputs[1], condition)
    if found is None or found.compares is not Compares.LOGITS or found.link_input is None:
        return None
    flips = [node.made_by in ("rsub", "neg") for node in path_between(found.link_input, meeting.inputs[0])]
    is_flipped = flips[:1] == [True] or "rsub" in [node.made_by for node in ancestry(meeting.inputs[0])]
    return replace(found, target=apply(torch.logical_not, condition)) if is_flipped else found


def without_focal_factor(found: Comparison) -> Comparison:
    """`nll_loss` only picks an entry of each row, and is often given a focal loss for each class."""
    if found.name != "nll_loss" or before_reshaping(found.preds).made_by != "mul" or len(found.preds.layers) != 1:
        return found
    picked = of_scores(found.preds, found.preds, found.target)
    return found if picked is None else replace(found, preds=picked.preds, blanked=picked.blanked)


def with_positive_labels(binary: list[Comparison], meetings: list[Node]) -> list[Comparison]:
    """A binary loss has a term for the labels and one for their complement, which must never be taken for them."""
    if not binary:
        return []
    products = [node for node in meetings if node.made_by in MULTIPLYING]
    factors = [_unweighted(one) for node in products for one in node.inputs if not one.layers]
    targets = [found.target for found in binary]
    positive = []
    for found in binary:
        labels = next((one for one in targets + factors if _is_complement(found.target, one)), None)
        if labels is None or (found.result and _class_in_logarithm(found.result, found.link_input) == 1):
            positive.append(found)
        elif labels not in targets:
            positive.append(replace(found, target=labels))
    return positive
