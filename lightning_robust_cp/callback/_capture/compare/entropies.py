"""Reads cross-entropies, focal losses and their kin that were written by hand."""

from collections.abc import Hashable
from dataclasses import replace

import torch
from torch import Tensor

from ..follow.masks import blanked_on_the_way
from ..follow.rows import arranged_as, without_changes
from ..follow.scale import output_path
from ..record.functions import BLANKING, CHANGING, LINKS, LOGARITHMS, MASKING, TRANSPOSING, Effect
from ..record.graph import Node, after_reshaping, ancestry, before_reshaping, identity, node_like, reachable
from ..record.known import Authority, Compares, Comparison
from ..record.operations import apply

_WEIGHING = ("mul", "div", "neg", "add", "sub", "rsub", *BLANKING)


def _last_links(model: Node) -> list[Node]:
    """The softmaxes or sigmoids that `model` was made from, without those within their logits or for a weight."""
    behind = reachable([model], lambda node: [] if node.made_by in LINKS else node.inputs)
    links = [node for node in behind if node.made_by in LINKS and node.layers]
    largest = max((link.shape.numel() for link in links), default=0)
    return [link for link in links if link.shape.numel() == largest]


def _before(node: Node, *names: str) -> Node:
    """The node, or what it was made from by functions of those names."""
    source = before_reshaping(node)
    return _before(source.inputs[0], *names) if source.made_by in names else node


def source_of(logits: Node) -> Hashable:
    """The same for logits that the step has made twice, and for their negative."""
    logits = before_reshaping(_before(logits, "neg"))
    return logits.layers, logits.signature if logits.effect is Effect.CHANGES else identity(logits)


def flips_in(side: Node) -> int:
    """How often a chance or a label `p` has become `1 - p`, or a score its negative."""
    return sum(node.made_by in ("rsub", "neg") for node in output_path(side) or ancestry(side))


def _sign_in_normaliser(logits: Node, model: Node) -> int | None:
    """In `logsumexp(z) - z[label]`, the first term shows that `z` are logits. If it takes `-z`, they are energies."""

    def on_the_way(node: Node) -> list[Node]:
        return [user for user in node.users if user.effect is Effect.KEEPS or user.made_by in ("neg", "exp")]

    behind = set(ancestry(model))
    for form in reachable([before_reshaping(logits)], on_the_way):
        names = {user.made_by for user in form.users if user not in behind}
        is_exponential = before_reshaping(form).made_by == "exp"
        sums = [user for user in form.users if user.made_by == "sum"]
        guarded = [use for total in sums for use in after_reshaping(total) if use.made_by == "add"]
        of_sums = {use.made_by for total in sums + guarded for use in after_reshaping(total)}
        if "logsumexp" in names or (is_exponential and of_sums & {"log", "div"} and form.shape[1:].numel() > 1):
            return -1 if (flips_in(form) - flips_in(logits)) % 2 else 1
    return None


def logits_behind(model: Node) -> Node | None:
    """What its softmax or sigmoid took. None if probabilities were pooled since, as over an ensemble or a bag."""
    links = _last_links(model)
    if len({source_of(link.inputs[0]) for link in links}) != 1:
        return None
    logits = _before(links[0].inputs[0], "neg") if "sigmoid" in links[0].made_by else links[0].inputs[0]
    if logits.kept is None:
        return None
    if without_changes(logits, model) is not None:
        return logits
    # A factor beside the logarithm may be normalised. What goes into the logarithm must be pointwise.
    logarithms = [node for node in output_path(model) if node.made_by in (*LOGARITHMS, "log_softmax")]
    is_pointwise = bool(logarithms) and without_changes(logits, logarithms[-1]) is not None
    return logits if is_pointwise and arranged_as(logits, model) else None


def of_classes(meeting: Node, model: Node, target: Node) -> Comparison | None:
    """With the logits before the softmax that `model` has been through, arranged as it is."""
    found = Comparison.by_hand("a cross-entropy", Compares.CLASSES, model, target, meeting)
    logits = _before(model, "neg", "exp")
    if logits.kept is not None and (sign := _sign_in_normaliser(logits, model)):
        preds = without_changes(logits, model)
        return replace(found, preds=apply(torch.neg, preds) if sign < 0 else preds, origin=logits)
    links = _last_links(model)
    if not links:
        are_scores = model.kept is not None and all(node.is_float for node in output_path(model))  # and no labels
        return replace(found, authority=Authority.GUESS) if are_scores else None
    if "sigmoid" in links[0].made_by:
        return None
    # Probabilities that were pooled are taken as they are.
    logged = [node.inputs[0] for node in output_path(model) if node.made_by == "log" and node.serial > links[0].serial]
    scores = logits_behind(model) or (logged or [model])[-1]
    preds = None if scores.kept is None or (scores is model and flips_in(model)) else arranged_as(scores, model)
    return None if preds is None else replace(found, preds=preds, origin=scores)


def pick_at(meeting: Node, model: Node, labels: Node) -> Comparison | None:
    """`scores.gather(1, labels)` or `scores[rows, labels]`."""
    found = of_classes(meeting, model, labels)
    if found is None:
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
    is_one_each = rows.shape[:-1].numel() == meeting.shape.numel()  # `scores[:, labels]` pairs each row with all labels
    return replace(found, preds=rows, class_dim=-1) if is_one_each else None


def with_plain_one_hot(found: Comparison) -> Comparison:
    """With the target as it was before a minus or weights, which may move its largest entry to another class."""
    labels = factor = found.target
    if factor.shape != found.preds.shape:
        return found
    while labels.dtype != torch.bool and (labels.made_by in _WEIGHING or labels.effect not in CHANGING):
        parents = [node for node in labels.inputs if node.is_of_batch and node.shape.numel() >= labels.shape.numel()]
        parents = [node for node in parents if node.entries] or parents  # in a batch of one, weights are as large
        writes_label = labels.made_by == "setitem" and labels.argument(2, "value") != 0  # as in a loop over rows
        arranged = arranged_as(parents[0], factor) if len(parents) == 1 and not writes_label else None
        if arranged is None:
            break
        labels = parents[0]
        found = replace(found, target=arranged)
    blanked = blanked_on_the_way(labels, factor)
    weight = factor.value if blanked is None else factor.value.masked_fill(blanked, 0)
    return replace(found, weight=node_like(weight, kept=weight))


def without_focal_factor(found: Comparison) -> Comparison:
    """`nll_loss` only picks an entry of each row, and is often given a focal loss for each class."""
    if found.name != "nll_loss" or len(found.preds.layers) != 1:
        return found
    if _before(found.preds, *TRANSPOSING, *MASKING).made_by != "mul":
        return found
    picked = of_classes(found.preds, found.preds, found.target)
    return found if picked is None else replace(found, preds=picked.preds, origin=picked.origin)
