"""Argument checks shared by every public entry point."""

import math
import pkgutil
from collections.abc import Callable, Collection
from dataclasses import MISSING, dataclass, field, fields
from functools import partial
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from lightning_robust_cp._arrays import as_numbers
from lightning_robust_cp._math.devices import on_work_device
from lightning_robust_cp._math.divergences import NAMED, Divergence, DivergenceLike, UserFunction

TensorLike = Tensor | ArrayLike  # a tensor, an array, a table or column, or nested lists
Choice = TypeVar("Choice")


class BadOutputs(ValueError):
    """The model's outputs are unusable, which may pass with further training. The set-up is not at fault."""


class TooFewRows(ValueError):
    """There is nothing, or too little, to calibrate or evaluate on."""


def as_tensor(name: str, value: object) -> Tensor:
    """A detached, dense tensor from anything `TensorLike`, without a copy if possible."""
    if isinstance(value, Tensor):
        return value.detach() if value.layout == torch.strided else value.detach().to_dense()
    try:
        array = as_numbers(value)
        if not array.flags.writeable or min(array.strides, default=0) < 0 or not array.dtype.isnative:
            array = array.astype(array.dtype.newbyteorder("="), order="C")
        return torch.from_numpy(array)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be a tensor or a rectangular array of numbers, got {type(value).__name__}. "
            "Encode strings as numbers, and concatenate lists of batches."
        ) from error


def as_work_tensor(name: str, value: object) -> Tensor:
    """As `as_tensor`, on a device that can do exact work."""
    return on_work_device(as_tensor(name, value))


def beside(result: Tensor, given: object) -> Tensor:
    """A result, back on the device that `as_work_tensor` took the `given` input from."""
    if not (isinstance(given, Tensor) and given.is_mps):
        return result
    return (result.float() if result.is_floating_point() else result).to(given.device)


def as_vector(name: str, value: object) -> Tensor:
    """A 1-D tensor with at least one entry and no NaN."""
    vector = as_work_tensor(name, value)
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


def _as_number(value: object) -> float:
    """The value as a builtin float, or NaN, which fails every range check, if it is not a number."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    return math.nan


def check_fraction(name: str, value: object, *, zero: bool = False, one: bool = False) -> float:
    """A number in (0, 1); `zero` and `one` admit the ends."""
    number = _as_number(value)
    if not (0 < number < 1 or (zero and number == 0) or (one and number == 1)):
        opening = "[" if zero else "("
        closing = "]" if one else ")"
        interval = f"{opening}0, 1{closing}"
        raise ValueError(f"`{name}` must be a number in {interval}, got {value!r}. Write 10% as 0.1.")
    return number


def check_non_negative(name: str, value: object) -> float:
    number = _as_number(value)
    if not number >= 0:
        raise ValueError(f"`{name}` must be a number of at least 0, got {value!r}.")
    return number


def check_positive(name: str, value: object) -> float:
    number = _as_number(value)
    if not 0 < number < math.inf:
        raise ValueError(f"`{name}` must be a finite number above 0, got {value!r}.")
    return number


def check_at_least_one(name: str, value: object) -> float:
    number = _as_number(value)
    if not number >= 1:
        raise ValueError(f"`{name}` must be a factor of at least 1, such as 2, got {value!r}.")
    return number


def check_threshold(value: object) -> float:
    number = _as_number(value)
    if math.isnan(number):
        raise ValueError(f"`threshold` must be one number, such as `predictor.threshold`, got {value!r}.")
    return number


def check_integer(name: str, value: object, minimum: int | None = None) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or (minimum is not None and int(value) < minimum):
        bound = "" if minimum is None else f" of at least {minimum}"
        raise ValueError(f"`{name}` must be an integer{bound}, got {value!r}.")
    return int(value)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True or False, got {value!r}.")
    return bool(value)


def check_choice(name: str, value: object, choices: Collection[Choice]) -> Choice:
    """The matching entry of `choices`, so that a str subclass such as an Enum never reaches stored state."""
    for choice in choices:
        if not isinstance(value, Tensor | np.ndarray) and value == choice:
            return choice
    raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def custom_name(code: object) -> str:
    """What messages and stored state call a user's own function or object, since no code is ever stored."""
    return f"custom ({getattr(code, '__name__', type(code).__name__)})"


def resolve_divergence(divergence: DivergenceLike) -> Divergence:
    """A checked divergence from its name, a convex function, or a dotted path to one."""
    if isinstance(divergence, Divergence):
        return divergence
    if isinstance(divergence, str) and divergence in NAMED:
        return NAMED[divergence]
    function = divergence
    if isinstance(divergence, str) and "." in divergence:
        try:
            function = pkgutil.resolve_name(divergence)
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(f"`divergence` {divergence!r} cannot be imported: {error}. Check the path.") from error
    if not callable(function):
        raise ValueError(
            f"`divergence` must be 'chi2', 'kl', 'tv', a convex function or a dotted path to one, got {divergence!r}."
        )
    f = UserFunction(function)
    if not abs(f(1.0)) <= 1e-12:
        raise ValueError(f"`divergence` must have f(1) = 0, got f(1) = {f(1.0)}. Subtract that constant.")
    grid = 2.0 ** np.arange(-8, 8.5, 0.5)
    values = np.array([f(float(t)) for t in grid])
    finite = np.isfinite(values)
    slopes = np.diff(values[finite]) / np.diff(grid[finite])
    bends_down = np.diff(slopes) < -1e-9 * (1 + np.abs(slopes[1:]))
    if np.isnan(values).any() or bends_down.any():
        raise ValueError("`divergence` must be defined and convex for t > 0, such as `lambda t: (t - 1) ** 2`.")
    return Divergence(custom_name(function), f)


def option(check: Callable[..., object], *, optional: bool = False, default: Any = MISSING, **limits: object) -> Any:
    """A field of `CheckedOptions`. `check` gets its name, its value and `limits`. An `optional` one may be None.

    A `default` serves the pickles of releases that lacked the option.
    """
    return field(default=default, metadata={"check": partial(check, **limits), "optional": optional})


@dataclass(frozen=True)
class CheckedOptions:
    """A set of options, each of which is checked and normalised whenever the set is made or changed."""

    def __post_init__(self) -> None:
        for declared in fields(self):
            value = getattr(self, declared.name)
            if "check" in declared.metadata and not (value is None and declared.metadata["optional"]):
                object.__setattr__(self, declared.name, declared.metadata["check"](declared.name, value))
