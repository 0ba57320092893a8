"""The model's own output: what the step returned, what a named layer gave, or what the head gave."""

import math
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_robust_cp._tasks import UNDECIDED
from lightning_robust_cp._tasks.base import Task
from lightning_robust_cp._tasks.classification import looks_like_probabilities
from lightning_robust_cp._tasks.shapes import AmbiguousClassDim, LabelledOutputs, as_matrix, columns_last, is_flat
from ..compare.pair import Pair
from ..containers import Keys
from ..errors import ask
from ..follow.rows import numbered, numbered_rows
from ..follow.scale import is_after_sigmoid, output_path, output_scale, scale_along
from ..reading import Source
from ..record.functions import Effect
from ..record.graph import Call, Node, ancestry, has_effect
from ..record.known import Compares
from ..record.layers import HEAD_TYPES, column_dim, describe_layer
from ..record.recording import Recording
from .step import Step, Tap

_USUAL_KEYS = ((), ("preds",), ("logits",), ("out",), ("embeddings",), ("pooler_output",))


class Output(NamedTuple):
    """A tensor that may be the prediction. `probabilities` is None where only its values can tell."""

    node: Node
    source: Source
    description: str
    tap: Tap | None = None
    probabilities: bool | None = None


def holds_probabilities(node: Node, matrix: Tensor) -> bool:
    """Of several classes, from its values as (rows, columns), and from whether anything may have normalised them."""
    has_plain_heads = all(head.module is None or isinstance(head.module, HEAD_TYPES) for head in node.layers)
    is_linear = set(scale_along(output_path(node)).steps) <= {"add", "mean"}
    return looks_like_probabilities(matrix, expects_logits=bool(node.layers) and has_plain_heads and is_linear)


def are_probabilities(output: Output, matrix: Tensor, pair: Pair | None) -> bool | None:
    """Of class scores, as (rows, columns). For one column, the way to it or the `pair` that judges it must tell."""
    if matrix.shape[1] > 1:
        return None if matrix.is_meta else holds_probabilities(output.node, matrix)
    if output.probabilities is not None:
        return output.probabilities
    if pair is not None and pair.comparison.compares in (Compares.LOGITS, Compares.PROBABILITIES):
        if output_scale(output.node).matches(output_scale(pair.scores)):
            return pair.comparison.compares is Compares.PROBABILITIES
    if is_after_sigmoid(output.node):
        return True
    return False if pair is not None and output_scale(output.node, of_classes=True).matches(pair.scale) else None


def output_of(call: Call, keys: Keys, source: Source, recording: Recording) -> Output:
    tap = Tap(call.module, recording.calls_of(call.module).index(call), keys)
    return Output(call.outputs[keys], source, f"the output of {describe_layer(call.name)}", tap)


def returned_output(step: Step) -> Output | None:
    return None if step.returned.preds is None else Output(step.output(), "step", "the step")


def usual_keys(call: Call) -> Keys | None:
    """Where the tensor that is plainly meant stands in a module's output."""
    if len(call.outputs) == 1:
        return next(iter(call.outputs))
    return next((keys for keys in _USUAL_KEYS if keys in call.outputs), None)


def named_outputs(module: nn.Module, recording: Recording) -> list[Output]:
    """The output of each call of the user's `preds_layer`."""
    outputs = []
    for call in recording.calls_of(module):
        keys = usual_keys(call)
        if keys is None:
            raise ask(f"found {len(call.outputs)} tensors in the output of {describe_layer(call.name)}")
        outputs.append(output_of(call, keys, "layer", recording))
    return outputs


def _classifier_owner(heads: Collection[Call]) -> Call | None:
    """The enclosing timm model, if these are its classifiers. It may average several, as distilled models do."""
    for outer in next((head.around for head in heads), ()):
        if hasattr(outer.module, "get_classifier") and all(outer in head.around for head in heads):
            classifier = outer.module.get_classifier()
            parts = classifier if isinstance(classifier, tuple | list) else [classifier]
            members = {module for part in parts if isinstance(part, nn.Module) for module in part.modules()}
            if all(head.module in members for head in heads):
                return outer
    return None


def outermost(call: Call) -> Call:
    return call.around[0] if call.around else call


