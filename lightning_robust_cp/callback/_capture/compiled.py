"""Lets compiled modules stay compiled in a step that is watched.

Compiled code calls no hook and shows no operation, so a watched step runs eagerly. But the first batch may show that
nothing within a compiled module matters, except perhaps a head whose output it returns as it is. Such a module is then
*sealed*: it runs compiled, and the head's call is entered in the trace afterwards.
"""

import sys
import traceback
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_robust_cp.callback._capture.containers import Keys
from lightning_robust_cp.callback._capture.layers import HEAD_TYPES, has_parameters, is_layer, shadow_method
from lightning_robust_cp.callback._capture.lineage import Call

# What these run becomes a graph within the graph, and that can hand no tensor out by a side effect.
_SUBGRAPH_SOURCES = ("torch/utils/checkpoint.py", "torch/autograd/function.py", "torch/_higher_order_ops/")

Compiler = Callable[[Callable[..., object]], Callable[..., object]]


class SealedHead(NamedTuple):
    """A head within a sealed module. `keys` say where its output stands in that module's."""

    name: str
    module: nn.Module
    keys: Keys


class Seal(NamedTuple):
    """What to enter in the trace for a call of a sealed module.

    Attributes:
        heads: The heads within it.
        aliases: The named modules within it that give the same output, as the original of a compiled module does.
        hidden: The modules that it runs, which must not be hooked.
    """

    heads: tuple[SealedHead, ...]
    aliases: tuple[tuple[str, nn.Module], ...]
    hidden: frozenset[nn.Module]


def _is_itself_compiled(module: nn.Module) -> bool:
    """By `torch.compile(module)`, by `module.compile()`, or by compiling its `forward`."""
    return module._compiled_call_impl is not None or hasattr(module.forward, "_torchdynamo_orig_callable")


def step_compiler(model: nn.Module) -> Compiler | None:
    """What Lightning has compiled the steps with, after `torch.compile(lightning_module)`."""
    context = getattr(model, "_compiler_ctx", None)
    return None if context is None else context["dynamo_ctx"]


def is_compiled(call: Call, has_compiled_steps: bool) -> bool:
    """Whether compiled code begins at the call. Of a compiled step, each network that it calls counts as such."""
    module = call.module
    assert module is not None
    if _is_itself_compiled(module):
        return True
    return has_compiled_steps and not call.around and has_parameters(module) and not is_layer(module)


def compile_forward(stack: ExitStack, module: nn.Module, compiler: Compiler) -> None:
    """Until `stack` closes, compile a module on its own, since the compiled step around it runs eagerly."""
    if not _is_itself_compiled(module) and "forward" not in vars(module):
        shadow_method(stack, module, "forward", compiler(type(module).forward))


def is_in_subgraph() -> bool:
    """Whether the caller runs within activation checkpointing or the like."""
    files = [Path(frame.f_code.co_filename).as_posix() for frame, _ in traceback.walk_stack(None)]
    return any(source in file for file in files for source in _SUBGRAPH_SOURCES)


def _sealed_head(head: Call, outer: Call) -> SealedHead | None:
    keys = next((keys for keys, node in outer.output_nodes.items() if node is head.node), None)
    if keys is None or not isinstance(head.module, HEAD_TYPES) or head.is_in_subgraph:
        return None
    if "forward" in vars(head.module):  # someone has replaced it
        return None
    if head.input is None or head.input.is_copy:  # the step went on to overwrite the input
        return None
    return SealedHead(head.name, head.module, keys)


def _seal_of(call: Call, inside: list[Call], tapped: Collection[nn.Module]) -> Seal | None:
    if call.node is None and not any(inner.node is not None for inner in inside):
        return None  # it has no weights, so what it does to its input may matter
    head_calls = [inner for inner in inside if inner.node is not None and not inner.is_read]
    heads = [head for head in (_sealed_head(inner, call) for inner in head_calls) if head is not None]
    runs = Counter(inner.module for inner in inside)
    if len(heads) < len(head_calls) or any(runs[head.module] > 1 for head in heads):
        return None
    aliases = [
        (inner.name, inner.module)
        for inner in inside
        if inner.module in tapped and inner.module is not None and inner.node is None
        if inner.output_nodes == call.output_nodes
    ]
    hidden = frozenset(part for inner in inside if inner.module is not None for part in inner.module.modules())
    shown = {head.module for head in heads} | {module for _, module in aliases}
    if hidden.intersection(tapped) - shown:
        return None
    return Seal(tuple(heads), tuple(aliases), hidden)


def find_seals(
    calls: list[Call], busy: Collection[Call], entered: Collection[nn.Module], tapped: Collection[nn.Module]
) -> dict[nn.Module, Seal]:
    """The modules that can be sealed, from the `calls` of a batch.

    Args:
        calls: In the order in which they began.
        busy: The calls in which the predictions or the targets are changed or judged.
        entered: The modules that are looked into. Any other is sealed as a whole if a part of it is compiled.
        tapped: The modules whose outputs the user has named.
    """
    compiled = [call for call in calls if call.is_compiled]
    around_compiled = {outer for call in compiled for outer in call.around if outer.module not in entered}
    candidates = around_compiled.union(compiled)
    inside: dict[Call, list[Call]] = defaultdict(list)
    for call in calls:
        for outer in candidates.intersection(call.around):
            inside[outer].append(call)

    seals: dict[nn.Module, Seal] = {}
    for module in dict.fromkeys(call.module for call in calls if call in candidates):
        if module is None or any(module in seal.hidden for seal in seals.values()):
            continue
        passes = [call for call in calls if call.module is module]
        found = {None if call in busy else _seal_of(call, inside[call], tapped) for call in passes}
        seal = found.pop()
        if seal is None or found:  # every pass must allow the same
            continue
        within = {inner for call in passes for inner in inside[call]}
        if not any(call.module in seal.hidden for call in calls if call not in within):
            seals[module] = seal
    return seals


def _recording_forward(head: nn.Module, input: Tensor, *args: object, **kwargs: object) -> object:
    head._recorded_inputs.append(input)  # type: ignore[union-attr, operator]
    return type(head).forward(head, input, *args, **kwargs)


def record_inputs(stack: ExitStack, head: nn.Module) -> list[Tensor]:
    """Until `stack` closes, the list gets the input of each call of `head`, also from compiled code.

    The compiler would reuse a graph that lacks a new hook, but it does notice a new `forward`. That must be the same
    function in every batch, and no closure, or torch 2.6 compiles again each time.
    """
    inputs: list[Tensor] = []
    vars(head)["_recorded_inputs"] = inputs
    stack.callback(vars(head).pop, "_recorded_inputs")
    shadow_method(stack, head, "forward", _recording_forward)
    return inputs


class EagerStance:
    """Makes compiled code run eagerly, and gives the user's own stance back."""

    def __init__(self) -> None:
        self._stack = ExitStack()

    def take(self) -> None:
        if "torch._dynamo" in sys.modules:  # or nothing is compiled, and the import would take seconds
            self._stack.enter_context(torch.compiler.set_stance("force_eager"))

    def leave(self) -> None:
        self._stack.close()
