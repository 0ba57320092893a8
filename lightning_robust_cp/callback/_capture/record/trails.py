"""Starts a new trail at each layer, and lets go of a layer's values once a later one has read them."""

from collections.abc import Hashable, Iterable

from torch import Tensor

from ..containers import Keys
from .graph import Call, Node, ancestry
from .layers import HEAD_TYPES
from .recording import Recording


def until_read(node: Node, around: Iterable[Call] = ()) -> list[Call]:
    """The holders for a value that matters only if it comes after the head. A layer `around` it may be a loss."""
    layers = [call for call in around if call.is_layer]
    return [call for call in (*node.layers, *layers) if not call.is_read]


def _mark_read(calls: Iterable[Call], *, with_feeders: bool) -> None:
    waiting = list(calls)
    while waiting:
        call = waiting.pop()
        call.is_read = True
        for node in call.held:
            node.holds -= 1
            if node.holds == 0:
                node.kept = None
        call.held = []
        if with_feeders:
            waiting += call.feeders
            call.feeders = []


def read_inputs(recording: Recording, call: Call, inputs: Iterable[Tensor], kind: Hashable) -> None:
    """A layer reads the layers before it. All calls of one layer have the same `kind`."""
    for number, tensor in enumerate(inputs):
        is_embedding = number == 0 and (call.module is None or isinstance(call.module, HEAD_TYPES))
        node = recording.lineage.node_of(tensor)
        call.input = recording.lineage.hold(node, tensor, [call]) if is_embedding else call.input
        call.history |= node.history
        if number == 0:
            recording.model_inputs += [node] if node.is_of_batch else []
            call.entries = node.entries.union(*(earlier.entries for earlier in node.layers))
        if call.module is not None:
            _mark_read(node.layers, with_feeders=True)
        else:  # modules stay heads for now, so that the model's own output is questioned rather than missed
            _mark_read([earlier for earlier in node.layers if earlier.module is None], with_feeders=False)
            call.feeders += node.layers
    bit = recording.bit_of(kind)
    call.is_fed_back = bool(call.history & bit)
    call.history |= bit


def start_trails(recording: Recording, call: Call, outputs: Iterable[Tensor]) -> None:
    """The outputs of a layer are new roots. What it only passes on, such as the targets, is not made by it."""
    losses = {found.result for found in recording.comparisons}  # it only weighs those, and a mask may yet follow
    for tensor in outputs:
        inner = recording.lineage.node_of(tensor)
        if not inner.is_float or inner.keys is not None or (losses and losses.intersection(ancestry(inner))):
            continue
        # A library's own linear layer is a product with its weights, and has that product's input.
        for bare in inner.layers:
            if call.input is None and bare.module is None and bare.node is inner:
                call.input = bare.input
                call.held, bare.held = bare.held, []
        is_inner = inner.serial > call.serial and bool(inner.layers)
        call.feeders += inner.layers if is_inner else []
        root = {"layers": frozenset([call]), "history": call.history, "signature": hash(call.name)}
        node = recording.lineage.node_of(tensor, inner=inner if is_inner else None, **root)
        call.node = call.node or node


def end_call(recording: Recording, outputs: dict[Keys, Tensor], is_wanted: bool) -> None:
    """End the innermost call. Its outputs are kept for good if they are wanted, or if the step gets them."""
    call = recording.open.pop()
    if call.is_layer:
        start_trails(recording, call, outputs.values())
    for keys, tensor in outputs.items():
        node = recording.lineage.node_of(tensor)
        holders = [None] if is_wanted or not recording.open else until_read(node)
        call.outputs[keys] = recording.lineage.hold(node, tensor, holders)
