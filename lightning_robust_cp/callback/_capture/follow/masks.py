"""Finds the rows that a step masks: by setting them to a constant, or by leaving them out of its loss."""

import torch
from torch import Tensor

from ..record import BLANKING, JOINING, Effect, Node, descendants, has_effect, path_between
from .rows import replay, run_on

_WEIGHTED_SUMS = ("dot", "matmul", "inner", "einsum")
_REDUCTIONS = ("sum", "mean", "nansum", "nanmean")


def blanked_by(node: Node, through: Node) -> Tensor | None:
    """Where the operation that made `node` replaced the values of its input `through` by others."""
    others = [operand for operand in (*node.inputs, *node.selectors) if operand is not through]
    if node.func is None or not others or any(operand.kept is None or operand.layers for operand in others):
        return None
    if node.made_by in ("mul", "and", "logical_and"):
        return (others[0].value == 0).expand(node.shape)
    if node.made_by not in BLANKING or not node.selectors:
        return None

    def marked(operand: Node) -> Tensor:
        mark = torch.nan if operand is through else 0.0
        return operand.value if operand in node.selectors else torch.full(operand.shape, mark, device=node.device)

    return ~node.run(marked).isnan()


def blanked_on_the_way(root: Node, node: Node) -> Tensor | None:
    """Which elements of `node` hold something else in place of a value of `root`, as after `values * mask`."""
    path = path_between(root, node)
    on_path = {root, *path}
    blanked = None
    for current in path:
        here = blanked_by(current, next(parent for parent in current.inputs if parent in on_path))
        at_end = None if here is None else replay(current, node, here)
        if at_end is not None:
            blanked = at_end if blanked is None else blanked | at_end
    return blanked


def _weigh(node: Node, weights: dict[Node, Tensor]) -> Tensor | None:
    """One step of `counted_in_loss`: the stand-in for `node`, or None at an end."""
    parents = [parent for parent in node.inputs if parent in weights]
    others = [operand for operand in node.inputs if operand not in weights]
    if node.effect is Effect.KEEPS:
        return weights[parents[0]].to(node.device).reshape(node.shape)
    if node.effect is Effect.CHANGES or (node.made_by in ("max", "min") and len(node.inputs) == 2):
        total = torch.stack([weights[parent].expand(node.shape) for parent in parents]).sum(dim=0)
        blanked = blanked_by(node, parents[0])
        return total if blanked is None else total * ~blanked
    if node.made_by in _REDUCTIONS:
        dims = node.argument(1, "dim", node.kwargs.get("axis"))
        dims = [0] if dims is None else [dims] if isinstance(dims, int) else dims
        return None if any(dim % (len(parents[0].shape) or 1) == 0 for dim in dims) else run_on(node, weights)
    # Rows that the model picks, as in mining the hardest ones, are no mask of the data.
    if any(selector.layers for selector in node.selectors):
        return None
    if node.effect in (Effect.MOVES, Effect.SELECTS) and node.made_by != "expand_as":
        zeros = {other: torch.zeros(other.shape, device=other.device) for other in others if node.made_by in JOINING}
        return run_on(node, {**weights, **zeros})
    if node.made_by in _WEIGHTED_SUMS and len(others) == 1 and others[0].kept is not None and not others[0].layers:
        return run_on(node, {**weights, others[0]: (others[0].value != 0).float()})
    return None


def counted_in_loss(unreduced: Node) -> Tensor | None:
    """Which elements of an unreduced loss the step went on to count, or None if it applied nothing like a mask.

    The later steps are repeated on a tensor of ones. An element counts if its gradient at their ends is not 0.
    """
    later = descendants(unreduced) if unreduced.shape else []
    has_mask = any(operand.shape and not operand.layers for node in later for operand in node.operands)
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
            if not parents or (unreduced.is_float and not node.is_float):  # a test of the loss is no use of it
                continue
            stand_in = _weigh(node, weights)
            if stand_in is not None:
                weights[node] = stand_in
                continued.update(parents)
            elif node.effect is Effect.MIXES and node.made_by not in _REDUCTIONS:
                statistics.update(parents)
            else:
                ends.update(parents)
        ends = ends | (set(weights) - continued - statistics) or statistics
        total = torch.stack([weights[end].sum() for end in ends]).sum()
        return torch.autograd.grad(total, ones)[0] != 0
