"""Gives each operation a linear form, which is 0 only where the batch masks a loss."""

from collections.abc import Callable, Set
from dataclasses import replace

import torch
from torch import Tensor

from ..record.functions import BLANKING, FLIPS, MASKING, Effect, names_in
from ..record.graph import Node, ancestry, joins_branches, reachable
from ..record.operations import passing_value
from .masks import ZEROING, blanked_by, is_times_zero, multiplies_part_by_zero, passes_on
from .rows import placed, run_on, run_with_values, written_values
from .scale import output_path

# Each of these is linear in the loss, and its other operands may be masks.
_WEIGHTED_SUMS = names_in("dot linalg_vecdot matmul mm mv bmm inner einsum tensordot lerp addcmul linear")
_REDUCTIONS = names_in("sum mean nansum nanmean norm linalg_norm linalg_vector_norm")
_LIMITS = names_in("min minimum fmin clamp")
DIAGONALS = names_in("diag diagonal")
_ALSO_LINEAR = FLIPS | DIAGONALS | {"cumsum"}


def _is_known_from_batch(node: Node) -> bool:
    return node.is_of_batch and node.kept is not None


def _is_of_entries(node: Node) -> bool:
    return bool(node.entries) and not node.layers


def is_by_row(node: Node) -> bool:
    """Whether it holds the batch's values for rows, or for the rows that a loop picks. A reduction does not."""

    def made_from(one: Node) -> list[Node]:
        is_same_number = not one.shape and one.effect in (Effect.KEEPS, Effect.CHANGES)
        return list(filter(_is_of_entries, one.inputs)) if is_same_number else []

    sources = reachable([node], made_from) if _is_of_entries(node) else []
    return any(source.shape or source.effect is Effect.SELECTS for source in sources)


def takes_rows_of_batch(path: list[Node]) -> bool:
    return any(is_by_row(operand) for node in path for operand in node.operands)


def _zero_only_where_real(factor: Node, stand_in: Tensor) -> Tensor:
    """Where the model has no say in a factor, as in `1 + mask * loss`, that need not be 0, and then masks nothing."""
    real = passing_value(factor)
    return stand_in if real is None else stand_in + ((stand_in == 0) & (real.float().abs() > 0))


def _has_say_in(weight: Node, no_masks: Set[Node]) -> Tensor:
    """1 where the model has a say in a weight, such as a focal factor or the inverse of a variance."""
    says: dict[Node, Tensor] = {}
    for node in output_path(weight):
        given = {parent: says[parent] for parent in node.inputs if parent in says}
        say = linear_form(node, given, no_masks) if given else None
        says[node] = torch.ones(node.shape, device=node.device) if say is None else (say != 0).float()
    return says[weight]


def as_factor(node: Node, no_masks: Set[Node] = frozenset()) -> Tensor:
    """1 for all that could let a loss through, and 0 for what masks it, also as 0 / 0. An index stays as it is."""
    if takes_rows_of_batch(output_path(node)):
        return _zero_only_where_real(node, _has_say_in(node, no_masks))
    if node.layers or node.kept is None:
        return torch.ones(node.shape, device=node.device)
    return (node.value.abs() > 0).float() if node.is_float else node.value.clone()


def _is_total(node: Node) -> bool:
    return any(op.layers and op.made_by in _REDUCTIONS | _WEIGHTED_SUMS for op in ancestry(node))


def _pointwise(node: Node, stand_ins: dict[Node, Tensor], no_masks: Set[Node]) -> Tensor:
    parts = [parent for parent in node.inputs if parent in stand_ins]
    largest = max(part.shape.numel() for part in parts)  # a normaliser gives no say to the rows that went into it
    terms = [stand_ins[part] if part.shape.numel() == largest else stand_ins[part].detach() for part in parts]
    is_ratio_of_totals = node.made_by == "div" and parts[0].shape == parts[-1].shape and _is_total(parts[0])
    is_product = node.made_by in ("mul", "div") and not is_ratio_of_totals  # Dice's overlap may be 0
    stacked = torch.stack([term.expand(node.shape) for term in terms])
    total = stacked.prod(dim=0) if is_product else stacked.sum(dim=0)
    has_rows = bool(node.shape) or any(map(is_by_row, node.operands))
    if not has_rows or not no_masks.isdisjoint(node.operands):
        return total
    # One constant or parameter for all rows is no mask, though it may be 0 while a term is annealed.
    others = {other for other in node.inputs if other not in stand_ins and (other.shape or other.entries)}
    others = {other for other in others if other.shape.numel() > 1 or not other.is_weight}
    has_factors = node.made_by in ZEROING or (node.made_by == "div" and node.inputs[0] in others)
    if has_factors and not node.views and not multiplies_part_by_zero(node):
        for factor in others:
            total = total * (as_factor(factor, no_masks) != 0).to(node.device)
        return total
    if node.made_by in _LIMITS and others and all(map(_is_known_from_batch, others)):  # an upper limit of 0 masks
        return total * (run_with_values(node, {loss: torch.ones_like(stand_ins[loss]) for loss in stand_ins}) != 0)
    blanked = blanked_by(node, next(iter(stand_ins)))
    return total if blanked is None else total * ~blanked


