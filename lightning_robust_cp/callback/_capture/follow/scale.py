"""Describes in words what was done to values on their way, so that two stages can be compared."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import torch

from ..record.functions import BLANKING, CHANGING, FLIPS, LINKS, Effect, function_named, names_in
from ..record.graph import Node, ancestry, before_reshaping, path_between, reachable
from ..record.layers import column_dim
from .rows import numbered, replay

_LARGEST_GUARD = 1e-5  # what is added to a probability to keep its logarithm finite
_POSITIVE = ("sigmoid", "softmax", "exp", "softplus")
_SUM_OF_BUFFER = re.compile(r"^(add|setitem|div) with (?!the batch).*")
_NAMED_COLUMNS = 8
_LARGEST_CONSTANT = 4096  # a larger tensor is a window or a grid, which follows the size of the input
# Stored scales name no constants for these spellings.
_WITHOUT_CONSTANTS = names_in(
    "greater greater_equal less less_equal not_equal iand ior special_xlogy special_gammainc special_gammaincc"
)


def _for_any_size(steps: tuple[str, ...], *, has_views: bool = False) -> tuple[str, ...]:
    """The number of views or windows may follow the size of the input. So may the buffers that average windows."""
    has_buffer = any(step.startswith("setitem") for step in steps)
    if has_buffer:
        steps = tuple(_SUM_OF_BUFFER.sub(r"\1", step) for step in steps)
    return tuple(dict.fromkeys(steps)) if has_views or has_buffer else steps


@dataclass(frozen=True)
class Scale:
    """Some `steps` in words, then a product with `slope` and a sum with `offset`. The default changes nothing."""

    steps: tuple[str, ...] = ()
    slope: float = 1.0
    offset: float = 0.0

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Scale":
        """Format 2 named some functions by the alias that the step used."""
        steps = [step.partition(" ") for step in state["steps"]]
        renamed = tuple(function_named(name).name + space + rest for name, space, rest in steps)
        return cls(_for_any_size(renamed), state["slope"], state["offset"])

    def __str__(self) -> str:
        return ", ".join(self.all_steps) or "unchanged"

    @property
    def all_steps(self) -> tuple[str, ...]:
        """The steps, with the linear part in words."""
        steps = list(self.steps)
        if not math.isclose(self.slope, 1, rel_tol=1e-6):
            steps.append(f"times {self.slope:.7g}")
        if abs(self.offset) > 1e-6 * abs(self.slope):
            steps.append(f"plus {self.offset:.7g}")
        return tuple(steps)

    @property
    def is_unchanged(self) -> bool:
        return self.matches(Scale())

    @property
    def of_all_columns(self) -> "Scale":
        """Without the step that names some of the head's columns."""
        return self.without("columns ")

    @property
    def takes_some_columns(self) -> bool:
        return self != self.of_all_columns

    def without(self, word: str) -> "Scale":
        return replace(self, steps=tuple(step for step in self.steps if word not in step))

    def matches(self, other: "Scale") -> bool:
        """Whether they are the same, up to the rounding of float32 constants."""
        same_slope = math.isclose(self.slope, other.slope, rel_tol=1e-6)
        same_offset = math.isclose(self.offset, other.offset, rel_tol=1e-6, abs_tol=1e-6 * abs(self.slope))
        return self.steps == other.steps and same_slope and same_offset

    def followed_by(self, linear: "Scale") -> "Scale":
        """This scale, followed by the linear part of another."""
        return replace(self, slope=self.slope * linear.slope, offset=self.offset * linear.slope + linear.offset)

    def conversion_to(self, other: "Scale") -> "Scale | None":
        """The linear map from values on this scale to values on the other, if there is one."""
        if self.steps != other.steps or self.slope == 0:
            return None
        slope = other.slope / self.slope
        return Scale((), slope, other.offset - slope * self.offset)

    def apply(self, values: torch.Tensor) -> torch.Tensor:
        """The linear part, applied to `values`."""
        if self.is_unchanged:
            return values
        return values.to(torch.promote_types(values.dtype, torch.float32)) * self.slope + self.offset


