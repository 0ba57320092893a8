"""Sees each call of a torch function, and enters it in the recording."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lightning_robust_cp import _private_names as private
from .functions import DECIDING, ESCAPING, LINKS, PRODUCTS, Args, Kwargs, TorchFunction, describe_function
from .graph import Node, map_nested
from .known import Authority, Comparison, comparison_by_loss, comparison_in_frame, known_frame
from .layers import ROOT
from .operations import apply, result_node
from .recording import Recording, until_read

_LARGEST_COPIED_WEIGHT = 2**22  # a larger vector is the flat weights of FSDP, and no factor or bias
_TAKING_LOGITS = LINKS | {"exp", "log", "logsumexp", "amax", "neg", "softplus", "pow"}
_COMPARING = ("sub", "rsub", "div", "eq", "ne")


def _may_be_target(unseen: Node, model: Node) -> bool:
    """Unlike a stored constant, it has a value for each of the model's, or a label for each example."""
    has_labels = not unseen.is_float and unseen.dtype != torch.bool and unseen.shape[:1] == model.shape[:1]
    return has_labels or unseen.shape.numel() == model.shape.numel()


def _is_meeting(operands: list[Node]) -> bool:
    """Whether one comes from the model, and another from the batch alone or from out of sight."""
    models, others = [node for node in operands if node.layers], [node for node in operands if node.is_of_batch]
    return any(other.entries or _may_be_target(other, model) for other in others for model in models)


def _with_nodes(recording: Recording, func: TorchFunction, args: Args, kwargs: Kwargs) -> tuple[Args, Kwargs]:
    """The arguments with a node for each tensor. Of activations, only possible predictions are kept."""
    tensors: dict[Node, Tensor] = {}

    def node_of(tensor: Tensor) -> Node:
        node = recording.lineage.node_of(tensor)
        tensors[node] = tensor
        return node

    arguments = map_nested((tuple(args), {key: kwargs[key] for key in kwargs if key != "out"}), Tensor, node_of)
    name = describe_function(func).name
    meets = _is_meeting(list(tensors))
    for node, tensor in tensors.items():
        is_large_weight = node.is_weight and node.shape.numel() > (_LARGEST_COPIED_WEIGHT if len(node.shape) < 2 else 1)
        if node.layers and node.is_float and name not in DECIDING and not (meets and name in _COMPARING):
            if meets or name in _TAKING_LOGITS:
                recording.lineage.hold(node, tensor, until_read(node) if recording.open else [None])
        elif node.keys is None and (not is_large_weight or tensor.is_leaf):
            recording.lineage.hold(node, tensor)
    return arguments


def _add_bare_layer(recording: Recording, product: Node, given: object, results: list[Tensor]) -> None:
    """Weights that are applied without a module: a tied or cosine head, or a teacher kept outside the model."""
    call = recording.begin(recording.open[-1].name if recording.open else ROOT, None, product=product)
    tensors: list[Tensor] = []
    map_nested(given, Tensor, tensors.append)
    features = [tensor for tensor, node in zip(tensors, product.operands, strict=False) if not node.is_weight]
    kind = call.name, *(node.shape for node in product.operands if node.is_weight)
    recording.read_inputs(call, features[:1], kind)
    recording.start_trails(call, results)
    recording.lineage.hold(recording.lineage.node_of(results[0]), results[0], [call])


def _add_results(
    recording: Recording, func: TorchFunction, args: Args, kwargs: Kwargs, results: list[Tensor], is_inner: bool
) -> Node | None:
    """`is_inner` says that the operation is part of a known comparison."""
    arguments = _with_nodes(recording, func, args, kwargs)
    nodes = [result_node(func, *arguments, part, number, recording.open) for number, part in enumerate(results)]
    name, inputs = nodes[0].made_by, nodes[0].inputs
    weights = [node for node in inputs if node.is_weight]
    if weights and not recording.open:
        for call in (call for node in inputs if len(node.shape) > 1 for call in node.layers):
            call.is_reweighted = True
    if weights and name in PRODUCTS and len(weights) < len(inputs):
        _add_bare_layer(recording, nodes[0], (args, kwargs), results)
        return None
    if name == "lookup" and sum(bool(node.entries) for node in inputs) == 2 and nodes[0].operands[0].is_weight:
        recording.has_transitions |= len(set(nodes[0].operands[0].shape)) == 1 and bool(recording.heads)
    found = None if is_inner else recording.add_comparison(comparison_by_loss(name, args, kwargs))
    result, *_ = map(recording.lineage.add, nodes, results)
    if found is not None:
        found.result = result
        if name == "poisson_nll_loss" and result.argument(2, "log_input", True):
            found.preds = apply(torch.exp, found.preds)
    elif not is_inner and result.made_by and _is_meeting(inputs + nodes[0].selectors):
        recording.meetings.append(result)
    return result


