"""Tells from the values of one batch what a comparison is about: the task, and where the classes are."""

import math
from dataclasses import dataclass
from functools import partial

from torch import Size, Tensor, strided

from lightning_robust_cp._tasks import CLASSIFICATION, MULTILABEL, REGRESSION
from lightning_robust_cp._tasks.base import Task
from lightning_robust_cp._tasks.classification import labels_of_one_hot
from ..errors import required
from ..follow.rows import broadcasts_to, decision_dim, numbered, numbered_rows, replay, without_changes
from ..follow.scale import columns_in_words, is_after_sigmoid, output_path, output_scale
from ..record.functions import CHANGING, DECIDING, Effect
from ..record.graph import Node, ancestry, path_between, reachable
from ..record.known import KNOWN, Compares, Comparison
from ..record.layers import column_dim


@dataclass(frozen=True)
class Layout:
    """How a comparison's tensors are arranged. It serves all later batches with the same graph."""

    task: Task | None  # None if only all targets together can tell
    class_dim: int | None  # the dimension of the classes or quantiles. None if each element is a row
    is_one_hot: bool = False  # the target has that dimension too
    is_smoothed: bool = False  # and holds other numbers than 0 and 1
    is_smoothed_binary: bool = False  # the batch's 0 and 1 were moved towards each other for the loss

    @property
    def has_classes(self) -> bool:
        return self.task is not None and self.task.has_classes


def decision_behind(preds: Node) -> Node | None:
    """The `argmax` or threshold that made labels of scores, if the labels reach the comparison as they were."""
    node = preds
    while node.inputs:
        if node.made_by in DECIDING and (not node.is_float or (node.made_by == "round" and is_after_sigmoid(node))):
            return node if node.inputs[0].kept is not None and node.inputs[0].is_float else None
        if node.effect in CHANGING or len(node.inputs) != 1:
            return None
        node = node.inputs[0]
    return None


def _is_applied_to_both(operand: Node, operation: Node) -> bool:
    """As the mask is in `mask * output` and `mask * target`. Only such operations take their operands in any order."""
    if operation.made_by not in ("mul", "add"):
        return False

    def made_of(form: Node) -> list[Node]:
        return [use for use in form.users if not use.layers and use.entries <= operand.entries]

    uses = [use for form in reachable(operand.entries, made_of) for use in form.users]
    return any(use.layers and use.made_by == operation.made_by for use in uses)


def main_entry(node: Node) -> Node | None:
    """The entry of the batch that a target is, as opposed to those that scale or mask it."""
    while node.keys is None:
        parents = [parent for parent in node.inputs if parent.entries]
        if not parents:
            return None
        sizes = {parent: (parent.shape.numel(), parent.is_float) for parent in parents}
        largest = [parent for parent in parents if sizes[parent] == max(sizes.values())]
        node = largest[0] if len(largest) == 1 else min(largest, key=partial(_is_applied_to_both, operation=node))
    return node


def _pools_columns(preds: Node) -> bool:
    """Whether each example's outputs were made into one score, as by the dot product of two towers."""
    mixtures = [node for node in output_path(preds) if node.effect is Effect.MIXES and node.inputs]
    counts = [node.shape.numel() for node in mixtures if node.inputs[0].shape[:1] == (node.shape.numel(),)]
    return any(count >= preds.shape.numel() for count in counts) and columns_in_words(preds) is None


def head_columns(preds: Node) -> tuple[int, int]:
    """The number of columns that the head gives to the predictions, and the dimension in which it gives them."""
    heads = [] if _pools_columns(preds) else preds.heads
    outputs = [(head.node.shape, column_dim(head)) for head in heads if head.node and len(head.node.shape) > 1]

    def fit(output: tuple[Size, int]) -> tuple[bool, bool, int]:
        """Beside the head proper there may be a gate, or a head of attention."""
        shape, dim = output
        return shape[dim] in preds.shape[1:], shape.numel() == preds.shape.numel(), shape[dim]

    shape, dim = max(outputs, key=fit, default=(Size([1]), -1))
    return shape[dim], dim


