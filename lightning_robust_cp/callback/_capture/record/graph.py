"""The graph of one batch: its tensors, the operations that made them, and the calls of modules around those."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import torch
from torch import Tensor

from ..containers import Keys
from ..errors import CaptureError
from .functions import Args, Effect, Kwargs, TorchFunction
from .views import View

next_serial = count().__next__  # the order in which things happened


@dataclass(eq=False, repr=False, slots=True)
class Call:
    """One call of a module. Weights that are applied without a module have a call too, whose `product` applies them."""

    name: str
    module: Any  # None for such weights
    around: tuple["Call", ...]  # the calls that enclose it, outermost first
    serial: int = field(default_factory=next_serial)
    product: "Node | None" = None
    input: "Node | None" = None  # of a layer that may be a head
    arguments: dict[Keys, "Node"] = field(default_factory=dict)  # only of a compiled module
    results: dict[Keys, "Node"] = field(default_factory=dict)  # of such a module too, also those within objects
    outputs: dict[Keys, "Node"] = field(default_factory=dict)
    node: "Node | None" = None  # of a layer's first output
    held: list["Node"] = field(default_factory=list)  # their values are let go once a later layer reads this one
    feeders: list["Call"] = field(default_factory=list)  # these count as read once a module reads this one
    history: int = 0  # as that of a node
    entries: frozenset["Node"] = frozenset()  # those of the batch whose values reached its first input
    modes: int = 0  # how many of torch's function modes were on
    is_layer: bool = False
    is_read: bool = False  # a later layer took its output, so it is no head
    is_reweighted: bool = False  # the step itself applied further parameters to its output
    is_fed_back: bool = False  # its input was made from an earlier output of the same layer
    is_compiled: bool = False  # by the user, though it may have run eagerly
    is_in_subgraph: bool = False
    reads_values: bool = False  # its own code took a value out of a tensor, and so may branch on it


@dataclass(eq=False, repr=False, slots=True)
class Node:
    """One value of one tensor, with the operation that made it. An operation in place gives the tensor a new node."""

    shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    made_by: str = ""  # empty for a root: a layer's output, an entry of the batch, or a stored tensor
    effect: Effect | None = None
    func: TorchFunction | None = None  # None too for what a write to one view does to the others
    args: Args = ()  # here and in `kwargs`, each tensor is replaced by its node, one of the `operands`
    kwargs: Kwargs = field(default_factory=dict)
    output_number: int = 0
    around: tuple[Call, ...] = ()
    is_random: bool = False
    within: object = None  # the comparison of the likelihood or functional metric that it is part of
    operands: list["Node"] = field(default_factory=list)
    inputs: list["Node"] = field(default_factory=list)  # the operands whose values flow into it
    selectors: list["Node"] = field(default_factory=list)  # the indices and masks, which only choose among those
    layers: frozenset[Call] = frozenset()  # the last layers that its values passed through
    entries: frozenset["Node"] = frozenset()  # the entries of the batch that entered it since then
    keys: Keys | None = None  # where it is in the batch, if it is an entry
    views: tuple[View, ...] = ()  # if a write to another view has changed it: its own, and that one
    inner: "Node | None" = None  # of the output of a user's own layer: the same value within that layer
    users: list["Node"] = field(default_factory=list)  # the nodes that its values flowed into
    history: int = 0  # a bit for each layer, and each entry of the batch, that has had any say in it
    escaped: int = 0  # the history of the values that had left torch before it appeared, and may have made it
    signature: int = 0  # the same for the same steps in another batch
    is_weight: bool = False  # made from parameters alone
    is_unseen: bool = False  # made from tensors that appeared from nowhere, as after a trip through numpy
    is_picked_by_model: bool = False  # the model's output chose among its values
    is_in_loss: bool = False  # it went into the loss that the step returned, or else into what it logged as one
    is_overwritten: bool = False
    has_escaped: bool = False  # its values went on in numpy or Python
    has_unlisted_use: bool = False  # a constant took its shape, or a view of it is an earlier tensor again
    kept: Tensor | None = None  # most values are not kept, or all activations would stay alive
    memory: list["Node"] = field(default_factory=list)  # the nodes with kept values in the same storage
    holds: int = 0  # how many still need the value
    serial: int = field(default_factory=next_serial)

    @property
    def is_float(self) -> bool:
        return self.dtype.is_floating_point

    @property
    def is_of_batch(self) -> bool:
        """Made from the batch alone, or from values that came from out of sight."""
        return not self.layers and (bool(self.entries) or self.is_unseen)

    @property
    def heads(self) -> list[Call]:
        """Its `layers`, in the order in which they ran. That of a set would differ from one process to the next."""
        return sorted(self.layers, key=lambda call: call.serial)

    @property
    def head_names(self) -> tuple[str, ...]:
        return tuple(sorted({call.name for call in self.layers}))

    @property
    def given_entries(self) -> set["Node"]:
        """The entries of the batch that the layers behind it got as their input."""
        return {entry for head in self.layers for entry in head.entries}

    @property
    def value(self) -> Tensor:
        assert self.kept is not None
        if type(self.kept) is not Tensor and hasattr(self.kept, "full_tensor"):
            raise CaptureError(
                "RobustConformalCallback cannot read outputs that are sharded tensors. End the step with: "
                'return {"preds": logits.full_tensor(), "target": labels}'
            )
        return self.kept

    def argument(self, position: int, name: str, default: object = None) -> Any:
        """By its place or its name. torch takes numpy's `axis` for `dim`."""
        keyword = "axis" if name == "dim" and "axis" in self.kwargs else name
        return self.args[position] if position < len(self.args) else self.kwargs.get(keyword, default)

    @property
    def arguments(self) -> list[Any]:
        return [*self.args, *self.kwargs.values()]

    @property
    def is_along_first_dim(self) -> bool:
        return bool(self.inputs) and self.argument(1, "dim") in (0, (0,), -len(self.inputs[0].shape))

    def run(self, value_of: Callable[["Node"], object]) -> Tensor:
        """The same operation on other values."""
        return run_with(self.func, (self.args, self.kwargs), self.output_number, value_of)


