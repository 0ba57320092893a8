"""Follows rows through the graph by running its operations on *stand-ins*."""

from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from ..record.functions import CHANGING, DECIDING, FLIPS, PLACING, Effect
from ..record.graph import Node, has_effect, identity, map_nested, node_like, path_between
from ..record.operations import apply, is_plain_index

_PADDING = -1


def numbered(like: Node | Tensor, dims: Sequence[int]) -> Tensor:
    """A stand-in that counts along `dims`, and is the same along all others. It takes no memory for those."""
    counted = [dim % len(like.shape) for dim in dims]
    sizes = torch.Size(size if dim in counted else 1 for dim, size in enumerate(like.shape))
    return torch.arange(sizes.numel(), dtype=torch.int32, device=like.device).view(sizes).expand(like.shape)


def numbered_rows(like: Node | Tensor, class_dim: int | None) -> Tensor:
    """A stand-in that holds each element's row. Without a `class_dim`, each element is a row."""
    ndim = len(like.shape)
    return numbered(like, [dim for dim in range(ndim) if class_dim is None or dim != class_dim % ndim])


def broadcasts_to(shape: Sequence[int], wanted: Sequence[int]) -> bool:
    sizes = zip(shape[::-1], wanted[::-1], strict=False)
    return len(shape) <= len(wanted) and all(size in (1, other) for size, other in sizes)


def run_on(node: Node, stand_ins: dict[Node, Tensor]) -> Tensor | None:
    """The operation that made `node`, with the stand-ins for its inputs."""
    has_selectors = all(selector.kept is not None for selector in node.selectors)
    if node.func is None or not has_selectors or set(node.operands) - {*node.selectors, *stand_ins}:
        return None
    if node.made_by == "pad":
        return torch.nn.functional.pad(stand_ins[node.inputs[0]], node.argument(1, "pad"), value=_PADDING)
    # A copy, because autograd refuses an index that was made in inference mode.
    return node.run({**stand_ins, **{selector: selector.value.clone() for selector in node.selectors}}.get)


def run_with_values(node: Node, values: dict[Node, Tensor]) -> Tensor:
    """The operation that made `node`, with these `values` in place of the batch's."""

    def value_of(operand: Node) -> Tensor:
        value = values.get(operand, operand.kept)
        if value is None:  # a weight or an index that comes from the model
            return torch.full(operand.shape, int(operand.is_float), dtype=operand.dtype, device=operand.device)
        return value.clone()

    return node.run(value_of)


def run_path(path: Sequence[Node], given: dict[Node, Tensor]) -> dict[Node, Tensor]:
    """The `given` values, and what each operation on the `path` makes of them."""
    values = dict(given)
    for node in path:
        values[node] = run_with_values(node, values) if node.inner is None else values[node.inner]
    return values


def decision_dim(decision: Node) -> int | None:
    """The dimension of classes that an `argmax` or its like decided along. None for a threshold."""
    if decision.made_by == "topk":
        return decision.argument(2, "dim", -1)
    return decision.argument(1, "dim") if decision.made_by in ("argmax", "max") else None


def written_values(node: Node) -> Node | None:
    """What an assignment, a `scatter` or the like wrote, if that was a tensor."""
    return node.inputs[-1] if node.made_by in PLACING and len(node.inputs) > 1 else None


def places_values(node: Node) -> bool:
    """As `unsorted[order] = logits` does, and `labels[:, :-1] = tokens[:, 1:]`. Other writes change values in place."""
    values = written_values(node)
    if values is None:
        return False
    if not node.layers:
        return bool(values.entries)
    return values.shape == node.shape and not (node.made_by == "setitem" and is_plain_index(node.args[1]))


def _moves_as_step(node: Node) -> bool:
    """These only move values, but stored scales name them as steps."""
    permutes = node.made_by == "einsum" and [node.shape.numel()] == [one.shape.numel() for one in node.operands]
    return permutes or node.made_by in FLIPS


def rearranges(node: Node) -> bool:
    return node.effect in (Effect.MOVES, Effect.SELECTS) or _moves_as_step(node) or places_values(node)


def placed(node: Node, stand_ins: dict[Node, Tensor], padding: int) -> Tensor:
    """The write that made `node`, on stand-ins."""
    buffer, values = node.inputs[0], stand_ins[node.inputs[-1]]
    before = stand_ins.get(buffer, values.new_full(node.shape, padding))
    return run_with_values(node, {buffer: before.contiguous(), node.inputs[-1]: values})


