"""Logits that single out the true class, as with ArcFace's margin. They cannot be made without the target."""

from dataclasses import replace

import torch

from ..errors import ask
from ..record import Comparison, Effect, Node, ancestry, reachable


def _holds_labels_of(node: Node, entry: Node) -> bool:
    path = [ancestor for ancestor in ancestry(node) if ancestor.entries]
    return entry in path and not any(ancestor.effect in (Effect.CHANGES, Effect.MIXES) for ancestor in path)


def _singles_out_class(node: Node, entry: Node) -> bool:
    if node.made_by in ("gather", "scatter", "getitem", "setitem", "scatter_add", "index_put") and node.layers:
        indices = [operand for operand in node.operands if operand.dtype != torch.bool and not operand.is_float]
        return any(_holds_labels_of(index, entry) for index in indices)
    labels = [parent for parent in node.inputs if _holds_labels_of(parent, entry)]
    return node.made_by in ("one_hot", "eq") and any(parent.shape.numel() < node.shape.numel() for parent in labels)


def depends_on_target(logits: Node, entry: Node | None) -> bool:
    """Whether that happens after the last layer, or within it if it is the user's own."""
    behind = reachable([logits], lambda node: node.operands if node.inner is None else [node.inner])
    if entry is None or entry not in behind:
        return False
    is_binary_margin = logits.shape.numel() == entry.shape.numel() and entry in logits.entries
    is_only_masked = any(node.dtype == torch.bool for node in behind)
    return (is_binary_margin and not is_only_masked) or any(_singles_out_class(node, entry) for node in behind)


def head_instead(found: Comparison) -> Comparison:
    """The comparison with the head's own output in place of its logits."""
    return replace(found, preds=next(iter(found.preds.layers)).node, link_input=None)


def without_margin(found: Comparison) -> Comparison:
    """`head_instead`, checked on this batch.

    Raises:
        Question: Unless that output has their shape, is free of the target, and ranks the classes as they do.
    """
    heads = [call.node for call in found.preds.layers if call.node is not None]
    head = heads[0]
    if len(heads) == 1 and head.inner is None and head.kept is not None and head.shape == found.preds.shape:
        centred = [node.value.float() - node.value.float().mean(dim=-1, keepdim=True) for node in (head, found.preds)]
        if (centred[0] * centred[1]).nansum() > 0:
            return head_instead(found)
    raise ask(
        f"found that the predictions of `{found.name}` depend on the target, as with a margin, so they cannot be made "
        "in deployment. It needs the logits without the margin"
    )
