"""Gives each tensor its node. Different spellings of one operation get one name."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from .functions import JOINING, Args, Effect, Kwargs, TorchFunction, describe_function
from .graph import Call, Node, before_reshaping, map_nested, node_like, run_with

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
    steps = set()
    while total.signature != scores.signature and len(total.inputs) == 1:
        if total.effect not in (Effect.KEEPS, Effect.MOVES):
            steps.add(total.made_by)
        total = total.inputs[0]
    is_same = total.signature == scores.signature and total.layers == scores.layers and total.shape == scores.shape
    return is_same and not steps.isdisjoint(_OVER_CLASSES) and steps <= {*_OVER_CLASSES, "log", "exp"}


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
    """The node for one result of a call whose tensors have been replaced by nodes. It has yet to be linked."""
    name, effect, _, makes_constant, is_random = describe_function(func)
    node = node_like(result, name, effect, func, args, kwargs, number, tuple(around), is_random)
    map_nested((args, kwargs), Node, node.operands.append)
    if makes_constant:
        node.operands[0].has_unlisted_use = True
    else:
        node.inputs, node.selectors = _inputs_and_selectors(node)
    return _refined(node)


def _link(node: Node, *, is_by_step: bool = True) -> Node:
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
    numbers = [str(part) for part in node.args if type(part) in (int, float) and node.effect is Effect.CHANGES]
    is_same = node.effect is Effect.KEEPS and signatures
    node.signature = signatures[0] if is_same else hash((node.made_by, *signatures, *numbers))
    return node


def apply(func: TorchFunction, *args: Any, number: int = 0, **kwargs: Any) -> Node:
    """Call a torch function on nodes whose values are kept, as if the step had done it."""
    writes = describe_function(func).in_place or kwargs.get("inplace")
    result = run_with(func, (args, kwargs), number, lambda node: node.value.clone() if writes else node.value)
    node = _link(result_node(func, args, kwargs, result, number, []), is_by_step=False)
    node.kept = result
    return node


@dataclass(slots=True)
class _Memory:
    """The views of one storage. Going by storage keeps the trail through `as_subclass` and writes to a view."""

    views: dict[object, Node] = field(default_factory=dict)
    kept: list[Node] = field(default_factory=list)
    holds_weights: bool = False
    owner: object = None  # a tensor without a plain storage is kept alive, so that its `id` stays its own


class Lineage:
    """Knows the node of each live tensor. Call all of it with `__torch_function__` off."""

    def __init__(self) -> None:
        self._by_storage: WeakKeyDictionary[torch.UntypedStorage, _Memory] = WeakKeyDictionary()
        self._by_tensor: dict[int, _Memory] = {}
        self._kept: list[Node] = []
        self._escaped = 0  # the history of the values that went on in numpy or as Python's numbers

    def __del__(self) -> None:
        # Nodes refer to each other. Left to the garbage collector, they would keep tensors alive, and cost time.
        for node in self._kept:
            node.kept = None
            node.layers, node.entries = frozenset(), frozenset()
            node.users = node.memory = []

    def _locate(self, tensor: Tensor) -> tuple[_Memory, object]:
        try:
            storage = tensor.untyped_storage()
            view = (tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype)
        except RuntimeError:  # it is sparse, nested or batched
            return self._by_tensor.setdefault(id(tensor), _Memory(owner=tensor)), None
        memory = self._by_storage.get(storage)
        if memory is None:
            memory = self._by_storage[storage] = _Memory()
        return memory, view

    def _unknown_root(self, memory: _Memory) -> dict[str, Any]:
        """The fields for a tensor that no recorded operation made."""
        if memory.holds_weights:
            return {"is_weight": True}
        return {"is_unseen": True, "escaped": self._escaped, "history": self._escaped}

    def node_of(self, tensor: Tensor, **new_root: Any) -> Node:
        """The tensor's node, or one with the fields `new_root` that starts a new trail."""
        memory, view = self._locate(tensor)
        if type(tensor) is not Tensor and not memory.holds_weights and isinstance(tensor, nn.Parameter):
            # Sharded training gathers weights into memory that until now was not known to hold any.
            memory.holds_weights = True
            memory.views = {known: node for known, node in memory.views.items() if node.layers or node.entries}
        node = memory.views.get(view)
        if node is None or new_root:
            fields = new_root or self._unknown_root(memory)
            node = memory.views[view] = node_like(tensor, memory=memory.kept, **fields)
        return node

    def hold(self, node: Node, tensor: Tensor, holders: Iterable[Call | None] = (None,)) -> Node:
        """Keep the node's value until later layers have read all the `holders`. The holder None keeps it for good."""
        for holder in holders:
            node.holds += 1
            if holder is not None:
                holder.held.append(node)
        if node.holds and node.kept is None:
            # Sharded training frees a module's weights when it returns, and so before the step is read.
            is_small_weight = node.is_weight and len(node.shape) < 2 and type(tensor) in (Tensor, nn.Parameter)
            is_matrix = node.is_weight and isinstance(tensor, nn.Parameter)
            node.kept = tensor.detach().clone() if is_small_weight else tensor if is_matrix else tensor.detach()
            node.memory.append(node)
            self._kept.append(node)
        return node

    def protect(self, tensor: Tensor) -> None:
        """Copy the kept values that a write to `tensor` would change."""
        memory, _ = self._locate(tensor)
        for node in (*memory.kept, *memory.views.values()):
            node.is_overwritten = True
        for node in memory.kept:
            node.kept = None if node.kept is None else node.kept.clone()
        memory.kept.clear()

    def let_escape(self, tensor: Tensor) -> None:
        self._escaped |= self.node_of(tensor).history
        self.protect(tensor)

    def add(self, node: Node, result: Tensor, *, writes: bool = False) -> Node:
        """Make `node` that of the `result`, unless this is the same view again, as `detach` gives."""
        memory, view = self._locate(result)
        if result.is_nested:
            return self.node_of(result, layers=frozenset().union(*(parent.layers for parent in node.inputs)))
        if node.made_by == "setitem":  # its index or its value may be one of those numbers
            node.escaped = node.history = self._escaped
        if writes or view not in memory.views:
            memory.views[view] = _link(node)
            node.memory = memory.kept
        elif node.inputs and node.inputs[0] is not memory.views[view]:
            node.inputs[0].has_unlisted_use = True
        if writes:
            _change_other_views(memory, node)
        return memory.views[view]


def _change_other_views(memory: _Memory, written: Node) -> None:
    for view, old in list(memory.views.items()):
        if old is not written and (old.layers or old.entries):
            new = node_like(old, written.made_by, Effect.CHANGES, operands=[old], inputs=[old], around=written.around)
            new.memory = memory.kept
            memory.views[view] = _link(new)
        memory.views[view].history |= written.history
