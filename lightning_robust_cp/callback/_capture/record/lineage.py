"""Knows the node of each live tensor, and keeps the values that may be needed."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from .functions import Effect
from .graph import Call, Node, before_reshaping, node_like
from .operations import connect
from .views import View, assigned

_TAKING_NUMBERS = ("setitem", "new", "new_tensor")
_FILLING = ("fill", "full", "full_like", "new_full")


@dataclass(slots=True)
class _Memory:
    """The views of one storage. Going by storage keeps the trail through `as_subclass` and writes to a view."""

    views: dict[View | None, Node] = field(default_factory=dict)
    kept: list[Node] = field(default_factory=list)
    holds_weights: bool = False
    owner: object = None  # a tensor without a plain storage is kept alive, so that its `id` stays its own

    def protect(self) -> None:
        for node in (*self.kept, *self.views.values()):
            node.is_overwritten = True
        for node in self.kept:
            node.kept = None if node.kept is None else node.kept.clone()
        self.kept.clear()


def _lasting_weight(weight: Tensor) -> Tensor:
    """Sharded training frees a module's weights when it returns, and so before the step is read."""
    if weight.ndim < 2 and type(weight) in (Tensor, nn.Parameter):
        return weight.detach().clone()
    return weight if isinstance(weight, nn.Parameter) else weight.detach()


class Lineage:
    """Call all of it with `__torch_function__` off."""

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

    def _locate(self, tensor: Tensor) -> tuple[_Memory, View | None]:
        try:
            storage = tensor.untyped_storage()
            view = View(tensor.shape, tensor.stride(), int(tensor.storage_offset()), tensor.dtype)
        except RuntimeError:  # it is sparse, nested or batched
            return self._by_tensor.setdefault(id(tensor), _Memory(owner=tensor)), None
        memory = self._by_storage.get(storage)
        if memory is None:
            memory = self._by_storage[storage] = _Memory()
        return memory, view

    def node_of(self, tensor: Tensor, **new_root: Any) -> Node:
        """The tensor's node, or one with the fields `new_root` that starts a new trail."""
        memory, view = self._locate(tensor)
        if type(tensor) is not Tensor and not memory.holds_weights and isinstance(tensor, nn.Parameter):
            # Sharded training gathers weights into memory that until now was not known to hold any.
            memory.holds_weights = True
            memory.views = {known: node for known, node in memory.views.items() if node.layers or node.entries}
        node = memory.views.get(view)
        if node is None or new_root:
            unseen = {"is_unseen": True, "escaped": self._escaped, "history": self._escaped}
            fields = new_root or ({"is_weight": True} if memory.holds_weights else unseen)
            node = memory.views[view] = node_like(tensor, memory=memory.kept, **fields)
        return node

    def hold(self, node: Node, tensor: Tensor, holders: Iterable[Call | None] = (None,)) -> Node:
        """Keep the node's value until later layers have read all the `holders`. The holder None keeps it for good."""
        for holder in holders:
            node.holds += 1
            if holder is not None:
                holder.held.append(node)
        if node.holds and node.kept is None:
            node.kept = _lasting_weight(tensor) if node.is_weight else tensor.detach()
            node.memory.append(node)
            self._kept.append(node)
        return node

    def protect(self, tensor: Tensor) -> None:
        """Copy the kept values that a write to `tensor` would change."""
        self._locate(tensor)[0].protect()

    def let_escape(self, tensor: Tensor) -> None:
        node = self.node_of(tensor)
        self._escaped |= node.history
        before_reshaping(node).has_escaped = True
        self.protect(tensor)

    def add(self, node: Node, result: Tensor, *, writes: bool = False) -> Node:
        """Make `node` that of the `result`, unless this is the same view again, as `detach` gives."""
        memory, view = self._locate(result)
        if result.is_nested:
            return self.node_of(result, layers=frozenset().union(*(parent.layers for parent in node.inputs)))
        if node.made_by in _TAKING_NUMBERS:  # an index or a value may be one of those that left torch
            node.escaped = node.history = self._escaped
        elif node.made_by in _FILLING:  # as with the next token of a greedy search
            node.history = self._escaped | (node.operands[-1].history if len(node.operands) > 1 else 0)
        if writes or view not in memory.views:
            memory.views[view] = connect(node)
            node.memory = memory.kept
            node.is_unseen |= bool(node.escaped) and not (node.layers or node.entries or node.is_weight)
        elif node.inputs and node.inputs[0] is not memory.views[view]:
            node.inputs[0].has_unlisted_use = True
        if writes and view is not None:
            _change_other_views(memory, node, view)
        return memory.views[view]


def _after_write(old: Node, view: View, written: Node, written_view: View) -> Node:
    """What the tensor at one `view` of a storage becomes by a write to another."""
    is_constant = not (old.layers or old.entries)
    is_buffer = old.func is assigned or (is_constant and not old.is_weight)
    if is_buffer and (written.layers or written.entries) and view.encloses(written_view):
        args = (old, written, written_view._replace(offset=written_view.offset - view.offset))
        new = node_like(old, "setitem", Effect.CHANGES, assigned, args, inputs=[old, written])
    elif is_constant:  # such as a mask that is filled row by row
        return node_like(old, is_weight=old.is_weight, is_unseen=old.is_unseen or written.is_unseen)
    else:
        new = node_like(old, written.made_by, Effect.CHANGES, inputs=[old], views=(view, written_view))
    new.operands = [old, written]
    new.around = written.around
    return connect(new)


def _change_other_views(memory: _Memory, written: Node, written_view: View) -> None:
    for view, old in list(memory.views.items()):
        if view is not None and old is not written and view.may_overlap(written_view):
            new = memory.views[view] = _after_write(old, view, written, written_view)
            new.memory = memory.kept
            new.history |= old.history | written.history
            new.escaped |= old.escaped | written.escaped
