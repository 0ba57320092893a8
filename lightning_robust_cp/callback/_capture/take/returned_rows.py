"""Holds the rows that get sets to those that `predict_step` returns."""

import torch
from torch import Tensor

from ..compare.layout import head_columns
from ..containers import tensors_in
from ..follow.recipe import chooses_rows
from ..follow.rows import numbered, numbered_rows, places_values, rearranges, replay, values_at, without_changes
from ..follow.scale import columns_in_words, output_path
from ..plan.step import Step
from ..reading import Reading
from ..record.functions import FLIPS, PLACING, Effect
from ..record.graph import Node, descendants, last_shared, path_between, reachable


def _returned_nodes(step: Step) -> list[Node]:
    return [step.recording.keep(tensor) for _, tensor in tensors_in(step.returned.whole)]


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


def _returned_cut(output: Node, step: Step) -> Node | None:
    """Where the step cuts some rows from the output, if all that it returns of that is made of those."""
    later = [output, *descendants(output)]
    ends = [end for end in _returned_nodes(step) if end in later]
    if not ends and step.returned.whole is not None:  # it may return arrays or lists
        ends = [node for node in later if node.has_escaped and node.shape]
    path = path_between(output, last_shared(output, ends)) if ends else []
    cuts = [node for node in path if node.effect is Effect.SELECTS and not node.is_picked_by_model]
    cuts = [cut for cut in cuts if not cut.is_float or columns_in_words(cut) == columns_in_words(cut.inputs[0])]
    return cuts[-1] if cuts and cuts[-1].shape.numel() < cuts[-1].inputs[0].shape.numel() else None


def in_returned_rows(output: Node, step: Step, calibration: Reading) -> Node:
    """The model's output as the step sorts it, and as it cuts it where the calibration allows that."""
    cut = _returned_cut(output, step) if calibration.follows_cuts else None
    return (cut and without_changes(output, cut)) or in_returned_order(output, step)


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


def _keeps_cut_rows(preds: Node, step: Step) -> bool:
    """Whether it has rows that the step cuts off. A recipe keeps all that the batch chooses among."""
    cuts = [cut for head in preds.heads if head.node and (cut := _returned_cut(head.node, step))]
    is_by_batch = any(map(chooses_rows, cuts)) and not any(map(chooses_rows, output_path(preds)))
    return is_by_batch or _returned_cut(preds, step) is not None


def may_return_other_rows(preds: Node, step: Step) -> bool:
    """Whether sets for `preds` may not line up with what the step returns."""
    if preds in _returned_nodes(step):
        return False
    return _keeps_cut_rows(preds, step) or _changes_row_count(preds, step) or _may_undo_sorting(preds, step)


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
