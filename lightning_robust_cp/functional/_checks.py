"""Argument checks shared by every public entry point."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(name: str, value: Any) -> Tensor:
    """A detached tensor from a tensor, an array, a pandas object or nested lists, without a copy if possible."""
    if isinstance(value, Tensor):
        return value.detach()
    try:
        array = np.asarray(value)
        if not array.flags.writeable or min(array.strides, default=0) < 0 or not array.dtype.isnative:
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        return torch.from_numpy(array)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a tensor or a rectangular array of numbers, got {type(value).__name__}. "
            "Encode strings as numbers, and concatenate lists of batches."
        ) from error


def as_vector(name: str, value: Any) -> Tensor:
    """A 1-D tensor with at least one entry and no NaN."""
    vector = as_tensor(name, value)
    if vector.ndim != 1 or len(vector) == 0:
        raise ValueError(f"`{name}` must have shape (n,) with n > 0, got {tuple(vector.shape)}.")
    check_no_nan(name, vector)
    return vector


def check_no_nan(name: str, values: Tensor) -> None:
    # A maximum propagates NaN and, unlike `isnan`, allocates nothing.
    if values.is_floating_point() and values.numel() and values.max().isnan():
        raise ValueError(f"`{name}` contains NaN. Remove those rows, or fix what produced them.")


def check_finite(name: str, values: Tensor) -> None:
    if values.is_floating_point() and values.numel() and not all(end.isfinite() for end in values.aminmax()):
        raise ValueError(f"`{name}` contains NaN or infinite values. Remove those rows, or fix what produced them.")


def _as_number(value: Any) -> float:
    """The value as a builtin float, or NaN, which fails every range check, if it is not a number."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan


def check_fraction(name: str, value: Any, *, zero: bool = False, one: bool = False) -> float:
    """A number in (0, 1); `zero` and `one` admit the ends."""
    number = _as_number(value)
    if not (0 < number < 1 or (zero and number == 0) or (one and number == 1)):
        interval = f"{'[' if zero else '('}0, 1{']' if one else ')'}"
        raise ValueError(f"`{name}` must be a number in {interval}, got {value!r}. Write 10% as 0.1.")
    return number


def check_non_negative(name: str, value: Any) -> float:
    number = _as_number(value)
    if not number >= 0:
        raise ValueError(f"`{name}` must be a number of at least 0, got {value!r}.")
    return number


def check_positive(name: str, value: Any) -> float:
    number = _as_number(value)
    if not 0 < number < math.inf:
        raise ValueError(f"`{name}` must be a finite number above 0, got {value!r}.")
    return number


def check_threshold(value: Any) -> float:
    number = _as_number(value)
    if math.isnan(number):
        raise ValueError(f"`threshold` must be one number, such as `predictor.threshold`, got {value!r}.")
    return number


def check_integer(name: str, value: Any, minimum: int | None = None) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or (minimum is not None and value < minimum):
        bound = "" if minimum is None else f" of at least {minimum}"
        raise ValueError(f"`{name}` must be an integer{bound}, got {value!r}.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True or False, got {value!r}.")
    return bool(value)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> Any:
    """The matching entry of `choices`, so that a str subclass such as an Enum never reaches stored state."""
    for choice in choices:
        if not isinstance(value, Tensor | np.ndarray) and value == choice:
            return choice
    raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def custom_name(code: Any) -> str:
    """What messages and stored state call a user's own function or object, since no code is ever stored."""
    return f"custom ({getattr(code, '__name__', type(code).__name__)})"
