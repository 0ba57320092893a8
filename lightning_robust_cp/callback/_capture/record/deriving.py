"""Makes the node for the result of an operation. Different spellings of one thing get one name."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .functions import JOINING, Args, Effect, Kwargs, TorchFunction, describe_function
from .graph import Node, before_reshaping, map_operands, node_like, run_with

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


def _is_total_of(total: Node, scores: Node) -> bool:
    """Whether it is the maximum, the sum or the log-sum-exp of each row of `scores`."""
    steps = set()
    while total is not scores and len(total.inputs) == 1:
        if total.effect not in (Effect.KEEPS, Effect.MOVES):
            steps.add(total.made_by)
        total = total.inputs[0]
    return total is scores and not steps.isdisjoint(_OVER_CLASSES) and steps <= {*_OVER_CLASSES, "log", "exp"}


def _as_softmax(node: Node) -> Node:
    """A softmax that is written out. To take off the maximum changes logits no more than a log-softmax does."""
    scores, total = node.inputs
    if not scores.layers or not _is_total_of(total, scores):
        return node
    if node.made_by == "sub":
        return replace(node, made_by="log_softmax", inputs=[scores])
    source = before_reshaping(scores)
    if source.made_by in ("exp", "softmax") and source.shape == scores.shape:
        return replace(node, made_by="softmax", inputs=source.inputs)
    return node


def _refined(node: Node) -> Node:
    """Correct what the name of a function suggests, by what this call of it did."""
    name = node.made_by
    if name == "broadcast_tensors":
        return replace(node, made_by="expand_as", inputs=[node.operands[node.output_number]], selectors=[])
    indices = [selector for selector in node.selectors if selector.entries or selector.layers]
    if indices and not any(parent.layers or parent.entries for parent in node.inputs):
        # The values come from a constant, so it is the index that carries the information.
        if name in ("scatter", "setitem") or (name == "getitem" and len(node.shape) > len(indices[0].shape)):
            return replace(node, made_by="one_hot", effect=Effect.MIXES, inputs=indices, selectors=[])
        return replace(node, made_by="lookup", effect=Effect.CHANGES, inputs=indices, selectors=[])
    if name in ("sub", "div") and len(node.inputs) == 2:
        return _as_softmax(node)
    if len(node.operands) == len(node.inputs) == 1 and node.shape.numel() == node.inputs[0].shape.numel():
        if name in ("sum", "mean", "select", "unbind", *JOINING) or (name == "getitem" and _is_plain(node.args[1])):
            node.effect = Effect.KEEPS
    return node


def _is_plain(index: object) -> bool:
    parts = index if isinstance(index, tuple) else (index,)
    return all(isinstance(part, int | slice | None) or part is Ellipsis for part in parts)


def result_node(func: TorchFunction, args: Args, kwargs: Kwargs, result: Tensor, number: int, around: list) -> Node:
    """The node for one result of a call whose tensors have been replaced by nodes. It has yet to be linked."""
    name, effect, _, makes_constant, is_random = describe_function(func)
    node = node_like(result, name, effect, func, args, kwargs, number, tuple(around), is_random)
    map_operands((args, kwargs), Node, node.operands.append)
    if not makes_constant:
        node.inputs, node.selectors = _inputs_and_selectors(name, effect, node.operands)
    return _refined(node)


def link(node: Node) -> Node:
    """Enter the node in the graph, where it has all that its inputs have."""
    for parent in node.inputs:
        parent.users.append(node)
        node.layers |= parent.layers
        node.entries |= parent.entries
        node.history |= parent.history
        node.is_picked_by_model |= parent.is_picked_by_model
    for selector in node.selectors:
        if node.layers:
            node.layers |= selector.layers
        node.history |= selector.history
        node.is_picked_by_model |= bool(selector.layers)
    if not node.layers and not node.entries:
        node.is_weight = any(parent.is_weight for parent in node.inputs)
        node.is_unseen = any(parent.is_unseen for parent in node.inputs)
    signatures = [parent.signature for parent in node.inputs]
    numbers = [part for part in node.args if type(part) in (int, float) and node.effect is Effect.CHANGES]
    is_same = node.effect is Effect.KEEPS and signatures
    node.signature = signatures[0] if is_same else hash((node.made_by, *signatures, *numbers))
    return node


def apply(func: TorchFunction, *args: Any, number: int = 0, **kwargs: Any) -> Node:
    """Call a torch function on nodes whose values are kept, as if the step had done it."""
    writes = describe_function(func).in_place or kwargs.get("inplace")
    result = run_with(func, (args, kwargs), number, lambda node: node.value.clone() if writes else node.value)
    node = link(result_node(func, args, kwargs, result, number, []))
    node.kept = result
    return node
