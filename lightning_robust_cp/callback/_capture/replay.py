"""Repeats recorded operations on stand-ins, to learn which rows they kept.

A stand-in has the shape of a tensor and holds, say, the number of each element's row. After the same slices, masks
and reshapes, it tells which row each remaining element came from.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_robust_cp.callback._capture.lineage import (
    Node,
    Operation,
    Traced,
    descendants,
    map_operands,
    path_between,
)
from lightning_robust_cp.callback._capture.operations import BLANKING, DECIDING, JOINING, Effect

_PADDING = -1
_WEIGHTED_SUMS = ("dot", "matmul", "inner", "einsum")
_REDUCTIONS = ("sum", "mean", "nansum", "nanmean")


def numbered(shape: Sequence[int], dims: Sequence[int], device: torch.device) -> Tensor:
    """A stand-in that counts along `dims`, and is the same along all others. It takes no memory for those."""
    counted = [dim % len(shape) for dim in dims]
    sizes = torch.Size(size if dim in counted else 1 for dim, size in enumerate(shape))
    return torch.arange(sizes.numel(), dtype=torch.int32, device=device).view(sizes).expand(tuple(shape))


def numbered_rows(shape: Sequence[int], class_dim: int | None, device: torch.device) -> Tensor:
    """A stand-in that holds each element's row. Without a `class_dim`, each element is a row."""
    dims = [dim for dim in range(len(shape)) if class_dim is None or dim != class_dim % len(shape)]
    return numbered(shape, dims, device)


def _run(operation: Operation, stand_ins: dict[Node, Tensor], number: int) -> Tensor | None:
    """The operation itself, with the stand-ins for its inputs."""
    if operation.func is None or any(operand.node not in stand_ins for operand in operation.inputs):
        return None
    if any(selector.kept is None for selector in operation.selectors):
        return None

    def substitute(operand: Traced) -> Tensor:
        return stand_ins[operand.node] if operand in operation.inputs else operand.value

    args = map_operands(operation.args, Traced, substitute)
    kwargs = map_operands(operation.kwargs, Traced, substitute)
    if operation.name == "pad":
        return torch.nn.functional.pad(args[0], operation.argument(1, "pad"), value=_PADDING)
    result = operation.func(*args, **kwargs)
    return result if isinstance(result, Tensor) else result[number]


def decision_dim(operation: Operation) -> int | None:
    """The dimension of classes that an `argmax` or its like decided along. None for a threshold."""
    if operation.name == "topk":
        return operation.argument(2, "dim", -1)
    if operation.name in ("argmax", "max"):
        return operation.argument(1, "dim", operation.kwargs.get("axis"))
    return None


def _step(node: Node, stand_ins: dict[Node, Tensor], trusting: bool) -> Tensor | None:
    operation = node.operation
    assert operation is not None
    known = [stand_ins[parent] for parent in node.inputs if parent in stand_ins]
    if not known:
        return None
    largest = max(known, key=Tensor.numel)
    if operation.effect is Effect.KEEPS:
        return largest.to(node.device).reshape(node.shape) if largest.numel() == node.shape.numel() else None
    if operation.name == "expand_as":
        return largest.expand(node.shape)
    if operation.effect in (Effect.MOVES, Effect.SELECTS):
        return _run(operation, stand_ins, node.output_number)
    if operation.effect is Effect.CHANGES or (trusting and largest.shape == node.shape):
        fits = largest.ndim <= len(node.shape) and all(
            size in (1, wanted) for size, wanted in zip(largest.shape[::-1], node.shape[::-1], strict=False)
        )
        return largest.expand(node.shape) if fits else None
    if operation.name == "one_hot" and largest.shape == node.shape[:-1]:
        return largest[..., None].expand(node.shape)
    if operation.name in DECIDING and isinstance(dim := decision_dim(operation), int):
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


def has_effect(path: Sequence[Node], *effects: Effect) -> bool:
    return any(node.operation is not None and node.operation.effect in effects for node in path)


def blanked_by(node: Node, through: Node) -> Tensor | None:
    """Where the operation that made `node` replaced the values of its input `through` by a constant."""
    operation = node.operation
    if operation is None or operation.func is None:
        return None
    others = [operand for operand in (*operation.inputs, *operation.selectors) if operand.node is not through]
    if any(operand.kept is None or operand.node.layers for operand in others) or not others:
        return None
    if operation.name in ("mul", "and", "logical_and"):
        return (others[0].value == 0).expand(node.shape)
    if operation.name not in BLANKING or not operation.selectors:
        return None
    device = operation.selectors[0].value.device

    def substitute(operand: Traced) -> Tensor:
        if operand in operation.selectors:
            return operand.value
        marker = torch.nan if operand.node is through else 0.0
        return torch.full(operand.node.shape, marker, device=device)

    args = map_operands(operation.args, Traced, substitute)
    result = operation.func(*args, **map_operands(operation.kwargs, Traced, substitute))
    return ~(args[0] if result is None else result).isnan()