def class_dim_of(node: Node, classes: int) -> int | None:
    """1 or -1 for scores of tokens or pixels. Where both dimensions fit, it is the one that the head's columns fill."""
    dims = [dim for dim in (-1, 1) if classes > 1 and len(node.shape) > 2 and node.shape[dim] == classes]
    head = max(node.layers, key=lambda call: call.serial, default=None)
    if len(dims) == 2 and head is not None and head.node is not None:
        columns = replay(head.node, node, numbered(head.node, [column_dim(head)]), trusting=True)
        dims = [dim for dim in dims if (dim == column_dim(head) if columns is None else columns.diff(dim=dim).any())]
    return dims[0] if len(dims) == 1 else None


def labels_of_smoothed(target: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The class with the most weight, and whether there is one. A masked row is the same for all classes."""
    highest = target.amax(dim, keepdim=True)
    has_label = (target != highest).any(dim)
    return labels_of_one_hot(target == highest, dim).masked_fill(~has_label, 0), has_label


def holds_labels(target: Tensor) -> bool:
    return not target.is_floating_point() or not (target.frac().abs() > 0).any()  # NaN, a missing label, passes


def is_binary(target: Tensor) -> bool:
    """A sparse matrix, such as a graph's, holds no labels."""
    return target.layout == strided and bool(((target == 0) | (target == 1)).all())


def is_outer(node: Node) -> bool:
    """Whether each value of one operand meets several of the other, and the other way round, given enough rows."""
    whole = [side for side in node.inputs if side.shape.numel() == node.shape.numel()]
    is_one_row = node.shape[:1] == (1,) and len(whole) < len(node.inputs)
    return not whole or (is_one_row and not any(side.entries or side.layers for side in whole))


def spreads_labels(node: Node) -> bool:
    """Whether the operation gives each label a row over the classes."""
    return node.made_by == "one_hot" or (node.made_by in ("eq", "ne") and is_outer(node))


def merges_targets(root: Node, target: Node) -> bool:
    """Whether each value is made of several of `root`, as a total, a slope or an outline is, and unlike a label."""
    recoded = [node for node in path_between(root, target) if node.made_by in ("one_hot", "argmax", "max")]
    recoded = [node for node in recoded if node.made_by == "one_hot" or not node.is_float]
    return without_changes(recoded[-1] if recoded else root, target) is None


def _is_heaviest_at_label(target: Node, values: Tensor, dim: int) -> bool:
    """It need not be, if the target is a row of costs, or is weighted by class."""
    labels = next((node.inputs[0] for node in ancestry(target) if node.made_by == "one_hot"), None)
    if labels is None or labels.kept is None or is_binary(values):
        return True
    spread_out = replay(labels, target, labels.value)
    if spread_out is None:
        return True
    heaviest, has_label = labels_of_smoothed(values, dim)
    return bool((spread_out.reshape(values.shape).select(dim, 0) == heaviest)[has_label].all())


def _one_hot(target: Node, dim: int, shape: tuple[int, ...], *, may_be_smoothed: bool = False) -> Layout | None:
    values = target.value.reshape(shape)
    if len(shape) == 0 or shape[dim] < 2:
        return None
    is_from_labels = any(map(spreads_labels, ancestry(target)))
    if is_from_labels or (may_be_smoothed and not is_binary(values) and len(values.unique()) <= 3):
        if holds_labels(labels_of_smoothed(values, dim)[0]) and _is_heaviest_at_label(target, values, dim):
            return Layout(CLASSIFICATION, dim, is_one_hot=True, is_smoothed=True)
    return Layout(CLASSIFICATION, dim, is_one_hot=True) if holds_labels(labels_of_one_hot(values, dim)) else None


def _of_classes(preds: Node, target: Node, dim: int | None) -> Layout | None:
    if dim is None:
        width, in_head = head_columns(preds)
        has_columns = len(preds.shape) > 1 or (preds.shape == (width,) and any(map(spreads_labels, ancestry(target))))
        dims = [dim for dim in (class_dim_of(preds, width) or in_head, 1, -1) if has_columns]
        return next(filter(None, (_of_classes(preds, target, dim) for dim in dims)), None)
    if len(preds.shape) == 0:
        return None
    dim = dim if len(preds.shape) > 1 else -1  # a batch of one, squeezed
    if target.shape == preds.shape:
        return _one_hot(target, dim, preds.shape, may_be_smoothed=True)
    fits = target.shape.numel() * preds.shape[dim] == preds.shape.numel()
    return Layout(CLASSIFICATION, dim) if fits and holds_labels(target.value) else None


def before_changes(target: Node) -> Tensor | None:
    """The values of the target's entry of the batch, arranged as the target is."""
    entry = main_entry(target)
    return None if entry is None else replay(entry, target, entry.value)


def _is_smoothed_binary(target: Node) -> bool:
    labels = None if holds_labels(target.value) else before_changes(target)
    if labels is None or not holds_labels(labels):
        return False
    is_label = (labels == 0) | (labels == 1)
    return bool(is_label.any() and (target.value.round() == labels)[is_label].all())


def _of_binary(preds: Node, target: Node) -> Layout | None:
    width, dim = head_columns(preds)
    is_smoothed = _is_smoothed_binary(target)
    if target.shape.numel() != preds.shape.numel() or not (is_smoothed or holds_labels(target.value)):
        return None
    if width > 1 and len(preds.shape) > 1 and preds.shape[dim] == width:
        return _one_hot(target, dim, preds.shape) or Layout(MULTILABEL.cells, None, is_smoothed_binary=is_smoothed)
    if width > 1 and any(node.made_by in ("eq", "one_hot") for node in ancestry(target)):  # one class of many
        return None
    # A mask of missing labels has flattened the columns.
    entry = main_entry(target)
    is_several_labels = width > 1 and columns_in_words(preds) is None and not (entry and entry.shape[1:].numel() == 1)
    return Layout(MULTILABEL.cells if is_several_labels else CLASSIFICATION, None, is_smoothed_binary=is_smoothed)


def dims_of_copies(target: Node, shape: tuple[int, ...]) -> list[int]:
    """The dimensions of `shape` along which the target is broadcast, or else has been repeated."""
    if target.shape.numel() != math.prod(shape):
        sizes = (1,) * (len(shape) - len(target.shape)) + target.shape
        return [dim for dim, size in enumerate(shape) if size != sizes[dim]] if broadcasts_to(sizes, shape) else []
    entry = main_entry(target)
    places = None if entry is None else replay(entry, target, numbered_rows(entry, None))
    if places is None:
        return []
    return [dim for dim, size in enumerate(shape) if size > 1 and not places.reshape(shape).diff(dim=dim).any()]


def _has_several_guesses(preds: Node, target: Node) -> bool:
    """Whether several outputs meet each target, as samples or the parts of a mixture do."""
    width, dim = head_columns(preds)
    is_flattened = len(preds.shape) == 1 and preds.shape[0] % width == 0
    shape = (preds.shape[0] // width, width) if is_flattened else preds.shape
    is_across_columns = width > 1 and len(shape) > 1 and dim % len(shape) in dims_of_copies(target, shape)
    return is_across_columns or target.shape.numel() != preds.shape.numel()


def _of_values(found: Comparison, may_have_classes: bool) -> Layout | None:
    preds, target = found.preds, found.target
    if preds.entries and not target.entries and len(target.value.unique()) == 1:  # a residual against 0, or a ratio
        return None
    width, dim = head_columns(preds)
    if may_have_classes and width > 1 and len(preds.shape) > 1 and target.shape == preds.shape and found.spread is None:
        last_steps = output_scale(preds).steps[-2:]
        if last_steps == ("softmax", "cumsum") and any(map(spreads_labels, ancestry(target))):
            return None  # the earth mover's distance
        is_softmax = found.is_by_hand and last_steps[-1:] == ("softmax",)
        if (brier := _one_hot(target, dim, preds.shape, may_be_smoothed=is_softmax)) is not None:
            return brier
    if found.compares is Compares.QUANTILES:
        is_joined = found.class_dim is not None and preds.shape[:-1].numel() == target.shape.numel()
        dims = [-1] if is_joined else dims_of_copies(target, preds.shape)
        if len(dims) == 1:
            return Layout(REGRESSION, dims[0])
    if _has_several_guesses(preds, target):  # torch's own losses take each for a row
        if found.authority not in KNOWN or not broadcasts_to(target.shape, preds.shape):
            return None
    if not may_have_classes or not is_binary(target.value):
        return Layout(REGRESSION, None)
    steps = output_scale(preds).all_steps
    if "softmax" in steps and any(map(spreads_labels, ancestry(target))):  # as in the earth mover's distance
        return None
    if not found.is_by_hand:
        return Layout(CLASSIFICATION if steps[-1:] == ("sigmoid",) else REGRESSION, None)
    if steps[-1:] == ("sigmoid",) or (is_after_sigmoid(preds) and (preds.value.clamp(0, 1) == preds.value).all()):
        return _of_binary(preds, target)
    return None if "softmax" in steps else Layout(REGRESSION, None)  # after a softmax, it is one class of many


def _of_unknown(found: Comparison) -> Layout | None:
    if found.target.shape.numel() != found.preds.shape.numel():
        return None if found.is_by_hand else _of_classes(found.preds, found.target, None)
    if is_binary(found.target.value):
        return _of_binary(found.preds, found.target)
    if found.is_by_hand:
        return _of_classes(found.preds, found.target, None)
    return Layout(None if holds_labels(found.target.value) else REGRESSION, None)


def find_layout(found: Comparison, task: Task | None) -> Layout | None:
    """None if it does not compare the model's predictions with targets that can be covered. `task` is the user's."""
    preds, target = found.preds, found.target
    if target.layers or not (preds.layers or preds.is_unseen) or preds.shape.numel() == 0:
        return None
    decision = decision_behind(preds)
    if decision is not None:
        dim = decision_dim(decision)
        is_usable = target.shape.numel() == preds.shape.numel() and holds_labels(target.value)
        if not is_usable or found.compares is Compares.VALUES:
            return None
        if dim is None and head_columns(preds)[0] > 1:  # a threshold for each label, unless it is on one class of many
            layout = _of_binary(preds, target)
            return layout if layout is not None and layout.task == MULTILABEL.cells else None
        return Layout(CLASSIFICATION, dim)
    if not preds.is_float or found.compares in (Compares.SEQUENCES, Compares.CENSORED):
        return None
    if found.compares is Compares.CLASSES:
        is_whole = found.origin is None or columns_in_words(found.origin) == columns_in_words(preds)
        # A product with one number for each row only weighs or masks that row.
        is_weighing = found.is_by_hand and found.class_dim is None and target.shape != preds.shape
        layout = _of_classes(preds, target, found.class_dim) if is_whole and not is_weighing else None
        sizes = (found.origin or preds).shape  # they show a cut of columns after an upsampling too
        return layout if layout and preds.shape[required(layout.class_dim)] in (sizes[1:] or sizes) else None
    if found.compares in (Compares.VALUES, Compares.QUANTILES):
        return _of_values(found, task is None or task.has_classes)
    if found.compares is Compares.UNKNOWN:
        return _of_unknown(found)
    layout = _of_binary(preds, target)
    # A binary metric of one column, such as an AUROC, does not make a model of several classes a binary one.
    is_one_column = found.compares is Compares.BINARY and layout == Layout(CLASSIFICATION, None)
    return None if is_one_column and head_columns(preds)[0] > 1 else layout
