"""What later batches need not record: the body of the model, so that their cost does not grow with its depth."""

from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from torch import nn

from ..containers import tensors_in
from .compiled import Seal, seal_of
from .graph import Call, Node, reachable
from .known import PARTS
from .layers import has_parameters
from .recording import Recording


@dataclass
class Focus:
    """The default records everything. A *gap* is a run of modules during which nothing is recorded."""

    gap_starts: set[nn.Module] = field(default_factory=set)
    gap_ends: set[nn.Module] = field(default_factory=set)  # a gap also ends where a watched module begins
    unwatched: set[nn.Module] = field(default_factory=set)  # those within gaps and seals, or without weights
    read: set[nn.Module] = field(default_factory=set)  # the layers that are no heads
    seals: dict[nn.Module, Seal] = field(default_factory=dict)
    compiled_apart: set[nn.Module] = field(default_factory=set)  # the networks that a compiled step calls
    only_shapes: list[object] | None = None  # of the batches that it suits, unless it suits all
    slows_compiled_code: bool = False

    def suits(self, batch: object) -> bool:
        shapes = (tensor.shape for _, tensor in tensors_in(batch, any_object=True))
        return self.only_shapes is None or self.only_shapes == list(shapes)


def _needed(recording: Recording, tapped: Collection[nn.Module]) -> tuple[list[Node], set[Call]]:
    """All that comes after a head, all else that goes into it, and the calls in which that happens."""
    compared = [
        node for found in recording.comparisons for name in (*PARTS, "result") if (node := getattr(found, name))
    ]
    last = [call for call in recording.calls if call.node is not None and not call.is_read]
    kinds = {(call.name, call.module) for call in last}
    heads = [call.node for call in recording.calls if call.node is not None and (call.name, call.module) in kinds]
    after = reachable([*heads, *compared], lambda node: node.users if node.layers else [])

    def sources(node: Node) -> list[Node]:
        products = [call.product for call in node.layers if call.node is node and call.product is not None]
        weights = [operand for product in products for operand in product.operands if operand.is_weight]
        return node.operands + weights + ([] if node.inner is None else [node.inner])

    # A scalar, such as the total loss, may take in a penalty from each layer.
    ends = [node for node in after if node.shape] + [found.preds for found in recording.comparisons]
    nodes = sorted({*after, *reachable(ends, sources)}, key=lambda node: node.serial)
    calls = {call for node in nodes for call in (node.around if node.made_by else node.layers)}
    calls |= {call for found in recording.comparisons for call in found.around}
    modules = set(tapped)
    size = -1
    while size < len(calls):  # a module is watched in all its calls, or in none
        size = len(calls)
        calls |= {call for call in recording.calls if call.module in modules}
        calls |= {outer for call in calls for outer in call.around}
        modules |= {call.module for call in calls if call.module is not None}
    return nodes, calls


def _gaps(children: list[Call], needed: set[Call], serials: list[int]) -> Iterator[tuple[list[Call], Call | None]]:
    """The runs of calls in which nothing is needed, each with the needed call that follows it at once, if any."""
    weighted = [call for call in children if call in needed or (call.product is None and has_parameters(call.module))]
    run: list[Call] = []
    for call, following in pairwise([*weighted, None]):
        if call is None or call in needed:
            continue
        run.append(call)
        is_adjacent = following is not None and following.modes == call.modes
        is_adjacent = is_adjacent and bisect(serials, call.serial) == bisect(serials, following.serial)  # type: ignore[union-attr]
        if not is_adjacent or following in needed:
            yield run, following if is_adjacent else None
            run = []


def narrow_focus(recording: Recording, tapped: Collection[nn.Module]) -> Focus:
    """From a batch that was recorded whole. `tapped` are the modules whose outputs the user has named."""
    nodes, needed = _needed(recording, tapped)
    calls = recording.calls
    focus = Focus()
    children: dict[Call | None, list[Call]] = defaultdict(list)
    for call in calls:
        children[call.around[-1] if call.around else None].append(call)
    counts = Counter(call.module for call in calls)
    compiled = [call for call in calls if call in needed and call.is_compiled]
    for module in dict.fromkeys(call.module for call in compiled if set(call.around).isdisjoint(compiled)):
        seal = seal_of(recording.calls_of(module), recording, nodes, needed)
        focus.slows_compiled_code |= seal is None
        if seal is not None:
            focus.seals[module] = seal
            focus.only_shapes = focus.only_shapes if seal.suits_any_shape else [one.shape for one in recording.entries]
    sealed = {call for call in calls if call.module in focus.seals}

    serials = [node.serial for node in nodes if node.made_by]
    watched = {call.module for call in needed if sealed.isdisjoint(call.around)}
    for parent in (None, *(call for call in needed if call.module in watched and call not in sealed)):
        for run, following in _gaps(children[parent], needed, serials):
            modules = [call.module for call in run if call.module is not None]
            are_ends_unique = counts[modules[0]] == counts[modules[-1]] == 1
            is_in_sequence = parent is not None and type(parent.module) is nn.Sequential and following is not None
            focus.gap_starts.update(modules[:1] if are_ends_unique else modules)
            focus.gap_ends.update(modules if not are_ends_unique else [] if is_in_sequence else modules[-1:])
    inner = {part for module in counts if module is not None and module not in watched for part in module.modules()}
    focus.unwatched = inner - watched
    focus.read = watched - {call.module for call in calls if not call.is_read}
    runs_compiled = [call for call in calls if call.is_compiled and (call in sealed or call not in needed)]
    focus.compiled_apart = {call.module for call in runs_compiled if call.module is not None and not call.around}
    return focus
