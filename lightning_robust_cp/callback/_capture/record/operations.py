"""Makes the node for an operation. Different spellings of one operation get one name."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .functions import JOINING, Args, Effect, Kwargs, TorchFunction, describe_function
from .graph import Node, before_reshaping, map_nested, node_like, reachable, run_with

_OVER_CLASSES = ("logsumexp", "sum", "max", "amax")


def _inputs_and_selectors(call: Node) -> tuple[list[Node], list[Node]]:
    name, effect, operands = call.made_by, call.effect, call.operands
    if effect is Effect.KEEPS or name == "expand_as":  # a second operand gives only its shape or dtype
        return operands[:1], []
    if name == "where" and len(operands) > 1:
        condition = next(node for node in operands if node.dtype in (torch.bool, torch.uint8))
        return [node for node in operands if node is not condition], [condition]
    if effect in (Effect.MOVES, Effect.SELECTS) and name not in JOINING:
        return operands[:1], operands[1:]
    if name in ("masked_fill", "index_fill", "scatter", "setitem"):
        values = [node for node in operands[1:] if node.is_float or (name == "setitem" and node is call.args[2])]
        return [operands[0], *values], [node for node in operands[1:] if node not in values]
    return operands, []


def _is_total_of(total: Node, scores: Node) -> bool:
    """Whether it is the maximum, the sum or the log-sum-exp of each row of `scores`."""
    names = set()
    while total.signature != scores.signature and len(total.inputs) == 1:
        if total.effect not in (Effect.KEEPS, Effect.MOVES):
            names.add(total.made_by)
        total = total.inputs[0]
    is_same = total.signature == scores.signature and total.layers == scores.layers and total.shape == scores.shape
    return is_same and not names.isdisjoint(_OVER_CLASSES) and names <= {*_OVER_CLASSES, "log", "exp"}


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


def _indices_into_constant(node: Node) -> list[Node]:
    """Where its values come from a constant, it is these that carry the information."""
    if any(parent.layers or parent.entries for parent in node.inputs):
        return []
    takes_weights = any(parent.is_weight for parent in node.inputs)  # a stored index looks as if it came from numpy
    return [one for one in node.selectors if one.entries or one.layers or (one.escaped and not takes_weights)]


def _refined(node: Node) -> Node:
    """Correct what the name of a function suggests, by what this call of it did."""
    name = node.made_by
    if name == "where" and len(node.arguments) == 1:
        return replace(node, made_by="nonzero", effect=Effect.MIXES)
    if name == "broadcast_tensors":
        return replace(node, made_by="expand_as", inputs=[node.operands[node.output_number]], selectors=[])
    if node.selectors and (indices := _indices_into_constant(node)):
        takes_rows = name in ("getitem", "index_select") and len(node.shape) > len(indices[0].shape)
        if name in ("scatter", "setitem") or takes_rows:
            return replace(node, made_by="one_hot", effect=Effect.MIXES, inputs=indices, selectors=[])
        return replace(node, made_by="lookup", effect=Effect.CHANGES, inputs=indices, selectors=[])
    if name == "_pad_packed_sequence" and not node.inputs[0].layers:  # stored scales of predictions name it as a step
        return replace(node, effect=Effect.SELECTS, inputs=node.inputs[:1], selectors=node.inputs[1:])
    if name in ("sub", "div") and len(node.inputs) == 2:
        return _as_softmax(node)
    if len(node.operands) == len(node.inputs) == 1 and node.shape.numel() == node.inputs[0].shape.numel():
        is_slice = name == "getitem" and is_plain_index(node.args[1])
        if is_slice or name in ("sum", "mean", "select", "unbind", *JOINING):
            node.effect = Effect.KEEPS
    return node


def is_plain_index(index: object) -> bool:
    if isinstance(index, tuple):
        return all(map(is_plain_index, index))
    return isinstance(index, int | slice | None) or index is Ellipsis


def result_node(func: TorchFunction, args: Args, kwargs: Kwargs, result: Tensor, number: int, around: list) -> Node:
    """The node for one result of a call whose tensors have been replaced by nodes. It has yet to be connected."""
    name, effect, _, _, makes_constant, is_random = describe_function(func)
    node = node_like(result, name, effect, func, args, kwargs, number, tuple(around), is_random)
    map_nested((args, kwargs), Node, node.operands.append)
    if makes_constant:
        node.operands[0].has_unlisted_use = True
    else:
        node.inputs, node.selectors = _inputs_and_selectors(node)
    return _refined(node)


def connect(node: Node, *, is_by_step: bool = True) -> Node:
    """Enter the node in the graph, where it has all that its inputs have. Only what the step did is a use of those."""
    for parent in node.inputs:
        if is_by_step:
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
    # As text, since each NaN has a hash of its own.
    numbers = [str(part) for part in node.arguments if type(part) in (int, float) and node.effect is Effect.CHANGES]
    is_same = node.effect is Effect.KEEPS and signatures
    node.signature = signatures[0] if is_same else hash((node.made_by, *signatures, *numbers))
    return node


def apply(func: TorchFunction, *args: Any, number: int = 0, **kwargs: Any) -> Node:
    """Call a torch function on nodes whose values are kept, as if the step had done it."""
    writes = describe_function(func).in_place or kwargs.get("inplace")
    result = run_with(func, (args, kwargs), number, lambda node: node.value.clone() if writes else node.value)
    node = connect(result_node(func, args, kwargs, result, number, []), is_by_step=False)
    node.kept = result
    return node


def with_value(node: Node) -> Node:
    """The values of most tensors after the head are not kept, and have to be made again."""
    if node.kept is None and node.func is not None and not node.is_random:
        operands = list(map(with_value, node.operands))
        if all(operand.kept is not None for operand in operands):
            floats = {one: node.dtype for one in operands if one.is_float and node.is_float}  # as autocast made them
            node.kept = node.run(lambda one: one.value.to(floats.get(one, one.dtype), copy=True))
    return node


def passing_value(node: Node) -> Tensor | None:
    """As `with_value`, but nothing is kept, so later work finds the graph as it was."""
    needed = reachable([node], lambda part: part.operands if part.kept is None else [])
    missing = [part for part in needed if part.kept is None]
    value = with_value(node).kept
    for part in missing:
        part.kept = None
    return value
