"""Puts an earlier tensor in place of the compared predictions, such as the one before a margin or a mask."""

from dataclasses import replace

from torch import Tensor

from ..errors import required
from ..follow.rows import numbered_rows, rearranges, replay, values_at, without_changes
from ..follow.scale import output_path
from ..record.graph import Node, path_between
from ..record.operations import apply
from .pair import Pair


def earlier_forms(pair: Pair) -> list[Node]:
    """`scores`, and then the tensors of that size which they were made from."""
    path = output_path(pair.scores)[::-1]
    return [node for node in path if node.shape.numel() == pair.scores.shape.numel() and node.kept is not None]


def arranged(pair: Pair, earlier: Node) -> Node | None:
    """The values of an earlier form, each in the place that it has in `scores`. None if that cannot be told."""
    twin = without_changes(earlier, pair.scores)
    if twin is not None:
        return twin
    places = replay(earlier, pair.scores, numbered_rows(earlier, None), trusting=pair.has_classes)
    if places is None:
        return None
    if any(map(rearranges, path_between(earlier, pair.scores))):
        return values_at(earlier, places)
    return apply(Tensor.reshape, earlier, pair.scores.shape)


def rewound(pair: Pair, signature: int | None) -> Pair:
    """The pair with the earlier form of that `signature`, if one is given, in place of its predictions."""
    if signature is None:
        return pair
    forms = [node for node in output_path(pair.scores) if node.signature == signature and node.kept is not None]
    preds = required(arranged(pair, forms[-1]) if forms else None)
    return Pair(replace(pair.original, preds=preds, link_input=None), pair.layout)
