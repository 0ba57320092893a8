"""Finds the elements that have a say in a step's loss.

The step's operations are repeated on a tensor of ones, as if each were linear. An element counts if its gradient at
their ends is not 0.
"""

from collections.abc import Collection, Set
from dataclasses import replace
from enum import IntEnum

import torch
from torch import Tensor

from ..record.functions import BLANKING, FLIPS, MASKING, TRIANGLES, Effect, names_in
from ..record.graph import Node, ancestry, before_reshaping, descendants, joins_branches, path_between, reachable
from ..record.operations import passing_value
from .masks import ZEROING, blanked_by, is_times_zero, multiplies_part_by_zero, passes_on
from .rows import placed, run_on, run_with_values, written_values
from .scale import output_path

# Each of these is linear in the loss, and its other operands may be masks.
_WEIGHTED_SUMS = names_in("dot linalg_vecdot matmul mm mv bmm inner einsum tensordot lerp addcmul linear")
_REDUCTIONS = names_in("sum mean nansum nanmean norm linalg_norm linalg_vector_norm")
_OTHER_TOTALS = names_in("logsumexp prod")
_LIMITS = names_in("min minimum fmin clamp")
_DIAGONALS = names_in("diag diagonal")
_TAKING_PARTS = TRIANGLES | _DIAGONALS | {"setitem"}
_ALSO_LINEAR = FLIPS | _DIAGONALS | {"cumsum"}


class _Rank(IntEnum):
    """How well a tensor shows what counts. Where several meet, only those of the highest rank go on."""

    UNCOMPARED = 0  # it has not met the target
    TEST = 1  # as for an accuracy
    STATISTIC = 2  # such as a maximum, which may stand beside the loss
    LOSS = 3


def _is_known_from_batch(node: Node) -> bool:
    return node.is_of_batch and node.kept is not None


def _is_of_entries(node: Node) -> bool:
    return bool(node.entries) and not node.layers


def _is_by_row(node: Node) -> bool:
    """Whether it holds the batch's values for rows, or for the rows that a loop picks. A reduction does not."""

    def made_from(one: Node) -> list[Node]:
        passes_on = not one.shape and one.effect in (Effect.KEEPS, Effect.CHANGES)
        return list(filter(_is_of_entries, one.inputs)) if passes_on else []

    sources = reachable([node], made_from) if _is_of_entries(node) else []
    return any(source.shape or source.effect is Effect.SELECTS for source in sources)


def _takes_rows_of_batch(path: list[Node]) -> bool:
    return any(_is_by_row(operand) for node in path for operand in node.operands)


def _zero_only_where_real(factor: Node, stand_in: Tensor) -> Tensor:
    """Where the model has no say in a factor, as in `1 + mask * loss`, that need not be 0, and then masks nothing."""
    real = passing_value(factor)
    return stand_in if real is None else stand_in + ((stand_in == 0) & (real.float().abs() > 0))


def _has_say_in(weight: Node, no_masks: Set[Node]) -> Tensor:
    """1 where the model has a say in a weight, such as a focal factor or the inverse of a variance."""
    says: dict[Node, Tensor] = {}
    for node in output_path(weight):
        given = {parent: says[parent] for parent in node.inputs if parent in says}
        say = _linear(node, given, no_masks) if given else None
        says[node] = torch.ones(node.shape, device=node.device) if say is None else (say != 0).float()
    return says[weight]


def as_factor(node: Node, no_masks: Set[Node] = frozenset()) -> Tensor:
    """1 for all that could let a loss through, and 0 for what masks it, also as 0 / 0. An index stays as it is."""
    if _takes_rows_of_batch(output_path(node)):
        return _zero_only_where_real(node, _has_say_in(node, no_masks))
    if node.layers or node.kept is None:
        return torch.ones(node.shape, device=node.device)
    return (node.value.abs() > 0).float() if node.is_float else node.value.clone()


def _is_total(node: Node) -> bool:
    return any(op.layers and op.made_by in _REDUCTIONS | _WEIGHTED_SUMS for op in ancestry(node))


