"""Writes down how predictions are made from the model's heads, in names and numbers, and makes them again.

A recipe is a list of items. Each takes a head's output or an entry of the batch, or calls a function of torch on
earlier items. Only plain arithmetic and indexing are looked up, so a stored recipe can run no other code.
"""

from itertools import chain
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..record.functions import MASKING, Effect, TorchFunction, describe_function, names_in
from ..record.graph import Node, map_nested, node_like, reachable
from ..record.operations import apply
from ..record.recording import Recording

Recipe = list[dict[str, Any]]

_OWNERS = {"torch": torch, "functional": F, "special": torch.special, "linalg": torch.linalg, "Tensor": Tensor}
_PLAIN_MIXTURES = names_in(
    "sum nansum mean nanmean median nanmedian quantile logsumexp amax amin max min cumsum cumprod std var std_mean "
    "var_mean norm matmul mm linear einsum diagonal diag_embed interpolate sort cummax cummin logcumsumexp prod diff "
    "linalg_cholesky linalg_solve_triangular linalg_vector_norm"
)
_RESHAPES = ("view", "reshape", "expand")
_WITH_SIZES = (*_RESHAPES, "interpolate")
_MOST_ITEMS = 200
_LARGEST_CONSTANT = 4096


def _function(owner: str, spelling: str) -> TorchFunction:
    func: Any = getattr(_OWNERS[owner], spelling, None)  # a name that torch lacks is refused below
    function = describe_function(func)
    is_plain = function.effect is not Effect.MIXES or function.name in _PLAIN_MIXTURES or function.makes_constant
    if not is_plain or function.is_random:
        raise ValueError(f"{spelling} is no part of a recipe")
    return func


def _public_name(func: Any) -> tuple[str, str]:
    """Its owner, and its name there. A function's own `__name__` may be another."""
    spaces = [(owner, vars(space)) for owner, space in _OWNERS.items() if space is not Tensor]
    names = [(owner, name) for owner, space in spaces for name in space if space[name] is func and name[0] != "_"]
    return names[0] if names else ("Tensor", func.__name__)


def _written(value: Any, places: dict[Node, int]) -> tuple[str, Any]:
    """An argument as its kind and its content, in builtins."""
    if isinstance(value, Node) and value in places:
        return "step", places[value]
    if isinstance(value, Node) and value.kept is not None and value.shape.numel() <= _LARGEST_CONSTANT:
        return "tensor", (value.value.tolist(), _written(value.dtype, places))
    if isinstance(value, slice):
        return "slice", [_written(part, places) for part in (value.start, value.stop, value.step)]
    if isinstance(value, tuple | list):
        return "list" if isinstance(value, list) else "tuple", [_written(part, places) for part in value]
    if isinstance(value, torch.dtype) or value is Ellipsis:
        return "name", str(value)
    value = value.item() if isinstance(value, np.generic) else value
    if type(value) in (int, float, bool, str, type(None)):
        return "plain", value
    raise ValueError(f"{value!r} is no part of a recipe")


def _read(written: tuple[str, Any], made: list[Node]) -> Any:
    kind, content = written
    if kind == "tensor":
        values = torch.tensor(content[0], dtype=_read(content[1], made), device=made[0].device)
        return node_like(values, kept=values)
    if kind in ("slice", "tuple", "list"):
        parts = [_read(part, made) for part in content]
        return slice(*parts) if kind == "slice" else parts if kind == "list" else tuple(parts)
    if kind == "name":
        dtypes = {str(value): value for value in vars(torch).values() if isinstance(value, torch.dtype)}
        return dtypes.get(content, Ellipsis)
    return made[content] if kind == "step" else content


def chooses_rows(node: Node) -> bool:
    """Whether the batch chooses among them, and does not only sort them."""
    has_same_size = any(parent.shape.numel() == node.shape.numel() for parent in node.inputs)
    is_sorting = has_same_size and all(selector.dtype != torch.bool for selector in node.selectors)
    is_by_batch = any(selector.entries for selector in node.selectors)
    return node.made_by in (*MASKING, "index_select") and is_by_batch and not is_sorting


def _is_left_out(node: Node) -> bool:
    """A cast, or a choice of rows that does nothing else. Sets are wanted for all rows."""
    is_cast = node.effect is Effect.KEEPS and node.is_float and node.shape == node.inputs[0].shape
    return (is_cast and node.inputs[0].is_float) or (chooses_rows(node) and node.made_by != "getitem")


def _ingredients(node: Node) -> list[Node]:
    """Its operands, without those that only give a dtype or choose rows."""
    return node.inputs[:1] if chooses_rows(node) or _is_left_out(node) else node.operands


def _for_all_rows(cut: Node) -> tuple[tuple[object, ...], tuple[int, int]]:
    """Its index with whole slices in place of tensors, and the first and last dimension that those had joined."""
    index = cut.args[1] if isinstance(cut.args[1], tuple) else (cut.args[1],)
    widths = {part: len(part.shape) if part.dtype == torch.bool else 1 for part in cut.selectors}
    whole = [[slice(None)] * widths[part] if isinstance(part, Node) else [part] for part in index]
    remaining = [part for part in index if type(part) is not int]
    places = [place for place, part in enumerate(remaining) if isinstance(part, Node)]
    if places[-1] - places[0] >= len(places):
        raise ValueError("torch moves the rows of such an index to the front")
    count = sum(widths[remaining[place]] for place in places)
    first = places[-1] - len(remaining) - count + 1 if Ellipsis in remaining[: places[0]] else places[0]
    return tuple(chain.from_iterable(whole)), (first, first + count - 1)