def _add_write(recording: Recording, func: TorchFunction, arguments: tuple[Args, Kwargs], written: Tensor) -> None:
    result = recording.lineage.add(result_node(func, *arguments, written, 0, recording.open), written, writes=True)
    if _is_meeting(result.inputs + result.selectors):
        recording.meetings.append(result)


def _add_escape(recording: Recording, name: str, tensor: Tensor) -> None:
    for call in recording.open[-1:]:
        call.reads_values = True
    if name != "bool":
        recording.lineage.let_escape(tensor)


class Recorder(TorchFunctionMode):
    """Sees each call of a torch function, from when it is made until it is closed."""

    def __init__(self, recording: Recording) -> None:
        super().__init__()
        self.recording = recording
        self.pauses = 0
        self._eager_stance: AbstractContextManager[None] = nullcontext()
        if private.has_loaded_compiler():
            self._eager_stance = torch.compiler.set_stance("force_eager")  # which holds from now on
        self._has_left_stack = False
        self._frame: FrameType | None = None  # of the last likelihood or functional metric
        self._comparison: Comparison | None = None  # the one that it makes
        self.__enter__()

    def note(self, work: Callable[..., Any], *args: object, **kwargs: object) -> Any:
        """Do some bookkeeping, which is not itself recorded, and whose errors do not reach the step."""
        try:
            with private.without_torch_function():
                return work(*args, **kwargs)
        except Exception as error:
            self.recording.error = self.recording.error or error
            return None

    def pause(self) -> None:
        """Leave torch's stack of modes, which costs time and turns off the fused kernels of `torch.nn`."""
        self.pauses += 1
        if self.pauses == 1 and private.innermost_function_mode() is self:
            self.__exit__(None, None, None)
            self._has_left_stack = True

    def resume(self) -> None:
        self.pauses -= 1
        if self.pauses == 0 and self._has_left_stack:
            self.__enter__()
            self._has_left_stack = False

    def force_eager(self) -> None:
        self._eager_stance.__enter__()

    def allow_compiled(self) -> None:
        """Give the user's own stance back."""
        self._eager_stance.__exit__(None, None, None)

    def close(self) -> None:
        self.allow_compiled()
        if not self._has_left_stack:
            self.__exit__(None, None, None)
        self._frame = None

    def _enclosing_comparison(self) -> Comparison | None:
        frame = known_frame()
        if frame is not None and frame is not self._frame:
            self._frame = frame
            self._comparison = None
            try:
                with self:
                    found = comparison_in_frame(frame)
            except (NotImplementedError, RuntimeError, KeyError):  # such as a distribution without a mean
                return None
            self._comparison = self.note(self.recording.add_comparison, found)
        return None if frame is None else self._comparison

    def __torch_function__(
        self, func: TorchFunction, types: object, args: Args = (), kwargs: Kwargs | None = None
    ) -> object:
        kwargs = private.with_dropped_arguments(func, kwargs or {})
        if self.pauses:
            return func(*args, **kwargs)
        recording = self.recording
        recording.has_operations = True
        function = describe_function(func)
        written = args[0] if args and (function.in_place or kwargs.get("inplace")) else kwargs.get("out")
        if isinstance(written, Tensor):
            arguments = self.note(_with_nodes, recording, func, args, kwargs)
            self.note(recording.lineage.protect, written)
            result = func(*args, **kwargs)
            self.note(_add_write, recording, func, arguments, written)
            return result
        result = func(*args, **kwargs)
        results = result if isinstance(result, tuple | list) else [result]
        if not results or not isinstance(results[0], Tensor):
            if function.name in ESCAPING:
                self.note(_add_escape, recording, function.name, args[0])
            return result
        results = [part for part in results if isinstance(part, Tensor)]
        if function.name in ("tensor", "as_tensor", "asarray") and not any(isinstance(arg, Tensor) for arg in args):
            self.note(recording.lineage.node_of, result)
            return result
        comparison = self._enclosing_comparison()
        node = self.note(_add_results, recording, func, args, kwargs, results, comparison is not None)
        if comparison is not None and comparison.authority is Authority.OWN_LOSS:
            comparison.result = node
        return result
