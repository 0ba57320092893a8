"""Finds the values that a step masks by putting others in their place."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..record.functions import BLANKING, CHANGING, TRIANGLES, Effect, describe_function
from ..record.graph import Node, before_reshaping, joins_branches, path_between, reachable
from .rows import replay

# A 0 in any operand of these makes that element 0.
ZEROING = ("mul", "and")
_MARK = 12345.5  # no step fills with this, as it may with NaN


def _replaces_target(node: Node, through: Node) -> bool:
    """As `where(is_labelled, loss, penalty)` does, whose other branch is made without the target."""
    if not joins_branches(node) or not node.selectors[0].is_of_batch:
        return False
    other = node.inputs[node.inputs[0] is through]
    own, shared = (reachable(ends, lambda part: part.operands) for ends in ([through], [other, *node.selectors]))
    return any(source.keys is not None for source in set(own).difference(shared))


def _blanked_in_other_view(node: Node) -> Tensor | None:
    """As `losses` are by `losses.view(-1)[padding] = 0`, or by `losses[0, 3:].zero_()`."""
    written = node.operands[1]
    blanked = blanked_by(written, written.inputs[0]) if written.inputs else torch.tensor(True)
    if blanked is None or node.dtype != written.dtype:
        return None
    view, written_view = node.views
    storage = torch.zeros(max(view.end, written_view.end), dtype=torch.bool, device=node.device)
    written_view.of(storage).copy_(blanked)
    return view.of(storage)


def is_times_zero(node: Node) -> bool:
    return node.made_by == "mul" and 0 in node.args


def multiplies_part_by_zero(node: Node) -> bool:
    """As in `losses[padding] *= 0`. A part that the model picks, such as its small errors, is no mask."""
    if not is_times_zero(node) or node.is_picked_by_model:
        return False
    is_in_place = node.func is not None and describe_function(node.func).in_place
    return is_in_place and node.inputs[0].effect is Effect.SELECTS


def _fills_slice(node: Node, through: Node) -> bool:
    """As in `losses[0, 3:] = 0`, unless Python has just looked at those values, and so may pick the largest."""
    if node.made_by != "setitem" or node.operands[0] is not through or node.selectors:
        return False
    if any(operand.layers or operand.entries for operand in node.operands[1:]):
        return False
    earlier = reachable(through.users, lambda part: part.users if part.serial < node.serial else [])
    return not any(part.has_escaped and part.serial < node.serial for part in earlier)


def passes_on(node: Node, through: Node, choices: Mapping[Node, Tensor] | None = None) -> Tensor:
    """Where a `where`, a fill or the like keeps the values of its input `through`, also with other `choices`."""

    def marked(operand: Node) -> Tensor:
        if operand in node.selectors:
            return (choices or {}).get(operand, operand.value)
        return torch.full(operand.shape, _MARK if operand is through else 0.0, device=node.device)

    return node.run(marked) == _MARK


def blanked_by(node: Node, through: Node) -> Tensor | None:
    """Where the operation that made `node` replaced the values of its input `through` by others."""
    if node.views:
        return _blanked_in_other_view(node)
    if node.made_by == "nan_to_num" and through.entries and not through.layers:
        return through.value.isnan()
    if node.made_by in TRIANGLES or _fills_slice(node, through):
        return ~passes_on(node, through)
    if multiplies_part_by_zero(node):
        return torch.ones(node.shape, dtype=torch.bool, device=node.device)
    others = [operand for operand in (*node.inputs, *node.selectors) if operand is not through]
    others = node.selectors if _replaces_target(node, through) else others
    if node.func is None or not others or any(operand.kept is None or operand.layers for operand in others):
        return None
    if node.made_by in (*ZEROING, "pow"):
        return (others[0].value == 0).expand(node.shape)
    if node.made_by == "or":
        return (others[0].value != 0).expand(node.shape)
    if node.made_by == "div" and through is node.inputs[0]:
        return others[0].value.isinf().expand(node.shape) if others[0].entries else None
    return ~passes_on(node, through) if node.made_by in BLANKING and node.selectors else None


def blanked_on_the_way(root: Node, node: Node) -> Tensor | None:
    """Which elements of `node` hold something else in place of a value of `root`, as after `values * mask`."""

    def distance(parent: Node) -> tuple[bool, int]:
        """A mask or a weight may be made of the values, and is then further from `root` than they are."""
        changes = [op for op in path_between(root, parent) if op.effect in CHANGING]
        return bool(changes) and before_reshaping(parent).dtype == torch.bool, len(changes)

    path = path_between(root, node)
    on_path = {root, *path}
    blanked = None
    for current in path:
        parents = [parent for parent in current.inputs if parent in on_path]
        here = blanked_by(current, parents[0] if len(parents) == 1 else min(parents, key=distance))
        at_end = None if here is None else replay(current, node, here)
        if at_end is not None:
            blanked = at_end if blanked is None else blanked | at_end
    return blanked