def _pointwise(node: Node, weights: dict[Node, Tensor], no_masks: Set[Node]) -> Tensor:
    parts = [parent for parent in node.inputs if parent in weights]
    largest = max(part.shape.numel() for part in parts)  # a normaliser gives no say to the rows that went into it
    stand_ins = [weights[part] if part.shape.numel() == largest else weights[part].detach() for part in parts]
    is_ratio_of_totals = node.made_by == "div" and parts[0].shape == parts[-1].shape and _is_total(parts[0])
    is_product = node.made_by in ("mul", "div") and not is_ratio_of_totals  # Dice's overlap may be 0
    stacked = torch.stack([stand_in.expand(node.shape) for stand_in in stand_ins])
    total = stacked.prod(dim=0) if is_product else stacked.sum(dim=0)
    has_rows = bool(node.shape) or any(map(_is_by_row, node.operands))
    if not has_rows or not no_masks.isdisjoint(node.operands):
        return total
    # One constant or parameter for all rows is no mask, though it may be 0 while a term is annealed.
    others = {other for other in node.inputs if other not in weights and (other.shape or other.entries)}
    others = {other for other in others if other.shape.numel() > 1 or not other.is_weight}
    has_factors = node.made_by in ZEROING or (node.made_by == "div" and node.inputs[0] in others)
    if has_factors and not node.views and not multiplies_part_by_zero(node):
        for factor in others:
            total = total * (as_factor(factor, no_masks) != 0).to(node.device)
        return total
    if node.made_by in _LIMITS and others and all(map(_is_known_from_batch, others)):  # an upper limit of 0 masks
        return total * (run_with_values(node, {loss: torch.ones_like(weights[loss]) for loss in weights}) != 0)
    blanked = blanked_by(node, next(iter(weights)))
    return total if blanked is None else total * ~blanked


def _chosen(node: Node, weights: dict[Node, Tensor], no_masks: Set[Node]) -> Tensor | None:
    """For a choice by a mask such as `is_real & ~loss.isnan()`. It drops only what it would drop for any output."""
    mask = node.selectors[0]
    has_other_term = any(parent.layers and parent not in weights for parent in node.inputs)
    is_by_both = _takes_rows_of_batch(output_path(mask))
    if has_other_term or mask.dtype != torch.bool or not (is_by_both or (joins_branches(node) and mask.is_of_batch)):
        return None
    is_open = _has_say_in(mask, no_masks) != 0 if is_by_both else torch.zeros_like(mask.value)
    widest, narrowest = {mask: mask.value | is_open}, {mask: mask.value & ~is_open}
    if node.made_by in MASKING:
        return run_with_values(node, weights | widest).sum().expand(node.shape)
    passed = {one: passes_on(node, one, widest) | passes_on(node, one, narrowest) for one in weights}
    return torch.stack([weights[one] * passed[one] * (not is_times_zero(one)) for one in weights]).sum(dim=0)


def _linear(node: Node, weights: dict[Node, Tensor], no_masks: Set[Node]) -> Tensor | None:
    """The stand-in for `node`, from the `weights` of its inputs. None if the operation has no linear form."""
    name = node.made_by
    if len(weights) > 1 and name in ("mul", "div", *_WEIGHTED_SUMS):
        weights = {factor: _zero_only_where_real(factor, stand_in) for factor, stand_in in weights.items()}
    if node.effect is Effect.KEEPS:
        return weights[node.inputs[0]].to(node.device).reshape(node.shape)
    if name == "one_hot" and node.inputs[0].shape == node.shape[:-1]:
        return weights[node.inputs[0]][..., None].expand(node.shape)
    if written_values(node) in weights:  # as in `losses[:, step] = loss`
        return placed(node, weights, padding=0)
    is_choice = name in MASKING | BLANKING and len(node.selectors) == 1
    if is_choice and (chosen := _chosen(node, weights, no_masks)) is not None:
        return chosen
    if name == "lookup":  # the loss only chooses among constants
        return None
    if name == "bincount" and _is_known_from_batch(node.inputs[0]):
        groups = node.inputs[0].value.long().clone()
        return torch.zeros(node.shape, device=node.device).index_add(0, groups, weights[node.inputs[1]])
    if name == "nll_loss":  # it picks each row's entry, with a minus
        return -run_with_values(node, weights)
    keeps_places = (name in ("max", "min") or name.endswith("_loss")) and len(node.inputs) == 2 and node.shape
    if keeps_places or name in ("expand_as", "xor") or (node.effect is Effect.CHANGES and name not in _WEIGHTED_SUMS):
        return _pointwise(node, weights, no_masks)
    # Rows that the model picks, as in mining the hardest ones, are no mask of the data.
    is_moved = node.effect in (Effect.MOVES, Effect.SELECTS) and not any(one.layers for one in node.selectors)
    if is_moved or name in _REDUCTIONS | _WEIGHTED_SUMS | _ALSO_LINEAR:
        factors = {other: torch.ones(other.shape, device=other.device) for other in node.inputs if other not in weights}
        masks = [other for other in factors.keys() - no_masks if name in _WEIGHTED_SUMS or not other.layers]
        factors |= {mask: as_factor(mask, no_masks).float() for mask in masks}
        in_floats = replace(node, kwargs={name: value for name, value in node.kwargs.items() if name != "dtype"})
        return run_on(in_floats, factors | weights)
    return None


