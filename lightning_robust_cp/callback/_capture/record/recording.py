"""What one batch did. Call the methods that take tensors with `__torch_function__` off, apart from `keep`."""

from collections.abc import Hashable, Iterable
from typing import Any

from torch import Tensor, nn

from lightning_robust_cp._private_names import without_torch_function
from ..containers import Keys
from .graph import Call, Node, ancestry
from .known import Compares, Comparison
from .layers import HEAD_TYPES
from .lineage import Lineage


def until_read(node: Node) -> list[Call]:
    """The holders for a value that matters only if it comes after the head."""
    return [call for call in node.layers if not call.is_read]


class Recording:
    def __init__(self) -> None:
        self.lineage = Lineage()
        self.entries: list[Node] = []  # the tensors of the batch, as they were before the step
        self.calls: list[Call] = []  # in the order in which they began
        self.open: list[Call] = []
        self.comparisons: list[Comparison] = []  # the known ones
        self.meetings: list[Node] = []  # the other results of operations on both the model and the batch
        self.has_transitions = False  # whether a square of weights was looked up by two labels, as in a CRF
        self.error: Exception | None = None  # what went wrong in recording. It never reaches the step
        self._bits: dict[Hashable, int] = {}

    def add_entries(self, entries: Iterable[tuple[Keys, Tensor]]) -> None:
        for keys, tensor in entries:
            entry = self.lineage.hold(self.lineage.node_of(tensor, keys=keys, signature=hash(keys)), tensor)
            entry.entries = frozenset([entry])
            entry.history = self._bits.setdefault(entry, 1 << len(self._bits))
            self.entries.append(entry)

    @property
    def heads(self) -> list[Call]:
        """The layers whose outputs no further layer read."""
        return [call for call in self.calls if call.node is not None and call.module is not None and not call.is_read]

    def calls_of(self, module: nn.Module) -> list[Call]:
        return [call for call in self.calls if call.module is module]

    def is_rolled_out(self, heads: Iterable[str]) -> bool:
        """Whether the output of one of these layers flowed back into it."""
        return any(call.is_fed_back and call.name in heads for call in self.calls)

    def keep(self, tensor: Tensor) -> Node:
        with without_torch_function():
            return self.lineage.hold(self.lineage.node_of(tensor), tensor)

    def begin(self, name: str, module: nn.Module | None, **facts: Any) -> Call:
        self.calls.append(Call(name, module, tuple(self.open), **facts))
        return self.calls[-1]

    def read_inputs(self, call: Call, inputs: Iterable[Tensor], kind: Hashable) -> None:
        """A layer reads the layers before it. All calls of one layer have the same `kind`."""
        for number, tensor in enumerate(inputs):
            is_embedding = number == 0 and (call.module is None or isinstance(call.module, HEAD_TYPES))
            node = self.lineage.node_of(tensor)
            call.input = self.lineage.hold(node, tensor, [call]) if is_embedding else call.input
            call.history |= node.history
            if number == 0:
                call.entries = node.entries.union(*(earlier.entries for earlier in node.layers))
            if call.module is not None:
                _mark_read(node.layers, with_feeders=True)
            else:  # modules stay heads for now, so that the model's own output is questioned rather than missed
                _mark_read([earlier for earlier in node.layers if earlier.module is None], with_feeders=False)
                call.feeders += node.layers
        bit = self._bits.setdefault(kind, 1 << len(self._bits))
        call.is_fed_back = bool(call.history & bit)
        call.history |= bit

    def start_trails(self, call: Call, outputs: Iterable[Tensor]) -> None:
        """The outputs of a layer are new roots. What it only passes on, such as the targets, is not made by it."""
        losses = {found.result for found in self.comparisons if call in found.around}  # a mask may yet follow
        for tensor in outputs:
            inner = self.lineage.node_of(tensor)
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
            node = self.lineage.node_of(tensor, inner=inner if is_inner else None, **root)
            call.node = call.node or node

    def end(self, outputs: dict[Keys, Tensor], is_wanted: bool) -> None:
        """End the innermost call. Its outputs are kept for good if they are wanted, or if the step gets them."""
        call = self.open.pop()
        if call.is_layer:
            self.start_trails(call, outputs.values())
        for keys, tensor in outputs.items():
            node = self.lineage.node_of(tensor)
            call.outputs[keys] = self.lineage.hold(
                node, tensor, [None] if is_wanted or not self.open else until_read(node)
            )

    def add_comparison(self, found: Comparison | None) -> Comparison | None:
        """Replace its tensors by nodes."""
        if found is None or not all(isinstance(part, Tensor) for part in (found.preds, found.target)):
            return None
        for name in ("preds", "target", "spread", "weight"):
            tensor = getattr(found, name)
            setattr(found, name, self.keep(tensor) if isinstance(tensor, Tensor) else None)
        is_prior = found.spread is not None and not found.preds.entries
        is_symmetric = found.compares in (Compares.VALUES, Compares.UNKNOWN) and not is_prior
        if is_symmetric and found.target.layers and not found.preds.layers:
            found.preds, found.target = found.target, found.preds
        found.around = tuple(self.open)
        self.comparisons.append(found)
        return found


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
