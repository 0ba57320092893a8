"""Where each tensor of one batch came from: a graph of the operations that made it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from lightning_robust_cp.callback._capture.containers import Keys
from lightning_robust_cp.callback._capture.operations import (
    DECIDING,
    JOINING,
    Args,
    Effect,
    Function,
    Kwargs,
    TorchFunction,
)

_serials = count()
_LARGEST_COPIED_WEIGHT = 2**22  # a larger vector is the flat weights of FSDP, and no factor or bias


@dataclass(eq=False)
class Call:
    """One call of a module. Weights that are applied without a module have a call too.

    `around` lists the calls that enclose it, outermost first. `input` and `outputs` are dropped once no reading can
    need them, or all activations would stay alive.
    """

    name: str
    module: nn.Module | None
    around: tuple["Call", ...]
    input: "Traced | None" = None
    outputs: dict[Keys, "Traced"] = field(default_factory=dict)
    node: "Node | None" = None  # of a layer's first output
    is_compiled: bool = False  # by the user, though it may have run eagerly. Only set until the scope is narrow
    output_nodes: dict[Keys, "Node"] = field(default_factory=dict)  # only in compiled code
    is_in_subgraph: bool = False  # likewise
    is_read: bool = False  # a later layer took its output, so it is no head
    is_reweighted: bool = False  # the step itself applied further parameters to its output

    @property
    def is_in_compiled_code(self) -> bool:
        return self.is_compiled or any(outer.is_compiled for outer in self.around)


@dataclass(eq=False, slots=True)
class Node:
    """One value of one tensor. An operation in place gives the tensor a new node.

    Attributes:
        operation: What made it, or None for a root: a layer's output, an entry of the batch, or a constant.
        layers: The last layers that its values passed through. Empty if it does not come from the model.
        entries: The entries of the batch that entered it since then.
        keys: For an entry of the batch, where it is.
        is_weight: Whether it is made from parameters alone.
        is_unseen: Whether it is made from tensors that appeared from nowhere, as after a trip through numpy.
        is_picked_by_model: Whether the model's output chose among its values.
    """

    shape: torch.Size
    is_float: bool
    device: torch.device
    operation: "Operation | None" = None
    output_number: int = 0
    layers: frozenset[Call] = frozenset()
    entries: frozenset["Node"] = frozenset()
    keys: Keys | None = None
    is_weight: bool = False
    is_unseen: bool = False
    is_picked_by_model: bool = False
    serial: int = field(default_factory=_serials.__next__)

    @property
    def inputs(self) -> list["Node"]:
        """The nodes whose values flowed into this one."""
        return [] if self.operation is None else [operand.node for operand in self.operation.inputs]

    @property
    def head_names(self) -> tuple[str, ...]:
        return tuple(sorted({call.name for call in self.layers}))


@dataclass(eq=False)
class Traced:
    """A node, and its value if that was kept. The value is copied before the step overwrites it."""

    node: Node
    kept: Tensor | None
    is_copy: bool = False

    @property
    def value(self) -> Tensor:
        """The value as a plain tensor. Subclasses change the meaning of methods that the callback uses."""
        assert self.kept is not None
        with torch._C.DisableTorchFunction():
            return self.kept.detach().as_subclass(Tensor)


class Operation(NamedTuple):
    """A call of a torch function. In `args` and `kwargs`, each tensor is replaced by its `Traced`.

    The values of `inputs` flow into the result. `selectors` are indices and masks, which only choose among them.
    """

    name: str
    effect: Effect
    func: TorchFunction | None
    args: Args
    kwargs: Kwargs
    inputs: list[Traced]
    selectors: list[Traced]
    around: tuple[Call, ...]

    def argument(self, position: int, name: str, default: object = None) -> Any:
        return self.args[position] if position < len(self.args) else self.kwargs.get(name, default)


def map_operands(value: Any, kind: type, convert: Callable[[Any], object]) -> Any:
    """`value` with each instance of `kind` converted, also within plain tuples, lists and dicts."""
    if isinstance(value, kind):
        return convert(value)
    if type(value) in (tuple, list):
        return type(value)([map_operands(part, kind, convert) for part in value])
    if type(value) is dict:
        return {key: map_operands(part, kind, convert) for key, part in value.items()}
    return value


def ancestry(node: Node) -> list[Node]:
    """The node and all whose values flowed into it, in the order in which they were made."""
    found = {node}
    waiting = [node]
    while waiting:
        for parent in waiting.pop().inputs:
            if parent not in found:
                found.add(parent)
                waiting.append(parent)
    return sorted(found, key=lambda ancestor: ancestor.serial)


def descendants(root: Node, nodes: Iterable[Node]) -> list[Node]:
    """Those of `nodes`, which are in the order in which they were made, that the values of `root` flowed into."""
    reached = {root: None}
    for node in nodes:
        if any(parent in reached for parent in node.inputs):
            reached[node] = None
    return list(reached)[1:]


def path_between(root: Node, node: Node) -> list[Node]:
    """The nodes on the way from `root`, which is left out, to `node`."""
    return descendants(root, ancestry(node))


@dataclass
class _Memory:
    """The views of one storage. Going by storage keeps the trail through `as_subclass` and writes to a view."""

    views: dict[object, Node] = field(default_factory=dict)
    kept: WeakSet[Traced] = field(default_factory=WeakSet)
    holds_weights: bool = False


def _split_operands(name: str, effect: Effect, operands: list[Traced]) -> tuple[list[Traced], list[Traced]]:
    """The inputs and the selectors among the tensors that a function was given."""
    if effect is Effect.KEEPS or name == "expand_as":  # a second operand gives only its shape or dtype
        return operands[:1], []
    if name == "where" and len(operands) > 1:
        return operands[1:], operands[:1]
    if effect in (Effect.MOVES, Effect.SELECTS) and name not in JOINING:
        return operands[:1], operands[1:]
    if name in ("masked_fill", "index_fill", "scatter", "setitem"):
        inputs = [operands[0], *(operand for operand in operands[1:] if operand.node.is_float)]
        return inputs, [operand for operand in operands[1:] if not operand.node.is_float]
    return operands, []


def _has_plain_index(args: Args) -> bool:
    parts = args[1] if isinstance(args[1], tuple) else (args[1],)
    return all(isinstance(part, int | slice | None) or part is Ellipsis for part in parts)


def _refine(operation: Operation, shape: torch.Size) -> Operation:
    """Correct what the name of a function suggests, by what this call of it did."""
    name = operation.name
    source = operation.inputs[0].node
    indices = [selector for selector in operation.selectors if selector.node.entries or selector.node.layers]
    if indices and not any(operand.node.layers or operand.node.entries for operand in operation.inputs):
        # The values come from a constant, so it is the index that carries the information.
        if name in ("scatter", "setitem"):
            return operation._replace(name="one_hot", effect=Effect.MIXES, inputs=indices, selectors=[])
        return operation._replace(name="lookup", effect=Effect.CHANGES, inputs=indices, selectors=[])
    if shape.numel() == source.shape.numel() and len(operation.inputs) == 1:
        only_reshapes = name == "getitem" and _has_plain_index(operation.args)
        if only_reshapes or name in ("sum", "mean", "select", "unbind") or name in JOINING:
            return operation._replace(effect=Effect.KEEPS)
    return operation


def _is_allocated(tensor: Tensor) -> bool:
    """Whether it is a plain tensor whose memory has not been freed."""
    return type(tensor) in (Tensor, nn.Parameter) and not tensor.is_sparse and tensor.untyped_storage().size() > 0


class Lineage:
    """The node of each live tensor. Call its methods with `__torch_function__` disabled."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []  # of all operations, in order
        self._by_storage: WeakKeyDictionary[torch.UntypedStorage, _Memory] = WeakKeyDictionary()
        self._by_tensor = WeakIdKeyDictionary()

    def _locate(self, tensor: Tensor) -> tuple[_Memory, object]:
        try:
            owner: object = tensor.untyped_storage()
            view: object = (tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype)
            table: Any = self._by_storage
        except RuntimeError:  # sparse, nested and batched tensors have no plain storage
            owner = tensor
            view = None
            table = self._by_tensor
        memory = table.get(owner)
        if memory is None:
            memory = table[owner] = _Memory()
        return memory, view

    def add_root(self, tensor: Tensor, **facts: Any) -> Node:
        """Start a new trail at `tensor`. `facts` are fields of `Node`."""
        memory, view = self._locate(tensor)
        shape = torch.Size() if tensor.is_nested else tensor.shape
        node = memory.views[view] = Node(shape, tensor.is_floating_point(), tensor.device, **facts)
        return node

    def node_of(self, tensor: Tensor) -> Node:
        memory, view = self._locate(tensor)
        if not memory.holds_weights and isinstance(tensor, nn.Parameter):
            # Sharded training gathers weights into memory that until now was not known to hold any.
            memory.holds_weights = True
            memory.views = {known: node for known, node in memory.views.items() if node.layers or node.entries}
        node = memory.views.get(view)
        if node is None:
            node = self.add_root(tensor, is_weight=memory.holds_weights, is_unseen=not memory.holds_weights)
        return node

    def keep(self, tensor: Tensor) -> Traced:
        """The tensor's node with its present value."""
        traced = Traced(self.node_of(tensor), tensor)
        self._locate(tensor)[0].kept.add(traced)
        return traced

    def protect(self, tensor: Tensor) -> None:
        """Copy the kept values that a write to `tensor` would change."""
        memory, _ = self._locate(tensor)
        for traced in list(memory.kept):
            if traced.kept is not None:
                traced.kept = traced.kept.detach().clone()
                traced.is_copy = True
        memory.kept.clear()

    def operand(self, tensor: Tensor, function: Function) -> Traced:
        """Values are kept only where a replay needs them: indices, masks, constants, and scores that become labels."""
        node = self.node_of(tensor)
        is_activation = bool(node.layers) and node.is_float and function.name not in DECIDING
        is_weight_matrix = node.is_weight and len(node.shape) > 1 and node.shape.numel() > 1
        if is_activation or is_weight_matrix:
            return Traced(node, None)
        # Sharded training frees a module's weights when it returns, and so before the step is read.
        if node.is_weight and tensor.numel() <= _LARGEST_COPIED_WEIGHT and _is_allocated(tensor):
            return Traced(node, tensor.detach().clone())
        return self.keep(tensor)

    def add(self, operation: Operation, results: list[Tensor], overwritten: Tensor | None) -> None:
        """Give each result its node. `operation.inputs` holds all operands, and is split here."""
        inputs, selectors = _split_operands(operation.name, operation.effect, operation.inputs)
        operation = operation._replace(inputs=inputs, selectors=selectors)
        for number, result in enumerate(results):
            memory, view = self._locate(result)
            if overwritten is None and view in memory.views:  # the same view again, as `detach` gives
                continue
            if not inputs or result.is_nested:
                self.add_root(result, layers=frozenset().union(*(operand.node.layers for operand in inputs)))
                continue
            node = self._derive(
                _refine(operation, result.shape), result.shape, result.is_floating_point(), result.device
            )
            node.output_number = number
            if overwritten is not None:
                self._mark_overwritten(memory, view, node)
            memory.views[view] = node

    def _mark_overwritten(self, memory: _Memory, written_view: object, written: Node) -> None:
        """A write to one view changes the others, too."""
        assert written.operation is not None
        for view, old in list(memory.views.items()):
            if view != written_view and (old.layers or old.entries):
                operation = written.operation._replace(
                    effect=Effect.CHANGES, func=None, args=(), kwargs={}, inputs=[Traced(old, None)], selectors=[]
                )
                memory.views[view] = self._derive(operation, old.shape, old.is_float, old.device)

    def _derive(self, operation: Operation, shape: torch.Size, is_float: bool, device: torch.device) -> Node:
        parents = [operand.node for operand in operation.inputs]
        node = Node(shape, is_float, device, operation)
        node.is_weight = any(parent.is_weight for parent in parents)
        for parent in parents:
            node.layers |= parent.layers
            node.entries |= parent.entries
            node.is_unseen |= parent.is_unseen
            node.is_picked_by_model |= parent.is_picked_by_model
        for selector in operation.selectors:
            if node.layers:
                node.layers |= selector.node.layers
            node.is_picked_by_model |= bool(selector.node.layers)
        if node.layers or node.entries:
            node.is_weight = False
            node.is_unseen = False
        self.nodes.append(node)
        return node