def _without_link(scale: Scale) -> Scale:
    """The scale of class scores, which is the same as logits, probabilities or their logarithms."""
    steps = list(scale.steps)
    while (scale.slope, scale.offset) == (1, 0) and LINKS.intersection(steps) and steps[-1] in (*LINKS, "log", "exp"):
        steps.pop()
    if len(steps) == len(scale.steps):
        return scale
    # A linear part that stood before the link is the last again.
    offset = float(steps.pop().split()[1]) if steps and steps[-1].startswith("plus ") else 0.0
    slope = float(steps.pop().split()[1]) if steps and steps[-1].startswith("times ") else 1.0
    return Scale(tuple(steps), slope, offset)


def _before_broadcast(operand: Any) -> Any:
    """A distribution gives its constants the size of the batch."""
    return operand.inputs[0] if isinstance(operand, Node) and operand.func is torch.broadcast_tensors else operand


def _constant(operand: Any) -> float | None:
    """A number that is the same in every batch, or None."""
    if isinstance(operand, int | float):
        return float(operand)
    is_scalar = isinstance(operand, Node) and operand.kept is not None and operand.shape.numel() == 1
    return float(operand.value) if is_scalar and not (operand.entries or operand.layers) else None


def _linear(node: Node) -> tuple[float, float] | None:
    """The slope and offset of an operation with one constant."""
    if node.made_by == "neg":
        return -1.0, 0.0
    if len(node.args) != 2 or node.kwargs:
        return None
    first, second = (_constant(_before_broadcast(operand)) for operand in node.args)
    constant = first if second is None else second
    if constant is None:
        return None
    is_reversed = (second is None) != (node.made_by == "rsub")
    if node.made_by == "add":
        return 1.0, constant
    if node.made_by == "mul":
        return constant, 0.0
    if node.made_by in ("sub", "rsub"):
        return (-1.0, constant) if is_reversed else (1.0, -constant)
    if node.made_by == "div" and not is_reversed and constant != 0:
        return 1 / constant, 0.0
    return None


def _in_words(node: Node, on_path: set[Node]) -> str:
    others = [_before_broadcast(operand) for operand in node.inputs if operand not in on_path]
    if any(operand.entries for operand in others):
        return f"{node.made_by} with the batch"
    small = [other for other in others if other.kept is not None and other.shape.numel() <= _LARGEST_CONSTANT]
    small = [other for other in small if not other.layers and not (other.is_weight and sum(other.shape[1:]) > 1)]
    fixed = [other for other in small if not any(op.is_random for op in ancestry(other))]
    constants = [0.0 if "empty" in other.made_by else float(other.value.float().sum()) for other in fixed]
    if node.made_by in ("pow", "clamp", "rdiv"):
        constants += [part for part in node.arguments if isinstance(part, int | float)]
    spelling = getattr(node.func, "__name__", "").strip("_")
    if constants and node.effect is Effect.CHANGES and spelling not in _WITHOUT_CONSTANTS:
        return f"{node.made_by} with {', '.join(f'{constant:.6g}' for constant in constants)}"
    return node.made_by


def scale_along(path: Sequence[Node], root: Node | None = None, skipped: Sequence[str] = ()) -> Scale:
    """What the operations on a path, apart from those called one of `skipped`, do to values."""
    on_path = {*path} if root is None else {root, *path}
    scale = Scale()
    for node in path:
        if node.effect not in CHANGING:
            continue
        linear = _linear(node)
        follows_link = scale.steps[-1:] in (("softmax",), ("sigmoid",))
        is_tiny = linear is not None and linear[0] == 1 and abs(linear[1]) <= _LARGEST_GUARD
        if node.made_by in skipped or (follows_link and (is_tiny or node.made_by == "clamp")):
            continue
        if linear is None:
            scale = Scale((*scale.all_steps, _in_words(node, on_path)))
        else:
            scale = scale.followed_by(Scale((), *linear))
    return scale


