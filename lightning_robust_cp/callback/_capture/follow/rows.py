"""Follows rows through the graph, and finds those that are masked, by running its operations on *stand-ins*."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..record.functions import BLANKING, DECIDING, JOINING, Effect
from ..record.graph import Node, descendants, has_effect, map_nested, path_between
from ..record.lineage import apply

_PADDING = -1
_WEIGHTED_SUMS = ("dot", "matmul", "inner", "einsum")
_REDUCTIONS = ("sum", "mean", "nansum", "nanmean")


def numbered(like: Node | Tensor, dims: Sequence[int]) -> Tensor:
    """A stand-in that counts along `dims`, and is the same along all others. It takes no memory for those."""
    counted = [dim % len(like.shape) for dim in dims]
    sizes = torch.Size(size if dim in counted else 1 for dim, size in enumerate(like.shape))
    return torch.arange(sizes.numel(), dtype=torch.int32, device=like.device).view(sizes).expand(like.shape)


def numbered_rows(like: Node | Tensor, class_dim: int | None) -> Tensor:
    """A stand-in that holds each element's row. Without a `class_dim`, each element is a row."""
    ndim = len(like.shape)
    return numbered(like, [dim for dim in range(ndim) if class_dim is None or dim != class_dim % ndim])


def broadcasts_to(shape: Sequence[int], wanted: Sequence[int]) -> bool:
    sizes = zip(shape[::-1], wanted[::-1], strict=False)
    return len(shape) <= len(wanted) and all(size in (1, other) for size, other in sizes)


def _run_on(node: Node, stand_ins: dict[Node, Tensor]) -> Tensor | None:
    """The operation that made `node`, with the stand-ins for its inputs."""
    has_selectors = all(selector.kept is not None for selector in node.selectors)
    if node.func is None or not has_selectors or any(parent not in stand_ins for parent in node.inputs):
        return None
    if node.made_by == "pad":
        return torch.nn.functional.pad(stand_ins[node.inputs[0]], node.argument(1, "pad"), value=_PADDING)
    # A copy, because autograd refuses an index that was made in inference mode.
    return node.run({**{selector: selector.value.clone() for selector in node.selectors}, **stand_ins}.get)


def decision_dim(decision: Node) -> int | None:
    """The dimension of classes that an `argmax` or its like decided along. None for a threshold."""
    if decision.made_by == "topk":
        return decision.argument(2, "dim", -1)
    return decision.argument(1, "dim", decision.kwargs.get("axis")) if decision.made_by in ("argmax", "max") else None


def _step(node: Node, stand_ins: dict[Node, Tensor], trusting: bool) -> Tensor | None:
    known = [stand_ins[parent] for parent in node.inputs if parent in stand_ins]
    if not known:
        return None
    largest = max(known, key=Tensor.numel)
    if node.effect is Effect.KEEPS:
        return largest.to(node.device).reshape(node.shape) if largest.numel() == node.shape.numel() else None
    if node.made_by == "one_hot" and largest.shape == node.shape[:-1]:
        return largest[..., None].expand(node.shape)
    is_in_place = node.effect is Effect.CHANGES or node.made_by in ("expand_as", "one_hot")
    if not is_in_place and node.effect in (Effect.MOVES, Effect.SELECTS):
        return _run_on(node, stand_ins)
    if is_in_place or (trusting and largest.shape == node.shape):
        return largest.expand(node.shape) if broadcasts_to(largest.shape, node.shape) else None
    if node.made_by in DECIDING and isinstance(dim := decision_dim(node), int):
        first = largest.select(dim, 0)
        return first.reshape(node.shape) if first.numel() == node.shape.numel() else None
    return None


def replay(root: Node, node: Node, stand_in: Tensor, *, trusting: bool = False) -> Tensor | None:
    """What becomes of `stand_in` on the way from `root` to `node`, or None if that cannot be told.

    Changes of values pass it through untouched. `trusting` assumes that of unknown operations too, if they keep
    the shape.
    """
    stand_ins = {root: stand_in}
    for current in path_between(root, node):
        result = _step(current, stand_ins, trusting)
        if result is not None:
            stand_ins[current] = result
    return stand_ins.get(node)


def without_changes(root: Node, node: Node) -> Node | None:
    """The values of `root`, arranged as they are in `node`. None unless `node` only moves and changes them."""
    twins = {root: root}
    for current in path_between(root, node):
        source = next((twins[parent] for parent in current.inputs if parent in twins), root)
        if current.effect is Effect.CHANGES and source.shape == current.shape:
            twins[current] = source
        elif current.effect is Effect.KEEPS or current.made_by == "expand_as":
            change = Tensor.reshape if current.effect is Effect.KEEPS else Tensor.expand
            twins[current] = source if source.shape == current.shape else apply(change, source, current.shape)
        elif current.func and current.effect in (Effect.MOVES, Effect.SELECTS) and len(current.inputs) == 1:
            args, kwargs = map_nested((current.args, current.kwargs), Node, lambda old: twins.get(old, old))
            twins[current] = apply(current.func, *args, number=current.output_number, **kwargs)
        else:
            return None
    return twins.get(node)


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
        return None if any(dim % (len(parents[0].shape) or 1) == 0 for dim in dims) else _run_on(node, weights)
    # Rows that the model picks, as in mining the hardest ones, are no mask of the data.
    if any(selector.layers for selector in node.selectors):
        return None
    if node.effect in (Effect.MOVES, Effect.SELECTS) and node.made_by != "expand_as":
        zeros = {other: torch.zeros(other.shape, device=other.device) for other in others if node.made_by in JOINING}
        return _run_on(node, {**weights, **zeros})
    if node.made_by in _WEIGHTED_SUMS and len(others) == 1 and others[0].kept is not None and not others[0].layers:
        return _run_on(node, {**weights, others[0]: (others[0].value != 0).float()})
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
