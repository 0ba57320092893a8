"""What each torch function does to the tensor that passes through it."""

from collections.abc import Callable
from enum import Enum, auto
from functools import cache
from typing import Any, NamedTuple

import torch

# Any function of torch, and whatever it was called with.
TorchFunction = Callable[..., Any]
Args = tuple[Any, ...]
Kwargs = dict[str, Any]


class Effect(Enum):
    KEEPS = auto()  # the same values in the same order, in any shape, dtype or device
    MOVES = auto()  # the same values in another order, or repeated
    SELECTS = auto()  # some of the values, or those of several tensors
    CHANGES = auto()  # new values, each in the place of the one that it was made from
    MIXES = auto()  # anything else


CHANGING = (Effect.CHANGES, Effect.MIXES)  # the effects that make new values


def names_in(text: str) -> frozenset[str]:
    return frozenset(text.split())


_KEEPING = names_in(
    "to type type_as float double half bfloat16 long int short byte cpu cuda clone detach contiguous data "
    "requires_grad as_tensor tensor asarray view reshape flatten unflatten squeeze unsqueeze view_as reshape_as "
    "ravel atleast_1d atleast_2d atleast_3d deepcopy"
)
TRANSPOSING = names_in("permute transpose t T mT movedim moveaxis swapaxes swapdims")
_MOVING = TRANSPOSING | names_in(
    "expand expand_as broadcast_to repeat repeat_interleave tile flip rot90 pixel_shuffle broadcast_tensors"
)
JOINING = names_in("cat concat concatenate stack hstack vstack column_stack")
_SELECTING = JOINING | names_in(
    "getitem index_select masked_select narrow select gather take take_along_dim chunk split split_with_sizes "
    "tensor_split unbind unfold roll pad _pack_padded_sequence"
)
# They keep the elements at which a mask is set, if they are given one.
MASKING = names_in("getitem masked_select")
GATHERING = names_in("gather take_along_dim")
TRIANGLES = names_in("triu tril")
# They put a constant where a mask says so, or on one side of the diagonal.
BLANKING = TRIANGLES | names_in("masked_fill where setitem index_fill")
# They put the values of a later operand where an index says.
PLACING = names_in("setitem copy scatter scatter_add scatter_reduce index_copy index_add index_put index_reduce")
# Only `flip` counts as moving values, since stored scales name the other two as steps.
FLIPS = names_in("flip flipud fliplr")
# They turn scores into labels.
DECIDING = names_in("argmax max topk gt ge round")
# With a weight among their operands, these are a layer without a module.
PRODUCTS = names_in("linear matmul mm addmm bmm einsum conv1d conv2d conv3d embedding cdist")
# They multiply their two operands, such as scores and labels.
MULTIPLYING = names_in("mul einsum dot linalg_vecdot matmul bmm xlogy special_xlogy soft_margin_loss")
# They turn logits into probabilities, or into the logarithms of those.
LINKS = names_in("softmax log_softmax sigmoid logsigmoid")
LOGARITHMS = names_in("log log1p logsigmoid softplus logaddexp xlogy special_log_ndtr soft_margin_loss")
ORDER_TESTS = names_in("gt ge lt le")
# Where these give no tensor, they hand its values to code that cannot be watched.
ESCAPING = names_in("numpy array item tolist index float int bool")
# torch tags its point-wise operators. These keep each value's place too.
_ALSO_IN_PLACE = BLANKING | names_in(
    "softmax log_softmax logsigmoid softplus normalize layer_norm batch_norm dropout bool invert and or gelu elu "
    "leaky_relu hardtanh floordiv rdiv rpow softsign tanhshrink hardswish _threshold negative fix arcsin arccos arctan "
    "arcsinh arccosh arctanh"
)
_ALSO_RANDOM = ("dropout", "gumbel_softmax", "fractional_max_pool")  # written in Python, so they have no tags
_SYNONYMS = {
    **dict.fromkeys(("radd", "iadd"), "add"),
    **dict.fromkeys(("rmul", "imul", "multiply"), "mul"),
    **dict.fromkeys(("isub", "subtract"), "sub"),
    **dict.fromkeys(("truediv", "itruediv", "idiv", "true_divide", "divide"), "div"),
    **dict.fromkeys(("clip", "clamp_min", "clamp_max"), "clamp"),
    **dict.fromkeys(("iand", "logical_and", "bitwise_and"), "and"),
    **dict.fromkeys(("ior", "logical_or", "bitwise_or"), "or"),
    "rtruediv": "rdiv",
    "log_sigmoid": "logsigmoid",
    "absolute": "abs",
    "greater": "gt",
    "greater_equal": "ge",
    "less": "lt",
    "less_equal": "le",
    "not_equal": "ne",
}
_IN_PLACE_METHODS = names_in("__setitem__ __iadd__ __isub__ __imul__ __idiv__ __itruediv__ __iand__ __ior__")


class Function(NamedTuple):
    """A torch function, under the one name that its variants share."""

    name: str
    effect: Effect
    in_place: bool  # it writes values
    alters_tensor: bool  # its values, or only its shape
    makes_constant: bool  # it takes only the shape, dtype or device of its operand
    is_random: bool


def _has_tag(name: str, tag: torch.Tag) -> bool:
    packet = getattr(torch.ops.aten, name, None)
    overloads = packet.overloads() if packet is not None and hasattr(packet, "overloads") else []
    return any(tag in getattr(packet, overload).tags for overload in overloads)


def _effect(name: str) -> Effect:
    if name in _KEEPING:
        return Effect.KEEPS
    if name in _MOVING:
        return Effect.MOVES
    if name in _SELECTING:
        return Effect.SELECTS
    # `max` and `min` are tagged for their form with two operands, but mostly reduce.
    is_tagged = name not in ("max", "min") and _has_tag(name, torch.Tag.pointwise)
    if is_tagged or name in _ALSO_IN_PLACE or (name.startswith("special_") and name != "special_logsumexp"):
        return Effect.CHANGES
    return Effect.MIXES


@cache
def function_named(spelling: str) -> Function:
    is_dunder = spelling.startswith("__")
    name = spelling.strip("_") if is_dunder else spelling.removesuffix("_")
    name = _SYNONYMS.get(name, name)
    in_place = spelling in _IN_PLACE_METHODS or (spelling.endswith("_") and not is_dunder)
    makes_constant = name.endswith("_like") or name.startswith("new_") or name in ("fill", "zero")
    is_random = _has_tag(name, torch.Tag.nondeterministic_seeded) or name.startswith(_ALSO_RANDOM)
    return Function(name, _effect(name), in_place and name not in _KEEPING, in_place, makes_constant, is_random)


def describe_function(func: Callable[..., object]) -> Function:
    spelling = getattr(func, "__name__", "")
    if spelling == "__get__":  # a property such as `.T`
        spelling = getattr(getattr(func, "__self__", None), "__name__", "")
    return function_named(spelling)