def target_scale(entry: Node, node: Node) -> Scale:
    """How a target differs from the entry of the batch. Marking some as ignored changes none of the others."""
    path = path_between(entry, node)
    spread_out = next((place for place, op in enumerate(path) if op.made_by == "one_hot"), len(path))
    return scale_along(path[:spread_out], entry, (*BLANKING, "nan_to_num", "bool"))


def _masks_cells(cut: Node) -> bool:
    """A mask of missing targets is no choice of columns, though one batch may lack all of a column."""
    sources = [source for selector in cut.selectors for source in ancestry(selector) if source.entries]
    is_by_mask = cut.made_by == "_pack_padded_sequence" or any(source.dtype == torch.bool for source in sources)
    is_flattened = len(cut.shape) == 1 or len(cut.shape) < len(cut.inputs[0].shape)
    index = cut.args[1] if cut.made_by == "getitem" and type(cut.args[1]) is tuple else ()
    return is_flattened and is_by_mask and all(isinstance(part, Node) for part in index)  # unlike `output[mask, 0]`


def columns_in_words(node: Node) -> str | None:
    """Which of a head's columns `node` holds, unless it holds all of them in their order."""
    head = min(node.layers, key=lambda call: call.node.serial if call.node else -1, default=None)
    if head is None or head.node is None or len(head.node.shape) < 2 or node.shape.numel() == 0:
        return None
    cuts = [op for op in path_between(head.node, node) if op.effect is Effect.SELECTS or op.made_by in FLIPS]
    if cuts and _masks_cells(cuts[-1]):
        return columns_in_words(cuts[-1].inputs[0])
    columns = replay(head.node, node, numbered(head.node, [column_dim(head)])) if cuts else None
    if columns is None:
        return None
    # Some dimension runs through the columns. Where a mask has flattened them, their order means nothing.
    lines = [columns.movedim(dim, 0).reshape(columns.shape[dim], -1)[:, 0].tolist() for dim in range(columns.ndim)]
    chosen = max((list(dict.fromkeys(line)) for line in lines), key=len, default=[int(columns.flatten()[0])])
    chosen = sorted(chosen) if columns.ndim == 1 else chosen
    if chosen == list(range(head.node.shape[column_dim(head)])):
        is_flattened = len(node.shape) == 1 and before_reshaping(node).shape[1:].numel() > 1
        return columns_in_words(before_reshaping(node)) if is_flattened else None
    if len(chosen) <= _NAMED_COLUMNS:
        return f"columns {chosen}"
    checksum = sum(place * column for place, column in enumerate(chosen, 1))
    return f"{len(chosen)} columns from {chosen[0]} to {chosen[-1]} (checksum {checksum})"


def output_path(node: Node) -> list[Node]:
    """The nodes on the way from the model's last layers to `node`."""
    return [ancestor for ancestor in ancestry(node) if ancestor.layers]


def last_shared_output(nodes: Iterable[Node]) -> Node | None:
    """The last tensor of the model that all the `nodes` are made from."""
    shared = set.intersection(*(set(output_path(node)) for node in nodes))
    return max(shared, key=lambda node: node.serial, default=None)


def output_scale(node: Node, *, of_classes: bool = False) -> Scale:
    """How a tensor differs from the outputs of the layers that it came from. For classes, a link is no difference."""
    scale = scale_along(output_path(node))
    scale = replace(scale, steps=_for_any_size(scale.steps, has_views=len(node.layers) > 1))
    columns = columns_in_words(node)
    scale = scale if columns is None else replace(scale, steps=(columns, *scale.steps))
    return _without_link(scale) if of_classes else scale


def is_after_sigmoid(node: Node) -> bool:
    """Whether it holds a sigmoid's probabilities, pooled or not. A sigmoid that only gates logits does not count."""
    steps = scale_along(output_path(node)).steps
    has_sigmoid = "sigmoid" in steps or ("logsigmoid", "exp") in pairwise(steps)
    behind = reachable([node], lambda child: [] if child.made_by in _POSITIVE else child.inputs)
    return has_sigmoid and all(op.made_by not in ("", "log", "logit") for op in behind if op.layers)