def run_with(func: Any, arguments: tuple[Args, Kwargs], number: int, value_of: Callable[[Node], object]) -> Tensor:
    """The result with that `number` of a call whose tensors have been replaced by nodes."""
    args, kwargs = map_nested(arguments, Node, value_of)
    result = func(*args, **kwargs)
    if result is None:  # it has written in place
        return args[0]
    return result if isinstance(result, Tensor) else result[number]


def node_like(tensor: Tensor | Node, *fields: Any, **named_fields: Any) -> Node:
    shape = torch.Size() if isinstance(tensor, Tensor) and tensor.is_nested else tensor.shape
    return Node(shape, tensor.dtype, tensor.device, *fields, **named_fields)


def map_nested(value: Any, kind: type, convert: Callable[[Any], object]) -> Any:
    """`value` with each instance of `kind` converted, also within plain tuples, lists and dicts."""
    if type(value) in (tuple, list):
        return type(value)([map_nested(part, kind, convert) for part in value])
    if type(value) is dict:
        return {key: map_nested(part, kind, convert) for key, part in value.items()}
    return convert(value) if isinstance(value, kind) else value


def reachable(starts: Iterable[Node], neighbours: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """The `starts` and all that can be reached from them, in the order in which they were made."""
    found = set(starts)
    waiting = list(found)
    while waiting:
        new = set(neighbours(waiting.pop())) - found
        found |= new
        waiting += new
    return sorted(found, key=lambda node: node.serial)


def ancestry(node: Node) -> list[Node]:
    """The node and all whose values flowed into it."""
    return reachable([node], lambda child: child.inputs) if node.inputs else [node]


def descendants(root: Node) -> list[Node]:
    """The nodes that the values of `root` flowed into."""
    return reachable(root.users, lambda parent: parent.users) if root.users else []


def ends_in_scalar(node: Node | None) -> bool:
    return node is not None and any(not later.shape for later in (node, *descendants(node)))


def work_around(node: Node) -> set[Node]:
    """The node, all that went into it, and all that it went into."""
    return {*ancestry(node), *descendants(node)}


def path_between(root: Node, node: Node) -> list[Node]:
    """The nodes on the way from `root`, which is left out, to `node`."""
    reached = {root: None}
    for ancestor in ancestry(node):
        if any(parent in reached for parent in ancestor.inputs):
            reached[ancestor] = None
    return list(reached)[1:]


def last_shared(root: Node, nodes: Iterable[Node]) -> Node:
    """The last tensor through which `root` went into all the `nodes`."""
    shared = set.intersection(*(set(path_between(root, node)) for node in nodes))
    return max(shared, key=lambda node: node.serial, default=root)


def before_reshaping(node: Node) -> Node:
    while node.effect is Effect.KEEPS and node.inputs:
        node = node.inputs[0]
    return node


def after_reshaping(node: Node) -> list[Node]:
    """Its users, with those of each cast, copy or reshaped form in place of that."""
    forms = reachable([node], lambda form: [use for use in form.users if use.effect is Effect.KEEPS])
    return [use for form in forms for use in form.users if use.effect is not Effect.KEEPS]


def identity(node: Node) -> Hashable:
    """The same for tensors that were cut from the same one in the same way."""
    node = before_reshaping(node)
    if node.effect not in (Effect.MOVES, Effect.SELECTS):
        return node.serial
    return node.made_by, node.output_number, repr(map_nested(node.arguments, Node, identity))


def joins_branches(node: Node) -> bool:
    """Whether it is a `where` between two terms that both come from the model, and so no mask."""
    return node.made_by == "where" and sum(bool(parent.layers) for parent in node.inputs) == 2


def has_effect(path: Iterable[Node], *effects: Effect) -> bool:
    return any(node.effect in effects for node in path)