def head_behind(node: Node, recording: Recording) -> Call | None:
    """The one layer that made `node`, if there is one."""
    heads = node.layers or recording.heads
    return min(heads, key=lambda call: call.serial) if len(heads) == 1 or _classifier_owner(heads) is not None else None


def column_hint(node: Node) -> int:
    return next(map(column_dim, node.heads), -1)


def are_close(values: Tensor, expected: Tensor) -> bool:
    if values.numel() != expected.numel() or not values.is_floating_point():
        return False
    tolerance = 2e-2 if min(values.element_size(), expected.element_size()) < 4 else 1e-5
    flat = values.to(expected.device).float().flatten()
    return torch.allclose(flat, expected.float().flatten(), tolerance, tolerance, equal_nan=True)


def are_close_in_any_order(values: Tensor, expected: Tensor, cells: int = 1) -> bool:
    """Rows may come in any order. Their `cells` may not, since each can have its own threshold."""
    return are_close(*(side.reshape(-1, cells).sort(0).values for side in (values, expected)))


def plain_output(heads: Collection[Call], recording: Recording) -> Output | None:
    """What the model handed to the step, if that is the head's output, or its softmax, log-softmax or sigmoid."""
    owner, head = _classifier_owner(heads), min(heads, key=lambda call: call.serial, default=None)
    if head is None or (owner is None and not (len(heads) == 1 and isinstance(head.module, HEAD_TYPES))):
        return None
    node = next(iter((owner or head).outputs.values()), None)
    if node is None or node.kept is None or head.is_reweighted:
        return None
    logits, dim, model = node.value, column_dim(head), outermost(head)
    is_binary = logits.shape[dim] == 1
    forms = [(False, logits.detach), (False, lambda: logits if is_binary else logits.log_softmax(dim))]
    for probabilities, form in [*forms, (True, lambda: logits.sigmoid() if is_binary else logits.softmax(dim))]:
        for keys, output in model.outputs.items():
            if head in output.layers and (output is node or are_close(output.value, form())):
                return output_of(model, keys, "model", recording)._replace(probabilities=probabilities)
    return None


def handed_outputs(node: Node, recording: Recording) -> list[Output]:
    """The outputs of the model that hold all of its part in `node`."""
    models = {outermost(head) for head in node.layers}
    behind = set(ancestry(node))
    return [
        output_of(model, keys, "model", recording)
        for model in (models if len(models) == 1 else ())
        for keys, output in model.outputs.items()
        if output in behind and node.layers <= output.layers and output.is_float and output.shape
    ]


def shared_base(output: Node, scores: Node) -> Node | None:
    """The last tensor that both the output and a pair's scores come from, if the output is laid out as it is."""
    before_comparison = set(ancestry(scores))
    node = output
    while node not in before_comparison:
        parents = [parent for parent in node.inputs if parent.layers and parent.shape.numel() == node.shape.numel()]
        if not parents or node.effect not in (Effect.KEEPS, Effect.CHANGES):
            return None
        node = parents[0]
    return node


def rows_of(output: Node, target: Node, task: Task | None, class_dim: int | None) -> LabelledOutputs:
    """Where the shapes leave the dimension of the classes open, the kind of head decides."""
    task = task or UNDECIDED
    try:
        return task.read(output.value, target.value, None, class_dim)
    except AmbiguousClassDim:
        if len({column_dim(head) for head in output.layers}) != 1 or has_effect(output_path(output), Effect.MOVES):
            raise
        return task.read(output.value, target.value, None, column_hint(output))


def arrange(output: Tensor, columns: int, class_dim: int | None) -> tuple[Tensor, int | None]:
    """The output with its columns last, and where they were if its examples have several rows."""
    if output.ndim < 2 and output.numel() == columns:
        return output.reshape(1, columns), None
    if is_flat(output) and math.prod(output.shape[1:]) == columns:
        return as_matrix(output), None
    return columns_last(output, columns, class_dim)


def stand_in_for(base: Node, output: Node, columns: int, class_dim: int | None, *, of_columns: bool = False) -> Tensor:
    """The row, or the column, of each element of the output, in the shape of `base`."""
    arranged, dim = arrange(output.value, columns, class_dim)
    number = (numbered(arranged, [-1]) if of_columns else numbered_rows(arranged, -1)).to(base.device)
    return (number.movedim(-1, 1) if dim == 1 else number).reshape(base.shape)