def blanked_on_the_way(root: Node, node: Node) -> Tensor | None:
    """Which elements of `node` hold a constant in place of a value of `root`, as after `values * mask`."""
    path = path_between(root, node)
    on_path = {root, *path}
    blanked = None
    for current in path:
        through = next(parent for parent in current.inputs if parent in on_path)
        here = blanked_by(current, through)
        at_end = None if here is None else replay(current, node, here)
        if at_end is not None:
            blanked = at_end if blanked is None else blanked | at_end
    return blanked


def _reduces_examples(operation: Operation) -> bool:
    dims = operation.argument(1, "dim", operation.kwargs.get("axis"))
    if dims is None:
        return True
    ndim = len(operation.inputs[0].node.shape)
    return any(dim % ndim == 0 for dim in ([dims] if isinstance(dims, int) else dims))


def _weigh(node: Node, weights: dict[Node, Tensor]) -> tuple[Tensor | None, bool]:
    """One step of `counted_in_loss`: the stand-in for `node` or None at an end, and whether the step can mask."""
    operation = node.operation
    assert operation is not None
    parent = next(parent for parent in node.inputs if parent in weights)
    stand_in = weights[parent]
    if operation.effect is Effect.KEEPS:
        return stand_in.to(node.device).reshape(node.shape), False
    if operation.name in _REDUCTIONS and not _reduces_examples(operation):
        return _run(operation, weights, 0), False
    # Rows that the model picks, as in mining the hardest ones, are no mask of the data.
    if any(selector.node.layers for selector in operation.selectors) or operation.name in JOINING:
        return None, False
    if operation.effect in (Effect.MOVES, Effect.SELECTS):
        copied = [Traced(selector.node, selector.value.clone()) for selector in operation.selectors]
        replaced = dict(zip(operation.selectors, copied, strict=True))
        args = map_operands(operation.args, Traced, lambda operand: replaced.get(operand, operand))
        kwargs = map_operands(operation.kwargs, Traced, lambda operand: replaced.get(operand, operand))
        own = operation._replace(args=args, kwargs=kwargs, selectors=copied)
        return _run(own, weights, node.output_number), operation.effect is Effect.SELECTS
    factors = [operand for operand in operation.inputs if operand.node is not parent]
    if operation.name in _WEIGHTED_SUMS and len(factors) == 1 and factors[0].kept is not None:
        return _run(operation, {**weights, factors[0].node: (factors[0].value != 0).float()}, 0), True
    if operation.effect is Effect.CHANGES:
        total = sum(weights[source].expand(node.shape) for source in node.inputs if source in weights)
        blanked = blanked_by(node, parent)
        assert isinstance(total, Tensor)
        return (total, False) if blanked is None else (total * ~blanked, True)
    return None, False


def _is_statistic(operation: Operation) -> bool:
    """Such as a maximum. It shows what counts only if the loss is never summed."""
    return operation.effect is Effect.MIXES and operation.name not in _REDUCTIONS


def counted_in_loss(unreduced: Node, nodes: Sequence[Node]) -> Tensor | None:
    """Which elements of an unreduced loss the step went on to count, or None if it applied nothing like a mask.

    The later steps are repeated on a tensor of ones. An element counts if its gradient at their ends is not 0.
    """
    later = descendants(unreduced, nodes) if len(unreduced.shape) else []
    if not later:
        return None
    with torch.inference_mode(False), torch.enable_grad():
        ones = torch.ones(unreduced.shape, device=unreduced.device, requires_grad=True)
        weights = {unreduced: ones}
        ends: set[Node] = set()
        statistics: set[Node] = set()
        continued: set[Node] = set()
        can_mask = False
        for node in later:
            parents = [parent for parent in node.inputs if parent in weights]
            if not parents or (unreduced.is_float and not node.is_float):  # a test of the loss is no use of it
                continue
            stand_in, masks = _weigh(node, weights)
            can_mask |= masks
            if stand_in is None and node.operation is not None and _is_statistic(node.operation):
                statistics.update(parents)
            elif stand_in is None:
                ends.update(parents)
            else:
                weights[node] = stand_in
                continued.update(parents)
        if not can_mask:
            return None
        ends = ends | (set(weights) - continued - statistics) or statistics
        total = torch.stack([weights[end].sum() for end in ends]).sum()
        return torch.autograd.grad(total, ones)[0] != 0
