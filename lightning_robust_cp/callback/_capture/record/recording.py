"""What one batch did. Call the methods that take tensors with `__torch_function__` off, apart from `keep`."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable
from typing import Any

from torch import Tensor, nn

from lightning_robust_cp._private_names import without_torch_function
from ..containers import Keys
from .functions import Effect
from .graph import Call, Node, ancestry, descendants, has_effect, next_serial, reachable
from .known import PARTS, Authority, Compares, Comparison
from .lineage import Lineage


class Recording:
    def __init__(self, logged_losses: list[Tensor]) -> None:
        self.logged_losses = logged_losses
        self.losses: list[Node] = []  # the one that the step returned, or else those
        self.lineage = Lineage()
        self.entries: list[Node] = []  # the tensors of the batch, as they were before the step
        self.model_inputs: list[Node] = []  # what the first layers got of them
        self.calls: list[Call] = []  # in the order in which they began
        self.open: list[Call] = []
        self.comparisons: list[Comparison] = []  # the known ones
        self.meetings: list[Node] = []  # the other results of operations on both the model and the batch
        self.error: Exception | None = None  # what went wrong in recording. It never reaches the step
        self._bits: dict[Hashable, int] = {}

    def bit_of(self, source: Hashable) -> int:
        """Its place in the `history` of nodes and calls."""
        return self._bits.setdefault(source, 1 << len(self._bits))

    def add_entries(self, entries: Iterable[tuple[Keys, Tensor]]) -> None:
        for keys, tensor in entries:
            entry = self.lineage.hold(self.lineage.node_of(tensor, keys=keys, signature=hash(keys)), tensor)
            entry.entries = frozenset([entry])
            entry.history = self.bit_of(entry)
            self.entries.append(entry)

    @property
    def heads(self) -> list[Call]:
        """The layers whose outputs no further layer read."""
        return [call for call in self.calls if call.node is not None and call.module is not None and not call.is_read]

    @property
    def made_of_heads(self) -> set[Node]:
        """All that the step made of the outputs of its `heads`."""
        return {node for head in self.heads if head.node is not None for node in descendants(head.node)}

    @property
    def made_of_batch(self) -> list[Node]:
        """The entries, and all that the step made of them without the model."""
        return reachable(self.entries, lambda node: [user for user in node.users if not user.layers])

    @property
    def may_cut_input(self) -> bool:
        """False if the model was seen to get whole entries of the batch."""
        return not self.model_inputs or any(has_effect(ancestry(node), Effect.SELECTS) for node in self.model_inputs)

    def passes_in(self, node: Node) -> int:
        """How many whole passes of the model went into it. 0 for windows, whose number follows the input's size."""
        return 0 if self.may_cut_input else min(len(node.layers), len(self.model_inputs))

    def calls_of(self, module: nn.Module) -> list[Call]:
        return [call for call in self.calls if call.module is module]

    def loops(self, heads: Collection[str]) -> dict[str, int]:
        """How often the output of each layer flowed back into it, on the way to these heads."""
        last = max((call.serial for call in self.calls if call.name in heads), default=0)
        calls = [call for call in self.calls if call.serial <= last]
        counts = Counter(call.name for call in calls if call.is_fed_back)
        inputs = [entry for entry in self.entries if any(call.history & entry.history for call in calls)]
        # A hidden layer that runs through the input's steps, or all but one, counts once: lengths vary by batch.
        by_input = {size - spare for entry in inputs for size in entry.shape[1:] for spare in (1, 2)}
        return {name: 1 if count in by_input and name not in heads else count for name, count in counts.items()}

    def keep(self, tensor: Tensor) -> Node:
        with without_torch_function():
            return self.lineage.hold(self.lineage.node_of(tensor), tensor)

    def mark_loss(self, returned: object) -> None:
        losses = [returned] if isinstance(returned, Tensor) else self.logged_losses
        self.losses = list(map(self.keep, losses))
        nodes = reachable(self.losses, lambda node: node.inputs)
        for node in nodes:
            node.is_in_loss = True
        parts = {*nodes, *(node.within for node in nodes if node.within)}
        for found in self.comparisons:
            found.is_in_loss = found in parts or found.result in parts
            if found.is_in_loss and found.authority is Authority.OWN_METRIC and found.compares is Compares.VALUES:
                found.authority = Authority.OWN_LOSS

    def begin(self, name: str, module: nn.Module | None, **facts: Any) -> Call:
        self.calls.append(Call(name, module, tuple(self.open), **facts))
        return self.calls[-1]

    def add_comparison(self, found: Comparison | None) -> Comparison | None:
        """Replace its tensors by nodes."""
        if found is None or not all(isinstance(part, Tensor) for part in (found.preds, found.target)):
            return None
        for name in PARTS:
            tensor = getattr(found, name)
            setattr(found, name, self.keep(tensor) if isinstance(tensor, Tensor) else None)
        is_prior = found.spread is not None and not found.preds.entries
        is_symmetric = found.compares in (Compares.VALUES, Compares.UNKNOWN) and not is_prior
        if is_symmetric and found.target.layers and not found.preds.layers:
            found.preds, found.target = found.target, found.preds
        found.around = tuple(self.open)
        found.serial = next_serial()
        self.comparisons.append(found)
        return found