def _carried_through(node: Node, stand_ins: dict[Node, Tensor], trusting: bool) -> Tensor | None:
    known = [stand_ins[parent] for parent in node.inputs if parent in stand_ins]
    if not known:
        return None
    if places_values(node) and node.inputs[-1] in stand_ins:
        return None if node.made_by.endswith(("_add", "_reduce")) else placed(node, stand_ins, _PADDING)
    largest = max(known, key=Tensor.numel)
    if node.effect is Effect.KEEPS or node.made_by == "setitem":
        return largest.to(node.device).reshape(node.shape) if largest.numel() == node.shape.numel() else None
    if node.made_by == "one_hot" and largest.shape == node.shape[:-1]:
        return largest[..., None].expand(node.shape)
    is_in_place = node.effect is Effect.CHANGES or node.made_by in ("expand_as", "one_hot")
    if not is_in_place and rearranges(node):
        return run_on(node, stand_ins)
    if is_in_place or (trusting and largest.shape == node.shape):
        return largest.expand(node.shape) if broadcasts_to(largest.shape, node.shape) else None
    if node.made_by in DECIDING and not node.is_float and isinstance(dim := decision_dim(node), int):
        first = largest.select(dim, 0)
        return first.reshape(node.shape) if first.numel() == node.shape.numel() else None
    return None


def replay(root: Node, node: Node, stand_in: Tensor, *, trusting: bool = False) -> Tensor | None:
    """What becomes of `stand_in` on the way from `root` to `node`, or None if that cannot be told.

    Changes of values pass it through untouched. `trusting` assumes that of unknown operations too, if they keep
    the shape.
    """
    stand_ins = {root: stand_in}
    for current in path_between(root, node):
        result = _carried_through(current, stand_ins, trusting)
        if result is not None:
            stand_ins[current] = result
    return stand_ins.get(node)


def values_at(root: Node, places: Tensor) -> Node:
    """The elements of `root` that have these numbers, as a `replay` of its `numbered_rows` gives them."""
    index = places.long()
    return apply(torch.take, root, node_like(index, kept=index))


def _reached_by(example: int, entry: Node, node: Node) -> Tensor:
    """The elements of `node` that one example of `entry` went into, found by making that example NaN."""
    stand_ins = {entry: torch.where(numbered(entry, [0]) == example, torch.nan, 0.0)}
    for current in path_between(entry, node):
        known = [stand_ins[parent] for parent in current.inputs if parent in stand_ins]
        with suppress(RuntimeError, IndexError):  # the operation takes no floats
            result = _carried_through(current, stand_ins, trusting=False)
            if result is None and not current.is_random:
                result = run_on(current, stand_ins)
            if result is not None:
                is_pointwise = current.effect is Effect.CHANGES and not places_values(current)
                stand_ins[current] = sum(known, result) if is_pointwise else result
    return stand_ins.get(node, torch.zeros(())).isnan()


def mixes_examples(entry: Node, node: Node) -> bool:
    """Whether some value of `node` is made from several examples, as after sorting or centring."""
    if min(entry.shape[:1], default=0) < 2 or not has_effect(path_between(entry, node), *CHANGING):
        return False
    return bool((_reached_by(0, entry, node) & _reached_by(1, entry, node)).any())


def without_changes(root: Node, node: Node) -> Node | None:
    """The values of `root`, arranged as they are in `node`. None unless `node` only moves and changes them."""
    twins = {root: root}
    for current in path_between(root, node):
        source, *others = (twins[parent] for parent in current.inputs if parent in twins)
        if places_values(current) or any(identity(other) != identity(source) for other in others):
            return None  # it may join different parts of them
        if current.effect is Effect.CHANGES and source.shape == current.shape:
            twins[current] = source
        elif current.effect is Effect.KEEPS or current.made_by == "expand_as":
            change = Tensor.reshape if current.effect is Effect.KEEPS else Tensor.expand
            twins[current] = source if source.shape == current.shape else apply(change, source, current.shape)
        elif current.func and current.effect in (Effect.MOVES, Effect.SELECTS) and len(current.inputs) == 1:
            args, kwargs = map_nested((current.args, current.kwargs), Node, lambda old: twins.get(old, old))
            twins[current] = apply(current.func, *args, number=current.output_number, **kwargs)
        else:
            return None
    return twins.get(node)


def arranged_as(root: Node, node: Node, *, trusting: bool = False) -> Node | None:
    """As `without_changes`, but a change may take in statistics of `root`, such as the share of each class."""
    twin = without_changes(root, node)
    if twin is not None:
        return twin
    places = replay(root, node, numbered_rows(root, None), trusting=trusting)
    if places is None:
        return None
    if any(map(rearranges, path_between(root, node))):
        return values_at(root, places)
    return apply(Tensor.reshape, root, node.shape) if root.shape.numel() == node.shape.numel() else None
