"""Sees each call of a torch function, and enters it in the recording by way of the journal."""

from contextlib import AbstractContextManager, suppress
from types import FrameType

import numpy as np
import torch
from torch import Tensor

from lightning_robust_cp import _private_names as private
from ..containers import tensors_in
from .functions import DECIDING, ESCAPING, LINKS, PRODUCTS, Args, Kwargs, TorchFunction, describe_function
from .graph import Node, before_reshaping, map_nested
from .journal import Journal
from .known import Authority, Comparison, comparison_by_loss, comparison_in_frame, known_frame
from .layers import ROOT
from .mode import PausableMode
from .operations import apply, result_node
from .recording import Recording
from .spellings import plainly_spelled
from .trails import read_inputs, start_trails, until_read

Results = tuple[Tensor, ...]
NodeCall = tuple[TorchFunction, Args, Kwargs]

_FROM_OUTSIDE = ("tensor", "as_tensor", "asarray")
_LARGEST_COPIED_WEIGHT = 2**22  # a larger vector is the flat weights of FSDP, and no factor or bias
_TAKING_LOGITS = LINKS | {"exp", "log", "logsumexp", "amax", "neg", "softplus"}
_COMPARING = ("sub", "rsub", "div", "eq", "ne")


def _may_be_target(unseen: Node, model: Node) -> bool:
    """Unlike a stored constant, it has a value for each of the model's, or a label for each example."""
    has_labels = not unseen.is_float and unseen.dtype != torch.bool and unseen.shape[:1] == model.shape[:1]
    return has_labels or unseen.shape.numel() == model.shape.numel()


def _is_meeting(operands: list[Node]) -> bool:
    """Whether one comes from the model, and another from the batch alone or from out of sight."""
    models, others = [node for node in operands if node.layers], [node for node in operands if node.is_of_batch]
    return any(other.entries or _may_be_target(other, model) for other in others for model in models)


def _with_nodes(recording: Recording, func: TorchFunction, args: Args, kwargs: Kwargs) -> NodeCall:
    """The call with a node for each tensor. Of activations, only possible predictions are kept."""
    tensors: dict[Node, Tensor] = {}

    def node_of(tensor: Tensor) -> Node:
        node = recording.lineage.node_of(tensor)
        tensors[node] = tensor
        return node

    args, kwargs = map_nested((tuple(args), {key: kwargs[key] for key in kwargs if key != "out"}), Tensor, node_of)
    func, args = plainly_spelled(func, args)
    name = describe_function(func).name
    meets = _is_meeting(list(tensors))
    for node, tensor in tensors.items():
        is_large_weight = node.is_weight and node.shape.numel() > (_LARGEST_COPIED_WEIGHT if len(node.shape) < 2 else 1)
        if node.layers and node.is_float and name not in DECIDING and not (meets and name in _COMPARING):
            if meets or name in _TAKING_LOGITS:
                recording.lineage.hold(node, tensor, until_read(node, recording.open) if recording.open else [None])
        elif node.keys is None and (not is_large_weight or tensor.is_leaf):
            recording.lineage.hold(node, tensor)
    return func, args, kwargs


def _add_bare_layer(recording: Recording, product: Node, given: object, results: Results) -> None:
    """Weights that are applied without a module: a tied or cosine head, or a teacher kept outside the model."""
    call = recording.begin(recording.open[-1].name if recording.open else ROOT, None, product=product)
    tensors: list[Tensor] = []
    map_nested(given, Tensor, tensors.append)
    features = [tensor for tensor, node in zip(tensors, product.operands, strict=False) if not node.is_weight]
    kind = call.name, *(node.shape for node in product.operands if node.is_weight)
    read_inputs(recording, call, features[:1], kind)
    start_trails(recording, call, results)
    recording.lineage.hold(recording.lineage.node_of(results[0]), results[0], [call])


def _is_from_outside(recording: Recording, name: str, args: Args) -> bool:
    """Whether the result holds values of numpy or Python, as that of `torch.eye(classes)[list_of_labels]` does too."""
    if name == "getitem" and isinstance(args[1], list | np.ndarray):
        table = recording.lineage.node_of(args[0])
        return not (table.history or table.is_weight or any(tensors_in(args[1])))
    return name in _FROM_OUTSIDE and not any(isinstance(arg, Tensor) for arg in args)