def _is_half(node: Node) -> bool:
    return node.dtype in (torch.float16, torch.bfloat16)


def _item(node: Node, places: dict[Node, int]) -> dict[str, Any]:
    if not node.made_by:
        source = {"entry": node.keys} if node.keys is not None else {"head": node.head_names[0]}
        return {name: _written(value, places) for name, value in {**source, "shape": node.shape[1:]}.items()}
    args, joined = node.args, None
    if chooses_rows(node):
        index, joined = _for_all_rows(node)
        args = (args[0], index)
    if node.made_by in _RESHAPES and node.shape:  # for any number of rows
        args = (args[0], (-1, *node.shape[1:]))
    kwargs = {name: _written(value, places) for name, value in node.kwargs.items()}
    call = {"function": _public_name(node.func), "args": _written(args, places), "kwargs": kwargs}
    return {**call, "part": node.output_number, "is_half": _is_half(node), "joined": joined}


def _lengthened(entry: Node, shape: tuple[int, ...]) -> Node:
    """A window that lacks its future, with NaN in place of that."""
    missing = [wanted - size for wanted, size in zip(shape, entry.shape[1:], strict=True)]
    padding = [side for count in missing[::-1] for side in (0, max(count, 0))]
    return apply(F.pad, entry, padding, value=torch.nan) if any(padding) else entry


def _source_among(roots: list[Node], recipe: Recipe, item: dict[str, Any], lengthens: bool) -> Node:
    if "head" in item:
        found = [root for root in roots if root.head_names == (_read(item["head"], []),)]
    else:
        found = [root for root in roots if root.keys == _read(item["entry"], [])]
        found = [_lengthened(root, _read(item["shape"], [])) if lengthens else root for root in found]
    has_sizes = "entry" in item or any(other["function"][1] in _WITH_SIZES for other in recipe if "function" in other)
    if len(found) != 1 or (has_sizes and found[0].shape[1:] != _read(item["shape"], [])):
        raise ValueError("the batch does not suit the recipe")
    return found[0]


def _cook(recipe: Recipe, roots: list[Node], lengthens: bool = False) -> Node:
    made: list[Node] = []
    rows = torch.Size()  # as they lay before a mask would have flattened them
    for item in recipe:
        if "function" in item:
            kwargs = {name: _read(value, made) for name, value in item["kwargs"].items()}
            args = _read(item["args"], made)
            if not item.get("is_half"):  # the step cast them, or autocast did
                args = map_nested(args, Node, lambda node: apply(Tensor.float, node) if _is_half(node) else node)
            made.append(apply(_function(*item["function"]), *args, number=item["part"], **kwargs))
        else:
            made.append(_source_among(roots, recipe, item, lengthens))
        first, last = item.get("joined") or (0, 0)
        if first < last:
            rows = made[-1].shape[first:][: last - first + 1]
            made[-1] = apply(torch.flatten, made[-1], first, last)
    is_flattened = bool(rows) and rows.numel() in made[-1].shape
    return apply(torch.unflatten, made[-1], made[-1].shape.index(rows.numel()), rows) if is_flattened else made[-1]


def follow_recipe(recipe: Recipe | None, recording: Recording, *, lengthens: bool = False) -> Node | None:
    """The predictions for this batch. None if a head did not run exactly once, or the batch has another layout."""
    outputs = [call.node for call in recording.calls if call.node is not None and call.node.kept is not None]
    try:
        return None if recipe is None else _cook(recipe, outputs + recording.entries, lengthens)
    except (ValueError, RuntimeError, IndexError):
        return None


def _with_first_example_twice(root: Node, examples: int | None) -> Node:
    """A head may have a row for each step of each example."""
    rows = len(root.value) // examples if examples else 1
    values = torch.cat([root.value, root.value[:rows]])
    return node_like(values, kept=values, layers=root.layers, keys=root.keys)


def recipe_for(preds: Node) -> Recipe | None:
    """None unless each item has a name, each head gives one pass, and no example's predictions depend on another."""
    nodes = reachable([preds], _ingredients)
    recipe: Recipe = []
    places: dict[Node, int] = {}
    try:
        for node in nodes[: _MOST_ITEMS + 1]:
            if _is_left_out(node) and node.inputs[0] in places:
                places[node] = places[node.inputs[0]]
            elif node.layers or node.entries or node.is_random or not places.keys().isdisjoint(node.operands):
                places[node] = len(recipe)
                recipe.append(_item(node, places))
        recipe = recipe[: places[preds] + 1]
        roots = [node for node in places if not node.made_by]
        values = _cook(recipe, roots).value.flatten()
        examples = min((root.shape[0] for root in roots if root.keys is not None), default=None)
        longer = _cook(recipe, [_with_first_example_twice(root, examples) for root in roots]).value.flatten()
    except (ValueError, RuntimeError, IndexError, KeyError, AttributeError, TypeError, AssertionError):
        return None
    is_by_example = len(longer) > len(values) and longer[: len(values)].allclose(values, 1e-3, 1e-6, equal_nan=True)
    return recipe if is_by_example else None
