"""Makes the node for the result of an operation. Different spellings of one thing get one name."""

import torch
from torch import Tensor

from lightning_robust_cp.callback._capture.record.functions import (
    JOINING,
    Args,
    Effect,
    Kwargs,
    TorchFunction,
    describe_function,
)
from lightning_robust_cp.callback._capture.record.graph import Call, Node, Operation, before_reshaping, map_operands

_OVER_CLASSES = ("logsumexp", "sum", "max", "amax")


def _inputs_and_selectors(name: str, effect: Effect, operands: list[Node]) -> tuple[list[Node], list[Node]]:
    if effect is Effect.KEEPS or name == "expand_as":  # a second operand gives only its shape or dtype
        return operands[:1], []
    if name == "where" and len(operands) > 1:
        condition = next(node for node in operands if node.dtype in (torch.bool, torch.uint8))
        return [node for node in operands if node is not condition], [condition]
    if effect in (Effect.MOVES, Effect.SELECTS) and name not in JOINING:
        return operands[:1], operands[1:]
    if name in ("masked_fill", "index_fill", "scatter", "setitem"):
        others = operands[1:]
        return [operands[0], *(node for node in others if node.is_float)], [n for n in others if not n.is_float]
    return operands, []


def operation_of(
    func: TorchFunction, args: Args, kwargs: Kwargs, operands: list[Node], around: tuple[Call, ...] = ()
) -> Operation:
    name, effect, _, makes_constant, _ = describe_function(func)
    inputs, selectors = ([], []) if makes_constant else _inputs_and_selectors(name, effect, operands)
    return Operation(name, effect, func, args, kwargs, operands, inputs, selectors, around)


def _is_total_of(total: Node, scores: Node) -> bool:
    """Whether it is the maximum, the sum or the log-sum-exp of each row of `scores`."""
    steps = set()
    while total is not scores and len(total.inputs) == 1:
        if total.effect not in (Effect.KEEPS, Effect.MOVES):
            steps.add(total.made_by)
        total = total.inputs[0]
    return total is scores and not steps.isdisjoint(_OVER_CLASSES) and steps <= {*_OVER_CLASSES, "log", "exp"}


def _as_softmax(operation: Operation) -> Operation:
    """A softmax that is written out. To take off the maximum changes logits no more than a log-softmax does."""
    scores, total = operation.inputs
    if not scores.layers or not _is_total_of(total, scores):
        return operation
    if operation.name == "sub":
        return operation._replace(name="log_softmax", inputs=[scores])
    source = before_reshaping(scores)
    if source.made_by in ("exp", "softmax") and source.shape == scores.shape:
        return operation._replace(name="softmax", inputs=source.inputs)
    return operation


def _refined(operation: Operation, result: Tensor | Node, number: int) -> Operation:
    """Correct what the name of a function suggests, by what this call of it did."""
    name = operation.name
    if name == "broadcast_tensors":
        return operation._replace(name="expand_as", inputs=[operation.operands[number]], selectors=[])
    indices = [selector for selector in operation.selectors if selector.entries or selector.layers]
    if indices and not any(node.layers or node.entries for node in operation.inputs):
        # The values come from a constant, so it is the index that carries the information.
        if name in ("scatter", "setitem") or (name == "getitem" and len(result.shape) > len(indices[0].shape)):
            return operation._replace(name="one_hot", effect=Effect.MIXES, inputs=indices, selectors=[])
        return operation._replace(name="lookup", effect=Effect.CHANGES, inputs=indices, selectors=[])
    if name in ("sub", "div") and len(operation.inputs) == 2:
        return _as_softmax(operation)
    if len(operation.operands) == len(operation.inputs) == 1:
        is_whole = result.shape.numel() == operation.inputs[0].shape.numel()
        may_only_reshape = name in ("sum", "mean", "select", "unbind") or name in JOINING
        if is_whole and (may_only_reshape or (name == "getitem" and _has_plain_index(operation.args))):
            return operation._replace(effect=Effect.KEEPS)
    return operation


def _has_plain_index(args: Args) -> bool:
    parts = args[1] if isinstance(args[1], tuple) else (args[1],)
    return all(isinstance(part, int | slice | None) or part is Ellipsis for part in parts)


def derive(operation: Operation, result: Tensor | Node, number: int = 0) -> Node:
    """The node for a `result`, which has all that its inputs have."""
    operation = _refined(operation, result, number)
    node = Node(result.shape, result.dtype, result.device, operation, number)
    for parent in operation.inputs:
        parent.users.append(node)
        node.layers |= parent.layers
        node.entries |= parent.entries
        node.history |= parent.history
        node.is_weight |= parent.is_weight
        node.is_unseen |= parent.is_unseen
        node.is_picked_by_model |= parent.is_picked_by_model
    for selector in operation.selectors:
        if node.layers:
            node.layers |= selector.layers
        node.history |= selector.history
        node.is_picked_by_model |= bool(selector.layers)
    if node.layers or node.entries:
        node.is_weight = False
        node.is_unseen = False
    signatures = [parent.signature for parent in operation.inputs]
    if operation.effect is Effect.KEEPS and signatures:
        node.signature = signatures[0]
    else:
        numbers = [part for part in operation.args if type(part) in (int, float) and node.effect is Effect.CHANGES]
        node.signature = hash((operation.name, *signatures, *numbers))
    return node


def apply(func: TorchFunction, args: Args, kwargs: Kwargs | None = None, number: int = 0) -> Node:
    """Call a torch function on nodes whose values are kept, as if the step had done it."""
    operands: list[Node] = []
    map_operands((args, kwargs), Node, operands.append)
    operation = operation_of(func, args, kwargs or {}, operands)
    writes = describe_function(func).in_place or operation.kwargs.get("inplace")
    result = operation.run(lambda operand: operand.value.clone() if writes else operand.value, number)
    node = derive(operation, result, number)
    node.kept = result
    return node
