"""Holds the rows that get sets to those that `predict_step` returns."""

from itertools import pairwise

import torch
from torch import Tensor

from ..compare.layout import head_columns
from ..containers import tensors_in
from ..follow.recipe import chooses_rows
from ..follow.rows import numbered, numbered_rows, places_values, rearranges, replay, values_at, without_changes
from ..follow.scale import columns_in_words, output_path
from ..plan.step import Step
from ..reading import Reading
from ..record.functions import FLIPS, JOINING, PLACING, TRANSPOSING, Effect
from ..record.graph import Node, descendants, last_shared, path_between, reachable


def _returned_nodes(step: Step) -> list[Node]:
    return [step.recording.keep(tensor) for _, tensor in tensors_in(step.returned.whole)]


def shown_nodes(step: Step) -> list[Node]:
    """The returned tensors. If none comes from a head, also those that may have become the step's arrays or lists."""
    nodes = _returned_nodes(step)
    later = reachable([head.node for head in step.recording.heads if head.node], lambda node: node.users)
    if step.returned.whole is None or not set(nodes).isdisjoint(later):
        return nodes
    return nodes + [node for node in later if node.has_escaped and node.shape]


def in_returned_order(output: Node, step: Step) -> Node:
    """The model's output in the order that the step gives it, as by undoing a sort."""
    ends = _returned_nodes(step)
    whole = [node for end in ends for node in path_between(output, end) if node.shape.numel() == output.shape.numel()]
    moves = [node for node in whole if node.effect is Effect.SELECTS or node.made_by in FLIPS or places_values(node)]
    moves = [node for node in moves if not node.is_picked_by_model and not columns_in_words(node)]
    if not moves:
        return output
    places = numbered_rows(output, None)
    order = replay(output, moves[-1], places)
    if order is None or torch.equal(order.flatten(), places.flatten()):
        return output
    return values_at(output, order.reshape(output.shape))


def _picks_for_each_row(cut: Node) -> bool:
    """As the action that was taken picks its value. Which columns those are differs from batch to batch."""
    is_by_batch = any(index.entries and index.dtype != torch.bool for index in cut.selectors)
    source = cut.inputs[0].shape
    return is_by_batch and len(source) == 2 and cut.shape in (source[:1], (source[0], 1))


def _cuts_rows(node: Node) -> bool:
    source = node.inputs[0]
    if node.effect is not Effect.SELECTS or node.shape.numel() >= source.shape.numel():
        return False
    return not node.is_float or _picks_for_each_row(node) or columns_in_words(node) == columns_in_words(source)


def _transposes_rows(output: Node, node: Node) -> bool:
    """To move only the classes leaves the rows in their order."""
    width, dim = head_columns(output)
    dim_of_columns = dim if width > 1 and output.shape[dim:][:1] == (width,) else None
    rows = replay(output, node, numbered_rows(output, dim_of_columns)) if node.made_by in TRANSPOSING else None
    if rows is None or rows.numel() == 0:
        return False
    corner = rows[(slice(2),) * rows.ndim]
    strides = [int(corner.diff(dim=dim).abs().max()) for dim in range(rows.ndim) if rows.shape[dim] > 1]
    return any(outer < inner for outer, inner in pairwise(filter(None, strides)))


def _returned_part(output: Node, step: Step) -> Node | None:
    """Where the step cuts or transposes the output's rows, if all that it returns of them is made of that."""
    later = {output, *descendants(output)}
    ends = [end for end in shown_nodes(step) if end in later]
    path = path_between(output, last_shared(output, ends)) if ends else []
    moves = [node for node in path if not node.is_picked_by_model]
    moves = [node for node in moves if _cuts_rows(node) or node.made_by in TRANSPOSING | JOINING]
    if not moves:
        return None
    is_cut = any(map(_cuts_rows, moves)) and moves[-1].shape.numel() < output.shape.numel()  # and not joined again
    return moves[-1] if is_cut or _transposes_rows(output, moves[-1]) else None


def in_returned_rows(output: Node, step: Step, calibration: Reading) -> Node:
    """The model's output as the step sorts it. Where the calibration allows that, also as it is cut or transposed."""
    part = _returned_part(output, step) if calibration.follows_rows else None
    return (part and without_changes(output, part)) or in_returned_order(output, step)


