"""f-divergences between two coins, and the worst-case coverage g that follows from them (Proposition 1)."""

import math
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor

from lightning_robust_cp.functional._checks import check_fraction, check_non_negative, custom_name

DivergenceLike = str | Callable[..., Any]


@dataclass(frozen=True)
class Divergence:
    """A convex f with f(1) = 0, on Python floats."""

    name: str
    f: Callable[[float], float]

    def __call__(self, t: Any) -> float:
        return self.f(float(t))

    @cached_property
    def _slope_at_infinity(self) -> float:
        near, far = self.f(1e100) / 1e100, self.f(1e150) / 1e150
        return far if math.isclose(near, far, rel_tol=1e-9, abs_tol=1e-9) else math.inf

    def _term(self, shifted: float, base: float) -> float:
        if base > 0:
            return base * self.f(shifted / base)
        return shifted * self._slope_at_infinity if shifted > 0 else 0.0

    def between_coins(self, shifted: float, base: float) -> float:
        """D(z, b) = b f(z / b) + (1 - b) f((1 - z) / (1 - b)), with its limits at b = 0 and b = 1."""
        return self._term(shifted, base) + self._term(1 - shifted, 1 - base)

    def between(self, shifted: np.ndarray, base: np.ndarray) -> np.ndarray:
        """The divergence between probability vectors along the last axis."""
        with np.errstate(all="ignore"):
            return np.vectorize(self._term, otypes=[float])(shifted, base).sum(axis=-1)

    def is_flat(self, shifted: float, base: float) -> bool:
        """Whether f is linear so far around 1 that these different coins have divergence 0."""
        return self.name not in NAMED and self.between_coins(shifted, base) <= 1e-15


def _chi2(t: float) -> float:
    return (t - 1) * (t - 1) / 2


def _kl(t: float) -> float:
    # The linear part adds nothing to a divergence, and keeps the two terms from cancelling near t = 1.
    return t * math.log(t) - (t - 1) if t > 0 else 1.0


def _tv(t: float) -> float:
    return abs(t - 1)


NAMED = {name: Divergence(name, f) for name, f in (("chi2", _chi2), ("kl", _kl), ("tv", _tv))}


@dataclass(frozen=True)
class _UserFunction:
    """Calls a user's f with a float64 scalar tensor, which suits torch, numpy and math functions alike."""

    function: Callable[..., Any]

    def __call__(self, t: float) -> float:
        try:
            with np.errstate(all="ignore"):
                value = float(self.function(torch.tensor(t, dtype=torch.float64, device="cpu")))
        except OverflowError:
            return math.inf
        except (ValueError, ZeroDivisionError):
            if t > 0:
                raise
            value = math.nan
        if math.isnan(value) and t == 0:  # such as 0 log 0: take the limit
            return self(1e-300)
        return math.inf if math.isnan(value) and t >= 1e100 else value


def resolve_divergence(divergence: DivergenceLike) -> Divergence:
    """A checked divergence from its name, a convex function, or a dotted path to one."""
    if isinstance(divergence, Divergence):
        return divergence
    function: Any = divergence
    if isinstance(divergence, str):
        if divergence in NAMED:
            return NAMED[divergence]
        try:
            function = pkgutil.resolve_name(divergence) if "." in divergence else None
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(f"`divergence` {divergence!r} cannot be imported: {error}. Check the path.") from error
    if not callable(function):
        raise ValueError(
            f"`divergence` must be 'chi2', 'kl', 'tv', a convex function or a dotted path to one, got {divergence!r}."
        )
    f = _UserFunction(function)
    if not abs(f(1.0)) <= 1e-12:
        raise ValueError(f"`divergence` must have f(1) = 0, got f(1) = {f(1.0)}. Subtract that constant.")
    grid = 2.0 ** np.arange(-8, 8.5, 0.5)
    values = np.array([f(float(t)) for t in grid])
    finite = np.isfinite(values)
    slopes = np.diff(values[finite]) / np.diff(grid[finite])
    if np.isnan(values).any() or (np.diff(slopes) < -1e-9 * (1 + np.abs(slopes[1:]))).any():
        raise ValueError("`divergence` must be defined and convex for t > 0, such as `lambda t: (t - 1) ** 2`.")
    return Divergence(custom_name(function), f)


