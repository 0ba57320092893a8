"""Lets a compiled module stay compiled, though the predictions are made within it.

Compiled code shows no operation, so the first batch runs eagerly. After that the module is *sealed*: it runs compiled
and hands out what its last layers took and gave. The few operations that followed those in the first batch are then
run again, where they can be recorded.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from types import MethodType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..containers import Keys, tensors_in
from .functions import Effect, describe_function
from .graph import Call, Node, map_nested, reachable
from .known import PARTS, TORCH_LOSSES, Comparison
from .layers import Shadow
from .operations import result_node
from .recorder import Recorder
from .recording import Recording
from .trails import end_call, read_inputs

_LARGEST_DIM = 4


class Seal(NamedTuple):
    """What a compiled module did in the first batch."""

    call: Call
    events: dict[Call, list[Call | Node | Comparison]]  # what is needed of the work within each call, in order
    constants: dict[Node, Tensor]
    handed_out: list[Call]  # the calls whose input and output the compiled code must give
    suits_any_shape: bool


def _suits_any_shape(operations: list[Node], call: Call, handed_out: list[Call]) -> bool:
    """Whether no number among the arguments can be a size that follows the batch."""
    numbers: list[int] = []
    arguments = [node.arguments for node in operations if node.effect is not Effect.CHANGES]
    arguments = map_nested(map_nested(arguments, torch.Size, list), slice, lambda cut: [cut.start, cut.stop])
    map_nested(arguments, int, numbers.append)
    numbers += [node.output_number + 1 for node in operations if node.made_by == "unbind"]  # as in a loop over rows
    widths = {size for head in handed_out if head.node for size in head.node.shape[-1:]}
    sizes = {size for node in call.arguments.values() for size in node.shape}
    return all(number not in sizes and (number < _LARGEST_DIM or number in widths) for number in numbers)


def seal_of(passes: list[Call], recording: Recording, nodes: list[Node], needed: set[Call]) -> Seal | None:
    """None if the module must run eagerly. `nodes` and `needed` are what has to be recorded."""
    call = passes[0]
    inside = [other for other in recording.calls if call in other.around]
    used = [node for node in nodes if call in node.around]
    used += [node for other in inside if other in needed and other.product for node in other.product.operands]
    used = reachable(used, lambda node: node.operands if node.serial > call.serial else [])
    made = [node for node in used if call in node.around]
    sources = needed | {layer for node in used if not node.made_by for layer in node.layers}
    enclosing = {outer for source in sources for outer in source.around}
    wanted = [other for other in inside if other in sources or other in enclosing]
    events: dict[Call, list[Any]] = defaultdict(list)
    # A loss of torch is an operation, and shows itself again. A likelihood or a metric does not.
    judges = [found for found in recording.comparisons if call in found.around and found.name not in TORCH_LOSSES]
    everything: list[Call | Node | Comparison] = [*made, *wanted, *judges]
    for event in sorted(everything, key=lambda event: event.serial):
        events[event.around[-1]].append(event)
    handed_out = [other for other in wanted if other.module is not None and not events[other]]
    given = {*made, *call.arguments.values()}
    given |= {node for other in inside for node in (other.node, *other.outputs.values()) if node}
    constants = [node for node in used if node not in given]
    repeated = made + [other.product for other in wanted if other.product]
    writes = [node for node in repeated if node.func and describe_function(node.func).in_place]
    if (
        any(node.layers or node.entries or node.kept is None for node in constants)
        or any(other.is_in_subgraph or "forward" in vars(other.module) for other in handed_out)
        or any(node.is_random for node in repeated)
        or (bool(made) and any(other.reads_values for other in (call, *wanted)))
        or any(node.operands[0].keys is not None for node in writes)
        or any(len(other.arguments) != len(call.arguments) for other in passes)
    ):
        return None
    values = {node: node.kept for node in constants if node.kept is not None}
    return Seal(call, events, values, handed_out, _suits_any_shape(repeated, call, handed_out))


def _handing_out(module: Any, *args: Any, **kwargs: object) -> object:
    """The compiler notices a new `forward`. It must be no closure, or torch 2.6 compiles again for each batch."""
    output = type(module).forward(module, *args, **kwargs)
    pair = (args[0] if args else None, output)
    if module._copies_tensors:
        pair = tuple(part.clone() if isinstance(part, Tensor) else part for part in pair)  # type: ignore[assignment]
    module._handed_out.append(pair)
    return output


def shadows_for(seal: Seal) -> Iterator[Shadow]:
    nodes = [node for call in seal.handed_out for node in (call.input, *call.outputs.values()) if node]
    for module in dict.fromkeys(call.module for call in seal.handed_out):
        yield module, "_handed_out", []
        yield module, "_copies_tensors", any(node.is_overwritten for node in nodes)
        yield module, "forward", MethodType(_handing_out, module)


def _run_again(seal: Seal, call: Call, values: dict[Any, Any], recorder: Recorder) -> None:
    """The events within `call`. `values` holds this batch's twin for each node and comparison of the first."""
    journal = recorder.journal
    recording = journal.catch_up()
    for event in seal.events[call]:
        recorder.repeated = values.get(event.within) if isinstance(event, Node) else None
        if isinstance(event, Comparison):
            parts: dict[str, Any] = {name: values.get(getattr(event, name)) for name in PARTS}
            values[event] = journal.run(Recording.add_comparison, replace(event, result=None, **parts))
        elif isinstance(event, Node):
            values[event] = values[event.inputs[0]] if event.func is None else event.run(values.get)
        elif event.product is not None:
            values[event.node] = event.product.run(values.get)
        else:
            twin = recording.begin(event.name, event.module, is_layer=event.is_layer, is_read=event.is_read)
            recording.open.append(twin)
            _run_again(seal, event, values, recorder)
            given = None
            outputs = {keys: values.get(node.inner or node) for keys, node in event.outputs.items()}
            if event in seal.handed_out:
                given, output = event.module._handed_out.pop(0)
                outputs = dict(tensors_in(output))
            present = {keys: tensor for keys, tensor in outputs.items() if tensor is not None}
            if event.is_layer:
                journal.run(read_inputs, twin, [given] if isinstance(given, Tensor) else [], event.module)
            journal.run(end_call, present, True)
            values.update({event.outputs[keys]: tensor for keys, tensor in present.items()})


def _pass_trail(recording: Recording, twin: Tensor, output: Tensor) -> None:
    """The compiled output counts as a copy of its repeated `twin`, though a layer has taken it as an unknown input."""
    lineage = recording.lineage
    copy = result_node(torch.clone, (lineage.node_of(twin),), {}, output, 0, [])
    lineage.add(copy, output, writes=lineage.node_of(output).is_unseen)


def unseal(seal: Seal, arguments: dict[Keys, Tensor], output: object, recorder: Recorder) -> None:
    """Record what the compiled module has just done."""
    for module, count in Counter(call.module for call in seal.handed_out).items():
        if len(module._handed_out) != count:
            raise RuntimeError(f"the compiled '{seal.call.name}' did not run its last layer as in the first batch")
    values = {**seal.constants, **{node: arguments[keys] for keys, node in seal.call.arguments.items()}}
    _run_again(seal, seal.call, values, recorder)
    for keys, tensor in tensors_in(output, any_object=True):
        twin = values.get(seal.call.results.get(keys))  # type: ignore[arg-type]
        if twin is not None:
            recorder.journal.run(_pass_trail, twin, tensor)
