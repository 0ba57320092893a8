"""Puts an earlier tensor in place of the compared predictions, such as the one before a margin or a mask."""

from dataclasses import replace

from ..errors import required
from ..follow.recipe import chooses_rows
from ..follow.rows import arranged_as, numbered, replay
from ..follow.scale import output_path
from ..record.functions import TRANSPOSING, Effect
from ..record.graph import Node, before_reshaping
from .pair import Pair

_FOR_LOSS = TRANSPOSING | {"log_softmax"}


def earlier_forms(pair: Pair) -> list[Node]:
    """`scores`, and then the tensors of that size which they were made from."""
    path = output_path(pair.scores)[::-1]
    return [node for node in path if node.shape.numel() == pair.scores.shape.numel() and node.kept is not None]


def arranged(pair: Pair, earlier: Node) -> Node | None:
    """The values of an earlier form, each in the place that it has in `scores`. None if that cannot be told."""
    return arranged_as(earlier, pair.scores, trusting=pair.has_classes)


def rewound(pair: Pair, signature: int | None) -> Pair:
    """The pair with the earlier form of that `signature`, if one is given, in place of its predictions."""
    if signature is None:
        return pair
    forms = [node for node in output_path(pair.scores) if node.signature == signature and node.kept is not None]
    preds = required(arranged(pair, forms[-1]) if forms else None)
    return Pair(replace(pair.comparison, preds=preds, origin=None), pair.layout)


def before_arranging(pair: Pair) -> tuple[Node, int | None]:
    """Scores or quantiles before the step transposed, flattened or masked them, and the dimension of their columns."""
    node = pair.scores
    flat = node.inputs[0] if chooses_rows(node) and len(node.inputs[0].shape) == 1 else node
    if len(node.shape) == 1 and pair.comparison.spread is None and before_reshaping(flat).shape[1:].numel() > 1:
        return before_reshaping(flat), None
    found = node, pair.class_dim if pair.class_dim in (None, 1) else -1
    while pair.columns > 1 and (node.effect is Effect.KEEPS or node.made_by in _FOR_LOSS or chooses_rows(node)):
        node = node.inputs[0]
        dims = [dim for dim in (1, -1) if node.shape[dim:][:1] == (pair.columns,)]
        for dim in dims if len(node.shape) >= len(found[0].shape) else ():
            columns = replay(node, pair.scores, numbered(node, [dim]))
            if columns is not None and (pair.as_matrix(columns).diff() == 1).all():
                found = node, dim
    return found