def _mixed(node: Node, weight: Tensor) -> Tensor:
    """For any other operation. It mixes along one dimension if its arguments and its shape fit that, or else all."""
    dims = [dim for dim in (node.argument(len(node.args), "dim"), *node.args[:0:-1], -1) if type(dim) is int]
    for dim in (dim % weight.ndim for dim in dims if -weight.ndim <= dim < weight.ndim):
        total = weight.sum(dim, keepdim=len(node.shape) == weight.ndim)
        others = weight.shape[:dim] + weight.shape[dim + 1 :]
        if node.shape == others or (total.ndim == weight.ndim and node.shape[:dim] + node.shape[dim + 1 :] == others):
            return total.expand(node.shape)
    return weight.sum().expand(node.shape)


def _goes_on(node: Node) -> bool:
    """Whether it is used further. A scalar is the end, unless it normalises rows, or the batch's come to it."""
    if node.shape:
        return bool(node.users)
    later = descendants(node)
    others = {one for use in later for one in use.operands}.difference(later)
    return any(_is_by_row(one) or (one.layers and one.shape) for one in others)


def _may_be_result(end: Node) -> bool:
    """Not so for a part that a split left over, a copy that the step keeps, or a note of a write to another view."""
    is_part = bool(end.shape) and ("split" in end.made_by or end.made_by == "chunk")
    is_copy = bool(end.shape) and before_reshaping(end).is_in_loss and not end.is_in_loss
    return bool(end.users) or not (is_part or is_copy or end.func is None or end.has_unlisted_use)


def _ends(start: Node, later: list[Node], ones: Tensor, no_masks: Set[Node], meetings: Set[Node]) -> dict[Node, Tensor]:
    """What the `later` work on `start` ends in, each with its stand-in."""
    weights = {start: ones}
    ranks = {start: _Rank.UNCOMPARED if meetings else _Rank.LOSS}
    ends: list[Node] = []
    going_on = {start}
    for node in later:
        parents = [parent for parent in node.inputs if parent in going_on]
        if not parents:
            continue
        rank = max(ranks[parent] for parent in parents)
        given = {parent: weights[parent] for parent in parents if ranks[parent] == rank}
        is_comparison = node in meetings and rank is _Rank.UNCOMPARED
        labels = {one for one in node.inputs if is_comparison and not one.layers and len(one.entries) == 1}
        stand_in = _linear(node, given, no_masks | labels)  # a factor of 0 is then a label, and no mask
        is_statistic = stand_in is None and node.effect is Effect.MIXES and node.made_by not in _OTHER_TOTALS
        # The hardest negatives are a part of the loss.
        if is_statistic and not (node.is_in_loss and _takes_rows_of_batch(path_between(start, node))):
            rank = min(rank, _Rank.STATISTIC)
        if is_comparison:
            rank = _Rank.LOSS
        ranks[node] = min(rank, _Rank.TEST) if start.is_float and not node.is_float else rank
        if stand_in is None:
            stand_in = torch.stack([_mixed(node, weight) for weight in given.values()]).sum(dim=0)
        weights[node] = stand_in
        if _goes_on(node):
            going_on.add(node)
        else:
            ends.append(node)
    standings = {node: (ranks[node] > _Rank.UNCOMPARED and _may_be_result(node), ranks[node]) for node in ends}
    highest = max(standings.values())
    return {node: weights[node] for node, standing in standings.items() if standing == highest}


def _masked_losses(start: Node, ends: Collection[Node]) -> list[Node]:
    """The step's loss, if the batch has a say in how it is summed. Where it shows none, any such result may be that."""
    losses = [end for end in ends if end.is_in_loss]
    masked = [end for end in losses or ends if _takes_rows_of_batch(path_between(start, end))]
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
    has_mask = any(_is_by_row(other) or (other.shape and not other.layers) for other in others)
    has_mask = has_mask or any(other.shape and _takes_rows_of_batch(output_path(other)) for other in others)
    takes_part = any(node.effect is Effect.SELECTS or node.made_by in _TAKING_PARTS for node in later)
    if not has_mask and not takes_part:
        return None
    with torch.inference_mode(False), torch.enable_grad():
        ones = torch.ones(start.shape, device=start.device, requires_grad=True)
        ends = _ends(start, later, ones, no_masks, meetings)
        wanted = ends if with_statistics else _masked_losses(start, ends) or ends
        total = torch.stack([ends[end].sum() for end in wanted]).sum()
        return torch.autograd.grad(total, ones)[0] != 0