def _furthest(inside: float, end: float, within: Callable[[float], bool]) -> float:
    """The point nearest to `end` that is still `within`, to the last bit."""
    if within(end):
        return end
    while (middle := (inside + end) / 2) not in (inside, end):
        inside, end = (middle, end) if within(middle) else (inside, middle)
    return inside


def _g(coverage: float, rho: float, divergence: Divergence) -> float:
    if rho == 0 and not divergence.is_flat(coverage * (1 - 1e-4), coverage):
        return coverage
    if divergence.name == "chi2" and rho < math.inf:
        return max(coverage - math.sqrt(2 * rho * coverage * (1 - coverage)), 0.0)
    if divergence.name == "tv":
        return max(coverage - rho / 2, 0.0)
    return _furthest(coverage, 0.0, lambda z: divergence.between_coins(z, coverage) <= rho)


def _g_inverse(level: float, rho: float, divergence: Divergence) -> float:
    if rho == 0 and not divergence.is_flat(level, level + (1 - level) * 1e-4):
        return level
    if divergence.name == "tv":
        return min(level + rho / 2, 1.0)
    return _furthest(level, 1.0, lambda b: divergence.between_coins(level, b) <= rho)


def _for_each(
    function: Callable[[float, float, Divergence], float], name: str, values: Any, rho: Any, divergence: DivergenceLike
) -> Any:
    resolved = resolve_divergence(divergence)

    def one(value: Any, radius: Any) -> float:
        return function(check_fraction(name, value, zero=True, one=True), check_non_negative("rho", radius), resolved)

    tensors = [value for value in (values, rho) if isinstance(value, Tensor)]
    arrays = [value.detach().cpu().double().numpy() if isinstance(value, Tensor) else value for value in (values, rho)]
    with np.errstate(all="ignore"):
        result = np.vectorize(one, otypes=[float])(*arrays)
    if tensors:
        return torch.from_numpy(result).to(tensors[0].device, torch.promote_types(tensors[0].dtype, torch.float32))
    return result if result.ndim else float(result)


@overload
def worst_case_coverage(coverage: float, rho: float, divergence: DivergenceLike = ...) -> float: ...
@overload
def worst_case_coverage(coverage: Tensor, rho: float | Tensor, divergence: DivergenceLike = ...) -> Tensor: ...
@overload
def worst_case_coverage(coverage: float, rho: Tensor, divergence: DivergenceLike = ...) -> Tensor: ...
def worst_case_coverage(coverage: Any, rho: Any, divergence: DivergenceLike = "chi2") -> Any:
    """The coverage that is left after the worst shift within `rho`: the paper's g.

    It is the smallest z with `b f(z/b) + (1-b) f((1-z)/(1-b)) <= rho`, where b is `coverage`. Tensors broadcast.

    >>> round(worst_case_coverage(0.95, rho=0.05), 4)
    0.8811
    """
    return _for_each(_g, "coverage", coverage, rho, divergence)


@overload
def robust_level(level: float, rho: float, divergence: DivergenceLike = ...) -> float: ...
@overload
def robust_level(level: Tensor, rho: float | Tensor, divergence: DivergenceLike = ...) -> Tensor: ...
@overload
def robust_level(level: float, rho: Tensor, divergence: DivergenceLike = ...) -> Tensor: ...
def robust_level(level: Any, rho: Any, divergence: DivergenceLike = "chi2") -> Any:
    """The coverage needed today to keep `level` after any shift within `rho`: the inverse of g. Tensors broadcast.

    >>> round(robust_level(0.95, rho=0.05), 4)
    0.9865
    """
    return _for_each(_g_inverse, "level", level, rho, divergence)
