"""Rewrites a call in its plainest form, so that all later work meets one spelling of each operation."""

from typing import Any

import torch
from torch import Tensor

from .functions import Args, TorchFunction, describe_function
from .graph import Node, before_reshaping


def _mask_behind(index: object, shape: torch.Size) -> Node | None:
    """The mask, if `index` holds just the places at which that is set, as `nonzero` and `where` give them."""
    parts: list[Any] = list(index) if type(index) is tuple else [index]
    if not all(isinstance(part, Node) and len(part.shape) == 1 for part in parts):
        return None
    sources = list(map(before_reshaping, parts))
    masks = {mask for source in sources for mask in source.operands}
    are_places = all(source.made_by == "nonzero" for source in sources)
    are_in_order = [source.output_number for source in sources] == list(range(len(parts)))
    if not are_places or not are_in_order or len(masks) != 1:
        return None
    mask = masks.pop()
    return mask if mask.dtype == torch.bool and mask.shape == shape[: len(parts)] else None


def plainly_spelled(func: TorchFunction, args: Args) -> tuple[TorchFunction, Args]:
    """Each tensor among the `args` has been replaced by its node."""
    function = describe_function(func)
    if function.name in ("getitem", "setitem") and (mask := _mask_behind(args[1], args[0].shape)):
        return func, (args[0], mask, *args[2:])
    if len(args) != 2 or not isinstance(args[0], Node) or type(args[1]) not in (int, float):
        return func, args
    tensor, number = args
    if tensor.is_float and (function.name, number) in (("mul", -1), ("rsub", 0)):
        return Tensor.neg_ if function.in_place else torch.neg, (tensor,)
    if tensor.dtype == torch.bool and (function.name, number) == ("mul", 1) and not function.in_place:
        return Tensor.to, (tensor, torch.result_type(torch.tensor(True), number))
    return func, args