def _changes_row_count(preds: Node, step: Step) -> bool:
    """Whether the model got crops, padding or only some examples, and the step makes one row of each again."""
    counts = {entry.shape[:1] for entry in step.recording.entries}
    ends = _returned_nodes(step)
    if preds.shape[:1] in counts | {end.shape[:1] for end in ends}:
        return False
    width = head_columns(preds)[0]

    def rows_in(node: Node) -> int:
        return node.shape.numel() // (width if width in node.shape[1:] else 1)

    outputs = [head.node for head in preds.heads if head.node is not None]
    later = [(output, node) for output in outputs for end in ends for node in path_between(output, end)]
    return any(node.shape[:1] in counts and rows_in(node) != rows_in(one) for one, node in later)


def _new_orders(entry: Node, preds: Node, dims: int) -> list[Tensor]:
    """Each other order that the step gives the entry, in those of its first `dims` that `preds` has too.

    Only the step's own work counts, since a module that sorts puts its rows back.
    """
    forms = reachable([entry], lambda node: [user for user in node.users if not user.layers and not user.around])
    moves = [node for node in forms if rearranges(node) and node.shape == entry.shape]
    shared_dims = [dim for dim, size in enumerate(entry.shape[:dims]) if preds.shape[dim : dim + 1] == (size,)]
    places = numbered(entry, shared_dims)
    orders = [replay(entry, move, places) for move in moves]
    return [order for order in orders if order is not None and not torch.equal(order, places)]


def _may_undo_sorting(preds: Node, step: Step) -> bool:
    """Whether the step may put its results back in a way that `in_returned_order` missed, as in numpy or a loop."""
    paths = [output_path(end) for end in _returned_nodes(step) if end.layers]
    stays = bool(paths) and not any(rearranges(op) or op.made_by in PLACING for path in paths for op in path)
    is_followed = preds.made_by == "take"  # by `values_at`
    if stays or is_followed:
        return False
    return any(_new_orders(entry, preds, len(preds.shape)) for entry in step.recording.entries)


def _keeps_other_rows(preds: Node, step: Step) -> bool:
    """Whether the step cuts or transposes its rows. A recipe may have left that out."""

    def has_moves(node: Node) -> bool:
        return any(chooses_rows(op) or op.made_by in TRANSPOSING for op in output_path(node))

    earlier = [head.node for head in preds.heads if head.node and head.node is not preds]
    parts = [part for output in earlier if (part := _returned_part(output, step))]
    return (any(map(has_moves, parts)) and not has_moves(preds)) or _returned_part(preds, step) is not None


def may_return_other_rows(preds: Node, step: Step, *, is_time_first: bool = False) -> bool:
    """Whether sets for `preds` may not line up with what the step returns. Time-first ones get transposed anyway."""
    if preds in _returned_nodes(step):
        return False
    keeps_other_rows = not is_time_first and _keeps_other_rows(preds, step)
    return keeps_other_rows or _changes_row_count(preds, step) or _may_undo_sorting(preds, step)


def has_examples_second(preds: Node, step: Step, outputs: int | None) -> bool:
    """Whether only a transposition gives each example its `outputs`, as for a recurrent layer's time-first ones."""
    counts = {entry.shape[:1] for entry in step.recording.entries}
    if outputs in (None, preds.shape[1:].numel()) or preds.shape[:1] in counts or preds.shape[1:2] not in counts:
        return False
    return preds.shape[0] * preds.shape[2:].numel() == outputs


def has_batch_order(preds: Node, step: Step) -> bool:
    """False if the step has reordered the examples, before the model or after it, and not put them back."""
    if min(preds.shape[:1], default=0) < 2:
        return True
    examples = torch.arange(len(preds.value), device=preds.device)
    outputs = [head.node for head in preds.heads if head.node is not None and head.node.shape[:1] == preds.shape[:1]]
    moved = replay(outputs[0], preds, numbered(outputs[0], [0])) if outputs else None
    after = examples if moved is None else moved.reshape(len(examples), -1)[:, 0]
    before = [order for entry in step.recording.entries for order in _new_orders(entry, preds, 1)] or [examples]
    return any(bool((order[after].reshape(len(examples), -1) == examples[:, None]).all()) for order in before)
