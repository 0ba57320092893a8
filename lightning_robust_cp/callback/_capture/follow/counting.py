"""Finds the elements that have a say in a step's loss.

The step's operations are repeated on a tensor of ones, as if each were linear. An element counts if its gradient at
their ends is not 0.
"""

from collections.abc import Collection, Set
from enum import IntEnum

import torch
from torch import Tensor

from ..record.functions import TRIANGLES, Effect, names_in
from ..record.graph import Node, before_reshaping, descendants, path_between
from .linear import DIAGONALS, as_where, chosen_form, is_by_row, linear_form, mixed_form, takes_rows_of_batch
from .scale import output_path

_OTHER_TOTALS = names_in("logsumexp prod")
_TAKING_PARTS = TRIANGLES | DIAGONALS | {"setitem"}


class _Rank(IntEnum):
    """How well a tensor shows what counts. Where several meet, only those of the highest rank go on."""

    UNCOMPARED = 0  # it has not met the target
    TEST = 1  # as for an accuracy
    STATISTIC = 2  # such as a maximum, which may stand beside the loss
    LOSS = 3


def _goes_on(node: Node) -> bool:
    """Whether it is used further. A scalar is the end, unless it normalises rows, or the batch's come to it."""
    if node.shape:
        return bool(node.users)
    later = descendants(node)
    others = {one for use in later for one in use.operands}.difference(later)
    return any(is_by_row(one) or (one.layers and one.shape) for one in others)


def _may_be_result(end: Node) -> bool:
    """Not so for a part that a split left over, a copy that the step keeps, or a note of a write to another view."""
    is_part = bool(end.shape) and ("split" in end.made_by or end.made_by == "chunk")
    is_copy = bool(end.shape) and before_reshaping(end).is_in_loss and not end.is_in_loss
    return bool(end.users) or not (is_part or is_copy or end.func is None or end.has_unlisted_use)


def _ends(start: Node, later: list[Node], ones: Tensor, no_masks: Set[Node], meetings: Set[Node]) -> dict[Node, Tensor]:
    """What the `later` work on `start` ends in, each with its stand-in."""
    stand_ins = {start: ones}
    ranks = {start: _Rank.UNCOMPARED if meetings else _Rank.LOSS}
    ends: list[Node] = []
    going_on = {start}
    for node in later:
        operation = as_where(node, lambda part: ranks.get(part) is _Rank.LOSS)
        parents = [parent for parent in operation.inputs if parent in going_on]
        if not parents:
            continue
        rank = max(ranks[parent] for parent in parents)
        given = {parent: stand_ins[parent] for parent in parents if ranks[parent] == rank}
        is_comparison = node in meetings and rank is _Rank.UNCOMPARED
        labels = {one for one in node.inputs if is_comparison and not one.layers and len(one.entries) == 1}
        stand_in = chosen_form(operation, given, no_masks)
        if stand_in is None:
            stand_in = linear_form(operation, given, no_masks | labels)  # a factor of 0 is then a label, and no mask
        is_statistic = stand_in is None and node.effect is Effect.MIXES and node.made_by not in _OTHER_TOTALS
        # The hardest negatives are a part of the loss.
        if is_statistic and not (node.is_in_loss and takes_rows_of_batch(path_between(start, node))):
            rank = min(rank, _Rank.STATISTIC)
        if is_comparison:
            rank = _Rank.LOSS
        ranks[node] = min(rank, _Rank.TEST) if start.is_float and not node.is_float else rank
        if stand_in is None:
            stand_in = torch.stack([mixed_form(node, part) for part in given.values()]).sum(dim=0)
        stand_ins[node] = stand_in
        if _goes_on(node):
            going_on.add(node)
        else:
            ends.append(node)
    standings = {node: (ranks[node] > _Rank.UNCOMPARED and _may_be_result(node), ranks[node]) for node in ends}
    highest = max(standings.values())
    return {node: stand_ins[node] for node, standing in standings.items() if standing == highest}


def _masked_losses(start: Node, ends: Collection[Node]) -> list[Node]:
    """The step's loss, if the batch has a say in how it is summed. Where it shows none, any such result may be that."""
    losses = [end for end in ends if end.is_in_loss]
    masked = [end for end in losses or ends if takes_rows_of_batch(path_between(start, end))]
    if losses:
        return losses if masked else []
    return [end for end in masked if not end.shape or end.effect is not Effect.KEEPS]


def counted_in_loss(
    start: Node,
    no_masks: Set[Node] = frozenset(),
    meetings: Set[Node] = frozenset(),
    *,
    through: Node | None = None,
    with_statistics: bool = True,
) -> Tensor | None:
    """Which elements of an unreduced loss the step went on to count, or None if it applied nothing like a mask.

    With the `meetings` in which it is compared, or a term that it goes `through`, `start` may be an output.
    The `no_masks` leave out nothing.
    Without statistics, a row that the batch masks in the step's loss is left out, though a logged mean may have it.
    """
    through = through or start
    after = descendants(through) if _goes_on(through) else []
    products = [] if through is start else [node for node in after if node.made_by == "mul"]  # as with a focal factor
    before = {node for end in (through, *products) for node in path_between(start, end)}
    later = sorted({*before, *after}, key=lambda node: node.serial)
    may_mask = [node for node in later if node is not through or "sub" not in node.made_by]  # a difference cannot
    others = {operand for node in may_mask for operand in node.operands} - {start, *later} - no_masks
    has_mask = any(is_by_row(other) or (other.shape and not other.layers) for other in others)
    has_mask = has_mask or any(other.shape and takes_rows_of_batch(output_path(other)) for other in others)
    takes_part = any(node.effect is Effect.SELECTS or node.made_by in _TAKING_PARTS for node in later)
    if not has_mask and not takes_part:
        return None
    with torch.inference_mode(False), torch.enable_grad():
        ones = torch.ones(start.shape, device=start.device, requires_grad=True)
        ends = _ends(start, later, ones, no_masks, meetings)
        wanted = ends if with_statistics else _masked_losses(start, ends) or ends
        total = torch.stack([ends[end].sum() for end in wanted]).sum()
        return torch.autograd.grad(total, ones)[0] != 0