def chosen_form(node: Node, stand_ins: dict[Node, Tensor], no_masks: Set[Node]) -> Tensor | None:
    """For a choice by a mask such as `is_real & ~loss.isnan()`. It drops only what it would drop for any output."""
    if node.made_by not in MASKING | BLANKING or len(node.selectors) != 1 or written_values(node) in stand_ins:
        return None
    mask = node.selectors[0]
    has_other_term = any(parent.layers and parent not in stand_ins for parent in node.inputs)
    if has_other_term or mask.dtype != torch.bool or not (mask.layers or joins_branches(node)):
        return None
    is_by_both = takes_rows_of_batch([op for op in output_path(mask) if op.made_by in (*ZEROING, "or", *BLANKING)])
    is_open = _has_say_in(mask, no_masks) != 0 if is_by_both else torch.full_like(mask.value, bool(mask.layers))
    widest, narrowest = {mask: mask.value | is_open}, {mask: mask.value & ~is_open}
    if node.made_by in MASKING:
        picked = run_with_values(node, stand_ins | widest)
        return picked if picked.shape == node.shape else picked.sum().expand(node.shape)
    passed = {one: passes_on(node, one, widest) | passes_on(node, one, narrowest) for one in stand_ins}
    return torch.stack([stand_ins[one] * passed[one] * (not is_times_zero(one)) for one in stand_ins]).sum(dim=0)


def linear_form(node: Node, stand_ins: dict[Node, Tensor], no_masks: Set[Node]) -> Tensor | None:
    """The stand-in for `node`, from those of its inputs. None if the operation has no linear form."""
    name = node.made_by
    if len(stand_ins) > 1 and name in ("mul", "div", *_WEIGHTED_SUMS):
        stand_ins = {factor: _zero_only_where_real(factor, stand_in) for factor, stand_in in stand_ins.items()}
    if node.effect is Effect.KEEPS:
        return stand_ins[node.inputs[0]].to(node.device).reshape(node.shape)
    if name == "one_hot" and node.inputs[0].shape == node.shape[:-1]:
        return stand_ins[node.inputs[0]][..., None].expand(node.shape)
    if written_values(node) in stand_ins:  # as in `losses[:, step] = loss`
        return placed(node, stand_ins, padding=0)
    if name == "lookup":  # the loss only chooses among constants
        return None
    if name == "bincount" and _is_known_from_batch(node.inputs[0]):
        groups = node.inputs[0].value.long().clone()
        return torch.zeros(node.shape, device=node.device).index_add(0, groups, stand_ins[node.inputs[1]])
    if name == "nll_loss":  # it picks each row's entry, with a minus
        return -run_with_values(node, stand_ins)
    keeps_places = (name in ("max", "min") or name.endswith("_loss")) and len(node.inputs) == 2 and node.shape
    if keeps_places or name in ("expand_as", "xor") or (node.effect is Effect.CHANGES and name not in _WEIGHTED_SUMS):
        return _pointwise(node, stand_ins, no_masks)
    # Rows that the model picks, as in mining the hardest ones, are no mask of the data.
    is_moved = node.effect in (Effect.MOVES, Effect.SELECTS) and not any(one.layers for one in node.selectors)
    if is_moved or name in _REDUCTIONS | _WEIGHTED_SUMS | _ALSO_LINEAR:
        others = [other for other in node.inputs if other not in stand_ins]
        factors = {other: torch.ones(other.shape, device=other.device) for other in others}
        masks = [other for other in factors.keys() - no_masks if name in _WEIGHTED_SUMS or not other.layers]
        factors |= {mask: as_factor(mask, no_masks).float() for mask in masks}
        in_floats = replace(node, kwargs={name: value for name, value in node.kwargs.items() if name != "dtype"})
        return run_on(in_floats, factors | stand_ins)
    return None


def as_where(node: Node, is_loss: Callable[[Node], bool]) -> Node:
    """A piece such as `loss[large] = errors[large] ** 2` leaves each row in its place, whichever the model picks."""
    if node.made_by not in ("setitem", "masked_scatter") or [type(part) for part in node.args] != [Node] * 3:
        return node
    buffer, mask, values = node.args
    if not mask.layers or mask.shape != node.shape:
        return node
    picks = [op for op in output_path(values) if op.made_by in MASKING and is_loss(op.inputs[0])]
    wholes = [op.inputs[0] for op in picks if [one.signature for one in op.selectors] == [mask.signature]]
    if not wholes or wholes[-1].shape != node.shape:
        return node
    inputs = [wholes[-1], buffer]
    where = replace(node, made_by="where", effect=Effect.CHANGES, func=torch.where)
    return replace(where, args=(mask, *inputs), inputs=inputs, selectors=[mask])


def mixed_form(node: Node, stand_in: Tensor) -> Tensor:
    """For any other operation. It mixes along one dimension if its arguments and its shape fit that, or else all."""
    dims = [dim for dim in (node.argument(len(node.args), "dim"), *node.args[:0:-1], -1) if type(dim) is int]
    for dim in (dim % stand_in.ndim for dim in dims if -stand_in.ndim <= dim < stand_in.ndim):
        total = stand_in.sum(dim, keepdim=len(node.shape) == stand_in.ndim)
        others = stand_in.shape[:dim] + stand_in.shape[dim + 1 :]
        if node.shape == others or (total.ndim == stand_in.ndim and node.shape[:dim] + node.shape[dim + 1 :] == others):
            return total.expand(node.shape)
    return stand_in.sum().expand(node.shape)