def _add_results(
    recording: Recording, func: TorchFunction, args: Args, kwargs: Kwargs, results: Results, within: Comparison | None
) -> None:
    """`within` is the likelihood or functional metric that the operation is part of."""
    if _is_from_outside(recording, describe_function(func).name, args):
        node = recording.lineage.node_of(results[0])
        node.signature = 0 if node.shape else hash(str(args[:1]))  # a number may differ by batch, in a tensor too
        return
    operation = _with_nodes(recording, func, args, kwargs)
    nodes = [result_node(*operation, part, number, recording.open) for number, part in enumerate(results)]
    for node in nodes:
        node.within = within
    name, inputs = nodes[0].made_by, nodes[0].inputs
    weights = [node for node in inputs if node.is_weight]
    if weights and not recording.open:
        for call in (call for node in inputs if len(node.shape) > 1 for call in node.layers):
            call.is_reweighted = True
    if weights and name in PRODUCTS and len(weights) < len(inputs):
        _add_bare_layer(recording, nodes[0], (args, kwargs), results)
        return
    found = None if within else recording.add_comparison(comparison_by_loss(name, args, kwargs))
    result, *_ = map(recording.lineage.add, nodes, results)
    if found is not None:
        found.result = result
        if name == "poisson_nll_loss" and result.argument(2, "log_input", True):
            found.preds = apply(torch.exp, found.preds)
    elif within is None and result is nodes[0] and _is_meeting(inputs + result.selectors):
        recording.meetings.append(result)
    elif within is not None and within.authority is Authority.OWN_LOSS:
        within.result = result


def _before_write(recording: Recording, func: TorchFunction, args: Args, kwargs: Kwargs, written: Tensor) -> object:
    operation = _with_nodes(recording, func, args, kwargs)
    recording.lineage.protect(written)
    return operation


def _add_write(recording: Recording, operation: NodeCall, written: Tensor) -> None:
    result = recording.lineage.add(result_node(*operation, written, 0, recording.open), written, writes=True)
    if _is_meeting(result.inputs + result.selectors):
        recording.meetings.append(result)


def _add_escape(recording: Recording, name: str, tensor: Tensor) -> None:
    for call in recording.open[-1:]:
        call.reads_values = True
    if name == "bool":
        before_reshaping(recording.lineage.node_of(tensor)).has_escaped = True
    else:
        recording.lineage.let_escape(tensor)


def _same_random_state(device: torch.device) -> AbstractContextManager[None]:
    return torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type)


class Recorder(PausableMode):
    """Sees each call of a torch function, and notes it in the journal."""

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.repeated: Comparison | None = None  # the one whose operations are being run again, without its frame
        self._frame: FrameType | None = None  # of the last likelihood or functional metric
        self._comparison: Comparison | None = None  # the one that it makes
        super().__init__()

    def close(self) -> None:
        super().close()
        self._frame = None

    def _enclosing_comparison(self, device: torch.device) -> Comparison | None:
        frame = known_frame()
        if frame is not None and frame is not self._frame:
            self._frame = frame
            self._comparison = None
            meetings = self.journal.catch_up().meetings
            count = len(meetings)
            with suppress(Exception):  # no error of ours may reach the step
                with _same_random_state(device), self:  # a library may estimate a mean by sampling
                    found = comparison_in_frame(frame)
                self._comparison = self.journal.run(Recording.add_comparison, found)
            del meetings[count:]  # the step itself never asked for a mean or a spread
        return self.repeated if frame is None else self._comparison

    def __torch_function__(
        self, func: TorchFunction, types: object, args: Args = (), kwargs: Kwargs | None = None
    ) -> object:
        kwargs = private.with_dropped_arguments(func, kwargs or {})
        if self.pauses:
            return func(*args, **kwargs)
        if "input" in kwargs:  # it is the first operand, wherever the step wrote it
            kwargs = {"input": kwargs["input"], **kwargs}
        journal = self.journal
        journal.has_operations = True
        function = describe_function(func)
        written = args[0] if args and (function.in_place or kwargs.get("inplace")) else kwargs.get("out")
        if isinstance(written, Tensor):
            operation = journal.run(_before_write, func, args, kwargs, written)
            result = func(*args, **kwargs)
            journal.run(_add_write, operation, written)
            return result
        # Sharded training frees stored tensors, and `squeeze_` changes the shape of one that has been noted.
        is_lazy = journal.outline is not None
        if is_lazy and (function.alters_tensor or not journal.has_outlined((*args, *kwargs.values()))):
            journal.catch_up()
        result = func(*args, **kwargs)
        results = result if isinstance(result, tuple | list) else [result]
        if results and isinstance(results[0], Tensor):
            results = tuple(part for part in results if isinstance(part, Tensor))
            journal.note(_add_results, func, args, kwargs, results, self._enclosing_comparison(results[0].device))
        elif function.name in ESCAPING:
            journal.run(_add_escape, function.name, args[0])
        return result
