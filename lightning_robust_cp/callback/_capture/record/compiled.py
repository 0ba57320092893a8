"""Lets a compiled module stay compiled, though the predictions are made within it.

Compiled code shows no operation, so the first batch runs eagerly. After that the module is *sealed*: it runs compiled
and hands out what its last layers took and gave. The few operations that followed those in the first batch are then
run again, where they can be recorded.
"""

from collections import Counter
from types import MethodType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_robust_cp._private_names import has_loaded_compiler
from lightning_robust_cp.callback._capture.containers import Keys, tensors_in
from lightning_robust_cp.callback._capture.record.deriving import operation_of
from lightning_robust_cp.callback._capture.record.functions import Effect, describe_function
from lightning_robust_cp.callback._capture.record.graph import Call, Node, Operation, map_operands, reachable
from lightning_robust_cp.callback._capture.record.known import Authority
from lightning_robust_cp.callback._capture.record.layers import Shadow, is_layer
from lightning_robust_cp.callback._capture.record.recorder import Recorder
from lightning_robust_cp.callback._capture.record.recording import Recording

_LARGEST_DIM = 4


class Seal(NamedTuple):
    """What a compiled module did in the first batch."""

    call: Call
    events: dict[Call, list[Call | Node]]  # the needed calls and operations within each call, in order
    constants: dict[Node, Tensor]
    handed_out: list[Call]  # the calls whose input and output the compiled code must give
    suits_any_shape: bool


def _operations(events: list[Call | Node]) -> list[Operation]:
    found = [event.product if isinstance(event, Call) else event.operation for event in events]
    return [operation for operation in found if operation is not None]


def _can_run_again(operation: Operation) -> bool:
    function = None if operation.func is None else describe_function(operation.func)
    writes_to_batch = function is not None and function.in_place and operation.operands[0].keys is not None
    return function is None or not (function.is_random or writes_to_batch)


def _suits_any_shape(operations: list[Operation], call: Call, handed_out: list[Call]) -> bool:
    """Whether no number among the arguments can be a size that follows the batch."""
    numbers: list[int] = []
    for operation in operations:
        if operation.effect is not Effect.CHANGES:
            for part in map_operands([*operation.args, *operation.kwargs.values()], torch.Size, list):
                ends = map_operands(part, slice, lambda cut: [cut.start, cut.stop])
                map_operands(ends, int, numbers.append)
    widths = {size for head in handed_out if head.node for size in head.node.shape[-1:]}
    sizes = {size for node in call.arguments.values() for size in node.shape}
    return all(number not in sizes and (number < _LARGEST_DIM or number in widths) for number in numbers)


def seal_of(passes: list[Call], recording: Recording, nodes: list[Node], needed: set[Call]) -> Seal | None:
    """None if the module must run eagerly. `nodes` and `needed` are what has to be recorded."""
    call = passes[0]
    inside = [other for other in recording.calls if call in other.around]
    operations = [node for node in nodes if node.operation is not None and call in node.operation.around]
    features = [node for other in inside if other in needed and other.product for node in other.product.operands]
    operations = reachable([*operations, *features], lambda node: node.operands if node.serial > call.serial else [])
    sources = {layer for node in operations if node.operation is None for layer in node.layers}
    wanted = {outer for other in inside if other in needed or other in sources for outer in (*other.around, other)}
    made = [node for node in operations if node.operation is not None and call in node.operation.around]
    events: dict[Call, list[Call | Node]] = {other: [] for other in (call, *inside)}
    everything: list[Call | Node] = [*made, *(other for other in inside if other in wanted)]
    for event in sorted(everything, key=lambda event: event.serial):
        around = event.around if isinstance(event, Call) else event.operation.around  # type: ignore[union-attr]
        events[around[-1]].append(event)
    handed_out = [other for other in inside if other in wanted and other.module is not None and not events[other]]
    given = {*made, *call.arguments.values(), *(node for other in inside for node in other.outputs.values())}
    given |= {other.node for other in inside if other.node is not None}
    constants = [node for node in operations if node not in given]
    repeated = _operations(everything)
    is_hidden = [call in found.around and found.authority is not Authority.LOSS for found in recording.comparisons]
    if (
        any(node.layers or node.entries or node.kept is None for node in constants)
        or any(other.is_in_subgraph or "forward" in vars(other.module) for other in handed_out)
        or not all(map(_can_run_again, repeated))
        or any(is_hidden)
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


def shadows_for(seal: Seal) -> list[Shadow]:
    shadows: dict[nn.Module, list[Shadow]] = {}
    for call in seal.handed_out:
        module = call.module
        assert module is not None
        is_overwritten = any(node.is_overwritten for node in (call.input, *call.outputs.values()) if node)
        values = {"_handed_out": [], "_copies_tensors": is_overwritten, "forward": MethodType(_handing_out, module)}
        shadows[module] = [Shadow(module, name, value) for name, value in values.items()]
    return [shadow for own in shadows.values() for shadow in own]


def _run_again(seal: Seal, call: Call, values: dict[Node, Tensor], recorder: Recorder) -> None:
    """The events within `call`. `values` holds this batch's tensor for each node of the first."""
    recording = recorder.recording
    for event in seal.events[call]:
        if isinstance(event, Node):
            operation = event.operation
            assert operation is not None
            is_view = operation.func is None
            values[event] = values[event.inputs[0]] if is_view else operation.run(values.get, event.output_number)
        elif event.module is None:
            assert event.product is not None
            assert event.node is not None
            values[event.node] = event.product.run(values.get)
        else:
            twin = recording.begin(event.name, event.module)
            twin.is_read = event.is_read
            recording.open.append(twin)
            _run_again(seal, event, values, recorder)
            recording.open.pop()
            outputs = {keys: values.get(node.inner or node) for keys, node in event.outputs.items()}
            given = None
            if event in seal.handed_out:
                given, output = vars(event.module)["_handed_out"].pop(0)
                outputs = dict(tensors_in(output))
            present = {keys: tensor for keys, tensor in outputs.items() if tensor is not None}
            if is_layer(event.module):
                recorder.note(recording.read_inputs, twin, [given] if isinstance(given, Tensor) else [], event.module)
                recorder.note(recording.start_trails, twin, present.values())
            recorder.note(recording.add_outputs, twin, present, for_good=True)
            values.update({event.outputs[keys]: tensor for keys, tensor in present.items()})


def unseal(seal: Seal, arguments: dict[Keys, Tensor], output: object, recorder: Recorder) -> None:
    """Record what the compiled module has just done."""
    for module, count in Counter(call.module for call in seal.handed_out).items():
        if len(vars(module)["_handed_out"]) != count:
            raise RuntimeError(f"the compiled '{seal.call.name}' did not run its last layer as in the first batch")
    values = {**seal.constants, **{node: arguments[keys] for keys, node in seal.call.arguments.items()}}
    _run_again(seal, seal.call, values, recorder)
    lineage = recorder.recording.lineage
    for keys, tensor in tensors_in(output):
        twin = values.get(seal.call.outputs.get(keys))  # type: ignore[arg-type]
        if twin is not None:
            source = recorder.note(lineage.node_of, twin)
            recorder.note(lineage.add, operation_of(torch.clone, (source,), {}, [source]), [tensor])


class EagerStance:
    """Makes compiled code run eagerly, and gives the user's own stance back."""

    _taken: Any = None

    def take(self) -> None:
        self._taken = torch.compiler.set_stance("force_eager") if has_loaded_compiler() else None

    def leave(self) -> None:
        if self._taken is not None:
            self._taken.__exit__(None, None, None)
        self._taken = None
