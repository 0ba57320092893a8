"""Finds the rows that a step masks, before or after it compares them."""

from collections.abc import Set

import torch
from torch import Tensor

from ..record.functions import BLANKING, Effect
from ..record.graph import Node, descendants, has_effect, path_between
from .rows import placed, replay, run_on, written_values

# A 0 in any operand of these makes that element 0.
_ZEROING = ("mul", "and", "logical_and")
# Each of these is linear in the loss, and its other operands may be masks.
_WEIGHTED_SUMS = ("dot", "matmul", "mm", "mv", "bmm", "inner", "einsum", "tensordot", "lerp", "addcmul")
_REDUCTIONS = ("sum", "mean", "nansum", "nanmean", "norm", "linalg_norm", "linalg_vector_norm")
_MARK = 12345.5  # no step fills with this, as it may with NaN


def _blanked_by(node: Node, through: Node) -> Tensor | None:
    """Where the operation that made `node` replaced the values of its input `through` by others."""
    if node.made_by == "nan_to_num" and through.entries and not through.layers:
        return through.value.isnan()
    others = [operand for operand in (*node.inputs, *node.selectors) if operand is not through]
    if node.func is None or not others or any(operand.kept is None or operand.layers for operand in others):
        return None
    if node.made_by in (*_ZEROING, "pow"):
        return (others[0].value == 0).expand(node.shape)
    if node.made_by == "div" and through is node.inputs[0]:
        return others[0].value.isinf().expand(node.shape) if others[0].entries else None
    if node.made_by not in BLANKING or not node.selectors:
        return None

    def marked(operand: Node) -> Tensor:
        mark = _MARK if operand is through else 0.0
        return operand.value if operand in node.selectors else torch.full(operand.shape, mark, device=node.device)

    return node.run(marked) != _MARK


def blanked_on_the_way(root: Node, node: Node) -> Tensor | None:
    """Which elements of `node` hold something else in place of a value of `root`, as after `values * mask`."""
    path = path_between(root, node)
    on_path = {root, *path}
    blanked = None
    for current in path:
        here = _blanked_by(current, next(parent for parent in current.inputs if parent in on_path))
        at_end = None if here is None else replay(current, node, here)
        if at_end is not None:
            blanked = at_end if blanked is None else blanked | at_end
    return blanked


def _as_factor(node: Node) -> Tensor:
    """1 for all that could let a loss through, and 0 for what masks it. An index stays as it is."""
    if node.layers and node.made_by in _ZEROING:  # a mask may be a factor of a weight that the model sets
        factors = [_as_factor(parent).to(node.device).expand(node.shape) != 0 for parent in node.inputs]
        return torch.stack(factors).all(dim=0).float()
    if node.layers and node.effect is Effect.KEEPS:
        return _as_factor(node.inputs[0]).reshape(node.shape)
    if node.layers or node.kept is None:
        return torch.ones(node.shape, device=node.device)
    return (node.value != 0).float() if node.is_float else node.value.clone()


def _weigh(node: Node, weights: dict[Node, Tensor]) -> Tensor | None:
    """One step of `counted_in_loss`: the stand-in for `node`, or None at an end."""
    name = node.made_by
    parents = [parent for parent in node.inputs if parent in weights]
    if node.effect is Effect.KEEPS:
        return weights[parents[0]].to(node.device).reshape(node.shape)
    if written_values(node) in weights:  # as in `losses[:, step] = loss`
        return placed(node, weights, padding=0)
    keeps_places = (name in ("max", "min") or name.endswith("_loss")) and len(node.inputs) == 2 and node.shape
    if keeps_places or (node.effect is Effect.CHANGES and name not in _WEIGHTED_SUMS):
        stacked = torch.stack([weights[parent].expand(node.shape) for parent in parents])
        total = stacked.prod(dim=0) if name in ("mul", "div") else stacked.sum(dim=0)
        if name in _ZEROING:
            for factor in set(node.inputs).difference(parents):
                total = total * (_as_factor(factor) != 0).to(node.device)
            return total
        blanked = _blanked_by(node, parents[0])
        return total if blanked is None else total * ~blanked
    # Rows that the model picks, as in mining the hardest ones, are no mask of the data.
    is_moved = node.effect in (Effect.MOVES, Effect.SELECTS) and not any(one.layers for one in node.selectors)
    if (name in _REDUCTIONS and node.shape) or name in _WEIGHTED_SUMS or (is_moved and name != "expand_as"):
        return run_on(node, {**{other: _as_factor(other) for other in node.inputs}, **weights})
    return None


def _may_be_result(unused: Node) -> bool:
    """Not so for a part that a split left over, or a node that only notes a write to another view."""
    is_left_over = bool(unused.shape) and ("split" in unused.made_by or unused.made_by == "chunk")
    return unused.func is not None and not unused.has_unlisted_use and not is_left_over


def counted_in_loss(unreduced: Node, no_masks: Set[Node] = frozenset()) -> Tensor | None:
    """Which elements of an unreduced loss the step went on to count, or None if it applied nothing like a mask.

    The later steps are repeated on a tensor of ones. An element counts if its gradient at their ends is not 0.
    They end where one of `no_masks` is applied.
    """
    later = descendants(unreduced) if unreduced.shape else []
    others = {operand for node in later for operand in node.operands} - {unreduced, *later}
    has_mask = any(other.shape and (other.entries or not other.layers) for other in others)
    if not has_mask and not has_effect(later, Effect.SELECTS):
        return None
    with torch.inference_mode(False), torch.enable_grad():
        ones = torch.ones(unreduced.shape, device=unreduced.device, requires_grad=True)
        weights = {unreduced: ones}
        ends: set[Node] = set()
        statistics: set[Node] = set()  # such as a maximum, which shows what counts only if the loss is never summed
        continued: set[Node] = set()
        for node in later:
            parents = [parent for parent in node.inputs if parent in weights]
            is_test = unreduced.is_float and not node.is_float  # which is no use of the loss
            goes_on = parents and not is_test and no_masks.isdisjoint(node.operands)
            stand_in = _weigh(node, weights) if goes_on else None
            if stand_in is not None:
                weights[node] = stand_in
                continued.update(parents)
            elif is_test or (node.effect is Effect.MIXES and node.made_by not in _REDUCTIONS):
                statistics.update(parents)
            else:
                ends.update(parents)
        ends |= set(filter(_may_be_result, set(weights) - continued - statistics))
        ends = ends or statistics or set(weights) - continued
        total = torch.stack([weights[end].sum() for end in ends]).sum()
        return torch.autograd.grad(total, ones)[0] != 0
